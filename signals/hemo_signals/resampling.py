"""Band-limited resampling between any two rates, by a windowed sinc."""

import math
from functools import lru_cache

import numpy as np

from hemo_signals.arrays import FloatArray
from hemo_signals.recording import Waveform

MAX_REACH_S = 0.3  # How far to either side of an output sample its kernel may reach.

_LOBES = 8
_KAISER_BETA = 6.0
_CUTOFF_SHARE = 0.85  # Of the lower rate's Nyquist frequency, so that little folds back.
_PHASES_PER_SAMPLE = 512  # Of the lower rate.
_ON_GRID_SAMPLES = 1e-3
_BLOCK_SAMPLES = 1 << 14


def reach_s(source_hz: float, target_hz: float) -> float:
    return min(_LOBES / min(source_hz, target_hz), MAX_REACH_S)


def resample(source: Waveform, *, rate_hz: float, start_s: float, count: int) -> FloatArray:
    """Return `count` samples from `start_s` on: NaN outside `source`, and where it has a gap."""
    result = np.full(count, np.nan, np.float32)
    stride = source.rate_hz / rate_hz
    offset = (start_s - source.start_s) * source.rate_hz
    # A sample stands for the time from half a period before it until the next one is due.
    first = max(0, math.ceil((-0.5 - offset) / stride))
    stop = min(count, math.ceil((len(source.samples) - _ON_GRID_SAMPLES - offset) / stride))
    if first >= stop or not len(source.samples):
        return result
    if stride == 1 and abs(offset - round(offset)) < _ON_GRID_SAMPLES:
        result[first:stop] = source.samples[first + round(offset) : stop + round(offset)]
        return result
    kernels = _kernels(source.rate_hz, rate_hz)
    for block in range(first, stop, _BLOCK_SAMPLES):
        end = min(block + _BLOCK_SAMPLES, stop)
        positions = offset + np.arange(block, end) * stride
        result[block:end] = _interpolate(source.samples, positions, kernels)
    return result


def resampled(source: Waveform, rate_hz: float) -> Waveform:
    """Return the whole of `source` at another rate."""
    count = round(len(source.samples) * rate_hz / source.rate_hz)
    samples = resample(source, rate_hz=rate_hz, start_s=source.start_s, count=count)
    return Waveform(samples, rate_hz, source.start_s, unit=source.unit, lead=source.lead)


def _interpolate(samples: FloatArray, positions: FloatArray, kernels: FloatArray) -> FloatArray:
    phases, taps = kernels.shape
    below, phase = np.divmod(np.rint(positions * phases).astype(np.intp), phases)
    first = below[0] - taps // 2 + 1
    piece = samples.take(np.arange(first, below[-1] + taps // 2 + 1), mode="clip").astype(float)
    missing = np.isnan(piece)
    gaps = np.count_nonzero(missing)
    if gaps == len(piece):
        return np.full(len(positions), np.nan)
    if gaps:  # Filled for the kernel's sake, so that a gap stays as long as it was.
        piece = np.interp(np.arange(len(piece)), np.flatnonzero(~missing), piece[~missing])
    rows = np.ndarray((len(piece) - taps + 1, taps), float, piece, strides=piece.strides * 2)
    values = np.einsum("ij,ij->i", rows[below - below[0]], kernels.take(phase, axis=0))
    if gaps:
        values[missing[below + (2 * phase > phases) - first]] = np.nan
    return values


@lru_cache(maxsize=64)
def _kernels(source_hz: float, target_hz: float) -> FloatArray:
    """One row of taps for each fraction of a source sample."""
    ratio = min(1.0, target_hz / source_hz)
    half = max(1, math.floor(reach_s(source_hz, target_hz) * source_hz))
    phases = math.ceil(_PHASES_PER_SAMPLE * ratio)
    distance = np.arange(1 - half, half + 1) - np.arange(phases)[:, None] / phases
    window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(0, 1 - (distance / half) ** 2)))
    cutoff = ratio * _CUTOFF_SHARE if ratio < 1 else 1.0
    kernels = np.sinc(cutoff * distance) * window
    return kernels / kernels.sum(axis=1, keepdims=True)
