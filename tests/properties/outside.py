"""A second opinion on a result: PYPOWER's network equations, and each rule as the manual words it.

It reads only the study and the result's arrays, and uses nothing of the product's states, ties or verifier.
"""

import attrs
import numpy as np
import pytest
from hypothesis import settings
from properties.adjusted import adjusted, assert_settings_allowed
from properties.roles import Roles, drawn_at, judged_mva, load
from properties.worth import price_of, prices_in, whole_objective
from pypower.makeYbus import makeYbus

from ccopf_dsl import Automatic, Redispatch, SameDispatch, SamePhasors, SameVoltages
from ccopf_dsl.describe.ties import Coupling, Hold

TOLERANCE = 1.01e-5


def examples(count):
    """This many in the quick profile, and in proportion in any other."""
    return settings(max_examples=max(1, count * settings().max_examples // settings.get_profile("quick").max_examples))


def same_cost(cost, study, rel=1e-4):
    """To 0.01%, or to the worth of the check's tolerance where the cost is near zero."""
    return pytest.approx(cost, rel=rel, abs=rel * judged_mva(study.network))


def assert_same_optimum(first, second):
    # Under a negative price it pays to waste power, and each way round a loop is a local optimum of its own.
    if not any((result.prices.p < 1e-3).any() for result in (first, second)):
        assert second.cost == same_cost(first.cost, first.study), second.backend


@attrs.frozen
class SmallReactiveSteps(Coupling):
    """A user's own rule."""

    mvar: float = 20.0

    def ties(self, after):
        return [Hold("q", after.generators, self.mvar)]


def judge(result):
    """Raises unless every state that was not skipped obeys the equations, the limits and its rule.

    A limit with a price may be passed, if the verdict and the objective say so.
    """
    study = result.study
    base = Snapshot(study, result.base, None)
    base.obeys_equations_and_limits()
    assert_settings_allowed(base, None)
    solved = [base]
    for outage, state in zip(study.contingencies, result.states[1:], strict=True):
        if state.verdict == "skipped":
            assert study.islands == "skip" and state.dead_buses
            continue
        after = Snapshot(study, state, outage)
        after.loses_only_what_is_cut_off(base)
        after.obeys_equations_and_limits()
        assert_settings_allowed(after, base)
        solved.append(after)
        rule = outage.coupling or study.coupling
        parts = [_spelled_out(part, study.network) for part in getattr(rule, "rules", [rule])]
        for part in parts:
            RULES[type(part)](part, base, after)
        if all(getattr(part, "balance", "reference") == "reference" for part in parts):
            _references_keep_their_angles(base, after)
    assert result.objective == pytest.approx(whole_objective(solved), rel=1e-7, abs=1e-5 * base.slack + 1e-6)


class Snapshot:
    def __init__(self, study, state, outage):
        self.study, self.state, self.outage, self.network = study, state, outage, study.network
        network, at, self.mva = study.network, state.operating, study.network.base_mva
        self.slack, self.roles = TOLERANCE * judged_mva(network), Roles(network, outage)
        self.circuit, self.shed = adjusted(study, at)
        self.prices, self.penalty = prices_in(study, outage), 0.0
        self.row = {bus.id: k for k, bus in enumerate(network.buses)}
        self.vm = {bus.id: vm for bus, vm in zip(network.buses, at.vm, strict=True) if not np.isnan(vm)}
        self.va = dict(zip(self.row, at.va, strict=True))
        opened, stopped = (outage.branches, outage.generators) if outage else ((), ())
        self.intact = [b for b in self.circuit.branches if b.in_service and b.id not in opened]
        self.closed = [b for b in self.intact if b.from_bus in self.vm and b.to_bus in self.vm]
        self.running = [g for g in network.generators if g.in_service and g.id not in stopped and g.bus in self.vm]
        self.links = [d for d in network.dc_lines if d.in_service and d.from_bus in self.vm and d.to_bus in self.vm]
        generators, sending, receiving = np.split(
            at.p + 1j * at.q, np.cumsum([len(network.generators), len(network.dc_lines)])
        )
        self.s = {g.id: s for g, s in zip(network.generators, generators, strict=True)}
        self.dc = {d.id: ends for d, *ends in zip(network.dc_lines, sending, receiving, strict=True)}

    def loses_only_what_is_cut_off(self, base):
        assert set(self.vm) == self.roles.live
        dead = [bus for bus in self.network.buses if bus.id in base.vm and bus.id not in self.vm]
        assert list(self.state.dead_buses) == [bus.id for bus in dead]
        cut_off = [base.s[unit.id].real for unit in self.roles.available if unit.bus not in self.vm]
        served = sum(load(bus) - base.shed[bus.id] for bus in dead)
        assert np.isclose(self.state.lost_load, served - sum(p for p in cut_off if p < 0))
        embedded = sum(load(bus) - bus.p_load for bus in dead)
        assert np.isclose(self.state.lost_generation, embedded + sum(p for p in cut_off if p > 0))
        assert set(self.state.generators_out) == {g.id for g in base.running} - {g.id for g in self.running}

    def obeys_equations_and_limits(self):
        (drawn, self.flows), self.broken = self._by_pypower(), False
        for unit in self.network.generators:
            s = self.s[unit.id]
            assert unit in self.running or s == 0, f"generator {unit.id} is out"
            drawn[self.row[unit.bus]] -= s
        for link in self.network.dc_lines:
            assert link in self.links or not any(self.dc[link.id])
            drawn[[self.row[link.from_bus], self.row[link.to_bus]]] -= self.dc[link.id]
        band = self.study.emergency_voltage if self.outage else 0
        for bus in (bus for bus in self.circuit.buses if bus.id in self.vm):
            mismatch = drawn[self.row[bus.id]] + drawn_at(bus, self.vm[bus.id])
            for part in (mismatch.real, mismatch.imag):
                self._kept_or_paid("balance", 0, part, 0, self.slack, bus)
            self._kept_or_paid("voltage", bus.vm_min - band, self.vm[bus.id], bus.vm_max + band, TOLERANCE, bus)
        self._units_within_limits()
        self._branches_within_limits(self.flows)
        self._users_limits()
        assert not self.broken or self.state.verdict == "violated"

    def _kept_or_paid(self, name, low, value, high, slack, what):
        if name not in self.prices:
            between(low, value, high, slack, what)
        elif (excess := max(low - value, value - high)) > 0:
            self.penalty += price_of(self.prices[name], excess)
            self.broken |= excess > slack / 1.01

    def _by_pypower(self):
        """What the network draws at each bus, and at both ends of each closed branch, in MVA."""
        v = np.array([self.vm.get(bus, 0) * np.exp(1j * np.radians(np.nan_to_num(self.va[bus]))) for bus in self.row])
        buses = np.zeros((len(v), 13))
        buses[:, [0, 4, 5]] = [(k, bus.g_shunt, bus.b_shunt) for k, bus in enumerate(self.circuit.buses)]
        if not self.closed:
            return abs(v) ** 2 * (buses[:, 4] - 1j * buses[:, 5]), {}
        branches = np.zeros((len(self.closed), 13))
        branches[:, [0, 1, 2, 3, 4, 8, 9, 10]] = [
            (self.row[b.from_bus], self.row[b.to_bus], b.r, b.x, b.b, b.tap, b.shift, 1) for b in self.closed
        ]
        y, y_from, y_to = makeYbus(self.mva, buses, branches)
        drawn, flows = v * np.conj(y @ v), {}
        for b, *currents in zip(self.closed, y_from @ v, y_to @ v, strict=True):
            ends = [self.row[b.from_bus], self.row[b.to_bus]]
            # PYPOWER has no shunts at a branch's ends.
            shunts = abs(v[ends]) ** 2 * [complex(b.g_from, -b.b_from) / b.tap**2, complex(b.g_to, -b.b_to)]
            drawn[ends] += shunts
            flows[b.id] = (v[ends] * np.conj(currents) + shunts) * self.mva
        return drawn * self.mva, flows

    def _units_within_limits(self):
        for unit in self.running:
            s = self.s[unit.id]
            between(unit.p_min, s.real, unit.p_max, self.slack, unit)
            between(unit.q_min, s.imag, unit.q_max, self.slack, unit)
            assert unit.q_per_p is None or abs(s.imag - unit.q_per_p * s.real) <= self.slack, unit
            if curve := unit.capability:
                along = (s.real - curve.p1) / (curve.p2 - curve.p1)
                low = curve.q1_min + along * (curve.q2_min - curve.q1_min)
                between(low, s.imag, curve.q1_max + along * (curve.q2_max - curve.q1_max), self.slack, unit)
        for link in self.links:
            sending, receiving = self.dc[link.id]
            between(link.p_min, -sending.real, link.p_max, self.slack, link)
            between(link.q_from_min, sending.imag, link.q_from_max, self.slack, link)
            between(link.q_to_min, receiving.imag, link.q_to_max, self.slack, link)
            assert abs(receiving.real + sending.real * (1 - link.loss1) + link.loss0) <= self.slack, link

    def _branches_within_limits(self, flows):
        emergency = self.study.emergency_rating if self.outage else 1
        for b in self.closed:
            rating = {"B": b.rating_b, "C": b.rating_c}[emergency] if emergency in ("B", "C") else b.rating * emergency
            levels = [self.vm[b.from_bus], self.vm[b.to_bus]] if self.study.flow_limit == "current" else 1
            self._kept_or_paid("flow", 0, max(abs(flows[b.id]) / levels), rating, min(self.slack, 1e-3 * rating), b)
            angle = self.va[b.from_bus] - self.va[b.to_bus]
            self._kept_or_paid("angle", b.angle_min, angle, b.angle_max, np.degrees(TOLERANCE), b)

    def value(self, expression):
        measure = {
            "p": lambda id: self.s[id].real,
            "q": lambda id: self.s[id].imag,
            "vm": lambda id: self.vm.get(id, np.nan),
            "p_from": lambda id: self.flows.get(id, (0, 0))[0].real,
            "p_to": lambda id: self.flows.get(id, (0, 0))[1].real,
        }
        return sum(term.factor * measure[term.measure](term.element) for term in expression.terms)

    def _users_limits(self):
        for limit in self.study.limits:
            value = self.value(limit.expression)
            slack = TOLERANCE if limit.expression.terms[0].measure == "vm" else self.slack
            if not np.isnan(value) and (limit.states == "all" or not self.outage):
                low, high = (limit.emergency_at_least, limit.emergency_at_most) if self.outage else (None, None)
                low, high = limit.at_least if low is None else low, limit.at_most if high is None else high
                between(low, value, high, slack, limit)


def between(low, value, high, slack, what):
    assert low - slack <= value <= high + slack, f"{value} is outside [{low}, {high}]: {what}"


def moved(unit, base, after):
    return (after.s[unit.id] - base.s[unit.id]).real


def _spelled_out(rule, network):
    if not isinstance(rule, Automatic):
        return rule
    units = [unit for unit in network.generators if unit.in_service]
    unlimited = {unit.id: 1 for unit in units if unit.p_max == np.inf}
    return SameDispatch("participation" if any(g.participation for g in units) else unlimited or "capacity", "switch")


def same_dispatch(rule, base, after):
    roles = after.roles
    for island in roles.islands:
        _shared(roles.units(island), _weights(rule, roles.units(island)), base, after)
    _links_keep_their_schedule(base, after)
    for unit in (unit for unit in after.running if unit not in roles.holders and unit.q_per_p is None):
        assert abs((after.s[unit.id] - base.s[unit.id]).imag) <= after.slack, f"{unit} holds no voltage"
    for bus in {unit.bus for unit in roles.holders}:
        rise = after.vm[bus] - base.vm[bus]
        if rule.voltage == "free" or abs(rise) <= TOLERANCE:
            continue
        assert rule.voltage == "switch", f"the voltage of bus {bus} moves by {rise}"
        for unit in (unit for unit in roles.holders if unit.bus == bus):
            assert abs(after.s[unit.id].imag - (unit.q_min if rise > 0 else unit.q_max)) <= after.slack, unit


def _weights(rule, units):
    if isinstance(rule.balance, tuple):
        return [dict(rule.balance).get(unit.id, 0) for unit in units]
    return [
        {"reference": 0, "capacity": max(g.p_max, 0), "participation": g.participation}[rule.balance] for g in units
    ]


def _shared(units, weights, base, after):
    """Units with room move in step, the others have stopped at a limit, and the reference takes any rest."""
    slack, moves = 3 * after.slack, [moved(unit, base, after) for unit in units]
    side = 1 if sum(moves) >= 0 else -1
    room = [unit.p_max - after.s[unit.id].real if side > 0 else after.s[unit.id].real - unit.p_min for unit in units]
    free = [(weight, move) for weight, move, left in zip(weights, moves, room, strict=True) if weight and left > slack]
    weight, move = max(free, default=(1, side * np.inf))
    for unit, share, own, left in zip(units, weights, moves, room, strict=True):
        if not share:
            assert abs(own) <= slack or (unit in after.roles.balancing and not free), f"{unit} moves by {own}"
        elif left > slack:
            assert abs(own - share * move / weight) <= slack, f"{unit} is out of step"
        else:
            assert side * own <= share * (side * move + slack) / weight + slack, f"{unit} has run ahead"


def _links_keep_their_schedule(base, after):
    """Except one that is all that feeds an island."""
    dependent = set().union(*filter(after.roles.fed_by_link, after.roles.islands))
    for link in (link for link in after.links if not {link.from_bus, link.to_bus} & dependent):
        assert abs((after.dc[link.id][0] - base.dc[link.id][0]).real) <= after.slack, link


def _references_keep_their_angles(base, after):
    for island in after.roles.islands:
        turns = [after.va[unit.bus] - base.va[unit.bus] for unit in after.roles.balancing if unit.bus in island]
        assert all(abs(turn - turns[0]) <= np.degrees(TOLERANCE) for turn in turns), turns


def same_voltages(rule, base, after):
    for bus in set(after.vm) & set(after.vm if rule.buses is None else rule.buses):
        assert abs(after.vm[bus] - base.vm[bus]) <= rule.tolerance + TOLERANCE, f"bus {bus}"


def same_phasors(rule, base, after):
    same_voltages(SameVoltages(0), base, after)
    assert all(abs(after.va[bus] - base.va[bus]) <= np.degrees(TOLERANCE) for bus in after.vm)


def redispatch(rule, base, after):
    for unit in after.running:
        if rule.mw is None:
            reach = rule.share * max(unit.p_max, 0) if rule.minutes is None else rule.minutes * unit.ramp
        else:
            reach = dict(rule.mw).get(unit.id, 0) if isinstance(rule.mw, tuple) else rule.mw
        assert abs(moved(unit, base, after)) <= reach + after.slack, unit
    _links_keep_their_schedule(base, after)


def small_reactive_steps(rule, base, after):
    assert all(abs((after.s[unit.id] - base.s[unit.id]).imag) <= rule.mvar + after.slack for unit in after.running)


RULES = {
    SameDispatch: same_dispatch,
    SameVoltages: same_voltages,
    SamePhasors: same_phasors,
    Redispatch: redispatch,
    SmallReactiveSteps: small_reactive_steps,
}
