"""The contract's enum numbers, beside the names and Python enums that they stand for."""

from collections.abc import Mapping
from typing import Any, TypeVar

from hemo.v1 import results_pb2, signals_pb2
from hemo_signals import Flag, Quality

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


def _numbers(enum: Any) -> dict[str, Any]:
    """Map each value's name, less its prefix, to its number. _UNSPECIFIED is left out."""
    return {name.partition("_")[2]: number for name, number in enum.items() if number}


def _inverse(mapping: Mapping[_Key, _Value]) -> dict[_Value, _Key]:
    return {value: key for key, value in mapping.items()}


SIGNAL_NUMBERS = _numbers(signals_pb2.Signal)
SITE_NUMBERS = _numbers(signals_pb2.Site)
METHOD_NUMBERS = {name.lower(): number for name, number in _numbers(signals_pb2.Method).items()}
QUALITY_NUMBERS = {Quality[name]: number for name, number in _numbers(results_pb2.Quality).items()}
FLAG_NUMBERS = {Flag[name]: number for name, number in _numbers(results_pb2.Flag).items()}

SIGNALS = _inverse(SIGNAL_NUMBERS)
SITES = _inverse(SITE_NUMBERS)
METHODS = _inverse(METHOD_NUMBERS)
QUALITIES = _inverse(QUALITY_NUMBERS)
FLAGS = _inverse(FLAG_NUMBERS)
