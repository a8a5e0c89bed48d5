"""Finds and judges pulses in one window of pleth, or of arterial pressure."""

import math
from dataclasses import dataclass

import numpy as np

from hemo_signals import peaks
from hemo_signals.arrays import FloatArray, IntArray, ordered, where_true
from hemo_signals.filters import butterworth, filtered, median, quantiles
from hemo_signals.peaks import RATE_HZ, Beats

_LIKE_OTHERS = 0.85
_STEP_SHARE = 0.6  # No artery gains so much of its pulse in 24 ms.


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


def smoothed_pleth(pleth: FloatArray) -> FloatArray:
    return filtered(pleth, butterworth(len(pleth), RATE_HZ, None, 10.0, 3))


def uprightness(smooth: FloatArray) -> float:
    """Above 0 if the wave rises faster than it falls, as a pulse does; below if upside down."""
    fall, rise = quantiles(smooth[1:] - smooth[:-1], (0.04, 0.96))
    return min(max(math.log(rise / -fall), -1), 1) if rise > 0 > fall else 0.0


def find_pulses(wave: FloatArray, smooth: FloatArray) -> Pulses:
    """Find the upstrokes of an upright, gap-free wave at 125 Hz, of any scale."""
    slope = np.empty_like(smooth)
    slope[1:-1] = (smooth[2:] - smooth[:-2]) / 2
    slope[0], slope[-1] = slope[1], slope[-2]
    usual_slope = peaks.typical_height(slope)
    candidates = peaks.local_maxima(slope)
    rounding = 1e-7 * abs(smooth[0])
    candidates = candidates[slope[candidates] > max(0.25 * usual_slope, rounding)]
    found = peaks.strongest_apart(
        candidates, slope[candidates], refractory_s=0.22, shadow_s=(0.25, 0.5), shadow_share=0.5
    )
    if not len(found):
        return NO_PULSES

    # An upstroke runs from where the wave stops falling to where it stops rising.
    not_rising = where_true(slope[1:-1] <= 0.02 * usual_slope) + 1
    turns = np.concatenate(([0], not_rising, [len(slope) - 1]))
    after = turns.searchsorted(found)
    feet, tops = turns[after - 1], turns[after]
    heights = smooth[tops] - smooth[feet]
    tall = candidates[slope[candidates] > 0.7 * usual_slope]
    upstrokes = turns.searchsorted(tall)
    tall = np.concatenate((tall[:1], tall[1:][upstrokes[1:] > upstrokes[:-1]]))

    likeness = _likeness(slope, found)
    near = peaks.snippets(wave, found, 2, 3).T
    is_step = (near[3] + near[4]) / 2 - (near[0] + near[1]) / 2 > _STEP_SHARE * heights
    is_drift = found - feet > 0.3 * RATE_HZ
    likeness[is_step | is_drift | (heights > 4 * median(heights))] = 0
    convincing = likeness > _LIKE_OTHERS
    rate_bpm = 60 * RATE_HZ / median(tall[1:] - tall[:-1])
    return Pulses(peaks.refined(slope, found), convincing, feet, tops, likeness, rate_bpm)


def _likeness(slope: FloatArray, found: IntArray) -> FloatArray:
    """Compare slopes: any two stretches of noise look alike when lined up on a rise."""
    if len(found) < 2:
        return np.zeros(len(found))
    # Stop short of the next beat, which in an irregular rhythm comes at any time.
    (short_beat,) = quantiles(found[1:] - found[:-1], (0.3,))
    after = round(min(max(0.75 * short_beat, 24), 56))
    ranked = ordered(peaks.likeness(peaks.snippets(slope, found, 16, after)))
    return ranked[:, -1 - min(2, (len(found) - 1) // 5)]
