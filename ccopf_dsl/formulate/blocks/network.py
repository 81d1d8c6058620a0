"""The AC network of all states side by side: the power at its branch ends, and the derivatives of that."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.formulate.branches import Branches, EndFlows

NONE = -1
"""Marks a missing variable or element in an array of indices."""


class Entries(NamedTuple):
    """Part of a sparse matrix. Rows and columns broadcast against the values, and are the same at every point."""

    rows: Ints
    columns: Ints
    values: Floats


class AcNetwork:
    """`vm` and `va` give the indices of each bus's voltage variables.

    For each of "tap", "shift" and "x", `adjusted` gives the index of each branch's variable, or NONE where the
    parameter is fixed.
    """

    def __init__(
        self,
        vm: Ints,
        va: Ints,
        branches: Branches,
        adjusted: Mapping[str, Ints],
        *,
        current: Mask,
        current_scale: Floats,
        excess_in_mva: bool,
    ) -> None:
        self.vm, self.va, self.branches, self.excess_in_mva = vm, va, branches, excess_in_mva
        self.limits_current: Mask = np.tile(current, 2)
        """The ends at which a rating bounds the current."""
        self.current_scale = current_scale.ravel()
        """The factor on each end's flow before it is compared with the rating."""
        self.ends = ends = branches.ends()
        self.columns = np.array([va[ends.near], va[ends.far], vm[ends.near], vm[ends.far]])
        self.adjusted = {name: columns for name, columns in adjusted.items() if (columns != NONE).any()}
        self.adjustable = np.flatnonzero(sum((columns != NONE for columns in self.adjusted.values()), 0 * branches.f))
        """The branches that have a variable parameter."""
        self.adjustable_ends = ends.both(self.adjustable)
        self.parameters = {name: np.tile(columns[self.adjustable], 2) for name, columns in self.adjusted.items()}
        """For each parameter, the index of its variable at each end of those branches."""


class AcPoint:
    """The network at x. Solvers ask for values and derivatives at one point, so each is worked out once."""

    def __init__(self, network: AcNetwork, x: Floats) -> None:
        self.network, self.x, self._vm, self._va = network, x, x[network.vm], x[network.va]
        self.flows = network.ends.at(self._vm, self._va)
        self._by: dict[tuple[str, ...], EndFlows] = {}
        if network.adjusted:
            self._adjustable = network.branches[network.adjustable]
            for name, columns in network.adjusted.items():
                at = np.flatnonzero(columns[network.adjustable] != NONE)
                self._adjustable = self._adjustable.adjusted(name, at, x[columns[network.adjustable[at]]])
            own = self.by()
            self.flows.yff[network.adjustable_ends], self.flows.yft[network.adjustable_ends] = own.yff, own.yft
        self.power = self.flows.power()

    @cached_property
    def jacobian(self) -> Complexes:
        return self.flows.jacobian()

    def by(self, *parameters: str) -> EndFlows:
        """The flows at the ends of adjustable branches, differentiated by these parameters.

        Power is linear in the admittances, so it is enough to differentiate those.
        """
        if parameters not in self._by:
            self._by[parameters] = self._adjustable.ends(*parameters).at(self._vm, self._va)
        return self._by[parameters]


class EndRows:
    """A selection of branch ends, with the constraint row that the power of each appears in."""

    def __init__(self, network: AcNetwork, ends: Ints, rows: Ints) -> None:
        self.ends, self.rows, self.columns = ends, rows, network.columns[:, ends]
        among = np.full(len(network.ends), NONE)
        among[network.adjustable_ends] = np.arange(len(network.adjustable_ends))
        self._parameters = []
        for name, columns in network.parameters.items():
            own = np.flatnonzero(np.append(columns, NONE)[among[ends]] != NONE)
            self._parameters.append((name, own, among[ends[own]], columns[among[ends[own]]]))

    def jacobian(self, at: AcPoint, factor: Complexes | None = None) -> Iterator[Entries]:
        """The complex derivatives of factor × S at these ends."""
        values = at.jacobian.take(self.ends, axis=1)
        yield Entries(self.rows, self.columns, values if factor is None else values * factor)
        for name, own, among, columns in self._parameters:
            yield Entries(self.rows[own], columns, at.by(name).power()[among] * (1 if factor is None else factor[own]))


class EndHessian:
    """The second derivatives of Σ Re(weight·S) + Σ squared·|S|²/2, summed over all branch ends.

    Each block first adds its own share to `weight` and `squared`.
    """

    def __init__(self, at: AcPoint) -> None:
        self._at, count = at, len(at.power)
        self.weight, self.squared = np.zeros(count, complex), np.zeros(count)

    def entries(self) -> Iterator[Entries]:
        at, network = self._at, self._at.network
        weight = self.weight + self.squared * at.power.conj()
        tt, ta, tb, aa, ab = at.flows.hessian(weight)
        t, _, a, b = at.jacobian
        bb = np.zeros(len(tt))
        for total, first, second in ((tt, t, t), (ta, t, a), (tb, t, b), (aa, a, a), (ab, a, b), (bb, b, b)):
            total += self.squared * (first.real * second.real + first.imag * second.imag)
        i, j, m, n = network.columns
        for entry in ((i, i, tt), (j, j, tt), (i, j, -tt), (i, m, ta), (j, m, -ta), (i, n, tb), (j, n, -tb)):
            yield Entries(*entry)
        yield from (Entries(m, m, aa), Entries(m, n, ab), Entries(n, n, bb))
        yield from self._of_parameters(weight[network.adjustable_ends], self.squared[network.adjustable_ends])

    def _of_parameters(self, weight: Complexes, squared: Floats) -> Iterator[Entries]:
        at, parameters, ends = self._at, self._at.network.parameters, self._at.network.adjustable_ends
        for name, columns in parameters.items():
            own, first = columns != NONE, at.by(name)
            values = weight * first.jacobian() + squared * first.power().conj() * at.jacobian[:, ends]
            yield Entries(columns[own], at.network.columns[:, ends[own]], values.real[:, own])
        for one, other in combinations_with_replacement(parameters, 2):
            both = (parameters[one] != NONE) & (parameters[other] != NONE)
            values = weight * at.by(one, other).power() + squared * at.by(one).power().conj() * at.by(other).power()
            yield Entries(parameters[one][both], parameters[other][both], values.real[both])
