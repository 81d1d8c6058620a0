"""The tables poly_cost and pwl_cost, as costs of what each generator injects."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

from ccopf_dsl.describe.costs import Cost, Thermal
from ccopf_dsl.describe.values import is_number
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.curves import cost_through
from ccopf_dsl.files.pandapower import legacy
from ccopf_dsl.files.pandapower.draft import Draft
from ccopf_dsl.files.pandapower.injections import is_reversed
from ccopf_dsl.files.pandapower.source import Row

_PRICED = ("gen", "sgen", "ext_grid", "load", "storage", "dcline")
_TABLES = ("poly_cost", "pwl_cost", *legacy.COST_TABLES)


class _Priced(NamedTuple):
    """The power that a cost of the net is written in, as `slope` × the network's own power + `offset`."""

    slope: float = 1.0
    offset: float = 0.0


def add_costs(draft: Draft) -> None:
    """Price the generators and DC lines. If the net has any cost, an element without one is free."""
    source = draft.source
    costs: dict[object, dict[str, Cost]] = defaultdict(dict)
    for row in (row for table in _PRICED if source.old for row in source.rows(table) if row.has("cost_per_kw")):
        costs[row.id]["cost"] = Thermal(beta=1000 * row.number("cost_per_kw"))
    if not (costs or any(map(source.rows, _TABLES))):
        return
    old_sign = legacy.sources_sign(source)
    known = {row.id: row for table in _PRICED for row in source.rows(table)}
    units = {generator.id for generator in draft.generators} | {line.id for line in draft.dc_lines}

    def add(row: Row) -> None:
        table, index = row.text("et"), row.number("element")
        id = f"{table}_{index:.15g}"
        if id not in units or id not in known:
            why = "is not controllable" if id in known else "is not in the net"
            source.note(f"a cost is left out where its element {why}", id)
            return
        try:
            if row.table in legacy.COST_TABLES:
                found = legacy.old_cost(row, old_sign)
            else:
                priced = _priced(known[id])
                found = _polynomials(row, priced) if row.table == "poly_cost" else _piecewise(draft, row, priced)
                _note_differences(draft, row, id)
        except InputError as error:
            row.fault(f"is no cost curve: {error}")
            return
        if found.keys() & costs[id].keys():
            row.fault(f"is a second cost of {table} {index:.15g}; keep one")
        if table == "dcline" and "q_cost" in found:
            del found["q_cost"]
            source.note("reactive costs of DC lines are left out", id)
        costs[id] |= found

    for table in _TABLES:
        source.each(table, add)
    draft.generators = [unit.replace(**{"cost": Thermal(), **costs[unit.id]}) for unit in draft.generators]
    draft.dc_lines = [line.replace(**costs[line.id]) for line in draft.dc_lines]


def _priced(element: Row) -> _Priced:
    """Loads and stores are priced by what they draw, and a DC line by what it takes from its `from_bus`."""
    if element.table == "dcline" and is_reversed(element):
        return _Priced(element.number("loss_percent", 0.0) / 100 - 1, element.number("loss_mw", 0.0))
    return _Priced(-1.0 if element.table in ("load", "storage") else 1.0)


def _note_differences(draft: Draft, row: Row, id: str) -> None:
    """Costs are read as they are written. Say where `runopp` makes something else of them."""
    source, draws = draft.source, row.text("et") in ("load", "storage", "dcline")

    def gives(*columns: str) -> bool:
        return any(row.number(column, 0.0) for column in columns)

    if draws and gives("cp2_eur_per_mw2", "cq2_eur_per_mvar2", "cp0_eur", "cq0_eur"):
        remark = "quadratic and constant costs of loads, stores and DC lines keep their sign, which runopp turns"
        source.note(f"{remark}, so its optimum differs", id)
    if draws and row.table == "pwl_cost" and len(row.cells["points"]) > 1:
        remark = "cost segments of loads, stores and DC lines are over the power drawn, which runopp takes as injected"
        source.note(f"{remark}, so its optimum differs", id)
    if source.rows("pwl_cost") and gives("cp0_eur", "cq0_eur", "cq1_eur_per_mvar"):
        source.note("constant and reactive costs count, although runopp drops them from a net with a pwl_cost", id)
    if gives("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"):
        source.note("prices of redispatch are left out", id)


def _polynomials(row: Row, priced: _Priced) -> dict[str, Cost]:
    slope, offset = priced
    found: dict[str, Cost] = {}
    for field, c, unit in (("cost", "cp", "mw"), ("q_cost", "cq", "mvar")):
        terms = [row.number(column, 0.0) for column in (f"{c}2_eur_per_{unit}2", f"{c}1_eur_per_{unit}", f"{c}0_eur")]
        if any(terms):
            c2, c1, c0 = terms
            found[field] = Thermal(c2 * slope**2, (c1 + 2 * c2 * offset) * slope, c0 + (c1 + c2 * offset) * offset)
    return found


def _piecewise(draft: Draft, row: Row, priced: _Priced) -> dict[str, Cost]:
    """Segments are (from MW, to MW, price), and the first one's line passes through the origin."""
    segments = row.cells.get("points")
    if not (isinstance(segments, list | tuple) and segments and all(map(_is_segment, segments))):
        raise InputError("give points as a list of [from, to, price]")
    if any(a[1] != b[0] for a, b in pairwise(segments)):
        raise InputError("each segment must start where the last one ends")
    if any(a[2] > b[2] for a, b in pairwise(segments)):
        draft.source.note("cost curves that are not convex are read as the maximum of their segments' lines", row.id)
    points = [(segments[0][0], segments[0][0] * segments[0][2])]
    for low, high, price in segments:
        points.append((high, points[-1][1] + (high - low) * price))
    own = [((power - priced.offset) / priced.slope, cost) for power, cost in points]
    curve = cost_through(own if priced.slope > 0 else own[::-1])
    return {"q_cost" if row.text("power_type") == "q" else "cost": curve}


def _is_segment(segment: object) -> bool:
    return isinstance(segment, list | tuple) and len(segment) == 3 and all(map(is_number, segment))
