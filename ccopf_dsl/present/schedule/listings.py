"""What only a schedule has to show: its stores, what it curtails, and its periods."""

from collections.abc import Iterator, Sequence

import numpy as np

from ccopf_dsl.describe.values import listed
from ccopf_dsl.present import objective
from ccopf_dsl.present.numbers import counted
from ccopf_dsl.present.schedule.figures import Figures
from ccopf_dsl.present.schedule.tables import TABLES
from ccopf_dsl.results.answer import Status
from ccopf_dsl.results.schedule import ScheduleAnswer

Columns = dict[str, Sequence[object]]
"""Cells by heading. The heading of a figure has its unit in brackets."""
_MOST_STORES = 200


def over_time(result: ScheduleAnswer) -> list[tuple[str, str, Columns]]:
    """Each table with its title and a note."""
    return [
        ("Stores", "At nodal prices a store saves its output times the price at its bus.", _stores(result)),
        ("Totals", "The price is what easing the limit by one of its units saves.", _totals(result)),
        ("Curtailment", "Of the generators that have a profile.", _curtailment(result)),
        ("Periods", "Storage is positive when discharging. The price is the load's average.", _periods(result)),
    ]


def scope(result: ScheduleAnswer) -> list[str]:
    periods = f"{counted(len(result.periods), 'period')} of {result.schedule.lengths}"
    return [periods, *[counted(len(result.storage), "store")] * bool(result.storage)]


def tiles(result: ScheduleAnswer) -> Iterator[tuple[str, str, str, str]]:
    """The key figures: label, value, unit and note."""
    study, count, unit = result.schedule.study, len(result.periods), objective.unit(result.schedule.study, summed=True)
    if result.objective is not None and not objective.is_only_cost(study):
        yield "Objective", objective.figure(study, result.objective, ","), unit, objective.aim(study)
    if result.cost is not None:
        yield "Cost", f"{result.cost:z,.2f}", "$", f"over {result.total([1] * count):g} h"
    yield "Secure periods", f"{sum(one.status == Status.SECURE for one in result.periods):,}", f"of {count:,}", ""
    values = [store.value for store in result.storage]
    if values and None not in values:
        yield "Stores save", objective.figure(study, sum(filter(None, values)), ","), unit, "at the nodal prices"
    if result.cost is not None and (energies := _energies(result)):
        available, curtailed = np.sum(list(energies.values()), axis=0)
        yield "Curtailed", f"{curtailed:,.1f}", "MWh", f"of {available:,.1f} available"


def settings(result: ScheduleAnswer) -> Iterator[tuple[str, str]]:
    schedule = result.schedule
    yield "Profile", f"{scope(result)[0]}: {listed([one.name for one in schedule.profile.columns])}"
    for store in schedule.stores[:_MOST_STORES]:
        least, most = store.p_range(min(result.durations))
        ends = (
            "ending where it began"
            if store.initial is None
            else f"from {store.initial:g} to at least {store.least_final:g} MWh"
        )
        ends += f", losing {100 * store.self_discharge:g}% an hour" * bool(store.self_discharge)
        ends += f", at {store.cycle_cost:g} $ for each MWh discharged" * bool(store.cycle_cost)
        yield (
            f"Store {store.id}",
            f"bus {store.bus}, {store.energy:g} MWh, {-least:g} MW in at {100 * store.charge_efficiency:g}%, "
            f"{most:g} MW out at {100 * store.discharge_efficiency:g}%, {ends}",
        )


def _periods(result: ScheduleAnswer) -> Columns:
    study, table = result.schedule.study, TABLES["periods"](result)
    given = dict(zip(table.columns, zip(*table.rows, strict=True), strict=True))
    shown = {
        "hours": "hours" * (len(set(result.durations)) > 1),
        "cost": "cost ($/h)",
        "objective": f"objective ({objective.unit(study)})" * (not objective.is_only_cost(study)),
        "load": "load (MW)",
        "storage": "storage (MW)" * bool(result.storage),
        "curtailed": "curtailed (MW)" * any(mw >= 0.005 for mw in given["curtailed"]),
        "shed_load": "shed (MW)" * any(given["shed_load"]),
        "price": f"price ({objective.price_unit(study, 'MW')})",
        "loading": "loading (%)",
        "loading_after_outage": "after outage (%)",
    }
    figures = {heading: given[name] for name, heading in shown.items() if heading}
    return {"period": given["period"], "status": given["status"], **_cells(figures)}


def _stores(result: ScheduleAnswer) -> Columns:
    rows, unit = list(TABLES["savings"](result).rows), objective.unit(result.schedule.study, summed=True)
    headings = "charged (MWh)", "discharged (MWh)", f"saved at nodal prices ({unit})", f"saved against none ({unit})"
    figures = {heading: tuple(row[k] for row in rows) for k, heading in enumerate(headings, 2)}
    return {"store": [row[0] for row in rows], "bus": [row[1] for row in rows], **_cells(figures)}


def _totals(result: ScheduleAnswer) -> Columns:
    names, values, units, prices = zip(*result.totals, strict=True) if result.totals else [()] * 4
    price = f"price ({objective.unit(result.schedule.study, summed=True)})"
    return {"limit": names, "in": units, **_cells({"total (sum)": values, price: prices})}


def _energies(result: ScheduleAnswer) -> dict[object, list[float]]:
    """By generator, the MWh available and curtailed; those that curtail most first."""
    figures = Figures(result)
    both = figures.available, figures.curtailed
    found = {id: [result.total(np.nan_to_num(mw[id]).tolist()) or 0.0 for mw in both] for id in figures.available}
    return dict(sorted(found.items(), key=lambda pair: -pair[1][1]))


def _curtailment(result: ScheduleAnswer) -> Columns:
    energies = _energies(result)
    return {
        "generator": list(energies),
        "available (MWh)": [f"{available:.2f}" for available, _ in energies.values()],
        "curtailed (MWh)": [f"{lost:.2f}" for _, lost in energies.values()],
        "share (%)": [f"{100 * lost / (available or 1):.1f}" for available, lost in energies.values()],
    }


def _cells(figures: dict[str, tuple[float | None, ...]]) -> Columns:
    """As text, without the columns that have no figure."""
    texts = {head: ["" if x is None or x != x else f"{x:z.2f}" for x in values] for head, values in figures.items()}
    return {head: cells for head, cells in texts.items() if any(cells)}
