"""Writes a stream's results to a file whose name says the format."""

import os
from collections.abc import Iterable
from datetime import datetime
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Self

from hemo_formats.errors import FileError
from hemo_formats.writers.gathered import Gathered
from hemo_signals import Result

# Each is a module of this package with write(path, gathered). Longer endings come first.
_WRITER_BY_ENDING = {
    ".csv": "table",
    ".tsv": "table",
    ".fhir.json": "fhir",
    ".fhir": "fhir",
    ".json": "json",
    ".hea": "wfdb",
    ".edf": "edf",
}
_TABLES = ("beats", "windows")


class ResultWriter:
    """Takes updates in order. The file appears when the `with` block ends without an error."""

    def __init__(self, path: Path, writer: str, gathered: Gathered) -> None:
        self._path = path
        self._writer = writer
        self._gathered = gathered

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        try:
            if error_type is None:
                import_module(f"{__name__}.{self._writer}").write(self._path, self._gathered)
        except OSError as error:
            raise unwritable(self._path, error.strerror or str(error)) from None
        finally:
            self._gathered.close()

    def write(self, update: Result) -> None:
        try:
            self._gathered.add(update)
        except OSError as error:
            raise unwritable(self._path, f"{error.strerror} in the temporary folder") from None


def open_writer(
    path: str | PathLike[str],
    *,
    inputs: Iterable[str | PathLike[str]] = (),
    started_at: datetime | None = None,
    table: str | None = None,
) -> ResultWriter:
    """Prepare to write results to `path`, which may not be one of `inputs`.

    `started_at` is the wall-clock time of second 0. `table` is "beats" or "windows" for a CSV
    or TSV file of those in place of the waveforms; a name such as `x.beats.csv` says the same.
    """
    out = Path(path)
    name = out.name.lower()
    writer = next((to for end, to in _WRITER_BY_ENDING.items() if name.endswith(end)), None)
    if writer is None or (table is not None and (writer != "table" or table not in _TABLES)):
        endings = ".csv or .tsv" if table else ", ".join(_WRITER_BY_ENDING)
        raise FileError(
            f"{out}: The name does not say a format that can be written. End it in {endings}.",
            reason="UNSUPPORTED_FORMAT",
        )
    targets = [out]
    if writer == "wfdb":
        from hemo_formats.writers.wfdb import files_beside

        targets += files_beside(out)
    check_writable(targets, inputs)
    if writer == "table":
        table = table or next((one for one in _TABLES if name[:-4].endswith(f".{one}")), None)
    return ResultWriter(out, writer, Gathered(started_at, "fhir" if writer == "fhir" else table))


def check_writable(targets: list[Path], inputs: Iterable[str | PathLike[str]]) -> None:
    """Refuse, before the work is done, an output that is an input or could not be written."""
    sources = [Path(one) for one in inputs]
    for target in targets:
        if target.exists() and any(one.exists() and target.samefile(one) for one in sources):
            raise FileError(
                f"{target} is an input, and would be lost. Choose another name for the output.",
                reason="OUTPUT_IS_INPUT",
            )
        if target.exists() and not target.is_file():
            raise unwritable(target, "It is not a regular file")
        if not target.parent.is_dir():
            raise unwritable(target, "Its folder does not exist")
        if not os.access(target.parent, os.W_OK):
            raise unwritable(target, "Its folder is read-only")


def unwritable(path: Path, cause: str) -> FileError:
    return FileError(
        f"{path} cannot be written: {cause}. Mend that, or choose another place.",
        reason="FILE_UNWRITABLE",
    )
