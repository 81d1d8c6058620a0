"""What the units do in a power flow: who holds a voltage, and who covers the imbalance."""

from functools import cached_property

import numpy as np
from attrs import evolve, field, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.plants import Plants
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State

_SWITCH_IMPEDANCE = 2e-5
"""In p.u. A branch with less impedance than this acts as a switch."""


@frozen(eq=False)
class Regulation:
    """Each unit injects its `scheduled` output, unless it balances its island or holds a `scheduled` voltage."""

    grid: Grid
    state: State
    scheduled: Point
    holding: Mask
    """Units that adjust their reactive output to hold a voltage."""
    switching: Mask = field()
    """Buses that give up their voltage at a reactive limit."""
    governors: Floats = field()
    """Three rows over the units: each one's weight in sharing the imbalance, and the outputs at which it stops."""
    mismatch: Floats | None = None
    """A priced mismatch, which the power flow treats as an injection: P at every bus, and then Q."""

    @switching.default
    def _as_tied(self) -> Mask:
        return self.state.coupled_by.switching if self.state.coupled_by else np.zeros(self.grid.size, bool)

    @governors.default
    def _as_shared(self) -> Floats:
        weight = self.state.coupled_by.weight if self.state.coupled_by else np.zeros(len(self.holding))
        return np.array([weight, self.grid.p_min, self.grid.p_max])

    @classmethod
    def after(cls, grid: Grid, state: State, base: Point) -> "Regulation":
        energised, base = state.energised, state.carried(base)
        settings = {one.name: np.where(state.present(one), base[one.name], one.absent) for one in grid.settings}
        scheduled = evolve(base, p=base.p * energised.running, q=base.q * energised.running, settings=settings)
        if state.changes is not None and len(state.changes.closing):
            scheduled = _levelled(grid, state, scheduled)
        return cls(grid, state, scheduled, energised.pv_units)

    def of(self, state: State) -> "Regulation":
        """The same for another state, which has the same buses and units energised."""
        return Regulation(self.grid, state, self.scheduled, self.holding, self.switching, self.governors)

    @property
    def key(self) -> tuple[int, ...]:
        """Equal for regulations that `of` made from one another."""
        return id(self.scheduled), id(self.holding), id(self.switching), id(self.governors), id(self.state.energised)

    @property
    def shared(self) -> bool:
        return bool(self.governors[0].any())

    def fixed(self) -> Mask:
        """The angles, and then the magnitudes, that the power flow does not solve for."""
        fixed = np.tile(~self.state.energised.live, 2)
        fixed[self.state.energised.slack_buses] = True
        fixed[self.grid.size :] |= self.plants.regulated
        return fixed

    @cached_property
    def plants(self) -> Plants:
        """The plants that hold a voltage."""
        every = self.state.energised.plants
        return (
            every if self.holding is self.state.energised.pv_units else every.among(self.grid.per_bus(self.holding) > 0)
        )

    def outputs(self, imbalance: Floats) -> Floats:
        """Each unit's P, given the `imbalance` at each slack bus."""
        grid, energised, p = self.grid, self.state.energised, self.scheduled.p.copy()
        for reference, amount in zip(energised.slack_buses, imbalance, strict=True):
            if self.shared:
                weight, lowest, highest = self.governors
                units = np.flatnonzero((weight > 0) & (energised.island[grid.unit_bus] == energised.island[reference]))
                room = highest[units] - p[units] if amount >= 0 else p[units] - lowest[units]
                moves, part = fill(abs(amount), weight[units], np.maximum(room, 0))
                p[units] += np.sign(amount) * moves
                if part.any():
                    continue
                amount -= np.sign(amount) * moves.sum()
            units = np.flatnonzero(energised.slack_units & (grid.unit_bus == reference))
            limits = grid.p_min[units], grid.p_max[units]
            p[units] = split(p[units], 0 * units, np.array([amount]), *limits, onward=self.shared)
        return p

    def imbalance(self, drawn: Floats) -> Floats:
        """For each slack bus, the power that its island needs beyond the schedule. `drawn` is P at each bus."""
        energised = self.state.energised
        short = (drawn - self.grid.per_bus(self.scheduled.p)) * energised.live
        return (
            np.bincount(energised.island, short)[energised.island[energised.slack_buses]]
            if self.shared
            else short[energised.slack_buses]
        )


def fill(amount: Floats, weight: Floats, room: Floats) -> tuple[Floats, Floats]:
    """Divides `amount` among the units of the last axis by `weight`, giving none more than its `room`.

    Returns each unit's move, and its share of any further amount.
    """
    room = np.where(weight > 0, room, 0)
    full = room <= 0
    while True:
        moving = weight * ~full
        part = moving / np.maximum(moving.sum(axis=-1, keepdims=True), 1e-300)
        moves = part * (amount - np.where(full, room, 0).sum(axis=-1, keepdims=True))
        if not (filled := (moves >= room) & ~full).any():
            return np.where(full, room, moves), part
        full |= filled


def split(before: Floats, group: Ints, change: Floats, lower: Floats, upper: Floats, *, onward: bool = False) -> Floats:
    """Divides each group's `change` among its units, which pass their limits only when all have reached them.

    A unit that starts outside its limits is brought back first. With `onward`, no unit moves against the change.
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


def _levelled(grid: Grid, state: State, start: Point) -> Point:
    """The start, with equal voltages at buses that closed switches join. A held voltage stays as it is.

    When a switch has just closed, a voltage across its tiny impedance would make Newton's method diverge.
    """
    switches = state.closed & (abs(grid.impedance) < _SWITCH_IMPEDANCE) & (grid.ratio == 1)
    if state.changes is None or not switches[state.changes.closing].any():
        return start
    group, energised, levelled = grid.topology.islands(switches), state.energised, {}
    angle_held = np.isin(np.arange(grid.size), np.r_[energised.slack_buses, energised.anchors])
    for name, held in (("vm", energised.plants.regulated), ("va", angle_held)):
        counted = held | (np.bincount(group, held) == 0)[group]
        mean = np.bincount(group, np.where(counted, start[name], 0)) / np.bincount(group, counted)
        levelled[name] = np.where(held, start[name], mean[group])
    return evolve(start, vm=levelled["vm"], va=levelled["va"])
