"""Hands every state's point to the verifier, and gathers its verdicts. This is outage work, so the workers share it."""

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.doubts import doubts
from ccopf_dsl.describe.nodes import BASE, parent_of
from ccopf_dsl.errors import InputError
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.frames import Frames
from ccopf_dsl.results.prices import Prices
from ccopf_dsl.results.state import MOST_STORED, Alone, StateResult, Verdict
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.order import is_built_in
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.powerflow.compiled import stacked
from ccopf_dsl.solve.responses import COLLAPSED, Response, flow_points, flow_responses, restored
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.tree import Tree
from ccopf_dsl.solve.tuning import NOISE
from ccopf_dsl.verify.check import CheckedState, facts_of
from ccopf_dsl.verify.costs import has_price
from ccopf_dsl.verify.objective import objective
from ccopf_dsl.verify.operating import Operating, Settings, Stack
from ccopf_dsl.verify.remarks import remarks


def operating(grid: Grid, point: Point) -> Operating:
    """The point in users' units."""
    return _stack(grid, [point]).point(0)


def _stack(grid: Grid, points: Sequence[Point]) -> Stack:
    at, distinct = stacked(points), {id(one.settings): one for one in points}
    settings = {key: _settings(grid, one) for key, one in distinct.items()}
    np.multiply(at.va, 180 / np.pi, out=at.va)
    return Stack(
        at.vm, at.va, at.p * grid.base_mva, at.q * grid.base_mva, [settings[id(one.settings)] for one in points]
    )


def _settings(grid: Grid, point: Point) -> Settings:
    controls, shed = {}, np.zeros(0)
    for setting in grid.settings:
        values = setting.in_users_units(point[setting.name])
        if setting.control is not None:
            controls[setting.name] = values[setting.control.rows]
        else:
            # An interior point leaves a trace of shedding at every bus.
            shed = np.where(point[setting.name] > NOISE, values, 0.0)
    return Settings(controls, shed)


def per_unit(grid: Grid, at: Operating) -> Point:
    settings = {}
    for setting in grid.settings:
        values = at.shed
        if setting.control is not None:
            values = np.full(len(setting.given), np.nan)
            values[setting.control.rows] = at.controls[setting.name]
        settings[setting.name] = setting.in_per_unit(values)
    return Point(at.vm, np.radians(at.va), at.p / grid.base_mva, at.q / grid.base_mva, settings)


class Repeat:
    """Finds again, by its power flow, the point of a state that a large result does not store."""

    def __init__(self, study: Description, base: Operating | None, tolerance: float) -> None:
        self._study, self._base, self._tolerance = study, base, tolerance

    @cached_property
    def _tree(self) -> Tree:
        return Tree(self._study)

    @cached_property
    def _states(self) -> dict[str, State]:
        return {state.name: state for state in self._tree.states}

    def __call__(self, name: str) -> Operating:
        tree, point = self._tree, None
        if self._base is not None:
            flows = tree.around(per_unit(tree.grid, self._base))
            point = flow_responses(flows, [self._states[name]], self._tolerance)[0].point
        if point is None:
            raise InputError(f"state {name}: its power flow does not repeat from the stored base state; solve again")
        return operating(tree.grid, point)


@contextmanager
def _no_collection() -> Iterator[None]:
    """A large result has a million small objects and no cycles, which Python would scan again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_no_collection()
def conclude(run: Run, at: Candidate, facts: Mapping[int, Mapping[str, Any]]) -> list[Answer]:
    """An answer for each base state in `facts`, which has that answer's further fields.

    A state of the run's problem that has no response in the candidate gets a power flow. If a tree is not in the
    candidate, its outages are skipped, and its facts may give the `nearest` point of its base state.
    """
    forest, outages = run.forest, len(run.forest.studies[0].nodes)
    positions, unsolved = (
        [state.position for base in at.bases for state in forest.tree(base).states],
        {*run.problem.states},
    )
    work = {k: at.responses.get(k, None if k in unsolved else COLLAPSED) for k in positions}
    parents = {**at.bases, **{k: one.point for k, one in at.responses.items()}}
    work = {k: response for k, response in work.items() if parents.get(forest[k].parent)}
    task = partial(_checked, run.tolerance, forest.buses * (outages + 1) > MOST_STORED)
    checked = run.each(task, at, work, "checking")
    return [_answer(run, base, at.bases.get(base), checked, **own) for base, own in facts.items()]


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
    before = None if point is None else operating(tree.grid, point)
    found: list[tuple[CheckedState, Operating | None]] = [(verifier.base(before), before)]
    # The study, and not the search, says which states there are. One that the search has left out is collapsed.
    for k, outage in enumerate(study.nodes, base + 1):
        parent = before if parent_of(outage) == BASE and nearest is None else None
        found.append(checked.get(k) or (verifier.after(outage, parent, None), None))
    frames, states = Frames(study, prices, Repeat(study, before, tolerance)), []
    for k, (state, stored) in enumerate(found, base):
        given = facts_of(state)
        if point is None and k == base and no_point == Status.FAILED:
            given["verdict"] = Verdict.SKIPPED
        by_itself = alone.get(k) if alone and state.verdict != Verdict.SECURE else None
        states.append(StateResult(**given, alone=by_itself, stored=stored, frames=frames))
    said = remarks(verifier, states, before, optimised=facts["backend"] != "check")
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


def status_of(study: Description, states: Sequence[CheckedState]) -> Status:
    penalty = study.penalty if study.weight(None) else None
    if not all(has_price(penalty, violation) for violation in states[0].violations):
        return Status.INFEASIBLE
    failing = any(state.verdict in (Verdict.VIOLATED, Verdict.COLLAPSED) for state in states)
    return Status.INSECURE if failing else Status.SECURE


def _checked(
    tolerance: float, lean: bool, tree: Tree, flows: OutageFlows, work: Sequence[tuple[State, Response | None]]
) -> list[tuple[CheckedState, Operating | None]]:
    """If `lean`, the point of a child of the base state is dropped where a power flow can find it again."""
    verifier, before, found = tree.verifier(tolerance), operating(tree.grid, flows.point), []
    unsolved = [state for state, response in work if response is None]
    points = dict(zip(unsolved, flow_points(flows, unsolved, tolerance), strict=True))
    known = {state: response.point for state, response in work if response and response.point}
    points |= zip(known, restored(flows, [*known], [*known.values()], tolerance), strict=True)
    outages = [tree.study.nodes[state.position - tree.base.position - 1] for state, _ in work]
    solved = [points.get(state) is not None for state, _ in work]
    stack, row = _stack(tree.grid, [at for state, _ in work if (at := points.get(state))]), -1
    # Only the built-in rules can be stored with a result, and so repeat their power flow.
    rules = {id(rule): rule for rule in map(tree.study.rule, outages)}
    lean = lean and work[0][0].depth == 1
    repeatable = {key for key, rule in rules.items() if lean and is_built_in(rule)}
    each = zip(work, outages, solved, verifier.after_stack(outages, before, solved, stack), strict=True)
    for (_, response), outage, has_point, checked in each:
        row += has_point
        repeats = (response is None or response.by_flow) and id(tree.study.rule(outage)) in repeatable
        found.append((checked, stack.point(row) if not repeats and checked.solved else None))
    return found
