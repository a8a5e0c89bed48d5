"""Sends one opened file through a server piece by piece, so that its length costs no memory."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from hemo_client import Client
from hemo_client.splitting import outline, pinned
from hemo_formats import RecordingFile
from hemo_signals import Reading, Recording, Result

_PIECE_S = 300.0


def estimate_file(
    client: Client, file: RecordingFile, readings: Sequence[Reading], model: str
) -> Iterator[Result]:
    """Yield at least one update, all from the version that the whole file calls for."""
    first = client.estimate(
        outline(replace(file.between(0, 0, references=False), readings=readings)), model
    )
    updates = client.monitor(_with_readings(file, readings), pinned(model, first.model))
    yield next(updates, first)
    yield from updates


def _with_readings(file: RecordingFile, readings: Sequence[Reading]) -> Iterator[Recording]:
    waiting = list(readings)
    for piece in file.pieces(_PIECE_S):
        due = [reading for reading in waiting if reading.at_s <= piece.end_s]
        waiting = [reading for reading in waiting if reading.at_s > piece.end_s]
        yield replace(piece, readings=due)
