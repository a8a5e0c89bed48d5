"""One step of a stream's signal analysis: memory and a window in, memory and findings out.

Every step looks at a window of the same length, on a grid that the stream's origin fixes. How the
samples were cut into chunks therefore cannot change what is found.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, field, replace

import numpy as np

from hemo_signals.arrays import BoolArray, FloatArray, IntArray, is_all, where_true
from hemo_signals.arrival import SAME_DELAY_S, Pairing, pair
from hemo_signals.filters import bridged, median
from hemo_signals.flags import Flag
from hemo_signals.peaks import RATE_HZ, Beats
from hemo_signals.pulses import NO_PULSES, Pulses, find_pulses, smoothed_pleth, uprightness
from hemo_signals.qrs import NO_HEARTBEATS, Heartbeats, find_heartbeats
from hemo_signals.quality import BIT, ECG_FLAGS, PPG_FLAGS, SignalFlags, judge
from hemo_signals.recording import Waveform
from hemo_signals.track import Track

STEP_S = 2.0
STEP_SAMPLES = round(STEP_S * RATE_HZ)
WINDOW_SAMPLES = 1000
LOOK_AHEAD_SAMPLES = 187
HISTORY_SAMPLES = WINDOW_SAMPLES - STEP_SAMPLES - LOOK_AHEAD_SAMPLES
STEP = slice(HISTORY_SAMPLES, HISTORY_SAMPLES + STEP_SAMPLES)  # Where in its window a step lies.
NO_SIGNAL = np.full(WINDOW_SAMPLES, np.nan, np.float32)

_SAME_BEAT_S = 0.2  # Two windows place one beat a little differently.
_FEWEST_SAMPLES = 3 * round(RATE_HZ)
_QRS_SIZE_FADE = 0.5 ** (STEP_S / 120)  # So that a smaller lead is accepted in the end.
_UPSIDE_DOWN = -0.1
_STEPS_TO_SETTLE = 30
_RATES_DISAGREE = 1.3
_LIKENESS_WHEN_ON_TIME, _LIKENESS_WHEN_TOO_FAST, _LIKENESS_BEYOND_HANDS = 0.6, 0.96, 0.975
_COMPRESSIONS_BPM = (95, 150)


@dataclass(frozen=True)
class Memory:
    """What a window is too short to tell."""

    qrs_size_mv: float = 0.0
    ecg_uprightness: float = 0.0
    ppg_uprightness: float = 0.0
    ppg_steps_seen: int = 0
    pairing: Pairing = field(default_factory=Pairing)

    def is_sane(self) -> bool:
        """Whether `analyse` could have written this. It may have come back from a client."""
        bounded = (self.ecg_uprightness, self.ppg_uprightness, *astuple(self.pairing))
        return (
            0 <= self.qrs_size_mv < math.inf
            and 0 <= self.ppg_steps_seen <= _STEPS_TO_SETTLE
            and all(abs(value) < 100 for value in bounded)
        )


@dataclass(frozen=True, eq=False)
class Findings:
    """One signal over one window."""

    usable: BoolArray
    flags: IntArray  # For each sample, the `quality.BIT`s of its flags.
    beats: FloatArray  # R peaks or steepest upstrokes, in samples from the window's start.
    rate_bpm: float
    sign: float  # -1 if the signal is upside down.
    is_clean: bool  # Usable nearly throughout, and so fit to learn from.


@dataclass(frozen=True, eq=False)
class Analysis:
    ecg: Findings
    ppg: Findings
    pulses: Pulses  # Their positions index `smooth_ppg`.
    smooth_ppg: FloatArray  # Upright, and less any gaps at the window's ends.
    arrivals_s: FloatArray  # For each pulse; NaN where no R peak explains it.

    @property
    def rates_disagree(self) -> bool:
        ratio = self.ecg.rate_bpm / self.ppg.rate_bpm
        return ratio > _RATES_DISAGREE or ratio < 1 / _RATES_DISAGREE

    def of(self, signal: str) -> Findings:
        return self.ecg if signal == "ECG" else self.ppg


def window_of(step: int) -> tuple[int, int]:
    """The first sample of a step's window, and the one after its last."""
    first = step * STEP_SAMPLES - HISTORY_SAMPLES
    return first, first + WINDOW_SAMPLES


class Window:
    """A step's window of each signal, where NaN is a gap, and what `find_beats` finds in it.

    That needs no memory, but for a guess of which way up the pleth is.
    """

    def __init__(self, ecg_mv: FloatArray, ppg: FloatArray, guide: Memory) -> None:
        self.ecg, self.ppg = _Part(ecg_mv, ECG_FLAGS), _Part(ppg, PPG_FLAGS)
        self.ppg_sign = _ppg_sign(guide.ppg_uprightness) if self.ppg.is_enough else 1.0
        self.heartbeats, self.pulses = NO_HEARTBEATS, NO_PULSES
        self.smooth_ppg: FloatArray = np.zeros(0)
        self.ppg_uprightness = 0.0


def find_beats(windows: Sequence[Window]) -> None:
    """Fill in windows, which may be of different beds. Each costs less among many."""
    for alike in _of_one_length(windows, lambda window: window.ecg):
        found = find_heartbeats(np.array([window.ecg.samples for window in alike]))
        for window, heartbeats in zip(alike, found, strict=True):
            window.heartbeats = heartbeats
    for alike in _of_one_length(windows, lambda window: window.ppg):
        _find_pulses(alike)


def analyse(memory: Memory, ecg_mv: FloatArray, ppg: FloatArray) -> tuple[Memory, Analysis]:
    """Find and judge the beats in a step's window of each signal. NaN is a gap."""
    find_beats([window := Window(ecg_mv, ppg, memory)])
    return judge_beats(memory, window)


def judge_beats(memory: Memory, window: Window) -> tuple[Memory, Analysis]:
    """Judge what `find_beats` found, in the light of the steps before."""
    ecg_part, ppg_part = window.ecg, window.ppg
    steps_seen, upright = min(memory.ppg_steps_seen + 1, _STEPS_TO_SETTLE), memory.ppg_uprightness
    if ppg_part.is_enough:
        upright += (window.ppg_uprightness - upright) / steps_seen
        if _ppg_sign(upright) != window.ppg_sign:
            window.ppg_sign *= -1
            _find_pulses([window])
    heartbeats, pulses = window.heartbeats.given(memory.qrs_size_mv), window.pulses

    r_peaks = heartbeats.positions + (ecg_part.first - ppg_part.first)
    pairing, arrivals_s = pair(memory.pairing, r_peaks[heartbeats.convincing], pulses.positions)
    has_odd_beats = not (is_all(heartbeats.convincing) and is_all(pulses.convincing))
    if has_odd_beats and not is_all(np.isnan(arrivals_s)):
        # Where the two signals keep time with each other, each vouches for the other's odd beats.
        due = pulses.positions[pulses.convincing] - pairing.delay_s * RATE_HZ
        has_pulse = (np.abs(r_peaks[:, None] - due) < SAME_DELAY_S * RATE_HZ).any(axis=1)
        heartbeats = replace(heartbeats, convincing=heartbeats.convincing | has_pulse)
        is_on_time = ~np.isnan(arrivals_s) & (pulses.likeness > _LIKENESS_WHEN_ON_TIME)
        pulses = replace(pulses, convincing=pulses.convincing | is_on_time)

    ecg_findings = ecg_part.findings(heartbeats, math.copysign(1, memory.ecg_uprightness))
    ppg_findings = ppg_part.findings(pulses, window.ppg_sign, raw_rate_bpm=pulses.rate_bpm)
    needed = _likeness_needed(ppg_findings.rate_bpm, ecg_findings)
    if needed and median(pulses.likeness) < needed:
        ppg_findings.usable[:] = False
        flags = ppg_findings.flags | BIT[Flag.PPG_NOISY]
        ppg_findings = replace(ppg_findings, flags=flags, is_clean=False)
    memory = _remember_ecg(memory, heartbeats, is_clean=ecg_findings.is_clean)
    if ppg_findings.is_clean:
        memory = Memory(memory.qrs_size_mv, memory.ecg_uprightness, upright, steps_seen, pairing)
    return memory, Analysis(ecg_findings, ppg_findings, pulses, window.smooth_ppg, arrivals_s)


def unclaimed_beats(findings: Findings, step: int, last_s: float) -> tuple[FloatArray, slice]:
    """The times of a step's beats after the one at `last_s`, and where they are in `findings`."""
    beats_s = (findings.beats + window_of(step)[0]) / RATE_HZ
    earliest_s = max(step * STEP_S - _SAME_BEAT_S, last_s + _SAME_BEAT_S)
    new = slice(*beats_s.searchsorted((earliest_s, (step + 1) * STEP_S)).tolist())
    return beats_s[new], new


def r_peaks_s(ecg_mv: Waveform) -> FloatArray:
    """Every R peak of a whole ECG, as a stream finds them, convincing or not."""
    track, memory, found_s = Track(), Memory(), [-math.inf]
    track.append(replace(ecg_mv, start_s=0.0))
    for step in range(math.ceil(max(track.end_s, 0) / STEP_S)):
        memory, analysis = analyse(memory, track.window(RATE_HZ, *window_of(step)), NO_SIGNAL)
        found_s.extend(unclaimed_beats(analysis.ecg, step, found_s[-1])[0])
        track.forget(samples_before_s=step * STEP_S, windows_before_s=(step - 2) * STEP_S)
    return np.array(found_s[1:]) + ecg_mv.start_s


class _Part:
    """A window less the gaps at its ends, with the gaps inside it bridged."""

    def __init__(self, window: FloatArray, names: SignalFlags) -> None:
        self._names = names
        self._missing = np.isnan(window)
        known = where_true(~self._missing)
        self.is_enough = len(known) >= _FEWEST_SAMPLES
        self.first = int(known[0]) if self.is_enough else 0
        self._extent = slice(self.first, int(known[-1]) + 1 if self.is_enough else 0)
        self.samples = bridged(window[self._extent].astype(float), self._missing[self._extent])

    def findings(self, beats: Beats, sign: float, raw_rate_bpm: float = 0.0) -> Findings:
        rate_bpm = _rate_bpm(beats)
        usable = np.zeros(WINDOW_SAMPLES, bool)
        flags = np.where(self._missing, BIT[self._names.missing], BIT[Flag.WARMING_UP])
        if self.is_enough:
            # Beats that outrun the detector's refractory time would read as half their rate.
            judged_bpm = max(rate_bpm, raw_rate_bpm) if rate_bpm > 100 else rate_bpm
            usable[self._extent], flags[self._extent] = judge(
                self.samples, self._missing[self._extent], beats, judged_bpm, self._names
            )
        is_clean = self.is_enough and np.count_nonzero(usable) > 0.8 * len(self.samples)
        positions = beats.positions + self.first
        return Findings(usable, flags, positions, rate_bpm, sign, bool(is_clean))


def _of_one_length(
    windows: Sequence[Window], part_of: Callable[[Window], _Part]
) -> Iterable[list[Window]]:
    by_length = defaultdict(list)
    for window in windows:
        if (part := part_of(window)).is_enough:
            by_length[len(part.samples)].append(window)
    return by_length.values()


def _find_pulses(windows: list[Window]) -> None:
    pleths = np.array([window.ppg.samples for window in windows])
    signs = np.array([[window.ppg_sign] for window in windows])
    smooth = smoothed_pleth(pleths)
    upright = smooth * signs
    for window, leaning, row, pulses in zip(
        windows, uprightness(smooth), upright, find_pulses(pleths * signs, upright), strict=True
    ):
        window.ppg_uprightness, window.smooth_ppg, window.pulses = leaning, row, pulses


def _ppg_sign(ppg_uprightness: float) -> float:
    return -1.0 if ppg_uprightness < _UPSIDE_DOWN else 1.0


def _likeness_needed(pulse_bpm: float, ecg: Findings) -> float:
    """How flawless a pleth must be where the ECG speaks against it; 0 where it does not."""
    if ecg.is_clean or np.count_nonzero(ecg.flags[STEP] & BIT[Flag.NO_HEARTBEAT]):
        return _LIKENESS_WHEN_TOO_FAST if pulse_bpm > _RATES_DISAGREE * ecg.rate_bpm else 0.0
    # Chest compressions give a pulse at this rate, and an ECG that moves without a heartbeat.
    if _COMPRESSIONS_BPM[0] < pulse_bpm < _COMPRESSIONS_BPM[1]:
        is_restless = ecg.flags[STEP][~ecg.usable[STEP]] & BIT[Flag.ECG_NOISY]
        if np.count_nonzero(is_restless) > STEP_SAMPLES / 2:
            return _LIKENESS_BEYOND_HANDS
    return 0.0


def _remember_ecg(memory: Memory, beats: Heartbeats, *, is_clean: bool) -> Memory:
    size_mv, upright = memory.qrs_size_mv, memory.ecg_uprightness
    if not is_clean:
        return replace(memory, qrs_size_mv=size_mv * _QRS_SIZE_FADE) if size_mv else memory
    seen_mv = median(beats.sizes_mv[beats.convincing])
    size_mv = size_mv + 0.1 * (min(seen_mv, 3 * size_mv) - size_mv) if size_mv else seen_mv
    upright += 0.1 * ((1 if beats.points_up else -1) - upright)
    return Memory(size_mv, upright, memory.ppg_uprightness, memory.ppg_steps_seen, memory.pairing)


def _rate_bpm(beats: Beats) -> float:
    both_convincing = beats.convincing[1:] & beats.convincing[:-1]
    return 60 * RATE_HZ / median((beats.positions[1:] - beats.positions[:-1])[both_convincing])
