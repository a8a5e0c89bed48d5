"""EDF and EDF+, through the edfio package. Only the stretch that is asked for is read."""

import math
import re
import warnings
from bisect import bisect_right
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

import edfio
import numpy as np

from hemo_formats.contents import Channel, Contents
from hemo_formats.cuffs import CuffLog, CuffValue, written_values
from hemo_formats.errors import FileError, damaged_if_failing, quoted
from hemo_formats.names import role_of
from hemo_formats.options import Options
from hemo_signals.arrays import FloatArray
from hemo_signals.text import OR_WINDOWS

_ANNOTATIONS = b"EDF Annotations"
# An onset, perhaps a duration, then texts that each end in 0x14.
_ANNOTATION = re.compile(rb"([+-]\d{1,12}(?:\.\d+)?)(?:\x15[\d.]*)?\x14([^\0]*)")
_CUFF_WORD = re.compile(r"\b(nibp|nbp|cuff)\b", re.IGNORECASE)


@dataclass
class _Run:
    """Data records with no gap between them."""

    record: int
    count: int
    start_s: float


def read_contents(path: Path, options: Options) -> Contents:
    with damaged_if_failing("EDF"):
        edf = _open(path)
        if not 0 < edf.data_record_duration < math.inf or edf.num_data_records < 1:
            raise FileError("The file holds no samples. Export it again.")
        runs, cuffs = _runs_and_cuffs(path, edf)
        log = CuffLog()
        channels = [_channel(path, edf, index, runs) for index in range(len(edf.signals))]
        readings = log.add(cuffs)
        notes = log.notes
        with path.open("rb") as file:
            if int(file.read(244)[236:]) > edf.num_data_records:
                notes.append("The file is shorter than its header says; read as far as it goes")
        return Contents(
            channels=channels,
            names=[channel.name for channel in channels],
            readings=readings,
            started_at=_started_at(edf),
            notes=notes,
        )


def _open(path: Path) -> edfio.Edf:
    with warnings.catch_warnings(action="ignore"):
        return edfio.read_edf(path, lazy_load_data=True, header_encoding="latin-1")


def _started_at(edf: edfio.Edf) -> datetime | None:
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # It may be anonymised.
        return datetime.combine(edf.startdate, edf.starttime)
    return None


def _runs_and_cuffs(path: Path, edf: edfio.Edf) -> tuple[list[_Run], list[CuffValue]]:
    """Go through the annotations, whose record onsets edfio does not expose."""
    runs: list[_Run] = []
    cuffs: list[CuffValue] = []
    record_s, first_s = edf.data_record_duration, 0.0
    with path.open("rb") as file:
        header = file.read(edf.bytes_in_header_record)
        count = int(header[252:256])
        sizes = [2 * int(header[256 + 216 * count + 8 * i :][:8]) for i in range(count)]
        own = [i for i in range(count) if header[256 + 16 * i :].startswith(_ANNOTATIONS)]
        for record in range(edf.num_data_records if own else 0):
            found = []
            for index in own:
                file.seek(len(header) + record * sum(sizes) + sum(sizes[:index]))
                found += _ANNOTATION.findall(file.read(sizes[index]))
            if not found:
                raise FileError(f"Data record {record + 1} has no start time. Export it again.")
            first_s = first_s if record else float(found[0][0])
            start_s = float(found[0][0]) - first_s
            gap_s = start_s - (runs[-1].start_s + runs[-1].count * record_s) if runs else math.inf
            if gap_s < -1e-3:
                raise FileError(f"Data record {record + 1} starts too early. Export it again.")
            if gap_s > 1e-3:
                runs.append(_Run(record, 0, start_s))
            runs[-1].count += 1
            for onset, texts in found:
                for text in texts.decode("utf-8", OR_WINDOWS).split("\x14"):
                    if word := _CUFF_WORD.search(text):
                        cuffs += written_values(text[word.end() :], float(onset) - first_s)
    return runs or [_Run(0, edf.num_data_records, 0.0)], cuffs


def _channel(path: Path, edf: edfio.Edf, index: int, runs: list[_Run]) -> Channel:
    signal = edf.signals[index]
    name, rate_hz = signal.label.strip(), signal.sampling_frequency
    stretches: list[tuple[int, int]] = []
    for run in runs if rate_hz > 0 else ():
        first = max(round(run.start_s * rate_hz), stretches[-1][1] if stretches else 0)
        stretches.append((first, first + run.count * signal.samples_per_data_record))
    return Channel(
        name=name,
        number=index + 1,
        role=role_of(name),
        unit=signal.physical_dimension.encode("latin-1").decode("utf-8", OR_WINDOWS).strip(),
        rate_hz=rate_hz or 1.0,
        stretches=stretches,
        read=partial(_read, path, index, runs, stretches),
    )


def _read(
    path: Path,
    index: int,
    runs: list[_Run],
    stretches: list[tuple[int, int]],
    first: int,
    stop: int,
) -> FloatArray:
    samples = np.full(stop - first, np.nan, np.float32)
    with damaged_if_failing("EDF"):
        signal = _open(path).signals[index]  # Opened anew, so that pages read earlier are let go.
        if signal.digital_min == signal.digital_max or signal.physical_min == signal.physical_max:
            raise FileError(f"{quoted(signal.label)} has an empty range. Export it again.")
        for at in range(bisect_right(stretches, first, key=lambda one: one[1]), len(runs)):
            own_first, own_stop = stretches[at]
            low, high = max(first, own_first), min(stop, own_stop)
            if low >= high:
                break
            shift = runs[at].record * signal.samples_per_data_record - own_first
            span_s = ((one + shift) / signal.sampling_frequency for one in (low, high))
            samples[low - first : high - first] = signal.get_data_slice(*span_s)
    return samples
