"""Finds and judges heartbeats in one window of ECG."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hemo_signals import peaks
from hemo_signals.arrays import BoolArray, FloatArray, IntArray, ordered
from hemo_signals.filters import butterworth, despiked, filtered, gaussian, quantiles
from hemo_signals.peaks import RATE_HZ, Beats

_SMALLEST_QRS_MV = 0.009  # Of the envelope, which is about a fifth of the QRS's height.
_SMALLEST_SHARE_OF_USUAL = 0.2
_SPIKE_SHARE_KEPT = np.array([[0.35], [0.6]])  # In each band.
_CLEAR_PROMINENCE = 2.6
_LONE_PROMINENCE = 5.0
_BROAD_SHARPNESS, _DULL_SHARPNESS = 0.5, 0.4  # A usual QRS has as much sharp energy as broad.
_FLUTTER_SAMPLES = 0.4 * RATE_HZ


@dataclass(frozen=True, eq=False)
class Heartbeats(Beats):
    sizes_mv: FloatArray
    points_up: bool


NO_HEARTBEATS = Heartbeats(np.empty(0), np.empty(0, bool), np.empty(0), points_up=True)


def find_heartbeats(ecg_mv: FloatArray, *, usual_size_mv: float = 0.0) -> Heartbeats:
    """Find the QRS complexes of a gap-free ECG at 125 Hz, whichever way up it is.

    After Pan & Tompkins (1985), doi:10.1109/TBME.1985.325532: band-pass, square, smooth, and pick
    peaks with a refractory time and a T-wave rule. It departs from them in a median filter that
    drops pacing spikes first, a band wide enough for paced beats, and a threshold taken from the
    window instead of from earlier beats, so that it recovers from an artefact at once.

    `usual_size_mv` is the patient's recent QRS size. It keeps the P waves that go on through a
    ventricular standstill from passing for beats.
    """
    bands, smoothers = _gains(len(ecg_mv))
    # The median takes most of a very narrow QRS too, so some of what it took is given back.
    banded = filtered(
        despiked(ecg_mv) * (1 - _SPIKE_SHARE_KEPT) + ecg_mv * _SPIKE_SHARE_KEPT, bands
    )
    broad, sharp = np.sqrt(np.maximum(filtered(banded**2, smoothers), 0))
    (floor,) = quantiles(broad, (0.3,))
    candidates = peaks.local_maxima(broad)
    threshold = floor + 0.3 * (peaks.typical_height(broad) - floor)
    candidates = candidates[broad[candidates] > max(threshold, 0.2 * _SMALLEST_QRS_MV)]
    candidates = _without_t_waves(candidates, broad, sharp)
    found = peaks.strongest_apart(
        candidates,
        broad[candidates] - floor,
        refractory_s=0.23,
        shadow_s=(0.36, 0.38),
        shadow_share=0.6,
    )
    if not len(found):
        return NO_HEARTBEATS

    # A QRS is a burst of sharp energy with quiet beside it. Noise and fibrillation have no quiet.
    around = peaks.snippets(sharp, found, 36, 37)
    sizes_mv = around[:, 28:45].max(axis=1)
    quiet_mv = ordered(around)[:, 24]
    shapes = peaks.snippets(banded[0], found, 20, 26)
    twins = (peaks.likeness(shapes) > 0.85).sum(axis=1)
    is_like_others = twins >= (2 if len(found) > 6 else 1)
    convincing = sizes_mv > np.where(is_like_others, _CLEAR_PROMINENCE, _LONE_PROMINENCE) * quiet_mv
    convincing &= sizes_mv > max(_SMALLEST_QRS_MV, _SMALLEST_SHARE_OF_USUAL * usual_size_mv)
    convincing &= ~_is_test_wave(peaks.snippets(ecg_mv, found, 40, 41))
    # A fast run of broad complexes is ventricular, and may have no pulse.
    is_close = found[1:] - found[:-1] < _FLUTTER_SAMPLES
    if np.count_nonzero(is_close):
        is_broad = sizes_mv < _BROAD_SHARPNESS * broad[found]
        convincing[1:-1] &= ~(is_close[:-1] & is_close[1:] & is_broad[1:-1])
    # Odd beats count only among regular ones.
    if np.count_nonzero(convincing & is_like_others) < 2:
        convincing[:] = False
    points_up = (shapes.max(axis=1) + shapes.min(axis=1)).sum() >= 0
    return Heartbeats(peaks.refined(broad, found), convincing, sizes_mv, bool(points_up))


def _without_t_waves(candidates: IntArray, broad: FloatArray, sharp: FloatArray) -> IntArray:
    """Drop dull peaks beside a far sharper one: a T or P wave can be taller than its QRS."""
    sizes_mv = peaks.snippets(sharp, candidates, 8, 9).max(axis=1)
    is_dull = sizes_mv < _DULL_SHARPNESS * broad[candidates]
    if not np.count_nonzero(is_dull):
        return candidates
    after_s = (candidates[:, None] - candidates) / RATE_HZ
    has_qrs = (after_s > -0.25) & (after_s < 0.45) & (sizes_mv > 2 * sizes_mv[:, None])
    return candidates[~(is_dull & has_qrs.any(axis=1))]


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
    return np.array(bands), np.array(smoothers)
