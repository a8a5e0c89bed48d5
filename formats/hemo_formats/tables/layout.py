"""Finds a table's delimiter, header and units row, and hands out the rows below them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice, zip_longest
from typing import TextIO

from hemo_formats.errors import AmbiguousFileError, FileError
from hemo_formats.names import role_of
from hemo_formats.tables.columns import Column, column_of, is_unit
from hemo_formats.tables.numbers import bare, is_missing, is_number
from hemo_formats.tables.stamps import is_date, is_stamp
from hemo_formats.text import lines_of

_DELIMITERS = (",", ";", "\t", "|", " ")
_WRAPPED = re.compile(r'"((?:[^"]|"")+)"\s*')
_HEAD_LINES = 120
_LONGEST_LINE = 1 << 16
_CELLS_AT_ONCE = 1 << 14
_LONGEST_FOOTER = 8

Row = tuple[int, list[str]]  # With the number of its line.


@dataclass(frozen=True)
class Block:
    lines: tuple[int, ...]
    columns: list[tuple[str, ...]]

    def __getitem__(self, column: Column) -> tuple[str, ...]:
        return self.columns[column.number - 1]


class Table:
    """`is_known` says whether a column's name is one that the caller looks for."""

    def __init__(self, text: TextIO, is_known: Callable[[Column], bool], decimal: str | None):
        lines = lines_of(text, _LONGEST_LINE)
        head = list(islice(lines, _HEAD_LINES))
        if any("\0" in line.rstrip("\0") for line in head):
            raise FileError(
                "This is not a format that can be read: WFDB, EDF, .vital, HL7, FHIR, CSV or TSV.",
                reason="UNSUPPORTED_FORMAT",
            )
        if head and re.fullmatch(r'"?sep=.\W*', head[0]):  # A hint that Excel understands.
            head[0] = "\n"
        if all(_WRAPPED.fullmatch(line) for line in head if line.strip()):
            # Each row was saved as one cell, by a spreadsheet that expected another delimiter.
            head = [_unwrapped(line) for line in head]
            lines = map(_unwrapped, lines)
        delimiters = [one for one in _DELIMITERS if any(one in line for line in head)]
        guesses = [_Guess(head, one, is_known) for one in dict.fromkeys([*delimiters, "\t"])]
        best = max(guesses, key=lambda guess: guess.merit(decimal))
        if not best.data:
            raise FileError("No rows of numbers were found. Check that this is the right file.")
        self.delimiter = best.delimiter
        self.has_header = bool(best.header)
        cells = zip_longest(best.header or [""] * best.width, best.units, fillvalue="")
        self.columns = [column_of(number, *pair) for number, pair in enumerate(cells, 1)]
        self.head = self._block([row for row in best.data if _is_data(row[1])] or best.data)
        self.notes: list[str] = []
        self._repeated = [best.header, best.units]
        self._text_columns = {i for i, cell in enumerate(best.data[0][1]) if _is_text(cell)}
        rows = _rows(chain(head, lines), best.delimiter)
        self._rows = (row for row in rows if row[0] >= best.data[0][0])

    def blocks(self) -> Iterator[Block]:
        size = max(2 * _LONGEST_FOOTER, _CELLS_AT_ONCE // len(self.columns))
        held: list[Row] = []
        for row in self._rows:
            if row[1] not in self._repeated and not self._is_comment(row[1]):
                held.append(row)
            if len(held) == size:
                yield self._block(held[:-_LONGEST_FOOTER])
                held = held[-_LONGEST_FOOTER:]
        footer = []
        while held and (self._is_footer(held[-1][1]) or not any(map(bare, held[-1][1]))):
            footer.append(held.pop())
        if worded := [line for line, cells in footer if any(map(bare, cells))]:
            self.notes.append(f"Table: left out the text from line {worded[-1]} on")
        if held:
            yield self._block(held)

    def _is_comment(self, cells: list[str]) -> bool:
        return cells[0][:1] == "#" and 0 not in self._text_columns and _is_text(cells[0])

    def _is_footer(self, cells: list[str]) -> bool:
        index = next((index for index, cell in enumerate(cells) if bare(cell)), 0)
        is_alone = not any(map(bare, cells[index + 1 :]))
        return _is_text(cells[index]) and (index not in self._text_columns or is_alone)

    def _block(self, rows: list[Row]) -> Block:
        width = len(self.columns)
        for line, cells in rows:
            if len(cells) > width and any(map(bare, cells[width:])):
                raise AmbiguousFileError(
                    f"Line {line} has {len(cells)} cells, but the table has {width} columns. If "
                    "commas are both delimiter and decimal mark, save it with semicolons."
                )
        lines, table = zip(*rows, strict=True)
        columns = list(zip_longest(*table, fillvalue=""))[:width]
        return Block(lines, columns + [("",) * len(rows)] * (width - len(columns)))


class _Guess:
    """The top of a table, as it looks under one delimiter."""

    def __init__(self, head: list[str], delimiter: str, is_known: Callable[[Column], bool]):
        self.delimiter = delimiter
        # Line by line, since a stray quote in a title would swallow all that follows.
        rows = [
            (number, cells)
            for number, line in enumerate(head, 1)
            for _, cells in _rows([line], delimiter)
            if any(map(bare, cells))
        ]
        widths = Counter(len(cells) for _, cells in rows if _is_data(cells))
        self.width = widths.most_common(1)[0][0] if widths else 0
        known = [
            0 if any(map(_is_value, cells)) else _count_known(cells, is_known) for _, cells in rows
        ]
        if any(known):
            best = max(range(len(rows)), key=lambda i: (known[i], len(rows[i][1]) >= self.width, i))
            at = [cells for _, cells in rows].index(rows[best][1])
        else:
            at = self._unknown_header_index(rows)
        self.header = rows[at][1] if at >= 0 else []
        below = rows[at + 1 :] if at >= 0 else [r for r in rows if len(r[1]) >= self.width]
        first = next((i for i, row in enumerate(below) if _starts_data(row[1])), len(below))
        self.units = next((cells for _, cells in below[:first] if _is_units(cells)), [])
        self.data = below[first:]
        self._is_header_known = any(known)
        # R writes row names with no header cell above them.
        if self.width == len(self.header) + 1 > 1 and _counts_rows(self.data, head):
            self.header = ["", *self.header]

    def merit(self, decimal: str | None) -> tuple[bool, float, bool, int]:
        cells = [cell for _, row in self.data for cell in row if bare(cell)]
        share = sum(not _is_text(cell) for cell in cells) / max(1, len(cells))
        filled = max((len(_trimmed(row)) for _, row in self.data[:5]), default=0)
        fits = self._is_header_known and 0 < filled <= len(self.header)
        is_unlikely = self.delimiter == " " or (self.delimiter == "," and decimal == "comma")
        return fits, round(share, 1), not is_unlikely, self.width

    def _unknown_header_index(self, rows: list[Row]) -> int:
        full = [index for index, (_, cells) in enumerate(rows) if len(cells) >= self.width - 1]
        names = [index for index in full if not any(map(_is_value, rows[index][1]))]
        names = [i for i in names if any(map(_is_text, rows[i][1])) and i < len(rows) - 1]
        wide = [i for i in names if 2 * len(_trimmed(rows[i][1])) > self.width]
        if len(wide) > 1 and _is_units(rows[wide[-1]][1]):
            return wide[-2]
        return wide[-1] if wide else -1


def _unwrapped(line: str) -> str:
    match = _WRAPPED.fullmatch(line)
    return match[1].replace('""', '"') + "\n" if match else line


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    # A writer that was cut off can leave NULs at the end.
    tidy = (line.rstrip("\0") for line in lines)
    if delimiter == " ":
        tidy = (line.strip() for line in tidy)
    reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            if reader.line_num > last + _HEAD_LINES:
                raise csv.Error("a quote is not closed")
            last = reader.line_num
            if cells:
                yield last, cells
    except csv.Error as error:
        raise FileError(f"Line {last + 1} cannot be read: {error}. Correct it.") from None


def _count_known(cells: list[str], is_known: Callable[[Column], bool]) -> int:
    return 0 if _is_units(cells) else sum(is_known(column_of(0, cell)) for cell in cells)


def _counts_rows(data: list[Row], head: list[str]) -> bool:
    return all(head[line - 1].startswith(f'"{n}"') for n, (line, _) in enumerate(data[:3], 1))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if bare(cell)), default=0)]


@lru_cache(maxsize=4096)
def _is_value(cell: str) -> bool:
    text = bare(cell)
    return is_number(text) or is_stamp(text) or is_date(text)


def _is_text(cell: str) -> bool:
    return not (_is_value(cell) or is_missing(bare(cell)))


def _is_data(cells: list[str]) -> bool:
    return any(map(_is_value, cells)) and not cells[0].startswith("# ")


def _starts_data(cells: list[str]) -> bool:
    is_gap = all(is_missing(bare(cell)) and "--" not in cell for cell in cells)
    return is_gap or _is_data(cells)


def _is_units(cells: list[str]) -> bool:
    texts = [bare(cell).strip("()[] ") for cell in cells]
    units = [text for text in texts if is_unit(text)]
    # "V" and "ms" can be a lead's and a time column's names.
    has_names = any(role_of(text) and not is_unit(text) for text in texts)
    return bool(units) and not has_names
