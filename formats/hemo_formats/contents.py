"""What every reader hands over: a file's channels as they are, before any is chosen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from hemo_formats.errors import FileError, quoted
from hemo_formats.names import Role
from hemo_formats.spool import Track
from hemo_signals import Reading
from hemo_signals.arrays import FloatArray
from hemo_signals.units import mmhg_per, mv_per

SLOWEST_WAVE_HZ = 10.0  # Anything slower is a monitor's number, such as SpO2 in percent.
_TOLERATED_CONFLICT_S = 2.0
_TOLERATED_CONFLICT_SHARE = 0.01


@dataclass(frozen=True, kw_only=True)
class Channel:
    name: str
    number: int  # Its place in the file, from 1.
    role: Role | None
    unit: str
    rate_hz: float
    start_s: float = 0.0  # Of sample 0, from the start of the file.
    stretches: Sequence[tuple[int, int]]  # The first and stop index of what was recorded.
    read: Callable[[int, int], FloatArray]  # From a first index up to a stop, NaN for a gap.


@dataclass(kw_only=True)
class Contents:
    channels: list[Channel]
    names: list[str]  # Of all channels, with those that were not worth loading.
    readings: list[Reading] = field(default_factory=list)
    started_at: datetime | None = None
    notes: list[str] = field(default_factory=list)  # What the reader assumed or left out.
    other_paths: list[Path] = field(default_factory=list)
    clock_origin_s: float = 0.0  # What a table's time column says at the start of the file.


def channel_of(
    track: Track, *, name: str, number: int, role: Role | None, unit: str, file_start_s: float
) -> Channel:
    """Present a spooled track as a channel, unless its clock ran over the same time twice."""
    stretches = track.stretches
    recorded_s = sum(stop - first for first, stop in stretches) / track.rate_hz
    if track.conflict_s > max(_TOLERATED_CONFLICT_S, _TOLERATED_CONFLICT_SHARE * recorded_s):
        raise FileError(
            f"{quoted(name)} has two sets of samples for {track.conflict_s:.0f} s of its time: "
            "the clock was set back, or two recordings are mixed. Split the file there."
        )
    return Channel(
        name=name,
        number=number,
        role=role,
        unit=unit,
        rate_hz=track.rate_hz,
        start_s=track.origin_s - file_start_s,
        stretches=stretches,
        read=track.read,
    )


def conversion(unit: str, to_unit: str) -> float:
    """Return the factor for a stretch of a channel whose unit differs from the channel's."""
    for per in (mv_per, mmhg_per):
        if (own := per(unit)) and (other := per(to_unit)):
            return own / other
    return 1.0
