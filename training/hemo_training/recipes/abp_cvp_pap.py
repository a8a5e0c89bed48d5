"""`abp-cvp-pap`: three pressure waves from the ECG, by Sadrawi et al.'s four-level U-Net."""

from functools import partial

import numpy as np

from hemo_registry.interface import Interface
from hemo_signals import Recording
from hemo_training import keras_loop
from hemo_training.augmenting import reshaped
from hemo_training.examples import Examples, window_examples
from hemo_training.keras_loop import Stage
from hemo_training.recipe import Card, Recipe
from hemo_training.recipes.atrous_unet import (
    ECG_INPUT,
    NO_PULSE_LIMIT,
    PAPER,
    atrous_unet,
    augment,
)
from hemo_training.sampler import Batch, Sampler
from hemo_training.timing import at_usual_delay
from hemo_training.wave_loss import wave_loss

_WIDTHS = (16, 32, 48, 64, 64)

INTERFACE = Interface.model_validate(
    {
        "rate_hz": 64,
        "window_s": 8,
        "max_gap_share": 0.5,
        "inputs": [ECG_INPUT],
        "outputs": [
            {
                "name": "pressures",
                "channels": [
                    {"name": "ABP", "scale": 25, "offset": 85},
                    {"name": "CVP", "scale": 6, "offset": 12},
                    {"name": "PAP", "scale": 10, "offset": 27},
                ],
            }
        ],
    }
)


def _examples(recording: Recording, interface: Interface) -> Examples:
    return window_examples(at_usual_delay(recording, interface.sites), interface, every=2)


def _batch(sampler: Sampler, random: np.random.Generator, size: int) -> Batch:
    """Fill half with examples that have a venous or pulmonary line, since few records do."""
    rows = sampler.draw(random, 32 * size)
    is_rare = np.isfinite(sampler.arrays["pressures"][rows, 1:, 2]).any(axis=1)
    rare = rows[is_rare][: size // 2]
    return sampler.take(np.concatenate((rare, rows[len(rare) - size :])))


def _augment(batch: Batch, random: np.random.Generator) -> Batch:
    """The shape of an ECG would tell the network which of its few patients it is looking at."""
    batch["ecg"] = reshaped(batch["ecg"], random, INTERFACE.rate_hz)
    return augment(batch, random)


NETWORK = partial(atrous_unet, INTERFACE, _WIDTHS)
STAGE = Stage(
    loss=partial(wave_loss, channels=INTERFACE.outputs[0].channels, error_weight=0.1),
    batch=_batch,
    augment=_augment,
    learning_rate=3e-3,
    weight_decay=0.05,
)
RECIPE = Recipe(
    name="abp-cvp-pap",
    description="Arterial, central venous and pulmonary arterial pressure from the ECG alone",
    card=Card(
        paper=PAPER,
        method="A U-Net of four levels turns the ECG into three waves. Each block joins "
        "convolutions of dilation 1, 2, 4 and 8. The loss skips the sites that a record lacks, "
        "and windows with a flush or a blocked line. A reading for a site sets that site's level.",
        departures=(
            "8 s windows at 64 Hz, not 2 s at 360 Hz, so that a window holds a breath.",
            "The paper gives no widths, kernels or dilations. These are 16 to 64 channels and "
            "kernels of 3, with batch normalisation and learnt up-sampling.",
            "The loss adds each window's correlation to the paper's absolute error, which on new "
            "patients is mostly a level that the ECG does not show.",
            "Each wave is moved to one delay after the R peak for training, the venous one by its "
            "crest, so the timing of the estimate is typical and not the patient's.",
            "Noisy windows are left out by rule, not by eye. The rest are reshaped, stretched, "
            "flipped and given noise at random. Records with an arterial line alone are used too.",
        ),
        limits=(
            NO_PULSE_LIMIT,
            "It gives a typical wave in time with the heart, at the level of the last reading. Do "
            "not use it to follow a pressure, to judge filling, or to find pulmonary hypertension.",
        ),
    ),
    interface=INTERFACE,
    examples=_examples,
    fit=partial(keras_loop.train, NETWORK, STAGE),
    steps=2000,
    priority=20,
)
