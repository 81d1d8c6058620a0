"""The tables that a schedule's summary and its report both show."""

from collections.abc import Sequence

from ccopf_dsl.present import objective
from ccopf_dsl.present.schedule import wording
from ccopf_dsl.present.schedule.figures import Figures
from ccopf_dsl.present.schedule.tables import TABLES
from ccopf_dsl.results.schedule import ScheduleAnswer

Columns = dict[str, Sequence[object]]
"""Cells by heading."""


def periods(result: ScheduleAnswer) -> Columns:
    study, table = result.schedule.study, TABLES["periods"](result)
    given = dict(zip(table.columns, zip(*table.rows, strict=True), strict=True))
    shown = {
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
    figures: Columns = {heading: [*map(wording.cell, given[name])] for name, heading in shown.items() if heading}
    return {"period": given["period"], "status": given["status"], **_filled(figures)}


def stores(result: ScheduleAnswer) -> Columns:
    rows, unit = list(TABLES["savings"](result).rows), wording.total_unit(result)
    headings = "charged (MWh)", "discharged (MWh)", f"saved at nodal prices ({unit})", f"saved against none ({unit})"
    figures: Columns = {heading: [wording.cell(row[k]) for row in rows] for k, heading in enumerate(headings, 2)}
    return {"store": [row[0] for row in rows], "bus": [row[1] for row in rows], **_filled(figures)}


def curtailment(result: ScheduleAnswer) -> Columns:
    headings = "generator", "available (MWh)", "curtailed (MWh)", "share (%)"
    rows = list(wording.curtailment(Figures(result)))
    return {heading: [row[k] for row in rows] for k, heading in enumerate(headings)}


def _filled(columns: Columns) -> Columns:
    return {heading: cells for heading, cells in columns.items() if any(cells)}
