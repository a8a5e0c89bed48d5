"""What the ECG's and the pleth's beat detectors have in common."""

from dataclasses import dataclass

import numpy as np

from hemo_signals.arrays import BoolArray, FloatArray, IntArray, where_true

RATE_HZ = 125.0  # Beats are found and judged at this rate, whatever the model's.
_SLOWEST_BEAT_SAMPLES = 250  # 30 beats a minute.


@dataclass(frozen=True, eq=False)
class Beats:
    """The beats of one window. Positions are in samples, to a fraction of one."""

    positions: FloatArray
    convincing: BoolArray  # Whether the beat looks like a heart's, and like its neighbours.


def local_maxima(values: FloatArray) -> IntArray:
    middle = values[1:-1]
    return where_true((middle > values[:-2]) & (middle >= values[2:])) + 1


def typical_height(strength: FloatArray) -> float:
    """The height of a usual beat: the lower median of the highest value in each 2 s."""
    count = max(1, len(strength) // _SLOWEST_BEAT_SAMPLES)
    edges = [index * (len(strength) // count) for index in range(count)]
    return sorted(np.maximum.reduceat(strength, edges).tolist())[(count - 1) // 2]


def strongest_apart(
    peaks: IntArray,
    heights: FloatArray,
    *,
    refractory_s: float,
    shadow_s: tuple[float, float],
    shadow_share: float,
) -> IntArray:
    """Keep the peaks that no stronger one overshadows.

    Within `refractory_s` the stronger wins. Within `shadow_s` (before, after) of a kept peak, one
    under `shadow_share` of its height is taken for a part of the same beat.
    """
    refractory = refractory_s * RATE_HZ
    before, after = -shadow_s[0] * RATE_HZ, shadow_s[1] * RATE_HZ
    kept: list[tuple[int, float]] = []
    for height, peak in sorted(zip(heights.tolist(), peaks.tolist(), strict=True), reverse=True):
        for other, shadow in kept:
            distance = peak - other
            if abs(distance) < refractory or (height < shadow and before < distance < after):
                break
        else:
            kept.append((peak, height * shadow_share))
    return np.array(sorted(peak for peak, _ in kept), dtype=np.intp)


def refined(values: FloatArray, peaks: IntArray) -> FloatArray:
    """Place each peak at the top of the parabola through it and its neighbours."""
    left, top, right = values[peaks - 1], values[peaks], values[peaks + 1]
    return peaks + 0.5 * (left - right) / np.minimum(left - 2 * top + right, -1e-30)


def snippets(values: FloatArray, peaks: IntArray, before: int, after: int) -> FloatArray:
    """One row of samples for each peak. Beyond the window the edge sample is repeated."""
    return values.take(peaks[:, None] + np.arange(-before, after), mode="clip")


def likeness(rows: FloatArray) -> FloatArray:
    """The correlation of every row with every other; -1 on the diagonal."""
    centred = rows - rows.sum(axis=1, keepdims=True) / rows.shape[1]
    unit = centred / np.sqrt(np.einsum("ij,ij->i", centred, centred) + 1e-60)[:, None]
    correlations = unit @ unit.T
    correlations.flat[:: len(rows) + 1] = -1
    return correlations
