"""A simulated patient: ECG, pleth and catheter pressures from one train of heartbeats.

Each beat ejects into a three-element Windkessel. The pleth is that pressure seen late, through a
finger's compliant vessels. It serves demos and tests, and says nothing of accuracy on people.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hemo_signals.arrays import BoolArray, FloatArray
from hemo_signals.recording import Reading, Recording, Waveform

Rhythm = Literal["sinus", "atrial-fibrillation", "ectopic", "paced"]
Interval = tuple[float, float]

_RATE_HZ = 1000.0
_SETTLE_S = 12.0  # Simulated before second 0, so that the Windkessel has filled.
_BREATH_HZ = 0.25
_RUNOFF_S = 1.4  # Peripheral resistance times arterial compliance.
_CUFF_SPAN_S = 8.0

# Waves of one ECG cycle: seconds from the R peak, width in seconds, height in mV.
_P_WAVE = ((-0.16, 0.022, 0.12),)
_NARROW_QRS = ((-0.028, 0.008, -0.1), (0.0, 0.010, 1.1), (0.028, 0.009, -0.22))
_WIDE_QRS = ((0.0, 0.026, -1.2), (0.06, 0.024, 0.35))
_PACING_SPIKE = ((-0.06, 0.0012, 3.0),)


@dataclass(frozen=True, kw_only=True)
class Patient:
    """Who is in the bed, and what befalls them. Intervals are (start, end) in seconds."""

    heart_rate_bpm: float = 72.0
    systolic: float = 120.0
    diastolic: float = 70.0
    rhythm: Rhythm = "sinus"
    pressure_fall: Interval | None = None  # The pressure sinks over this time, and stays down.
    fall_share: float = 0.25
    loose_probe: Interval | None = None
    asystole: Interval | None = None
    fibrillation: Interval | None = None
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Simulation:
    recording: Recording  # Its references hold the true ABP, CVP, PAP and ICP.
    r_peaks_s: FloatArray


def simulate(
    patient: Patient | None = None,
    *,
    seconds: float = 60.0,
    cuffs_at_s: Sequence[float] = (10.0,),
    ecg_rate_hz: float = 250.0,
    ppg_rate_hz: float = 125.0,
) -> Simulation:
    """Record `patient` for `seconds`. The pressures come at the pleth's rate."""
    patient = patient or Patient()
    body = _Body(patient, seconds)
    abp = body.arterial_pressure()

    def record(signal: FloatArray, rate_hz: float, unit: str, lead: str = "") -> Waveform:
        times_s = np.arange(round(seconds * rate_hz)) / rate_hz
        return Waveform(np.interp(times_s, body.times_s, signal), rate_hz, unit=unit, lead=lead)

    pressures = {"ABP": abp, **body.other_pressures(abp)}
    recording = Recording(
        ecg=record(body.ecg_mv(), ecg_rate_hz, "mV", "II"),
        ppg=record(body.pleth(abp), ppg_rate_hz, ""),
        readings=[body.cuff(abp, at_s) for at_s in cuffs_at_s if at_s <= seconds],
        references={site: record(wave, ppg_rate_hz, "mmHg") for site, wave in pressures.items()},
    )
    return Simulation(recording, body.beats_s[(body.beats_s >= 0) & (body.beats_s < seconds)])


class _Body:
    """One patient's physiology on a fine time grid."""

    def __init__(self, patient: Patient, seconds: float) -> None:
        self._patient = patient
        self._random = np.random.default_rng(patient.seed)
        self.times_s = np.arange(-_SETTLE_S, seconds + 1, 1 / _RATE_HZ)
        self._breath = np.sin(2 * np.pi * _BREATH_HZ * self.times_s)
        self._period_s = 60 / patient.heart_rate_bpm
        self.beats_s, self._is_ectopic = self._beats(seconds + 1)
        self._filling_s = np.diff(self.beats_s, prepend=self.beats_s[0] - self._period_s)

    def ecg_mv(self) -> FloatArray:
        rhythm = self._patient.rhythm
        ecg = 0.04 * self._breath + self._noise(0.02, 0.004)
        t_scale = min(self._period_s, 1.2) ** 0.6
        for beat_s, is_ectopic in zip(self.beats_s, self._is_ectopic, strict=True):
            is_wide = is_ectopic or rhythm == "paced"
            waves = [*(_WIDE_QRS if is_wide else _NARROW_QRS), (0.3 * t_scale, 0.05 * t_scale, 0.3)]
            if rhythm == "paced":
                waves += _PACING_SPIKE
            elif rhythm != "atrial-fibrillation" and not is_ectopic:
                waves += _P_WAVE
            for offset_s, width_s, height_mv in waves:
                self._add_bump(ecg, beat_s + offset_s, width_s, height_mv)
        if rhythm == "atrial-fibrillation":
            ecg += 0.03 * self._quiver(6.5)
        return ecg + 0.45 * self._quiver(5.0) * _within(self.times_s, self._patient.fibrillation)

    def arterial_pressure(self) -> FloatArray:
        flow = self._ejections(self.beats_s, self._filling_s)
        pressure = _windkessel(flow) * (1 - 0.6 * self._fall(self.times_s))
        # The same heart, beating evenly, gives the scale that puts it at the stated pressures.
        even_s = np.arange(-_SETTLE_S, 0, self._period_s)
        even = _windkessel(self._ejections(even_s, np.full(len(even_s), self._period_s)))
        settled = even[_within(self.times_s, (-4.5, -0.2))]
        gain = (self._patient.systolic - self._patient.diastolic) / np.ptp(settled)
        offset = self._patient.diastolic - gain * settled.min()
        # The offset drains like the rest when the heart stops or the vessels open.
        is_pumping = ~self._is_arrested(self.times_s)
        tone = _smooth(is_pumping * (1 - self._fall(self.times_s)), _RUNOFF_S)
        return np.maximum(gain * pressure + offset * tone + 1.5 * self._breath, 12.0)

    def other_pressures(self, abp: FloatArray) -> dict[str, FloatArray]:
        cvp = 7 + 1.5 * self._breath
        for beat_s in self.beats_s:
            self._add_bump(cvp, beat_s - 0.02, 0.05, 3.0)  # The a wave.
            self._add_bump(cvp, beat_s + 0.45 * min(self._period_s, 1), 0.07, 2.0)  # The v wave.
        pulse = abp - _smooth(abp, 2.0)
        return {
            "CVP": cvp,
            "PAP": 18 + 0.32 * np.roll(pulse, -60) + 1.5 * self._breath,
            "ICP": 11 + 0.12 * _smooth(pulse, 0.06) + 0.6 * self._breath,
        }

    def pleth(self, abp: FloatArray) -> FloatArray:
        transit_s = 0.12 + 0.15 * self._fall(self.times_s)  # Slack vessels carry the pulse slower.
        volume = _smooth(
            _smooth(np.interp(self.times_s - transit_s, self.times_s, abp), 0.04), 0.04
        )
        pleth = 1.5 + (volume - _smooth(volume, 1.5)) / 40 + self._noise(0.003, 0.01)
        dangling = 1.5 + self._noise(0.25, 0.25) + self._noise(0.08, 0.01)
        return np.where(_within(self.times_s, self._patient.loose_probe), dangling, pleth)

    def cuff(self, abp: FloatArray, at_s: float) -> Reading:
        edges_s = self.beats_s[_within(self.beats_s, (at_s - _CUFF_SPAN_S, at_s))]
        if len(edges_s) < 2:
            raise ValueError(f"A cuff at {at_s} s would find no pulse. Move it out of the arrest.")
        beats = np.split(abp, np.searchsorted(self.times_s, edges_s))[1:-1]
        systolic, diastolic, mean = np.median([(b.max(), b.min(), b.mean()) for b in beats], axis=0)
        return Reading(round(systolic), round(diastolic), round(mean), at_s=at_s)

    def _beats(self, end_s: float) -> tuple[FloatArray, BoolArray]:
        rhythm, random = self._patient.rhythm, self._random
        beats: list[tuple[float, bool]] = []
        due_s = -_SETTLE_S
        while due_s < end_s:
            period_s = self._period_s * (1 - 0.4 * float(self._fall(np.array(due_s))))
            is_ectopic = rhythm == "ectopic" and len(beats) % 6 == 5
            beats.append((due_s - 0.35 * period_s * is_ectopic, is_ectopic))
            if rhythm == "atrial-fibrillation":
                period_s *= np.clip(random.lognormal(0, 0.22), 0.6, 1.6)
            elif rhythm != "paced":
                period_s *= 1 + 0.02 * np.sin(2 * np.pi * _BREATH_HZ * due_s)
                period_s *= random.normal(1, 0.008)
            due_s += period_s
        times_s, is_ectopic_beat = np.array(beats).T
        keep = ~self._is_arrested(times_s)
        return times_s[keep], is_ectopic_beat[keep] > 0

    def _ejections(self, beats_s: FloatArray, filling_s: FloatArray) -> FloatArray:
        flow = np.zeros_like(self.times_s)
        length_s = min(0.3, 0.45 * self._period_s)
        for beat_s, filled_s in zip(beats_s, filling_s, strict=True):
            stroke = min(filled_s / self._period_s, 1.3) ** 0.8
            stroke *= 1 + 0.04 * np.sin(2 * np.pi * _BREATH_HZ * beat_s)
            start_s = beat_s + 0.12
            # Forward flow, the valve's closing, and the wave reflected from the periphery.
            for at, width, height in ((0.36, 0.14, 1), (0.72, 0.15, 0.45), (1.08, 0.06, -0.12)):
                self._add_bump(flow, start_s + at * length_s, width * length_s, height * stroke)
            self._add_bump(flow, start_s + 1.35 * length_s, 0.16 * length_s, 0.07 * stroke)
        return flow

    def _add_bump(self, signal: FloatArray, at_s: float, width_s: float, height: float) -> None:
        first, stop = np.searchsorted(self.times_s, (at_s - 4 * width_s, at_s + 4 * width_s))
        distance = (self.times_s[first:stop] - at_s) / width_s
        signal[first:stop] += height * np.exp(-0.5 * distance**2)

    def _fall(self, times_s: FloatArray) -> FloatArray:
        if self._patient.pressure_fall is None:
            return np.zeros_like(times_s)
        return np.interp(times_s, self._patient.pressure_fall, (0, self._patient.fall_share))

    def _is_arrested(self, times_s: FloatArray) -> BoolArray:
        patient = self._patient
        return _within(times_s, patient.asystole) | _within(times_s, patient.fibrillation)

    def _noise(self, size: float, smoothing_s: float) -> FloatArray:
        noise = _smooth(self._random.standard_normal(len(self.times_s)), smoothing_s, first=0.0)
        return size * noise / noise.std()

    def _quiver(self, frequency_hz: float) -> FloatArray:
        """An oscillation whose rate and size wander, as fibrillating muscle's do."""
        phase = 2 * np.pi * np.cumsum(frequency_hz + self._noise(0.9, 0.2)) / _RATE_HZ
        return np.sin(phase) * (1 + self._noise(0.3, 0.3))


def _windkessel(flow: FloatArray) -> FloatArray:
    return _smooth(flow, _RUNOFF_S, first=0.0) + 0.075 * _smooth(flow, 0.015, first=0.0)


def _smooth(signal: FloatArray, time_constant_s: float, first: float | None = None) -> FloatArray:
    """A first-order lag that starts at `first`, or at the signal's first value."""
    start = signal[0] if first is None else first
    response = np.exp(-np.arange(0, 12 * time_constant_s, 1 / _RATE_HZ) / time_constant_s)
    size = 1 << (len(signal) + len(response)).bit_length()
    spectrum = np.fft.rfft(signal - start, size) * np.fft.rfft(response / response.sum(), size)
    return start + np.fft.irfft(spectrum, size)[: len(signal)]


def _within(times_s: FloatArray, interval: Interval | None) -> BoolArray:
    start_s, end_s = interval or (0, 0)
    return (times_s >= start_s) & (times_s < end_s)
