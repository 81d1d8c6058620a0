"""A pandapower net seen as rows of plain values, with everything that is found wrong or approximated in it."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ccopf_dsl.errors import MOST_FINDINGS, InputError
from ccopf_dsl.files.remarks import Remarks

Cells: TypeAlias = dict[str, Any]
Tables: TypeAlias = Mapping[str, list[tuple[Any, Cells]]]


class Row:
    """One element. A faulty cell becomes a finding and a harmless placeholder, so that reading goes on."""

    def __init__(self, table: str, index: Any, cells: Cells, findings: list[str], quiet: bool = False) -> None:
        self.table, self.index, self.cells, self.findings = table, index, cells, findings
        self.quiet = quiet

    @property
    def id(self) -> str:
        return f"{self.table}_{self.index}"

    @property
    def name(self) -> str:
        return self.text("name")

    @property
    def on(self) -> bool:
        return self.flag("in_service", True)

    def changed(self, cells: Cells, *, quiet: bool = False) -> "Row":
        """The element with other values. A `quiet` one is only tried, and keeps its findings to itself."""
        return Row(self.table, self.index, self.cells | cells, [] if quiet else self.findings, quiet or self.quiet)

    def fault(self, cause: str) -> None:
        self.findings.append(f"{self.table} {self.index} {cause}")
        if len(self.findings) >= MOST_FINDINGS:
            raise InputError([*dict.fromkeys(self.findings), f"reading stopped after {MOST_FINDINGS} findings"])

    def has(self, column: str) -> bool:
        value = self.cells.get(column)
        return value is not None and not (isinstance(value, float) and math.isnan(value))

    def number(self, column: str, default: float | None = None) -> float:
        if not self.has(column):
            if default is not None:
                return default
            self.fault(f"has no {column}; give it a number")
        elif isinstance(value := self.cells[column], float | int | Real) and not _is_huge(value):
            return float(value)
        else:
            self.fault(f"has {column} {value!r:.40}; give a number")
        return 1.0

    def positive(self, column: str, default: float | None = None) -> float:
        if 0 < (value := self.number(column, default)) < math.inf:
            return value
        self.fault(f"has {column} {value:g}; give a finite number above 0")
        return 1.0

    def flag(self, column: str, default: bool = False) -> bool:
        if not self.has(column):
            return default
        if isinstance(value := self.cells[column], int | np.bool_ | Real) and value in (0, 1):
            return bool(value)
        self.fault(f"has {column} {value!r:.40}; give true or false")
        return default

    def text(self, column: str, default: str = "") -> str:
        return str(self.cells[column]) if self.has(column) else default


def _is_huge(value: object) -> bool:
    return isinstance(value, int) and abs(value) > 1e308


class Source:
    """The tables and settings of a net. An `old` one was saved by pandapower 1.x, and has been upgraded."""

    def __init__(self, tables: Tables, settings: Cells, *, old: bool = False) -> None:
        self.old = old
        self.findings: list[str] = []
        self.remarks = Remarks()
        self.tables = {
            table: [Row(table, index, cells, self.findings) for index, cells in rows] for table, rows in tables.items()
        }
        self.settings = Row("the", "net", settings, self.findings)
        options = settings.get("user_pf_options")
        self.options = Row("the net's", "user_pf_options", options if isinstance(options, dict) else {}, self.findings)
        self.mva = self.settings.positive("sn_mva", 1.0)
        self._steps: dict[str, dict[tuple[float, float], Row]] = {}
        self._indexed: dict[str, dict[float, Row]] = {}

    def rows(self, table: str) -> list[Row]:
        return self.tables.get(table, [])

    def by_index(self, table: str) -> dict[float, Row]:
        if table not in self._indexed:
            self._indexed[table] = {row.index: row for row in self.rows(table) if type(row.index) is int}
        return self._indexed[table]

    def each(self, table: str, add: Callable[[Row], None]) -> None:
        for row in self.rows(table):
            try:
                add(row)
            except ArithmeticError:
                row.fault("has numbers too large or too small to compute with; correct them")

    def step(self, row: Row, table: str, position: str) -> Row | None:
        """The row of a characteristic table that holds the values of `row` at its present step."""
        if table not in self._steps:
            self._steps[table] = {(r.number("id_characteristic"), r.number("step")): r for r in self.rows(table)}
        key = (row.number("id_characteristic_table"), row.number(position))
        if key not in self._steps[table]:
            row.fault(f"is at step {key[1]:g} of characteristic {key[0]:g}, which is not in {table}; add it")
        return self._steps[table].get(key)

    def note(self, remark: str, element: object) -> None:
        self.remarks.add(remark, str(element))
