"""Everything that defines a schedule. `ccopf_dsl.Schedule` adds the reading of profiles, and `solve`."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property

from attrs import field, frozen

from ccopf_dsl.describe.costs import PiecewiseLinear, Thermal
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.display import html_table, values_table
from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.labels import Spacing, spacing, stated_spacing
from ccopf_dsl.describe.limits import Limit
from ccopf_dsl.describe.network import Network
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
    limits: tuple[Limit, ...] = field(default=(), converter=as_tuple, kw_only=True)

    def __attrs_post_init__(self) -> None:
        refuse([*self._misplaced()] or [*self._of_profile(), *self._of_stores(), *self._of_limits()])

    def __repr__(self) -> str:
        stores = f", stores {listed([store.id for store in self.stores])}" * bool(self.stores)
        return f"<Schedule of {self.study!r}: {len(self.profile):,} periods of {self.lengths}{stores}>"

    def _repr_html_(self) -> str:
        rows = [("study", self.study), ("profile", self.profile), ("hours", self.lengths)]
        return html_table("Schedule", (), rows) + values_table("Stores", self.stores)

    @property
    def period_hours(self) -> float:
        """The length of a period: `hours`, or else what the profile shows. If the `durations` differ, their mean."""
        return float(self._spacing.hours)

    @cached_property
    def durations(self) -> tuple[float, ...]:
        """Each period's hours."""
        return tuple(map(float, self._spacing.lengths)) or (self.period_hours,) * len(self.profile)

    @property
    def lengths(self) -> str:
        """Such as "0.25 h" or "2 to 6 h"."""
        return " to ".join(dict.fromkeys(f"{end(self.durations):.4g}" for end in (min, max))) + " h"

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
        return tuple(map(self.period, range(len(self.profile))))

    def period(self, t: int) -> Description:
        """One of the `periods`, which is made when it is first needed."""
        network, made = self._made
        if t not in made:
            made[t] = self.study.replace(network=self.profile.applied(network, t))
        return made[t]

    @cached_property
    def _made(self) -> tuple[Network, dict[int, Description]]:
        network = self.study.network
        units = {unit.id: unit for unit in (*network.generators, *map(self._unit, self.stores))}
        return network.replace(generators=list(units.values())), {}

    def doubts(self) -> Iterator[str]:
        network = self.study.network
        yield from self.profile.doubts(network)
        yield from self._spacing.notices
        paid = any(one.kind == "price" for one in self.profile.columns) or any(s.cycle_cost for s in self.stores)
        if paid and self.study.objective != "cost":
            yield "the objective is not the cost, so prices and cycle costs do not steer the schedule"
        units = {self.unit_id(store) for store in self.stores}
        if priced := [g.id for g in network.generators if g.id in units and g.cost and any(map(g.cost, (-1, 1)))]:
            yield f"store {listed(priced)}: the cost curve is left out, since a schedule itself prices stored energy"

    @cached_property
    def _spacing(self) -> Spacing:
        profile = self.profile
        if profile.hours and len(profile.hours) == len(profile) and all(is_number(h) and h > 0 for h in profile.hours):
            return stated_spacing(profile.labels, profile.hours, profile.ends, profile.origin.label_heading)
        if profile.hours:
            return Spacing(1.0, [], [])  # The profile's own findings name the cells.
        found = spacing(profile.labels, self.hours, profile.ends, profile.origin.label_heading)
        hours = self.hours or profile.solved_hours
        if hours and hours == profile.solved_hours and (found.faults or found.hours != hours):
            return Spacing(hours, [], [f"each period lasts {hours:g} h as it was stored, which its labels do not show"])
        return found

    def _unit(self, store: Storage) -> Generator:
        p_min, p_max = store.p_range(min(self.durations))
        return Generator(
            self.unit_id(store),
            store.bus,
            p_min=p_min,
            p_max=p_max,
            q_min=store.q_min,
            q_max=store.q_max,
            s_max=store.s_max,
            cost=PiecewiseLinear([(-1, 0), (0, 0), (1, store.cycle_cost)]) if store.cycle_cost else Thermal(),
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
        for limit in (one for one in self.limits if not isinstance(one, Limit)):
            yield f"Schedule: limits holds {limit!r}; give values such as total(output(1)) <= 2000, with <= or >="
        if self.hours is not None and set(self.profile.hours) - {self.hours}:
            yield f"Schedule: hours is {self.hours!r}, and the profile has a column hours; leave one out"
        if not len(self.profile):
            yield f"{self.profile.origin.source}: there is no period; add a row for each under the header"
        yield from need_numbers("Schedule", 0, backup_minutes=self.backup_minutes)

    def _of_profile(self) -> Iterator[str]:
        origin = self.profile.origin
        yield from self.profile.findings(self.study.network)
        yield from (f"{origin.cell(k, origin.label_heading)}: {fault}" for k, fault in self._spacing.faults)

    def _of_limits(self) -> Iterator[str]:
        for limit in self.limits:
            yield from limit.expression.findings(f"limit {limit.label}", self.study.network, summed=True)
        twice = (label for label, count in Counter(limit.label for limit in self.limits).items() if count > 1)
        yield from (f"limit {label} is listed twice; list it once, or give each its own name" for label in twice)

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
            most, rate = store.initial or 0.0, -store.p_range(min(self.durations))[0] * store.charge_efficiency
            for hours in self.durations:
                most = most * (1 - store.self_discharge) ** hours + rate * hours
            if store.least_final > most * (1 + 1e-12):
                reach = f"charging for all {span:g} h gives {most:g}"
                yield f"{owner}: final is {store.least_final:g} MWh, and {reach}; lower it"
