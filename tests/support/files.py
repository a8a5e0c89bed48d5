"""A simulated patient, written down as monitors and exports do it."""

import json
from datetime import UTC, datetime, timedelta, timezone
from functools import cache

import numpy as np
import pytest

from hemo_signals.simulator import simulate

START = datetime(2025, 1, 15, 10, tzinfo=timezone(timedelta(hours=1)))
RATE_HZ = 125


@cache
def signals(seconds=4):
    """Return an ECG in mV and a pleth, at 125 Hz and to three decimals."""
    recording = simulate(seconds=seconds, cuffs_at_s=(), ecg_rate_hz=RATE_HZ).recording
    return tuple(wave.samples.astype(float).round(3) for wave in (recording.ecg, recording.ppg))


def table(header="time,ecg,ppg", time=lambda at_s: f"{at_s:.3f}", delimiter=",", seconds=4):
    rows = (
        delimiter.join([time(index / RATE_HZ), f"{ecg:.4f}", f"{ppg:.4f}"])
        for index, (ecg, ppg) in enumerate(zip(*signals(seconds), strict=True))
    )
    return "\n".join([header, *rows, ""]).lstrip("\n")


def stamp(at_s):
    """A time as Mindray writes it, with milliseconds and no dot."""
    moment = START + timedelta(seconds=at_s)
    return f"{moment:%Y%m%d%H%M%S}{moment.microsecond // 1000:03}{moment:%z}"


def oru(at_s, observations, bed="ICU^^B1", patient="P1", kind="ORU^R01^ORU_R01", acks="AL|NE"):
    segments = [
        f"MSH|^~\\&|MONITOR|WARD|GATE|SITE|{stamp(at_s + 1)}||{kind}|m{at_s}|P|2.6|||{acks}",
        *([] if patient is None else [f"PID|||{patient}"]),
        f"PV1||I|{bed}",
        f"OBR|1|||1^CONTINUOUS WAVEFORM|||{stamp(at_s)}",
        *observations,
    ]
    return "\r".join(segments) + "\r"


def wave_segments(code, samples, unit="266418^MDC_DIM_MILLI_VOLT^MDC", rate_hz=RATE_HZ):
    counts = "^".join("32767" if np.isnan(one) else str(round(one * 1000)) for one in samples)
    path = f"1.1.1.{code.partition('^')[0]}"
    return [
        f"OBX|1|NA|{code}^MDC|{path}|{counts}||||||R",
        f"OBX|2|NM|0^MDC_ATTR_SAMP_RATE^MDC|{path}.1|{rate_hz}|264640^MDC_DIM_HZ^MDC|||||R",
        f"OBX|3|NM|2327^MDC_ATTR_NU_MSMT_RES^MDC|{path}.2|0.001|{unit}|||||R",
        f"OBX|4|NM|196660^MDC_EVT_INOP^MDC|{path}.3|32767||||||R",
    ]


def wave_message(second, seconds=4, **header):
    ecg, ppg = (one[second * RATE_HZ :][:RATE_HZ] for one in signals(seconds))
    observations = [
        *wave_segments("131330^MDC_ECG_ELEC_POTL_II", ecg),
        *wave_segments("150452^MDC_PULS_OXIM_PLETH", ppg, "262656^MDC_DIM_DIMLESS^MDC"),
    ]
    return oru(second, observations, **header)


def cuff_message(at_s, values=(120, 70, 90), taken_at_s=None, **header):
    taken = stamp(at_s if taken_at_s is None else taken_at_s)
    observations = [
        f"OBX|1|NM|{code}^^MDC|1.1.9.{code}|{value}|266016^MDC_DIM_MMHG^MDC|||||R|||{taken}"
        for code, value in zip((150301, 150302, 150303), values, strict=True)
    ]
    return oru(at_s, observations, **header)


def concept(*codes):
    systems = {True: "http://loinc.org", False: "urn:iso:std:iso:11073:10101"}
    return {"coding": [{"system": systems["-" in code], "code": code} for code in codes]}


def observation(code, at_s, **elements):
    moment = (START + timedelta(seconds=at_s)).astimezone(UTC)
    head = {"resourceType": "Observation", "status": "final", "subject": {"reference": "Patient/1"}}
    return {**head, "code": concept(*code), "effectiveDateTime": moment.isoformat(), **elements}


def sampled(samples, unit="mV", **elements):
    data = " ".join("E" if np.isnan(one) else str(round(one * 1000) + 2000) for one in samples)
    origin = {"value": -2, "code": unit}
    return {"origin": origin, "factor": 0.001, "dimensions": 1, "data": data, **elements}


def pressure_panel(at_s, *more_codes, **elements):
    parts = [
        {"code": concept(code), "valueQuantity": {"value": value, "code": "mm[Hg]"}}
        for code, value in (("8480-6", 120), ("8462-4", 70))
    ]
    return observation(("85354-9", *more_codes), at_s, component=parts, **elements)


def bundle(*more, seconds=4):
    ecg, ppg = signals(seconds)
    resources = [
        observation(["131330"], 0, valueSampledData=sampled(ecg, period=8)),
        observation(["150452"], 0, valueSampledData=sampled(ppg, "1", period=8)),
        *more,
    ]
    return json.dumps({"resourceType": "Bundle", "entry": [{"resource": one} for one in resources]})


def write_edf(path, annotations=(), seconds=4):
    import edfio

    ecg, ppg = signals(seconds)
    channels = [
        edfio.EdfSignal(ecg * 1000, RATE_HZ, label="ECG II", physical_dimension="uV"),
        edfio.EdfSignal(ppg, RATE_HZ, label="Pleth"),
    ]
    notes = [edfio.EdfAnnotation(at_s, None, text) for at_s, text in annotations]
    edfio.Edf(channels, annotations=notes).write(path)
    return path


def assert_signals(recording, seconds=4, atol=1e-3):
    for waveform, samples in zip((recording.ecg, recording.ppg), signals(seconds), strict=True):
        assert (waveform.rate_hz, waveform.start_s) == pytest.approx((RATE_HZ, 0), abs=1e-3)
        np.testing.assert_allclose(waveform.samples, samples, atol=atol)
    assert recording.ecg.unit == "mV"
