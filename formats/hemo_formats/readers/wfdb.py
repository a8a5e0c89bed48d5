"""WFDB records, through the wfdb package. Only the stretch that is asked for is read."""

import math
import re
from bisect import bisect_right
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import wfdb

from hemo_formats.contents import Channel, Contents, conversion
from hemo_formats.cuffs import CuffLog, CuffValue, mmhg_per_cuff_unit
from hemo_formats.errors import FileError, damaged_if_failing, quoted
from hemo_formats.names import WHOLE_READING, cuff_quantity_of, role_of
from hemo_formats.options import Options
from hemo_signals.arrays import FloatArray
from hemo_signals.text import decode_text, encoding_of

_GAP = "~"
_FRAMES_AT_ONCE = 1 << 16
_FLAC_FORMATS = ("508", "516", "524")


@dataclass(frozen=True)
class _Part:
    """One signal within one segment. Segments can differ in their signals, gains and units."""

    record: str
    index: int
    first: int
    stop: int
    per_frame: int
    factor: float
    has_length: bool


def read_contents(path: Path, options: Options) -> Contents:
    if not path.with_suffix(".hea").exists():
        raise FileError("WFDB needs the ending .hea in lower case. Rename the file.")
    # An absolute path, so that wfdb cannot take the name for a cloud address.
    folder = path.absolute().parent
    with damaged_if_failing("WFDB"):
        header = _header(folder / path.stem)
        if not 0 < header.fs < math.inf:
            raise FileError(f"The header gives a rate of {header.fs} Hz. Correct its first line.")
        segments = _segments(header, folder / path.stem)
        channels = _channels(segments, float(header.fs))
        cuffs = CuffLog()
        return Contents(
            channels=channels,
            names=[channel.name for channel in channels],
            readings=cuffs.add(value for one in channels for value in _cuff_values(one)),
            notes=cuffs.notes,
            started_at=header.base_datetime,
            other_paths=[
                folder / name
                for record, segment, _, _ in segments
                for name in {f"{record.name}.hea", *(segment.file_name or ())} - {_GAP}
            ],
        )


def _header(record: Path) -> Any:
    if "::" in str(record):  # wfdb would hand it to fsspec as a chain of addresses.
        raise FileError("A WFDB record's path cannot hold '::'. Rename it.")
    data = Path(f"{record}.hea").read_bytes()
    if encoding_of(data) != "utf-8-sig":
        raise FileError(f"{record.name}.hea is UTF-16, which WFDB cannot read. Save it as UTF-8.")
    header = wfdb.rdheader(str(record))
    # wfdb drops what is not ASCII and stops at what it cannot parse, both without a word.
    text = decode_text(data)
    lines = [line for line in map(str.strip, text.splitlines()) if line and line[0] != "#"]
    if any(re.search(r"\d,\d", " ".join(line.split()[1:3])) for line in lines):
        raise FileError(f"{record.name}.hea has a decimal comma. Write it as a point.")
    for index, line in enumerate(lines[1:]):
        if re.search(r"/[\u00b5\u03bc]V\s", f"{line} ") and getattr(header, "units", None):
            header.units[index] = "uV"
    return header


def _segments(header: Any, record: Path) -> list[tuple[Path, Any, int, int]]:
    """Return each segment's name, header, first frame and number of frames."""
    if not isinstance(header, wfdb.MultiRecord):
        count = header.sig_len
        if count is None and header.n_sig:  # The header may leave the length to the signal file.
            count = wfdb.rdrecord(str(record), channels=[0], physical=False).sig_len
        return [(record, header, 0, count or 0)]
    segments, first = [], 0
    for name, count in zip(header.seg_name, header.seg_len, strict=True):
        if name != _GAP and count:
            segments.append((record.parent / name, _header(record.parent / name), first, count))
        first += int(count)
    return segments


def _channels(segments: list[tuple[Path, Any, int, int]], frame_rate_hz: float) -> list[Channel]:
    parts: dict[tuple[str, int], list[_Part]] = {}
    units: dict[tuple[str, int], str] = {}
    for record, header, first, count in segments:
        names = [(name or "").strip() for name in header.sig_name or ()]
        for index, name in enumerate(names):
            key = (name, names[:index].count(name))
            unit, per_frame = header.units[index] or "", header.samps_per_frame[index] or 1
            _check_size(record.parent / header.file_name[index], header.fmt[index], count)
            factor = conversion(unit, units.setdefault(key, unit))
            if key in parts and per_frame != parts[key][0].per_frame:
                raise FileError(f"{quoted(name)} changes its rate. Read each segment by itself.")
            span = (first * per_frame, (first + int(count)) * per_frame)
            part = _Part(str(record), index, *span, per_frame, factor, header.sig_len is not None)
            parts.setdefault(key, []).append(part)
    return [
        Channel(
            name=key[0],
            number=number,
            role=role_of(key[0]),
            unit=units[key],
            rate_hz=frame_rate_hz * own[0].per_frame,
            stretches=[(part.first, part.stop) for part in own if part.stop > part.first],
            read=partial(_read, own),
        )
        for number, (key, own) in enumerate(parts.items(), 1)
    ]


def _check_size(signal_file: Path, storage_format: str, frame_count: int) -> None:
    """Refuse a header that claims more than its file can hold, before memory is set aside."""
    if storage_format in _FLAC_FORMATS or not signal_file.is_file():
        return
    if signal_file.stat().st_size < frame_count:
        raise FileError(f"{signal_file.name} is shorter than its header says. Copy it again.")


def _read(parts: list[_Part], first: int, stop: int) -> FloatArray:
    samples = np.full(stop - first, np.nan, np.float32)
    for part in parts[bisect_right(parts, first, key=lambda part: part.stop) :]:
        if part.first >= stop:
            break
        low, high = max(first, part.first) - part.first, min(stop, part.stop) - part.first
        first_frame = low // part.per_frame if part.has_length else 0
        with damaged_if_failing("WFDB"):
            signal = wfdb.rdrecord(
                part.record,
                sampfrom=first_frame,
                sampto=-(-high // part.per_frame) if part.has_length else None,
                channels=[part.index],
                smooth_frames=False,
            ).e_p_signal[0]
            values = signal[low - first_frame * part.per_frame :][: high - low] * part.factor
            samples[part.first + low - first : part.first + high - first] = values
    return samples


def _cuff_values(channel: Channel) -> list[CuffValue]:
    quantity = cuff_quantity_of(channel.name)
    if quantity is None or quantity == WHOLE_READING:
        return []
    factor = mmhg_per_cuff_unit("" if channel.unit == "mV" else channel.unit)  # WFDB's default.
    step = max(1, round(channel.rate_hz))  # A held number needs looking at only once a second.
    values = []
    for first, stop in channel.stretches:
        for low in range(first, stop, _FRAMES_AT_ONCE):
            samples = np.nan_to_num(channel.read(low, min(stop, low + _FRAMES_AT_ONCE)))
            values += [
                CuffValue((low + int(index)) / channel.rate_hz, quantity, float(mmhg) * factor)
                for index, mmhg in zip(np.flatnonzero(samples), samples[samples != 0], strict=True)
                if index % step == 0 or not samples[index - 1]
            ]
    return values
