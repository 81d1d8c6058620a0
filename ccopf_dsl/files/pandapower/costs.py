"""The tables poly_cost and pwl_cost, as costs of what each generator injects."""

from collections import defaultdict
from itertools import pairwise

from ccopf_dsl.describe.costs import Cost, Thermal
from ccopf_dsl.describe.values import is_number
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.curves import cost_through
from ccopf_dsl.files.pandapower import legacy
from ccopf_dsl.files.pandapower.draft import Draft
from ccopf_dsl.files.pandapower.source import Row

_PRICED = ("gen", "sgen", "ext_grid", "load", "storage", "dcline")
_TABLES = ("poly_cost", "pwl_cost", *legacy.COST_TABLES)


def add_costs(draft: Draft) -> None:
    """Price the generators and DC lines. If the net has any cost, an element without one is free."""
    source = draft.source
    costs: dict[object, dict[str, Cost]] = defaultdict(dict)
    for row in (row for table in _PRICED if source.old for row in source.rows(table) if row.has("cost_per_kw")):
        costs[row.id]["cost"] = Thermal(beta=1000 * row.number("cost_per_kw"))
    if not (costs or any(map(source.rows, _TABLES))):
        return
    old_sign = legacy.sources_sign(source)
    known = {row.id for table in _PRICED for row in source.rows(table)}
    units = {generator.id for generator in draft.generators} | {line.id for line in draft.dc_lines}

    def add(row: Row) -> None:
        table, index = row.text("et"), row.number("element")
        id, sign = f"{table}_{index:.15g}", -1 if table in ("load", "storage") else 1
        if id not in units:
            why = "is not controllable" if id in known else "is not in the net"
            source.note(f"a cost is left out where its element {why}", id)
            return
        try:
            if row.table in legacy.COST_TABLES:
                found = legacy.old_cost(row, old_sign)
            else:
                found = _polynomials(row, sign) if row.table == "poly_cost" else _piecewise(draft, row, sign)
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


def _polynomials(row: Row, sign: int) -> dict[str, Cost]:
    found: dict[str, Cost] = {}
    for field, c, unit in (("cost", "cp", "mw"), ("q_cost", "cq", "mvar")):
        terms = [row.number(column, 0.0) for column in (f"{c}2_eur_per_{unit}2", f"{c}1_eur_per_{unit}", f"{c}0_eur")]
        if any(terms):
            found[field] = Thermal(terms[0], sign * terms[1], terms[2])
    return found


def _piecewise(draft: Draft, row: Row, sign: int) -> dict[str, Cost]:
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
    curve = cost_through([(sign * power, cost) for power, cost in points][::sign])
    return {"q_cost" if row.text("power_type") == "q" else "cost": curve}


def _is_segment(segment: object) -> bool:
    return isinstance(segment, list | tuple) and len(segment) == 3 and all(map(is_number, segment))
