"""Names for the array types that the package passes around, and a quick way to test groups."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs lose track of promotion between numbers, so these two leave the element type open.
Floats: TypeAlias = NDArray[Any]
Complexes: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any
"""A `scipy.sparse` array."""


def among(group: Ints, chosen: Mask | Ints) -> Mask:
    """Whether each element's group has one of the `chosen` elements. It is many times quicker than `np.isin`."""
    found = np.zeros(group.max(initial=0) + 1, bool)
    found[group[chosen]] = True
    return found[group]
