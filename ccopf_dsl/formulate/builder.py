"""Builds a `Stack`: each state's quantities, network and limits, then its ties, then the cost."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.description import MOST_OVERLOAD
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.expand.states import State, base_state, outage_states
from ccopf_dsl.formulate.ends import Ends
from ccopf_dsl.formulate.ledger import Ledger, Meaning, Table, Terms
from ccopf_dsl.formulate.lowering import add_ties, held
from ccopf_dsl.formulate.member import Cuts, Member
from ccopf_dsl.formulate.objective import add_costs
from ccopf_dsl.formulate.stack import NONE, Angles, Buses, Copy, Discs, Meters, Ratings, Stack

# Even soft voltage limits end somewhere, which keeps the solver off solutions that no grid would settle at.
_LOWEST_VOLTAGE, _HIGHEST_VOLTAGE = 0.3, 1.7
_TABLES: dict[str, Table] = {"va": "buses", "vm": "buses", "p": "units", "q": "units"}


def whole_study(grid: Grid, states: Sequence[State] | None = None) -> Stack:
    """The base state and these states (by default all that are not skipped), with hard limits."""
    base = base_state(grid)
    chosen = [s for s in outage_states(grid, base) if not s.skipped] if states is None else states
    return stack(grid, [Member(state) for state in (base, *chosen)])


def stack(grid: Grid, members: Sequence[Member], *, cost_weight: float = 1.0, cuts: Cuts | None = None) -> Stack:
    """The extended network of these states, the base state first."""
    builder = _Builder(grid)
    for member in members:
        builder.add_state(member)
    if cuts is not None:
        builder.add_cuts(cuts)
    costs = cost_weight * add_costs(builder.ledger, grid, builder.copies[0]) if cost_weight else None
    return builder.finish(costs, warm=members[0].start is not None)


def response(grid: Grid, base: State, point: Point, member: Member) -> Stack:
    """One post-outage state, tied to a base state that is fixed at `point`. There is no cost."""
    builder = _Builder(grid)
    builder.add_fixed(base, point)
    builder.add_state(member)
    return builder.finish(None, warm=True)


class _Builder:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.ends, self.ledger = grid, Ends.of(grid), Ledger()
        self.copies: list[Copy] = []
        self.base_is_fixed = False

    def add_fixed(self, state: State, point: Point) -> None:
        columns = {}
        for quantity, present in _present(state).items():
            values = getattr(point, quantity)[present]
            columns[quantity] = _spread(present, self.ledger.columns(values, values, values))
        absent = np.full(self.grid.size, NONE), np.full(len(state.base_closed), NONE)
        self.copies.append(Copy(state, **columns, bus=absent[0], branch=absent[1]))
        self.base_is_fixed = True

    def add_state(self, member: Member) -> None:
        """One state, as a list of what it must obey."""
        copy = self._network(member, self._quantities(member))
        self.copies.append(copy)
        self._power_balance(copy, member)
        self._bounds(copy, member)
        if member.penalties.limits != 0:
            self._ratings(copy, member)
            self._angle_limits(copy, member)
        self._linear_limits(copy, member)
        if member.state.ties is not None:
            add_ties(self.ledger, self.grid, self.copies[0], copy, member)

    def _quantities(self, member: Member) -> dict[str, Ints]:
        state, ledger = member.state, self.ledger
        before = self.copies[0].point(ledger.start) if self.copies else member.start or self.grid.set_points()
        start = member.start or before
        columns = {}
        for quantity, present in _present(state).items():
            shared = present & held(self.grid, member, quantity) if self.copies else np.zeros_like(present)
            values = getattr(start, quantity)
            values = np.where(np.isnan(values), getattr(before, quantity), values)
            columns[quantity] = _spread(present & ~shared, ledger.columns(values[present & ~shared]))
            if shared.any():
                columns[quantity][shared] = getattr(self.copies[0], quantity)[shared]
        if not self.copies:
            anchors = state.supply.anchors
            angle = np.radians(self.grid.study.network.tables.buses["va"][anchors])
            ledger.lower[columns["va"][anchors]] = ledger.upper[columns["va"][anchors]] = angle
        return columns

    def _network(self, member: Member, columns: dict[str, Ints]) -> Copy:
        grid, state = self.grid, member.state
        live, closed = state.supply.live, state.closed
        vm, va = columns["vm"], columns["va"]
        balanced = np.ones(grid.size, bool)
        if self.copies and not self.base_is_fixed:
            base, f, t = self.copies[0], grid.topology.f, grid.topology.t
            balanced = (vm != base.vm) | (va != base.va)
            changed = state.base_closed & (balanced[f] | balanced[t] | ~closed)
            balanced[f[changed]] = balanced[t[changed]] = True
            for quantity in ("p", "q"):
                balanced[grid.unit_bus[columns[quantity] != getattr(base, quantity)]] = True
        fields = (vm, va, grid.load, grid.shunt, balanced)
        bus = _spread(live, self.ledger.add("buses", *(field[live] for field in fields)))
        ends = self.ends[self.ends.both(np.flatnonzero(closed))]
        halves = [half for field in (bus[ends.near], ends.own, ends.mutual) for half in field.reshape(2, -1)]
        return Copy(state, **columns, bus=bus, branch=_spread(closed, self.ledger.add("branches", *halves)))

    def _power_balance(self, copy: Copy, member: Member) -> None:
        running, buses = copy.state.supply.running, copy.bus[copy.bus != NONE]
        for quantity in ("p", "q"):
            self.ledger.add(quantity, copy.bus[self.grid.unit_bus[running]], getattr(copy, quantity)[running], 1.0)
            if member.penalties.balance is not None:
                for sign in (1.0, -1.0):
                    self.ledger.add(quantity, buses, self.ledger.excess(len(buses), member.penalties.balance), sign)

    def _bounds(self, copy: Copy, member: Member) -> None:
        grid, ledger, bounds = self.grid, self.ledger, copy.state.bounds
        for quantity, lower, upper in (
            ("vm", bounds.vm_min, bounds.vm_max),
            ("p", grid.p_min, grid.p_max),
            ("q", grid.q_min, grid.q_max),
        ):
            columns = getattr(copy, quantity)
            own = columns != NONE
            if copy is not self.copies[0]:
                # A shared column already obeys the base state's limits, which are never the wider.
                own &= columns != getattr(self.copies[0], quantity)
            own = np.flatnonzero(own)
            meaning: Meaning = (copy.state.name, quantity, _TABLES[quantity], own)
            columns, lower, upper = columns[own], lower[own] - member.leeway, upper[own] + member.leeway
            if member.penalties.limits is None:
                ledger.lower[columns], ledger.upper[columns] = lower, upper
                ledger.start[columns] = np.clip(ledger.start[columns], lower, upper)
                ledger.label(meaning, "columns", columns)
                continue
            if quantity == "vm":
                ledger.lower[columns] = np.minimum(lower, _LOWEST_VOLTAGE)
                ledger.upper[columns] = np.maximum(upper, _HIGHEST_VOLTAGE)
            if member.penalties.limits:
                ledger.differences(columns, np.full(len(own), NONE), lower, upper, meaning, member.penalties.limits)

    def _unchanged(self, copy: Copy, *quantities: str) -> Mask:
        """The branches whose ends share these quantities with the base state, which limits them already."""
        topology, base = self.grid.topology, self.copies[0]
        if copy is base or self.base_is_fixed:
            return np.zeros(len(topology.f), bool)
        same = np.all([getattr(copy, quantity) == getattr(base, quantity) for quantity in quantities], axis=0)
        unchanged: Mask = same[topology.f] & same[topology.t]
        return unchanged

    def _ratings(self, copy: Copy, member: Member) -> None:
        rating = copy.state.bounds.rating
        rating = rating + np.minimum(member.leeway, MOST_OVERLOAD / 2 * rating)
        implied = self._unchanged(copy, "vm", "va") & (rating >= self.grid.normal.rating)
        rated = np.flatnonzero((copy.branch != NONE) & np.isfinite(rating) & ~implied)
        excess = self.ledger.excess(len(rated), member.penalties.limits)
        meaning: Meaning = (copy.state.name, "rating", "branches", rated)
        self.ledger.add("ratings", copy.branch[rated], rating[rated], excess, meaning=meaning)

    def _angle_limits(self, copy: Copy, member: Member) -> None:
        grid = self.grid
        bounded = np.isfinite(grid.angle_min) | np.isfinite(grid.angle_max)
        at = np.flatnonzero((copy.branch != NONE) & bounded & ~self._unchanged(copy, "va"))
        pair = copy.va[grid.topology.f[at]], copy.va[grid.topology.t[at]]
        excess = self.ledger.excess(len(at), member.penalties.limits)
        meaning: Meaning = (copy.state.name, "angle", "branches", at)
        self.ledger.add("angles", *pair, grid.angle_min[at], grid.angle_max[at], excess, meaning=meaning)

    def _linear_limits(self, copy: Copy, member: Member) -> None:
        linear, base, ledger = self.grid.linear, self.copies[0], self.ledger
        applying = copy.state.supply.linear
        if copy is not base and not self.base_is_fixed and applying.any():
            moved = sum(abs(getattr(linear, q)) @ (getattr(copy, q) != getattr(base, q)) for q in ("p", "q", "vm"))
            applying = applying & ((moved + abs(linear.flow).sum(axis=1) > 0) | ~base.state.supply.linear)
        elif self.base_is_fixed and applying.any():
            applying = applying & ~(linear.physical & (abs(linear.p) @ (copy.p != base.p) == 0))
        at = np.flatnonzero(applying & (linear.physical | (member.penalties.limits != 0)))
        if not len(at):
            return
        branch = np.tile(copy.branch, 2)
        metered = (branch != NONE) & (abs(linear.flow[at]).sum(axis=0) > 0)
        point = copy.point(ledger.start)
        flows = self.ends[np.flatnonzero(metered)].at(point.vm, point.va).power().real
        meters = _spread(metered, ledger.columns(flows))
        ledger.add("meters", meters[metered], branch[metered], np.flatnonzero(metered) // len(copy.branch))
        terms: Terms = []
        for matrix, columns in ((linear.p, copy.p), (linear.q, copy.q), (linear.vm, copy.vm), (linear.flow, meters)):
            entries = matrix[at].tocoo()
            terms.append((entries.row, columns[entries.col], entries.data))
        soft = ~linear.physical[at]
        excess = _spread(soft, ledger.excess(int(soft.sum()), member.penalties.limits))
        eased = member.leeway * soft
        ledger.rows(
            terms, linear.lower[at] - eased, linear.upper[at] + eased, (copy.state.name, "linear", "linear", at), excess
        )

    def add_cuts(self, cuts: Cuts) -> None:
        ledger, base = self.ledger, self.copies[0]
        columns = np.r_[base.va, base.vm, base.p, base.q]
        excess = ledger.excess(int(cuts.group.max(initial=-1)) + 1, cuts.penalty)[cuts.group]
        plain, discs = np.flatnonzero(~cuts.disc), np.flatnonzero(cuts.disc)
        entries, offset = cuts.slopes[plain].tocoo(), cuts.offset[plain].real
        terms: Terms = [(entries.row, columns[entries.col], entries.data.real)]
        ledger.rows(
            terms, cuts.lower[plain] - offset, cuts.upper[plain] - offset, ("", "cut", "linear", plain), excess[plain]
        )
        entries = cuts.slopes[discs].tocoo()
        start = cuts.slopes[discs] @ np.append(ledger.start, 0.0)[columns] + cuts.offset[discs]
        parts = []
        for part in (np.real, np.imag):
            parts.append(ledger.columns(part(start)))
            terms = [(np.arange(len(discs)), parts[-1], 1.0), (entries.row, columns[entries.col], -part(entries.data))]
            ledger.rows(terms, part(cuts.offset[discs]), part(cuts.offset[discs]), ("", "estimate", "linear", discs))
        ledger.add("discs", *parts, cuts.upper[discs], excess[discs], meaning=("", "cut", "linear", discs))
        # Cuts go in together for speed; only now does each get its own label.
        bulk = [label for label in ledger.labels if label.kind == "cut"]
        ledger.labels = [label for label in ledger.labels if label.state]
        for label in bulk:
            for cut, index in zip(label.elements, label.index, strict=True):
                ledger.label(cuts.meanings[cut], label.place, np.full(len(cuts.meanings[cut][3]), index))

    def finish(self, generation: Floats | None, *, warm: bool) -> Stack:
        ledger = self.ledger
        costs = np.zeros((3, ledger.size)) if generation is None else generation
        costs[1] += ledger.price
        vm, va, load, shunt, balanced = ledger.joined("buses", int, int, complex, complex, bool)
        f, t, *admittances = ledger.joined("branches", int, int, complex, complex, complex, complex)
        row_lower, row_upper = ledger.joined("rows", float, float)
        column, branch, side = ledger.joined("meters", int, int, int)
        return Stack(
            grid=self.grid,
            copies=tuple(self.copies),
            lower=ledger.lower.copy(),
            upper=ledger.upper.copy(),
            start=np.clip(ledger.start, ledger.lower, ledger.upper),
            warm=warm,
            costs=costs,
            rows=ledger.matrix("entries", len(row_lower)),
            row_lower=row_lower,
            row_upper=row_upper,
            buses=Buses(vm, va, load, shunt, ledger.matrix("p", len(vm)), ledger.matrix("q", len(vm)), balanced),
            ends=Ends(np.r_[f, t], np.r_[t, f], np.concatenate(admittances[:2]), np.concatenate(admittances[2:])),
            ratings=Ratings(*ledger.joined("ratings", int, float, int)),
            angles=Angles(*ledger.joined("angles", int, int, float, float, int)),
            meters=Meters(column, branch + side * len(f)),
            discs=Discs(*ledger.joined("discs", int, int, float, int)),
            labels=tuple(ledger.labels),
        )


def _present(state: State) -> dict[str, Mask]:
    supply = state.supply
    return {"va": supply.live, "vm": supply.live, "p": supply.running, "q": supply.running}


def _spread(where: Mask, values: Any) -> Ints:
    spread = np.full(len(where), NONE)
    spread[where] = values
    return spread
