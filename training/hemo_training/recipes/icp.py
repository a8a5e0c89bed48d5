"""`icp`: the intracranial wave from the ECG, by Sadrawi et al.'s two-level U-Net."""

from dataclasses import replace
from functools import partial

import numpy as np

from hemo_registry.interface import Interface
from hemo_signals import Recording, Waveform
from hemo_signals.analysis import r_peaks_s
from hemo_signals.recording import RELATIVE_UNIT
from hemo_training import keras_loop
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
from hemo_training.timing import at_usual_delay
from hemo_training.wave_loss import wave_loss

_WIDTHS = (16, 24, 32)
_WHOLE_QRS_FROM_HZ = 45.0
_DRAWN_RATE_HZ = 125.0
# For P, Q, R, S and T, the range of each of: seconds from the beat, width in seconds, height in mV.
_WAVES = np.array(
    (
        ((-0.2, -0.12), (0.015, 0.03), (-0.05, 0.2)),
        ((-0.04, -0.02), (0.006, 0.014), (-0.25, 0)),
        ((-0.005, 0.005), (0.008, 0.024), (0.4, 1.3)),
        ((0.02, 0.05), (0.008, 0.024), (-0.7, 0)),
        ((0.2, 0.34), (0.03, 0.07), (-0.25, 0.5)),
    )
)


def _interface(following: float, **channel: object) -> Interface:
    output = {"name": "pressures", "channels": [{"name": "ICP", **channel}]}
    fields = {"rate_hz": 50, "window_s": 8, "max_gap_share": 0.5, "level_following": following}
    return Interface.model_validate({**fields, "inputs": [ECG_INPUT], "outputs": [output]})


def _shape_examples(recording: Recording, interface: Interface) -> Examples:
    return window_examples(at_usual_delay(recording, interface.sites), interface)


def _redrawn(recording: Recording, random: np.random.Generator) -> Recording:
    """Put complexes of a random shape on the beats of an ECG that is too coarse to show its own."""
    ecg = recording.ecg
    if ecg is None or "ICP" not in recording.references or ecg.rate_hz >= _WHOLE_QRS_FROM_HZ:
        return Recording()
    count = round((ecg.end_s - ecg.start_s) * _DRAWN_RATE_HZ)
    times_s, samples = ecg.start_s + np.arange(count) / _DRAWN_RATE_HZ, np.zeros(count)
    offsets_s, widths_s, heights_mv = random.uniform(_WAVES[..., 0], _WAVES[..., 1]).T[..., None]
    for peak_s in r_peaks_s(ecg):
        near = slice(*np.searchsorted(times_s, (peak_s - 0.4, peak_s + 0.6)))
        distances = (times_s[near] - peak_s - offsets_s) / widths_s
        samples[near] += (heights_mv * np.exp(-0.5 * distances**2)).sum(axis=0)
    samples += random.normal(0, 0.005, count)
    return replace(recording, ecg=Waveform(samples, _DRAWN_RATE_HZ, ecg.start_s))


def _recipe(interface: Interface, method: str, *departures: str) -> Recipe:
    loss = partial(wave_loss, channels=interface.outputs[0].channels, error_weight=0.3)
    stage = Stage(loss=loss, augment=augment, learning_rate=3e-3, weight_decay=0.05)
    card = Card(
        paper=PAPER,
        method="A U-Net of two levels turns the ECG into the intracranial wave. Each block joins "
        f"convolutions of dilation 1, 2, 4 and 8. {method}",
        departures=(
            "8 s windows, not 2 s. The paper gives no widths, kernels or dilations: these are 16 "
            "to 32 channels and kernels of 3, with batch normalisation and learnt up-sampling.",
            "The loss adds each window's correlation to the paper's absolute error.",
            "Windows are stretched, flipped and given noise at random.",
            *departures,
        ),
        limits=(
            NO_PULSE_LIMIT,
            "It gives a typical pulse in time with the heart. Do not use it to find or rule out "
            "raised intracranial pressure, or to read compliance from the pulse's peaks.",
        ),
    )
    return Recipe(
        name="icp",
        description="The intracranial pressure wave from the ECG alone",
        card=card,
        interface=interface,
        fit=partial(keras_loop.train, partial(atrous_unet, interface, _WIDTHS), stage),
        steps=600,
        priority=5,
    )


SHAPE = replace(
    _recipe(
        _interface(0, unit=RELATIVE_UNIT),
        "It gives the pulse's shape alone. A reading with systolic and diastolic puts the wave in "
        "mmHg; a mean gives mean ICP and CPP, and leaves the wave relative. The level is "
        "always the last reading's. Records with no mmHg cannot size intervals, so it has none.",
        "It learns each window's z-scored shape, not mmHg, at one delay after the R peak.",
        "An ECG under 45 Hz is also used with complexes of random shapes drawn on its beats, so "
        "that the network goes by beat times and takes a monitor's ECG too.",
    ),
    examples=_shape_examples,
    copies=12,
    augment=_redrawn,
)
MMHG = replace(
    _recipe(_interface(1, scale=8, offset=12), "It gives mmHg, and a reading sets the level."),
    steps=4000,
)
