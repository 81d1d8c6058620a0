"""A schedule's figures as arrays by period, with NaN where a period has none. Every view starts from these."""

from functools import cached_property

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.network import consumption
from ccopf_dsl.describe.values import Id
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.schedule import ScheduleAnswer
from ccopf_dsl.verify.circuit import Circuit


class Figures:
    def __init__(self, result: ScheduleAnswer) -> None:
        self.result, self._periods, self._tables = result, result.periods, result.periods[0].study.network.tables
        rows = np.flatnonzero(~self._tables.generators.flags("scheduled"))
        self.generators: list[Id] = [self._tables.generators.ids[row] for row in rows]
        none = np.full(len(rows), np.nan)
        self.p = np.array([one.base.operating.p[rows] if one.base.solved else none for one in self._periods])
        self.q = np.array([one.base.operating.q[rows] if one.base.solved else none for one in self._periods])
        """By period and generator."""
        self.storage: Floats = sum((store.p for store in result.storage), np.zeros(len(self._periods)))
        self.load = np.array([_load(one) for one in self._periods])
        self.edges = np.cumsum([0, *result.durations]) / result.hours
        """Where each period starts on a plot's axis, and where the last one ends."""
        self.shed = np.array([one.base.shed_load for one in self._periods])

    @cached_property
    def available(self) -> dict[Id, Floats]:
        """Of each running generator with a profile."""
        network = self.result.schedule.study.network
        given = self.result.schedule.profile.by_element("gen", network)
        return {id: np.array(values) for id, values in given.items() if network.generator(id).in_service}

    @cached_property
    def curtailed(self) -> dict[Id, Floats]:
        column = {id: k for k, id in enumerate(self.generators)}
        return {id: np.maximum(mw - self.p[:, column[id]], 0) for id, mw in self.available.items()}

    @property
    def all_curtailed(self) -> Floats:
        return sum(self.curtailed.values(), np.zeros(len(self._periods)))

    @cached_property
    def prices(self) -> Floats:
        """By period and bus."""
        return np.array(
            [one.prices.p if one.prices else np.full(len(self._tables.buses), np.nan) for one in self._periods]
        )

    @cached_property
    def price(self) -> Floats:
        """What the load pays on average."""
        weight = (np.array([consumption(one.study.network) for one in self._periods]) + 1e-12) * np.isfinite(
            self.prices
        )
        with np.errstate(invalid="ignore"):
            return (np.nan_to_num(self.prices) * weight).sum(axis=1) / weight.sum(axis=1)

    def price_at(self, bus: Id) -> Floats:
        return self.prices[:, self._tables.buses.position[bus]]

    @cached_property
    def loading(self) -> Floats:
        """By period, in %: the worst in the base state, and the worst after an outage."""
        worst = np.array([[state.worst_loading for state in one.states] for one in self._periods], float)
        return np.c_[worst[:, 0], np.fmax.reduce(worst[:, 1:], axis=1, initial=np.nan)]


def _load(period: Answer) -> float:
    """What the loads draw at their voltages, and what is shed; without a steady state, what they would at 1 p.u."""
    if period.base.solved:
        return float(np.nansum(Circuit(period.study).served(period.base.operating).real)) + period.base.shed_load
    buses = period.study.network.tables.buses
    return float(buses["p_load"] @ buses.flags("in_service"))
