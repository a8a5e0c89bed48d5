"""Naming the tensors in whatever a model returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any


def named_tensors(returned: Any, name: str = "") -> dict[str, Any]:
    """Flatten tuples, lists, dicts and dataclasses. What is not a tensor is left out."""
    if hasattr(returned, "shape"):
        return {name or "output_0": returned}
    if fields := _fields(returned):
        parts = {f"{name}.{key}" if name else str(key): part for key, part in fields.items()}
    elif isinstance(returned, list | tuple):
        parts = {f"{name or 'output'}_{index}": part for index, part in enumerate(returned)}
    else:
        return {}
    return {
        inner: tensor
        for key, part in parts.items()
        for inner, tensor in named_tensors(part, key).items()
    }


def is_ordered(returned: Any) -> bool:
    return not isinstance(returned, Mapping)


def _fields(returned: Any) -> Mapping[Any, Any]:
    if isinstance(returned, Mapping):
        return returned
    if dataclasses.is_dataclass(returned):
        return {field.name: getattr(returned, field.name) for field in dataclasses.fields(returned)}
    return returned._asdict() if hasattr(returned, "_asdict") else {}
