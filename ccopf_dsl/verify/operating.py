"""A state's voltages and outputs, in users' units and file order."""

from typing import Any

import numpy as np
from attrs import cmp_using, field, frozen

from ccopf_dsl.arrays import Floats


def _read_only(values: Any) -> Floats:
    array = np.array(values, float)
    array.flags.writeable = False
    return array


def _same(a: Floats, b: Floats) -> bool:
    return np.array_equal(a, b, equal_nan=True)


ARRAY: dict[str, Any] = {"converter": _read_only, "eq": cmp_using(eq=_same), "repr": False}
"""The options of a field that is a read-only array, and compares by value."""


@frozen(unsafe_hash=False)
class Operating:
    """Voltages over buses (p.u., degrees; NaN if dead), and outputs over units (MW, MVAr; 0 if out).

    Units are the generators, then the from end of every DC line, then the to end of every DC line.
    """

    vm: Floats = field(**ARRAY)
    va: Floats = field(**ARRAY)
    p: Floats = field(**ARRAY)
    q: Floats = field(**ARRAY)
