"""What links a schedule's periods, as arrays. Powers are in MW and energies in MWh, since periods differ in base."""

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.limits import Limit
from ccopf_dsl.describe.schedule import ScheduleDescription


@frozen(eq=False)
class Links:
    periods: range
    """All of the schedule's, or a window of them."""
    hours: Floats
    totals: tuple[Limit, ...]
    ramped: Ints
    """The units whose ramp limit can bind."""
    ramp: Floats
    """How far each may move in an hour."""
    intervals: Floats
    """For each period, the hours from the middle of the one before it to its own middle."""
    before: Floats
    """The outputs of the ramped units just before the first period; NaN where that period is free."""
    stores: Ints
    """The unit of each store. The arrays below run over stores too."""
    most_charge: Floats
    most_discharge: Floats
    gain: Floats
    drain: Floats
    """The energy that each MWh charged adds, and that each MWh discharged takes."""
    self_discharge: Floats
    capacity: Floats
    initial: Floats
    """NaN for a level that is free, and that the store returns to."""
    final: Floats
    most_final: Floats
    backup_hours: Floats

    @classmethod
    def of(cls, schedule: ScheduleDescription) -> "Links":
        network, hours, stores = schedule.study.network, np.array(schedule.durations), schedule.stores
        table, intervals = schedule.period(0).network.tables.generators, (hours + np.r_[hours[0], hours[:-1]]) / 2
        lower, upper, ramp = table["p_min"].copy(), table["p_max"].copy(), 60 * table["ramp"]
        for id, mw in schedule.profile.by_element("gen", network).items():
            lower[table.position[id]], upper[table.position[id]] = min(network.generator(id).p_min, *mw), max(mw)
        binds = (ramp > 0) & (ramp * intervals.min() < upper - lower) & (len(hours) > 1)
        ramped, units = np.flatnonzero(table.flags("in_service") & binds), table.rows(map(schedule.unit_id, stores))

        def column(name: str) -> Floats:
            return np.array([getattr(store, name) for store in stores], float)

        return cls(
            *(range(len(hours)), hours, schedule.limits, ramped, ramp[ramped], intervals, np.full(len(ramped), np.nan)),
            stores=units,
            most_charge=-lower[units],
            most_discharge=upper[units],
            gain=column("charge_efficiency"),
            drain=1 / column("discharge_efficiency"),
            self_discharge=column("self_discharge"),
            capacity=column("energy"),
            initial=column("initial"),
            final=column("least_final"),
            most_final=column("energy"),
            backup_hours=np.array([schedule.backup_hours(store) for store in stores], float),
        )

    def __bool__(self) -> bool:
        return bool(len(self.ramped) or len(self.stores) or self.totals)

    @property
    def cyclic(self) -> Mask:
        return np.isnan(self.initial)

    @property
    def kept(self) -> Floats:
        """By period and store, the share of its energy that self-discharge leaves."""
        return (1 - self.self_discharge) ** self.hours[:, None]

    def window(self, periods: range, initial: Floats, before: Floats) -> "Links":
        """The links of some periods. Unless those are the last, the stores may end at any level."""
        window = evolve(self, periods=periods, hours=self.hours[periods], intervals=self.intervals[periods])
        if periods.stop < self.periods.stop:
            window = evolve(window, final=0 * self.final, most_final=self.capacity)
        return evolve(window, initial=initial, before=before)

    def energy(self, charge: Floats, discharge: Floats, start: Floats) -> Floats:
        """At the start and then at the end of each period, from powers by period and store."""
        levels = [start]
        for kept, gained in zip(
            self.kept, self.hours[:, None] * (self.gain * charge - self.drain * discharge), strict=True
        ):
            levels.append(kept * levels[-1] + gained)
        return np.array(levels)

    def sustainable(self, energy: Floats) -> tuple[Floats, Floats]:
        """The least and most output after an outage, by period and store, from the levels that `energy` gives."""
        ends = np.array([energy[:-1], energy[1:]])
        room, held = np.maximum(self.capacity - ends.max(axis=0), 0), np.maximum(ends.min(axis=0), 0)
        hours = np.maximum(self.backup_hours, 1e-12)
        free = np.where(self.backup_hours > 0, 0.0, np.inf)
        return -room / self.gain / hours - free, held / self.drain / hours + free
