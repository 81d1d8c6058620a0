"""What a stack's columns and constraints are called, in the user's ids and state names."""

from collections.abc import Iterable

import numpy as np

from ccopf_dsl.arrays import Ints
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.quadratic.qcqp import Name
from ccopf_dsl.formulate.stack import NONE, Stack

_ENDS_OF_DC_LINES = {"from end of DC line": "_dc_from", "to end of DC line": "_dc_to"}
# No row has the kind of a variable, or of the objective.
_ROWS = {"vm": "vm_band", "p": "p_range", "q": "q_range", "cost": "cost_line"}


def named(grid: Grid, kind: str, state: str, table: str, position: int) -> Name:
    noun, id = grid.element(table, position)
    if table == "linear":
        kind = grid.linear.kinds[position]
    return Name(kind + _ENDS_OF_DC_LINES.get(noun, ""), state, id)


def renamed(names: list[Name], which: Ints, kind: str) -> list[Name]:
    """Some of the names, as another kind; "{}" in it stands for their own."""
    return [Name(kind.format(name.kind), name.state, name.element) for name in map(names.__getitem__, which.tolist())]


class Naming:
    """A name for each stacked bus, branch end, linear row, rating, angle limit and column."""

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self.buses = self._elements("bus", "buses")
        branches = self._elements("branch", "branches")
        self.ends = [name._replace(kind=end) for end in ("from", "to") for name in branches]
        self.rows = self._labelled("rows", len(stack.row_lower))
        self.ratings = self._labelled("ratings", len(stack.ratings.branch))
        self.angles = self._labelled("angles", len(stack.angles.first))
        self.columns = self._columns()

    def _elements(self, kind: str, table: str) -> list[Name]:
        ids = getattr(self._stack.grid.study.network.tables, table).ids
        return [
            Name(kind, copy.state.name, ids[position])
            for copy in self._stack.copies
            for position in np.flatnonzero(getattr(copy, kind) != NONE).tolist()
        ]

    def _labelled(self, place: str, count: int) -> list[Name]:
        names: dict[int, Name] = {}
        for label in self._stack.labels:
            if label.place == place:
                kind = _ROWS.get(label.kind, label.kind)
                for index, position in zip(label.index.tolist(), label.elements.tolist(), strict=True):
                    names[index] = named(self._stack.grid, kind, label.state, label.table, position)
        return [names[index] for index in range(count)]

    def _columns(self) -> list[Name]:
        """A shared column is named after the base state, and a helper after the first constraint that has it."""
        stack = self._stack
        names: dict[int, Name] = {}

        def offer(columns: Ints, offered: Iterable[Name]) -> None:
            for column, name in zip(columns.tolist(), offered, strict=True):
                names.setdefault(column, name)

        for copy in stack.copies:
            for kind, table in (("vm", "buses"), ("va", "buses"), ("p", "units"), ("q", "units")):
                columns = getattr(copy, kind)
                offer(columns, (named(stack.grid, kind, copy.state.name, table, k) for k in range(len(columns))))
        offer(stack.meters.column, renamed(self.ends, stack.meters.end, "metered_{}"))
        for limits, labels in ((stack.ratings, self.ratings), (stack.angles, self.angles)):
            offer(limits.excess, renamed(labels, np.arange(len(labels)), "excess_{}"))
        for matrix, labels, kind in (
            (stack.buses.p, self.buses, "mismatch_p"),
            (stack.buses.q, self.buses, "mismatch_q"),
            (stack.rows, self.rows, "excess_{}"),
        ):
            entries = matrix.tocoo()
            new = ~np.isin(entries.col, list(names))
            excess = new & (stack.lower[entries.col] == 0)
            offer(entries.col[excess], renamed(labels, entries.row[excess], kind))
            offer(entries.col[new], renamed(labels, entries.row[new], "{}_level"))
        return [names.get(column) or Name("unused", "", column) for column in range(len(stack.lower))]
