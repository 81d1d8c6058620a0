"""Nets of pandapower 1.x: in kW, with generation negative, and with other names for taps and costs."""

import re
from typing import Any

from ccopf_dsl.describe.costs import Cost, Polynomial, Thermal
from ccopf_dsl.describe.values import is_number
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.curves import cost_through
from ccopf_dsl.files.pandapower.source import Cells, Row, Source, Tables

COST_TABLES = ("polynomial_cost", "piecewise_linear_cost")
_SOURCES = ("gen", "sgen", "ext_grid")
_RENAMED = {"tp_": "tap_", "_st_": "_step_", "_mid": "_neutral", "vsc": "vk", "imax_ka": "max_i_ka"}
_KILO = re.compile(r"(?<=_)k(?=(?:w|var|va|wh)$)")
_INJECTED = re.compile(r"(min_|max_)?(p_kw|q_kvar)")
_OTHER_END = {"min_": "max_", "max_": "min_", None: ""}


def is_old(tables: Tables, settings: Cells) -> bool:
    columns = {column for rows in tables.values() for _, cells in rows[:1] for column in cells}
    return not columns & {"p_mw", "sn_mva"} and ("sn_kva" in settings or bool(columns & {"p_kw", "sn_kva"}))


def upgraded(tables: Tables, settings: Cells) -> tuple[Tables, Cells]:
    new = {table: [(index, _cells(table, cells)) for index, cells in rows] for table, rows in tables.items()}
    base = settings.get("sn_kva")
    return new, settings | ({"sn_mva": base / 1000 if _is_float(base) else base} if base is not None else {})


def new_column(table: str, old: Any) -> tuple[Any, float]:
    """Today's name of a column, and what its values are multiplied by."""
    if not isinstance(old, str) or old in ("pfe_kw", "cost_per_kw", "cost_per_kvar"):
        return old, 1
    if old.startswith(("tp_", "vsc", "imax_ka")):
        for before, after in _RENAMED.items():
            old = old.replace(before, after)
        return old, 1
    if table in _SOURCES and (match := _INJECTED.fullmatch(old)):
        return _KILO.sub("m", _OTHER_END[match[1]] + match[2]), -1e-3
    return (_KILO.sub("m", old), 1e-3) if _KILO.search(old) else (old, 1)


def _cells(table: str, cells: Cells) -> Cells:
    new: Cells = {}
    for old, value in cells.items():
        column, factor = new_column(table, old)
        new[column] = value * factor if factor != 1 and _is_float(value) else value
    if table == "impedance" and "r_pu" in new:
        new = {"rft_pu": new["r_pu"], "xft_pu": new.get("x_pu")} | new
    if table == "trafo3w":
        new = {f"vkr_{side}_percent": 0.0 for side in ("hv", "mv", "lv")} | new
    if table in COST_TABLES:
        new["et"] = new.get("element_type")
    return new


def _is_float(value: Any) -> Any:
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 1e300)


def sources_sign(source: Source) -> int:
    """Release 1.6 turned the sign of generators' costs, and nets saved on the way there still say 1.5."""
    version = re.match(r"\d\.\d", source.settings.text("version"))
    if version and version[0] != "1.5":
        return -1 if version[0] >= "1.6" else 1
    rows = [row for row in source.rows(COST_TABLES[0]) if row.text("et") in _SOURCES and row.text("type") != "q"]
    return -1 if sum(sum(_numbers(row, "c")[:-1]) for row in rows) < 0 else 1


def old_cost(row: Row, sign: int) -> dict[str, Cost]:
    """The cost of what the element injects, or of what a DC line takes, as the OPF of its release reads it."""
    reactive, table = row.text("type") == "q", row.text("et")
    sign = -1 if table in ("load", "dcline") else -sign if reactive else sign
    kilo = -1000.0 if table == "dcline" else 1000.0
    if row.table == COST_TABLES[0]:
        if not (given := _numbers(row, "c")):
            raise InputError("give c as a list of coefficients")
        terms = [sign * term * kilo**power for power, term in enumerate(reversed(given))][::-1]
        cost: Cost = Polynomial(terms) if len(terms) > 3 else Thermal(*[0.0, 0.0, *terms][-3:])
    else:
        powers, values = _numbers(row, "p"), _numbers(row, "f")
        if not powers or len(powers) != len(values):
            raise InputError("give p and f as lists of the same length")
        cost = cost_through(sorted((-p / kilo, -sign * f) for p, f in zip(powers, values, strict=True)))
    return {"q_cost" if reactive else "cost": cost}


def _numbers(row: Row, column: str) -> list[float]:
    """A matrix of one row, or nothing if it is anything else."""
    cell = row.cells.get(column)
    cell = cell.tolist() if cell is not None and hasattr(cell, "tolist") else cell
    if isinstance(cell, list) and len(cell) == 1 and isinstance(cell[0], list):
        cell = cell[0]
    usable = isinstance(cell, list) and all(_is_float(one) and is_number(one) for one in cell)
    return [float(one) for one in cell or ()] if usable else []
