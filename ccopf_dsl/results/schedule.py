"""The checked answer to a schedule."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from attrs import field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.display import html_table
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.describe.values import Id, listed
from ccopf_dsl.errors import InputError
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.dispatch import dispatched
from ccopf_dsl.verify.operating import ARRAY


@frozen(kw_only=True, unsafe_hash=False, repr=False)
class StoreResult:
    """One store, with a value for each period: MW and MVAr, positive when it injects, and MWh at the period's end."""

    id: Id
    p: Floats = field(**ARRAY)
    q: Floats = field(**ARRAY)
    energy: Floats = field(**ARRAY)
    initial: float = 0.0
    """The MWh at the start."""
    value: float | None = None
    """What it saves at the nodal prices: its output times the price at its bus, over all periods."""
    saved: float | None = None
    """With `savings=True`: by how much the objective is worse without this store, if that schedule is secure too."""

    def __repr__(self) -> str:
        ranges = (
            f"{self.p.min():z.4g} to {self.p.max():z.4g} MW, {self.energy.min():z.4g} to {self.energy.max():z.4g} MWh"
        )
        return f"<Store {self.id!r}: {ranges}>"

    def _repr_html_(self) -> str:
        rows = zip(range(len(self.p)), *(one.round(4).tolist() for one in (self.p, self.q, self.energy)), strict=True)
        return html_table(
            f"Store {self.id}", ("period", "P (MW)", "Q (MVAr)", "energy (MWh)"), [*rows][:48], len(self.p)
        )


class Total(NamedTuple):
    """One of a schedule's `limits`: the `value` that it reaches, and the `price` that easing it by one `unit` saves."""

    name: str
    value: float | None
    unit: str
    price: float | None


@frozen(kw_only=True, unsafe_hash=False, repr=False)
class ScheduleAnswer:
    """The facts of a schedule's result. Costs, objectives and bounds are sums over the periods, times their hours."""

    periods: tuple[Answer, ...]
    """The result of each period's study, with its cost in $/h."""
    storage: tuple[StoreResult, ...]
    """The same as `store(id)`, for every store."""
    totals: tuple[Total, ...] = ()
    """For each of the schedule's `limits`: its `name`, `value`, `unit` and `price`."""
    bound: float | None = None
    """No secure schedule has a better objective."""
    proven: bool = False
    """Whether it is proven that no secure schedule exists."""
    proved_by: str = ""
    backend: str
    solvers: tuple[str, ...] = ()
    seconds: float
    tolerance: float
    reason: str = ""
    """Why the run failed or was cut short; otherwise empty."""
    stopped: Literal["time limit", "interrupted"] | None = None
    notices: tuple[str, ...] = ()
    schedule: ScheduleDescription

    def __repr__(self) -> str:
        secure = sum(period.status == Status.SECURE for period in self.periods)
        cost = "" if self.cost is None else f", {self.cost:z.2f} $"
        periods = f"{secure:,} of {len(self.periods):,} periods secure"
        return f"<{type(self).__name__} of {self.schedule.study.network.name!r}: {self.status}{cost}, {periods}>"

    @property
    def status(self) -> Status:
        """The worst period's."""
        return max((period.status for period in self.periods), key=list(Status).index)

    @property
    def cost(self) -> float | None:
        """Of generation, in $. None if a period has none."""
        return self.total([period.cost for period in self.periods])

    @property
    def objective(self) -> float | None:
        """Over all periods, in the objective's unit times hours."""
        return self.total([period.objective for period in self.periods])

    @property
    def hours(self) -> float:
        """The length of a period, or the mean of their `durations`."""
        return self.schedule.period_hours

    @property
    def durations(self) -> tuple[float, ...]:
        """Each period's hours."""
        return self.schedule.durations

    @property
    def names(self) -> tuple[str, ...]:
        """Of the periods."""
        return self.schedule.profile.labels

    def dispatched_networks(self) -> list[Network]:
        """Each period's network at its set-points. A store is a generator, with the `energy` of the period's start."""
        if unsolved := [name for name, one in zip(self.names, self.periods, strict=True) if not one.base.solved]:
            raise InputError(f"there is no dispatch for {listed(unsolved)}; solve the schedule again, with more time")
        networks = [dispatched(one.study, one.base.operating) for one in self.periods]
        for store, one in zip(self.schedule.stores, self.storage, strict=True):
            id, levels = self.schedule.unit_id(store), np.clip([one.initial, *one.energy], 0, store.energy).tolist()
            networks = [
                network.with_generators(id, energy=(level, store.energy), scheduled=False)
                for network, level in zip(networks, levels, strict=False)
            ]
        return networks

    def total(self, rates: Sequence[float | None]) -> float | None:
        """From a figure per hour in each period."""
        if None in rates:
            return None
        return self.hours * sum(
            hours / self.hours * (rate or 0.0) for hours, rate in zip(self.durations, rates, strict=True)
        )
