"""What the ECG's and the pleth's beat detectors have in common.

They take a stack of windows, one in each row, and judge the beats of them all in the same calls:
on a dozen beats a numpy call costs far more than its work.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from hemo_signals.arrays import BoolArray, FloatArray, IntArray, is_all, ordered, where_true

RATE_HZ = 125.0  # Beats are found and judged at this rate, whatever the model's.
_SLOWEST_BEAT_SAMPLES = 250  # 30 beats a minute.
_NEIGHBOURS = np.array([[-1], [0], [1]])


@dataclass(frozen=True, eq=False)
class Beats:
    """The beats of one window. Positions are in samples, to a fraction of one."""

    positions: FloatArray
    convincing: BoolArray  # Whether the beat looks like a heart's, and like its neighbours.


class Peaks:
    """Places in a stack of windows, in order. `flat` indexes the stack with its rows end to end."""

    def __init__(self, flat: IntArray, shape: tuple[int, ...]) -> None:
        self.flat = flat
        self._count, self._length = shape
        self.rows, self.columns = np.divmod(flat, self._length)

    def by_row(self) -> list[slice]:
        """Which of the peaks each row has."""
        edges = self.rows.searchsorted(np.arange(self._count + 1)).tolist()
        return list(itertools.starmap(slice, itertools.pairwise(edges)))

    def around(self, before: int, after: int) -> IntArray:
        """A row of flat indices for each peak. Beyond its window the edge sample is repeated."""
        columns = self.columns[:, None] + np.arange(-before, after)
        inside = np.minimum(np.maximum(columns, 0), self._length - 1)
        return inside + (self.flat - self.columns)[:, None]

    def refined(self, values: FloatArray) -> FloatArray:
        """Each peak's column, at the top of the parabola through it and its neighbours."""
        left, top, right = values.take(self.flat + _NEIGHBOURS)
        return self.columns + 0.5 * (left - right) / np.minimum(left - 2 * top + right, -1e-30)


def local_maxima(values: FloatArray, above: FloatArray) -> Peaks:
    """`above` has a threshold for each row."""
    middle, is_peak = values[:, 1:-1], np.zeros(values.shape, bool)
    is_peak[:, 1:-1] = (
        (middle > values[:, :-2]) & (middle >= values[:, 2:]) & (middle > above[:, None])
    )
    return Peaks(where_true(is_peak.ravel()), values.shape)


def typical_heights(strength: FloatArray) -> FloatArray:
    """The height of each row's usual beat: the lower median of the highest value in each 2 s."""
    count = max(1, strength.shape[1] // _SLOWEST_BEAT_SAMPLES)
    edges = [index * (strength.shape[1] // count) for index in range(count)]
    return ordered(np.maximum.reduceat(strength, edges, axis=1))[:, (count - 1) // 2]


def strongest_apart(
    peaks: Peaks,
    heights: FloatArray,
    *,
    refractory_s: float,
    shadow_s: tuple[float, float],
    shadow_share: float,
) -> IntArray:
    """Return the flat indices of the peaks that no stronger one in their row overshadows.

    Within `refractory_s` the stronger wins. Within `shadow_s` (before, after) of a kept peak, one
    under `shadow_share` of its height is taken for a part of the same beat.
    """
    refractory = refractory_s * RATE_HZ
    before, after = -shadow_s[0] * RATE_HZ, shadow_s[1] * RATE_HZ
    # Most peaks have no rival within reach, and need no closer look.
    is_apart = peaks.flat[1:] - peaks.flat[:-1] >= max(refractory, -before, after)
    is_apart |= peaks.rows[1:] > peaks.rows[:-1]
    if is_all(is_apart):
        return peaks.flat
    is_kept = np.ones(len(heights), bool)
    places, sizes = peaks.flat.tolist(), heights.tolist()
    edges = (0, *(where_true(is_apart) + 1).tolist(), len(places))
    for first, stop in itertools.pairwise(edges):
        if stop - first == 1:
            continue
        kept: list[tuple[int, float]] = []
        for height, index in sorted([(sizes[i], i) for i in range(first, stop)], reverse=True):
            for other, shadow in kept:
                distance = places[index] - other
                if abs(distance) < refractory or (height < shadow and before < distance < after):
                    is_kept[index] = False
                    break
            else:
                kept.append((places[index], height * shadow_share))
    return peaks.flat[is_kept]


def standardised(rows: FloatArray) -> FloatArray:
    """Give each row a mean of 0 and a length of 1, for `likeness`."""
    centred = rows - rows.sum(axis=1, keepdims=True) / rows.shape[1]
    return centred / np.sqrt((centred * centred).sum(axis=1, keepdims=True) + 1e-60)


def likeness(standard: FloatArray) -> FloatArray:
    """The correlation of every row with every other; -1 on the diagonal."""
    correlations = standard.dot(standard.T)
    correlations.ravel()[:: len(standard) + 1] = -1
    return correlations
