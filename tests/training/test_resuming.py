"""The loops are seeded, and a run that was stopped ends as an undisturbed one does."""

from dataclasses import replace

import keras
import numpy as np
import pytest
import tensorflow as tf
from torch import nn

from hemo_training import keras_loop, torch_loop
from hemo_training.corpus import open_corpus
from hemo_training.recipe import Job
from hemo_training.run import Run, folder_of
from hemo_training.sampler import Sampler
from tests.support.corpora import patient, write_record


def keras_weights(job):
    def network():
        x = keras.Input((3,), name="x")
        hidden = keras.layers.BatchNormalization()(keras.layers.Dense(8)(x))
        return keras.Model({"x": x}, keras.layers.Dense(1)(keras.layers.Dropout(0.2)(hidden)))

    stage = keras_loop.Stage(
        loss=lambda y, b: tf.reduce_mean((y - b["y"]) ** 2), learning_rate=0.05
    )
    return np.concatenate([w.ravel() for w in keras_loop.train(network, stage, job).get_weights()])


def torch_weights(job):
    layers = lambda: (nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 1))  # noqa: E731
    model = torch_loop.build(lambda: nn.Sequential(*layers()), job)
    stage = torch_loop.Stage(
        loss=lambda m, b: (m(b["x"]) - b["y"]).square().mean(), learning_rate=0.05
    )
    torch_loop.fit(model, stage, job)
    return np.concatenate([w.numpy().ravel() for w in model.state_dict().values()])


def job_in(folder, **changes):
    x = np.random.default_rng(0).normal(size=(200, 3))
    examples = Sampler([{"x": x, "y": x[:, :1] - x[:, 1:2], "at_s": np.arange(200.0)}], ["a"])
    folder.mkdir(exist_ok=True)
    return replace(Job(examples, examples, 130, 0, folder, None, lambda *_: 0, print), **changes)


@pytest.mark.parametrize("weights", [keras_weights, torch_weights])
def test_a_resumed_run_equals_an_undisturbed_one(weights, tmp_path):
    def stop_midway(_, step, __):
        if step == 113:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        weights(job_in(tmp_path / "stopped", progress=stop_midway))
    steps = []
    resumed = weights(job_in(tmp_path / "stopped", progress=lambda _, step, __: steps.append(step)))
    assert steps == list(range(100, 130))
    np.testing.assert_array_equal(resumed, weights(job_in(tmp_path / "undisturbed")))
    assert not np.allclose(resumed, weights(job_in(tmp_path / "other", seed=1)))


def test_another_patients_record_of_the_same_name_never_resumes_a_run(tmp_path):
    def folder():
        corpus = open_corpus(tmp_path / "data")
        return folder_of(
            Run(name="icp", corpus=corpus, registry=tmp_path, checkpoints=tmp_path), None
        )

    write_record(tmp_path / "data", "bed", patient(0), seconds=4)
    first = folder()
    assert folder() == first
    write_record(tmp_path / "data", "bed", patient(1), seconds=4)
    assert folder() != first
