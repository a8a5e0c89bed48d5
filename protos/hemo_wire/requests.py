"""A recording as a request, and a request's readings back. The server judges the rest."""

from hemo.v1 import hemodynamics_pb2, signals_pb2
from hemo_signals import Reading, Recording
from hemo_signals.results import QUANTITIES
from hemo_wire.checks import check_reading, refusal
from hemo_wire.enums import METHOD_NUMBERS, METHODS, SITE_NUMBERS, SITES
from hemo_wire.waveforms import encode_waveform

# What a server accepts in one request unless its settings say otherwise.
MAX_REQUEST_MIB = 32
MAX_REQUEST_S = 3600.0
MAX_READINGS = 1000


def encode_request(recording: Recording) -> hemodynamics_pb2.WaveformRequest:
    """Encode the inputs and readings. Catheter waveforms never leave the caller."""
    return hemodynamics_pb2.WaveformRequest(
        waveforms=[encode_waveform(signal, wave) for signal, wave in recording.inputs.items()],
        readings=[
            _encode_reading(reading, f"readings[{index}]")
            for index, reading in enumerate(recording.readings)
        ],
    )


def decode_reading(message: signals_pb2.Reading, field: str) -> Reading:
    if not message.HasField("at_s"):
        raise refusal(
            "INVALID_READING",
            f"{field}.at_s",
            "is missing. Give when the reading ended, in seconds on the waveforms' clock.",
        )
    reading = Reading(
        *(getattr(message, name) if message.HasField(name) else None for name in QUANTITIES),
        at_s=message.at_s,
        site=SITES.get(message.site, str(message.site)) if message.site else "ABP",
        method=METHODS.get(message.method, str(message.method)) if message.method else "",
    )
    check_reading(reading, field)
    return reading


def _encode_reading(reading: Reading, field: str) -> signals_pb2.Reading:
    check_reading(reading, field)
    return signals_pb2.Reading(
        site=SITE_NUMBERS[reading.site],
        method=METHOD_NUMBERS[reading.method],
        systolic=reading.systolic,
        diastolic=reading.diastolic,
        mean=reading.mean,
        at_s=reading.at_s,
    )
