"""Reading the text files that people write: specs and model cards."""

from pathlib import Path

from hemo_exporters.errors import SpecError
from hemo_signals.text import encoding_of


def read_text(path: Path) -> str:
    """Decode by the byte-order mark, else as UTF-8, and give every line the same ending."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SpecError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SpecError(f"{path} is not UTF-8 at line {line}. Save it as UTF-8.") from None
    if "\0" in text:
        raise SpecError(f"{path} is not UTF-8 text. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
