"""The single switching actions that may help a state, each with its power flow. Stages and remedies both use them."""

from typing import NamedTuple

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Ints
from ccopf_dsl.describe.actions import Action, Allowed, switched_by
from ccopf_dsl.describe.demand import whole_busbars
from ccopf_dsl.expand.states import State, outage_states
from ccopf_dsl.solve.loading import FAMILIES, family_of, first_limits
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.responses import Response, flow_responses, responses_to
from ccopf_dsl.solve.sensitivity import Piece, Sensitivity
from ccopf_dsl.solve.tree import Tree
from ccopf_dsl.solve.tuning import BATCH

_EXHAUSTIVE = 150_000
"""Buses × candidates. Up to this size every candidate is tried; a larger network tries only the most promising."""
_FEWEST = 40


class Trouble(NamedTuple):
    """An outage that fails, or that only loses load."""

    state: State
    flow: Response
    """Its power flow, with no corrective action."""
    fails: bool
    lost_load: float


def switchings(
    tree: Tree, flows: OutageFlows, trouble: Trouble, allowed: Allowed, tolerance: float
) -> dict[Action, Response]:
    """The power flow after each single action that is allowed and promising."""
    grid, state, ids = flows.system.grid, trouble.state, tree.study.network.tables.branches.ids
    assert state.outage is not None
    outage, most = state.outage, max(_EXHAUSTIVE // grid.size, _FEWEST)
    closings, openings = closings_of(tree, trouble, allowed), openings_of(tree, trouble, allowed)
    chosen = {"close": _nearest(tree, state, closings, most), "open": _promising(flows, trouble, openings, most)}
    actions = [Action(verb, ids[row]) for verb, rows in chosen.items() for row in rows.tolist()]
    # An opening that splits nothing needs no new state, unless it can cut a generator off from the bus it regulates.
    anew = len(chosen["close"]) if grid.routes.intact is grid.routes.named else len(actions)
    states = list(outage_states(grid, tree.base, [switched_by(outage, one) for one in actions[:anew]])) if anew else []
    states += [_opened(state, row) for row in chosen["open"][anew - len(chosen["close"]) :].tolist()]

    responses, size = [], max(BATCH // grid.size, 8)
    for batch in (states[first : first + size] for first in range(0, len(states), size)):
        if state.coupling.determined:
            responses += responses_to(flows, flows.regulation(batch), tolerance, thorough=False)
        else:
            responses += flow_responses(flows, batch, tolerance)
    return dict(zip(actions, responses, strict=True))


def _opened(state: State, row: int) -> State:
    return evolve(state, opened=np.append(state.opened, row))


def closings_of(tree: Tree, trouble: Trouble, allowed: Allowed) -> Ints:
    """Where load is lost and nothing else is wrong, only a branch from a live bus to a dead one can help."""
    topology, tables, state = tree.grid.topology, tree.study.network.tables, trouble.state
    assert state.outage is not None
    faulted, live = whole_busbars(tables.buses, state.outage.buses), state.energised.live & ~state.energised.unsupplied
    able = allowed.close & ~np.isin(topology.f, faulted) & ~np.isin(topology.t, faulted)
    able[tables.branches.rows(state.outage.closes)] = False
    ends = live[topology.f], live[topology.t]
    return np.flatnonzero(able & (np.logical_or(*ends) if trouble.fails else np.logical_xor(*ends)))


def openings_of(tree: Tree, trouble: Trouble, allowed: Allowed) -> Ints:
    """The branches that may open without cutting a bus off."""
    state = trouble.state
    if not trouble.fails or not allowed.open.any() or state.energised.unsupplied.any():
        return np.zeros(0, int)
    bridges = evolve(tree.grid.topology, closed=state.closed).bridges()
    return np.flatnonzero(allowed.open & state.closed & state.base_closed & ~bridges)


def _nearest(tree: Tree, state: State, rows: Ints, most: int) -> Ints:
    """The `most` promising closings: first those that reach a dead bus, then those nearest to the outage."""
    if len(rows) <= most:
        return rows
    topology, near = tree.grid.topology, ~state.energised.live & tree.base.energised.live
    near[topology.f[state.opened]] = near[topology.t[state.opened]] = True
    near[tree.grid.unit_bus[tree.base.energised.running & ~state.energised.running]] = True
    nearness = 1 * (state.energised.live[topology.f] != state.energised.live[topology.t])
    while (reached := (touching := near[topology.f] | near[topology.t]) & (near[topology.f] != near[topology.t])).any():
        nearness += touching
        near[topology.f[reached]] = near[topology.t[reached]] = True
    return rows[np.argsort(-nearness[rows], kind="stable")[:most]]


def _promising(flows: OutageFlows, trouble: Trouble, rows: Ints, most: int) -> Ints:
    """The `most` promising openings, by a linear estimate of how much each relieves the worst violation."""
    state, flow, grid = trouble.state, trouble.flow, flows.system.grid
    if len(rows) <= most:
        return rows
    if flow.point is None or not len(flow.limits):
        return rows[:0]
    worst, system, first = flow.limits[[flow.excess.argmax()]], flows.system.of(state), np.zeros(1, int)
    found = Sensitivity(flows, system, [Piece.of(flows, state, flow.point, None)], first, worst, np.zeros(1, bool))
    (on_p, on_q), power, near = found.adjoint.reshape(2, -1), found.loading.power[0], system.ends.near
    change = (on_p[near] * power.real + on_q[near] * power.imag).reshape(2, -1).sum(axis=0)
    # The derivative is for a closed branch, and understates the effect of opening one of low impedance.
    size = abs(grid.impedance[rows])
    relief = change[rows] * (1 + 3 * np.median(size) / size) * (-1 if found.value[0] > found.upper[0] else 1)
    overloaded = flow.limits[family_of(grid, flow.limits) == FAMILIES.index("rating")]
    relief[np.isin(rows, (overloaded - first_limits(grid)["rating"]) % len(grid.tap))] = np.inf
    return rows[np.argsort(-relief, kind="stable")[:most]]
