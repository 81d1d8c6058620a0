"""The gradients for cuts: how a state's limited quantities change with its parent, and with its own set-points.

Let g be such a quantity, Gₖ the state's power balance, and y₀ the parent's variables. An adjoint solve gives λ with
dg = (∇g − λᵀ∇Gₖ)·dy₀, and that gradient is dense. The parent obeys its own balance, ∇G₀·dy₀ = 0, so
∇g − λᵀ(∇Gₖ − ∇G₀) is an equally valid gradient. It is nearly sparse: λ fades with the distance from the limit, and
∇Gₖ − ∇G₀ with the distance from the outage. So only the terms of a few branches are kept. A cut in this form also
follows the curvature of the parent's own equations.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import evolve
from scipy import sparse

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask, Sparse
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.branches import Ends
from ccopf_dsl.formulate.options import ActiveSet
from ccopf_dsl.solve.active_set import active_set_at
from ccopf_dsl.solve.loading import (
    COUPLING_WEIGHTS,
    FAMILIES,
    Loading,
    family_of,
    family_starts,
    movable,
    reserve,
    sharing_alone,
)
from ccopf_dsl.solve.powerflow.batch import Flow, OutageFlows
from ccopf_dsl.solve.powerflow.compiled import adjoints, branch_slopes, stacked
from ccopf_dsl.solve.powerflow.newton import at_limits
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.recourse import Recourse, redispatches
from ccopf_dsl.solve.tuning import NOISE

# A branch's terms are dropped if their effect is below the largest effect × this / (the most branches in a cut)².
_NEGLIGIBLE = 1.2
# A change of 1 p.u. in flow comes with about this much change in the level of the voltages.
_VOLTAGE_PER_FLOW = 0.05
# The component of a flow at right angles to its present direction changes its size only to second order.
_COARSER_ACROSS = 4.0


class Piece(NamedTuple):
    """A power flow is piecewise smooth, since units stop at limits. This is the piece that a state's response is on."""

    regulation: Regulation
    """Its scheduled point is the response itself."""
    part: Floats
    """Each unit's share of any further imbalance. All are 0 if the recourse has to cover that."""
    follows: Mask
    """The units whose output changes as it does in the base state."""
    stopped: Ints
    """For P and then Q: +1 where a unit has stopped at its upper limit, and −1 at its lower limit."""
    scale: Floats
    """For P and then Q: how much each output that `follows` changes, per p.u. of change in the parent."""

    @classmethod
    def of(
        cls, around: OutageFlows, state: State, point: Point, recourse: Recourse | None, radius: float = 0.0
    ) -> "Piece":
        """A unit counts as not stopped if it is short of its share by less than `radius`.

        Such a unit leaves its limit early in the next step, so the neighbouring piece predicts that step better.
        """
        grid, energised = state.grid, state.energised
        regulation = Regulation.after(grid, state, around.point)
        follows, part = energised.running, energised.slack_units * 1.0
        if reserve(grid, state, point) <= NOISE:
            # All units have stopped. A cut on their total holds them there, so they still count as sharing.
            part = state.coupling.weight
        elif regulation.shared:
            imbalance, reach = regulation.imbalance(grid.per_bus(point.p)), max(radius, NOISE)
            part = (regulation.outputs(imbalance + reach) - regulation.outputs(imbalance - reach)) / (2 * reach)
        elif recourse is not None and redispatches(grid, state):
            part = 0 * part
        elif part.sum() > 1:
            part /= np.maximum(grid.per_bus(part), 1)[grid.unit_bus]
        stopped = np.zeros(2 * len(follows), int)
        if (active_set := active_set_at(state, around.point, point, radius)) is not None:
            # If a recourse variable models a unit's limit, the unit is linearised as if it had no limit.
            modes = np.r_[active_set.voltage, active_set.output]
            modes[recourse.at[recourse.gives_way != 0] - grid.size if recourse else []] = 0
            active_set = ActiveSet(modes[: grid.size], modes[grid.size :])
            stopped = np.r_[
                active_set.output * (abs(active_set.output) == 1),
                active_set.voltage[grid.unit_bus] * regulation.holding,
            ]
            regulation, follows = at_limits(regulation, active_set.voltage), follows & (abs(active_set.output) != 1)
        follows_q = regulation.holding | (energised.running & ~energised.pv_units)
        holding = regulation.holding if recourse is None else regulation.holding & recourse.holding
        scale = np.ones(len(stopped)) if (origin := state.origin_at(around.point)) is None else origin.scale.flatten()
        if recourse is not None:
            scale[np.isin(2 * grid.size + np.arange(len(scale)), recourse.at)] = 1
        return cls(
            evolve(regulation, scheduled=point, holding=holding), part, np.r_[follows, follows_q], stopped, scale
        )


class Sensitivity:
    """The gradients of some limits, in states that have the circuit of `system`. Arrays have a row for each limit.

    `of` gives each limit's piece, in rising order. A rating's gradient is that of the flow's component along its
    present direction, or at right angles to that if the limit is marked `across`. If a state's Jacobian is singular,
    its limits are not `regular` and their gradients are 0.
    """

    def __init__(
        self, around: OutageFlows, system: System, pieces: Sequence[Piece], of: Ints, limits: Ints, across: Mask
    ) -> None:
        self.around, self.system, self.pieces, self.of, self._across = around, system, pieces, of, across
        self.states, n = [piece.regulation.state for piece in pieces], system.grid.size
        flows = [Flow(piece.regulation.scheduled) for piece in pieces]
        self.loading = Loading(system, around.point, self.states, flows)
        self.vm, self.va = np.nan_to_num(self.loading.at.vm, nan=1.0), np.nan_to_num(self.loading.at.va)
        self.value, self.lower, self.upper = self.loading.of(of, limits)
        self.value[across] = 0
        family = family_of(system.grid, limits)
        self._rows = {name: np.flatnonzero(family == k) for k, name in enumerate(FAMILIES)}
        self._position = limits - family_starts(system.grid)[family]
        self._by_x, self._by_outputs = np.zeros((len(of), 2 * n)), np.zeros((len(of), 2 * len(system.grid.unit_bus)))
        self._direct()
        self.adjoint = self._adjoint()
        self.regular = np.isfinite(self.adjoint).all(axis=1) & np.isfinite(self.value)
        self.adjoint[~self.regular] = 0

    def by_set_points(self) -> Floats:
        """With respect to the state's own `Grid.vector`. Only the entries of set-points are meaningful."""
        topology, n, by_x = self.system.grid.topology, self.system.grid.size, self._by_x.copy()
        buses = np.r_[topology.f, topology.t]
        at_buses = sparse.csr_array((np.ones(len(buses)), (buses, np.arange(len(buses)))), shape=(n, len(buses)))
        by_x[:, n:] -= (at_buses @ self._slopes[:, 1:].reshape(len(by_x), -1).T).T
        by_x[:, n:] -= self._weighted(self.system.by_magnitude(self.vm[self.of]))
        settings = [direct - terms for direct, terms in map(self._by_setting, range(len(self.system.grid.settings)))]
        return np.hstack([by_x, self._by_units, *settings])

    def by_base_and_limits(self, most_branches: int) -> tuple[Sparse, Sparse]:
        """The gradients with respect to the parent's `Grid.vector`, at fixed recourse, and those of `LimitSlopes`."""
        around, grid, n = self.around, self.system.grid, self.system.grid.size
        base = branch_slopes(around.system, [around.base], stacked([around.point]), 0 * self.of, self.adjoint)
        angle, v_from, v_to = (base - self._slopes).transpose(1, 0, 2)
        effect = (abs(angle) + abs(v_from - v_to) / 2) * abs(grid.impedance) + abs(v_from + v_to) * _VOLTAGE_PER_FLOW
        floor = np.maximum(effect.max(axis=1, initial=0), 0.02) * _NEGLIGIBLE / most_branches**2
        floor[self._across] *= _COARSER_ACROSS
        crowded = np.flatnonzero((effect >= floor[:, None]).sum(axis=1) > most_branches)
        if len(crowded):
            floor[crowded] = np.partition(effect[crowded], -most_branches, axis=1)[:, -most_branches]
        kept = effect >= floor[:, None]

        by_x, vm = self._by_x.copy(), np.nan_to_num(around.point.vm, nan=1.0)
        by_x[self._rows["tie_vm"], n + self._position[self._rows["tie_vm"]]] = 0
        shunt = around.system.by_magnitude(vm) - self.system.by_magnitude(self.vm[self.of])
        by_x[:, n:] += _above(self._weighted(shunt), floor / _VOLTAGE_PER_FLOW)
        stays = np.tile(around.base.energised.running, 2) & ~np.array([piece.follows for piece in self.pieces])[self.of]
        by_outputs = self._by_outputs * ~stays - _above((self._by_units - self._by_outputs) * stays, floor)
        by_outputs += self._by_units * ~stays * (np.array([piece.scale for piece in self.pieces]) - 1)[self.of]
        by_settings = []
        for number, setting in enumerate(grid.settings):
            at_base = around.system.by_setting(setting, vm, np.nan_to_num(around.point.va), around.base.opened)
            direct, terms = self._by_setting(number)
            terms = self._of_setting(setting.table, *at_base) - terms
            # A setting's term nearly cancels its branch's other terms, so all are kept or dropped together.
            on_buses = setting.table == "buses"
            by_settings.append(direct + (_above(terms, floor * _VOLTAGE_PER_FLOW) if on_buses else terms * kept))
        dense, (r, b) = np.hstack([by_x, by_outputs, *by_settings]), np.nonzero(kept)
        own = np.divmod(np.flatnonzero(dense), dense.shape[1])
        rows, columns = np.r_[own[0], np.tile(r, 4)], np.r_[own[1], self.system.end_indices[:, b].ravel()]
        entries = np.concatenate([dense[own], angle[r, b], -angle[r, b], v_from[r, b], v_to[r, b]])
        return sparse.csr_array((entries, (rows, columns)), shape=dense.shape), self._by_limits(
            self._by_outputs - by_outputs, floor
        )

    def _by_limits(self, by_fixed_outputs: Floats, floor: Floats) -> Sparse:
        """With respect to the limits of the units that have stopped, and to the weights of those that share."""
        grid, stopped = self.system.grid, np.array([piece.stopped for piece in self.pieces])[self.of]
        size, first, units = len(grid.scaling), 2 * grid.size, len(grid.unit_bus)
        row, output = np.nonzero(by_fixed_outputs * stopped)
        shares = np.array([state.coupling.weight > 0 for state in self.states]) & np.array(
            [piece.follows[:units] for piece in self.pieces]
        )
        by_weight = self._by_units[:, :units] * ((self.loading.at.p - self.around.point.p) * shares)[self.of]
        sharing, unit = np.nonzero(abs(by_weight) > floor[:, None] * abs(grid.p_max))
        columns = first + np.r_[output + size * (stopped[row, output] > 0), unit + 2 * size]
        entries = np.r_[by_fixed_outputs[row, output], by_weight[sharing, unit]]
        return sparse.csr_array((entries, (np.r_[row, sharing], columns)), shape=(len(self.of), 3 * size))

    @cached_property
    def _slopes(self) -> Floats:
        return branch_slopes(self.system, self.states, self.loading.at, self.of, self.adjoint)

    @cached_property
    def _by_units(self) -> Floats:
        bus = self.system.grid.unit_bus
        return self._by_outputs + self.adjoint[:, np.r_[bus, self.system.grid.size + bus]]

    def _weighted(self, power: Complexes, buses: Ints | slice = slice(None)) -> Floats:
        on_p, on_q = np.hsplit(self.adjoint, 2)
        return on_p[:, buses] * power.real + on_q[:, buses] * power.imag

    def _of_setting(self, table: str, ends: Complexes, buses: Complexes) -> Floats:
        if table == "buses":
            return self._weighted(buses)
        return np.add(*np.hsplit(self._weighted(ends, self.system.ends.near), 2))

    def _by_setting(self, number: int) -> tuple[Floats, Floats]:
        """The partial derivatives of the quantities, and of λᵀ × the power balance, with respect to one setting."""
        setting, (row, end, weight) = self.system.grid.settings[number], self._ends
        each = zip(self.vm, self.va, (state.opened for state in self.states), strict=True)
        ends, buses = map(np.array, zip(*(self.system.by_setting(setting, *one) for one in each), strict=True))
        terms = self._of_setting(setting.table, ends[self.of], buses[self.of])
        direct = np.zeros(terms.shape)
        if setting.table == "branches":
            np.add.at(direct, (row, end % terms.shape[1]), (ends[self.of[row], end] * weight).real)
        return direct, terms

    def _direct(self) -> None:
        """The partial derivatives with respect to voltages, outputs, and the power into branch ends."""
        grid, n, linear, rows = self.system.grid, self.system.grid.size, self.system.grid.linear, self._rows
        at, by_x, (by_p, by_q) = (
            {k: self._position[v] for k, v in rows.items()},
            self._by_x,
            np.hsplit(self._by_outputs, 2),
        )
        by_x[rows["vm"], n + at["vm"]], by_x[rows["tie_vm"], n + at["tie_vm"]] = 1, COUPLING_WEIGHTS["vm"]
        for name, weights in (("p", by_p), ("q", by_q)):
            moving = self.loading.rows(lambda state, name=name: movable(state, name))  # type: ignore[misc]
            weights[rows[name]] = (grid.unit_bus == at[name][:, None]) & moving[self.of[rows[name]]]
        for k, bus in zip(rows["tie_p"].tolist(), at["tie_p"].tolist(), strict=True):
            by_p[k] = COUPLING_WEIGHTS["p"] * sharing_alone(grid, self.states[self.of[k]], bus)
        by_x[rows["angle"], grid.topology.f[at["angle"]]], by_x[rows["angle"], grid.topology.t[at["angle"]]] = 1, -1
        if len(of := self.of[rows["linear"]]):
            point = Point(self.vm[of], self.va[of], self.loading.at.p[of], self.loading.at.q[of])
            slopes = linear.slopes(at["linear"], point, self.loading.rows(lambda state: state.energised.running)[of])
            by_p[rows["linear"]], by_q[rows["linear"]], by_x[rows["linear"], n:] = slopes
        metered, rated = linear.flow[at["linear"]].tocoo(), rows["rating"]
        row, end = np.r_[rated, rows["linear"][metered.row]], np.r_[at["rating"], metered.col]
        ends, state, each = self.system.ends[end], self.of[row], np.arange(len(row))
        closed = self.loading.rows(lambda one: one.closed)[state, end % max(len(grid.tap), 1)]
        voltages = (np.r_[values[state, ends.near], values[state, ends.far]] for values in (self.vm, self.va))
        flows = Ends(each, each + len(each), ends.yff * closed, ends.yft * closed).at(*voltages)

        own, near = slice(len(rated)), n + ends.near[: len(rated)]
        weight = np.exp(-1j * np.angle(flows.power()[own])) * np.where(self._across[rated], -1j, 1)
        if grid.study.flow_limit == "current":
            weight *= grid.current_scale[at["rating"]] / flows.a[own]
            by_x[rated, near] = -self.value[rated] / flows.a[own]
        elif grid.study.flow_limit == "mixed":
            current = grid.limits_current[at["rating"] % max(len(grid.tap), 1)] & ~self._across[rated]
            by_x[rated, near] = -self.upper[rated] * current
        self._ends = row, end, np.r_[weight, metered.data]
        np.add.at(by_x, (row, self.system.end_indices[:, end]), (flows.jacobian() * self._ends[2]).real)

    def _adjoint(self) -> Floats:
        """Solves for λ. Where an angle or a magnitude is fixed, its Jacobian index stands for the bus's P or Q."""
        grid, n, of = self.system.grid, self.system.grid.size, self.of
        regulation, (by_p, by_q) = [piece.regulation for piece in self.pieces], np.hsplit(self._by_outputs, 2)
        fixed = np.array([one.fixed() for one in regulation])
        right = self._by_x * ~fixed[of]
        row, unit = np.nonzero(by_q * np.array([one.holding for one in regulation])[of])
        first = np.unique(row * n + grid.unit_bus[unit], return_index=True)[1]
        row, unit, bus = row[first], unit[first], grid.unit_bus[unit[first]]
        target, weight = (np.array([getattr(one.plants, name) for one in regulation]) for name in ("target", "weight"))
        np.add.at(right, (row, n + target[of[row], bus]), -by_q[row, unit] * weight[of[row], bus])
        of_slack = self._rows["tie_p"][~by_p[self._rows["tie_p"]].any(axis=1)]
        right[of_slack, self._position[of_slack]] = -COUPLING_WEIGHTS["p"]
        part, shared = np.array([piece.part for piece in self.pieces]), np.flatnonzero([r.shared for r in regulation])
        row, unit = np.nonzero(by_p * part[of] * ~np.isin(of, shared)[:, None])
        np.add.at(right, (row, grid.unit_bus[unit]), -by_p[row, unit] * part[of[row], unit])
        if not len(shared):
            return adjoints(self.system, regulation, self.loading.at, of, right)

        # A shared balance needs one more solve for each state: the slack buses' response to an injection at any bus.
        first = np.searchsorted(of, np.arange(len(regulation) + 1))
        right = np.insert(right, first[:-1], fixed & (np.arange(2 * n) < n), axis=0)
        extended = np.insert(of, first[:-1], np.arange(len(regulation)))
        solved = adjoints(self.system, regulation, self.loading.at, extended, right)
        spreads = first[:-1] + np.arange(len(regulation))
        adjoint = np.delete(solved, spreads, axis=0)
        for k in shared.tolist():
            energised, own, spread = self.states[k].energised, slice(first[k], first[k + 1]), solved[spreads[k]]
            covers = energised.island[:, None] == energised.island[energised.slack_buses]
            parts = part[k, :, None] * covers[grid.unit_bus]
            amount = -((by_p[own] + adjoint[own, grid.unit_bus]) @ parts) / (spread[grid.unit_bus] @ parts)
            adjoint[own] += np.tile(amount @ covers.T, 2) * spread
        return adjoint


class Chained(Sensitivity):
    """The same for any linear functions of one state's `Grid.vector`, with these `weights`, in place of limits."""

    def __init__(self, around: OutageFlows, piece: Piece, weights: Floats) -> None:
        point, state, none = piece.regulation.scheduled, piece.regulation.state, np.zeros(len(weights), int)
        self._weights = weights
        super().__init__(around, around.system.at(point).of(state), [piece], none, none, none > 0)

    def _direct(self) -> None:
        edges = np.cumsum(
            [self._by_x.shape[1], self._by_outputs.shape[1], *(len(one.given) for one in self.system.grid.settings)]
        )
        self._by_x, self._by_outputs, *self._by_settings = np.hsplit(self._weights, edges[:-1])
        self._ends = np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex)

    def _by_setting(self, number: int) -> tuple[Floats, Floats]:
        return self._by_settings[number], super()._by_setting(number)[1]


def _above(values: Floats, floor: Floats) -> Floats:
    return values * (abs(values) >= floor[:, None])
