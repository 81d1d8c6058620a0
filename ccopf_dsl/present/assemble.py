"""Checks every state's point, and gathers the verdicts into a result."""

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from ccopf_dsl.describe.doubts import doubts
from ccopf_dsl.describe.values import listed
from ccopf_dsl.expand.grid import Point
from ccopf_dsl.present.frames import Frames
from ccopf_dsl.present.judge import Judge, Judged, ids_at, judged
from ccopf_dsl.present.operating import Operating, Prices
from ccopf_dsl.present.result import Result, Status
from ccopf_dsl.present.state import MOST_STORED, StateResult, Verdict
from ccopf_dsl.solve.responses import Response
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.screening.diagnosis import Alone
from ccopf_dsl.solve.workers import Scene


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
def assemble(
    run: Run,
    base: Point | None,
    responses: Mapping[int, Response | None],
    *,
    alone: Mapping[int, Alone] | None = None,
    prices: Prices | None = None,
    no_point: Status = Status.FAILED,
    **facts: Any,
) -> Result:
    """The result at these points; `facts` are further fields of Result.

    A state whose response is None gets a power flow, and one that `responses` lacks is skipped.
    """
    scene, tolerance, notices = run.scene, run.tolerance, run.optimiser.notices
    study, mva = scene.grid.study, scene.grid.base_mva
    judge = Judge(scene, base, tolerance)
    frames = Frames(study, None if base is None else Operating.of(base, mva), prices, tolerance)
    found: dict[int, Judged] = {}
    if base is not None:
        task = partial(judged, tolerance, scene.grid.size * (len(scene.states) + 1) > MOST_STORED)
        found = dict(zip(responses, run.in_batches(task, base, list(responses.items()), "checking"), strict=True))

    unsolved = Verdict.SKIPPED if no_point == Status.FAILED else Verdict.COLLAPSED
    states = [StateResult(**judge.facts(scene.base, base, unsolved), stored=frames.base, frames=frames)]
    for k, state in enumerate(scene.states):
        fields, point = found.get(k) or (judge.facts(state, None, Verdict.SKIPPED), None)
        by_itself = alone.get(k) if alone and fields["verdict"] != Verdict.SECURE else None
        stored = None if point is None else Operating.of(point, mva)
        states.append(StateResult(**fields, alone=by_itself, stored=stored, frames=frames))

    if base is None:
        status = no_point
    elif states[0].verdict != Verdict.SECURE:
        status = Status.INFEASIBLE
    else:
        failing = any(state.verdict in (Verdict.VIOLATED, Verdict.COLLAPSED) for state in states)
        status = Status.INSECURE if failing else Status.SECURE
    return Result(
        status=status,
        cost=states[0].cost,
        states=tuple(states),
        prices=prices,
        tolerance=tolerance,
        notices=tuple(dict.fromkeys([*study.network.notices, *doubts(study), *_notices(scene, states), *notices])),
        study=study,
        seconds=0.0,
        **facts,
    )


def _notices(scene: Scene, states: Sequence[StateResult]) -> Iterator[str]:
    buses, supply = scene.grid.study.network.tables.buses, scene.base.supply
    if idle := ids_at(buses, buses.flags("in_service") & ~supply.live):
        yield f"bus {listed(idle)}: in an island with no load and no running generator, so left dead"
    if unfed := ids_at(buses, supply.sourceless):
        yield f"bus {listed(unfed)}: in an island with load but no source; connect it, or take it out of service"
    elif states[0].balancing_buses:
        yield f"no reference bus with a running generator, so bus {listed(states[0].balancing_buses)} balances"
    moved = [s for s in states[1:] if s.solved and set(s.balancing_buses) - set(states[0].balancing_buses)]
    for state in moved[:8]:
        yield f"after {state.name} no generator runs at the reference, so bus {listed(state.balancing_buses)} balances"
    if not supply.sourceless.any():
        starved = [state.name for state in scene.states if state.supply.sourceless.any() and not state.skipped]
        if starved:
            yield f"after {listed(starved)} the island with the most buses has no running generator, so it collapses"
    if skipped := [state.name for state in scene.states if state.skipped]:
        yield f"skipped, because they cut buses off: {listed(skipped)}"
