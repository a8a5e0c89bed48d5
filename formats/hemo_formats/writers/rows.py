"""A result's beats, windows and spans as plain rows, which every text format is written from."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from hemo_signals import Measure, Pressures, Result, Span

Row = dict[str, Any]
PRESSURE_COLUMNS = tuple(column.name for column in fields(Pressures))


def table_rows(
    update: Result, pressures: Mapping[str, Pressures], measures: Mapping[str, Measure]
) -> list[Row]:
    """Return a row for each site's beat or window, with its quality and its time's measures.

    A measure that falls in no site's beat or window gets a row with no site.
    """
    rows: list[Row] = []
    placed = {name: np.zeros(len(one.at_s), bool) for name, one in measures.items()}
    for site, table in pressures.items():
        columns = [_numbers(getattr(table, name), name) for name in PRESSURE_COLUMNS]
        own: list[Row] = [
            {"site": site, **dict(zip(PRESSURE_COLUMNS, values, strict=True)), "measures": {}}
            for values in zip(*columns, strict=True)
        ]
        for name, measure in measures.items() if own else ():
            indices = np.searchsorted(table.at_s, measure.at_s + 1e-4, side="right") - 1
            within = (indices >= 0) & (measure.at_s < (table.at_s + table.duration_s)[indices])
            for position, value in enumerate(_numbers(measure.values)):
                if within[position] and name not in own[indices[position]]["measures"]:
                    own[indices[position]]["measures"][name] = value
                    placed[name][position] = True
        rows += own
    loose: dict[float | None, Row] = {}
    for name, measure in measures.items():
        left = ~placed[name]
        times_s, values = _numbers(measure.at_s[left], "at_s"), _numbers(measure.values[left])
        for at_s, value in zip(times_s, values, strict=True):
            loose.setdefault(at_s, {"site": "", "at_s": at_s, "measures": {}})
            loose[at_s]["measures"][name] = value
    rows = sorted([*rows, *loose.values()], key=lambda row: row["at_s"])
    for row in rows:
        end_s = row["at_s"] + (row.get("duration_s") or 1e-3)
        spans = [one for one in update.spans if one.start_s < end_s and one.end_s > row["at_s"]]
        row["flags"] = sorted({str(flag) for span in spans for flag in span.flags})
        row["model"] = str(update.model)
    return rows


def _numbers(values: Any, column: str = "") -> list[float | None]:
    rounded = np.round(np.asarray(values, np.float64), 4 if column.endswith("_s") else 3)
    return [value if math.isfinite(value) else None for value in rounded.tolist()]


def span_row(span: Span) -> Row:
    return {
        "start_s": round(float(span.start_s), 4),
        "end_s": round(float(span.end_s), 4),
        "quality": str(span.quality),
        "flags": sorted(map(str, span.flags)),
    }
