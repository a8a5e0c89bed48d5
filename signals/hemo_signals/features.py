"""Sums a window's beats up in a few numbers, so that two times can be compared."""

from collections.abc import Sequence

import numpy as np

from hemo_signals.analysis import Analysis
from hemo_signals.arrays import FloatArray, IntArray, where_true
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
# The first two straddle the steepest rise, to measure it.
_TIMES = np.array((-0.5, 0.5, *np.multiply(_SHAPE_TIMES_S, RATE_HZ)))[:, None]
_PHASES = np.array(_SHAPE_PHASES)[:, None]


def beat_features(analyses: Sequence[Analysis]) -> list[FloatArray | None]:
    """Return the values of `NAMES` for each window, or None where it has too few good beats.

    Each is the mean of the middle half of the beats. Arrival times are NaN without an ECG.
    """
    if not analyses:
        return []
    pulses = _Pooled(analyses)
    is_whole = pulses.is_good[:-1] & pulses.is_good[1:] & (pulses.rows[:-1] == pulses.rows[1:])
    is_whole &= (pulses.feet[:-1] > pulses.starts[:-1]) & (pulses.feet[1:] > pulses.tops[:-1])
    beats = where_true(is_whole)
    whole, table = _Groups(pulses.rows[beats], len(analyses)), _measured(pulses, beats)
    typical = whole.midmeans(table)
    variations = [whole.means(spread) for spread in np.abs(table[:2] - typical[:2, whole.rows])]

    is_timed = pulses.is_good & ~np.isnan(pulses.arrivals_s)
    timed, arrivals_s = _Groups(pulses.rows[is_timed], len(analyses)), pulses.arrivals_s[is_timed]
    (arrival_s,) = timed.midmeans(arrivals_s[None])
    timing = np.array((arrival_s, timed.means(np.abs(arrivals_s - arrival_s[timed.rows]))))
    timing[:, timed.counts < _FEWEST_BEATS] = np.nan
    good = _Groups(pulses.rows[pulses.is_good], len(analyses))
    unlikeness = 1 - good.means(pulses.likeness[pulses.is_good])

    parts = (timing[:1], typical[:5], variations, (timing[1], unlikeness), typical[5:])
    rows = np.concatenate(parts, dtype=np.float32).T
    return [
        row if count >= _FEWEST_BEATS else None
        for row, count in zip(rows, whole.counts.tolist(), strict=True)
    ]


class _Pooled:
    """The pulses of several windows. Feet and tops index `wave`: their pleths, end to end."""

    def __init__(self, analyses: Sequence[Analysis]) -> None:
        pulses = [analysis.pulses for analysis in analyses]
        self.wave = np.concatenate([*(analysis.smooth_ppg for analysis in analyses), (0,)])
        self.rows = np.arange(len(pulses)).repeat([len(one.positions) for one in pulses])
        lengths = np.array([len(analysis.smooth_ppg) for analysis in analyses])
        self.lengths, self.starts = lengths[self.rows], (lengths.cumsum() - lengths)[self.rows]
        self.positions = np.concatenate([one.positions for one in pulses])  # In its own window.
        self.feet = np.concatenate([one.feet for one in pulses]) + self.starts
        self.tops = np.concatenate([one.tops for one in pulses]) + self.starts
        self.likeness = np.concatenate([one.likeness for one in pulses])
        self.arrivals_s = np.concatenate([analysis.arrivals_s for analysis in analyses])
        self.is_good = np.concatenate([one.convincing for one in pulses])
        self.is_good &= np.concatenate([a.ppg.usable[a.ppg.beats.astype(int)] for a in analyses])


def _measured(pulses: _Pooled, beats: IntArray) -> FloatArray:
    """A column for each beat: log period, height and steepness, baseline, fullness and shape."""
    wave, positions = pulses.wave, pulses.positions[beats]
    feet, ends = pulses.feet[beats], pulses.feet[beats + 1]
    periods, floors = pulses.positions[beats + 1] - positions, wave[feet]
    heights = np.maximum(wave[pulses.tops[beats]] - floors, 1e-30)
    means = np.add.reduceat(wave, np.array((feet, ends)).T.ravel() + 1)[::2] / (ends - feet)

    places = np.concatenate((positions + _TIMES, positions + periods * _PHASES))
    places = np.minimum(np.maximum(places, 0), pulses.lengths[beats] - 1)
    before = np.minimum(places.astype(int), pulses.lengths[beats] - 2)
    earlier, later = (wave[before + first] for first in pulses.starts[beats] + [[0], [1]])
    shapes = (earlier + (places - before) * (later - earlier) - floors) / heights
    steepness = np.maximum(shapes[1] - shapes[0], 1e-3) * RATE_HZ
    logs = np.log((periods / RATE_HZ, heights, steepness))
    return np.concatenate((logs, (means, (means - floors) / heights), shapes[2:]))


class _Groups:
    """Sums up values by window. `rows` has each value's window, in order; an empty one gives 0."""

    def __init__(self, rows: IntArray, windows: int) -> None:
        self.rows, self.counts = rows, np.bincount(rows, minlength=windows)

    def means(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.rows, values, len(self.counts)) / np.maximum(self.counts, 1)

    def midmeans(self, table: FloatArray) -> FloatArray:
        """For each row of `table`, the mean of the middle half of each window's values."""
        counts = self.counts[:, None]
        ranks, trimmed = np.arange(counts.max()), (counts + 1) // 4
        padded = np.full((len(table), len(counts), len(ranks)), np.inf)
        padded[:, ranks < counts] = table
        padded.sort()
        totals = np.where((ranks >= trimmed) & (ranks < counts - trimmed), padded, 0).sum(axis=2)
        return totals / np.maximum(counts - 2 * trimmed, 1)[:, 0]
