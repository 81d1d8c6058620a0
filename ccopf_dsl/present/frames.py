"""The pandas tables of a result's states, built when they are asked for."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.table import Table
from ccopf_dsl.errors import InputError
from ccopf_dsl.expand.states import State
from ccopf_dsl.present.operating import Operating, Prices
from ccopf_dsl.solve.responses import flow_responses
from ccopf_dsl.solve.workers import Scene
from ccopf_dsl.verify.physics import circuit

if TYPE_CHECKING:
    import pandas as pd


class Frames:
    """Shared by all the states of one result."""

    def __init__(self, study: Description, base: Operating | None, prices: Prices | None, tolerance: float) -> None:
        self.study, self.base, self.prices, self.tolerance = study, base, prices, tolerance
        self.mva, self.tables = study.network.base_mva, study.network.tables

    @cached_property
    def scene(self) -> Scene:
        return Scene(self.study)

    @cached_property
    def states(self) -> dict[str, State]:
        return {state.name: state for state in (self.scene.base, *self.scene.states)}

    def recomputed(self, name: str) -> Operating:
        point = None
        if self.base is not None:
            flows = self.scene.around(self.base.per_unit(self.mva))
            point = flow_responses(flows, [self.states[name]], self.tolerance)[0].point
        if point is None:
            raise InputError(f"state {name}: its power flow does not repeat from the stored base state; solve again")
        return Operating.of(point, self.mva)

    def buses(self, name: str, at: Operating) -> "pd.DataFrame":
        buses, state = self.tables.buses, self.states[name]
        live, bounds = state.supply.live, state.bounds
        prices = {"price": self.prices.p, "q_price": self.prices.q} if self.prices and name == "base" else {}
        limits = {"vm_min": bounds.vm_min, "vm_max": bounds.vm_max}
        loads = {"p_load": buses["p_load"] * live, "q_load": buses["q_load"] * live}
        return _frame(buses, vm=at.vm, va=at.va, **limits, **loads, **prices)

    def generators(self, name: str, at: Operating) -> "pd.DataFrame":
        generators = self.tables.generators
        own = slice(len(generators))
        limits = {limit: generators[limit] for limit in ("p_min", "p_max", "q_min", "q_max")}
        running = self.states[name].supply.running[own]
        return _frame(generators, bus=generators.values("bus"), running=running, p=at.p[own], q=at.q[own], **limits)

    def branches(self, name: str, at: Operating) -> "pd.DataFrame":
        branches, state = self.tables.branches, self.states[name]
        flows, rating = circuit(self.scene.grid, state, at.per_unit(self.mva)), state.bounds.rating
        return _frame(
            branches,
            from_bus=branches.values("from_bus"),
            to_bus=branches.values("to_bus"),
            closed=state.closed,
            p_from=flows.s_from.real * self.mva,
            q_from=flows.s_from.imag * self.mva,
            p_to=flows.s_to.real * self.mva,
            q_to=flows.s_to.imag * self.mva,
            rating=rating * self.mva,
            loading=np.where(np.isfinite(rating), 100 * flows.loading / rating, np.nan),
            angle=np.where(state.closed, np.degrees(flows.angle), np.nan),
        )

    def dc_lines(self, name: str, at: Operating) -> "pd.DataFrame":
        lines, (sending, receiving) = self.tables.dc_lines, self.scene.grid.dc_ends
        return _frame(
            lines,
            from_bus=lines.values("from_bus"),
            to_bus=lines.values("to_bus"),
            running=self.states[name].supply.running[sending],
            p_from=-at.p[sending],
            p_to=at.p[receiving],
            q_from=at.q[sending],
            q_to=at.q[receiving],
        )


def _frame(table: Table, **columns: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns, index=pd.Index(table.ids, name="id"))
