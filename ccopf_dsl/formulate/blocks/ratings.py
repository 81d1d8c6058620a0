"""Limits on the magnitude of a complex power.

Each row is (|S|² − cap²) / (2·rating) ≤ 0. This scaling makes its multiplier a price per p.u. of rating. The cap is the
rating plus the slack variable, `excess`. For a limit on current, the whole cap is multiplied by |V|; or only the rating
is, if the slack is measured in MVA.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ccopf_dsl.arrays import Complexes, Floats, Ints
from ccopf_dsl.formulate.blocks.block import Block
from ccopf_dsl.formulate.blocks.network import NONE, AcNetwork, AcPoint, EndHessian, EndRows, Entries

# Dividing by a rating near zero would make a soft row too steep, so such a row is divided by a fixed number.
_SMALLEST_SCALE = 1e-6
_SCALE_OF_NOTHING = 1e-2


def row_scale(rating: Floats, excess: Ints) -> Floats:
    return np.where((rating < _SMALLEST_SCALE) & (excess != NONE), _SCALE_OF_NOTHING, rating)


class _Moduli(Block):
    def __init__(self, radius: Floats, excess: Ints) -> None:
        self._radius, self._scale, self._soft = radius, row_scale(radius, excess), np.flatnonzero(excess != NONE)
        self._rows, self._excess = np.arange(len(radius)), excess[self._soft]
        self.lower, self.upper = np.full(len(radius), -np.inf), np.zeros(len(radius))

    def _power(self, at: AcPoint) -> Complexes:
        raise NotImplementedError

    def _levels(self, at: AcPoint) -> tuple[Floats, Floats]:
        """The two factors in cap = factor × radius + factor × excess. Each is 1, or |V| for a limit on current."""
        return (np.ones(len(self._radius)),) * 2

    def _cap(self, at: AcPoint) -> Floats:
        of_radius, of_excess = self._levels(at)
        cap = self._radius * of_radius
        cap[self._soft] += at.x[self._excess] * of_excess[self._soft]
        return cap

    def values(self, at: AcPoint) -> Floats:
        power = self._power(at)
        return (power.real**2 + power.imag**2 - self._cap(at) ** 2) / (2 * self._scale)

    def jacobian(self, at: AcPoint) -> Iterator[Entries]:
        yield Entries(self._soft, self._excess, -(self._cap(at) * self._levels(at)[1] / self._scale)[self._soft])

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> Iterator[Entries]:
        yield Entries(self._excess, self._excess, -(multipliers * self._levels(at)[1] ** 2 / self._scale)[self._soft])

    def complete(self, at: AcPoint) -> None:
        np.maximum.at(at.x, self._excess, -_Moduli.gaps(self, at)[self._soft])

    def gaps(self, at: AcPoint) -> Floats:
        of_radius, of_excess = self._levels(at)
        return (self._radius * of_radius - abs(self._power(at))) / of_excess


class Ratings(_Moduli):
    """At both ends of each branch, |S| ≤ rating + x[excess]. For a rating of current, |I| replaces |S|."""

    name = "ratings"
    fields: ClassVar[dict[str, Any]] = {"branch": int, "rating": float, "excess": int}

    def __init__(self, network: AcNetwork, *, branch: Ints, rating: Floats, excess: Ints) -> None:
        super().__init__(np.tile(rating, 2), np.tile(excess, 2))
        self.branch, self.rating, self.excess, self._in_mva = branch, rating, excess, network.excess_in_mva
        self._ends = EndRows(network, network.ends.both(branch), self._rows)
        self._vm, self.of_current = self._ends.columns[2], network.limits_current[self._ends.ends]
        self._current, self.current_scale = np.flatnonzero(self.of_current), network.current_scale[self._ends.ends]

    def _power(self, at: AcPoint) -> Complexes:
        return at.power[self._ends.ends] * self.current_scale

    def _levels(self, at: AcPoint) -> tuple[Floats, Floats]:
        ones = np.ones(len(self._radius))
        level = np.where(self.of_current, at.x[self._vm], 1.0) if len(self._current) else ones
        return level, ones if self._in_mva else level

    def _by_voltage(self, at: AcPoint) -> Floats:
        """The derivative of the cap by |V|, for limits on current."""
        return self._radius if self._in_mva else self._cap(at) / at.x[self._vm]

    def jacobian(self, at: AcPoint) -> Iterator[Entries]:
        for entry in self._ends.jacobian(at, self._power(at).conj() * self.current_scale / self._scale):
            yield entry._replace(values=entry.values.real)
        if len(rows := self._current):
            yield Entries(rows, self._vm[rows], -(self._cap(at) * self._by_voltage(at) / self._scale)[rows])
        yield from super().jacobian(at)

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> Iterator[Entries]:
        weight = multipliers / self._scale
        ends.squared[self._ends.ends] += weight * self.current_scale**2
        if len(rows := self._current):
            slope, soft = self._by_voltage(at), self.of_current[self._soft]
            mixed = weight * (slope if self._in_mva else 2 * self._cap(at))
            yield Entries(self._vm[rows], self._vm[rows], -(weight * slope**2)[rows])
            yield Entries(self._excess[soft], self._vm[self._soft[soft]], -mixed[self._soft[soft]])
        yield from super().hessian(at, multipliers, ends)

    @property
    def constraint(self) -> Ints:
        return np.tile(np.arange(len(self.branch)), 2)

    def per_limit(self, at: AcPoint) -> Floats:
        return self._levels(at)[0] ** 2

    def duals(self, at: AcPoint, multipliers: Floats) -> Floats:
        return (multipliers * self.per_limit(at)).reshape(2, -1).sum(axis=0)

    def gaps(self, at: AcPoint) -> Floats:
        return super().gaps(at).reshape(2, -1).min(axis=0)


class Discs(_Moduli):
    """√(x[p]² + x[q]²) ≤ radius + x[excess]. These are the cuts on linearised branch flows.

    Each row is (|S|²/cap − cap) / 2 ≤ 0, which is jointly convex in the flow and the slack.
    """

    name = "discs"
    fields: ClassVar[dict[str, Any]] = {"p": int, "q": int, "radius": float, "excess": int}

    def __init__(self, network: AcNetwork, *, p: Ints, q: Ints, radius: Floats, excess: Ints) -> None:
        super().__init__(radius, excess)
        self._parts = np.array([p, q])

    def _power(self, at: AcPoint) -> Complexes:
        return at.x[self._parts[0]] + 1j * at.x[self._parts[1]]

    def _cap(self, at: AcPoint) -> Floats:
        return np.maximum(super()._cap(at), _SMALLEST_SCALE**2)

    def values(self, at: AcPoint) -> Floats:
        return super().values(at) * self._scale / self._cap(at)

    def jacobian(self, at: AcPoint) -> Iterator[Entries]:
        shares = at.x[self._parts] / self._cap(at)
        yield Entries(self._rows, self._parts, shares)
        yield Entries(self._soft, self._excess, -(1 + (shares**2).sum(axis=0))[self._soft] / 2)

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> Iterator[Entries]:
        weight, shares, soft = multipliers / self._cap(at), at.x[self._parts] / self._cap(at), self._soft
        yield Entries(self._parts, self._parts, np.tile(weight, (2, 1)))
        yield Entries(self._parts[:, soft], np.tile(self._excess, (2, 1)), -(weight * shares)[:, soft])
        yield Entries(self._excess, self._excess, (weight * (shares**2).sum(axis=0))[soft])
