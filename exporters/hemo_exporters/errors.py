"""What can go wrong in an export."""

import re

from hemo_signals import HemoError


class ExportError(HemoError):
    """The model cannot be served as it is. Nothing was published."""

    reason = "EXPORT_FAILED"


class SpecError(ExportError):
    reason = "INVALID_SPEC"


class ShapeError(ExportError):
    """The model does not take or give what the spec says."""

    reason = "SHAPE_MISMATCH"


class UnreadableModelError(ExportError):
    reason = "UNREADABLE_MODEL"


class RunsCodeError(ExportError):
    reason = "RUNS_CODE"

    def __init__(self, what: str, alternative: str) -> None:
        super().__init__(
            f"{what}, so loading it runs code from the file. If you trust its author, add "
            f"--run-code (run_code=True). Otherwise {alternative}."
        )


def gist(error: BaseException) -> str:
    """Cut a framework's message, which may fill pages, down to its root cause."""
    while error.__cause__ is not None:
        error = error.__cause__
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip()
    if "Traceback of TorchScript" in text:
        text = text.splitlines()[-1]
    text = text.partition("Please feel free to request support")[0]  # PyTorch's graph follows.
    text = " ".join(text.split()) or type(error).__name__
    return (text if len(text) <= 400 else f"{text[:260]} ... {text[-130:]}").rstrip(".")
