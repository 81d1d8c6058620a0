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
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.frames import Frames
from ccopf_dsl.results.prices import Prices
from ccopf_dsl.results.state import MOST_STORED, Alone, StateResult, Verdict
from ccopf_dsl.solve.responses import COLLAPSED, Response, flow_points, flow_responses
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.workers import Scene
from ccopf_dsl.verify.check import CheckedState
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.remarks import remarks

_FACTS = [field.name for field in fields(CheckedState)]


def operating(grid: Grid, point: Point) -> Operating:
    return Operating(point.vm, np.degrees(point.va), point.p * grid.base_mva, point.q * grid.base_mva)


def per_unit(grid: Grid, at: Operating) -> Point:
    return Point(at.vm, np.radians(at.va), at.p / grid.base_mva, at.q / grid.base_mva)


class Repeat:
    """Finds again, by its power flow, the point of a state that a large result does not store."""

    def __init__(self, study: Description, base: Operating | None, tolerance: float) -> None:
        self._study, self._base, self._tolerance = study, base, tolerance

    @cached_property
    def _scene(self) -> Scene:
        return Scene(self._study)

    def __call__(self, name: str) -> Operating:
        scene, point = self._scene, None
        if self._base is not None:
            states = [state for state in scene.states if state.name == name]
            point = flow_responses(scene.around(per_unit(scene.grid, self._base)), states, self._tolerance)[0].point
        if point is None:
            raise InputError(f"state {name}: its power flow does not repeat from the stored base state; solve again")
        return operating(scene.grid, point)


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
    scene, tolerance, verifier = run.scene, run.tolerance, run.scene.verifier(run.tolerance)
    study = scene.study
    before = None if base is None else operating(scene.grid, base)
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
        status=no_point if base is None else _status(states),
        cost=states[0].cost,
        states=tuple(states),
        prices=prices,
        tolerance=tolerance,
        notices=tuple(dict.fromkeys([*study.network.notices, *doubts(study), *said, *run.optimiser.notices])),
        solvers=tuple(run.optimiser.solvers),
        study=study,
        seconds=run.optimiser.budget.elapsed(),
        **facts,
    )


def _status(states: Sequence[CheckedState]) -> Status:
    if states[0].verdict != Verdict.SECURE:
        return Status.INFEASIBLE
    failing = any(state.verdict in (Verdict.VIOLATED, Verdict.COLLAPSED) for state in states)
    return Status.INSECURE if failing else Status.SECURE


def _checked(
    tolerance: float, lean: bool, scene: Scene, base: Point, piece: Sequence[tuple[int, Response | None]]
) -> list[tuple[CheckedState, Operating | None]]:
    """If `lean`, a point that can be found again is dropped."""
    verifier, before = scene.verifier(tolerance), operating(scene.grid, base)
    unsolved = [k for k, response in piece if response is None]
    flows = flow_points(scene.around(base), [scene.states[k] for k in unsolved], tolerance) if unsolved else []
    points, found = dict(zip(unsolved, flows, strict=True)), []
    for k, response in piece:
        outage, point = scene.study.contingencies[k], points[k] if response is None else response.point
        at = None if point is None else operating(scene.grid, point)
        state = verifier.after(outage, before, at)
        # Only the built-in rules can be stored with a result, and so repeat their power flow.
        repeats = (response is None or response.by_flow) and _is_built_in(scene.study.rule(outage))
        found.append((state, at if state.solved and not (lean and repeats) else None))
    return found


def _is_built_in(rule: object) -> bool:
    return type(rule).__module__.startswith("ccopf_dsl.") and all(map(_is_built_in, getattr(rule, "rules", ())))
