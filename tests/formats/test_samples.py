"""One minute of one patient in eight formats, and two real WFDB records."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from hemo_client import Client
from hemo_formats import open_recording, read
from hemo_server.local import local_server
from hemo_signals import Reading
from tests.support.models import publish

CUFF = Reading(109, 54, 71, at_s=10)
# The number of ECG and of pleth samples, how many of the pleth's are missing, and the readings.
LOOK_ALIKES = {
    "clean.csv": (7500, 7500, 0, [CUFF]),
    "rdsamp.csv": (7500, 7500, 3, []),
    "bidmc.csv": (7500, 7500, 0, []),
    "vitaldb.csv": (30000, 30000, 0, [CUFF]),
    "mindray.hl7": (30000, 3600, 30, [CUFF]),
    "vitalrecorder.hl7": (6000, 6000, 2, [CUFF]),
    "fhir_r4_bundle.json": (7500, 7500, 3, [CUFF]),
    "mixed_rates.edf": (15000, 6000, 0, [CUFF]),
}


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_look_alikes_read_as_described(shared, name):
    recording = read(shared / "formats" / name)
    ecg, ppg = recording.ecg.samples, recording.ppg.samples
    assert (len(ecg), len(ppg), np.isnan(ppg).sum(), recording.readings) == LOOK_ALIKES[name]
    assert (recording.start_s, recording.end_s) == pytest.approx((0, 60))
    assert ecg.max() == pytest.approx(1.2, abs=0.15)


@pytest.mark.parametrize("model", ["toy", "abp"])
def test_look_alikes_give_the_same_estimate(shared, tmp_path, model):
    publish(tmp_path, "toy")
    with local_server(tmp_path) as address, Client(address) as client:
        waves = [
            client.estimate(replace(read(shared / "formats" / name), readings=[CUFF]), model)
            .waveforms["ABP"]
            .samples
            for name in LOOK_ALIKES
        ]
    for one, other in combinations(waves, 2):
        assert np.isfinite(one - other).mean() > 0.6
        assert np.nanmean(np.abs(one - other)) < 1.5


def test_flac_with_mixed_fractional_rates(shared):
    with open_recording(shared / "formats/wfdb/mixedsignals") as file:
        whole, pieces = file.read(), list(file.pieces(47.3))
        assert file.duration_s == pytest.approx(230.5, abs=0.01)
    assert (whole.ecg.lead, whole.ecg.rate_hz, whole.ppg.rate_hz) == ("II", 249.89, 124.945)
    assert list(np.flatnonzero(np.isnan(whole.ecg.samples))) == list(range(1024))
    assert np.nanmean(whole.references["ABP"].samples) == pytest.approx(109.7, abs=0.06)
    joined = np.concatenate([piece.ecg.samples for piece in pieces])
    np.testing.assert_array_equal(joined, whole.ecg.samples)


def test_two_segments_with_no_layout(shared):
    recording = read(shared / "formats/wfdb/041s.hea")
    assert (recording.end_s, recording.ecg.rate_hz, recording.ppg.rate_hz) == (16, 500, 125)
    assert (np.isnan(recording.ecg.samples).sum(), recording.ppg.unit) == (1, "")
    means = {site: line.samples.mean() for site, line in recording.references.items()}
    assert means == pytest.approx({"ABP": 56.1, "PAP": 20.6}, abs=0.06)
