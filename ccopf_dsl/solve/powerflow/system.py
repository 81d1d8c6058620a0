"""A grid's circuit at given settings: its admittances, and what each bus draws at any voltage."""

from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ccopf_dsl.arrays import Complexes, Floats, Ints
from ccopf_dsl.expand.changes import Changes, Demand, circuit_shares
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point, Setting
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.branches import Branches, EndFlows
from ccopf_dsl.solve.powerflow.elimination import Elimination


class Curves(NamedTuple):
    """The corners of devices' curves. At each, its `bus` draws slope·d + curvature·d², with d = max(|V| − vm, 0)."""

    bus: Ints
    vm: Floats
    slope: Complexes
    curvature: Complexes


class System:
    """A new system has the case's own settings. `at` changes those, and `of` applies what an outage changes."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._demand, self._settings = grid, Demand.of(grid), b""
        self._changes: Changes | None = None
        self._point: Point | None = None
        self._branch_data: bytes | None = None
        self._set_branches()
        self._set_buses()
        n, ends = grid.size, self.ends
        self.elimination = Elimination(grid, ends)
        self.end_indices = np.array([ends.near, ends.far, n + ends.near, n + ends.far])
        """Where each end's two angles and two magnitudes are, in a vector of all angles and then all magnitudes."""

    def at(self, point: Point) -> "System":
        """With this point's settings of the controls, and without the load that it sheds."""
        key = b"".join(values.tobytes() for values in point.settings.values())
        if key == self._settings:
            return self
        other = copy(self)
        other._settings, other._point = key, point
        other._set_branches()
        other._set_buses()
        return other

    def of(self, state: State) -> "System":
        if state.changes is self._changes and state.grid is self.grid:
            return self
        other = copy(self)
        other.grid, other._changes, other._demand = state.grid, state.changes, state.demand()
        other._set_branches()
        other._set_buses()
        return other

    def given(self, mismatch: Floats | None) -> "System":
        """With this much less load at each bus: all active power, and then all reactive."""
        if mismatch is None:
            return self
        other, (p, q) = copy(self), np.split(mismatch, 2)
        other.load = self.load - p - 1j * q
        return other

    def _values(self, table: str) -> list[tuple[Setting, Floats]]:
        point, settings = self._point, [one for one in self.grid.settings if one.table == table]
        return [(one, one.given if point is None else point[one.name]) for one in settings]

    def _set_branches(self) -> None:
        """Keeps the same admittance arrays where it can, since the kernel then need not load them again."""
        grid, settings = self.grid, self._values("branches")
        closed, shares = grid.topology.closed.copy(), circuit_shares(grid, self._changes)
        if self._changes is not None:
            closed[self._changes.closing] = True
        data = b"".join(part.tobytes() for part in (closed, shares, *(values for _, values in settings)))
        if data == self._branch_data:
            return
        branches = Branches.of(grid, closed).thinned(shares)
        for one, values in settings:
            branches = branches.adjusted(one.parameter, np.flatnonzero(one.adjustable), values[one.adjustable])
        self._branch_data, self.branches, self.ends = data, branches, branches.ends()

    def _set_buses(self) -> None:
        """A bus draws load + current·|V| + conj(shunt)·|V|², and its `curves`."""
        demand, shunt, load = self._demand, self._demand.shunt, self._demand.net
        for one, values in self._values("buses"):
            if one.parameter == "b_shunt":
                shunt = np.where(one.adjustable & demand.controlled, shunt + 1j * values, shunt)
            else:
                load = load - demand.relief * values[:, None]
        self.load, self.current, self.shunt = load[:, 0].copy(), load[:, 1].copy(), shunt + load[:, 2].conj()
        at = np.nonzero((demand.slopes != 0) | (demand.curvatures != 0))
        self.curves = Curves(at[0], self.grid.devices.corners[at], demand.slopes[at], demand.curvatures[at])

    def by_setting(self, setting: Setting, vm: Floats, va: Floats, opened: Ints) -> tuple[Complexes, Complexes]:
        """The derivatives of each end's power and of each bus's demand, with respect to that element's setting."""
        ends, buses = np.zeros(len(self.ends), complex), np.zeros(len(vm), complex)
        if setting.table == "branches":
            ends = self.branches.ends(setting.parameter).at(vm, va).power() * np.tile(setting.adjustable, 2)
            ends[self.ends.both(opened)] = 0
        elif setting.parameter == "b_shunt":
            buses = -1j * vm**2 * (setting.adjustable & self._demand.controlled)
        else:
            buses = -polyval(vm, self._demand.relief.T, tensor=False)
        return ends, buses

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
        """The derivative of each bus's demand (shunt, load and devices) with respect to its voltage magnitude."""
        derivative = 2 * self.shunt.conj() * vm + self.current
        bus, corner, slope, curvature = self.curves
        past = vm[..., bus] - corner
        np.add.at(derivative.T, bus, ((slope + 2 * curvature * past) * (past > 0)).T)
        return derivative
