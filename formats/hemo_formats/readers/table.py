"""CSV and TSV. One pass copies the columns of interest to disk; their timing is found there."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from hemo_formats.contents import SLOWEST_WAVE_HZ, Channel, Contents, channel_of
from hemo_formats.errors import AmbiguousFileError, FileError, quoted
from hemo_formats.names import WHOLE_READING, cuff_quantity_of, role_of
from hemo_formats.options import NONE, SECONDS_PER_TIME_UNIT, Options
from hemo_formats.spool import Spool
from hemo_formats.tables import grid
from hemo_formats.tables.clock import Clock, find_time_column, names_column
from hemo_formats.tables.columns import Column, column_of
from hemo_formats.tables.cuff_columns import CuffColumns
from hemo_formats.tables.layout import Block, Table
from hemo_formats.tables.numbers import Numbers, bare, is_number
from hemo_formats.tables.stamps import DAY_S
from hemo_formats.text import open_text
from hemo_signals.arrays import BoolArray, FloatArray

_ROWS_AT_ONCE = 1 << 18
_REPEATED_SHARE = 0.02
_SPARSE_SHARE = 0.02  # With more holes than this, a column may have a rate of its own.
_LARGEST_TIME = 1e20
_UNIT_NAMES = {seconds: name for name, seconds in SECONDS_PER_TIME_UNIT.items()} | {DAY_S: "days"}


class _CoarseClockError(AmbiguousFileError):
    """So many rows share each time that the time column is of no use."""


def read_contents(path: Path, options: Options) -> Contents:
    try:
        return _read(path, options)
    except _CoarseClockError:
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
        _name_after_file(table, path)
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
        others = [one for one in table.columns if one not in waves]
        self._cuffs = CuffColumns([] if options.cuff_file else others)
        used = sorted({*waves, *self._cuffs.columns}, key=lambda column: column.number)
        column = find_time_column(table, used, options.time_column)
        if column is None and options.rate_hz is None:
            raise AmbiguousFileError(
                "No time column was found. Give the sample rate with --rate, or --time-column."
            )
        self._clock = Clock(table, column, options) if column else None
        self._numbers = Numbers(options.decimal, table.delimiter)
        self._times = Spool(np.float64)
        self._waves = {wave: Spool() for wave in waves if wave != column}
        self._first = self._last = math.nan
        self._untimed_count = 0
        self._notes: list[str] = []

    def add(self, block: Block) -> None:
        numeric = [*self._waves, *self._cuffs.numeric]
        if self._clock and not self._clock.is_written:
            numeric.insert(0, self._clock.column)
        self._numbers.settle((block[column] for column in numeric), block.lines)
        samples = [self._numbers.parse(block[one], block.lines, one.name) for one in self._waves]
        is_empty = np.all(np.isnan(samples), axis=0)
        cuff_rows = self._cuffs.rows_in(block)
        is_sample = np.ones(len(block.lines), bool)
        if self._clock:
            times = self._clock.parse(block, self._numbers)
            is_sample &= ~(is_empty & np.isnan(times))
            if not np.isnan(times).all():
                is_sample[cuff_rows] &= ~is_empty[cuff_rows]  # It may lie between two samples.
            is_sample &= ~_repeats_the_row_before(times, samples)
            self._untimed_count += int(np.isnan(times[is_sample]).sum())
            times = self._in_order(times, is_sample, block, self._clock.column)
        else:
            times = np.arange(len(block.lines), dtype=float) + self._times.count
            self._first = 0.0
        self._cuffs.add(block, cuff_rows, times, self._numbers)
        self._times.append(times[is_sample])
        for spool, values in zip(self._waves.values(), samples, strict=True):
            spool.append(values[is_sample])

    def contents(self, names: list[str], notes: list[str]) -> Contents:
        unit_s = self._seconds_per_unit()
        readings, cuff_notes = self._cuffs.readings(self._first, unit_s)
        clock = self._clock
        if clock and clock.stamps.is_date_unclear:
            self._notes.append(
                f"Time: {quoted(clock.stamps.first_date_text)} could have the day or the month "
                "first, so the date is left out. Give --date-order dmy or mdy to keep it."
            )
        return Contents(
            channels=[self._channel(column, unit_s) for column in self._waves],
            names=names,
            readings=readings,
            started_at=clock.wall_time(self._first) if clock else None,
            clock_origin_s=self._first * unit_s,
            notes=[*self._notes, *cuff_notes, *notes],
        )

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
        times = next(self._time_blocks(1.0), np.empty(0))
        step, tick = grid.usual_step(times), grid.coarse_tick(times)
        if 2 * self._untimed_count > self._times.count:
            tick = 0.0  # Few rows have a time, as in VitalDB's downloads, but theirs are exact.
        too_coarse = _CoarseClockError(
            f"The times in {name} change too rarely to give the sample rate. Give it with --rate."
        )
        if step is None or not 1e-12 < step < _LARGEST_TIME or tick == math.inf:
            raise too_coarse
        unit_s = clock.seconds_per_unit = clock.seconds_per_unit or clock.infer_unit(
            self._first, step
        )
        if tick * (unit_s or 0.0) > grid.LONGEST_TICK_S:
            raise too_coarse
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


def _repeats_the_row_before(times: FloatArray, samples: list[FloatArray]) -> BoolArray:
    """Find rows that were saved twice, in a table whose rows otherwise have times of their own."""
    is_same = np.append(False, times[1:] == times[:-1])
    if is_same.mean() > _REPEATED_SHARE:
        return np.zeros_like(is_same)
    for values in samples:
        is_same[1:] &= np.isclose(values[1:], values[:-1], rtol=0, atol=0, equal_nan=True)
    return is_same


def _name_after_file(table: Table, path: Path) -> None:
    """VSCapture writes no header: the file's name says which wave its last column holds."""
    filled = [one for one in table.columns if any(table.head[one])]
    if not table.has_header and filled and (match := re.fullmatch("(.+)WaveExport", path.stem)):
        table.columns[filled[-1].number - 1] = column_of(filled[-1].number, match[1])


def _only_looks_it(column: Column, table: Table) -> bool:
    """Whether a column with a waveform's name holds 120/80, or an ECG that a model drew."""
    if any(other.name == f"{column.name}_is_synthetic" for other in table.columns):
        return True
    is_pressure = cuff_quantity_of(column.stem, all_are_cuffs=True) == WHOLE_READING
    return is_pressure and not any(is_number(bare(cell)) for cell in table.head[column])
