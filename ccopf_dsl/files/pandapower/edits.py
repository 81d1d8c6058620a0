"""The cells and rows that are to change in a copy of a net, and the notices that go with them."""

import math
from collections import defaultdict
from copy import copy
from itertools import count
from typing import Any

from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.pandapower.convert import drafted, network_of
from ccopf_dsl.files.pandapower.source import Cells, Row, Source
from ccopf_dsl.files.remarks import Remarks


class Edits:
    """`saved` is the network that the net reads as, and `rows` has the net's elements by their ids."""

    def __init__(self, source: Source) -> None:
        self.draft, self.remarks = drafted(source), Remarks()
        self.saved = network_of(self.draft, "net")
        self.rows: dict[Id, Row] = {row.id: row for rows in source.tables.values() for row in rows}
        self.cells: dict[str, dict[int, Cells]] = defaultdict(lambda: defaultdict(dict))
        """By table and index. An index that the table does not have is a new row."""
        self.renamed: dict[Id, Id] = {}
        """For each generator that gets a new row, the id that it reads back with."""
        self.explained: set[tuple[Id, str]] = set()
        """The fields, by element, of which a notice says already that they are not written."""
        self._added: dict[str, dict[tuple[Id, str, int], int]] = defaultdict(dict)

    def anew(self) -> "Edits":
        """With no cells yet, for another period of a schedule. A row that both add gets the same index."""
        other = copy(self)
        other.cells = defaultdict(lambda: defaultdict(dict))
        return other

    def set(self, row: Row, column: str, value: float | None) -> None:
        """An infinite limit is written as none."""
        if value is None or math.isinf(value):
            if row.has(column):
                self.cells[row.table][row.index][column] = None
        elif not (row.has(column) and close(row.number(column), value)):
            self.cells[row.table][row.index][column] = value

    def add(self, table: str, bus: Id, **cells: Any) -> int:
        """Add a row at a bus, and give its index."""
        if isinstance(bus, str):
            raise InputError(
                f"bus {bus} is inside an element of the net, so it cannot take a {table}; leave it as it is"
            )
        added, name = self._added[table], cells.get("name", "")
        key = next(key for k in count() if added.get(key := (bus, name, k)) not in self.cells[table])
        index = added.setdefault(key, int(max([*self.draft.source.by_index(table), *added.values()], default=-1)) + 1)
        self.cells[table][index] = {"name": "dispatch", "bus": bus, "in_service": True, **cells}
        return index


def close(a: float, b: float) -> bool:
    return math.isclose(a, b, abs_tol=1e-10)
