"""Decodes text files however they were saved."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from hemo_formats.errors import FileError

_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Digits, delimiters and the micro sign are the same in every Windows code page, so which one it
# was changes no number: only how a name outside ASCII is spelt.
OR_WINDOWS = "hemo_formats.windows"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(OR_WINDOWS, _as_windows)


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """Open a file as text whose lines end in LF, whatever they ended in."""
    with path.open("rb") as file:
        name = encoding or _encoding_of(file.read(4096))
        file.seek(0)
        try:
            name = "utf-8-sig" if codecs.lookup(name).name == "utf-8" else name
            errors = OR_WINDOWS if encoding is None and name == "utf-8-sig" else "strict"
            text = io.TextIOWrapper(file, name, errors)
        except LookupError:
            raise FileError(
                f"--encoding is {encoding!r}. Give one such as utf-8, cp1252 or shift_jis.",
                reason="INVALID_OPTION",
            ) from None
        try:
            yield text
        except UnicodeError:
            raise FileError(f"This is not {name} text. Give the right --encoding.") from None


def lines_of(text: TextIO, longest: int) -> Iterator[str]:
    while line := text.readline(longest + 1):
        if len(line) > longest:
            raise FileError(f"A line is over {longest:,} characters long. Check the file's format.")
        yield line


def _encoding_of(start: bytes) -> str:
    for mark, encoding in _ENCODING_BY_MARK.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return "utf-8"
