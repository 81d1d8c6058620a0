"""How the states respond to a dispatch: first by a power flow, then with recourse, and last by an optimisation."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from attrs import evolve

from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.correction import corrected, moved_responses
from ccopf_dsl.solve.corrective import best_response
from ccopf_dsl.solve.mismatch import propped_up, within_limits
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.recourse import Proposal, Recourse
from ccopf_dsl.solve.responses import (
    COLLAPSED,
    NOT_KEPT,
    Response,
    determined_by_flow,
    fits_cuts,
    flow_responses,
    is_steady,
    measured,
    needs_corrective_solve,
    restored,
)
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.tree import Tree

# The master problem's proposal is nearly right already, and the next round goes on from where these steps end.
_POLISHING_STEPS = 2


class _Effort(NamedTuple):
    tolerance: float
    on_steps: bool
    negligible: float
    """The optimality tolerance of a response, per unit of its state's weight."""
    keep_points: bool


class _Start(NamedTuple):
    parent: Point
    point: Point


def responded(
    run: Run,
    at: Candidate,
    positions: Sequence[int],
    proposals: Mapping[int, Proposal] | None = None,
    *,
    earlier: Candidate | None = None,
    optimise: bool = False,
) -> Candidate:
    """The candidate with responses for exactly these states. Responses that it already has are reused.

    `proposals` are the master problem's recourse. Other states start from the recourse that they had `earlier`. With
    `optimise`, a state that still fails or pays gets a corrective solve, if its rule leaves it a choice.
    """
    forest, budget, study, proposals = run.forest, run.budget, run.forest.studies[0], proposals or {}
    scale = abs(at.attempt.form.base_objective(at.attempt.x)) if at.attempt else 0.0
    keep_points = forest.buses * len(study.nodes) <= run.options.kept_size
    effort = _Effort(run.tolerance, run.problem.on_steps, 10 * run.options.cost_tolerance * scale, keep_points)
    # Without recourse, a state with a priced balance would meet its limits only at a ruinous mismatch.
    seeking = not (budget.interrupted if study.prices_balance else budget.spent())
    explicit = {one.state.position for one in at.attempt.form.states if one.parent} if at.attempt else set()
    found, changed = {k: at.responses[k] for k in positions if k in at.responses}, set[int]()
    for level in forest.levels(positions):
        at, new = evolve(at, responses=found), [k for k in level if k not in found or forest.parent(k) in changed]
        found |= dict.fromkeys(new, COLLAPSED)
        work = {
            k: proposals.get(k) or (seeking and k not in explicit and (_start(run, earlier, k) or True))
            for k in new
            if at.point(forest.parent(k))
        }
        # States with recourse take far longer, so even a few are worth sharing out.
        size = min(max(len(work) // 4, 1), 32) if proposals else 0
        found |= run.each(partial(_responses, effort), at, work, "power flows", size=size)
        found |= {k: _with_own_point(run, at, k) for k in explicit.intersection(work)}
        better = _optimised(run, at, [k for k in level if at.point(forest.parent(k))]) if optimise else {}
        found |= better
        changed = {*new, *better}
    run.known.securable.update(k for k, response in found.items() if response.passes)
    return evolve(at, responses={k: found[k] for k in positions})


def _start(run: Run, earlier: Candidate | None, k: int) -> _Start | None:
    response = earlier.responses.get(k) if earlier else None
    if earlier is None or response is None or response.by_flow or response.point is None:
        return None
    parent = earlier.point(run.forest.parent(k))
    return _Start(parent, response.point) if parent else None


def _responses(
    effort: _Effort, tree: Tree, flows: OutageFlows, work: Sequence[tuple[State, Proposal | _Start | bool]]
) -> list[Response]:
    """Each state comes with proposed recourse, with its earlier response, or with whether to look for recourse."""
    grid, tolerance, states = tree.grid, effort.tolerance, [state for state, _ in work]
    found: dict[int, Response] = {}

    def correct(chosen: list[int], **options: object) -> None:
        given = [states[k] for k in chosen], [found[k] for k in chosen]
        found.update(zip(chosen, corrected(flows, *given, tolerance, effort.negligible, **options), strict=True))  # type: ignore[arg-type]

    def propose(proposals: dict[int, Proposal]) -> None:
        regulation = [one.regulation(states[k], flows.point) for k, one in proposals.items()]
        found.update(zip(proposals, moved_responses(flows, regulation, tolerance), strict=True))

    propose({k: one for k, (_, one) in enumerate(work) if isinstance(one, Proposal)})
    correct(list(found), on_steps=effort.on_steps, steps=_POLISHING_STEPS)
    # A proposal that has gone astray may be worse than no recourse at all.
    fresh = [k for k in range(len(work)) if k not in found or not found[k].passes]
    plain = dict(zip(fresh, flow_responses(flows, [states[k] for k in fresh], tolerance), strict=True))
    fresh = [k for k in fresh if k not in found or plain[k].rank[:2] < found[k].rank[:2]]
    found |= {k: plain[k] for k in fresh}
    if grid.study.prices_balance:
        found |= {k: propped_up(flows, states[k], tolerance) for k in found if found[k].point is None}
    fresh = [k for k in fresh if work[k][1] and not found[k].settled]
    fresh = [k for k in fresh if fits_cuts(states[k]) and not determined_by_flow(states[k])]
    starts = {k: (one, found[k]) for k in fresh if isinstance(one := work[k][1], _Start)}
    carried = {k: Recourse.of(states[k], *one, on_steps=False) for k, (one, _) in starts.items()}
    propose({k: Proposal(one, one.carried(grid, flows.point)) for k, one in carried.items()})
    found |= {k: min(without, found[k], key=lambda one: one.rank) for k, (_, without) in starts.items()}
    correct(fresh, on_steps=False)
    if effort.on_steps and grid.has_corrective_steps:
        moved = {k: point for k in fresh if (point := found[k].point) and not found[k].by_flow}
        rounded = {k: Recourse.of(states[k], flows.point, point, on_steps=True) for k, point in moved.items()}
        propose({k: Proposal(one, one.now) for k, one in rounded.items()})
        correct(list(moved), on_steps=True)
    if grid.study.prices_balance:
        found |= {k: within_limits(flows, states[k], one, tolerance) for k, one in found.items()}
    dropped = {k for k, one in found.items() if one.by_flow and not effort.keep_points and not states[k].has_children}
    return [evolve(found[k], point=NOT_KEPT) if k in dropped else found[k] for k in range(len(work))]


def _with_own_point(run: Run, at: Candidate, k: int) -> Response:
    """The response of an explicit state: the solver's point for it, or its power flow, which anyone can repeat."""
    state, flow, attempt, system = run.forest[k], at.responses[k], at.attempt, run.forest.tree(k).system
    parent, determined = at.point(state.parent), determined_by_flow(state)
    assert attempt is not None and parent is not None
    # The recourse of a state with children also prepares for those, so a power flow cannot replace it.
    if flow.settled and (determined or not (state.has_children or k in run.problem.costed)):
        return flow
    if not is_steady(system, state, point := attempt.form.of(k).point(attempt.x), 2 * run.tolerance):
        return flow
    own = measured(system, state, parent, point, run.tolerance)
    if determined:
        # A power flow can miss a steady state, above all at the nose of its curve.
        return own if own.passes and not flow.passes and attempt.violation <= run.tolerance else flow
    # The state's corrective controls were fixed on their nearest steps, and other steps may do better.
    rounded = run.problem.on_steps and state.grid.has_corrective_steps
    return evolve(own, optimised=state.has_children or not rounded)


def _optimised(run: Run, at: Candidate, positions: Sequence[int]) -> dict[int, Response]:
    """A corrective solve for each state that needs one. The worst states come first, in case time runs out."""
    optimiser, remote = run.optimiser, run.optimiser.for_workers()
    chosen = [k for k in at.only(positions).unsettled if needs_corrective_solve(run.forest[k], at.responses[k])]
    task, work = partial(_best, remote or optimiser, run.problem.on_steps), {k: at.responses[k] for k in chosen}
    better = run.each(task, at, work, "corrective moves", size=1, in_time=True, here=remote is None)
    if better:
        optimiser.solvers[optimiser.backend.name] = None
    if len(better) < len(work):
        optimiser.notices.append(
            "time ran out before every corrective move was found; an outage shown as failing may pass"
        )
    return better


def _best(
    optimiser: Optimiser, on_steps: bool, tree: Tree, flows: OutageFlows, work: Sequence[tuple[State, Response]]
) -> list[Response]:
    ((state, known),) = work
    if known.point is not None:
        known = evolve(known, point=restored(flows, [state], [known.point], optimiser.tolerance)[0])
    return [best_response(optimiser, flows, state, known, on_steps=on_steps)]
