"""A result's arrays, in users' units and file order."""

from typing import Any

import numpy as np
from attrs import cmp_using, field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.expand.grid import Point


def _read_only(values: Any) -> Floats:
    array = np.array(values, float)
    array.flags.writeable = False
    return array


def _same(a: Floats, b: Floats) -> bool:
    return np.array_equal(a, b, equal_nan=True)


_BY_VALUE = cmp_using(eq=_same)


@frozen(unsafe_hash=False)
class Operating:
    """Voltages over buses (p.u., degrees; NaN if dead), and outputs over units (MW, MVAr; 0 if out).

    Units are the generators, then the from end of every DC line, then the to end of every DC line.
    """

    vm: Floats = field(converter=_read_only, eq=_BY_VALUE, repr=False)
    va: Floats = field(converter=_read_only, eq=_BY_VALUE, repr=False)
    p: Floats = field(converter=_read_only, eq=_BY_VALUE, repr=False)
    q: Floats = field(converter=_read_only, eq=_BY_VALUE, repr=False)

    @classmethod
    def of(cls, point: Point, base_mva: float) -> "Operating":
        return cls(point.vm, np.degrees(point.va), point.p * base_mva, point.q * base_mva)

    def per_unit(self, base_mva: float) -> Point:
        return Point(self.vm, np.radians(self.va), self.p / base_mva, self.q / base_mva)


@frozen(unsafe_hash=False)
class Prices:
    """The cost of one more MW ($/MWh) and one more MVAr ($/MVArh) of load at each bus; NaN if dead."""

    p: Floats = field(converter=_read_only, eq=_BY_VALUE, repr=False)
    q: Floats = field(converter=_read_only, eq=_BY_VALUE, repr=False)
