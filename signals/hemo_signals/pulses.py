"""Finds and judges pulses in windows of pleth, or of arterial pressure."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from hemo_signals import peaks
from hemo_signals.arrays import FloatArray, IntArray, ordered, where_true
from hemo_signals.filters import butterworth, filtered, median, quantile, quantiles
from hemo_signals.peaks import RATE_HZ, Beats, Peaks

_LIKE_OTHERS = 0.85
_STEP_SHARE = 0.6  # No artery gains so much of its pulse in 24 ms.
_BEFORE, _SHORTEST_AFTER, _LONGEST_AFTER = 16, 24, 56  # The samples of a pulse that are compared.
_ENDS = np.array([[-1], [0]])


@dataclass(frozen=True, eq=False)
class Pulses(Beats):
    """`positions` are the steepest points of the upstrokes."""

    feet: IntArray
    tops: IntArray
    likeness: FloatArray  # Correlation with the nearest look-alikes in the window.
    rate_bpm: float  # Of the tall upstrokes, however close together they come.


NO_PULSES = Pulses(
    np.empty(0), np.empty(0, bool), np.empty(0, int), np.empty(0, int), np.empty(0), math.nan
)


def smoothed_pleth(pleths: FloatArray) -> FloatArray:
    return filtered(pleths, butterworth(pleths.shape[-1], RATE_HZ, None, 10.0, 3))


def uprightness(smooth: FloatArray) -> list[float]:
    """For each row: above 0 if it rises faster than it falls, as a pulse does; below if not."""
    falls, rises = quantiles(smooth[:, 1:] - smooth[:, :-1], (0.04, 0.96))
    return [
        min(max(math.log(rise / -fall), -1), 1) if rise > 0 > fall else 0.0
        for fall, rise in zip(falls.tolist(), rises.tolist(), strict=True)
    ]


def find_pulses(waves: FloatArray, smooth: FloatArray) -> list[Pulses]:
    """Find the upstrokes in each row: an upright, gap-free wave at 125 Hz, of any scale."""
    slope = np.empty(smooth.shape)
    slope[:, 1:-1] = (smooth[:, 2:] - smooth[:, :-2]) / 2
    slope[:, 0], slope[:, -1] = slope[:, 1], slope[:, -2]
    usual_slopes, rounding = peaks.typical_heights(slope), 1e-7 * np.abs(smooth[:, 0])
    candidates = peaks.local_maxima(slope, np.maximum(0.25 * usual_slopes, rounding))
    steepness = slope.take(candidates.flat)
    kept = peaks.strongest_apart(
        candidates, steepness, refractory_s=0.22, shadow_s=(0.25, 0.5), shadow_share=0.5
    )
    found = Peaks(kept, slope.shape)

    # An upstroke runs from where the wave stops falling to where it stops rising.
    is_turn = slope <= 0.02 * usual_slopes[:, None]
    is_turn[:, 0] = is_turn[:, -1] = True
    turns = where_true(is_turn.ravel())
    after = turns.searchsorted(found.flat)
    ends = turns[after + _ENDS]
    floors, ceilings = smooth.take(ends)
    heights = ceilings - floors
    near = waves.take(found.around(2, 3)).T
    is_step = (near[3] + near[4]) / 2 - (near[0] + near[1]) / 2 > _STEP_SHARE * heights
    is_odd = is_step | (found.flat - ends[0] > 0.3 * RATE_HZ)  # Or a drift.

    is_tall = steepness > 0.7 * usual_slopes[candidates.rows]
    tall = _first_of_each_upstroke(candidates.flat[is_tall], turns)
    rates_bpm = _rates_bpm(Peaks(tall, slope.shape))
    slopes, positions = slope.take(found.around(_BEFORE, _LONGEST_AFTER)), found.refined(slope)
    feet, tops = ends - (found.flat - found.columns)
    pulses = []
    for own, rate_bpm in zip(found.by_row(), rates_bpm, strict=True):
        likeness = _likeness(slopes[own], found.columns[own].tolist())
        likeness[is_odd[own] | (heights[own] > 4 * median(heights[own]))] = 0
        convincing = likeness > _LIKE_OTHERS
        pulses.append(Pulses(positions[own], convincing, feet[own], tops[own], likeness, rate_bpm))
    return pulses


def _first_of_each_upstroke(flat: IntArray, turns: IntArray) -> IntArray:
    upstrokes = turns.searchsorted(flat)
    return np.concatenate((flat[:1], flat[1:][upstrokes[1:] > upstrokes[:-1]]))


def _rates_bpm(beats: Peaks) -> list[float]:
    columns = beats.columns.tolist()
    return [60 * RATE_HZ / _interval(columns[own], 0.5) for own in beats.by_row()]


def _interval(columns: list[int], share: float) -> float:
    """A quantile of the distance from one beat to the next."""
    return quantile([later - earlier for earlier, later in itertools.pairwise(columns)], share)


def _likeness(slopes: FloatArray, columns: list[int]) -> FloatArray:
    """Compare slopes: any two stretches of noise look alike when lined up on a rise."""
    if len(columns) < 2:
        return np.zeros(len(columns))
    # Stop short of the next beat, which in an irregular rhythm comes at any time.
    after = round(min(max(0.75 * _interval(columns, 0.3), _SHORTEST_AFTER), _LONGEST_AFTER))
    ranked = ordered(peaks.likeness(peaks.standardised(slopes[:, : _BEFORE + after])))
    return ranked[:, -1 - min(2, (len(columns) - 1) // 5)]
