"""Pulse arrival time: which R peak each pulse belongs to, and how long after it comes.

Monitors delay the pleth by up to 1.2 s, so a pulse's R peak is often not the last one before it.
Pairing with the wrong one would read every change of heart rate as a change of arrival time. The
right pairing is the one whose delay stays put while the beat-to-beat interval varies.
"""

import math
from dataclasses import dataclass

import numpy as np

from hemo_signals.arrays import FloatArray, mean, ordered
from hemo_signals.peaks import RATE_HZ

SAME_DELAY_S = 0.05

_SHORTEST_S, _LONGEST_S = 0.1, 1.9
_JITTER_S = 0.003  # What detection alone leaves, and below which no pairing is the better.
_EVIDENCE_TO_SWITCH = 1.5


@dataclass(frozen=True)
class Pairing:
    """The delay that is being followed, and the evidence for a beat less or a beat more."""

    delay_s: float = 0.0
    for_shorter: float = 0.0
    for_longer: float = 0.0


def pair(pairing: Pairing, r_peaks: FloatArray, pulses: FloatArray) -> tuple[Pairing, FloatArray]:
    """Return each pulse's arrival time in seconds, NaN where no R peak explains it."""
    unpaired = np.full(len(pulses), np.nan)
    if len(r_peaks) < 3 or len(pulses) < 3:
        return pairing, unpaired
    delays_s = (pulses[:, None] - r_peaks) / RATE_HZ
    options_s = _usual_delays_s(delays_s)
    if not len(options_s):
        return pairing, unpaired
    offsets_s = delays_s - options_s[:, None, None]
    nearest = np.abs(offsets_s).argmin(axis=2)
    paired_s = delays_s[np.arange(len(pulses)), nearest]
    # Every option is judged on the same pulses: those late enough to have an R peak for each.
    comparable = paired_s[
        :, min(delays_s[:, 0].searchsorted(options_s[-1] - 0.1), len(pulses) - 2) :
    ]
    changes_s = np.minimum(np.abs(comparable[:, 1:] - comparable[:, :-1]), SAME_DELAY_S)
    unsteadiness = np.log(changes_s.sum(axis=1) / changes_s.shape[1] + _JITTER_S).tolist()
    chosen, for_shorter, for_longer = _choose(pairing, options_s, unsteadiness)

    arrivals_s = paired_s[chosen]
    fits = np.abs(arrivals_s - options_s[chosen]) < SAME_DELAY_S
    if np.count_nonzero(fits) < max(3, len(pulses) / 2):
        return pairing, unpaired
    pairing = Pairing(mean(arrivals_s[fits]), for_shorter, for_longer)
    return pairing, np.where(fits, arrivals_s, np.nan)


def _usual_delays_s(delays_s: FloatArray) -> FloatArray:
    """The delays around which many pairs cluster: about one for each beat of lag."""
    rising_s = ordered(delays_s[(delays_s > _SHORTEST_S) & (delays_s < _LONGEST_S)])
    if not len(rising_s):
        return rising_s
    firsts = rising_s.searchsorted(rising_s - SAME_DELAY_S / 2)
    stops = rising_s.searchsorted(rising_s + SAME_DELAY_S / 2)
    support = stops - firsts
    best_first = (-support).argsort(kind="stable")
    count = np.count_nonzero(support >= max(2, support[best_first[0]] // 2))
    middles = rising_s[(firsts + stops - 1) // 2][best_first[:count]]
    options: list[float] = []
    for middle in dict.fromkeys(middles.tolist()):
        if all(abs(middle - option) > 0.2 for option in options):
            options.append(middle)
    return np.array(sorted(options))


def _choose(
    pairing: Pairing, options_s: FloatArray, unsteadiness: list[float]
) -> tuple[int, float, float]:
    distances_s = np.abs(options_s - pairing.delay_s)
    chosen = int(distances_s.argmin())
    if not pairing.delay_s or distances_s[chosen] > 3 * SAME_DELAY_S:
        # With nothing to tell them apart, a short delay is the likelier.
        return int(np.argmin(unsteadiness + 0.1 * np.abs(options_s - 0.5))), 0.0, 0.0
    evidence = []
    for so_far, rival in ((pairing.for_shorter, chosen - 1), (pairing.for_longer, chosen + 1)):
        theirs = unsteadiness[rival] if 0 <= rival < len(options_s) else math.inf
        total = max(0.95 * so_far + max(unsteadiness[chosen] - theirs, -1), -3)
        if total > _EVIDENCE_TO_SWITCH and theirs < unsteadiness[chosen]:
            return rival, 0.0, 0.0
        evidence.append(total)
    return chosen, evidence[0], evidence[1]
