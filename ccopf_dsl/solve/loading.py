"""How near a state is to each of its limits: the search's own measure, which decides nothing final.

Limits are numbered across the `FAMILIES`. Outputs count per bus, since a power flow fixes only their sum there.
"""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.powerflow.system import System

FAMILIES = ("vm", "p", "q", "rating", "angle", "linear")


@frozen(eq=False)
class Loading:
    """lower ≤ value ≤ upper for every limit. A rating has one for each branch end."""

    value: Floats
    lower: Floats
    upper: Floats
    power: Complexes
    """Into each branch end."""

    @property
    def excess(self) -> Floats:
        return np.maximum(self.value - self.upper, self.lower - self.value)


def family_starts(grid: Grid) -> Ints:
    """The number of each family's first limit, and then the count of all."""
    branches = len(grid.impedance)
    return np.cumsum([0, grid.size, grid.size, grid.size, 2 * branches, branches, len(grid.linear)])


def family_of(grid: Grid, limits: Ints) -> Ints:
    """The position in `FAMILIES` of each of these limits."""
    return np.searchsorted(family_starts(grid), limits, side="right") - 1


def movable(state: State, quantity: str) -> Mask:
    """The units whose "p" or "q" a power flow changes. The room that the others have is of no use to their bus."""
    energised, ties = state.energised, state.ties
    if quantity == "q":
        return energised.pv_units
    if ties is None:
        return energised.running
    return energised.running & (ties.reach["p"] != 0) & (~ties.sharing | (ties.weight > 0) | energised.slack_units)


def loading(system: System, state: State, point: Point) -> Loading:
    """`system` has the point's settings."""
    grid, energised, closed, linear = system.grid, state.energised, state.closed, system.grid.linear
    vm, va = np.where(energised.live, point.vm, 1.0), np.where(energised.live, point.va, 0.0)
    flows, limits = system.of(state).flows(vm, va, state.opened), state.limits
    power, fed = flows.power(), grid.per_bus(energised.running) > 0
    outputs = (
        (fed, *(grid.per_bus(np.where(moving, values, 0)) for values in (point[name], *limits[name])))
        for name, moving in (("p", movable(state, "p")), ("q", movable(state, "q")))
    )
    rows = linear.lower
    if len(linear):
        rows = linear.p @ point.p + linear.q @ point.q + linear.vm @ vm + linear.flow @ power.real
    rating, flow = [np.tile(side, 2) for side in limits["rating"]], abs(power)
    if grid.study.flow_limit == "current":
        flow /= flows.a
    elif grid.study.flow_limit == "mixed":
        flow -= np.where(np.tile(grid.limits_current, 2) & np.isfinite(rating[1]), rating[1], 0) * (flows.a - 1)
    families = (
        (energised.live, vm, *limits["vm"]),
        *outputs,
        (np.tile(closed, 2), flow, *rating),
        (closed, va[grid.topology.f] - va[grid.topology.t], *limits["angle"]),
        (energised.linear, rows, *limits["linear"]),
    )
    applies, value, lower, upper = (np.concatenate(field) for field in zip(*families, strict=True))
    lower[~applies], upper[~applies] = -np.inf, np.inf
    return Loading(value, lower, upper, power)


def as_reported(grid: Grid, state: State, point: Point, excess: Floats) -> Floats:
    """The same, but a branch counts at its worse end, and a unit even where another at its bus has room."""
    starts = dict(zip(FAMILIES, family_starts(grid).tolist(), strict=False))
    at_from, at_to = excess[starts["rating"] : starts["angle"]].reshape(2, -1)
    to_is_worse = at_to > at_from
    at_from[to_is_worse], at_to[~to_is_worse] = -np.inf, -np.inf
    for name in ("p", "q"):
        own = np.where(state.energised.running, abs(point[name] - np.clip(point[name], *state.limits[name])), 0)
        excess[starts[name] : starts[name] + grid.size] = grid.per_bus(own)
    return excess


def mismatch(system: System, state: State, point: Point) -> Floats:
    """The size of each live bus's mismatch in P, and then in Q."""
    grid, vm, system = system.grid, np.nan_to_num(point.vm, nan=1.0), system.at(point).of(state)
    drawn = system.drawn(system.flows(vm, np.nan_to_num(point.va), state.opened), vm)
    lacking = (drawn - grid.per_bus(point.p) - 1j * grid.per_bus(point.q))[state.energised.live]
    return abs(np.r_[lacking.real, lacking.imag])


def tie_excess(state: State, base: Point, point: Point) -> float:
    """The most by which a quantity has moved further than its tie allows."""
    moves = (abs(point[name] - base[name]) - reach for name, reach in state.tied.reach.items() if name != "shed")
    return max(float(np.fmax.reduce(move, initial=0.0)) for move in moves)
