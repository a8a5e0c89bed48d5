"""The root of every error that hemoserve raises on purpose."""

from collections.abc import Mapping


class HemoError(Exception):
    """A failure with a stable `reason` for programs, and a cause and a fix for people."""

    reason = "UNKNOWN"

    def __init__(
        self, message: str, *, reason: str | None = None, metadata: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(message)
        if reason is not None:
            self.reason = reason
        self.metadata = dict(metadata or {})


class InvalidInputError(HemoError):
    """What the caller sent is malformed. Sending it again will not help."""

    reason = "INVALID_INPUT"
