"""A starting point that trusts none of the case's set-points.

Across a phase shifter or an off-nominal tap of low impedance, a flat start drives flows that are
hundreds of times the rating, and a solver spends most of its iterations recovering from that.
"""

import numpy as np
import qdldl
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.stack import NONE, Stack

_LOSSES = 0.02
_WIDEST_ANGLE = 0.5


def cold_start(stack: Stack) -> Floats:
    """Every state at one point: outputs that cover the load, their DC power flow, and voltages that follow the taps."""
    grid, base = stack.grid, stack.copies[0]
    own = base.point(stack.start)
    p = _outputs(grid, base.state, own.p)
    values = {
        "vm": _magnitudes(grid, base.state),
        "va": _angles(grid, base.state, p, own.va),
        "p": p,
        "q": _within(0.0, grid.q_min, grid.q_max, 1.0),
    }
    x = stack.start.copy()
    for copy in stack.copies:
        for quantity, value in values.items():
            columns = getattr(copy, quantity)
            x[columns[columns != NONE]] = value[columns != NONE]
    return np.clip(x, stack.lower, stack.upper)


def _within(value: float, lower: Floats, upper: Floats, margin: float) -> Floats:
    """The value, moved at least `margin` inside each range, or to the middle of a narrow one."""
    room = np.minimum((upper - lower) / 2, margin)
    return np.clip(value, lower + room, upper - room)


def _outputs(grid: Grid, state: State, own: Floats) -> Floats:
    """In each island, all generators run at the same share of their range. DC lines keep their `own` set-points."""
    supply = state.supply
    island, moving = supply.island[grid.unit_bus], supply.running & grid.is_generator
    p = np.where(grid.is_generator, _within(0.0, grid.p_min, grid.p_max, 0.0), own) * supply.running
    demand = _per_island(state, (1 + _LOSSES) * grid.load.real + grid.shunt.real)
    largest = max(float(abs(demand).max()), 1.0)
    lower, upper = np.maximum(grid.p_min, p - largest), np.minimum(grid.p_max, p + largest)
    p, span = np.where(moving, lower, p), np.where(moving, upper - lower, 0.0)
    need, room = demand - _per_island(state, grid.per_bus(p)), _per_island(state, grid.per_bus(span))
    outputs: Floats = p + span * np.clip(need / np.maximum(room, 1e-12), 0.1, 0.9)[island]
    return outputs


def _magnitudes(grid: Grid, state: State) -> Floats:
    lower, upper = state.bounds.vm_min, state.bounds.vm_max
    middle = _within(1.0, lower, upper, 0.1)
    pull = 0.4 / np.clip(upper - lower, 1e-3, 1.0) ** 2
    drop, weight = _drops(grid, state, 1 / abs(grid.ratio))
    return _Laplacian(drop, weight, pull).solve(pull * middle)


def _angles(grid: Grid, state: State, p: Floats, own: Floats) -> Floats:
    supply = state.supply
    drop, weight = _drops(grid, state, np.ones(len(grid.ratio)))
    anchored: Mask = np.isin(np.arange(grid.size), supply.anchors)
    pull = np.where(anchored, 1e6 * weight.max(initial=1.0), ~supply.live + 1e-12)
    network = _Laplacian(drop, weight, pull)
    idle = network.solve(pull * np.where(anchored, own, 0.0) + drop.T @ (weight * np.angle(grid.ratio[state.closed])))

    surplus, share = grid.per_bus(p) - grid.load.real - grid.shunt.real, abs(grid.load.real) + 1e-9
    surplus -= share * (_per_island(state, surplus) / np.maximum(_per_island(state, share), 1e-12))[supply.island]
    loaded = network.solve(surplus * supply.live)
    return idle + loaded * _WIDEST_ANGLE / float(abs(drop @ loaded).max(initial=_WIDEST_ANGLE))


def _per_island(state: State, of_buses: Floats) -> Floats:
    live = state.supply.live
    return np.bincount(state.supply.island[live], of_buses[live], len(live)).astype(float)


def _drops(grid: Grid, state: State, factor: Floats) -> tuple[sparse.csr_array, Floats]:
    """The matrix of factor × from − to over closed branches, and the modulus of their series admittances."""
    closed = state.closed
    ends: Ints = np.c_[grid.topology.f[closed], grid.topology.t[closed]].ravel()
    entries = np.c_[factor[closed], np.full(len(ends) // 2, -1.0)].ravel()
    drop = sparse.csr_array((entries, ends, np.arange(0, len(ends) + 1, 2)), shape=(len(ends) // 2, grid.size))
    return drop, 1 / abs(grid.impedance[closed])


class _Laplacian:
    """The normal equations of Σ weight × drop² + Σ pull × value²."""

    def __init__(self, drop: sparse.csr_array, weight: Floats, pull: Floats) -> None:
        self._solver = qdldl.Solver((drop.T @ sparse.diags_array(weight) @ drop + sparse.diags_array(pull)).tocsc())

    def solve(self, right: Floats) -> Floats:
        return np.asarray(self._solver.solve(right))
