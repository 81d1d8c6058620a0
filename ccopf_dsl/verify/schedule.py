"""What links the periods of a schedule: ramps, totals, stored energy, and what a store can sustain after an outage."""

from collections.abc import Iterator, Sequence

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.limits import Expression
from ccopf_dsl.describe.network import per_unit_mva
from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.describe.storage import Storage
from ccopf_dsl.verify.circuit import Circuit
from ccopf_dsl.verify.gauge import Gauge
from ccopf_dsl.verify.limits import evaluated
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.violation import Violation, Violations


class LinkCheck:
    """`bases` has each period's base state, or None. A store is idle in a period that has none.

    The energy is worked out from each store's net output, so none is lost by charging and discharging at once.
    """

    def __init__(
        self, schedule: ScheduleDescription, bases: Sequence[Operating | None], tolerance: float, start: Floats | None
    ) -> None:
        """`start` has the MWh that the search chose for the stores whose level is free."""
        self._schedule, self._bases, self._hours = schedule, bases, np.array(schedule.durations)
        solved = [schedule.period(t).network for t, at in enumerate(bases) if at or not t]
        network = max(solved, key=per_unit_mva)
        self._gauge, self._generators = Gauge(network, tolerance), network.tables.generators
        self._rows = self._generators.rows(map(schedule.unit_id, schedule.stores))
        self._stores = list(enumerate(schedule.stores))
        self._in, self._out, self._capacity, initial, loss = (
            np.array([getattr(store, name) for store in schedule.stores], float)
            for name in ("charge_efficiency", "discharge_efficiency", "energy", "initial", "self_discharge")
        )
        self._backup = np.array([schedule.backup_hours(store) for store in schedule.stores], float)
        self.p, self.q = (self._outputs(name) for name in "pq")
        """By period and store, in MW and MVAr."""
        levels = [np.where(np.isnan(initial), self._capacity / 2 if start is None else start, initial)]
        for hours, p in zip(self._hours, np.nan_to_num(self.p), strict=True):
            levels.append(levels[-1] * (1 - loss) ** hours - hours * np.where(p > 0, p / self._out, p * self._in))
        self.energy: Floats = np.array(levels)
        """In MWh: at the start, then at the end of each period."""
        self.totals = [self._total(limit.expression) if all(bases) else None for limit in schedule.limits]

    def base(self, period: int) -> Iterator[Violation]:
        """A total counts in the last period."""
        now, before, generators = self._bases[period], self._bases[period - 1] if period else None, self._generators
        last = period == len(self._bases) - 1
        if now is not None and before is not None and generators["ramp"].any():
            reach = 60 * self._hours[period - 1 : period + 1].mean() * generators["ramp"]
            moved = (now.p - before.p)[: len(generators)]
            yield from Violations(self._gauge.within("ramp", "generators", reach > 0, moved, reach, "MW"), 1).of(0)
        for limit, value in zip(self._schedule.limits, self.totals, strict=True) if last else ():
            given = np.array([value is not None]), np.array([value], float), limit.bounds(), self._hours.sum()
            yield from Violations(self._gauge.own("total", limit, *given), 1).of(0)
        for k, store in self._stores if now is not None else ():
            least, most = store.least_final * last, store.energy
            if last and store.initial is None:
                least = most = np.clip(self.energy[0, k], 0, store.energy)
            yield from self._between("energy", store, self.energy[period + 1, k], least, most, "MWh")

    def after(self, period: int, at: Operating) -> Iterator[Violation]:
        """A store may keep its output, or move to one that it can sustain from any moment of the period."""
        ends, before, now = self.energy[period : period + 2], self.p[period], at.p[self._rows]
        with np.errstate(divide="ignore", invalid="ignore"):
            most = np.maximum(ends.min(axis=0), 0) * self._out / self._backup
            least = np.minimum(ends.max(axis=0) - self._capacity, 0) / self._in / self._backup
        for k, store in self._stores:
            if self._backup[k]:
                yield from self._between(
                    "backup", store, now[k], min(least[k], before[k]), max(most[k], before[k]), "MW"
                )

    def _total(self, expression: Expression) -> float:
        rates, hourly = [], Expression(expression.terms, expression.hourly or 0.0)
        for study, at in zip(self._schedule.periods, filter(None, self._bases), strict=True):
            circuit, live = Circuit(study), np.isfinite(at.vm)
            closed = circuit.tables.branches.flags("in_service") & live[circuit.f] & live[circuit.t]
            rates.append(evaluated(circuit, hourly, at, circuit.flows(at, live, closed)))
        return float(expression.constant + self._hours @ np.nan_to_num(rates))

    def _outputs(self, name: str) -> Floats:
        rows = [np.full(len(self._rows), np.nan) if at is None else getattr(at, name)[self._rows] for at in self._bases]
        return np.array(rows)

    def _between(
        self, kind: str, store: Storage, value: float, low: float, high: float, unit: str
    ) -> Iterator[Violation]:
        for side, limit, excess in (("min", low, low - value), ("max", high, value - high)):
            if not excess <= self._gauge.allowed(unit):
                figures = float(value), float(limit), float(excess / self._gauge.scale(unit))
                yield Violation(f"{kind}_{side}", f"store {store.id}", float(excess), unit, store.id, *figures)
