"""`bp-beat`: each beat's systolic and diastolic from its ECG, by Wu et al.'s two methods."""

from collections.abc import Callable
from functools import partial

import keras
import tensorflow as tf
from keras import layers

from hemo_registry.interface import Interface
from hemo_training import keras_loop
from hemo_training.beat_examples import beat_examples
from hemo_training.keras_loop import Stage, Tensor
from hemo_training.recipe import Card, Recipe
from hemo_training.recipes.atrous_unet import NO_PULSE_LIMIT

_FILTERS = 8
_BEFORE_R = 12  # Samples: 0.24 s, which holds the P wave.
_LENGTH = 35
_QRS_REACH = 2

INTERFACE = Interface.model_validate(
    {
        "rate_hz": 50,
        "window_s": _LENGTH / 50,
        "beat_offset_s": _BEFORE_R / 50,
        "inputs": [
            {
                "name": "cycle",
                "layout": "channels-last",
                "channels": [{"source": "ECG", "upright": True, "normalise": "z-score"}],
            }
        ],
        "outputs": [
            {
                "name": "beat",
                "kind": "numbers",
                "channels": [
                    {"name": "ABP.systolic", "scale": 20, "offset": 125},
                    {"name": "ABP.diastolic", "scale": 10, "offset": 62},
                ],
            }
        ],
    }
)


def _cnn(x: Tensor, kernel: int, outputs: int) -> Tensor:
    for _ in range(3):
        x = layers.Conv1D(_FILTERS, kernel, padding="same", activation="relu")(x)
    x = layers.Dense(_FILTERS)(layers.Flatten()(x))
    return layers.Dense(outputs, kernel_initializer="zeros")(layers.LeakyReLU(0.1)(x))


def _whole_cycle(cycle: Tensor) -> Tensor:
    return _cnn(cycle, 9, 2)


def _segments(cycle: Tensor) -> Tensor:
    r_to_t = layers.Cropping1D((_BEFORE_R - _QRS_REACH, 0))(cycle)
    p_to_r = layers.Cropping1D((0, _LENGTH - _BEFORE_R - _QRS_REACH - 1))(cycle)
    return layers.Concatenate()([_cnn(r_to_t, 6, 1), _cnn(p_to_r, 8, 1)])


def _network(method: Callable[[Tensor], Tensor]) -> keras.Model:
    cycle = keras.Input((_LENGTH, 1), name="cycle")
    return keras.Model({"cycle": cycle}, layers.Identity(name="beat")(method(cycle)))


def _loss(output: Tensor, batch: dict[str, Tensor]) -> Tensor:
    channels = INTERFACE.outputs[0].channels
    truth = (batch["pressures"][:, 0, :2] - [c.offset for c in channels]) / [
        c.scale for c in channels
    ]
    return tf.reduce_mean((output - truth) ** 2)


def _recipe(method: Callable[[Tensor], Tensor], about: str) -> Recipe:
    stage = Stage(loss=_loss, batch_size=64, learning_rate=5e-3)
    return Recipe(
        name="bp-beat",
        description="Each beat's systolic and diastolic pressure from the ECG alone",
        card=Card(
            paper="Wu, Chen and Chen 2023, Artificial Intelligence Model for an "
            "Electrocardiography-based Blood Pressure Estimation System, doi:10.18494/SAM4234",
            method=f"Each beat gives 0.7 s of ECG at 50 Hz. {about} A network is three "
            "convolutions of 8 filters and a dense layer of 8. A cuff sets the level.",
            departures=(
                "The paper trains and tests on one patient. This learns from all that it is given.",
                "R peaks come from the pipeline's detector, not So and Chan's.",
                "The paper does not say where a cycle starts, how it is scaled or what the loss "
                "is. Here it starts 0.24 s before the R peak and is z-scored, the segments are of "
                "fixed length, and the loss is squared error.",
            ),
            limits=(
                NO_PULSE_LIMIT,
                "On a patient that it was not fine-tuned to, it knows no more than the last cuff "
                "does, and its changes from beat to beat mean little.",
            ),
        ),
        interface=INTERFACE,
        examples=beat_examples,
        fit=partial(keras_loop.train, partial(_network, method), stage),
        steps=3000,
        priority=10,
    )


WHOLE_CYCLE = _recipe(_whole_cycle, "One network with kernels of 9 reads all of it (method I).")
SEGMENTS = _recipe(
    _segments,
    "One network reads R to T for systolic, and another P to R for diastolic, with kernels of 6 "
    "and 8 (method II).",
)
