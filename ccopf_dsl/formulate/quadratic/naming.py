"""Names for a form's variables and constraints, made of the user's ids and state names."""

import numpy as np

from ccopf_dsl.arrays import Ints
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.form import NONE, ExtensiveForm, Label
from ccopf_dsl.formulate.quadratic.qcqp import Name

_ENDS_OF_DC_LINES = {"from end of DC line": "_dc_from", "to end of DC line": "_dc_to"}
# A row on one of these quantities gets another name, because a row and a variable must not share one.
_ROWS = {"vm": "vm_band", "p": "p_range", "q": "q_range"}


def named(grid: Grid, kind: str, state: str, table: str, position: int) -> Name:
    noun, id = grid.element(table, position)
    if table == "linear":
        kind = kind.replace("linear", grid.linear.kinds[position])
    return Name(kind + _ENDS_OF_DC_LINES.get(noun, ""), state, id)


def renamed(names: list[Name], which: Ints, kind: str) -> list[Name]:
    """The names at `which`, with a new kind. "{}" in `kind` is replaced by the old kind."""
    return [Name(kind.format(name.kind), name.state, name.element) for name in map(names.__getitem__, which.tolist())]


class Naming:
    """A name for each bus, branch end, linear row, rating, angle limit and column."""

    def __init__(self, form: ExtensiveForm) -> None:
        self._form = form
        self.buses = self._elements("bus", "buses")
        branches = self._elements("branch", "branches")
        self.ends = [name._replace(kind=end) for end in ("from", "to") for name in branches]
        self.rows = self._labelled(form.rows.name, len(form.rows.lower))
        self.ratings = self._labelled(form.ratings.name, len(form.ratings.branch))
        self.angles = self._labelled(form.angles.name, len(form.angles.first))
        self.columns = [name for label, _ in form.variables for name in self._names(label)]
        """A variable that several states share is named after the first of them."""

    def _elements(self, kind: str, table: str) -> list[Name]:
        ids = getattr(self._form.grid.study.network.tables, table).ids
        return [
            Name(kind, variables.state.name, ids[position])
            for variables in self._form.states
            for position in np.flatnonzero(getattr(variables, kind) != NONE).tolist()
        ]

    def _labelled(self, block: str, count: int) -> list[Name]:
        names: dict[int, Name] = {}
        for label, home, index in self._form.constraints:
            if home == block:
                names.update(zip(index.tolist(), self._names(label, row=True), strict=True))
        return [names[index] for index in range(count)]

    def _names(self, label: Label, *, row: bool = False) -> list[Name]:
        family = label.family
        kind = _ROWS.get(family.name, family.name) if row else family.name
        return [named(self._form.grid, kind, label.state, family.table, at) for at in label.elements.tolist()]
