"""Hands every state's point to the verifier, and gathers its verdicts. This is outage work, so the workers share it."""

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from attrs import fields

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.doubts import doubts
from ccopf_dsl.errors import InputError
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.frames import Frames
from ccopf_dsl.results.prices import Prices
from ccopf_dsl.results.state import MOST_STORED, Alone, StateResult, Verdict
from ccopf_dsl.solve.responses import COLLAPSED, Response, flow_points, flow_responses, restored
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.tuning import NOISE
from ccopf_dsl.solve.workers import ExpandedStudy
from ccopf_dsl.verify.check import CheckedState
from ccopf_dsl.verify.costs import has_price
from ccopf_dsl.verify.objective import objective
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.remarks import remarks

_FACTS = [field.name for field in fields(CheckedState)]


def operating(grid: Grid, point: Point) -> Operating:
    """The point in users' units."""
    controls, shed = {}, np.zeros(0)
    for setting in grid.settings:
        values = setting.in_users_units(point[setting.name])
        if setting.control is not None:
            controls[setting.name] = values[setting.control.rows]
        else:
            # An interior point leaves a trace of shedding at every bus.
            shed = np.where(point[setting.name] > NOISE, values, 0.0)
    return Operating(point.vm, np.degrees(point.va), point.p * grid.base_mva, point.q * grid.base_mva, controls, shed)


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
    def _expanded(self) -> ExpandedStudy:
        return ExpandedStudy(self._study)

    @cached_property
    def _states(self) -> dict[str, State]:
        return {state.name: state for state in self._expanded.states}

    def __call__(self, name: str) -> Operating:
        expanded, point = self._expanded, None
        if self._base is not None:
            flows = expanded.around(per_unit(expanded.grid, self._base))
            point = flow_responses(flows, [self._states[name]], self._tolerance)[0].point
        if point is None:
            raise InputError(f"state {name}: its power flow does not repeat from the stored base state; solve again")
        return operating(expanded.grid, point)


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
def conclude(
    run: Run,
    base: Point | None,
    responses: Mapping[int, Response | None],
    *,
    alone: Mapping[int, Alone] | None = None,
    prices: Prices | None = None,
    no_point: Status = Status.FAILED,
    outages: bool = True,
    **facts: Any,
) -> Answer:
    """The answer at these points; `facts` are further fields of it. A state whose response is None gets a power flow.

    Without `outages` they are all skipped, as when the base point is only the nearest to a solution.
    """
    expanded, tolerance, verifier = run.expanded, run.tolerance, run.expanded.verifier(run.tolerance)
    study = expanded.study
    before = None if base is None else operating(expanded.grid, base)
    checked: list[tuple[CheckedState, Operating | None]] = [(verifier.base(before), before)]
    if base is None or not outages:
        checked += [(verifier.after(outage, None, None), None) for outage in study.contingencies]
    else:
        # The study, and not the search, says which states there are.
        work = [(k, responses.get(k, COLLAPSED)) for k in range(len(study.contingencies))]
        lean = len(study.network.buses) * (len(work) + 1) > MOST_STORED
        checked += run.in_batches(partial(_checked, tolerance, lean), base, work, "checking")

    frames, states = Frames(study, prices, Repeat(study, before, tolerance)), []
    for k, (state, stored) in enumerate(checked, -1):
        given = {name: getattr(state, name) for name in _FACTS}
        if base is None and k < 0 and no_point == Status.FAILED:
            given["verdict"] = Verdict.SKIPPED
        by_itself = alone.get(k) if alone and state.verdict != Verdict.SECURE else None
        states.append(StateResult(**given, alone=by_itself, stored=stored, frames=frames))

    said = remarks(verifier, states, before, optimised=facts["backend"] != "check")
    return Answer(
        status=no_point if base is None else status_of(study, states),
        cost=states[0].cost,
        objective=None if before is None else objective(verifier, states, before),
        states=tuple(states),
        prices=prices,
        tolerance=tolerance,
        notices=tuple(dict.fromkeys([*study.network.notices, *doubts(study), *said, *run.optimiser.notices])),
        solvers=tuple(run.optimiser.solvers),
        study=study,
        seconds=run.optimiser.budget.elapsed(),
        **facts,
    )


def status_of(study: Description, states: Sequence[CheckedState]) -> Status:
    penalty = study.penalty if study.weight(None) else None
    if not all(has_price(penalty, violation) for violation in states[0].violations):
        return Status.INFEASIBLE
    failing = any(state.verdict in (Verdict.VIOLATED, Verdict.COLLAPSED) for state in states)
    return Status.INSECURE if failing else Status.SECURE


def _checked(
    tolerance: float, lean: bool, expanded: ExpandedStudy, base: Point, piece: Sequence[tuple[int, Response | None]]
) -> list[tuple[CheckedState, Operating | None]]:
    """If `lean`, a point that can be found again is dropped."""
    verifier, before = expanded.verifier(tolerance), operating(expanded.grid, base)
    unsolved, flows, found = [k for k, response in piece if response is None], expanded.around(base), []
    points = dict(zip(unsolved, flow_points(flows, [expanded.states[k] for k in unsolved], tolerance), strict=True))
    known = {k: response.point for k, response in piece if response and response.point}
    points |= zip(
        known, restored(flows, [expanded.states[k] for k in known], [*known.values()], tolerance), strict=True
    )
    for k, response in piece:
        outage, point = expanded.study.contingencies[k], points.get(k)
        at = None if point is None else operating(expanded.grid, point)
        state = verifier.after(outage, before, at)
        # Only the built-in rules can be stored with a result, and so repeat their power flow.
        repeats = (response is None or response.by_flow) and _is_built_in(expanded.study.rule(outage))
        found.append((state, at if state.solved and not (lean and repeats) else None))
    return found


def _is_built_in(rule: object) -> bool:
    return type(rule).__module__.startswith("ccopf_dsl.") and all(map(_is_built_in, getattr(rule, "rules", ())))
