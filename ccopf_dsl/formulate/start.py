"""A cold start, which uses none of the case's set-points.

Across a phase shifter or an off-nominal tap of low impedance, a flat start drives flows that are hundreds of times the
rating, and a solver spends most of its iterations recovering from that.
"""

import numpy as np
import qdldl
from attrs import evolve
from scipy import sparse

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.start import dc_flow
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.form import NONE, ExtensiveForm

_LOSSES = 0.02
_WIDEST_ANGLE = 0.5


def cold_start(form: ExtensiveForm) -> Floats:
    """The same starting point for every state.

    Its outputs cover the load, its angles are their DC power flow, and its voltage magnitudes follow the tap ratios.
    """
    if form.parts:
        x = np.concatenate([part.start if part.warm else cold_start(part) for part in form.parts])
        return np.r_[x, form.start[len(x) :]]
    grid, base = form.grid, form.states[0]
    own = base.point(form.start)
    p = _outputs(grid, base.state, own.p)
    q = _within(0.0, grid.q_min, grid.q_max, 1.0)
    start = evolve(own, vm=_magnitudes(grid, base.state), va=_angles(grid, base.state, p, own.va), p=p, q=q)
    x = form.start.copy()
    for variables in form.states:
        for name, columns in variables.columns.items():
            x[columns[columns != NONE]] = start[name][columns != NONE]
    return np.clip(x, form.lower, form.upper)


def _within(value: float, lower: Floats, upper: Floats, margin: float) -> Floats:
    """The value, moved at least `margin` inside each range, or to the middle of a narrow one."""
    room = np.minimum((upper - lower) / 2, margin)
    return np.clip(value, lower + room, upper - room)


def _outputs(grid: Grid, state: State, own: Floats) -> Floats:
    """In each island, all generators run at the same share of their range. DC lines keep their `own` set-points."""
    energised = state.energised
    island, moving = energised.island[grid.unit_bus], energised.running & grid.is_generator
    p = np.where(grid.is_generator, _within(0.0, grid.p_min, grid.p_max, 0.0), own) * energised.running
    demand = _per_island(state, (1 + _LOSSES) * grid.load.real + grid.shunt.real)
    largest = max(float(abs(demand).max()), 1.0)
    lower, upper = np.maximum(grid.p_min, p - largest), np.minimum(grid.p_max, p + largest)
    p, span = np.where(moving, lower, p), np.where(moving, upper - lower, 0.0)
    need, room = demand - _per_island(state, grid.per_bus(p)), _per_island(state, grid.per_bus(span))
    outputs: Floats = p + span * np.clip(need / np.maximum(room, 1e-12), 0.1, 0.9)[island]
    return outputs


def _magnitudes(grid: Grid, state: State) -> Floats:
    """Voltage magnitudes from a least-squares fit.

    The fit keeps the drop across each branch small, and each voltage near 1 p.u. and well inside its limits.
    """
    (lower, upper), closed = state.limits["vm"], state.closed
    ends = np.c_[grid.topology.f[closed], grid.topology.t[closed]].ravel()
    entries = np.c_[1 / grid.tap[closed], np.full(len(ends) // 2, -1.0)].ravel()
    drop = sparse.csr_array((entries, ends, np.arange(0, len(ends) + 1, 2)), shape=(len(ends) // 2, grid.size))
    weight = 0.4 / np.clip(upper - lower, 1e-3, 1.0) ** 2
    normal = drop.T @ sparse.diags_array(1 / abs(grid.impedance[closed])) @ drop + sparse.diags_array(weight)
    return np.asarray(qdldl.Solver(normal.tocsc()).solve(weight * _within(1.0, lower, upper, 0.1)))


def _angles(grid: Grid, state: State, p: Floats, own: Floats) -> Floats:
    """The angles of a DC power flow, scaled so that the loading adds `_WIDEST_ANGLE` at most across any branch."""
    energised, closed = state.energised, state.closed
    f, t = grid.topology.f[closed], grid.topology.t[closed]
    fixed = np.where(energised.live, np.nan, 0.0)
    fixed[energised.anchors] = own[energised.anchors]
    surplus, share = grid.per_bus(p) - grid.load.real - grid.shunt.real, abs(grid.load.real) + 1e-9
    surplus -= share * (_per_island(state, surplus) / np.maximum(_per_island(state, share), 1e-12))[energised.island]
    idle, loaded = dc_flow(f, t, 1 / abs(grid.impedance[closed]), grid.shift[closed], fixed, surplus)
    return idle + loaded * _WIDEST_ANGLE / float(abs(loaded[f] - loaded[t]).max(initial=_WIDEST_ANGLE))


def _per_island(state: State, of_buses: Floats) -> Floats:
    live = state.energised.live
    return np.bincount(state.energised.island[live], of_buses[live], len(live)).astype(float)
