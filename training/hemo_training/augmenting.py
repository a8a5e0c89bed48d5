"""Random changes to a batch of windows, so that a network cannot learn its patients by heart."""

from typing import Any

import numpy as np

from hemo_signals.arrays import FloatArray


def stretched(
    signals: FloatArray, waves: FloatArray, random: np.random.Generator, most: float
) -> tuple[FloatArray, FloatArray]:
    """Play each window up to `most` faster or slower. Both are (batch, channels, samples)."""
    count, length = len(signals), signals.shape[-1]
    speeds = np.exp(random.uniform(-most, most, (count, 1, 1)))
    positions = (length - 1) - speeds * np.arange(length)[::-1]  # The newest sample stays.
    below = np.clip(positions.astype(int), 0, length - 2)
    share = (positions - below).astype(np.float32)

    def played(array: FloatArray, before_start: float) -> FloatArray:
        rows = length * np.arange(count * array.shape[1]).reshape(count, -1, 1)
        left, right = array.take(rows + below), array.take(rows + below + 1)
        return np.where(positions < 0, np.float32(before_start), left + share * (right - left))

    return played(signals, 0), played(waves, np.nan)


def disturbed(
    signals: FloatArray, random: np.random.Generator, *, gain: float, wander: float, noise: float
) -> FloatArray:
    """Change each channel's size, and add slow wander and white noise, up to the sizes given."""
    each = (*signals.shape[:2], 1)
    cycles = random.uniform(0.5, 3, each).astype(np.float32)
    turns = cycles * np.linspace(0, 1, signals.shape[-1], dtype=np.float32)
    slow = np.sin(2 * np.pi * (turns + random.random(each, np.float32)))
    white = random.standard_normal(signals.shape, np.float32)
    sizes = random.random((3, *each), np.float32)
    scaled = signals * np.exp(gain * (2 * sizes[0] - 1))
    return scaled + wander * sizes[1] * slow + noise * sizes[2] ** 2 * white


def reshaped(ecg: FloatArray, random: np.random.Generator, rate_hz: float) -> FloatArray:
    """Give each window's complexes another shape at the same times, as another lead would.

    Sharp echoes within 50 ms change the QRS, and a blunt one some 0.3 s later the T wave.
    """
    hertz = np.fft.rfftfreq(ecg.shape[-1], 1 / rate_hz)

    def echo(size: float, delays_s: tuple[float, float]) -> Any:
        each = (len(ecg), 1, 1)
        turns = hertz * random.uniform(*delays_s, each)
        return random.uniform(-size, size, each) * np.exp(-2j * np.pi * turns)

    blunt = np.exp(-((hertz / 4) ** 2)) * echo(1.5, (0.18, 0.36))
    gain = 1 + echo(0.7, (-0.05, 0)) + echo(0.7, (0, 0.05)) + blunt
    changed = np.fft.irfft(np.fft.rfft(ecg) * gain, ecg.shape[-1])
    return (changed / (changed.std(axis=-1, keepdims=True) + 1e-6)).astype(np.float32)
