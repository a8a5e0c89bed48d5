"""How models are named: `name`, `name:version` or `name@alias`, after `bundled/` or not."""

import re
from dataclasses import dataclass
from typing import Self

from hemo_registry.errors import RegistryError

BUNDLED_PREFIX = "bundled/"
PRODUCTION = "production"
CANDIDATE = "candidate"

# Names become folder names. Lower case keeps them distinct on every file system.
NAME = r"[a-z0-9](?:[a-z0-9._-]{0,62}[a-z0-9])?"
ALIAS = r"[a-z][a-z0-9_-]{0,63}"
VERSION = r"[1-9][0-9]{0,8}"
_REFERENCE = re.compile(rf"({BUNDLED_PREFIX})?({NAME})(?::({VERSION})|@({ALIAS}))?")


@dataclass(frozen=True)
class Reference:
    name: str
    version: int | None = None
    alias: str | None = None
    bundled: bool = False

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _REFERENCE.fullmatch(text)
        if match is None:
            raise RegistryError(
                f"model {text[:100]!r} is not a model's name. Write name, name:version or "
                "name@alias in lower case, such as abp, abp:1 or abp@production.",
                reason="INVALID_MODEL_REFERENCE",
            )
        prefix, name, version, alias = match.groups()
        return cls(name, int(version) if version else None, alias, bool(prefix))


def check_name(name: str) -> str:
    if not re.fullmatch(NAME, name):
        raise RegistryError(
            f"{name[:100]!r} cannot be a model's name. Use up to 64 lower-case letters, digits, "
            "dots, dashes and underscores, with a letter or digit at each end.",
            reason="INVALID_NAME",
        )
    return name


def check_alias(alias: str) -> str:
    if not re.fullmatch(ALIAS, alias):
        raise RegistryError(
            f"{alias[:100]!r} cannot be an alias. Use a lower-case letter, then up to 63 letters, "
            f"digits, dashes and underscores, such as {PRODUCTION} or {CANDIDATE}.",
            reason="INVALID_NAME",
        )
    return alias
