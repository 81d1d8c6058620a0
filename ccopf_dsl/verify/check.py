"""The verdict on each state, and the facts that go with it."""

from enum import StrEnum
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.demand import whole_busbars
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.ties import Tie
from ccopf_dsl.describe.values import Id
from ccopf_dsl.verify.circuit import Circuit
from ccopf_dsl.verify.costs import Tariff, penalty_of
from ccopf_dsl.verify.gauge import Gauge
from ccopf_dsl.verify.islands import Energised, Islands
from ccopf_dsl.verify.limits import LimitCheck
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.settings import setting_violations
from ccopf_dsl.verify.shortfall import Shortfall, shortfall
from ccopf_dsl.verify.ties import TieCheck, stated_ties
from ccopf_dsl.verify.violation import Violation, total_violation


class Verdict(StrEnum):
    """What the check found of one state. Each equals its text."""

    SECURE = "secure"
    """It obeys the AC equations, every limit and the coupling rule."""
    VIOLATED = "violated"
    """It has `violations`."""
    COLLAPSED = "collapsed"
    """No steady state was found."""
    SKIPPED = "skipped"
    """Not solved: the study skips it, or there is no base state to start from."""


class Move(NamedTuple):
    """A change from the parent state, in MW at a generator or in p.u. at a bus."""

    id: Id
    amount: float


@frozen(kw_only=True, unsafe_hash=False)
class CheckedState:
    name: str
    parent: str | None = None
    """The name of the state that this one follows; None for the base state."""
    verdict: Verdict
    branches_out: tuple[Id, ...] = ()
    generators_out: tuple[Id, ...] = ()
    """Those that the contingency names, and those that it cuts off."""
    dc_lines_out: tuple[Id, ...] = ()
    branches_closed: tuple[Id, ...] = ()
    load_change: float = 0.0
    """The MW that the contingency itself adds to loads, or takes from them if negative."""
    violations: tuple[Violation, ...] = ()
    """The worst first."""
    cost: float | None = None
    """Of this state's own dispatch, in $/h."""
    dead_buses: tuple[Id, ...] = ()
    lost_generators: tuple[Id, ...] = ()
    lost_load: float = 0.0
    """The MW of load at buses that the outage cuts off. It is no violation."""
    lost_generation: float = 0.0
    """What goes dead with the buses that are cut off, in MW as it was in the base state."""
    shed_load: float = 0.0
    """The MW shed in the base state; after an outage, the MW shed beyond that."""
    penalty: float = 0.0
    """The price of the violations that have one, in $/h and before any weight."""
    balancing_buses: tuple[Id, ...] = ()
    """The buses that balance in place of a reference bus with no generator that can."""
    starved_buses: tuple[Id, ...] = ()
    """Those that nothing can balance or hold the voltage of, so that the state has no steady state."""
    shortfall: Shortfall | None = None
    """Where the units that may move cannot cover the outage. A collapsed state counts the losses as they were."""
    largest_p_move: Move | None = None
    largest_vm_move: Move | None = None
    worst_loading: float | None = None
    """Of any branch, in % of its rating in this state."""

    @property
    def solved(self) -> bool:
        """Whether it has a steady state, and so voltages, outputs and flows."""
        return self.verdict in (Verdict.SECURE, Verdict.VIOLATED)

    @property
    def total_violation(self) -> float:
        """The sum of every excess over a limit, in p.u. and radians."""
        return total_violation(self.violations)


class Verifier:
    """Checks points against a study, to `tolerance` p.u."""

    def __init__(self, study: Description, tolerance: float) -> None:
        self.study, self.circuit = study, Circuit(study)
        self.islands, self._gauge = Islands(self.circuit), Gauge(study.network, tolerance)
        self._limits, self._tariff = LimitCheck(self.circuit, self._gauge), Tariff(study.network)
        self._ties: dict[tuple[int, frozenset[int]], list[Tie]] = {}

    def base(self, at: Operating | None) -> CheckedState:
        """With no point, the state counts as collapsed."""
        return self._checked(None, self.islands.base, at, at)

    def after(self, outage: Outage, before: Operating | None, at: Operating | None) -> CheckedState:
        """With no point the state is collapsed, unless the study skips it or there is no base state to start from."""
        base, state, (buses, _, generators, _) = self.islands.base, self.islands.after(outage), self.circuit.tables
        skipped = before is None or (self.study.islands == "skip" and self._cuts_off(outage, state))
        checked = self._checked(outage, state, before, None if skipped or state.starved.any() else at)
        checked = evolve(checked, verdict=Verdict.SKIPPED) if skipped else checked
        if before is not None and not skipped and not state.starved.any():
            checked = self._with_shortfall(checked, outage, state, before, at)
        if outage.buses or outage.dc_lines or outage.closes or outage.changes:
            checked = self._with_events(checked, outage, state)
        if state.live is base.live or not (dead := base.live & ~state.live).any():
            return checked
        cut_off = (base.running & dead[self.circuit.unit_bus])[self.circuit.is_generator]
        cut_off[generators.rows(outage.generators)] = False
        outputs = (generators["p"] if before is None else before.p[: len(generators)])[cut_off]
        load = self.circuit.consumption[dead]
        shed = before.shed[dead].sum() if before is not None and len(before.shed) else 0.0
        return evolve(
            checked,
            generators_out=outage.generators + ids_at(generators, cut_off),
            dead_buses=ids_at(buses, dead),
            lost_generators=ids_at(generators, cut_off),
            lost_load=float(load.sum() - shed - outputs[outputs < 0].sum()),
            lost_generation=float((load - buses["p_load"][dead]).sum() + outputs[outputs > 0].sum()),
        )

    def _with_shortfall(
        self, checked: CheckedState, outage: Outage, state: Energised, before: Operating, at: Operating | None
    ) -> CheckedState:
        if at is not None and not any(one.unit == "MW" for one in checked.violations):
            return checked
        circuit, point = self.circuit.under(outage), before if at is None else at
        # With no steady state, the voltages before the outage stand in, and so do the branches within each island.
        closed = self.islands.closed(None if at is None else outage, state.live)
        closed &= state.island[circuit.f] == state.island[circuit.t]
        injected = np.bincount(circuit.unit_bus, point.p, len(state.live))
        drawn = circuit.flows(point, state.live, closed).mismatch.real + injected
        found = shortfall(circuit, state, self._stated(outage, state), before, drawn, self._gauge.allowed("MW"))
        return evolve(checked, shortfall=found)

    def _cuts_off(self, outage: Outage, state: Energised) -> bool:
        """Whether a bus goes dead that is real, and that the outage does not name."""
        buses = self.circuit.tables.buses
        dead = self.islands.base.live & ~state.live & ~buses.flags("star_point")
        dead[whole_busbars(buses, outage.buses)] = False
        return bool(dead.any())

    def _with_events(self, checked: CheckedState, outage: Outage, state: Energised) -> CheckedState:
        circuit, (buses, branches, *_) = self.circuit, self.circuit.tables
        named = whole_busbars(buses, outage.buses)
        attached = self.islands.closed(None, self.islands.base.live) & (
            np.isin(circuit.f, named) | np.isin(circuit.t, named)
        )
        closed = self.islands.closed(outage, state.live)
        return evolve(
            checked,
            branches_out=tuple(dict.fromkeys(outage.branches + ids_at(branches, attached))),
            dc_lines_out=outage.dc_lines,
            branches_closed=tuple(id for id in outage.closes if closed[branches.position[id]]),
            load_change=float((circuit.under(outage).consumption - circuit.consumption)[state.live].sum()),
        )

    def _checked(
        self, outage: Outage | None, state: Energised, before: Operating | None, at: Operating | None
    ) -> CheckedState:
        circuit, (buses, _, generators, _) = self.circuit.under(outage), self.circuit.tables
        checked = CheckedState(
            name=outage.label if outage else "base",
            parent="base" if outage else None,
            verdict=Verdict.COLLAPSED,
            branches_out=outage.branches if outage else (),
            generators_out=outage.generators if outage else (),
            balancing_buses=ids_at(buses, state.slack & ~buses.flags("reference") & ~state.starved),
            starved_buses=ids_at(buses, state.starved),
        )
        if at is None or before is None:
            return checked
        closed = self.islands.closed(outage, state.live)
        flows, after, penalty = circuit.flows(at, state.live, closed), outage is not None, 0.0
        found = list(self._limits.violations(state, closed, at, flows, after=after))
        if self.study.penalty and self.study.weight(outage):
            penalty = penalty_of(self.study.penalty, self._limits.excesses(state.live, closed, at, flows, after=after))
        found += setting_violations(circuit, self._gauge, state.live, at, before if outage else None)
        moves, shed = {}, at.shed - before.shed if outage else at.shed
        if outage is not None:
            found += TieCheck(circuit, self._gauge, state, before, at).violations(self._stated(outage, state))
            moves["largest_p_move"] = _largest(generators, ((at.p - before.p) * state.running)[circuit.is_generator])
            moves["largest_vm_move"] = _largest(buses, np.where(state.live, at.vm - before.vm, 0))
        return evolve(
            checked,
            verdict=Verdict.VIOLATED if found else Verdict.SECURE,
            violations=tuple(sorted(found, key=attrgetter("per_unit"), reverse=True)),
            cost=self._tariff.cost(at, state.running),
            shed_load=float(shed[state.live & (circuit.consumption > 0)].sum()) if len(shed) else 0.0,
            penalty=penalty,
            worst_loading=self._limits.worst_loading(flows, after=after),
            **moves,  # type: ignore[arg-type]
        )

    def _stated(self, outage: Outage, state: Energised) -> list[Tie]:
        rule, areas = self.study.rule(outage), outage.areas(self.study.network)
        if state is not self.islands.base:
            return stated_ties(self.circuit, state, rule, areas)
        if (id(rule), areas) not in self._ties:
            self._ties[id(rule), areas] = stated_ties(self.circuit, state, rule, areas)
        return self._ties[id(rule), areas]


def ids_at(table: Table, where: Mask) -> tuple[Id, ...]:
    return tuple(table.ids[row] for row in where.nonzero()[0])


def _largest(table: Table, moves: Floats) -> Move | None:
    if not len(moves):
        return None
    row = int(abs(moves).argmax())
    return Move(table.ids[row], float(moves[row]))
