"""What the check knows of a state before it looks at its point: what is lost, who balances, and the ties."""

from functools import cached_property
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.demand import whole_busbars
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.ties import Coupling, Tie
from ccopf_dsl.describe.values import Id
from ccopf_dsl.verify.circuit import Circuit
from ccopf_dsl.verify.islands import Energised, Islands
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.shortfall import Shortfall, permitted, shortfalls
from ccopf_dsl.verify.ties import GroupCheck, held_buses, stated_ties


class Situation:
    """Outages share one if they have the same rule and areas, and leave the same buses and units energised."""

    def __init__(
        self, islands: Islands, circuit: Circuit, state: Energised, rule: Coupling, areas: frozenset[int]
    ) -> None:
        self.islands, self.circuit, self.state, self.rule, self.areas = islands, circuit, state, rule, areas
        base, buses = islands.base, circuit.tables.buses
        self.roles = {
            "balancing_buses": ids_at(buses, state.slack & ~buses.flags("reference") & ~state.starved),
            "starved_buses": ids_at(buses, state.starved),
        }
        self.dead = (base.live & ~state.live).nonzero()[0]
        self.dead_buses = tuple(buses.ids[row] for row in self.dead.tolist())
        cut_off = base.running & circuit.is_generator & ~state.live[circuit.unit_bus]
        self.cut_off: list[int] = cut_off.nonzero()[0].tolist()
        self.load, self.net_load = (float(of[self.dead].sum()) for of in (circuit.consumption, buses["p_load"]))
        self.held, self.has_groups = held_buses(circuit, state), GroupCheck.applies(circuit, state)

    @cached_property
    def ties(self) -> list[Tie]:
        return stated_ties(self.circuit, self.state, self.rule, self.areas)

    @cached_property
    def form(self) -> tuple[Any, ...]:
        """Equal where the ties differ only in their arrays."""
        return tuple((type(tie), getattr(tie, "quantity", ""), getattr(tie, "alone", False)) for tie in self.ties)

    @cached_property
    def permitted(self) -> Floats:
        return permitted(self.circuit, self.state, self.ties)

    def facts(self, outage: Outage, before: Operating | None) -> dict[str, Any]:
        """The fields of a `CheckedState` that need no point of its own."""
        name, parent = self.circuit.study.path(outage)
        facts: dict[str, Any] = {
            "name": name,
            "parent": parent,
            "branches_out": outage.branches,
            "generators_out": outage.generators,
            **self.roles,
        }
        if outage.buses or outage.dc_lines or outage.closes or outage.changes:
            facts |= self._events(outage)
        if not self.dead_buses:
            return facts
        generators = self.circuit.tables.generators
        rows = [row for row in self.cut_off if generators.ids[row] not in outage.generators]
        lost, p = tuple(generators.ids[row] for row in rows), generators["p"] if before is None else before.p
        shed = before.shed[self.dead].sum() if before is not None and len(before.shed) else 0.0
        return facts | {
            "generators_out": outage.generators + lost,
            "dead_buses": self.dead_buses,
            "lost_generators": lost,
            "lost_load": float(self.load - shed - sum(min(p[row], 0) for row in rows)),
            "lost_generation": float(self.load - self.net_load + sum(max(p[row], 0) for row in rows)),
        }

    def _events(self, outage: Outage) -> dict[str, Any]:
        circuit, (buses, branches, *_), facts = self.circuit, self.circuit.tables, dict[str, Any]()
        if outage.buses:
            named = np.zeros(len(buses), bool)
            named[whole_busbars(buses, outage.buses)] = True
            attached = self.islands.closed(None, self.islands.base.live) & (named[circuit.f] | named[circuit.t])
            facts["branches_out"] = tuple(dict.fromkeys(outage.branches + ids_at(branches, attached)))
        if outage.closes:
            closed = self.islands.closed(outage, self.state.live)
            facts["branches_closed"] = tuple(id for id in outage.closes if closed[branches.position[id]])
        if outage.changes:
            facts["load_change"] = float(
                (circuit.under(outage).consumption - circuit.consumption)[self.state.live].sum()
            )
        return facts | {"dc_lines_out": outage.dc_lines}

    def cuts_off(self, outage: Outage) -> bool:
        """Whether a bus goes dead that is no transformer's star point, and that the outage does not name."""
        buses = self.circuit.tables.buses
        real = self.dead[buses["star_point"][self.dead] == 0]
        return bool(len(real) and not np.isin(real, whole_busbars(buses, outage.buses)).all())

    def shortfall(self, outage: Outage, before: Operating, allowed: float) -> Shortfall | None:
        """A collapsed state has no losses of its own, so each island's are taken at the voltages before the outage."""
        circuit, state = self.circuit.under(outage), self.state
        closed = self.islands.closed(None, state.live) & (state.island[circuit.f] == state.island[circuit.t])
        given = circuit.flows(before, state.live, closed).mismatch.real[None], before.p[None], allowed
        return shortfalls(circuit, Energised.in_rows([state]), self.permitted, before, *given)[0]


def ids_at(table: Table, where: Mask) -> tuple[Id, ...]:
    return tuple(table.ids[row] for row in where.nonzero()[0])
