"""Hands every state's point to the verifier, on the workers, and gathers the verdicts into answers."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

from ccopf_dsl.caches import no_collection
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.doubts import doubts
from ccopf_dsl.describe.nodes import BASE, is_acted, parent_of
from ccopf_dsl.errors import InputError
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.frames import Frames
from ccopf_dsl.results.prices import Prices
from ccopf_dsl.results.state import FAILING, MOST_STORED, Alone, StateResult, Verdict
from ccopf_dsl.results.status import status_of
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.operating import operating, per_unit, stack_of
from ccopf_dsl.solve.order import is_built_in
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.responses import COLLAPSED, Response, flow_points, flow_responses, restored
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.samples import sample_responses
from ccopf_dsl.solve.tree import Forest, Tree
from ccopf_dsl.verify.actions import ActionCheck
from ccopf_dsl.verify.check import CheckedState, facts_of
from ccopf_dsl.verify.objective import objective
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.remarks import remarks


class Repeat:
    """Recomputes a state that a large result does not store, by power flows from the `stored` points."""

    def __init__(self, study: Description, stored: Mapping[str, Operating], tolerance: float) -> None:
        self._study, self._stored, self._tolerance = study, stored, tolerance

    @cached_property
    def _forest(self) -> Forest:
        return Forest(self._study)

    @cached_property
    def _positions(self) -> dict[int, int]:
        return {id(node): k for k, node in enumerate(self._study.nodes, 1)}

    def __call__(self, name: str) -> Operating:
        forest, state = self._find(name)
        if (point := self._point(forest, state)) is None:
            raise InputError(f"state {name}: its power flow does not repeat from the stored base state; solve again")
        return operating(state, point)

    def checked(self, name: str) -> CheckedState:
        forest, state = self._find(name)
        before, at = (
            operating(one, point) if (point := self._point(forest, one)) else None
            for one in (forest[state.parent], state)
        )
        assert state.outage is not None
        return forest.tree(state.position).verifier(self._tolerance).after(state.outage, before, at)

    def _find(self, name: str) -> tuple[Forest, State]:
        (number, node), forest = self._study.locate(name), self._forest.without_samples()
        return forest, forest[self._positions.get(id(node), 0) + (0 if number is None else forest.samples[number])]

    def _point(self, forest: Forest, state: State) -> Point | None:
        if state.name in self._stored:
            return per_unit(state.grid, self._stored[state.name])
        if state.outage is None or state.skipped or (parent := self._point(forest, forest[state.parent])) is None:
            return None
        flows = forest.tree(state.parent).around(parent, forest[state.parent])
        return flow_responses(flows, [state], self._tolerance)[0].point


@no_collection()
def conclude(run: Run, at: Candidate, facts: Mapping[int, Mapping[str, Any]]) -> list[Answer]:
    """An answer for each base state in `facts`, which also gives further fields of that answer.

    A state of the run's problem that has no response in the candidate gets a power flow. If the candidate lacks a base
    state, that state's outages are skipped, and its facts may give its `nearest` point instead.
    """
    forest, outages = run.forest, len(run.forest.studies[0].nodes)
    positions, unsolved = [k for base in at.bases for k in range(base + 1, base + outages + 1)], {*run.problem.states}
    work = {k: at.responses.get(k, None if k in unsolved else COLLAPSED) for k in positions}
    parents = {**at.bases, **{k: one.point for k, one in at.responses.items()}}
    work = {k: response for k, response in work.items() if parents.get(forest.parent(k))}
    task = partial(_checked, run.tolerance, forest.buses * (outages + 1) > MOST_STORED)
    checked = run.each(task, at, work, "checking")
    if forest.samples and at.bases:
        run.budget.reserved, lean = 0.0, forest.buses * forest.bases.step > MOST_STORED
        for found in run.on(on_steps=True).each_sample(_checked_sample, at, lean, "checking samples"):
            checked |= found
    return [_answer(run, base, at.bases.get(base), checked, **own) for base, own in facts.items()]


@no_collection()
def _checked_sample(run: Run, at: Candidate, lean: bool) -> dict[int, tuple[CheckedState, Operating | None]]:
    """Checks one sample. If `lean`, it drops the secure states that a power flow can repeat, except the most loaded."""
    forest, (own,), tolerance = run.forest, run.problem.states, run.tolerance
    (run, at), tree = sample_responses(run, at, forest.solvable([0]), every=False), forest.tree(own)
    found = {
        own: _checked(tolerance, lean, tree, forest.tree().around(at.bases[0]), [(tree.base, at.responses[own])])[0]
    }
    work = {one.position: COLLAPSED if one.skipped else at.responses.get(one.position) for one in tree.states}
    found |= run.each(
        partial(_checked, tolerance, lean), at, {k: one for k, one in work.items() if at.point(forest[k].parent)}, ""
    )
    if not lean:
        return found
    kept = {k for k, (one, point) in found.items() if point or one.verdict in FAILING}
    kept |= {k for k, (one, _) in found.items() if one.shed_load or one.penalty or one.actions}
    kept |= {own, max(found, key=lambda k: (k != own, found[k][0].worst_loading or 0))}
    return {k: found[k] for k in kept | forest.ancestors(kept)}


def _answer(
    run: Run,
    base: int,
    point: Point | None,
    checked: Mapping[int, tuple[CheckedState, Operating | None]],
    *,
    nearest: Point | None = None,
    alone: Mapping[int, Alone] | None = None,
    prices: Prices | None = None,
    no_point: Status = Status.FAILED,
    **facts: Any,
) -> Answer:
    tree, tolerance, point = run.forest.tree(base), run.tolerance, point or nearest
    study, verifier = tree.study, tree.verifier(tolerance)
    before = None if point is None else operating(tree.base, point)
    found: list[tuple[CheckedState, Operating | None]] = [(verifier.base(before), before)]
    # The study, and not the search, says which states there are. A state that the search left out counts as collapsed.
    for k, outage in enumerate(study.nodes, base + 1):
        parent = before if parent_of(outage) == BASE and nearest is None else None
        found.append(checked.get(k) or (verifier.after(outage, parent, None), None))
    each = dict(enumerate(found, base)) | ({k: checked[k] for k in sorted(checked)} if study.samples else {})
    points = {state.name: stored for state, stored in each.values() if stored}
    taken = {state.name: state.actions for state, _ in each.values() if state.actions}
    frames, states = Frames(study, prices, Repeat(study, points, tolerance), taken), []
    for k, (state, stored) in each.items():
        given = facts_of(state)
        if point is None and k == base and no_point == Status.FAILED:
            given["verdict"] = Verdict.SKIPPED
        by_itself = alone.get(k) if alone and state.verdict != Verdict.SECURE else None
        states.append(StateResult(**given, alone=by_itself, stored=stored, frames=frames))
    said = remarks(verifier, states[: len(found)], before, optimised=facts["backend"] != "check")
    if study.samples and point and nearest is None and (left := sum(k not in checked for k in run.forest.samples)):
        reason = f"{run.why_stopped} with {left:,} of {len(study.samples):,} samples unchecked"
        facts |= {"reason": reason, "stopped": run.stopped}
    return Answer(
        status=no_point if point is None else status_of(study, states),
        cost=states[0].cost,
        objective=None if before is None else objective(verifier, states, before),
        states=tuple(states),
        prices=prices,
        tolerance=tolerance,
        notices=tuple(dict.fromkeys([*study.network.notices, *doubts(study), *said, *run.optimiser.notices])),
        solvers=tuple(run.optimiser.solvers),
        study=study,
        seconds=run.budget.elapsed(),
        **facts,
    )


def _checked(
    tolerance: float, lean: bool, tree: Tree, flows: OutageFlows, work: Sequence[tuple[State, Response | None]]
) -> list[tuple[CheckedState, Operating | None]]:
    """Checks states that have one parent. If `lean`, it drops each point that a power flow can recompute."""
    unsolved = [state for state, response in work if response is None]
    points = dict(zip(unsolved, flow_points(flows, unsolved, tolerance), strict=True))
    known = {state: response.point for state, response in work if response and response.point}
    points |= zip(known, restored(flows, [*known], [*known.values()], tolerance), strict=True)
    study, first = tree.study, tree.base.position + 1

    def node(state: State) -> Any:
        """The study says what each state is. The check takes from the search only what was switched or fired."""
        if is_acted(state.outage):
            return state.outage
        return study.nodes[state.position - first] if state.position >= first else study.sample

    outages = [node(state) for state, _ in work]
    verifier, before, found = tree.verifier(tolerance), operating(flows.base, flows.point), []
    actions = ActionCheck(verifier, tolerance, flows.base.outage, before)
    solved = [points.get(state) is not None for state, _ in work]
    steady = {state: at for state, _ in work if (at := points.get(state))}
    stack, row = stack_of(tree.grid, [*steady], [*steady.values()]), -1
    # Only the built-in rules can be stored with a result, and so repeat their power flow.
    rules = {id(rule): rule for rule in map(tree.study.rule, outages)}
    repeatable = {key for key, rule in rules.items() if lean and is_built_in(rule)}
    each = zip(work, outages, solved, verifier.after_stack(outages, before, solved, stack), strict=True)
    for (_, response), outage, has_point, checked in each:
        row += has_point
        repeats = (response is None or response.by_flow) and id(tree.study.rule(outage)) in repeatable
        if actions.applies(outage):
            checked = actions.applied(checked, outage, stack.point(row) if has_point else None)
        found.append((checked, stack.point(row) if checked.solved and (is_acted(outage) or not repeats) else None))
    return found
