"""What links a schedule's periods, as arrays. Powers are in MW and energies in MWh, since periods differ in base."""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.describe.schedule import ScheduleDescription


@frozen(eq=False)
class Links:
    hours: float
    ramped: Ints
    """The units whose ramp limit can bind."""
    ramp: Floats
    """How far each may move between two periods."""
    stores: Ints
    """The unit of each store. The arrays below run over stores too."""
    most_charge: Floats
    most_discharge: Floats
    gain: Floats
    drain: Floats
    """The energy that each MWh charged adds, and that each MWh discharged takes."""
    capacity: Floats
    initial: Floats
    final: Floats
    backup_hours: Floats

    @classmethod
    def of(cls, schedule: ScheduleDescription) -> "Links":
        tables, stores = [study.network.tables.generators for study in schedule.periods], schedule.stores
        lower, upper = (np.array([table[limit] for table in tables]) for limit in ("p_min", "p_max"))
        widest = np.maximum(upper[1:] - lower[:-1], upper[:-1] - lower[1:]).max(axis=0, initial=0)
        ramp = 60 * schedule.period_hours * tables[0]["ramp"]
        ramped = np.flatnonzero(tables[0].flags("in_service") & (ramp > 0) & (ramp < widest))
        units = tables[0].rows(map(schedule.unit_id, stores))
        figures = [
            (
                s.charge_efficiency,
                1 / s.discharge_efficiency,
                s.energy,
                s.initial,
                s.least_final,
                schedule.backup_hours(s),
            )
            for s in stores
        ]
        powers = -lower[0, units], upper[0, units]
        return cls(
            schedule.period_hours, ramped, ramp[ramped], units, *powers, *np.array(figures, float).reshape(-1, 6).T
        )

    def __bool__(self) -> bool:
        return bool(len(self.ramped) or len(self.stores))

    def energy(self, charge: Floats, discharge: Floats) -> Floats:
        """At the end of each period, from powers by period and store."""
        return self.initial + self.hours * np.cumsum(self.gain * charge - self.drain * discharge, axis=0)

    def sustainable(self, energy: Floats) -> tuple[Floats, Floats]:
        """The least and most output after an outage, by period and store, from the energy at each period's end."""
        ends = np.array([np.vstack([self.initial, energy[:-1]]), energy])
        room, held = np.maximum(self.capacity - ends.max(axis=0), 0), np.maximum(ends.min(axis=0), 0)
        hours = np.maximum(self.backup_hours, 1e-12)
        free = np.where(self.backup_hours > 0, 0.0, np.inf)
        return -room / self.gain / hours - free, held / self.drain / hours + free
