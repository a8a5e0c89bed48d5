"""Turns the numbers that a monitor logs for its cuff into readings."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from hemo_formats.errors import FileError, quoted
from hemo_signals import Reading
from hemo_signals.units import mmhg_per

_ONE_READING_S = 1.5  # The parts of a reading are logged within this time.
REPEAT_S = 90.0  # Monitors show, and loggers log, the last reading until the next.
_LIMITS_MMHG = (5.0, 350.0)
_LOWEST_SYSTOLIC_MMHG = 30.0
_NUMBER = r"(\d{1,3}(?:[.,]\d+)?)"
_WRITTEN = re.compile(rf"(?<![\d/.]){_NUMBER} ?/ ?{_NUMBER}(?: ?(?:[/(]|,? ?mean) ?{_NUMBER})?")


class CuffValue(NamedTuple):
    at_s: float
    quantity: str
    mmhg: float


def mmhg_per_cuff_unit(unit: str) -> float:
    factor = mmhg_per(unit) if unit else 1.0
    if factor is None:
        raise FileError(
            f"A cuff reading is in {quoted(unit)}. Give it in mmHg or kPa.", reason="INVALID_UNIT"
        )
    return factor


def written_values(text: str, at_s: float, unit: str = "") -> list[CuffValue]:
    """Return the parts of a reading written as 120/80, 120/80/93 or 120/80 (93)."""
    match = _WRITTEN.search(text)
    factor = mmhg_per_cuff_unit("kPa" if "kpa" in text.casefold() else unit)
    parts = zip(("systolic", "diastolic", "mean"), match.groups() if match else (), strict=False)
    return [
        CuffValue(at_s, quantity, float(number.replace(",", ".")) * factor)
        for quantity, number in parts
        if number
    ]


class CuffLog:
    """Gathers values, in order of time, into readings, each of them once."""

    def __init__(self) -> None:
        self.impossible_count = 0
        self._last: dict[str, float] = {}
        self._last_seen_s = -math.inf

    def add(self, values: Iterable[CuffValue], *, repeated: bool = True) -> list[Reading]:
        """Return the new readings. With `repeated`, the same numbers soon again are not new."""
        readings = []
        for at_s, parts in _grouped(values):
            since_s = abs(at_s - self._last_seen_s)
            is_repeat = parts.items() <= self._last.items() and since_s <= (
                REPEAT_S if repeated else 0.0
            )
            self._last_seen_s = at_s
            if is_repeat:
                continue
            self._last = parts
            if _is_possible(parts):
                readings.append(
                    Reading(
                        parts.get("systolic"), parts.get("diastolic"), parts.get("mean"), at_s=at_s
                    )
                )
            else:
                self.impossible_count += 1
        return readings

    @property
    def notes(self) -> list[str]:
        if not self.impossible_count:
            return []
        return [f"Cuff: left out {self.impossible_count} incomplete or impossible reading(s)"]


def _grouped(values: Iterable[CuffValue]) -> list[tuple[float, dict[str, float]]]:
    groups: list[tuple[float, dict[str, float]]] = []
    # Monitors log 0, -1 or -999 while they have no value.
    for value in sorted((value for value in values if value.mmhg > 0), key=lambda v: v.at_s):
        if (
            not groups
            or value.quantity in groups[-1][1]
            or (value.at_s - groups[-1][0] > _ONE_READING_S)
        ):
            groups.append((value.at_s, {}))
        groups[-1][1][value.quantity] = round(value.mmhg, 2)
    return groups


def _is_possible(parts: dict[str, float]) -> bool:
    low, high = _LIMITS_MMHG
    if not all(low <= value <= high for value in parts.values()):
        return False
    if parts.keys() == {"mean"}:
        return True
    systolic, diastolic = parts.get("systolic", math.nan), parts.get("diastolic", math.nan)
    return (
        systolic > max(diastolic, _LOWEST_SYSTOLIC_MMHG)
        and diastolic <= parts.get("mean", diastolic) <= systolic
    )
