"""The actions that lead to a state, against what its rule and its schemes allow."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.changes import EarlierChange
from ccopf_dsl.describe.choices import Freedom
from ccopf_dsl.describe.conditions import Condition
from ccopf_dsl.describe.limits import Magnitude
from ccopf_dsl.describe.nodes import Action, Node
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.schemes import Loading
from ccopf_dsl.describe.values import Id
from ccopf_dsl.verify.check import CheckedState, Verdict, Verifier
from ccopf_dsl.verify.gauge import Gauge
from ccopf_dsl.verify.limits import evaluated
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.ties import held_buses
from ccopf_dsl.verify.violation import Violation


class ActionCheck:
    """Of the children of one state, which the `parent` node led to and which is at the point `before`."""

    def __init__(self, verifier: Verifier, tolerance: float, parent: Outage | None, before: Operating) -> None:
        self._study, self._circuit, self._islands = verifier.study, verifier.circuit, verifier.islands
        self._gauge, self._before, self._freedoms = Gauge(self._study.network, tolerance), before, dict[int, Freedom]()
        self._stores = self._circuit.tables.generators.flags("scheduled")
        self._adjustable = bool(self._circuit.controlled or self._study.shedding or self._stores.any())
        if self._study.schemes:
            live = np.isfinite(before.vm)
            self._flows = self._circuit.under(parent).flows(before, live, self._islands.closed(parent, live))

    def reading(self, when: Condition) -> tuple[float, float]:
        """The condition's subject in the parent state, and the tolerance in its unit."""
        if isinstance(when.subject, Loading):
            row = (branches := self._circuit.tables.branches).position[when.subject.branch]
            percent = 100 / (branches["rating"][row] * self._flows.circuit_shares[row])
            return float(percent * self._flows.loading[row]), float(percent * self._gauge.allowed("MW"))
        value = float(evaluated(self._circuit, when.expression, self._before, self._flows))
        return abs(value) if isinstance(when.subject, Magnitude) else value, self._gauge.allowed(when.expression.unit)

    def firing(self, node: Outage) -> tuple[Action, ...]:
        """A scheme whose condition holds only within the tolerance cannot be counted on."""
        found = []
        for scheme in node.schemes if isinstance(node, Node) else ():
            (value, tolerance), step = self.reading(scheme.when), Action("fire", scheme.name)
            if (value - scheme.when.bound) * (1 if scheme.when.above else -1) > tolerance and step not in node.earlier:  # type: ignore[attr-defined]
                found.append(step)
        return tuple(found)

    def applies(self, node: Outage) -> bool:
        """Whether anything can have been done to reach this state."""
        if node.changes or (isinstance(node, Node) and (node.actions or node.schemes)):
            return node is not self._study.sample
        return self._lists(node)

    def _lists(self, node: Outage) -> bool:
        listing = self._study.lists_actions and node is not self._study.sample
        return listing and (self._adjustable or self._freedom(node).sets_voltages)

    def _freedom(self, node: Outage) -> Freedom:
        rule = self._study.rule(node)
        return self._freedoms.get(id(rule)) or self._freedoms.setdefault(id(rule), Freedom.of(rule))

    def applied(self, checked: CheckedState, node: Outage, at: Operating | None) -> CheckedState:
        """The checked state with its actions and their cost, and with a violation for each that is not allowed."""
        freedom, taken = self._freedom(node), node.actions if isinstance(node, Node) else ()
        if at is None or not checked.solved:
            return evolve(checked, actions=taken) if taken else checked
        faults = [*self._discrete(node, taken, freedom), *(self._changed(node, at) if node.changes else ())]
        moves, cost = list[Action](), 0.0
        if self._lists(node):
            moves = [*self._set_points(node, freedom, at), *self._settings(node, at)]
            outputs = [one for one in moves if one.action == "output"]
            generators, prices = self._circuit.tables.generators, freedom.prices(self._study.network)
            cost = sum(prices[generators.position[one.id]] * abs(one.after - one.before) for one in outputs)
            counted = [one for one in outputs if not self._stores[generators.position[one.id]]]
            for one in counted[freedom.units :] if freedom.units is not None else ():
                faults.append(self._fault("generator", one.id, one.after - one.before, "MW"))
            for one in (one for one in moves if one.action in freedom.withheld):
                faults.append(self._fault(f"{one.action} of", one.id, one.after - one.before, "p.u."))
        if not (taken or moves or faults):
            return checked
        violations = tuple(sorted([*checked.violations, *faults], key=lambda one: -one.per_unit))
        found = {"verdict": Verdict.VIOLATED, "violations": violations} if faults else {}
        return evolve(checked, actions=(*taken, *moves), redispatch_cost=float(cost), **found)  # type: ignore[arg-type]

    def _discrete(self, node: Outage, taken: tuple[Action, ...], freedom: Freedom) -> Iterator[Violation]:
        for step in {one for one in taken if one.action == "fire"} ^ {*self.firing(node)}:
            yield self._fault("scheme", step.id, 1.0, "p.u.")
        switched, rule = [one for one in taken if one.action != "fire"], freedom.switching
        for count, step in enumerate(switched):
            listed = rule and count < rule.most and (rule.branches is None or step.id in rule.branches)
            without = evolve(node, branch=set(node.branches) - {step.id}, close=set(node.closes) - {step.id})
            if not (listed and np.array_equal(self._islands.after(without).live, self._islands.after(node).live)):
                yield self._fault("branch", step.id, 1.0, "p.u.")

    def _changed(self, node: Outage, at: Operating) -> Iterator[Violation]:
        circuit, state, allowed = self._circuit, self._islands.after(node), self._gauge.allowed("MW")
        for change in node.generator_changes:
            row = circuit.tables.generators.position[change.id]
            now, before = float(at.p[row]), self._before.p[row]
            if state.running[row] and now > change.highest + allowed:
                yield self._fault("generator", change.id, now, "MW", change.highest, "p_max")
            only_derated = state.balancing[row] and (change.factor, change.added) == (1, 0)
            if state.running[row] and not (isinstance(change, EarlierChange) or only_derated):
                highest = min(one.highest for one in node.generator_changes if one.id == change.id)
                low, high = circuit.p_min[row], min(circuit.p_max[row], highest)
                if abs(off := now - np.clip(change.factor * before + change.added, low, high)) > allowed:
                    yield self._fault("generator", change.id, float(off), "MW")

    def _set_points(self, node: Outage, freedom: Freedom, at: Operating) -> Iterator[Action]:
        state, generators, before = self._islands.after(node), self._circuit.tables.generators, self._before
        count, least = len(generators), self._gauge.allowed("MW")
        running, regulating = state.running[:count], state.regulating[:count]
        by_hand = running & (self._stores | freedom.sets_outputs)
        by_hand[generators.rows(one.id for one in node.generator_changes if not isinstance(one, EarlierChange))] = False
        held, sets_q = held_buses(self._circuit, state)[:count], ~regulating & np.isnan(generators["q_per_p"])
        yield from _steps("output", generators.ids, by_hand, before.p[:count], at.p[:count], least)
        voltages = before.vm[held], at.vm[held], self._gauge.allowed("p.u.") / 10
        yield from _steps("voltage", generators.ids, regulating & freedom.sets_voltages, *voltages)
        yield from _steps("reactive", generators.ids, by_hand & sets_q, before.q[:count], at.q[:count], least)

    def _settings(self, node: Outage, at: Operating) -> Iterator[Action]:
        before = self._before
        for one in self._circuit.controlled:
            name, least = one.control.name, self._gauge.allowed(one.control.unit) / 10
            yield from _steps(name, list(one.ids), np.True_, before.controls[name], at.controls[name], least)
        if len(at.shed):
            load, ids = self._circuit.under(node).consumption, self._circuit.tables.buses.ids
            served = load - before.shed, load - at.shed
            yield from _steps("shed", ids, np.isfinite(at.vm) & (load > 0), *served, self._gauge.allowed("MW"))

    def _fault(
        self, noun: str, id: Id, value: float, unit: str, limit: float = 0.0, kind: str = "coupling"
    ) -> Violation:
        amount = abs(value - limit)
        return Violation(kind, f"{noun} {id}", amount, unit, id, value, limit, amount / self._gauge.scale(unit))


def _steps(
    action: str, ids: list[Id], where: Mask | np.bool_, before: Floats, after: Floats, least: float
) -> list[Action]:
    """The largest first."""
    sizes = np.where(where, np.nan_to_num(abs(after - before)), 0)
    rows = np.argsort(-sizes, kind="stable")[: (sizes > least).sum()].tolist()
    return [Action(action, ids[row], float(before[row]), float(after[row])) for row in rows]
