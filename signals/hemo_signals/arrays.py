"""Array types shared by every package, and quick forms of a few numpy calls.

A step makes hundreds of calls on small arrays, where numpy's wrappers cost more than the work.
For the same reason the steps test a mask with `np.count_nonzero` instead of `any` or `sum`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]


def where_true(mask: BoolArray) -> IntArray:
    """`np.flatnonzero` of a flat mask."""
    return mask.nonzero()[0]


def is_all(mask: BoolArray) -> bool:
    return int(np.count_nonzero(mask)) == mask.size


def ordered(values: NDArray[Any]) -> NDArray[Any]:
    """`np.sort` along the last axis."""
    result = values.copy()
    result.sort()
    return result


def mean(values: FloatArray) -> float:
    """The mean of a flat array that is not empty."""
    return float(np.add.reduce(values) / len(values))
