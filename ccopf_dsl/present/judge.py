"""Checks states and notes the facts about each. This is outage work, so it runs wherever the workers are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.values import Id
from ccopf_dsl.expand.grid import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.present.state import Move, Verdict
from ccopf_dsl.solve.responses import Response, flow_points
from ccopf_dsl.solve.workers import Scene
from ccopf_dsl.verify.check import violations
from ccopf_dsl.verify.physics import Tariff

Judged = tuple[dict[str, Any], Point | None]
"""Fields of a `StateResult`, and the point to store with them."""


def judged(
    tolerance: float, lean: bool, scene: Scene, base: Point, piece: Sequence[tuple[int, Response | None]]
) -> list[Judged]:
    """A state with no response yet gets its power flow here. If `lean`, a point that can be found again is dropped."""
    judge, unsolved = Judge(scene, base, tolerance), [k for k, response in piece if response is None]
    flows = flow_points(scene.around(base), [scene.states[k] for k in unsolved], tolerance) if unsolved else []
    points, found = dict(zip(unsolved, flows, strict=True)), []
    for k, response in piece:
        state, point = scene.states[k], points[k] if response is None else response.point
        # Only the built-in rules can be stored with a result, and so repeat their power flow.
        repeats = (response is None or response.by_flow) and _is_built_in(
            state.outage and scene.grid.study.rule(state.outage)
        )
        found.append((judge.facts(state, point, Verdict.COLLAPSED), None if lean and repeats else point))
    return found


def _is_built_in(rule: object) -> bool:
    return type(rule).__module__.startswith("ccopf_dsl.") and all(map(_is_built_in, getattr(rule, "rules", ())))


class Judge:
    def __init__(self, scene: Scene, base: Point | None, tolerance: float) -> None:
        self.scene, self.grid, self.base, self.tolerance = scene, scene.grid, base, tolerance
        self.tariff = Tariff(self.grid)

    def facts(self, state: State, point: Point | None, unsolved: Verdict) -> dict[str, Any]:
        """`unsolved` is the verdict if there is no point."""
        facts: dict[str, Any] = self._supply(state) | {"name": state.name, "verdict": unsolved}
        if point is None or self.base is None:
            return facts
        grid, tables = self.grid, self.grid.study.network.tables
        found = tuple(violations(grid, state, point, self.base, self.tolerance))
        if state.outage is not None:
            moved = ((point.p - self.base.p) * state.supply.running)[grid.is_generator] * grid.base_mva
            facts["largest_p_move"] = _largest(tables.generators, moved)
            facts["largest_vm_move"] = _largest(tables.buses, np.where(state.supply.live, point.vm - self.base.vm, 0))
        verdict = Verdict.VIOLATED if found else Verdict.SECURE
        return facts | {"verdict": verdict, "violations": found, "cost": self.tariff.cost(state, point)}

    def _supply(self, state: State) -> dict[str, Any]:
        grid, supply, before = self.grid, state.supply, self.scene.base.supply
        buses, _, generators, _ = grid.study.network.tables
        standing_in = supply.references[~buses.flags("reference")[supply.references]]
        facts: dict[str, Any] = {"balancing_buses": tuple(buses.ids[bus] for bus in standing_in)}
        if state.outage is None:
            return facts
        dead = before.live & ~supply.live
        lost = ids_at(generators, (before.running & dead[grid.unit_bus])[grid.is_generator])
        return facts | {
            "branches_out": state.outage.branches,
            "generators_out": tuple(dict.fromkeys(state.outage.generators + lost)),
            "dead_buses": ids_at(buses, dead),
            "lost_generators": tuple(id for id in lost if id not in state.outage.generators),
            "lost_load": float(buses["p_load"][dead].sum()),
        }


def ids_at(table: Table, where: Mask) -> tuple[Id, ...]:
    return tuple(table.ids[row] for row in np.flatnonzero(where))


def _largest(table: Table, moves: Floats) -> Move | None:
    if not len(moves):
        return None
    row = int(abs(moves).argmax())
    return Move(table.ids[row], float(moves[row]))
