"""What an interface's tensors and channels mean in numbers."""

import numpy as np

from hemo_registry.interface import InputChannel, InputTensor, OutputChannel, OutputTensor
from hemo_signals.arrays import FloatArray
from hemo_signals.filters import bridged, normalised


def row_shape(tensor: InputTensor | OutputTensor, samples: int) -> tuple[int, ...]:
    """Return a tensor's shape without its batch axis."""
    channels = tensor.width
    if not (tensor.is_waveform if isinstance(tensor, InputTensor) else tensor.kind == "waveform"):
        return (channels,)
    if tensor.layout == "flat":
        return (samples,)
    return (channels, samples) if tensor.layout == "channels-first" else (samples, channels)


def prepared(windows: FloatArray, channel: InputChannel, rate_hz: float) -> FloatArray:
    """Filter, normalise and scale each row as the channel asks. Gaps are bridged in place."""
    missing = np.isnan(windows)
    with_gaps = np.flatnonzero(missing.any(axis=1))
    for row in with_gaps:
        windows[row] = bridged(windows[row], missing[row])
    if channel.filter:
        windows = channel.filter.applied(windows, rate_hz)
    for _ in range(channel.derivative):
        windows = np.gradient(windows, axis=1)
    if channel.normalise != "none":
        windows, unscaled = normalised(windows, channel.normalise), windows
        for row in with_gaps:
            windows[row] = normalised(unscaled[row], channel.normalise, missing[row])
    return scaled(windows, channel)


def scaled(values: FloatArray, channel: InputChannel | OutputChannel) -> FloatArray:
    is_plain = channel.scale == 1 and channel.offset == 0
    return values if is_plain else values * channel.scale + channel.offset
