"""The payload file: one call's requests and responses, with their timing.

A header is followed by frames, so a file grows by appending and survives a killed server.
"""

import math
import struct
from dataclasses import dataclass, field
from typing import NamedTuple

from hemo_signals import InvalidInputError

SUFFIX = ".payload"
FORMAT_VERSION = 1
MAGIC = b"hemoload"
ESTIMATE, MONITOR = b"E", b"M"
REQUEST, RESPONSE = b">", b"<"

_HEADER = struct.Struct("<8sBc")
_FRAME = struct.Struct("<cdI")


class Message(NamedTuple):
    at_s: float  # Since the call's first request.
    data: bytes


@dataclass(frozen=True)
class Payload:
    is_stream: bool
    requests: list[Message]
    responses: list[Message] = field(default_factory=list)


def encode_header(call: bytes) -> bytes:
    return _HEADER.pack(MAGIC, FORMAT_VERSION, call)


def encode_frame(kind: bytes, message: Message) -> bytes:
    return _FRAME.pack(kind, message.at_s, len(message.data)) + message.data


def decode_payload(data: bytes) -> Payload:
    """A last frame that was cut short, and frames of an unknown kind, are left out."""
    if len(data) < _HEADER.size or not data.startswith(MAGIC):
        raise damaged("does not start as a payload does")
    _, version, call = _HEADER.unpack_from(data)
    if version != FORMAT_VERSION:
        raise InvalidInputError(
            f"The payload has format version {version}. Upgrade hemoserve to read it."
        )
    frames: dict[bytes, list[Message]] = {REQUEST: [], RESPONSE: []}
    position = _HEADER.size
    while position + _FRAME.size <= len(data):
        kind, at_s, size = _FRAME.unpack_from(data, position)
        position += _FRAME.size + size
        if not 0 <= at_s < math.inf:
            raise damaged("holds an impossible time")
        if position <= len(data) and kind in frames:
            frames[kind].append(Message(at_s, data[position - size : position]))
    if call not in (ESTIMATE, MONITOR) or not frames[REQUEST]:
        raise damaged("holds no whole request")
    return Payload(call == MONITOR, frames[REQUEST], frames[RESPONSE])


def damaged(problem: str) -> InvalidInputError:
    return InvalidInputError(
        f"The file {problem}. Copy it again, or record it anew with `hemo serve --record`."
    )
