"""The way back for a schedule: the cells of a net that change from period to period."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import notify
from ccopf_dsl.files.pandapower.dispatch import edits_for
from ccopf_dsl.files.pandapower.edits import Edits
from ccopf_dsl.files.pandapower.source import Cells, Source

Series: TypeAlias = dict[tuple[str, str, int], list[Any]]
"""A value for each period, by table, column and index."""
_SET_POINTS = ("p_mw", "q_mvar", "vm_pu", "soc_percent")


def series_for(source: Source, periods: Sequence[Network]) -> tuple[dict[str, dict[int, Cells]], Series]:
    """The cells to change in a copy of the net, which then stands at the first period, and every period's set-points.

    The net keeps its own limits on power. An added row gets the widest that any period has.
    """
    first, given = Edits(source), defaultdict[tuple[str, int, str], dict[int, Any]](dict)
    for t, network in enumerate(periods):
        for table, rows in edits_for(first.anew(), network).cells.items():
            for index, row in rows.items():
                for column, value in row.items():
                    given[table, index, column][t] = value
    cells, series = defaultdict[str, dict[int, Cells]](lambda: defaultdict(dict)), Series()
    for (table, index, column), values in given.items():
        own = source.by_index(table).get(index)
        if column in ("min_p_mw", "max_p_mw"):
            if own is None:
                cells[table][index][column] = (min if column == "min_p_mw" else max)(values.values())
            continue
        # In a period that does not set a cell, it is the net's own, and an added row is idle.
        otherwise = own.cells.get(column) if own else 0.0 if column in _SET_POINTS else next(iter(values.values()))
        each = [values.get(t, otherwise) for t in range(len(periods))]
        cells[table][index][column] = each[0]
        if column in _SET_POINTS or len(set(each)) > 1:
            series[table, column, index] = each
    for notice in first.remarks.notices:
        notify(notice)
    return cells, dict(sorted(series.items()))


def add_controllers(net: Any, series: Series) -> None:
    """One `ConstControl` for each column of each table. The net's own controllers would undo the schedule."""
    import pandas as pd
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData

    if "controller" in net and net["controller"]["in_service"].any():
        net["controller"]["in_service"] = False
        notify("the net's own controllers are out of service in the copy, since they would change the set-points")
    groups = defaultdict[tuple[str, str], dict[int, list[Any]]](dict)
    for (table, column, index), values in series.items():
        groups[table, column][index] = values
    for (table, column), own in groups.items():
        if net[table][column].dtype.kind in "iu":
            net[table][column] = net[table][column].astype(float)
        ConstControl(net, table, column, list(own), profile_name=list(own), data_source=DFData(pd.DataFrame(own)))
