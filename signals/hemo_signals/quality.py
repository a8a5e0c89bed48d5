"""Rules that say, sample by sample, where a signal shows a beating heart and why not elsewhere."""

import itertools
import statistics
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hemo_signals.arrays import BoolArray, FloatArray, IntArray, is_all, ordered, where_true
from hemo_signals.filters import median
from hemo_signals.flags import Flag
from hemo_signals.peaks import RATE_HZ, Beats

SLOWEST_BPM, FASTEST_BPM = 26.0, 235.0  # A margin around 30 to 220, which must be answered.

_LONGEST_BEAT = 60 / SLOWEST_BPM * RATE_HZ
_BEAT_MAY_YET_COME = 2.6 * RATE_HZ  # The longest beat, and the time it takes to judge the next.
_LEAD_IN, _RUN_OUT = round(0.2 * RATE_HZ), round(0.5 * RATE_HZ)
# Noise now and then throws up a few look-alikes in a row, but seldom this many or for this long.
_SHORTEST_CHAIN, _SHORTEST_CHAIN_SAMPLES = 5, 1.9 * RATE_HZ
_LONGEST_BRIDGED = round(0.12 * RATE_HZ)
_SHORTEST_FLAT = round(0.5 * RATE_HZ)

BIT = {flag: 1 << index for index, flag in enumerate(Flag)}


@dataclass(frozen=True)
class SignalFlags:
    missing: Flag
    flat: Flag
    clipped: Flag
    noisy: Flag
    silent: Flag
    clipped_share: float  # More of the samples than this at one extreme is a rail.


ECG_FLAGS = SignalFlags(
    Flag.ECG_MISSING, Flag.ECG_FLAT, Flag.ECG_CLIPPED, Flag.ECG_NOISY, Flag.NO_HEARTBEAT, 0.04
)
PPG_FLAGS = SignalFlags(
    Flag.PPG_MISSING, Flag.PPG_FLAT, Flag.PPG_CLIPPED, Flag.PPG_NOISY, Flag.NO_PULSE, 0.15
)


@lru_cache(maxsize=256)
def flags_of(bits: int) -> frozenset[Flag]:
    return frozenset(flag for flag, bit in BIT.items() if bits & bit)


def judge(
    samples: FloatArray, missing: BoolArray, beats: Beats, rate_bpm: float, names: SignalFlags
) -> tuple[BoolArray, IntArray]:
    """Return which samples are usable, and the `BIT`s of each one's flags.

    A sample is usable when convincing beats stand close on both sides of it.
    """
    usable, doubtful, pauses = _cover(beats, len(samples))
    flags = np.zeros(len(samples), np.int64)
    flags[doubtful] = BIT[names.noisy]
    if _is_clipped(samples, names.clipped_share):
        flags |= BIT[names.clipped]
    if rate_bpm < SLOWEST_BPM or rate_bpm > FASTEST_BPM:
        usable[:] = False
        flags |= BIT[Flag.RATE_OUT_OF_RANGE]
    if np.count_nonzero(pauses) or not is_all(usable):
        flat = _flat(samples) & (pauses | ~usable)
        usable &= ~flat
        flags[flat] = BIT[names.flat]
        _explain(flags, samples, ~usable & ~flat, beats, names)
    for start, stop in runs(missing):
        is_short = stop - start <= _LONGEST_BRIDGED
        if is_short:
            flags[start:stop] |= BIT[Flag.GAP_BRIDGED]
        else:
            flags[start:stop], usable[start:stop] = BIT[names.missing], False
    return usable, flags


def runs(mask: BoolArray) -> list[tuple[int, int]]:
    """The start and stop of each run of True."""
    if not np.count_nonzero(mask):
        return []
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    edges = where_true(padded[1:] != padded[:-1]).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _cover(beats: Beats, count: int) -> tuple[BoolArray, BoolArray, BoolArray]:
    """Mark what lies between trusted beats, what of that is in doubt, and the long pauses."""
    usable, doubtful, pauses = np.zeros((3, count), bool)
    trusted = _trusted(beats.convincing.tolist())
    if len(trusted) < 2:
        return usable, doubtful, pauses
    positions = beats.positions.astype(int).tolist()
    exact = beats.positions.tolist()
    usual = statistics.median(
        [(exact[b] - exact[a]) / (b - a) for a, b in itertools.pairwise(trusted)]
    )
    chains = [[trusted[0]]]
    for earlier, later in itertools.pairwise(trusted):
        longest = min(3.3 * usual, _LONGEST_BEAT) if later - earlier > 1 else _LONGEST_BEAT
        if positions[later] - positions[earlier] > longest:
            chains.append([])
        chains[-1].append(later)
    for chain in chains:
        start, stop = positions[chain[0]], positions[chain[-1]]
        if len(chain) < _SHORTEST_CHAIN and stop - start < _SHORTEST_CHAIN_SAMPLES:
            continue
        usable[max(0, start - _LEAD_IN) : stop + min(_RUN_OUT, int(usual / 2))] = True
        for earlier, later in itertools.pairwise(chain):
            between = slice(positions[earlier], positions[later])
            if later - earlier > 1:
                doubtful[between] = True
            if between.stop - between.start > 1.6 * usual:
                pauses[between] = True
    first, last = positions[trusted[0]], positions[trusted[-1]]
    if first < 1.3 * usual and usable[first]:  # The beat before it fell outside the window.
        usable[:first] = True
    undecided = len(positions) - 1 - trusted[-1]
    if usable[last] and undecided < 3 and count - last < _BEAT_MAY_YET_COME:
        usable[last : last + int(min(1.3 * usual, _LONGEST_BEAT))] = True
    return usable, doubtful, pauses


def _trusted(convincing: list[bool]) -> list[int]:
    """The convincing beats that stand among others: noise throws up a look-alike now and then."""
    if len(convincing) >= 6 and all(convincing):
        return list(range(len(convincing)))
    trusted = []
    for index in itertools.compress(range(len(convincing)), convincing):
        sides = (convincing[max(0, index - 5) : index + 1], convincing[index : index + 6])
        company = [side for side in sides if len(side) >= min(4, len(convincing) // 2 + 1)]
        if any(sum(side) >= 0.65 * len(side) for side in company):
            trusted.append(index)
    return trusted


def _explain(
    flags: IntArray, samples: FloatArray, unusable: BoolArray, beats: Beats, names: SignalFlags
) -> None:
    """Call each unusable stretch silent if it is far quieter than the beats, else noisy."""
    swing = np.abs(samples[3:] - samples[:-3])
    beat_swing = median(swing.take(beats.positions[beats.convincing].astype(int) - 3, mode="clip"))
    for start, stop in runs(unusable):
        has_beats = np.any((beats.positions > start) & (beats.positions < stop))
        is_quiet = swing[min(start, len(swing) - 1) : stop].mean() < 0.08 * beat_swing
        flags[start:stop] |= BIT[names.silent if is_quiet or not has_beats else names.noisy]


def _flat(samples: FloatArray) -> BoolArray:
    tolerance = 1e-4 * np.ptp(samples) + 2e-7 * abs(samples[0])
    flat = np.zeros(len(samples), bool)
    for start, stop in runs(np.abs(samples[1:] - samples[:-1]) <= tolerance):
        flat[start : stop + 1] = stop - start >= _SHORTEST_FLAT
    return flat


def _is_clipped(samples: FloatArray, share: float) -> bool:
    count = int(share * len(samples))
    ranks = [0, count, len(samples) // 2, -1 - count, -1]
    low, nearly_low, middle, nearly_high, high = ordered(samples)[ranks].tolist()
    span = high - low
    # A rail is far from the middle; a quiet baseline is not.
    at_top = high - nearly_high < 0.012 * span and high - middle > 0.2 * span
    at_bottom = nearly_low - low < 0.012 * span and middle - low > 0.3 * span
    return bool(at_top or at_bottom)
