"""Runs docs/exporting.md as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from hemo_exporters.spec import read_spec
from hemo_registry import Registry
from hemo_signals.simulator import simulate

PAGE = (Path(__file__).parents[2] / "docs" / "exporting.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


def test_the_page_takes_both_models_to_a_served_answer(workdir):
    for script in blocks("python"):
        Path(script.split()[1]).write_text(script)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", "".join(blocks("sh"))],
        env={**os.environ, "PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    truth = simulate(seconds=160).recording.references["ABP"]
    for framework in ("keras", "torch"):
        assert f"Published {framework}-abp:1" in done.stdout
        table = np.genfromtxt(f"{framework}.csv", delimiter=",", names=True)
        errors = table["ABP"] - np.interp(table["time_s"], truth.times_s, truth.samples)
        assert np.isfinite(errors).mean() > 0.8
        assert np.sqrt(np.nanmean(errors**2)) < 0.7 * truth.samples.std()
    assert Registry("models").versions("live") == [1, 2]


def test_the_pages_spec_is_valid(workdir):
    Path("spec.toml").write_text(*blocks("toml"))
    assert read_spec("spec.toml").interface.needs_cuff
