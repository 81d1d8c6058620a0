"""The power-flow equations of a grid, on one Jacobian pattern that serves every state.

There are two *slots* per bus: slot i pairs the angle of bus i with its P balance, and slot n + i pairs
its magnitude with its Q balance. A slot is *fixed* when that voltage is no unknown: the angle at a
reference, a held magnitude, and both at a dead bus.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import sparse
from scipy.sparse.linalg import splu

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.changes import Changes, Demand, circuit_shares
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.plants import Plants
from ccopf_dsl.expand.quantities import Point, Setting
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.branches import Branches, EndFlows
from ccopf_dsl.formulate.pattern import Pattern
from ccopf_dsl.solve.powerflow.elimination import Elimination

_MISMATCH, _ROUNDING = 1e-9, 4e-15
# Keeping to the diagonal keeps the sparsity that the ordering was chosen for.
_PIVOTING: dict[str, Any] = {"diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}


class Curves(NamedTuple):
    """The corners of devices' curves. At each, its `bus` draws slope·d + curvature·d², with d = max(|V| − vm, 0)."""

    bus: Ints
    vm: Floats
    slope: Complexes
    curvature: Complexes


class System:
    """At the case's own settings; `at` gives the same at others, and `of` with what an outage closes or changes."""

    _changes: Changes | None
    _point: Point | None

    def __init__(self, grid: Grid) -> None:
        self.grid, self._given, self._settings = grid, Branches.of(grid), b""
        self._demand, self._changes, self._point = Demand.of(grid), None, None
        self._set(self._given, grid.shunt, self._demand.net)
        n, ends = grid.size, self.ends
        # Next to a tiny impedance, rounding alone leaves more mismatch than elsewhere.
        self.tolerance: Floats = np.tile(np.maximum(_MISMATCH, _ROUNDING * self.stiffness), 2)

        self.elimination = Elimination(grid, ends)
        self.rank: Ints = np.r_[2 * self.elimination.place, 2 * self.elimination.place + 1]
        """The place of each slot in the order of elimination."""
        self.order = np.argsort(self.rank)
        self.end_indices = np.array([ends.near, ends.far, n + ends.near, n + ends.far])
        columns, p_row, q_row = self.rank[self.end_indices], self.rank[ends.near], self.rank[n + ends.near]
        self._pattern = Pattern(
            (columns, p_row), (columns, q_row), (self.rank[n:], self.rank[:n]), (self.rank[n:], self.rank[n:]),
            (self.rank, self.rank),
        )  # fmt: skip
        self._column, row = self._pattern.entries
        self._indices = row.astype(np.int32), np.searchsorted(self._column, np.arange(2 * n + 1)).astype(np.int32)
        self._diagonal = np.flatnonzero(row == self._column)

    def at(self, point: Point) -> "System":
        """With this point's settings of the controls, and without the load that it sheds."""
        key = b"".join(values.tobytes() for values in point.settings.values())
        if key == self._settings:
            return self
        other = copy(self)
        other._settings, other._point = key, point
        other._adjust()
        return other

    def of(self, state: State) -> "System":
        if state.changes is self._changes:
            return self
        grid, other, closed = self.grid, copy(self), self.grid.topology.closed | state.closed
        other._changes, other._demand = state.changes, state.demand(grid)
        other._given = Branches.of(grid, closed).thinned(circuit_shares(grid, state.changes))
        other._adjust()
        other.tolerance = np.maximum(self.tolerance, np.tile(_ROUNDING * other.stiffness, 2))
        return other

    def given(self, mismatch: Floats | None) -> "System":
        """With this much less load in each slot."""
        if mismatch is None:
            return self
        other, (p, q) = copy(self), np.split(mismatch, 2)
        other.load = self.load - p - 1j * q
        return other

    def _adjust(self) -> None:
        branches, demand, shunt, load = self._given, self._demand, self._demand.shunt, self._demand.net
        for setting in self.grid.settings:
            values, at = setting.given if self._point is None else self._point[setting.name], setting.adjustable
            if setting.table == "branches":
                branches = branches.adjusted(setting.parameter, np.flatnonzero(at), values[at])
            elif setting.parameter == "b_shunt":
                shunt = np.where(at & demand.controlled, shunt + 1j * values, shunt)
            else:
                load = load - demand.relief * values[:, None]
        self._set(branches, shunt, load)

    def by_setting(self, setting: Setting, vm: Floats, va: Floats, opened: Ints) -> tuple[Complexes, Complexes]:
        """The derivative of each end's power, and of what each bus draws, by the setting of its own element."""
        ends, buses = np.zeros(len(self.ends), complex), np.zeros(len(vm), complex)
        if setting.table == "branches":
            ends = self.branches.ends(setting.parameter).at(vm, va).power() * np.tile(setting.adjustable, 2)
            ends[self.ends.both(opened)] = 0
        elif setting.parameter == "b_shunt":
            buses = -1j * vm**2 * (setting.adjustable & self._demand.controlled)
        else:
            buses = -polyval(vm, self._demand.relief.T, tensor=False)
        return ends, buses

    def _set(self, branches: Branches, shunt: Complexes, load: Complexes) -> None:
        """A bus draws self.load + self.current·|V| + conj(self.shunt)·|V|², and its `curves`.

        `load` has a column for each of the three powers of |V|.
        """
        self.branches, self.ends, self.shunt = branches, branches.ends(), shunt + load[:, 2].conj()
        self.load, self.current = load[:, 0].copy(), load[:, 1].copy()
        slopes, curvatures = self._demand.slopes, self._demand.curvatures
        at = np.nonzero((slopes != 0) | (curvatures != 0))
        self.curves = Curves(at[0].astype(np.int64), self.grid.devices.corners[at], slopes[at], curvatures[at])

    @property
    def stiffness(self) -> Floats:
        """The size of each bus's own admittance."""
        return abs(self._per_bus(self.ends.yff) + self.shunt)

    def _per_bus(self, of_ends: Complexes) -> Complexes:
        near, n = self.ends.near, self.grid.size
        return np.bincount(near, of_ends.real, n) + 1j * np.bincount(near, of_ends.imag, n)

    def flows(self, vm: Floats, va: Floats, opened: Ints) -> EndFlows:
        flows = self.ends.at(vm, va)
        out = self.ends.both(opened)
        flows.yff[out] = flows.yft[out] = 0
        return flows

    def drawn(self, flows: EndFlows, vm: Floats) -> Complexes:
        """The power that each bus sends into its branches, shunt, load and devices."""
        drawn = self._per_bus(flows.power()) + (self.shunt.conj() * vm + self.current) * vm + self.load
        bus, corner, slope, curvature = self.curves
        past = np.maximum(vm[bus] - corner, 0)
        np.add.at(drawn, bus, (slope + curvature * past) * past)
        return drawn

    def by_magnitude(self, vm: Floats) -> Complexes:
        """The derivative by its voltage of what each bus's shunt, load and devices draw. Buses are the last axis."""
        derivative = 2 * self.shunt.conj() * vm + self.current
        bus, corner, slope, curvature = self.curves
        past = vm[..., bus] - corner
        np.add.at(derivative, (..., bus), (slope + 2 * curvature * past) * (past > 0))
        return derivative

    def factor(self, flows: EndFlows, vm: Floats, fixed: Mask, plants: Plants) -> "Factor":
        """The Jacobian's factors, with a column of the identity at each fixed slot.

        The column of a bus that `plants` regulate from afar has their weights, in their own rows.
        Raises RuntimeError if it is singular.
        """
        jacobian, shunt = flows.jacobian(), self.by_magnitude(vm)
        values = self._pattern.add(jacobian.real, jacobian.imag, shunt.real, shunt.imag, np.zeros(len(self.rank)))
        values[fixed[self.order][self._column]] = 0
        values[self._diagonal[self.rank[fixed]]] = 1
        matrix = sparse.csc_array((values, *(part.copy() for part in self._indices)), shape=(len(self.rank),) * 2)
        if len(at := plants.remote):
            held = np.unique(plants.target[at])
            rows, columns = (self.rank[len(vm) + np.r_[buses, held]] for buses in (at, plants.target[at]))
            matrix += sparse.csc_array((np.r_[plants.weight[at], -np.ones(len(held))], (rows, columns)), matrix.shape)
        matrix.eliminate_zeros()
        return Factor(self, splu(matrix, permc_spec="NATURAL", relax=1, panel_size=1, **_PIVOTING))


class Factor:
    def __init__(self, system: System, lu: Any) -> None:
        self.system, self.lu = system, lu

    def solve(self, right: Floats, *, transposed: bool = False) -> Floats:
        """Slots run along the first axis."""
        solution: Floats = self.lu.solve(right[self.system.order], "T" if transposed else "N")[self.system.rank]
        return solution
