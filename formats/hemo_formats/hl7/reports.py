"""The waveforms and cuff readings in a monitor's ORU message, bed by bed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np

from hemo_formats import codes
from hemo_formats.blocks import Block, unix_time
from hemo_formats.cuffs import CuffValue
from hemo_formats.estimates import HL7_SYSTEM
from hemo_formats.hl7.message import Field, Hl7Error, Message, Segment
from hemo_formats.names import WHOLE_READING, Role, cuff_quantity_of, role_of
from hemo_signals.arrays import FloatArray
from hemo_signals.units import mmhg_per

_UNUSABLE_STATUSES = ("X", "D", "W")  # No result, deleted, and wrong.
_UNUSABLE_FLAGS = {"INV", "NAV", "BUSY"}
_SIMULATED_FLAGS = {"DEMO", "TEST"}
_WHOLE_SECONDS_SLACK_S = 0.9
_ATTRIBUTES = {
    "rate": ("MDC_ATTR_SAMP_RATE", "MDC_ATTR_SAMPLE_RATE"),
    "period": ("MDC_ATTR_TIME_PD_SAMP", "67981"),
    "resolution": ("MDC_ATTR_NU_MSMT_RES", "2327", "67917"),
    "invalid": ("MDC_EVT_INOP", "196660", "262196"),
}
_ATTRIBUTE_BY_NAME = {name: kind for kind, names in _ATTRIBUTES.items() for name in names}
_SECONDS = {"s", "264320", "MDC_DIM_SEC"}


@dataclass(kw_only=True)
class Report:
    """What one message says of one bed."""

    location: Field = ()  # PV1-3.
    patient: Field = ()  # PID-3.
    identity: str | None = None  # Tells patients apart. Empty if unnamed; None with no PID.
    zone: tzinfo | None = None
    is_simulated: bool = False
    blocks: list[Block] = field(default_factory=list)
    timed_cuffs: list[CuffValue] = field(default_factory=list)  # With OBX-14.
    shown_cuffs: list[CuffValue] = field(default_factory=list)  # Timed only by their message.

    @property
    def bed(self) -> str:
        return "^".join(component[0] for component in self.location)


def carries_signals(message: Message) -> bool:
    """Alarms also come as ORU messages, and quote values that are not new readings."""
    kind, event = message.kind
    return kind == "ORU" and event not in ("R40", "R41")


def reports_in(message: Message) -> list[Report]:
    sent = message.header.time(7, None)
    zone = sent.tzinfo if sent else None
    reports = [Report(zone=zone)]
    requests: list[tuple[Report, Segment | None, list[Segment]]] = []
    for segment in message.segments[1:]:
        report = reports[-1]
        is_begun = bool(requests) and requests[-1][0] is report
        if segment.name == "MSH":
            raise Hl7Error("The frame holds more than one message. Send each in its own frame.")
        if segment.name in ("PID", "PV1") and is_begun:
            reports.append(report := Report(zone=zone))
        if segment.name == "PID":
            report.patient = segment.field(3) if segment.text(3) else ()
            report.identity = segment.text(3) or "^".join(part[0] for part in segment.field(5)[:3])
            report.identity = report.identity.strip("^")
        elif segment.name == "PV1":
            report.location = segment.field(3)
        elif segment.name == "OBR":
            requests.append((report, segment, []))
        elif not re.fullmatch(r"[A-Z][A-Z0-9]{2}", segment.name) and "^" in segment.name:
            raise Hl7Error("A segment is broken over two lines. Save it without line wrapping.")
        elif segment.name == "OBX":
            if not is_begun:
                requests.append((report, None, []))
            requests[-1][2].append(segment)
    for report, request, observations in requests:
        _read_request(report, request, observations, message.header)
    return reports


def _read_request(
    report: Report, request: Segment | None, observations: list[Segment], header: Segment
) -> None:
    for segment, attributes in _with_attributes(observations):
        flags = set(re.findall(r"[A-Z]+", segment.raw(8)))
        report.is_simulated |= bool(flags & _SIMULATED_FLAGS)
        is_usable = segment.text(11) not in _UNUSABLE_STATUSES and not flags & _UNUSABLE_FLAGS
        is_wave = segment.text(2) == "NA"
        quantity = None if is_wave else _cuff_quantity(segment)
        if not (is_wave or quantity) or not segment.raw(5) or segment.text(3, 3) == HL7_SYSTEM:
            continue
        # A message is sent after its samples were taken, so MSH-7 cannot time a waveform.
        sources = [(segment, 14), (request, 7), (None if is_wave else header, 7)]
        timer, number = next(((s, n) for s, n in sources if s and s.text(n)), (segment, 14))
        moment = timer.time(number, report.zone)
        if moment is None:
            raise Hl7Error("An observation has no time. Send it in OBR-7 or OBX-14.")
        report.zone = report.zone or moment.tzinfo
        if is_wave:
            is_coarse = len(re.split(r"[+-]", timer.text(number))[0]) <= 14
            slack = {"slack_s": _WHOLE_SECONDS_SLACK_S} if is_coarse else {}
            if block := _block(segment, attributes, unix_time(moment), is_usable, slack):
                report.blocks.append(block)
        elif is_usable and quantity:
            cuffs = report.timed_cuffs if timer is segment else report.shown_cuffs
            factor = mmhg_per(_unit(segment) or "mmHg")
            if factor is None:
                raise Hl7Error("A cuff reading's OBX-6 is no unit of pressure. Send mmHg or kPa.")
            cuffs.append(CuffValue(unix_time(moment), quantity, _number(segment) * factor))


def _with_attributes(observations: list[Segment]) -> Iterator[tuple[Segment, dict[str, Segment]]]:
    """Pair each observation with the OBX segments that describe it.

    An attribute belongs to the wave whose OBX-4 its own extends, or else to the wave before it.
    Those that come before any wave hold for all.
    """
    common: dict[str, Segment] = {}
    owners: list[tuple[Segment, dict[str, Segment]]] = []
    by_path: dict[str, dict[str, Segment]] = {}
    latest = common
    for segment in observations:
        kind = _ATTRIBUTE_BY_NAME.get(segment.text(3, 2)) or _ATTRIBUTE_BY_NAME.get(segment.text(3))
        if kind is not None:
            by_path.get(segment.raw(4).rpartition(".")[0], latest)[kind] = segment
            continue
        owners.append((segment, own := dict(common)))
        if segment.text(2) == "NA":
            latest = own
            if segment.raw(4):
                by_path[segment.raw(4)] = own
    return iter(owners)


def _block(
    segment: Segment,
    attributes: dict[str, Segment],
    start_s: float,
    is_usable: bool,
    slack: dict[str, float],
) -> Block | None:
    name, _, stated_rate = (segment.text(3, 2) or segment.text(3)).partition("@")
    role = _role(segment, name)
    try:
        rate_hz = _rate_hz(stated_rate, attributes)
        samples = _samples(segment)
        if "invalid" in attributes:
            samples[samples == _number(attributes["invalid"])] = np.nan
        resolution = attributes.get("resolution")
        with np.errstate(over="ignore", invalid="ignore"):
            samples = (samples * (_number(resolution) if resolution else 1.0)).astype(np.float32)
    except Hl7Error:
        if role is None:
            return None  # A signal that is not used need not be understood.
        raise
    samples[~np.isfinite(samples) | (not is_usable)] = np.nan
    unit = (resolution and _unit(resolution)) or _unit(segment)
    return Block(
        name=name, role=role, unit=unit, rate_hz=rate_hz, start_s=start_s, samples=samples, **slack
    )


def _role(segment: Segment, name: str) -> Role | None:
    """The name goes first: senders have been seen to give the right name with a wrong code."""
    by_code = codes.ROLE_BY_CODE.get(segment.text(3)) or role_of(segment.text(3))
    by_name = role_of(name)
    agree = by_name and (by_code is None or by_code.signal == by_name.signal)
    return by_name if agree else by_code


def _cuff_quantity(segment: Segment) -> str | None:
    code = segment.text(3)
    quantity = (
        codes.CUFF_QUANTITY_BY_CODE.get(code)
        or cuff_quantity_of(code)
        or cuff_quantity_of(segment.text(3, 2))
    )
    return None if quantity == WHOLE_READING else quantity


def _rate_hz(stated: str, attributes: dict[str, Segment]) -> float:
    if "rate" in attributes:
        return _number(attributes["rate"])
    if (period := attributes.get("period")) and _number(period) > 0:
        is_seconds = {period.text(6), period.text(6, 2)} & _SECONDS
        return (1.0 if is_seconds else 1000.0) / _number(period)
    try:
        return float(stated)
    except ValueError:
        raise Hl7Error(
            "A waveform has no sample rate. Send MDC_ATTR_SAMP_RATE, or @RATE in OBX-3."
        ) from None


def _samples(segment: Segment) -> FloatArray:
    text = segment.raw(5).replace(segment.delimiters[2], segment.delimiters[1])
    try:
        return np.array([one or "nan" for one in text.split(segment.delimiters[1])], np.float64)
    except ValueError:
        raise Hl7Error("A waveform's OBX-5 holds text. Send numbers separated by ^.") from None


def _number(segment: Segment) -> float:
    try:
        return float(segment.text(5))
    except ValueError:
        raise Hl7Error("A cuff's or an attribute's OBX-5 is not a number. Correct it.") from None


def _unit(segment: Segment) -> str:
    code, name = segment.text(6), segment.text(6, 2)
    return codes.UNIT_BY_CODE.get(code, codes.UNIT_BY_NAME.get(name or code, code or name))
