"""The verdict on each state, and the facts that go with it."""

from collections import defaultdict
from collections.abc import Sequence
from enum import StrEnum
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.demand import whole_busbars
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.nodes import BASE, Emergency, emergency_of, parent_of
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.ties import Tie
from ccopf_dsl.describe.values import Id
from ccopf_dsl.verify.circuit import Circuit, Flows
from ccopf_dsl.verify.costs import Tariff, penalty_of
from ccopf_dsl.verify.gauge import Gauge
from ccopf_dsl.verify.islands import Energised, Islands
from ccopf_dsl.verify.limits import LimitCheck
from ccopf_dsl.verify.operating import Operating, Stack
from ccopf_dsl.verify.settings import setting_violations
from ccopf_dsl.verify.shortfall import Shortfall, shortfalls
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
        self._tariff = Tariff(study.network)
        self._limits: dict[Emergency | None, LimitCheck] = {}
        self._ties: dict[tuple[int, frozenset[int]], list[Tie]] = {}

    def base(self, at: Operating | None) -> CheckedState:
        """With no point, the state counts as collapsed."""
        state = self.islands.base
        facts: dict[str, Any] = {"verdict": Verdict.COLLAPSED}
        facts |= {} if at is None else self._measured(state, [], [[None]], at, [at])[0]
        return CheckedState(name=BASE, **self._roles(state), **facts)

    def after(self, outage: Outage, before: Operating | None, at: Operating | None) -> CheckedState:
        return self.after_each([outage], before, [at])[0]

    def after_each(
        self, outages: Sequence[Outage], before: Operating | None, points: Sequence[Operating | None]
    ) -> list[CheckedState]:
        """The state after each outage, from their parent's point `before`. It is much quicker than one at a time.

        With no point a state is collapsed, unless the study skips it or there is no base state to start from.
        """
        states, groups = [self.islands.after(outage) for outage in outages], defaultdict(list)
        for k, (outage, state) in enumerate(zip(outages, states, strict=True)):
            ties = id(self.study.rule(outage)), outage.areas(self.study.network)
            groups[id(state), ties, emergency_of(self.study, outage)].append(k)
        checked = {}
        for group in groups.values():
            state, own = states[group[0]], [outages[k] for k in group]
            roles, found = self._roles(state), self._alike(state, own, before, [points[k] for k in group])
            for k, outage, facts in zip(group, own, found, strict=True):
                facts |= {"branches_out": outage.branches, "generators_out": outage.generators}
                one = CheckedState(name=outage.label, parent=parent_of(outage), **roles, **facts)
                checked[k] = self._with_losses(one, outage, state, before)
        return [checked[k] for k in range(len(outages))]

    def _roles(self, state: Energised) -> dict[str, Any]:
        buses = self.circuit.tables.buses
        balancing = state.slack & ~buses.flags("reference") & ~state.starved
        return {"balancing_buses": ids_at(buses, balancing), "starved_buses": ids_at(buses, state.starved)}

    def _alike(
        self, state: Energised, outages: list[Outage], before: Operating | None, points: list[Operating | None]
    ) -> list[dict[str, Any]]:
        """Each outage's verdict and measured fields. All leave this energised, and have the same ties and limits."""
        if before is None:
            return [{"verdict": Verdict.SKIPPED} for _ in outages]
        facts: list[dict[str, Any]] = [{"verdict": Verdict.COLLAPSED} for _ in outages]
        by_circuit, starved, ties = defaultdict(list), state.starved.any(), None
        for k, (outage, at) in enumerate(zip(outages, points, strict=True)):
            if self.study.islands == "skip" and state is not self.islands.base and self._cuts_off(outage, state):
                facts[k]["verdict"] = Verdict.SKIPPED
            elif not starved:
                ties = self._stated(outage, state) if ties is None else ties
                if at is None:
                    facts[k]["shortfall"] = self._shortfall_before(outage, state, ties, before)
                else:
                    settings = [(name, values.tobytes()) for name, values in at.controls.items()]
                    by_circuit[(k if self.circuit.is_changed_by(outage) else None, *settings)].append((k, at))
        if solved := [pair for group in by_circuit.values() for pair in group]:
            circuits: list[Any] = [[outages[k] for k, _ in group] for group in by_circuit.values()]
            measured = self._measured(state, ties or [], circuits, before, [at for _, at in solved])
            for (k, _), found in zip(solved, measured, strict=True):
                facts[k] = found
        return facts

    def _with_losses(
        self, checked: CheckedState, outage: Outage, state: Energised, before: Operating | None
    ) -> CheckedState:
        base, (buses, _, generators, _) = self.islands.base, self.circuit.tables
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

    def _shortfall_before(
        self, outage: Outage, state: Energised, ties: list[Tie], before: Operating
    ) -> Shortfall | None:
        """With no steady state, the voltages before the outage stand in, and so do the branches within each island."""
        circuit = self.circuit.under(outage)
        closed = self.islands.closed(None, state.live) & (state.island[circuit.f] == state.island[circuit.t])
        mismatch = circuit.flows(before, state.live, closed).mismatch.real
        return shortfalls(circuit, state, ties, before, mismatch[None], before.p[None], self._gauge.allowed("MW"))[0]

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

    def _measured(
        self,
        state: Energised,
        ties: list[Tie],
        by_circuit: list[list[Outage | None]],
        before: Operating,
        points: list[Operating],
    ) -> list[dict[str, Any]]:
        """The fields that follow from each point. Their outages are listed in groups that leave the same circuit."""
        study, gauge, live, (buses, _, generators, _) = self.study, self._gauge, state.live, self.circuit.tables
        outages, at, parts = [outage for group in by_circuit for outage in group], Stack.of(points), []
        closed, after = np.array([self.islands.closed(outage, live) for outage in outages]), outages[0] is not None
        circuits: list[Circuit] = []
        for group in by_circuit:
            rows = slice(len(circuits), len(circuits) + len(group))
            circuits += [self.circuit.under(group[0])] * len(group)
            parts.append(circuits[-1].flows_of(at.rows(rows), live, closed[rows]))
        flows, emergency = Flows.joined(parts), emergency_of(study, outages[0]) if after else None
        if emergency not in self._limits:
            self._limits[emergency] = LimitCheck(self.circuit, gauge, emergency)
        limits = self._limits[emergency]

        found: list[list[Violation]] = [[] for _ in points]
        for row, violation in limits.violations(state, closed, at, flows):
            found[row].append(violation)
        shed, penalties = [0.0] * len(points), [0.0] * len(points)
        for row, (outage, circuit, point) in enumerate(zip(outages, circuits, points, strict=True)):
            found[row] += (one for _, one in setting_violations(circuit, gauge, live, point, before if after else None))
            if len(point.shed):
                shed[row] = float(
                    (point.shed - before.shed if after else point.shed)[live & (circuit.consumption > 0)].sum()
                )
            if study.penalty and study.weight(outage):
                excesses = limits.excesses(live, closed[row], point, flows[row])
                penalties[row] = penalty_of(study.penalty, excesses)
        columns: dict[str, Sequence[Any]] = {"shed_load": shed, "penalty": penalties}
        if after:
            for row, violation in TieCheck(self.circuit, gauge, state, before, at).violations(ties):
                found[row].append(violation)
            columns["largest_p_move"] = _largest(generators, ((at.p - before.p) * state.running)[:, : len(generators)])
            columns["largest_vm_move"] = _largest(buses, np.where(live, at.vm - before.vm, 0))
            if any(in_mw := [any(one.unit == "MW" for one in own) for own in found]):
                short = shortfalls(self.circuit, state, ties, before, flows.mismatch.real, at.p, gauge.allowed("MW"))
                columns["shortfall"] = [one if shows else None for one, shows in zip(short, in_mw, strict=True)]
        columns |= {
            "verdict": [Verdict.VIOLATED if own else Verdict.SECURE for own in found],
            "violations": [tuple(sorted(own, key=attrgetter("per_unit"), reverse=True)) for own in found],
            "cost": self._tariff.costs(at, state.running),
            "worst_loading": limits.worst_loadings(flows),
        }
        return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]

    def _stated(self, outage: Outage, state: Energised) -> list[Tie]:
        rule, areas = self.study.rule(outage), outage.areas(self.study.network)
        if state is not self.islands.base:
            return stated_ties(self.circuit, state, rule, areas)
        if (id(rule), areas) not in self._ties:
            self._ties[id(rule), areas] = stated_ties(self.circuit, state, rule, areas)
        return self._ties[id(rule), areas]


def ids_at(table: Table, where: Mask) -> tuple[Id, ...]:
    return tuple(table.ids[row] for row in where.nonzero()[0])


def _largest(table: Table, moves: Floats) -> list[Move | None]:
    """In each row."""
    if not len(table):
        return [None] * len(moves)
    at = abs(moves).argmax(axis=1)
    return [Move(table.ids[k], move) for k, move in zip(at.tolist(), moves[range(len(at)), at].tolist(), strict=True)]
