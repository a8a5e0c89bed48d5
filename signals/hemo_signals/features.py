"""Sums a window's beats up in a few numbers, so that two times can be compared."""

import math

import numpy as np

from hemo_signals.analysis import WINDOW_SAMPLES, Analysis
from hemo_signals.arrays import FloatArray, mean, ordered, where_true
from hemo_signals.peaks import RATE_HZ

# Where the average beat is sampled: in seconds from its steepest rise, and in shares of its length.
_SHAPE_TIMES_S = (
    -0.096,
    -0.064,
    -0.032,
    0,
    0.032,
    0.064,
    0.096,
    0.128,
    0.16,
    0.2,
    0.24,
    0.28,
    0.32,
)
_SHAPE_PHASES = (0.4, 0.5, 0.6, 0.7, 0.8)

# Calibrations store these and models are trained on them, so the list can only grow at its end.
NAMES = (
    "arrival_s",
    "log_period",
    "log_height",
    "log_steepness",
    "baseline",
    "fullness",
    "irregularity",
    "height_variation",
    "arrival_variation_s",
    "unlikeness",
    *(f"shape_at_{time_s:g}_s" for time_s in _SHAPE_TIMES_S),
    *(f"shape_at_phase_{phase:g}" for phase in _SHAPE_PHASES),
)

_FEWEST_BEATS = 2
_TIMES = np.array(_SHAPE_TIMES_S) * RATE_HZ
_PHASES = np.array(_SHAPE_PHASES)
_SAMPLES = np.arange(WINDOW_SAMPLES, dtype=float)


def beat_features(analysis: Analysis) -> FloatArray | None:
    """Return the values of `NAMES`, or None if the pleth has too few good beats.

    Each is the mean of the middle half of the beats. Arrival times are NaN without an ECG.
    """
    pulses, wave = analysis.pulses, analysis.smooth_ppg
    is_good = pulses.convincing & analysis.ppg.usable[analysis.ppg.beats.astype(int)]
    beats = where_true(is_good[:-1] & is_good[1:] & (pulses.feet[:-1] > 0))
    beats = beats[pulses.feet[beats + 1] > pulses.tops[beats]]
    if len(beats) < _FEWEST_BEATS:
        return None
    positions, feet, ends = pulses.positions[beats], pulses.feet[beats], pulses.feet[beats + 1]
    periods, floors = pulses.positions[beats + 1] - positions, wave[feet]
    heights = np.maximum(wave[pulses.tops[beats]] - floors, 1e-30)
    totals = wave.cumsum()
    means = (totals[ends] - totals[feet]) / (ends - feet)

    offsets = np.empty((len(beats), 2 + len(_TIMES) + len(_PHASES)))
    offsets[:, :2], offsets[:, 2 : 2 + len(_TIMES)] = (-0.5, 0.5), _TIMES
    offsets[:, 2 + len(_TIMES) :] = periods[:, None] * _PHASES
    sampled = np.interp(positions[:, None] + offsets, _SAMPLES[: len(wave)], wave)
    shapes = (sampled - floors[:, None]) / heights[:, None]
    steepness = np.maximum(shapes[:, 1] - shapes[:, 0], 1e-3) * RATE_HZ

    logs = np.log((periods / RATE_HZ, heights, steepness))
    table = np.concatenate((logs, (means, (means - floors) / heights), shapes[:, 2:].T))
    typical = _midmean(table)
    variation = np.abs(logs[:2] - typical[:2, None]).sum(axis=1) / len(beats)
    arrivals_s = analysis.arrivals_s[is_good]
    arrivals_s = arrivals_s[~np.isnan(arrivals_s)]
    arrival_s = arrival_variation_s = math.nan
    if len(arrivals_s) >= _FEWEST_BEATS:
        arrival_s = float(_midmean(arrivals_s))
        arrival_variation_s = mean(np.abs(arrivals_s - arrival_s))
    unlikeness = 1 - mean(pulses.likeness[is_good])
    parts = ((arrival_s,), typical[:5], variation, (arrival_variation_s, unlikeness), typical[5:])
    return np.concatenate(parts, dtype=np.float32)


def _midmean(rows: FloatArray) -> FloatArray:
    count = rows.shape[-1]
    trimmed = (count + 1) // 4
    return ordered(rows)[..., trimmed : count - trimmed].sum(axis=-1) / (count - 2 * trimmed)
