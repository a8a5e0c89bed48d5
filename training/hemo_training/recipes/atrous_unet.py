"""Sadrawi et al.'s multi-atrous U-Net, which `abp-cvp-pap` and `icp` share."""

from collections.abc import Sequence

import keras
import numpy as np
from keras import layers

from hemo_registry.interface import Interface
from hemo_training.augmenting import disturbed, stretched
from hemo_training.keras_loop import Tensor
from hemo_training.sampler import Batch

PAPER = (
    "Sadrawi et al. 2021, a deep convolutional autoencoder for cardiovascular and cerebral "
    "hemodynamics from the ECG"
)
NO_PULSE_LIMIT = (
    "It sees the ECG alone, so it cannot see a heart that has electrical activity but no pulse: "
    "it will go on giving normal pressures through such an arrest, and through bleeding or shock."
)
ECG_INPUT = {
    "name": "ecg",
    "channels": [
        {
            "source": "ECG",
            "upright": True,
            "filter": {"low_hz": 0.3, "order": 2},
            "normalise": "z-score",
        }
    ],
}

_DILATIONS = (1, 2, 4, 8)
_SOFT_LIMIT_SD = 4.0
_FLIPPED_SHARE = 0.15


def atrous_unet(interface: Interface, widths: Sequence[int]) -> keras.Model:
    """One level for each width but the last, which is the bottom's."""
    ecg = keras.Input((1, interface.window_samples), name="ecg")
    x = layers.Rescaling(1 / _SOFT_LIMIT_SD)(layers.Permute((2, 1))(ecg))
    x = layers.Activation("tanh")(x)
    skips = []
    for width in widths[:-1]:
        skips.append(_multi_atrous(x, width))
        x = layers.MaxPooling1D(2)(skips[-1])
    x = _multi_atrous(x, widths[-1])
    for width, skip in zip(widths[-2::-1], skips[::-1], strict=True):
        x = layers.Concatenate()([_doubled(x, width), skip])
        x = _multi_atrous(layers.Conv1D(width, 1)(x), width)
    x = layers.Conv1D(len(interface.sites), 5, padding="same")(x)
    return keras.Model({"ecg": ecg}, layers.Permute((2, 1), name="pressures")(x))


def augment(batch: Batch, random: np.random.Generator) -> Batch:
    ecg, batch["waves"] = stretched(batch["ecg"], batch["waves"], random, 0.15)
    ecg[random.random(len(ecg)) < _FLIPPED_SHARE] *= -1
    batch["ecg"] = disturbed(ecg, random, gain=0.3, wander=0.2, noise=0.3)
    return batch


def _multi_atrous(x: Tensor, width: int) -> Tensor:
    branches = [
        layers.Conv1D(
            width // len(_DILATIONS), 3, padding="same", dilation_rate=rate, use_bias=False
        )(x)
        for rate in _DILATIONS
    ]
    return layers.ReLU()(layers.BatchNormalization(momentum=0.9)(layers.Concatenate()(branches)))


def _doubled(x: Tensor, width: int) -> Tensor:
    """Up-sampling that is learnt: each position gives two."""
    return layers.Reshape((2 * x.shape[1], width))(layers.Conv1D(2 * width, 1)(x))
