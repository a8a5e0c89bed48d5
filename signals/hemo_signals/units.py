"""Conversions to the two units used throughout: mV and mmHg."""

_MV_PER_UNIT = {"mv": 1.0, "uv": 1e-3, "\u03bcv": 1e-3, "v": 1e3}
_MMHG_PER_UNIT = {
    "mmhg": 1.0,
    "mm[hg]": 1.0,
    "kpa": 7.50062,
    "cmh2o": 0.735559,
    "cm[h2o]": 0.735559,
}


def mv_per(unit: str) -> float | None:
    """Return the millivolts in one `unit`, or None if it is no voltage."""
    return _MV_PER_UNIT.get(_folded(unit))


def mmhg_per(unit: str) -> float | None:
    """Return the mmHg in one `unit`, or None if it is no pressure."""
    return _MMHG_PER_UNIT.get(_folded(unit))


def _folded(unit: str) -> str:
    return unit.replace(" ", "").casefold()  # Also folds the micro sign into the Greek mu.
