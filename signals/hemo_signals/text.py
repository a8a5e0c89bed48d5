"""How the text files that people save are encoded. Every package that reads one asks here."""

import codecs

_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# An error handler that takes what is not UTF-8 as Windows-1252. Digits and delimiters are the same
# in every Windows code page, so which one it was changes only how a name outside ASCII is spelt.
OR_WINDOWS = "hemo_signals.windows"


def encoding_of(start: bytes) -> str:
    """Return the codec for a file that starts so. It drops the byte-order mark, if there is one."""
    for mark, encoding in _ENCODING_BY_MARK.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return "utf-8-sig"


def decode_text(data: bytes) -> str:
    """Never fails, so it suits only files in which a misspelt name does no harm."""
    encoding = encoding_of(data)
    return data.decode(encoding, OR_WINDOWS if encoding == "utf-8-sig" else "replace")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(OR_WINDOWS, _as_windows)
