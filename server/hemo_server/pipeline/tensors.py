"""Turns signals into a model's input tensors, and its output tensors into named values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hemo_registry.interface import (
    InputChannel,
    InputTensor,
    Interface,
    OutputChannel,
    OutputTensor,
)
from hemo_server.pipeline.model import ModelFailedError
from hemo_signals.arrays import FloatArray
from hemo_signals.filters import bridged, normalised

# Fed in place of a number that could not be measured.
_USUAL = {"heart_rate_bpm": 85.0, "arrival_time_s": 0.5, "arrival_time_sd_s": 0.01}


@dataclass(frozen=True, eq=False)
class Sources:
    """What a batch is built from. A signal that is left out is fed as zeros."""

    windows: Mapping[str, FloatArray]  # (batch, samples), NaN in gaps.
    signs: Mapping[str, float]
    numbers: Mapping[str, float]
    trends: FloatArray | None = None


def build_feeds(interface: Interface, sources: Sources, batch: int) -> dict[str, FloatArray]:
    return {tensor.name: _build(tensor, interface, sources, batch) for tensor in interface.inputs}


def read_outputs(
    interface: Interface, tensors: Mapping[str, FloatArray], batch: int
) -> tuple[dict[str, FloatArray], dict[str, FloatArray]]:
    """Return waveforms (batch, samples) and numbers (batch,), scaled and by channel name."""
    waveforms: dict[str, FloatArray] = {}
    numbers: dict[str, FloatArray] = {}
    for tensor in interface.outputs:
        values = _channels_first(tensor, tensors[tensor.name], interface.window_samples, batch)
        into = waveforms if tensor.kind == "waveform" else numbers
        for index, channel in enumerate(tensor.channels):
            into[channel.name] = _scaled(values[:, index], channel)
    return waveforms, numbers


def _build(tensor: InputTensor, interface: Interface, sources: Sources, batch: int) -> FloatArray:
    if tensor.is_trends and sources.trends is not None:
        return sources.trends.reshape(1, -1).repeat(batch, axis=0)
    if not tensor.is_waveform:
        numbers = [_number(channel, sources) for channel in tensor.channels]
        return np.array([numbers] * batch, np.float32)
    values = np.zeros((batch, len(tensor.channels), interface.window_samples), np.float32)
    for index, channel in enumerate(tensor.channels):
        if channel.source in sources.windows:
            for row, window in enumerate(sources.windows[channel.source]):
                values[row, index] = _prepare(window, channel, interface.rate_hz, sources)
        elif channel.source not in interface.signals:
            values[:, index] = _number(channel, sources)
    if tensor.layout == "channels-last":
        return np.ascontiguousarray(values.transpose(0, 2, 1))
    return values.reshape(batch, -1) if tensor.layout == "flat" else values


def _number(channel: InputChannel, sources: Sources) -> float:
    value = sources.numbers.get(channel.source, math.nan)
    if math.isnan(value):
        value = _USUAL.get(channel.source, 0.0)
    return value * channel.scale + channel.offset


def _prepare(
    window: FloatArray, channel: InputChannel, rate_hz: float, sources: Sources
) -> FloatArray:
    missing = np.isnan(window)
    samples = bridged(window.astype(float), missing)
    if channel.upright and sources.signs[channel.source] < 0:
        samples = -samples
    if channel.filter:
        samples = channel.filter.applied(samples, rate_hz)
    for _ in range(channel.derivative):
        samples = np.gradient(samples)
    if channel.normalise != "none":
        samples = normalised(
            samples, channel.normalise, missing if np.count_nonzero(missing) else None
        )
    return _scaled(samples, channel)


def _scaled(values: FloatArray, channel: InputChannel | OutputChannel) -> FloatArray:
    is_plain = channel.scale == 1 and channel.offset == 0
    return values if is_plain else values * channel.scale + channel.offset


def _channels_first(
    tensor: OutputTensor, values: FloatArray, length: int, batch: int
) -> FloatArray:
    count = len(tensor.channels)
    shape = (batch, count, length) if tensor.kind == "waveform" else (batch, count)
    if values.size != math.prod(shape):
        raise ModelFailedError(
            f"The model's output '{tensor.name}' has shape {values.shape}, and its manifest "
            f"promises {shape}. Export the model again."
        )
    if tensor.kind == "waveform" and tensor.layout == "channels-last":
        return values.reshape(batch, length, count).transpose(0, 2, 1)
    return values.reshape(shape)
