"""How near states are to their limits. This is the search's own measure; the verifier decides every verdict.

Limits are numbered through the `FAMILIES` in turn. Output limits are per bus, since a power flow determines only the
sum of a bus's outputs. The last two families are the coupling constraints that a power flow does not enforce by itself:
those on a slack bus's output, and those on voltages that no unit holds.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point, Range
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.options import COUPLING_SCALES
from ccopf_dsl.solve.powerflow.batch import Flow
from ccopf_dsl.solve.powerflow.compiled import stacked
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.tuning import COUPLING_WEIGHT

FAMILIES = ("vm", "p", "q", "rating", "angle", "linear", "tie_p", "tie_vm")
COUPLING_WEIGHTS = {name: COUPLING_WEIGHT * scale for name, scale in COUPLING_SCALES.items()}
"""For each quantity, the weight in the infeasibility of a violation of its coupling constraint."""


def family_starts(grid: Grid) -> Ints:
    """The number of each family's first limit, and then the count of all."""
    n, branches = grid.size, len(grid.impedance)
    return np.array([*accumulate((0, n, n, n, 2 * branches, branches, len(grid.linear), n, n))])


def first_limits(grid: Grid) -> dict[str, int]:
    """The number of each family's first limit, by the family's name."""
    return dict(zip(FAMILIES, family_starts(grid).tolist(), strict=False))


def family_of(grid: Grid, limits: Ints) -> Ints:
    """The position in `FAMILIES` of each of these limits."""
    return np.searchsorted(family_starts(grid), limits, side="right") - 1


def movable(state: State, quantity: str) -> Mask:
    """The units whose "p" or "q" can change in this state. Only these units' limits add up to their bus's limit."""
    energised, coupling = state.energised, state.coupling
    if quantity == "q":
        return energised.pv_units
    return (
        energised.running
        & (coupling.reach["p"] != 0)
        & (~coupling.sharing | (coupling.weight > 0) | energised.slack_units)
    )


class Loading:
    """The limited quantities of states that share a grid and the parent `base`. Arrays have a row for each state.

    A flow that comes without its branches' powers must have the circuit of `system`.
    """

    def __init__(self, system: System, base: Point, states: Sequence[State], flows: Sequence[Flow]) -> None:
        self.system, self.grid, self.base, self.states, self.flows = system, states[0].grid, base, states, flows
        self.at = stacked([flow.point for flow in flows])

    @property
    def power(self) -> Complexes:
        """The power into each branch end."""
        return np.array(self._powers)

    @cached_property
    def _powers(self) -> list[Complexes]:
        def power(state: State, point: Point) -> Complexes:
            return self.system.flows(np.nan_to_num(point.vm, nan=1.0), np.nan_to_num(point.va), state.opened).power()

        pairs = zip(self.states, self.flows, strict=True)
        return [power(state, flow.point) if flow.power is None else flow.power for state, flow in pairs]

    def rows(self, of: Callable[[State], Any]) -> Any:
        return np.array([of(state) for state in self.states])

    def _limits(self, name: str) -> Range:
        """One row for each state, unless all the states share their limits."""
        first = self.states[0].limits[name]
        if all(state.limits[name] is first for state in self.states):
            return first
        return Range(*self.rows(lambda state: state.limits[name]).transpose(1, 0, 2))

    def family(self, name: str) -> tuple[Floats, Floats, Floats]:
        """Each limit's value, or NaN where it does not apply, and its lower and upper ends."""
        grid, at = self.grid, self.at
        if name.startswith("tie_"):
            return self._voltage_ties() if name == "tie_vm" else self._slack_ties()
        lower, upper = self._limits(name)
        if name == "vm":
            return at.vm, lower, upper
        if name in ("p", "q"):
            moving = self.rows(lambda state: movable(state, name))
            value, lower, upper = (self._per_bus(moving, values) for values in (at[name], lower, upper))
            return np.where(self._per_bus(moving, 1.0) > 0, value, np.nan), lower, upper
        if name == "linear":
            value = grid.linear.values(at, self.power.real, self.rows(lambda state: state.energised.running))
            return np.where(self.rows(lambda state: state.energised.linear), value, np.nan), lower, upper
        if name == "angle":
            value = at.va.take(grid.topology.f, axis=1) - at.va.take(grid.topology.t, axis=1)
            value[~self.rows(lambda state: state.closed)] = np.nan
            return value, lower, upper
        value, lower, upper = np.empty((len(at.vm), len(self.system.ends))), np.tile(lower, 2), np.tile(upper, 2)
        for row, power in zip(value, self._powers, strict=True):
            np.abs(power, out=row)
        if grid.study.flow_limit == "current":
            value *= grid.current_scale / at.vm[:, self.system.ends.near]
        elif grid.study.flow_limit == "mixed":
            current = np.tile(grid.limits_current, 2) & np.isfinite(upper)
            value -= np.where(current, upper, 0) * (at.vm[:, self.system.ends.near] - 1)
        return value, lower, upper

    def of(self, states: Ints, limits: Ints) -> Floats:
        """The value, the lower end and the upper end of each of these limits, in its state."""
        starts, family, found = family_starts(self.grid), family_of(self.grid, limits), np.empty((3, len(limits)))
        for number in np.unique(family).tolist():
            own = family == number
            sides = np.broadcast_arrays(*self.family(FAMILIES[number]))
            found[:, own] = [side[states[own], limits[own] - starts[number]] for side in sides]
        return found

    def ratings(self, states: Ints, limits: Ints) -> Floats:
        """The upper end of each of these limits on flows, in its state."""
        upper, first = np.atleast_2d(self._limits("rating").upper), first_limits(self.grid)["rating"]
        return upper[states % len(upper), (limits - first) % upper.shape[1]]

    def passed(self, floor: float, families: Sequence[str] = FAMILIES) -> tuple[Ints, Ints, Floats]:
        """The state, the number and the excess of each limit that is passed by more than `floor`, by state."""
        starts, found, determined = family_starts(self.grid), [], all(s.coupling.determined for s in self.states)
        for name in families:
            if not (name.startswith("tie_") and determined) and (name != "linear" or len(self.grid.linear)):
                state, position, excess = self._passed(name, floor)
                found.append((state, position + starts[FAMILIES.index(name)], excess))
        state, limit, excess = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(state, kind="stable")
        return state[order], limit[order], excess[order]

    def _passed(self, name: str, floor: float) -> tuple[Ints, Ints, Floats]:
        if name in ("p", "q") and floor > 0:
            # As in the check, a unit past its limit counts even if another at its bus has room.
            own = abs(self.at[name] - np.clip(self.at[name], *self._limits(name)))
            state, unit = np.nonzero((own > 0) & self.rows(lambda state: state.energised.running))
            buses, which = np.unique(state * self.grid.size + self.grid.unit_bus[unit], return_inverse=True)
            excess = np.bincount(which, own[state, unit], len(buses)).astype(float)
            return *np.divmod(buses[excess > floor], self.grid.size), excess[excess > floor]
        value, lower, upper = self.family(name)
        beyond = (value > upper + floor) if name == "rating" else (value > upper + floor) | (value < lower - floor)
        state, position = np.divmod(np.flatnonzero(beyond), value.shape[1] or 1)
        lower, upper = (np.broadcast_to(side, value.shape)[state, position] for side in (lower, upper))
        own = value[state, position]
        excess, counts = np.maximum(own - upper, lower - own), np.ones(len(own), bool)
        if name == "rating":
            # A branch counts at its worse end.
            half = value.shape[1] // 2
            other = value[state, (position + half) % max(2 * half, 1)]
            counts = np.where(position < half, own >= other, own > other)
        return state[counts], position[counts], excess[counts]

    def _per_bus(self, units: Mask, values: Any) -> Floats:
        state, unit = np.nonzero(units)
        values, size = np.broadcast_to(values, units.shape)[state, unit], self.grid.size
        total = np.bincount(state * size + self.grid.unit_bus[unit], values, len(units) * size)
        return total.reshape(-1, size).astype(float, copy=False)

    def _voltage_ties(self) -> tuple[Floats, Floats, Floats]:
        reach = self.rows(lambda state: state.coupling.reach["vm"])
        loose = np.isfinite(reach) & ((reach > 0) | ~self.rows(lambda state: state.energised.pv_buses))
        weight = COUPLING_WEIGHTS["vm"]
        return weight * np.where(loose, self.at.vm - self.base.vm, np.nan), -weight * reach, weight * reach

    def _slack_ties(self) -> tuple[Floats, Floats, Floats]:
        """A slack bus's output beyond what its units may move; with no slack unit, the sharing units' total."""
        slack, moved = self.rows(lambda state: state.energised.slack_units), self.at.p - self.base.p
        reach = self.rows(lambda state: state.coupling.reach["p"])
        beyond = self._per_bus(slack, moved - np.clip(moved, -reach, reach))
        sides = np.zeros((3, *beyond.shape))
        sides[0] = beyond
        for k, state in enumerate(self.states):
            for bus in state.energised.slack_buses.tolist() if state.coupling.unbacked else ():
                units = sharing_alone(self.grid, state, bus)
                sides[:, k, bus] += [p[units].sum() for p in (self.at.p[k], self.grid.p_min, self.grid.p_max)]
        sides *= COUPLING_WEIGHTS["p"]
        return sides[0], sides[1], sides[2]


def reserve(grid: Grid, state: State, point: Point) -> float:
    """How far the sharing units can move either way before a mismatch is left. Infinite if a slack backs them."""
    if not state.coupling.unbacked or state.energised.slack_units.any():
        return np.inf
    sharing, island = state.coupling.weight > 0, state.energised.island
    rooms = (
        np.bincount(island[grid.unit_bus], np.where(sharing, room, 0), grid.size)
        for room in (grid.p_max - point.p, point.p - grid.p_min)
    )
    return float(np.minimum(*rooms)[island[state.energised.slack_buses]].min(initial=np.inf))


def sharing_alone(grid: Grid, state: State, bus: int) -> Mask:
    """The units that share the imbalance of this bus's island, if no slack takes over when they reach their limits."""
    island = state.energised.island
    return (state.coupling.weight > 0) & (island[grid.unit_bus] == island[bus]) & state.coupling.unbacked


def mismatches(system: System, state: State, point: Point) -> Floats:
    """The P mismatch of every bus, and then the Q mismatch. A dead bus has none."""
    grid, vm, system = system.grid, np.nan_to_num(point.vm, nan=1.0), system.at(point).of(state)
    drawn = system.drawn(system.flows(vm, np.nan_to_num(point.va), state.opened), vm)
    lacking = (drawn - grid.per_bus(point.p) - 1j * grid.per_bus(point.q)) * state.energised.live
    return np.r_[lacking.real, lacking.imag]


def coupling_excess(state: State, parent: Point, point: Point, allowed: float) -> float:
    """The weighted sum of the moves beyond what the coupling constraints allow; 0 if none is more than `allowed`."""
    total, parent = 0.0, state.carried(parent)
    for name, reach in state.coupling.reach.items():
        excess = abs(point[name] - parent[name]) - reach
        if name == "p":
            excess = np.maximum(excess, (point.p - parent.p) * state.only_falling)
        total += COUPLING_WEIGHTS.get(name, COUPLING_WEIGHT) * float(excess[excess > allowed].sum()) * (name != "shed")
    return total
