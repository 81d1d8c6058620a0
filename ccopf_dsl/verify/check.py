"""The verdict on each state, and the facts that go with it."""

from collections import defaultdict
from collections.abc import Container, Hashable, Sequence
from enum import StrEnum
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from attrs import fields_dict, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.caches import Cache
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.nodes import BASE, Action, Emergency, emergency_of
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.describe.values import Id
from ccopf_dsl.verify.circuit import Circuit, Flows
from ccopf_dsl.verify.costs import Tariff, penalties
from ccopf_dsl.verify.gauge import Found, Gauge
from ccopf_dsl.verify.islands import Energised, Islands
from ccopf_dsl.verify.limits import LimitCheck
from ccopf_dsl.verify.operating import Operating, Stack, in_rows
from ccopf_dsl.verify.settings import setting_violations
from ccopf_dsl.verify.shortfall import Shortfall, shortfalls
from ccopf_dsl.verify.situation import Situation
from ccopf_dsl.verify.ties import GroupCheck, TieCheck, ties_in_rows
from ccopf_dsl.verify.violation import Excesses, Violation, Violations, total_violation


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
    actions: tuple[Action, ...] = ()
    """What was fired, switched or moved to reach it, in a study with stages or with counted or priced actions."""
    redispatch_cost: float = 0.0
    """The price of those moves, in $/h and before any weight."""

    @property
    def solved(self) -> bool:
        """Whether it has a steady state, and so voltages, outputs and flows."""
        return self.verdict in (Verdict.SECURE, Verdict.VIOLATED)

    @property
    def total_violation(self) -> float:
        """The sum of every excess over a limit, in p.u. and radians."""
        return total_violation(self.violations)


def _violations(state: CheckedState) -> tuple[Violation, ...]:
    if callable(found := _SLOT.__get__(state)):
        _SLOT.__set__(state, found := found())
    return found


# Until somebody reads it, the field `violations` holds a function that makes them from their batch's arrays.
_SLOT: Any = CheckedState.violations
CheckedState.violations = property(_violations, _SLOT.__set__)  # type: ignore[assignment]
_NAMES = [name for name in fields_dict(CheckedState) if name != "violations"]
_VALUES = attrgetter(*_NAMES)


def facts_of(state: CheckedState) -> dict[str, Any]:
    """Its fields, as the arguments of a copy. Violations that nobody has read stay arrays."""
    return dict(zip(_NAMES, _VALUES(state), strict=True), violations=_SLOT.__get__(state))


def violations_of(state: CheckedState, kinds: Container[str]) -> Sequence[Violation]:
    """Those of these kinds, without making the others."""
    found = _SLOT.__get__(state)
    return found(kinds) if callable(found) else [one for one in found if one.kind in kinds]


class _Row(NamedTuple):
    """A state that has a point to measure."""

    outage: Outage | None
    situation: Situation
    row: int
    """Of its point."""
    facts: dict[str, Any]


class Verifier:
    """Checks points against a study, to `tolerance` p.u."""

    def __init__(self, study: Description, tolerance: float) -> None:
        self.study, self.circuit = study, Circuit(study)
        self.islands, self._gauge = Islands(self.circuit), Gauge(study.network, tolerance)
        self._tariff = Tariff(study.network)
        self._limits: dict[Emergency | None, LimitCheck] = {}
        self._situations: Cache[Hashable, Situation] = Cache(len(study.network.buses))

    def base(self, at: Operating | None) -> CheckedState:
        """With no point, the state counts as collapsed."""
        situation = self._situation(self.islands.base, self.study.coupling, frozenset())
        facts: dict[str, Any] = {"name": BASE, "verdict": Verdict.COLLAPSED, **situation.roles}
        if at is not None:
            self._measure([[_Row(None, situation, 0, facts)]], None, Stack.of([at]))
        return CheckedState(**facts)

    def after(self, outage: Outage, before: Operating | None, at: Operating | None) -> CheckedState:
        return self.after_each([outage], before, [at])[0]

    def after_each(
        self, outages: Sequence[Outage], before: Operating | None, points: Sequence[Operating | None]
    ) -> list[CheckedState]:
        """The state after each outage, from their parent's point `before`. It is much quicker than one at a time.

        With no point a state is collapsed, unless the study skips it or there is no base state to start from.
        """
        stack = Stack.of([at for at in points if at is not None])
        return self.after_stack(outages, before, [at is not None for at in points], stack)

    def after_stack(
        self, outages: Sequence[Outage], before: Operating | None, solved: Sequence[bool], points: Stack
    ) -> list[CheckedState]:
        """The same, when the outages that are `solved` have their points in the rows of a stack."""
        study, each, row, keys = self.study, [], -1, dict[int, Hashable]()
        batches: dict[Hashable, dict[Hashable, list[_Row]]] = defaultdict(lambda: defaultdict(list))
        for outage, has_point in zip(outages, solved, strict=True):
            situation = self._situation(self.islands.after(outage), study.rule(outage), outage.areas(study.network))
            each.append(facts := situation.facts(outage, before))
            facts["verdict"] = Verdict.COLLAPSED
            row += has_point
            if before is None or (study.islands == "skip" and situation.cuts_off(outage)):
                facts["verdict"] = Verdict.SKIPPED
            elif situation.roles["starved_buses"]:
                continue
            elif not has_point:
                facts["shortfall"] = situation.shortfall(outage, before, self._gauge.allowed("MW"))
            else:
                if id(settings := points.settings[row]) not in keys:
                    keys[id(settings)] = (
                        *((k, v.tobytes()) for k, v in settings.controls.items()),
                        settings.shed.tobytes(),
                    )
                batch = batches[situation.form, emergency_of(study, outage)]
                # States with other loads share a circuit, unless they shed some, which is measured against those loads.
                changes = self.circuit.changes(outage, loads=len(settings.shed) > 0)
                batch[changes, keys[id(settings)]].append(_Row(outage, situation, row, facts))
        for batch in batches.values():
            self._measure(list(batch.values()), before, points)
        return [CheckedState(**facts) for facts in each]

    def _situation(self, state: Energised, rule: Coupling, areas: frozenset[int]) -> Situation:
        key, known = (state, id(rule), areas), self._situations
        return known.get(key) or known.keep(key, Situation(self.islands, self.circuit, state, rule, areas))

    def _measure(self, by_circuit: list[list[_Row]], before: Operating | None, points: Stack) -> None:
        """Adds what follows from its point to each state's facts. `before` is None for the base state.

        The states have the same limits, and ties of the same form. They come in groups with the same circuit.
        """
        study, gauge, rows = self.study, self._gauge, [one for group in by_circuit for one in group]
        at, state = points.rows([one.row for one in rows]), Energised.in_rows([one.situation.state for one in rows])
        closed = self.islands.closed_in_rows([one.outage for one in rows], state.live)
        flows, shed, of_settings = self._circuits(by_circuit, before, at, state.live, closed)
        emergency = None if before is None or rows[0].outage is study.sample else emergency_of(study, rows[0].outage)
        limits = self._limits.get(emergency) or self._limits.setdefault(
            emergency, LimitCheck(self.circuit, gauge, emergency)
        )
        found = [*limits.violations(state, closed, at, flows), *of_settings]
        columns: dict[str, Sequence[Any]] = {
            "shed_load": shed,
            "cost": self._tariff.costs(at, state.running),
            "worst_loading": limits.worst_loadings(flows),
        }
        if study.penalty and study.weight(rows[0].outage):
            columns["penalty"] = penalties(study.penalty, limits.excesses(state.live, closed, at, flows)).tolist()
        if before is not None:
            situations, (buses, _, generators, _) = [one.situation for one in rows], self.circuit.tables
            found += self._coupling(situations, state, before, at)
            if not generators["responds"].all() and rows[0].outage is not study.sample:
                passive, own = generators["responds"] == 0, slice(len(generators))
                found += gauge.above(
                    "coupling", "generators", state.running[:, own] & passive, (at.p - before.p)[:, own], 0.0, "MW"
                )
            columns["largest_p_move"] = largest_moves(generators, state.running, at.p - before.p)
            columns["largest_vm_move"] = largest_moves(buses, state.live, at.vm - before.vm)
            if in_mw := {row for one in found if one.kind.unit == "MW" for row in one.row.tolist()}:
                most = in_rows([one.permitted for one in situations])
                short = shortfalls(self.circuit, state, most, before, flows.mismatch.real, at.p, gauge.allowed("MW"))
                columns["shortfall"] = [one if row in in_mw else None for row, one in enumerate(short)]
        violations = Violations(found, len(rows))
        broken = [start < stop for start, stop in pairwise(violations.first)]
        columns["verdict"] = [Verdict.VIOLATED if own else Verdict.SECURE for own in broken]
        columns["violations"] = [partial(Violations.of, violations, k) if own else () for k, own in enumerate(broken)]
        for name, values in columns.items():
            for one, value in zip(rows, values, strict=True):
                one.facts[name] = value

    def _circuits(
        self, by_circuit: list[list[_Row]], before: Operating | None, at: Stack, live: Mask, closed: Mask
    ) -> tuple[Flows, list[float], list[Excesses]]:
        """The flows of all the groups, each state's shed load, and the violations of their settings."""
        parts, shed, found = [], list[float](), list[Excesses]()
        ends = bool(self.study.limits) or self.study.flow_limit == "mixed"
        for group in by_circuit:
            circuit, rows = self.circuit.under(group[0].outage), [*range(len(shed), len(shed) + len(group))]
            own, settings = live[rows] if len(live) > 1 else live, at.settings[rows[0]]
            stack, load = at.rows(rows), None
            if len({one.outage and one.outage.changes for one in group}) > 1:
                first, each = stack.point(0), zip(group, stack.vm, strict=True)
                load = np.array([self.circuit.under(one.outage).served(first, vm) for one, vm in each])
            parts.append(circuit.flows_of(stack, own, closed[rows], ends=ends, load=load))
            own, more = np.broadcast_to(own, (len(rows), own.shape[1])), np.zeros(len(rows))
            found += (one.renumbered(rows) for one in setting_violations(circuit, self._gauge, own, settings, before))
            if len(settings.shed):
                beyond = settings.shed if before is None else settings.shed - before.shed
                more = np.where(own & (circuit.consumption > 0), beyond, 0.0).sum(axis=1)
            shed += more.tolist()
        return Flows.joined(parts), shed, found

    def _coupling(self, situations: list[Situation], state: Energised, before: Operating, at: Stack) -> Found:
        ties, held = ties_in_rows([one.ties for one in situations]), in_rows([one.held for one in situations])
        yield from TieCheck(self.circuit, self._gauge, state, before, at).violations(ties, held)
        alike = defaultdict(list)
        for row, one in enumerate(situations):
            if one.has_groups:
                alike[one].append(row)
        for one, rows in alike.items():
            check = GroupCheck(self.circuit, self._gauge, one.state, before, at.rows(rows))
            yield from (found.renumbered(rows) for found in check.violations(one.ties))


def largest_moves(table: Table, counted: Mask, moves: Floats) -> list[Move | None]:
    """In each row, among the elements of the table that are `counted`."""
    if not len(table):
        return [None] * len(moves)
    moves = (moves if counted.all() else np.where(counted, moves, 0.0))[:, : len(table)]
    at = abs(moves).argmax(axis=1)
    ids, amounts = map(table.ids.__getitem__, at.tolist()), moves[np.arange(len(at)), at].tolist()
    return list(map(Move._make, zip(ids, amounts, strict=True)))
