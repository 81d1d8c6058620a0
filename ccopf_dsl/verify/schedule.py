"""What links the periods of a schedule: ramps, stored energy, and what a store can sustain after an outage."""

from collections.abc import Iterator, Sequence

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.network import per_unit_mva
from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.describe.storage import Storage
from ccopf_dsl.verify.gauge import Gauge
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.violation import Violation, Violations


class LinkCheck:
    """`bases` has each period's base state, or None. A store is idle in a period that has none.

    The energy is worked out from each store's net output, so none is lost by charging and discharging at once.
    """

    def __init__(self, schedule: ScheduleDescription, bases: Sequence[Operating | None], tolerance: float) -> None:
        self._schedule, self._bases, hours = schedule, bases, schedule.period_hours
        network = max((study.network for study in schedule.periods), key=per_unit_mva)
        self._gauge, self._generators = Gauge(network, tolerance), network.tables.generators
        self._rows = self._generators.rows(map(schedule.unit_id, schedule.stores))
        self._stores = list(enumerate(schedule.stores))
        self._in, self._out, self._capacity, initial = (
            np.array([getattr(store, name) for store in schedule.stores], float)
            for name in ("charge_efficiency", "discharge_efficiency", "energy", "initial")
        )
        self._backup = np.array([schedule.backup_hours(store) for store in schedule.stores], float)
        self.p, self.q = (self._outputs(name) for name in "pq")
        """By period and store, in MW and MVAr."""
        p = np.nan_to_num(self.p)
        gained = hours * (np.maximum(-p, 0) * self._in - np.maximum(p, 0) / self._out)
        self.energy: Floats = np.cumsum(np.vstack([initial, gained]), axis=0)
        """In MWh: at the start, then at the end of each period."""

    def base(self, period: int) -> Iterator[Violation]:
        now, before, generators = self._bases[period], self._bases[period - 1] if period else None, self._generators
        if now is not None and before is not None:
            reach = 60 * self._schedule.period_hours * generators["ramp"]
            moved = (now.p - before.p)[: len(generators)]
            yield from Violations(self._gauge.within("ramp", "generators", reach > 0, moved, reach, "MW"), 1).of(0)
        for k, store in self._stores if now is not None else ():
            least = store.least_final if period == len(self._bases) - 1 else 0.0
            yield from self._between("energy", store, self.energy[period + 1, k], least, store.energy, "MWh")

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
