import json

import numpy as np
import pytest

from hemo_formats import FileError, read
from hemo_signals import Reading
from tests.support import files
from tests.support.files import assert_signals, bundle, observation, pressure_panel, sampled


def test_bundles_lines_and_r5_read_alike(saved):
    resources = [one["resource"] for one in json.loads(bundle())["entry"]]
    r5 = bundle().replace('"period": 8', '"interval": 0.008, "intervalUnit": "s"')
    for text in (
        bundle(),
        json.dumps(resources, indent=1),
        "\n".join(map(json.dumps, resources)),
        r5,
    ):
        recording = read(saved(text, "a.json"))
        assert_signals(recording)
        assert recording.started_at == files.START


def test_lead_ii_is_chosen_among_components_and_tokens_are_gaps(saved):
    parts = [
        {"code": files.concept(code), "valueSampledData": sampled([], "uV", period=4, data=data)}
        for code, data in (("131329", "1 2 3 4"), ("131330", "5e6 L U 7e6"))
    ]
    ecg = read(saved(json.dumps(observation(["131328"], 0, component=parts)), "a.json")).ecg
    assert (ecg.lead, ecg.rate_hz) == ("II", 250)
    np.testing.assert_allclose(ecg.samples, [4.998, np.nan, np.nan, 6.998], rtol=1e-6)


def test_only_panels_that_may_be_a_cuffs_are_readings(saved):
    others = [
        pressure_panel(2, "150036"),
        pressure_panel(3, method={"text": "Invasive"}),
        pressure_panel(3.5, status="entered-in-error"),
    ]
    text = bundle(pressure_panel(1, method={"text": "Non-invasive"}), *others)
    assert read(saved(text, "a.json")).readings == [Reading(120, 70, at_s=1)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (bundle(pressure_panel(1, subject={"reference": "Patient/2"})), "2 patients"),
        (bundle().replace('"Observation"', '"observation"', 1), "not Observation"),
        (bundle().replace('"period": 8', '"period": 0'), "no period"),
        (bundle()[:-9], "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ("{}", "no FHIR Observation"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_says_why(saved, text, cause):
    with pytest.raises(FileError, match=cause):
        read(saved(text, "a.json"))
