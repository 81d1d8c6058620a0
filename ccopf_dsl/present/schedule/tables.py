"""A schedule's result as tidy tables: pandas overviews, and CSV files."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.present import tables
from ccopf_dsl.present.schedule.figures import Figures
from ccopf_dsl.present.schedule.wording import total_unit
from ccopf_dsl.present.tables import Rows
from ccopf_dsl.present.wording import failing_states
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.schedule import ScheduleAnswer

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
        failing_outages=[len(failing_states(one)) for one in periods],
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
            energies = (result.hours * float(np.nansum(np.maximum(sign * one.p, 0))) for sign in (-1, 1))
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


def _of_each(table: Callable[[Answer], Rows]) -> Callable[[ScheduleAnswer], Rows]:
    def stacked(result: ScheduleAnswer) -> Rows:
        rows = ((name, *row) for name, one in zip(result.names, result.periods, strict=True) for row in table(one).rows)
        return Rows(["period", *table(result.periods[0]).columns], rows)

    return stacked


def _summary(result: ScheduleAnswer) -> Rows:
    keys = "status cost objective bound proven proved_by hours backend solvers seconds tolerance reason"
    names = keys.split()
    return Rows(names, [[getattr(result, name) for name in names]])


TABLES: dict[str, Callable[[ScheduleAnswer], Rows]] = {
    "summary": _summary,
    "notices": lambda result: Rows(["notice"], [[notice] for notice in result.notices]),
    "periods": _periods,
    "dispatch": _dispatch,
    "prices": _prices,
    "storage": _storage,
    "savings": _savings,
    "curtailment": _curtailment,
    "states": _of_each(tables.state_rows),
    "violations": _of_each(tables.violation_rows),
    "binding": _of_each(tables.binding_rows),
    "controls": _of_each(tables.control_rows),
    "shed": _of_each(tables.shed_rows),
}
FILES = tuple(f"{name}.csv" for name in TABLES)


def write_tables(result: ScheduleAnswer, folder: Path) -> None:
    whole = total_unit(result)
    units = tables.column_units(result.periods[0]) | dict.fromkeys(("saved_at_prices", "saved"), whole)
    units |= {name: unit for unit, names in _UNITS.items() for name in names.split()}
    for name, table in TABLES.items():
        own = {"cost": "$", "objective": whole, "bound": whole} if name == "summary" else {}
        write_atomically(folder / f"{name}.csv", tables.csv_text(table(result), units | own))
