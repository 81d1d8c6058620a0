"""What the units do in a power flow: who holds a voltage, and who covers the imbalance."""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.expand.states import State


@frozen(eq=False)
class Controls:
    """Units inject their `scheduled` output, except as they balance or hold a `scheduled` voltage."""

    grid: Grid
    state: State
    scheduled: Point
    holding: Mask
    """Units that adjust their reactive output to hold their bus's voltage."""

    @classmethod
    def after(cls, grid: Grid, state: State, base: Point) -> "Controls":
        supply = state.supply
        scheduled = Point(base.vm, base.va, base.p * supply.running, base.q * supply.running)
        return cls(grid, state, scheduled, supply.regulating)

    @property
    def shared(self) -> bool:
        return self.state.ties is not None and bool(self.state.ties.sharing.any())

    def fixed(self) -> Mask:
        """The slots that are no unknowns."""
        supply = self.state.supply
        fixed = np.concatenate([~supply.live, ~supply.live])
        fixed[supply.references] = fixed[self.grid.size + self.grid.unit_bus[self.holding]] = True
        return fixed

    def outputs(self, imbalance: Floats) -> tuple[Floats, Floats]:
        """Each unit's P when each reference has this much to cover, and its part of any further imbalance."""
        grid, supply = self.grid, self.state.supply
        p, part = self.scheduled.p.copy(), np.zeros(len(self.scheduled.p))
        for reference, amount in zip(supply.references, imbalance, strict=True):
            if self.shared:
                units = np.flatnonzero(
                    (self.state.tied.weight > 0) & (supply.island[grid.unit_bus] == supply.island[reference])
                )
                room = grid.p_max[units] - p[units] if amount >= 0 else p[units] - grid.p_min[units]
                moves, part[units] = _fill(abs(amount), self.state.tied.weight[units], np.maximum(room, 0))
                p[units] += np.sign(amount) * moves
                if part[units].any():
                    continue
                amount -= np.sign(amount) * moves.sum()
            units = np.flatnonzero(supply.balancing & (grid.unit_bus == reference))
            p[units] = split(
                p[units],
                np.zeros(len(units), int),
                np.array([amount]),
                grid.p_min[units],
                grid.p_max[units],
                onward=self.shared,
            )
            part[units] = 1 / max(len(units), 1)
        return p, part

    def point(self, vm: Floats, va: Floats, drawn: Complexes) -> Point:
        """The state at solved voltages, where each bus draws this power."""
        grid, supply, scheduled = self.grid, self.state.supply, self.scheduled
        p = self.outputs(self.imbalance(drawn.real))[0]
        q, at = scheduled.q.copy(), self.holding
        q[at] = split(q[at], grid.unit_bus[at], drawn.imag - grid.per_bus(q), grid.q_min[at], grid.q_max[at])
        turn = np.zeros(supply.island.max() + 1)
        turn[supply.island[supply.anchors]] = scheduled.va[supply.anchors] - va[supply.anchors]
        return Point(np.where(supply.live, vm, np.nan), np.where(supply.live, va + turn[supply.island], np.nan), p, q)

    def imbalance(self, drawn: Floats) -> Floats:
        """What each reference must see covered beyond the schedule, when each bus draws this active power."""
        supply = self.state.supply
        short = (drawn - self.grid.per_bus(self.scheduled.p)) * supply.live
        return (
            np.bincount(supply.island, short)[supply.island[supply.references]]
            if self.shared
            else short[supply.references]
        )


def _fill(amount: float, weight: Floats, room: Floats) -> tuple[Floats, Floats]:
    """Moves in proportion to weight, each stopping at its room, that sum to `amount` if they can."""
    full_at = room / weight
    order = np.argsort(full_at)
    moving = np.cumsum(weight[order][::-1])[::-1]
    used = np.r_[0.0, np.cumsum(room[order])[:-1]]
    full = int(np.searchsorted(used + full_at[order] * moving, amount, side="right"))
    if full == len(weight):
        return room, np.zeros(len(weight))
    part = np.zeros(len(weight))
    part[order[full:]] = weight[order[full:]] / moving[full]
    return np.minimum(weight * (amount - used[full]) / moving[full], room), part


def split(before: Floats, group: Ints, change: Floats, lower: Floats, upper: Floats, *, onward: bool = False) -> Floats:
    """Outputs whose sum in each group has moved by `change`, passing limits no more than the group must.

    With `onward`, every unit moves the way of the change, even one that starts outside its limits.
    """
    size = len(change)
    count = np.bincount(group, minlength=size)
    if count.max(initial=0) <= 1:
        return before + change[group]
    start = before if onward else np.clip(before, lower, upper)
    need = (change + np.bincount(group, before - start, size))[group]
    room = np.clip(np.where(need > 0, upper - start, start - lower), 0, abs(need))
    total = np.bincount(group, room, size)[group]
    within = room * np.minimum(abs(need) / np.maximum(total, 1e-300), 1)
    outputs: Floats = start + np.sign(need) * (within + np.maximum(abs(need) - total, 0) / count[group])
    return outputs
