"""The check that every status rests on: one state against the AC equations, its limits and its ties."""

from collections.abc import Iterator
from itertools import repeat
from operator import attrgetter
from typing import Any

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.verify.physics import Circuit, circuit
from ccopf_dsl.verify.violation import Violation


def violations(grid: Grid, state: State, point: Point, base: Point, tolerance: float) -> list[Violation]:
    """Everything that `point` breaks by more than `tolerance` p.u., the worst first."""
    check = _Check(grid, state, point, tolerance)
    flows = circuit(grid, state, point)
    found = [*check.equations(flows), *check.limits(flows), *check.linear_limits(flows)]
    if state.ties is not None:
        found += [*check.holds(base), *check.shares(base), *check.switches(base)]
    return sorted(found, key=attrgetter("per_unit"), reverse=True)


@frozen
class _Check:
    grid: Grid
    state: State
    point: Point
    tolerance: float

    def equations(self, flows: Circuit) -> Iterator[Violation]:
        supply = self.state.supply
        yield from self._within("p_balance", "buses", supply.live, flows.mismatch.real, 0.0, "MW")
        yield from self._within("q_balance", "buses", supply.live, flows.mismatch.imag, 0.0, "MVAr")
        yield from self._within("p_max", "units", ~supply.running, self.point.p, 0.0, "MW")
        yield from self._within("q_max", "units", ~supply.running, self.point.q, 0.0, "MVAr")

    def limits(self, flows: Circuit) -> Iterator[Violation]:
        grid, point, bounds, closed = self.grid, self.point, self.state.bounds, self.state.closed
        live, running = self.state.supply.live, self.state.supply.running
        for name, table, where, value, lower, upper, unit in (
            ("vm", "buses", live, point.vm, bounds.vm_min, bounds.vm_max, "p.u."),
            ("p", "units", running, point.p, grid.p_min, grid.p_max, "MW"),
            ("q", "units", running, point.q, grid.q_min, grid.q_max, "MVAr"),
            ("angle", "branches", closed, flows.angle, grid.angle_min, grid.angle_max, "degrees"),
        ):
            yield from self._past(f"{name}_min", table, where, lower - value, value, lower, unit)
            yield from self._past(f"{name}_max", table, where, value - upper, value, upper, unit)
        kind, unit = ("flow", "MVA") if grid.study.flow_limit == "mva" else ("current", "MVA at 1 p.u.")
        yield from self._within(kind, "branches", closed, flows.loading, bounds.rating, unit)

    def linear_limits(self, flows: Circuit) -> Iterator[Violation]:
        linear, point = self.grid.linear, self.point
        if not len(linear):
            return
        values = linear.p @ point.p + linear.q @ point.q + linear.vm @ np.where(self.state.supply.live, point.vm, 0)
        values += linear.flow @ np.r_[flows.s_from.real, flows.s_to.real]
        excess = np.maximum(values - linear.upper, linear.lower - values)
        for row in np.flatnonzero(self.state.supply.linear & ~(excess <= self.tolerance)).tolist():
            (noun, id), scale = linear.elements[row], linear.scale[row]
            limit = np.clip(values[row], linear.lower[row], linear.upper[row])
            amount, value, limit = (float(scale * number) for number in (excess[row], values[row], limit))
            unit = linear.units[row]
            yield Violation(linear.kinds[row], f"{noun} {id}", amount, unit, id, value, limit, float(excess[row]))

    def holds(self, base: Point) -> Iterator[Violation]:
        for quantity, table, unit in (
            ("p", "units", "MW"),
            ("q", "units", "MVAr"),
            ("vm", "buses", "p.u."),
            ("va", "buses", "degrees"),
        ):
            reach = getattr(self.state.tied, quantity)
            moved = getattr(self.point, quantity) - getattr(base, quantity)
            yield from self._within("coupling", table, np.isfinite(reach), moved, reach, unit)

    def shares(self, base: Point) -> Iterator[Violation]:
        """Some one imbalance per island must explain every sharing unit's output."""
        grid, ties, supply = self.grid, self.state.tied, self.state.supply
        if not ties.sharing.any():
            return
        island = supply.island[grid.unit_bus]
        for one in np.unique(island[ties.sharing]):
            units = ties.sharing & (island == one)
            before, now, weight = base.p[units], self.point.p[units], ties.weight[units]
            lowest, highest = np.minimum(grid.p_min[units], before), np.maximum(grid.p_max[units], before)
            low, high = -40.0, 40.0
            for _ in range(64):
                middle = (low + high) / 2
                due = np.clip(before + weight * np.sinh(middle), lowest, highest)
                low, high = (middle, high) if due.sum() < now.sum() else (low, middle)
            off, rest = np.zeros(len(units)), now.sum() - due.sum()
            # What no unit has room for is the reference bus's to cover.
            covering = supply.balancing[units] & (abs(rest) > self.tolerance) & ((now - due) * rest > 0)
            off[units] = np.where(covering, 0.0, now - due)
            yield from self._within("coupling", "units", units, off, 0.0, "MW")

    def switches(self, base: Point) -> Iterator[Violation]:
        """A voltage may sag only at the bus's Qmax, and rise only at its Qmin."""
        grid, regulating, switching = self.grid, self.state.supply.regulating, self.state.tied.switching
        if not switching.any():
            return
        moved = self.point.vm - base.vm
        below_max = grid.per_bus(np.where(regulating, np.maximum(grid.q_max - self.point.q, 0), 0))
        above_min = grid.per_bus(np.where(regulating, np.maximum(self.point.q - grid.q_min, 0), 0))
        room = np.where(moved < 0, below_max, above_min)
        yield from self._within("coupling", "buses", switching & (room > self.tolerance), moved, 0.0, "p.u.")

    def _within(self, kind: str, table: str, where: Mask, value: Floats, reach: Any, unit: str) -> Iterator[Violation]:
        return self._past(kind, table, where, abs(value) - reach, value, reach, unit)

    def _past(
        self, kind: str, table: str, where: Mask, excess: Floats, value: Floats, limit: Any, unit: str
    ) -> Iterator[Violation]:
        # Written so that a NaN fails.
        at = np.flatnonzero(where & ~(excess <= self.tolerance))
        if not len(at):
            return iter(())
        scale = self.grid.scale(unit)
        ids, names = self.grid.names[table]
        positions = at.tolist()
        limits = np.broadcast_to(limit, where.shape)[at]
        columns = (
            repeat(kind), map(names.__getitem__, positions), (excess[at] * scale).tolist(), repeat(unit),
            map(ids.__getitem__, positions), (value[at] * scale).tolist(), (limits * scale).tolist(),
            excess[at].tolist(),
        )  # fmt: skip
        return map(Violation._make, zip(*columns, strict=False))
