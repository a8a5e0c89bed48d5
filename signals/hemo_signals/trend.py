"""Follows a bed's beat features over time, and keeps the monitor's doing out of arrival time.

Arteries change over tens of seconds. A step in arrival time is the monitor's: a buffer that is
re-filled, a new lead, another pairing. Some monitors also let the pleth's clock drift and pull it
back every minute or two, which draws a sawtooth as tall as a change of 50 mmHg would.
"""

import math
from typing import NamedTuple

import numpy as np

from hemo_signals import features
from hemo_signals.analysis import STEP_S
from hemo_signals.arrays import FloatArray


class _Clock(NamedTuple):
    last_arrival_s: float = math.nan  # As measured.
    steady_arrival_s: float = math.nan  # With every step taken out.
    undecided_s: float = 0.0  # A quick change that may yet prove to be a step.
    pulled_back_s: float = 0.0  # The sum of the steps that looked like a sawtooth's.
    since_pull_s: float = 0.0
    drift_rate: float = 0.0  # Seconds a second, from the last two pulls.
    unrest: float = 0.0  # How much of late has been steps, and so how little the rest means.


# A trend is one vector: the features now, their average over the last half minute, and the clock.
NOW = slice(0, len(features.NAMES))
SLOW = slice(NOW.stop, 2 * NOW.stop)
CLOCK = {name: SLOW.stop + index for index, name in enumerate(_Clock._fields)}
SIZE = SLOW.stop + len(CLOCK)

# A model compares trends in a table of this shape: a row for now, then one for each of the last
# readings, the latest first. Each row ends in systolic, diastolic, mean and age in seconds.
READINGS_COMPARED = 4
TABLE_SHAPE = (1 + READINGS_COMPARED, SIZE + 4)

_SLOW_SHARE = STEP_S / 30
_STARTS_STEP_S, _CONTINUES_STEP_S, _SMALLEST_STEP_S = 0.005, 0.002, 0.018
_SMALLEST_PULL_S, _LARGEST_PULL_S = 0.012, 0.04
_PULLS_APART_S, _USUAL_PULLS_APART_S = (55.0, 130.0), 90.0


def follow(trend: FloatArray | None, now: FloatArray | None) -> FloatArray | None:
    """Return the trend one step on. `now` is that step's features, or None if it had no beats."""
    if trend is None:
        if now is None:
            return None
        trend = np.concatenate((now, now, _Clock()), dtype=np.float32)
    later = trend.copy()
    if now is not None:
        slow = trend[SLOW]
        later[NOW] = now
        change = now - slow
        change[np.isnan(change)] = 0
        later[SLOW] = np.where(np.isnan(slow), now, slow + _SLOW_SHARE * change)
    clock = _tick(_Clock(*trend[SLOW.stop :].tolist()), math.nan if now is None else float(now[0]))
    later[SLOW.stop :] = clock
    return later


def is_sane(trend: FloatArray) -> bool:
    """Whether `follow` could have written this. It may have come back from a client."""
    names = (*features.NAMES, *features.NAMES, *CLOCK)
    may_be_unknown = np.array(["arrival" in name for name in names])
    return bool(((np.abs(trend) < 1e31) | (np.isnan(trend) & may_be_unknown)).all())


def _tick(clock: _Clock, arrival_s: float) -> _Clock:
    last_s, steady_s, undecided_s, pulled_s, since_s, drift_rate, unrest = clock
    since_s += STEP_S
    if since_s > 2 * _PULLS_APART_S[1]:
        drift_rate = 0.0
    if math.isnan(arrival_s):
        return _Clock(last_s, steady_s, undecided_s, pulled_s, since_s, drift_rate, unrest)
    if math.isnan(last_s):
        last_s = steady_s = arrival_s
    change_s, unrest = arrival_s - last_s, unrest * (1 - _SLOW_SHARE / 4)
    # A window takes two or three steps to slide over a jump.
    if undecided_s * change_s > 0 and abs(change_s) > _CONTINUES_STEP_S:
        undecided_s, change_s = undecided_s + change_s, 0.0
    elif -_SMALLEST_PULL_S < undecided_s < _SMALLEST_STEP_S:
        steady_s, undecided_s = steady_s + undecided_s, 0.0
    else:
        if -_LARGEST_PULL_S < undecided_s < 0:
            is_regular = _PULLS_APART_S[0] < since_s < _PULLS_APART_S[1] and pulled_s > 0
            drift_rate = -undecided_s / (since_s if is_regular else _USUAL_PULLS_APART_S)
            pulled_s, since_s = pulled_s - undecided_s, 0.0
        else:
            unrest += 1
        undecided_s = 0.0
    if abs(change_s) > _STARTS_STEP_S:
        undecided_s = change_s
    else:
        steady_s += change_s
    return _Clock(arrival_s, steady_s, undecided_s, pulled_s, since_s, drift_rate, unrest)
