"""CSV and TSV. One pass copies the columns of interest to disk; their timing is found there."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from hemo_formats.contents import SLOWEST_WAVE_HZ, Channel, Contents, channel_of
from hemo_formats.cuffs import CuffLog, CuffValue
from hemo_formats.errors import AmbiguousFileError, FileError, quoted
from hemo_formats.names import WHOLE_READING, cuff_quantity_of, role_of
from hemo_formats.options import NONE, SECONDS_PER_TIME_UNIT, Options
from hemo_formats.spool import Spool
from hemo_formats.tables import grid
from hemo_formats.tables.clock import Clock, find_time_column, names_column
from hemo_formats.tables.columns import Column
from hemo_formats.tables.cuff_columns import cuff_values, find_cuff_columns
from hemo_formats.tables.layout import Block, Table
from hemo_formats.tables.numbers import Numbers, bare, is_number
from hemo_formats.tables.stamps import DAY_S
from hemo_formats.text import open_text
from hemo_signals.arrays import BoolArray, FloatArray

_ROWS_AT_ONCE = 1 << 18
_HELD_CUFF_ROWS = 256  # A reading that is repeated on every row is looked at this often.
_SPARSE_SHARE = 0.02  # With more holes than this, a column may have a rate of its own.
_LARGEST_TIME = 1e20
_UNIT_NAMES = {seconds: name for name, seconds in SECONDS_PER_TIME_UNIT.items()} | {DAY_S: "days"}


class _StandingClockError(AmbiguousFileError):
    """Every row has the same time."""


def read_contents(path: Path, options: Options) -> Contents:
    try:
        return _read(path, options)
    except _StandingClockError:
        if options.rate_hz is None:
            raise
        return _read(path, replace(options, time_column=NONE))


def _read(path: Path, options: Options) -> Contents:
    wanted = [name for name in (options.ecg, options.ppg) if name]

    def is_wave(column: Column) -> bool:
        return bool(role_of(column.stem)) or any(names_column(name, column) for name in wanted)

    with open_text(path, options.encoding) as text:
        table = Table(
            text,
            lambda one: is_wave(one) or one.is_time or bool(cuff_quantity_of(one.stem)),
            options.decimal,
        )
        names = [column.name for column in table.columns]
        waves = [one for one in table.columns if is_wave(one) and not _only_looks_it(one, table)]
        if not waves:
            return Contents(channels=[], names=names)
        rows = _Rows(table, waves, options)
        for block in table.blocks():
            rows.add(block)
    return rows.contents(names, table.notes)


class _Rows:
    """The rows so far: their times as the table has them, their samples and their cuffs."""

    def __init__(self, table: Table, waves: list[Column], options: Options) -> None:
        self._options = options
        self._cuff_columns = {} if options.cuff_file else find_cuff_columns(table.columns)
        used = sorted({*waves, *self._cuff_columns}, key=lambda column: column.number)
        column = find_time_column(table, used, options.time_column)
        if column is None and options.rate_hz is None:
            raise AmbiguousFileError(
                "No time column was found. Give the sample rate with --rate, or --time-column."
            )
        self._clock = Clock(table, column, options) if column else None
        self._numbers = Numbers(options.decimal, table.delimiter)
        self._times = Spool(np.float64)
        self._waves = {wave: Spool() for wave in waves if wave != column}
        self._cuffs: list[CuffValue] = []
        self._first = self._last = math.nan
        self._notes: list[str] = []
        unsure = [one for one in table.columns if one not in used and _may_be_cuff(one)]
        if unsure and not self._cuff_columns and not options.cuff_file:
            self._notes.append(
                f"Cuff: {quoted(unsure[0].name)} may be a catheter's, and was left out. If it is "
                "a cuff's, start the columns' names with NIBP."
            )

    def add(self, block: Block) -> None:
        numeric = [*self._waves, *(c for c, q in self._cuff_columns.items() if q != WHOLE_READING)]
        if self._clock and not self._clock.is_written:
            numeric.insert(0, self._clock.column)
        self._numbers.settle((block[column] for column in numeric), block.lines)
        samples = [self._numbers.parse(block[one], block.lines, one.name) for one in self._waves]
        is_empty = np.all(np.isnan(samples), axis=0)
        cuff_rows = self._cuff_rows(block)
        is_sample = np.ones(len(block.lines), bool)
        if self._clock:
            times = self._clock.parse(block, self._numbers)
            is_sample &= ~(is_empty & np.isnan(times))
            if not np.isnan(times).all():
                is_sample[cuff_rows] &= ~is_empty[cuff_rows]  # It may lie between two samples.
            times = self._in_order(times, is_sample, block, self._clock.column)
        else:
            times = np.arange(len(block.lines), dtype=float) + self._times.count
            self._first = 0.0
        self._cuffs += cuff_values(block, self._cuff_columns, cuff_rows, times, self._numbers)
        self._times.append(times[is_sample])
        for spool, values in zip(self._waves.values(), samples, strict=True):
            spool.append(values[is_sample])

    def contents(self, names: list[str], notes: list[str]) -> Contents:
        unit_s = self._seconds_per_unit()
        log = CuffLog()
        clock = self._clock
        if clock and clock.stamps.is_date_unclear:
            self._notes.append(
                f"Time: {quoted(clock.stamps.first_date_text)} could have the day or the month "
                "first, so the date is left out. Give --date-order dmy or mdy to keep it."
            )
        return Contents(
            channels=[self._channel(column, unit_s) for column in self._waves],
            names=names,
            readings=log.add(
                value._replace(at_s=round((value.at_s - self._first) * unit_s, 6))
                for value in self._cuffs
                if not math.isnan(value.at_s)
            ),
            started_at=clock.wall_time(self._first) if clock else None,
            clock_origin_s=self._first * unit_s,
            notes=[*self._notes, *log.notes, *notes],
        )

    def _cuff_rows(self, block: Block) -> list[int]:
        cells = list(zip(*(block[column] for column in self._cuff_columns), strict=True))
        return [
            row
            for row, own in enumerate(cells)
            if (row % _HELD_CUFF_ROWS == 0 or own != cells[row - 1]) and any(map(bare, own))
        ]

    def _in_order(
        self, times: FloatArray, is_sample: BoolArray, block: Block, column: Column
    ) -> FloatArray:
        """Give a row with no time that of the row before, and refuse a time that goes back."""
        so_far = np.fmax.accumulate(np.append(self._last, np.where(is_sample, times, np.nan)))[1:]
        is_wrong = is_sample & ((times < so_far) | np.isnan(so_far) | (abs(times) > _LARGEST_TIME))
        if is_wrong.any():
            row = int(np.argmax(is_wrong))
            raise FileError(
                f"Line {block.lines[row]}: The time {quoted(block[column][row])} is missing or out "
                "of order. Sort the rows or split the file there, or give --time-column none and "
                "--rate."
            )
        if math.isnan(self._first) and is_sample.any():
            self._first = float(so_far[np.argmax(is_sample)])
        self._last = float(so_far[-1])
        return np.where(np.isnan(times), so_far, times)

    def _seconds_per_unit(self) -> float:
        clock, given_hz = self._clock, self._options.rate_hz
        if clock is None:
            self._notes.append(f"Time: {given_hz:g} rows a second, as given")
            return 1 / (given_hz or 1.0)
        name = quoted(clock.column.name or f"column {clock.column.number}")
        step = grid.usual_step(next(self._time_blocks(1.0), np.empty(0)))
        if step is None or not 1e-12 < step < _LARGEST_TIME:
            raise _StandingClockError(
                f"The times in {name} do not advance. Give the sample rate with --rate."
            )
        unit_s = clock.seconds_per_unit = clock.seconds_per_unit or clock.infer_unit(
            self._first, step
        )
        if given_hz is not None:
            own_hz = grid.rate_of(self._time_blocks(unit_s or 1.0)) or 1 / step
            is_other = unit_s is not None and abs(own_hz / given_hz - 1) > 1e-3
            instead = f", not the {own_hz:.6g} that {name} implies" if is_other else ""
            self._notes.append(f"Time: {given_hz:g} rows a second, as given{instead}")
            return (unit_s or 1.0) * own_hz / given_hz
        if unit_s is None:
            raise AmbiguousFileError(
                f"{name} advances by {step:.6g} a row and has no unit. Give --time-unit, or "
                "--rate if it only counts the rows."
            )
        unit = "as written" if clock.is_written else f"in {_UNIT_NAMES.get(unit_s, 'samples')}"
        self._notes.append(f"Time: {name}, {unit}")
        return unit_s

    def _spans(self) -> Iterator[tuple[int, int]]:
        """Cut the rows evenly, so that no block is too short to show its rate."""
        count = self._times.count
        edges = np.linspace(0, count, -(-count // _ROWS_AT_ONCE) + 1).round().astype(int)
        return pairwise(edges.tolist())

    def _time_blocks(self, unit_s: float) -> Iterator[FloatArray]:
        return ((self._times.read(*span) - self._first) * unit_s for span in self._spans())

    def _channel(self, column: Column, unit_s: float) -> Channel:
        spool = self._waves[column]
        holes = filled = 0
        for span in self._spans():
            is_filled = ~np.isnan(spool.read(*span))
            holes += int(np.count_nonzero(is_filled[:-1] & ~is_filled[1:]))
            filled += int(is_filled.sum())
        is_sparse = holes > max(2, _SPARSE_SHARE * filled)

        def blocks() -> Iterator[tuple[FloatArray, FloatArray]]:
            for times_s, span in zip(self._time_blocks(unit_s), self._spans(), strict=True):
                samples = spool.read(*span)
                kept = ~np.isnan(samples) if is_sparse else slice(None)
                yield times_s[kept], samples[kept]

        given_hz = None if is_sparse else self._options.rate_hz
        rate_hz = given_hz or grid.rate_of(times_s for times_s, _ in blocks()) or 1.0
        # A monitor's number, such as SpO2, need not come evenly, and is not used.
        is_number = is_sparse and rate_hz < SLOWEST_WAVE_HZ
        is_stem_named = self._options.picks(column.stem, 0)
        return channel_of(
            grid.lay_out(() if is_number else blocks(), rate_hz),
            name=column.stem if is_stem_named else column.name or f"column {column.number}",
            number=column.number,
            role=role_of(column.stem),
            unit=column.unit,
            file_start_s=0.0,
        )


def _may_be_cuff(column: Column) -> bool:
    return cuff_quantity_of(column.stem, all_are_cuffs=True) == "systolic"


def _only_looks_it(column: Column, table: Table) -> bool:
    """Whether a column with a waveform's name holds 120/80, or an ECG that a model drew."""
    if any(other.name == f"{column.name}_is_synthetic" for other in table.columns):
        return True
    is_pressure = cuff_quantity_of(column.stem, all_are_cuffs=True) == WHOLE_READING
    return is_pressure and not any(is_number(bare(cell)) for cell in table.head[column])
