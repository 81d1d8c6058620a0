"""Everything that defines a schedule. `ccopf_dsl.Schedule` adds the reading of profiles, and `solve`."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property

from attrs import field, frozen

from ccopf_dsl.describe.costs import Thermal
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.display import html_table, values_table
from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.labels import Spacing, spacing
from ccopf_dsl.describe.profile import Profile
from ccopf_dsl.describe.storage import Storage
from ccopf_dsl.describe.values import Id, Value, as_tuple, is_number, listed, need_numbers
from ccopf_dsl.errors import refuse


@frozen(repr=False)
class ScheduleDescription(Value):
    study: Description
    profile: Profile
    storage: tuple[Storage, ...] = field(default=(), converter=as_tuple)
    hours: float | None = None
    backup_minutes: float = field(default=15.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        refuse([*self._misplaced()] or [*self._of_profile(), *self._of_stores()])

    def __repr__(self) -> str:
        stores = f", stores {listed([store.id for store in self.stores])}" * bool(self.stores)
        return f"<Schedule of {self.study!r}: {len(self.profile):,} periods of {self.period_hours:g} h{stores}>"

    def _repr_html_(self) -> str:
        rows = [("study", self.study), ("profile", self.profile), ("hours", self.period_hours)]
        return html_table("Schedule", (), rows) + values_table("Stores", self.stores)

    @property
    def period_hours(self) -> float:
        """The length of a period: `hours`, or else what the labels show."""
        return float(self._spacing.hours)

    @cached_property
    def stores(self) -> tuple[Storage, ...]:
        """Those given, then the network's own that they do not replace."""
        given = {store.id for store in self.storage}
        return (*self.storage, *(store for store in self.study.network.storage if store.id not in given))

    def unit_id(self, store: Storage) -> Id:
        """The id of the store among each period's units. One that the network has as a generator keeps its own."""
        generators = self.study.network.tables.generators
        if store.id in generators and self.study.network.generator(store.id).energy:
            return store.id
        id = f"storage:{store.id}"
        while id in generators:
            id += "'"
        return id

    def backup_hours(self, store: Storage) -> float:
        return (self.backup_minutes if store.backup_minutes is None else store.backup_minutes) / 60

    @cached_property
    def periods(self) -> tuple[Description, ...]:
        """Each period's study, in which a store is a `scheduled` unit that knows no energy."""
        network = self.study.network
        units = {unit.id: unit for unit in (*network.generators, *map(self._unit, self.stores))}
        network = network.replace(generators=list(units.values()))
        return tuple(self.study.replace(network=self.profile.applied(network, t)) for t in range(len(self.profile)))

    def doubts(self) -> Iterator[str]:
        network = self.study.network
        yield from self.profile.doubts(network)
        yield from self._spacing.notices
        units = {self.unit_id(store) for store in self.stores}
        if priced := [g.id for g in network.generators if g.id in units and g.cost and any(map(g.cost, (-1, 1)))]:
            yield f"store {listed(priced)}: the cost curve is left out, since a schedule itself prices stored energy"

    @cached_property
    def _spacing(self) -> Spacing:
        profile = self.profile
        found = spacing(profile.labels, self.hours, profile.ends, profile.origin.label_heading)
        hours = self.hours or profile.solved_hours
        if hours and hours == profile.solved_hours and (found.faults or found.hours != hours):
            return Spacing(hours, [], [f"each period lasts {hours:g} h as it was stored, which its labels do not show"])
        return found

    def _unit(self, store: Storage) -> Generator:
        p_min, p_max = store.p_range(self.period_hours)
        return Generator(
            self.unit_id(store),
            store.bus,
            p_min=p_min,
            p_max=p_max,
            q_min=store.q_min,
            q_max=store.q_max,
            cost=Thermal(),
            holds_voltage=False,
            scheduled=True,
        )

    def _misplaced(self) -> Iterator[str]:
        if not isinstance(self.study, Description):
            yield f"Schedule: study holds {self.study!r}; give a value such as Study(network, outages)"
        elif self.study.uncertainty is not None:
            yield "Schedule: a schedule takes no samples yet; leave out the uncertainty, or solve each hour alone"
        if any(column.kind == "weight" for column in self.profile.columns):
            yield f"{self.profile.origin.cell(-1, 'weight')}: only samples have a weight; delete the column"
        for store in self.storage:
            if not isinstance(store, Storage):
                yield f"Schedule: storage holds {store!r}; give values like Storage('b1', bus=6, energy=120, power=30)"
        if self.hours is not None and not (is_number(self.hours) and self.hours > 0):
            yield f"Schedule: hours is {self.hours!r}; give the length of one period, such as 1 or 0.25"
        if not len(self.profile):
            yield f"{self.profile.origin.source}: there is no period; add a row for each under the header"
        yield from need_numbers("Schedule", 0, backup_minutes=self.backup_minutes)

    def _of_profile(self) -> Iterator[str]:
        origin = self.profile.origin
        yield from self.profile.findings(self.study.network)
        yield from (f"{origin.cell(k, origin.label_heading)}: {fault}" for k, fault in self._spacing.faults)

    def _of_stores(self) -> Iterator[str]:
        network, span = self.study.network, self.period_hours * len(self.profile)
        for id, count in Counter(str(store.id) for store in self.stores).items():
            if count > 1:
                yield f"store {id} is listed {count} times; give each its own id"
        for store in self.stores:
            owner = f"store {store.id}"
            yield from network.tables.buses.unknown(owner, [store.bus])
            if store.bus in network.tables.buses and not network.bus(store.bus).in_service:
                yield f"{owner}: bus {store.bus} is out of service; choose another, or put it in service"
            most = store.initial - store.p_range(self.period_hours)[0] * store.charge_efficiency * span
            if store.least_final > most * (1 + 1e-12):
                yield f"{owner}: final is {store.final:g} MWh, and charging for all {span:g} h gives {most:g}; lower it"
