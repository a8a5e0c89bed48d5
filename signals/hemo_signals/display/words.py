"""The wording that every view shares."""

from collections.abc import Iterable

from hemo_signals.flags import Flag

NOTICE = "Estimated by a model, not measured. Research software, not a medical device."

_SIGNALS = {"PPG": "Pleth"}
_MEASURES = {"cpp": "Cerebral perfusion pressure"}
GRAVEST = (Flag.NO_HEARTBEAT, Flag.NO_PULSE)


def signal_name(signal: str) -> str:
    return _SIGNALS.get(signal, signal)


def measure_name(measure: str) -> str:
    return _MEASURES.get(measure, measure.replace("_", " ").capitalize())


def by_urgency(flags: Iterable[Flag]) -> list[Flag]:
    """Findings about the patient first, then the signals, then the reading."""
    order = [*GRAVEST, *(flag for flag in Flag if flag is not Flag.WARMING_UP), Flag.WARMING_UP]
    return sorted(flags, key=order.index)


def reason(flags: Iterable[Flag]) -> str:
    return ". ".join(flag.meaning for flag in by_urgency(flags)) or "No estimate"


def clock(seconds: float) -> str:
    minutes, second = divmod(round(abs(seconds)), 60)
    hour, minute = divmod(minutes, 60)
    text = f"{hour}:{minute:02}:{second:02}" if hour else f"{minute}:{second:02}"
    return f"-{text}" if round(seconds) < 0 else text
