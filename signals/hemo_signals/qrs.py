"""Finds and judges heartbeats in windows of ECG."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hemo_signals import peaks
from hemo_signals.arrays import BoolArray, FloatArray, ordered, where_true
from hemo_signals.filters import butterworth, despiked, filtered, gaussian, quantiles
from hemo_signals.peaks import RATE_HZ, Beats, Peaks

_SMALLEST_QRS_MV = 0.009  # Of the envelope, which is about a fifth of the QRS's height.
_SMALLEST_SHARE_OF_USUAL = 0.2
_SPIKE_SHARE_KEPT = np.array([0.35, 0.6])[:, None, None]  # In each band.
_CLEAR_PROMINENCE = 2.6
_LONE_PROMINENCE = 5.0
_BROAD_SHARPNESS, _DULL_SHARPNESS = 0.5, 0.4  # A usual QRS has as much sharp energy as broad.
_FLUTTER_SAMPLES = 0.4 * RATE_HZ


@dataclass(frozen=True, eq=False)
class Heartbeats(Beats):
    sizes_mv: FloatArray
    is_like_others: BoolArray
    points_up: bool

    def given(self, usual_size_mv: float) -> "Heartbeats":
        """Settle which beats convince, by the patient's recent QRS size.

        It keeps the P waves that go on through a ventricular standstill from passing for beats.
        """
        smallest_mv = max(_SMALLEST_QRS_MV, _SMALLEST_SHARE_OF_USUAL * usual_size_mv)
        convincing = self.convincing & (self.sizes_mv > smallest_mv)
        # Odd beats count only among regular ones.
        if np.count_nonzero(convincing & self.is_like_others) < 2:
            convincing[:] = False
        return Heartbeats(
            self.positions, convincing, self.sizes_mv, self.is_like_others, self.points_up
        )


NO_HEARTBEATS = Heartbeats(
    np.empty(0), np.empty(0, bool), np.empty(0), np.empty(0, bool), points_up=True
)


def find_heartbeats(ecgs_mv: FloatArray) -> list[Heartbeats]:
    """Find the QRS complexes in each row: a gap-free ECG at 125 Hz, whichever way up it is.

    After Pan & Tompkins (1985), doi:10.1109/TBME.1985.325532: band-pass, square, smooth, and pick
    peaks with a refractory time and a T-wave rule. It departs from them in a median filter that
    drops pacing spikes first, a band wide enough for paced beats, and a threshold taken from the
    window instead of from earlier beats, so that it recovers from an artefact at once.
    """
    banded, broad, sharp = _envelopes(ecgs_mv)
    found = _complexes(broad, sharp)
    by_row, around = found.by_row(), found.around(40, 41)

    # A QRS is a burst of sharp energy with quiet beside it. Noise and fibrillation have no quiet.
    energies = sharp.take(around[:, 4:-4])
    sizes_mv, quiet_mv = energies[:, 28:45].max(axis=1), ordered(energies)[:, 24]
    shapes = banded.take(around[:, 20:66])
    standard = peaks.standardised(shapes)
    is_like_others = np.concatenate([_has_twins(standard[own]) for own in by_row])
    convincing = sizes_mv > np.where(is_like_others, _CLEAR_PROMINENCE, _LONE_PROMINENCE) * quiet_mv
    convincing &= ~_is_test_wave(ecgs_mv.take(around))
    # A fast run of broad complexes is ventricular, and may have no pulse.
    is_close = found.flat[1:] - found.flat[:-1] < _FLUTTER_SAMPLES
    if np.count_nonzero(is_close):
        is_close &= found.rows[1:] == found.rows[:-1]
        is_broad = sizes_mv < _BROAD_SHARPNESS * broad.take(found.flat)
        convincing[1:-1] &= ~(is_close[:-1] & is_close[1:] & is_broad[1:-1])
    leanings = np.bincount(found.rows, shapes.max(axis=1) + shapes.min(axis=1), len(ecgs_mv))
    positions = found.refined(broad)
    return [
        Heartbeats(positions[own], convincing[own], sizes_mv[own], is_like_others[own], points_up)
        for own, points_up in zip(by_row, (leanings >= 0).tolist(), strict=True)
    ]


def _envelopes(ecgs_mv: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the broad band, its envelope, and the envelope of the sharp band."""
    bands, smoothers = _gains(ecgs_mv.shape[1])
    # The median takes most of a very narrow QRS too, so some of what it took is given back.
    softened = despiked(ecgs_mv) * (1 - _SPIKE_SHARE_KEPT) + ecgs_mv * _SPIKE_SHARE_KEPT
    banded = filtered(softened, bands)
    broad, sharp = np.sqrt(np.maximum(filtered(banded**2, smoothers), 0))
    return banded[0], broad, sharp


def _complexes(broad: FloatArray, sharp: FloatArray) -> Peaks:
    (floors,) = quantiles(broad, (0.3,))
    thresholds = floors + 0.3 * (peaks.typical_heights(broad) - floors)
    candidates = peaks.local_maxima(broad, np.maximum(thresholds, 0.2 * _SMALLEST_QRS_MV))
    candidates = _without_t_waves(candidates, broad, sharp)
    heights = broad.take(candidates.flat) - floors[candidates.rows]
    found = peaks.strongest_apart(
        candidates, heights, refractory_s=0.23, shadow_s=(0.36, 0.38), shadow_share=0.6
    )
    return Peaks(found, broad.shape)


def _without_t_waves(candidates: Peaks, broad: FloatArray, sharp: FloatArray) -> Peaks:
    """Drop dull peaks beside a far sharper one: a T or P wave can be taller than its QRS."""
    sizes_mv = sharp.take(candidates.around(8, 9)).max(axis=1)
    dull = where_true(sizes_mv < _DULL_SHARPNESS * broad.take(candidates.flat))
    if not len(dull):
        return candidates
    after_s = (candidates.columns[dull, None] - candidates.columns) / RATE_HZ
    has_qrs = (after_s > -0.25) & (after_s < 0.45) & (sizes_mv > 2 * sizes_mv[dull, None])
    has_qrs &= candidates.rows[dull, None] == candidates.rows
    return Peaks(np.delete(candidates.flat, dull[has_qrs.any(axis=1)]), broad.shape)


def _has_twins(standard: FloatArray) -> BoolArray:
    return (peaks.likeness(standard) > 0.85).sum(axis=1) >= (2 if len(standard) > 6 else 1)


def _is_test_wave(rows: FloatArray) -> BoolArray:
    """Whether each row is square, or an edge that stays where it jumped to; a QRS comes back."""
    low, high = rows.min(axis=1, keepdims=True), rows.max(axis=1, keepdims=True)
    margin = 0.25 * (high - low)
    at_top, at_bottom = (rows >= high - margin).sum(axis=1), (rows <= low + margin).sum(axis=1)
    is_square = rows.shape[1] - at_top - at_bottom < 0.6 * np.minimum(at_top, at_bottom)
    edges = rows[:, 32:49]
    jumps = np.abs(edges[:, 2:] - edges[:, :-2]).max(axis=1)
    stays = np.abs(edges[:, -1] - edges[:, 0])
    spans = edges.max(axis=1) - edges.min(axis=1)
    return is_square | (np.minimum(jumps, stays) > 0.65 * spans)


@lru_cache(maxsize=16)
def _gains(count: int) -> tuple[FloatArray, FloatArray]:
    bands = [butterworth(count, RATE_HZ, *band_hz, 2) for band_hz in ((3, 16), (8, 30))]
    smoothers = [gaussian(count, RATE_HZ, width_s) for width_s in (0.042, 0.018)]
    return np.array(bands)[:, None], np.array(smoothers)[:, None]
