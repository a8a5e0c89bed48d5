"""CSV and TSV: a row for each sample, each beat or each window."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hemo_formats.atomic import replacing
from hemo_formats.writers.gathered import Gathered, Output
from hemo_formats.writers.rows import PRESSURE_COLUMNS
from hemo_signals.arrays import FloatArray


def write(path: Path, gathered: Gathered) -> None:
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    # A model that gives only numbers would otherwise leave a file with nothing in it.
    table = gathered.table
    if table is None and not gathered.outputs:
        table = "beats" if next(gathered.rows("beats"), None) else "windows"
    texts = _numbers(gathered, table, delimiter) if table else _samples(gathered, delimiter)
    with replacing(path) as file:
        file.writelines(text.encode() for text in texts)


def as_text(cell: object) -> object:
    """Keep a spreadsheet from running a text cell as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _line(cells: list[object], delimiter: str) -> str:
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter).writerow(map(as_text, cells))
    return line.getvalue().removesuffix("\r\n") + "\n"


def _numbers(gathered: Gathered, table: str, delimiter: str) -> Iterator[str]:
    measures = list(gathered.measure_units[table])
    header = ["time_s", "site", *PRESSURE_COLUMNS[1:], *measures, "flags", "model"]
    yield _line([*header], delimiter)
    for row in gathered.rows(table):
        numbers = [*map(row.get, PRESSURE_COLUMNS[1:]), *map(row["measures"].get, measures)]
        cells = [row["at_s"], row["site"], *numbers, " ".join(row["flags"]), row["model"]]
        yield _line(cells, delimiter)


def _samples(gathered: Gathered, delimiter: str) -> Iterator[str]:
    by_name: dict[str, list[Output]] = {}
    for output in gathered.outputs:
        by_name.setdefault(output.name, []).append(output)
    # A column's name is fixed and has no room for a unit, so a column beside it marks the rows.
    marked = [output for output in gathered.outputs if output.synthetic or output.is_relative]
    marks = [f"{one.name}_is_{'synthetic' if one.synthetic else 'relative'}" for one in marked]
    yield _line(["time_s", *by_name, *marks], delimiter)
    time_format = "%.3f" if (1000 / gathered.rate_hz).is_integer() else "%.6f"
    value_formats = [
        "%.2f" if all(one.unit == "mmHg" for one in outputs) else "%.4f"
        for outputs in by_name.values()
    ]
    row_format = delimiter.join([time_format, *value_formats, *["%d"] * len(marks)]) + "\n"
    for first, stop in gathered.blocks():
        columns = [
            gathered.origin_s + np.arange(first, stop) / gathered.rate_hz,
            *(_merged(outputs, first, stop) for outputs in by_name.values()),
            *(one.synthetic | np.isfinite(one.track.read(first, stop)) for one in marked),
        ]
        cells = tuple(np.column_stack(columns).ravel().tolist())
        yield (row_format * (stop - first) % cells).replace("nan", "")


def _merged(outputs: list[Output], first: int, stop: int) -> FloatArray:
    return np.fmax.reduce([output.track.read(first, stop) for output in outputs])
