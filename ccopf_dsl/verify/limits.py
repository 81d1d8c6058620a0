"""States against the AC equations and every limit. Arrays have a row for each state."""

from typing import Any

import attrs
import numpy as np

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.description import MOST_OVERLOAD
from ccopf_dsl.describe.limits import Expression
from ccopf_dsl.describe.nodes import Emergency
from ccopf_dsl.verify.circuit import Circuit, Flows
from ccopf_dsl.verify.gauge import Found, Gauge
from ccopf_dsl.verify.islands import Energised
from ccopf_dsl.verify.operating import Operating, Stack


class LimitCheck:
    """With no `emergency`, the limits are the base state's."""

    def __init__(self, circuit: Circuit, gauge: Gauge, emergency: Emergency | None) -> None:
        self._circuit, self._gauge, generators = circuit, gauge, circuit.tables.generators
        self._ratings, self._voltages = circuit.ratings(emergency), circuit.voltage_limits(emergency)
        self._emergency = emergency
        curves = [attrs.astuple(curve) if curve else (np.nan,) * 6 for curve in generators.values("capability")]
        self._curves = np.array(curves, float).reshape(-1, 6).T

    def worst_loadings(self, flows: Flows) -> list[float | None]:
        """In %; None if no rated branch carries anything."""
        worst = 100 * (flows.loading / (self._ratings * flows.circuit_shares)).max(axis=1, initial=0.0)
        return [one if 0 < one < np.inf else None for one in worst.tolist()]

    def violations(self, state: Energised, closed: Mask, at: Stack, flows: Flows) -> Found:
        circuit, gauge, branches = self._circuit, self._gauge, self._circuit.tables.branches
        live, running = state.live, state.running
        # Most batches balance at every bus, which their extremes show at less cost.
        parts = flows.mismatch.view(float)
        if not (parts.max() <= gauge.allowed("MW") and parts.min() >= -gauge.allowed("MW")):
            yield from gauge.within("p_balance", "buses", live, flows.mismatch.real, 0.0, "MW")
            yield from gauge.within("q_balance", "buses", live, flows.mismatch.imag, 0.0, "MVAr")
        if not running.all():
            yield from gauge.within("p_max", "units", ~running, at.p, 0.0, "MW")
            yield from gauge.within("q_max", "units", ~running, at.q, 0.0, "MVAr")
        yield from gauge.between("vm", "buses", live, at.vm, *self._voltages, "p.u.")
        yield from gauge.between("p", "units", running, at.p, circuit.p_min, circuit.p_max, "MW")
        yield from gauge.between("q", "units", running, at.q, circuit.q_min, circuit.q_max, "MVAr")
        angles = branches["angle_min"], branches["angle_max"]
        yield from gauge.between("angle", "branches", closed, flows.angle, *angles, "degrees")
        (value, limit), current = self._loads(at, flows), circuit.limits_current
        unit, most = "MVA at 1 p.u." if circuit.study.flow_limit == "current" else "MVA", MOST_OVERLOAD * limit
        for kind, where in (("flow", ~current), ("current", current)):
            if where.any():
                yield from gauge.above(kind, "branches", closed & where, value, limit, unit, most)
        yield from self._users(at, flows, live)
        yield from self._generators(at, running[:, circuit.is_generator])
        yield from self._dc_lines(at, running[:, circuit.sending])

    def excesses(self, live: Mask, closed: Mask, at: Stack, flows: Flows) -> dict[str, Floats]:
        """Over each limit that may have a price, by its name in `Penalty`. It is 0 or less within the limit."""
        branches, (low, high) = self._circuit.tables.branches, self._voltages
        angle = np.maximum(branches["angle_min"] - flows.angle, flows.angle - branches["angle_max"])
        return {
            "flow": np.where(closed, np.subtract(*self._loads(at, flows)), 0.0),
            "balance": abs(np.hstack([flows.mismatch.real, flows.mismatch.imag])),
            "voltage": np.where(live, np.maximum(low - at.vm, at.vm - high), 0.0),
            "angle": np.where(closed, angle, 0.0),
        }

    def _loads(self, at: Stack, flows: Flows) -> tuple[Floats, Floats]:
        """What each branch carries, and what it may. Under mixed limits both are in MVA, at the end that is worse."""
        circuit, rating = self._circuit, self._ratings * flows.circuit_shares
        if circuit.study.flow_limit != "mixed":
            return flows.loading, rating
        sizes = abs(np.array([flows.s_from, flows.s_to]))
        caps = [rating * np.where(circuit.limits_current, abs(at.vm[..., end]), 1.0) for end in (circuit.f, circuit.t)]
        at_to = sizes[1] - caps[1] > sizes[0] - caps[0]
        return np.where(at_to, sizes[1], sizes[0]), np.where(at_to, caps[1], caps[0])

    def _users(self, at: Stack, flows: Flows, live: Mask) -> Found:
        for limit in self._circuit.study.limits:
            if self._emergency and limit.states == "base":
                continue
            expression = limit.expression
            buses = self._circuit.tables.buses.rows(term.element for term in expression.terms if term.measure == "vm")
            value = np.broadcast_to(evaluated(self._circuit, expression, at, flows), len(at.p))[:, None]
            bounds = limit.bounds(self._emergency.rating if self._emergency else None)
            applies = np.all(live[:, buses], axis=1, keepdims=True)
            yield from self._gauge.own("limit", limit, applies, value, bounds)

    def _generators(self, at: Stack, running: Mask) -> Found:
        ratio, p, q = (
            self._circuit.tables.generators["q_per_p"],
            at.p[:, : running.shape[1]],
            at.q[:, : running.shape[1]],
        )
        if (fixed := running & ~np.isnan(ratio)).any():
            yield from self._gauge.within("power_factor", "generators", fixed, q - ratio * p, 0.0, "MVAr")
        if np.isfinite(mva := (generators := self._circuit.tables.generators)["s_max"]).any():
            yield from self._gauge.above("s_max", "generators", running, np.hypot(p, q), mva, "MVA")
            curved, due = generators.flags("follows_voltage"), q.copy()
            for k in np.flatnonzero(curved).tolist():
                voltages, shares = zip(*generators.elements[k].volt_var, strict=True)
                due[:, k] = mva[k] * np.interp(at.vm[:, self._circuit.unit_bus[k]], voltages, shares)
            yield from self._gauge.past("volt_var", "generators", running & curved, abs(q - due), q, due, "MVAr")
        p1, p2, q1_min, q1_max, q2_min, q2_max = self._curves
        if (curved := running & ~np.isnan(p1)).any():
            for first, second, side in ((q1_max, q2_max, 1), (q1_min, q2_min, -1)):
                edge = first + (second - first) * (p - p1) / (p2 - p1)
                yield from self._gauge.past("capability", "generators", curved, side * (q - edge), q, edge, "MVAr")

    def _dc_lines(self, at: Stack, running: Mask) -> Found:
        if running.any():
            lines, taken = self._circuit.tables.dc_lines, -at.p[:, self._circuit.sending]
            lost: Floats = taken - at.p[:, self._circuit.receiving]
            due = lines["loss0"] + lines["loss1"] * taken
            yield from self._gauge.past("dc_loss", "dc_lines", running, abs(lost - due), lost, due, "MW")


def evaluated(circuit: Circuit, expression: Expression, at: Operating | Stack, flows: Flows) -> Any:
    """The expression's value in one state, or in each of several."""
    buses, branches, generators, _ = circuit.tables
    measures = {
        "p": (generators, at.p),
        "q": (generators, at.q),
        "vm": (buses, at.vm),
        "p_from": (branches, flows.s_from.real),
        "p_to": (branches, flows.s_to.real),
    }
    terms = ((term, *measures[term.measure]) for term in expression.terms)
    return expression.constant + sum(
        term.factor * values[..., table.position[term.element]] for term, table, values in terms
    )
