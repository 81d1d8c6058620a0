"""How near a state is to each of its limits: the search's own measure, which decides nothing final.

Limits are numbered across the `FAMILIES`. Outputs count per bus, since a power flow fixes only their sum there.
"""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid, Point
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


def movable(state: State) -> Mask:
    """The units whose P may change. The room that the others have is of no use to their bus."""
    supply, ties = state.supply, state.ties
    if ties is None:
        return supply.running
    return supply.running & (ties.p != 0) & (~ties.sharing | (ties.weight > 0) | supply.balancing)


def loading(system: System, state: State, point: Point) -> Loading:
    grid, supply, closed, linear = system.grid, state.supply, state.closed, system.grid.linear
    vm, va = np.where(supply.live, point.vm, 1.0), np.where(supply.live, point.va, 0.0)
    flows = system.flows(vm, va, state.opened)
    power = flows.power()
    fed, rating = grid.per_bus(supply.running) > 0, np.tile(state.bounds.rating, 2)
    moving = movable(state)
    p, p_min, p_max = (grid.per_bus(np.where(moving, values, 0)) for values in (point.p, grid.p_min, grid.p_max))
    q, q_min, q_max = (grid.per_bus(np.where(supply.regulating, at, 0)) for at in (point.q, grid.q_min, grid.q_max))
    rows = (
        linear.p @ point.p + linear.q @ point.q + linear.vm @ vm + linear.flow @ power.real
        if len(linear)
        else linear.lower
    )
    families = (
        (supply.live, vm, state.bounds.vm_min, state.bounds.vm_max),
        (fed, p, p_min, p_max),
        (fed, q, q_min, q_max),
        (np.tile(closed, 2), abs(power) / (flows.a if grid.study.flow_limit == "current" else 1), -rating, rating),
        (closed, va[grid.topology.f] - va[grid.topology.t], grid.angle_min, grid.angle_max),
        (supply.linear, rows, linear.lower, linear.upper),
    )
    applies, value, lower, upper = (np.concatenate(field) for field in zip(*families, strict=True))
    lower[~applies], upper[~applies] = -np.inf, np.inf
    return Loading(value, lower, upper, power)


def unit_by_unit(grid: Grid, state: State, point: Point, excess: Floats) -> Floats:
    """The same excesses, but a unit past its limit counts even where another at its bus has room."""
    starts, excess = family_starts(grid), excess.copy()
    for family, value, lower, upper in (("p", point.p, grid.p_min, grid.p_max), ("q", point.q, grid.q_min, grid.q_max)):
        first = starts[FAMILIES.index(family)]
        own = np.where(state.supply.running, abs(value - np.clip(value, lower, upper)), 0)
        excess[first : first + grid.size] = grid.per_bus(own)
    return excess


def worse_ends(grid: Grid, excess: Floats) -> Floats:
    """The same excesses, with that of each branch's better end struck out."""
    starts, excess = family_starts(grid), excess.copy()
    at_from, at_to = excess[starts[3] : starts[4]].reshape(2, -1)
    to_is_worse = at_to > at_from
    at_from[to_is_worse], at_to[~to_is_worse] = -np.inf, -np.inf
    return excess


def tie_excess(state: State, base: Point, point: Point) -> float:
    """The most by which a quantity has moved further than its tie allows."""
    moves = (abs(getattr(point, q) - getattr(base, q)) - getattr(state.tied, q) for q in ("p", "q", "vm", "va"))
    return max(float(np.fmax.reduce(move, initial=0.0)) for move in moves)
