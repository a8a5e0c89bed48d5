"""The user's own code, which builds the network that a file of weights belongs in."""

import importlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

from hemo_exporters.errors import ExportError, gist


@dataclass(frozen=True)
class Code:
    model_class: str  # "module:Class" or "path/file.py:Class"; a function will do for the class.
    arguments: Mapping[str, Any]
    run_code: bool  # Whether code inside the model's file may run too.

    def build(self) -> Any:
        module, _, attribute = self.model_class.rpartition(":")
        if not (module and attribute):
            raise _error(f"The class {self.model_class!r} must be written as module:Class.")
        folder = Path.cwd()
        if module.endswith(".py"):
            folder, module = Path(module).resolve().parent, Path(module).stem
        with importing_from(Path.cwd()), importing_from(folder):
            try:
                factory: Any = reduce(
                    getattr, attribute.split("."), importlib.import_module(module)
                )
            except (Exception, SystemExit) as error:  # A training script may do anything on import.
                raise _error(
                    f"Cannot import {self.model_class}: {gist(error)}. Run from the folder that "
                    "holds the module, or give its file, as in nets/unet.py:UNet."
                ) from error
            try:
                return factory(**self.arguments)
            except Exception as error:
                raise _error(
                    f"Cannot build {self.model_class}: {gist(error)}. Give its arguments with "
                    "--arg NAME=VALUE, or [arguments] in the spec."
                ) from error


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """An installed command, unlike `python`, does not look for modules where it is run."""
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _error(message: str) -> ExportError:
    return ExportError(message, reason="INVALID_MODEL_CLASS")
