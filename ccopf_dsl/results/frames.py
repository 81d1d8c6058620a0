"""The pandas tables of a result's states, built from their stored facts when they are asked for."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ccopf_dsl.describe.controls import Control
from ccopf_dsl.describe.demand import changed_loads, own_bus
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.nodes import BASE, Action, Emergency, emergency_of
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.stages import after_actions
from ccopf_dsl.describe.table import Table
from ccopf_dsl.results.prices import Prices
from ccopf_dsl.verify.check import CheckedState
from ccopf_dsl.verify.circuit import Circuit, Injection
from ccopf_dsl.verify.operating import Operating

if TYPE_CHECKING:
    import pandas as pd

_TAKEN = {
    "buses": "state bus vm_min vm_max p_load q_load price q_price",
    "branches": "state branch from_bus to_bus closed p_from q_from p_to q_to loading",
}


def setting_column(control: Control) -> str:
    """The control's name, unless its table has such a column already."""
    return f"{control.name}_setting" if control.name in _TAKEN[control.table].split() else control.name


class Repeats(Protocol):
    """Gives what a large result does not store, by a state's name: its point, or its checked facts."""

    def __call__(self, name: str) -> Operating: ...
    def checked(self, name: str) -> CheckedState: ...


class Frames:
    """Shared by all the states of one result."""

    def __init__(
        self, study: Description, prices: Prices | None, repeat: Repeats, taken: Mapping[str, tuple[Action, ...]]
    ) -> None:
        """`taken` has the actions of each state that has any, by its name."""
        self.taken = taken
        self.study, self.prices, self.repeat, self.tables = study, prices, repeat, study.network.tables

    def of(self, state: CheckedState) -> "Frames":
        """With the network of the state's sample, if it is in one."""
        number = self.study.locate(state.name)[0] if self.study.samples else None
        return self if number is None else Frames(self.study.in_sample(number), None, self.repeat, self.taken)

    @cached_property
    def circuit(self) -> Circuit:
        return Circuit(self.study)

    @cached_property
    def _outages(self) -> dict[str, Outage]:
        return {self.study.path(outage)[0]: outage for outage in self.study.nodes}

    def node(self, name: str) -> Outage | None:
        """All that has happened in the state with this name."""
        if (outage := self._outages.get(name)) is None or not self.taken:
            return outage
        return after_actions(self.study, outage, self.node(self.study.path(outage)[1]), self.taken.get(name, ()))

    def _emergency(self, state: CheckedState) -> Emergency | None:
        normal = state.parent is None or (self.study.sample is not None and state.parent == BASE)
        return None if normal else emergency_of(self.study, self.node(state.name))

    def buses(self, state: CheckedState, at: Operating) -> "pd.DataFrame":
        buses, after = self.tables.buses, state.parent is not None
        prices = {"price": self.prices.p, "q_price": self.prices.q} if self.prices and not after else {}
        vm_min, vm_max = self.circuit.voltage_limits(self._emergency(state))
        loads = self._loads(self.node(state.name), at)
        return _frame(
            buses, vm=at.vm, va=at.va, vm_min=vm_min, vm_max=vm_max, **loads, **prices, **self._set(buses, at)
        )

    def _loads(self, outage: Outage | None, at: Operating) -> dict[str, Any]:
        buses, circuit, live = self.tables.buses, self.circuit.under(outage), np.isfinite(at.vm)
        served, shed = np.where(live, circuit.served(at), 0), at.shed.copy()
        # A busbar's first bus holds the loads of all its sections, and the table shows each where it is connected.
        changed, share = changed_loads(buses, outage.changes if outage else ()), circuit.served_share(at)
        busbar = buses.linked("busbar", buses)
        for row in np.unique(busbar[busbar >= 0]).tolist():
            for load in changed.get(row, buses.elements[row]).loads if live[row] else ():
                if load.section is not None:
                    kept, ends = 1.0 if load.embedded else share[row], [row, buses.position[load.section]]
                    served[ends] += np.array([-1, 1]) * kept * np.dot(load.parts, at.vm[row] ** np.arange(3))
                    if len(shed):
                        shed[ends] += np.array([-1, 1]) * (1 - kept) * load.nominal.real
        return {"p_load": served.real, "q_load": served.imag} | ({"shed": shed} if len(shed) else {})

    def generators(self, state: CheckedState, at: Operating, *, scheduled: bool = False) -> "pd.DataFrame":
        generators = self.tables.generators
        own = slice(len(generators))
        limits = {limit: generators[limit] for limit in ("p_min", "p_max", "q_min", "q_max")}
        running = generators.flags("in_service") & np.isfinite(at.vm)[self.circuit.unit_bus[own]]
        running[generators.rows(state.generators_out)] = False
        bus = [own_bus(self.tables.buses, unit) for unit in generators.elements]
        frame = _frame(generators, bus=bus, running=running, p=at.p[own], q=at.q[own], **limits)
        return frame[generators.flags("scheduled") == scheduled]

    def branches(self, state: CheckedState, at: Operating) -> "pd.DataFrame":
        return _frame(self.tables.branches, **self.branch_figures(state, at), **self._set(self.tables.branches, at))

    def branch_figures(self, state: CheckedState, at: Operating) -> dict[str, Any]:
        branches, circuit, live = self.tables.branches, self.circuit, np.isfinite(at.vm)
        closed = branches.flags("in_service") & live[circuit.f] & live[circuit.t]
        closed[branches.rows(state.branches_out)] = False
        closed[branches.rows(state.branches_closed)] = True
        flows = circuit.under(self.node(state.name)).flows(at, live, closed)
        rating = circuit.ratings(self._emergency(state)) * flows.circuit_shares
        return {
            "from_bus": branches.values("from_bus"),
            "to_bus": branches.values("to_bus"),
            "closed": closed,
            "p_from": flows.s_from.real,
            "q_from": flows.s_from.imag,
            "p_to": flows.s_to.real,
            "q_to": flows.s_to.imag,
            "rating": rating,
            "loading": np.where(np.isfinite(rating), 100 * flows.loading / rating, np.nan),
            "angle": np.where(closed, flows.angle, np.nan),
        }

    def dc_lines(self, state: CheckedState, at: Operating) -> "pd.DataFrame":
        lines, sending, receiving = self.tables.dc_lines, self.circuit.sending, self.circuit.receiving
        live = np.isfinite(at.vm)[self.circuit.unit_bus]
        live[sending[lines.rows(state.dc_lines_out)]] = False
        return _frame(
            lines,
            from_bus=lines.values("from_bus"),
            to_bus=lines.values("to_bus"),
            running=lines.flags("in_service") & live[sending] & live[receiving],
            p_from=-at.p[sending],
            p_to=at.p[receiving],
            q_from=at.q[sending],
            q_to=at.q[receiving],
        )

    def injections(self, state: CheckedState, at: Operating) -> list[Injection]:
        return list(self.circuit.under(self.node(state.name)).injections(at))

    def controls(self, at: Operating) -> "pd.DataFrame":
        import pandas as pd

        rows = [
            (one.control.name, id, *figures, one.control.unit)
            for one in self.circuit.controlled
            for id, *figures in zip(one.ids, at.controls[one.control.name], one.given, one.low, one.high, strict=True)
        ]
        columns = ["control", "id", "value", "given", "low", "high", "unit"]
        return pd.DataFrame(rows, columns=columns).set_index(["control", "id"])

    def _set(self, table: Table, at: Operating) -> dict[str, Any]:
        """A column for each control of this table; NaN where it does not act."""
        columns = {}
        for one in self.circuit.controlled:
            if one.control.table == table.name:
                column = columns[setting_column(one.control)] = np.full(len(table), np.nan)
                column[one.rows] = at.controls[one.control.name]
        return columns


def _frame(table: Table, /, **columns: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns, index=pd.Index(table.ids, name="id"))
