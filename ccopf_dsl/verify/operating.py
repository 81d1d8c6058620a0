"""A state's voltages and outputs, in users' units and file order."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from attrs import cmp_using, field, frozen

from ccopf_dsl.arrays import Floats


def _read_only(values: Any) -> Floats:
    array = np.array(values, float)
    array.flags.writeable = False
    return array


def _same(a: Floats, b: Floats) -> bool:
    return np.array_equal(a, b, equal_nan=True)


def _each(arrays: Mapping[str, Any]) -> dict[str, Floats]:
    return {name: _read_only(values) for name, values in arrays.items()}


def _all_same(a: Mapping[str, Floats], b: Mapping[str, Floats]) -> bool:
    return a.keys() == b.keys() and all(_same(a[name], b[name]) for name in a)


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
    controls: Mapping[str, Floats] = field(factory=dict, converter=_each, eq=cmp_using(eq=_all_same), repr=False)
    """By the name of each control, the settings of its elements."""
    shed: Floats = field(default=(), **ARRAY)
    """The MW shed at each bus; empty in a study without shedding."""


class Settings(NamedTuple):
    """The part of an `Operating` that is neither a voltage nor an output."""

    controls: Mapping[str, Floats]
    shed: Floats


class Stack(NamedTuple):
    """Several points, with a row for each."""

    vm: Floats
    va: Floats
    p: Floats
    q: Floats
    settings: Sequence[Settings]

    @classmethod
    def of(cls, points: Sequence[Operating]) -> "Stack":
        vm, va, p, q = (np.array([getattr(one, name) for one in points]) for name in ("vm", "va", "p", "q"))
        return cls(vm, va, p, q, [Settings(one.controls, one.shed) for one in points])

    def point(self, row: int) -> Operating:
        return Operating(self.vm[row], self.va[row], self.p[row], self.q[row], *self.settings[row])

    def rows(self, which: list[int]) -> "Stack":
        if which == [*range(len(self.settings))]:
            return self
        return Stack(self.vm[which], self.va[which], self.p[which], self.q[which], [self.settings[k] for k in which])


def in_rows(arrays: Sequence[Any]) -> Any:
    """The arrays of several states as rows. If all are the same array there is only one row, which broadcasts."""
    return arrays[0][None] if len(set(map(id, arrays))) == 1 else np.array(arrays)
