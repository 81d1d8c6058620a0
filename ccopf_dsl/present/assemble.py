"""Checks every state's point, and gathers the verdicts into a result."""

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.doubts import doubts
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.values import Id, listed
from ccopf_dsl.expand.grid import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.present.frames import Frames
from ccopf_dsl.present.operating import Operating, Prices
from ccopf_dsl.present.result import Result, Status
from ccopf_dsl.present.state import MOST_STORED, Move, StateResult, Verdict
from ccopf_dsl.solve.responses import Response
from ccopf_dsl.solve.screening.diagnosis import Alone
from ccopf_dsl.solve.workers import Scene
from ccopf_dsl.verify.check import violations
from ccopf_dsl.verify.physics import Tariff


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
    scene: Scene,
    base: Point | None,
    responses: Mapping[int, Response],
    *,
    tolerance: float,
    notices: Sequence[str] = (),
    alone: Mapping[int, Alone] | None = None,
    prices: Prices | None = None,
    no_point: Status = Status.FAILED,
    **facts: Any,
) -> Result:
    """The result at these points. A state with no response is skipped; `facts` are further fields of Result."""
    study = scene.grid.study
    judge = _Judge(scene, base, prices, tolerance)
    large = scene.grid.size * (len(scene.states) + 1) > MOST_STORED
    unsolved = Verdict.SKIPPED if no_point == Status.FAILED else Verdict.COLLAPSED
    states = [judge.state(scene.base, base, unsolved)]
    for k, state in enumerate(scene.states):
        if k not in responses:
            states.append(judge.state(state, None, Verdict.SKIPPED))
            continue
        # Only the built-in rules can be stored with a result, and so repeat their power flow.
        built_in = state.outage is not None and _is_built_in(study.rule(state.outage))
        store = not (large and responses[k].by_flow and built_in)
        states.append(judge.state(state, responses[k].point, Verdict.COLLAPSED, store, (alone or {}).get(k)))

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
        **facts,
    )


def _is_built_in(rule: object) -> bool:
    return type(rule).__module__.startswith("ccopf_dsl.") and all(map(_is_built_in, getattr(rule, "rules", ())))


class _Judge:
    def __init__(self, scene: Scene, base: Point | None, prices: Prices | None, tolerance: float) -> None:
        self.scene, self.grid, self.base, self.tolerance = scene, scene.grid, base, tolerance
        operating = None if base is None else Operating.of(base, self.grid.base_mva)
        self.frames = Frames(self.grid.study, operating, prices, tolerance)
        self.tariff = Tariff(self.grid)

    def state(
        self, state: State, point: Point | None, unsolved: Verdict, store: bool = True, alone: Alone | None = None
    ) -> StateResult:
        facts: dict[str, Any] = self._supply(state) | {"name": state.name, "frames": self.frames}
        if point is None or self.base is None:
            return StateResult(verdict=unsolved, alone=alone, **facts)
        grid, tables = self.grid, self.grid.study.network.tables
        found = tuple(violations(grid, state, point, self.base, self.tolerance))
        if state.outage is not None:
            moved = ((point.p - self.base.p) * state.supply.running)[grid.is_generator] * grid.base_mva
            facts["largest_p_move"] = _largest(tables.generators, moved)
            facts["largest_vm_move"] = _largest(tables.buses, np.nan_to_num(point.vm - self.base.vm))
        return StateResult(
            verdict=Verdict.VIOLATED if found else Verdict.SECURE,
            violations=found,
            cost=self.tariff.cost(state, point),
            alone=alone if found else None,
            stored=Operating.of(point, grid.base_mva) if store else None,
            **facts,
        )

    def _supply(self, state: State) -> dict[str, Any]:
        grid, supply, before = self.grid, state.supply, self.scene.base.supply
        buses, _, generators, _ = grid.study.network.tables
        standing_in = supply.references[~buses.flags("reference")[supply.references]]
        facts: dict[str, Any] = {"balancing_buses": tuple(buses.ids[bus] for bus in standing_in)}
        if state.outage is None:
            return facts
        dead = before.live & ~supply.live
        lost = _ids(generators, (before.running & dead[grid.unit_bus])[grid.is_generator])
        return facts | {
            "branches_out": state.outage.branches,
            "generators_out": tuple(dict.fromkeys(state.outage.generators + lost)),
            "dead_buses": _ids(buses, dead),
            "lost_generators": tuple(id for id in lost if id not in state.outage.generators),
            "lost_load": float(buses["p_load"][dead].sum()),
        }


def _ids(table: Table, where: Mask) -> tuple[Id, ...]:
    return tuple(table.ids[row] for row in np.flatnonzero(where))


def _largest(table: Table, moves: Floats) -> Move | None:
    if not len(moves):
        return None
    row = int(abs(moves).argmax())
    return Move(table.ids[row], float(moves[row]))


def _notices(scene: Scene, states: Sequence[StateResult]) -> Iterator[str]:
    buses, supply = scene.grid.study.network.tables.buses, scene.base.supply
    if idle := _ids(buses, buses.flags("in_service") & ~supply.live):
        yield f"bus {listed(idle)}: in an island with no load and no running generator, so left dead"
    if unfed := _ids(buses, supply.sourceless):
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
