"""Sends one opened file through a server piece by piece, so that its length costs no memory."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from hemo_client import Client
from hemo_client.splitting import outline, pinned
from hemo_formats import FileError, RecordingFile, ResultWriter, open_writer
from hemo_signals import Reading, Recording, Result
from hemo_view.report.writer import ENDINGS, ReportWriter

Output = ResultWriter | ReportWriter

_PIECE_S = 300.0


def estimate_file(
    client: Client, file: RecordingFile, readings: Sequence[Reading], model: str
) -> Iterator[Result]:
    """Yield at least one update, all from the version that the whole file calls for."""
    first = client.estimate(outline_of(file, readings), model)
    updates = client.monitor(with_readings(file, readings), pinned(model, first.model))
    yield next(updates, first)
    yield from updates


def open_output(
    path: Path, table: str | None, file: RecordingFile, readings: list[Reading], notes: list[str]
) -> AbstractContextManager[Output]:
    if table is None and path.suffix.lower() in ENDINGS:
        return ReportWriter(path, file, readings, notes)
    try:
        return open_writer(path, inputs=file.paths, started_at=file.started_at, table=table)
    except FileError as error:
        if table or error.reason != "UNSUPPORTED_FORMAT":
            raise
        hint = f"A report ends in {' or '.join(ENDINGS)}."
        raise FileError(f"{error} {hint}", reason=error.reason) from None


def outline_of(file: RecordingFile, readings: Sequence[Reading]) -> Recording:
    return outline(replace(file.between(0, 0, references=False), readings=readings))


def with_readings(file: RecordingFile, readings: Sequence[Reading]) -> Iterator[Recording]:
    waiting = list(readings)
    for piece in file.pieces(_PIECE_S):
        due = [reading for reading in waiting if reading.at_s <= piece.end_s]
        waiting = [reading for reading in waiting if reading.at_s > piece.end_s]
        yield replace(piece, readings=due)
