"""The tables that only a schedule has."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ccopf_dsl.describe.description import Description
from ccopf_dsl.present import objective
from ccopf_dsl.present.rows import Rows
from ccopf_dsl.present.schedule.figures import Figures
from ccopf_dsl.results.schedule import ScheduleAnswer

HEADERS = {
    "periods": "period,status,cost,objective,load,generation",
    "dispatch": "period,generator,p,q",
    "prices": "period,bus,price",
    "storage": "period,store,p,q,energy,price",
    "savings": "store,bus,charged,discharged,saved_at_prices",
    "curtailment": "period,generator,available,p,curtailed",
}
"""Each table's first columns, which tell it from a user's own file of that name."""
_UNITS = {
    "MW": "load generation storage available curtailed",
    "MWh": "energy charged discharged",
    "%": "loading_after_outage",
}


def _by_period(result: ScheduleAnswer, **columns: Sequence[Any] | Any) -> Rows:
    listed = (values.tolist() if isinstance(values, np.ndarray) else values for values in columns.values())
    return Rows(["period", *columns], zip(result.names, *listed, strict=True))


def _by_element(result: ScheduleAnswer, noun: str, ids: Sequence[Any], **columns: Any) -> Rows:
    """From arrays by period and element."""
    values = (np.ravel(values).tolist() for values in columns.values())
    periods = (name for name in result.names for _ in ids)
    return Rows(["period", noun, *columns], zip(periods, list(ids) * len(result.names), *values, strict=True))


def _periods(result: ScheduleAnswer) -> Rows:
    figures, periods = Figures(result), result.periods
    return _by_period(
        result,
        status=[str(one.status) for one in periods],
        cost=[one.cost for one in periods],
        objective=[one.objective for one in periods],
        load=figures.load,
        generation=figures.p.sum(axis=1),
        storage=figures.storage,
        curtailed=figures.all_curtailed,
        shed_load=figures.shed,
        price=figures.price,
        loading=figures.loading[:, 0],
        loading_after_outage=figures.loading[:, 1],
        failing_outages=[sum(s.verdict in ("violated", "collapsed") for s in one.states[1:]) for one in periods],
        hours=result.durations,
    )


def _dispatch(result: ScheduleAnswer) -> Rows:
    figures = Figures(result)
    return _by_element(result, "generator", figures.generators, p=figures.p, q=figures.q)


def _prices(result: ScheduleAnswer) -> Rows:
    return _by_element(result, "bus", result.schedule.study.network.tables.buses.ids, price=Figures(result).prices)


def _storage(result: ScheduleAnswer) -> Rows:
    series = {name: np.transpose([getattr(one, name) for one in result.storage]) for name in ("p", "q", "energy")}
    price = np.transpose(list(map(Figures(result).price_at, (store.bus for store in result.schedule.stores))))
    return _by_element(result, "store", [one.id for one in result.storage], **series, price=price)


def _savings(result: ScheduleAnswer) -> Rows:
    def rows() -> Iterator[tuple[Any, ...]]:
        for store, one in zip(result.schedule.stores, result.storage, strict=True):
            energies = (float(np.nansum(np.maximum(sign * one.p, 0) * result.durations)) for sign in (-1, 1))
            yield (
                one.id,
                store.bus,
                *energies,
                *(np.nan if worth is None else worth for worth in (one.value, one.saved)),
            )

    return Rows(["store", "bus", "charged", "discharged", "saved_at_prices", "saved"], rows())


def _curtailment(result: ScheduleAnswer) -> Rows:
    figures = Figures(result)
    available, curtailed = (np.transpose(list(one.values())) for one in (figures.available, figures.curtailed))
    ids = list(figures.available)
    return _by_element(result, "generator", ids, available=available, p=available - curtailed, curtailed=curtailed)


def _summary(result: ScheduleAnswer) -> Rows:
    keys = "status cost objective bound proven proved_by hours backend solvers seconds tolerance reason"
    names = keys.split()
    return Rows(names, [[getattr(result, name) for name in names]])


TABLES: dict[str, Callable[[ScheduleAnswer], Rows]] = {
    "summary": _summary,
    "periods": _periods,
    "dispatch": _dispatch,
    "prices": _prices,
    "storage": _storage,
    "savings": _savings,
    "curtailment": _curtailment,
}


def units(study: Description, table: str) -> dict[str, str]:
    whole = objective.unit(study, summed=True)
    own = {name: unit for unit, names in _UNITS.items() for name in names.split()}
    totals = {"cost": "$", "objective": whole, "bound": whole} if table == "summary" else {}
    return own | dict.fromkeys(("saved_at_prices", "saved"), whole) | totals
