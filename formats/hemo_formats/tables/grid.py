"""Finds the sample rate and the gaps in a column of times.

Times may be exact, rounded, jittery, or the same for a whole block of samples. A "tick" is a row
whose time differs from that of the row before.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hemo_formats.errors import AmbiguousFileError
from hemo_formats.spool import Track
from hemo_signals.arrays import FloatArray, IntArray

LONGEST_TICK_S = 2.5  # Under coarser times a gap could hide.
_DISTINCT_SHARE = 0.9
_LONG_LAG = 64
_NEIGHBOURS = 8  # A gap must stand out from the jitter of this many ticks on each side.
_JITTER_S = 0.25
_DRIFT = 0.002
_ROUNDING_S = 1e-6


@dataclass(frozen=True)
class _Run:
    """Rows with no gap between them, and the straight line through their ticks."""

    count: int
    first_s: float
    mean_row: float
    mean_s: float
    row_variation: float  # The sums of a least-squares fit, which can be pooled over runs.
    covariation: float
    noise_s: float
    tick_s: float  # The usual time between ticks; 0 where each row has its own.


def usual_step(times: FloatArray) -> float | None:
    """Return the time from one row to the next, gaps aside, or None if time stands still."""
    rows = _ticks(times)
    if len(rows) < 2:
        return None
    steps = np.diff(times[rows]) / np.diff(rows)
    median = float(np.median(steps))
    is_short = steps < 1.5 * median
    short_step = float(np.diff(times[rows])[is_short].sum() / np.diff(rows)[is_short].sum())
    if is_short.mean() > 0.85 or len(rows) <= 2 * _LONG_LAG:
        return short_step
    spans = times[rows[_LONG_LAG:]] - times[rows[:-_LONG_LAG]]
    long_steps = spans / (rows[_LONG_LAG:] - rows[:-_LONG_LAG])
    # Rounding repeats its pattern, while rows that were lost leave exact steps and no pattern.
    is_patterned = np.ptp(np.percentile(long_steps, [10, 90])) * _LONG_LAG < 1.5 * median
    is_exact = np.mean(np.abs(steps - median) < 0.01 * median) > 0.4
    return short_step if is_exact and not is_patterned else float(np.median(long_steps))


def coarse_tick(times: FloatArray) -> float:
    """Return the usual time between ticks, or 0 if each row has a time of its own.

    It is infinite if there are too few ticks to count the rows between them.
    """
    ticks = np.unique(times)
    if len(ticks) >= _DISTINCT_SHARE * len(times):
        return 0.0
    return float(np.median(np.diff(ticks))) if len(ticks) > 3 else math.inf


def rate_of(time_blocks: Iterable[FloatArray]) -> float | None:
    """Return the rows a second over all blocks, or None if time stands still."""
    runs = [run for times_s in time_blocks for run in _runs(times_s)]
    row_variation = sum(run.row_variation for run in runs)
    covariation = sum(run.covariation for run in runs)
    if not (row_variation > 0 and covariation > 0):
        return None
    rate_hz = row_variation / covariation
    longest = max(runs, key=lambda run: run.count)
    doubt = (longest.noise_s + _ROUNDING_S) / (longest.count / rate_hz)
    is_whole = abs(round(rate_hz) / rate_hz - 1) <= min(doubt, _DRIFT)
    return float(round(rate_hz)) if is_whole else rate_hz


def lay_out(blocks: Iterable[tuple[FloatArray, FloatArray]], rate_hz: float) -> Track:
    """Put each block's samples where its times say, or refuse if they do not fit the rate."""
    track = None
    for times_s, samples in blocks:
        first = 0
        for run in _runs(times_s):
            slack_s = _JITTER_S + 2 * run.tick_s
            duration_s = run.count / rate_hz
            drift = abs(run.covariation / run.row_variation * rate_hz - 1) if run.covariation else 0
            if run.noise_s > slack_s or (drift - _DRIFT) * duration_s > slack_s:
                raise AmbiguousFileError(
                    f"The rows from {run.first_s:g} s on are not evenly spaced at {rate_hz:.6g} "
                    "Hz. Split the file where its rate changes, or give --time-column none and "
                    "--rate if only the times are uneven."
                )
            is_vague = run.tick_s * rate_hz > 4  # The first row may lie anywhere in its tick.
            start_s = run.mean_s - run.mean_row / rate_hz if is_vague else run.first_s
            track = track or Track(rate_hz, max(start_s, run.first_s))
            follows_s = 0.0 if first else run.noise_s + run.tick_s
            track.add(start_s, samples[first : first + run.count], follows_s)
            first += run.count
    return track or Track(rate_hz, 0.0)


def _ticks(times: FloatArray) -> IntArray:
    rows = np.flatnonzero(np.diff(times, prepend=-np.inf) > 0)
    is_coarse = len(rows) < _DISTINCT_SHARE * len(times)
    # The rows of the first tick may have started late in it.
    return rows[1:] if is_coarse and len(rows) > 3 else rows


def _runs(times_s: FloatArray) -> Iterator[_Run]:
    if not len(times_s):
        return
    rows, step_s = _ticks(times_s), usual_step(times_s) or 0.0
    tick_s = min(coarse_tick(times_s), LONGEST_TICK_S)
    lateness_s = times_s[rows] - rows * step_s
    least_gap_s = (1.5 if tick_s else 0.75) * step_s
    gaps = [
        int(index)
        for index in np.flatnonzero(np.diff(lateness_s) > least_gap_s) + 1
        if lateness_s[index : index + _NEIGHBOURS].min()
        > lateness_s[max(0, index - _NEIGHBOURS) : index].max() + least_gap_s
    ]
    for low, high in pairwise([0, *gaps, len(rows)]):
        first = int(rows[low]) if low else 0
        stop = int(rows[high]) if high < len(rows) else len(times_s)
        own_rows, own_s = rows[low:high] - first, times_s[rows[low:high]]
        x, y = own_rows - own_rows.mean(), own_s - own_s.mean()
        row_variation, covariation = float(x @ x), float(x @ y)
        yield _Run(
            count=stop - first,
            first_s=float(times_s[first]),
            mean_row=float(own_rows.mean()),
            mean_s=float(own_s.mean()),
            row_variation=row_variation,
            covariation=covariation,
            noise_s=float(np.ptp(y - x * covariation / row_variation)) if row_variation else 0.0,
            tick_s=tick_s,
        )
