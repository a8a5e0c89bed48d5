"""Shows a recording as another monitor, lead or probe would have."""

from dataclasses import replace

import numpy as np

from hemo_signals import Recording, Waveform
from hemo_signals.arrays import FloatArray
from hemo_signals.filters import bridged, butterworth, filtered

_EXCERPT_S = 160.0  # A copy teaches what its changes are, and needs less than the whole for that.
_LARGEST_DELAY_S = 1.2


def on_another_monitor(recording: Recording, random: np.random.Generator) -> Recording:
    start_s = random.uniform(
        recording.start_s, max(recording.start_s, recording.end_s - _EXCERPT_S)
    )
    excerpt = recording.between(start_s, start_s + _EXCERPT_S)
    ecg = excerpt.ecg and _another_lead(excerpt.ecg, random)
    return replace(excerpt, ecg=ecg, ppg=excerpt.ppg and _another_oximeter(excerpt.ppg, random))


def _another_lead(ecg: Waveform, random: np.random.Generator) -> Waveform:
    """Another lead sees the same dipole turned, which a turn of the signal's phase imitates."""
    missing = np.isnan(ecg.samples)
    if missing.all():
        return ecg
    spectrum = np.fft.rfft(bridged(ecg.samples.astype(float), missing))
    samples = np.fft.irfft(spectrum * np.exp(2j * np.pi * random.random()), len(missing))
    samples = samples * random.uniform(0.4, 1.6) + _hum(ecg, random, size=0.08)
    return replace(ecg, samples=np.where(missing, np.nan, samples))


def _another_oximeter(ppg: Waveform, random: np.random.Generator) -> Waveform:
    missing = np.isnan(ppg.samples)
    if missing.all():
        return ppg
    samples = bridged(ppg.samples.astype(float), missing)
    times_s = np.arange(len(samples)) / ppg.rate_hz
    high_hz = min(random.uniform(5, 20), 0.45 * ppg.rate_hz)
    gain = butterworth.__wrapped__(len(samples), ppg.rate_hz, None, high_hz, 2).astype(complex)
    if random.random() < 0.6:  # An analogue high-pass, whose phase bends the pulse's tail.
        frequencies = 1j * np.fft.rfftfreq(2 * len(samples), 1 / ppg.rate_hz)
        gain *= frequencies / (frequencies + random.uniform(0.03, 0.4))
    samples = filtered(samples, gain)
    for at_s in random.uniform(0, times_s[-1], random.poisson(0.7)):  # Its gain control steps.
        samples[times_s > at_s] *= random.uniform(1.3, 3) ** random.choice((-1, 1))
    samples += _hum(ppg, random, size=0.05 * samples.std())
    samples *= random.choice((1, -1), p=(0.9, 0.1))
    delay_s = random.uniform(0, _LARGEST_DELAY_S) * (random.random() < 0.6)
    slip_s = random.normal(0, 2e-5) * times_s
    if random.random() < 0.3:
        slip_s += random.normal(0, 0.06) * (times_s > random.uniform(0, times_s[-1]))
    late = np.interp(
        times_s - delay_s - slip_s, times_s, np.where(missing, np.nan, samples), np.nan
    )
    return replace(ppg, samples=late)


def _hum(like: Waveform, random: np.random.Generator, *, size: float) -> FloatArray:
    mains_hz = random.choice((50, 60))
    is_heard = random.random() < 0.3 and like.rate_hz > 2 * mains_hz
    return is_heard * size * random.random() * np.sin(2 * np.pi * mains_hz * like.times_s)
