"""Limits on the size of a complex power.

A row reads (|S|² − cap²) / (2·rating) ≤ 0, so that its multiplier is a price per p.u. of rating. The cap is the rating
+ its excess, times |V| where it is the current that is limited.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ccopf_dsl.arrays import Complexes, Floats, Ints
from ccopf_dsl.formulate.blocks.block import Block
from ccopf_dsl.formulate.blocks.network import NONE, AcNetwork, AcPoint, EndHessian, EndRows, Entries


class _Moduli(Block):
    def __init__(self, radius: Floats, excess: Ints) -> None:
        self._radius, self._soft = radius, np.flatnonzero(excess != NONE)
        self._rows, self._excess = np.arange(len(radius)), excess[self._soft]
        self.lower, self.upper = np.full(len(radius), -np.inf), np.zeros(len(radius))

    def _power(self, at: AcPoint) -> Complexes:
        raise NotImplementedError

    def _level(self, at: AcPoint) -> Floats:
        return np.ones(len(self._radius))

    def _reach(self, at: AcPoint) -> Floats:
        reach = self._radius.copy()
        reach[self._soft] += at.x[self._excess]
        return reach

    def values(self, at: AcPoint) -> Floats:
        power = self._power(at)
        return (power.real**2 + power.imag**2 - (self._reach(at) * self._level(at)) ** 2) / (2 * self._radius)

    def jacobian(self, at: AcPoint) -> Iterator[Entries]:
        yield Entries(self._soft, self._excess, -(self._reach(at) * self._level(at) ** 2 / self._radius)[self._soft])

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> Iterator[Entries]:
        yield Entries(self._excess, self._excess, -(multipliers * self._level(at) ** 2 / self._radius)[self._soft])

    def complete(self, at: AcPoint) -> None:
        np.maximum.at(at.x, self._excess, -_Moduli.gaps(self, at)[self._soft])

    def gaps(self, at: AcPoint) -> Floats:
        return self._radius - abs(self._power(at)) / self._level(at)


class Ratings(_Moduli):
    """At both ends of each branch: |S|, or |I| in a study of current limits, ≤ rating + x[excess]."""

    name = "ratings"
    fields: ClassVar[dict[str, Any]] = {"branch": int, "rating": float, "excess": int}

    def __init__(self, network: AcNetwork, *, branch: Ints, rating: Floats, excess: Ints) -> None:
        super().__init__(np.tile(rating, 2), np.tile(excess, 2))
        self.branch, self.rating, self.excess, self._current = branch, rating, excess, network.limits_current
        self._ends = EndRows(network, network.ends.both(branch), self._rows)
        self._vm = self._ends.columns[2]

    def _power(self, at: AcPoint) -> Complexes:
        return at.power[self._ends.ends]

    def _level(self, at: AcPoint) -> Floats:
        return at.x[self._vm] if self._current else super()._level(at)

    def jacobian(self, at: AcPoint) -> Iterator[Entries]:
        for entry in self._ends.jacobian(at, self._power(at).conj() / self._radius):
            yield entry._replace(values=entry.values.real)
        if self._current:
            yield Entries(self._rows, self._vm, -(self._reach(at) ** 2) * self._level(at) / self._radius)
        yield from super().jacobian(at)

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> Iterator[Entries]:
        weight = multipliers / self._radius
        ends.squared[self._ends.ends] += weight
        if self._current:
            reach = self._reach(at)
            yield Entries(self._vm, self._vm, -weight * reach**2)
            yield Entries(self._excess, self._vm[self._soft], -2 * (weight * reach * self._level(at))[self._soft])
        yield from super().hessian(at, multipliers, ends)

    def duals(self, at: AcPoint, multipliers: Floats) -> Floats:
        return (multipliers * self._level(at) ** 2).reshape(2, -1).sum(axis=0)

    def gaps(self, at: AcPoint) -> Floats:
        return super().gaps(at).reshape(2, -1).min(axis=0)


class Discs(_Moduli):
    """√(x[p]² + x[q]²) ≤ radius + x[excess]. Only screening adds these."""

    name = "discs"
    fields: ClassVar[dict[str, Any]] = {"p": int, "q": int, "radius": float, "excess": int}

    def __init__(self, network: AcNetwork, *, p: Ints, q: Ints, radius: Floats, excess: Ints) -> None:
        super().__init__(radius, excess)
        self._parts = np.array([p, q])

    def _power(self, at: AcPoint) -> Complexes:
        return at.x[self._parts[0]] + 1j * at.x[self._parts[1]]

    def jacobian(self, at: AcPoint) -> Iterator[Entries]:
        yield Entries(self._rows, self._parts, at.x[self._parts] / self._radius)
        yield from super().jacobian(at)

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> Iterator[Entries]:
        yield Entries(self._parts, self._parts, np.tile(multipliers / self._radius, (2, 1)))
        yield from super().hessian(at, multipliers, ends)
