"""How a state enters the master problem with its own AC equations."""

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Mask
from ccopf_dsl.expand.quantities import Range
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.options import Softness, StateOptions
from ccopf_dsl.solve.active_set import active_set_at, turned
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.corrective import softness_for
from ccopf_dsl.solve.loading import Loading
from ccopf_dsl.solve.powerflow.batch import Flow
from ccopf_dsl.solve.responses import determined_by_flow
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.tuning import COUPLING_WEIGHT, NEAR

_LOADED = 0.6
"""A branch's limit is near once the state has used this share of it."""

Near = dict[tuple[int, str], Mask]
"""By state and family, the branches' limits that have come near to binding."""


def explicit(run: Run, current: Candidate, k: int, near: Near | None, *, hard: bool, with_cuts: bool) -> StateOptions:
    """The options of explicit state k. With `near`, which is updated, branch limits far from binding are left out."""
    state, response, tree = run.forest[k], current.responses[k], run.forest.tree(k)
    parent, point, pinned = current.point(state.parent) or current.bases[run.forest.base_of(k)], response.point, {}
    if point is not None:
        point = run.restored(k, parent, point)
    start, softness = point or parent, Softness() if hard else softness_for(state, response)
    if run.problem.on_steps:
        pinned = {one.name: one.steps_around(start[one.name])[0] for one in state.grid.settings if one.corrective}
    if near is not None and not state.has_children:
        state = _with_near_limits(Loading(tree.system.at(start).of(state), parent, [state], [Flow(start)]), near)
        softness = evolve(softness, near=2 * NEAR if point else np.inf)
    if with_cuts and determined_by_flow(state):
        # The next rounds' power flows settle which piece applies, and a form with soft edges is quicker to solve.
        softness = evolve(softness, pieces=COUPLING_WEIGHT)
    options = StateOptions(state, point, softness, active_set_at(state, parent, point), pinned=pinned)
    # With cuts, each round is one move of the active-set method.
    return turned(parent, options) if with_cuts else options


def _with_near_limits(loading: Loading, near: Near) -> State:
    (state,), limits = loading.states, {}
    for name in ("rating", "angle"):
        key, (value, lower, upper) = (state.position, name), loading.family(name)
        loaded = ((value > _LOADED * upper) | (value < _LOADED * lower)).reshape(-1, len(state.closed)).any(axis=0)
        near[key] = np.asarray(loaded | near.get(key, False))
        limits[name] = Range(*np.where(near[key], state.limits[name], [[-np.inf], [np.inf]]))
    return evolve(state, limits=state.limits | limits)
