"""The loss of the Keras recipes that draw waveforms."""

from collections.abc import Sequence

import tensorflow as tf

from hemo_registry.interface import OutputChannel
from hemo_signals.recording import RELATIVE_UNIT
from hemo_training.keras_loop import Tensor, known_and_filled, masked_mean

_FEWEST_SAMPLES = 32


def wave_loss(
    output: Tensor,
    batch: dict[str, Tensor],
    *,
    channels: Sequence[OutputChannel],
    error_weight: float,
    power: int = 1,
) -> Tensor:
    """One less each window's correlation, plus its error in units of the channel's scale.

    `output` is (batch, channels, samples). Samples with no truth, such as a missing site or a
    flush, count for nothing. A relative channel's truth is first z-scored.
    """
    known, truth = known_and_filled(batch["waves"])
    shapes = [_standardised(wave, known) for wave in (output, truth)]
    targets = [
        shapes[1][:, index]
        if channel.unit == RELATIVE_UNIT
        else (truth[:, index] - channel.offset) / channel.scale
        for index, channel in enumerate(channels)
    ]
    error = masked_mean(tf.abs(output - tf.stack(targets, 1)) ** power, known, (0, 2))
    is_judged = tf.math.count_nonzero(known, 2) >= _FEWEST_SAMPLES
    unlikeness = masked_mean(1 - masked_mean(shapes[0] * shapes[1], known, 2), is_judged, 0)
    return tf.reduce_mean(unlikeness + error_weight * error)


def _standardised(waves: Tensor, known: Tensor) -> Tensor:
    centred = waves - masked_mean(waves, known, 2)[..., None]
    return centred * tf.math.rsqrt(masked_mean(centred**2, known, 2)[..., None] + 1e-5)
