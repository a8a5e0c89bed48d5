"""Cuff readings in a table's columns."""

import math

from hemo_formats.cuffs import CuffValue, mmhg_per_cuff_unit, written_values
from hemo_formats.errors import FileError, quoted
from hemo_formats.names import WHOLE_READING, cuff_quantity_of
from hemo_formats.tables.columns import Column
from hemo_formats.tables.layout import Block
from hemo_formats.tables.numbers import Numbers, bare, is_missing
from hemo_signals.arrays import FloatArray


def find_cuff_columns(columns: list[Column], *, all_are_cuffs: bool = False) -> dict[Column, str]:
    """Return the first column for each part of a reading, with the part that it holds."""
    found: dict[Column, str] = {}
    for column in columns:
        quantity = cuff_quantity_of(column.stem, all_are_cuffs=all_are_cuffs)
        if quantity is not None and quantity not in found.values():
            found[column] = quantity
    has_parts = "systolic" in found.values()
    return {one: part for one, part in found.items() if part != WHOLE_READING or not has_parts}


def cuff_values(
    block: Block, columns: dict[Column, str], rows: list[int], times: FloatArray, numbers: Numbers
) -> list[CuffValue]:
    """Return the values in some of a block's rows, each at its row's entry in `times`."""
    values = []
    lines = [block.lines[row] for row in rows]
    for column, quantity in columns.items() if rows else ():
        cells = [block[column][row] for row in rows]
        if quantity != WHOLE_READING:
            parsed = numbers.parse(cells, lines, column.name) * mmhg_per_cuff_unit(column.unit)
            pairs = zip(times[rows].tolist(), parsed.tolist(), strict=True)
            values += [CuffValue(at, quantity, mmhg) for at, mmhg in pairs if not math.isnan(mmhg)]
            continue
        for row, line, cell in zip(rows, lines, cells, strict=True):
            written = written_values(cell, float(times[row]), column.unit)
            if not written and not is_missing(bare(cell)):
                raise FileError(
                    f"Line {line}, column {quoted(column.name)}: {quoted(cell)} is not a cuff "
                    "reading. Write it as 120/80 or 120/80 (93), or rename the column."
                )
            values += written
    return values
