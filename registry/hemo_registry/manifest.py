"""The manifest: the record of one version of a model."""

from typing import Literal

from pydantic import Field

from hemo_registry.interface import Interface, Strict

FORMAT_VERSION = 1
NAME_PATTERN = r"^[a-z0-9][a-z0-9._-]{0,63}$"


class Manifest(Strict):
    """One version of a model. It never changes once published."""

    format_version: Literal[1] = 1
    name: str = Field(pattern=NAME_PATTERN)
    version: int = Field(ge=1)
    description: str = ""
    priority: int = 0  # Among the models that fit a request, routing picks the highest.
    interface: Interface
    files: dict[str, str]  # The SHA-256 of each file of the version, by file name.
