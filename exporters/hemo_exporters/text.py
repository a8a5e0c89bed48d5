"""Reading the text files that people write: specs and model cards."""

import codecs
from pathlib import Path

from hemo_exporters.errors import SpecError

_MARKED_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_text(path: Path) -> str:
    """Decode by the byte-order mark, else as UTF-8, and give every line the same ending."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SpecError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    marked = (name for marks, name in _MARKED_ENCODINGS if data.startswith(marks))
    try:
        text = data.decode(next(marked, "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SpecError(f"{path} is not UTF-8 at line {line}. Save it as UTF-8.") from None
    if "\0" in text:
        raise SpecError(f"{path} is not UTF-8 text. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
