"""Warm starts: carries Lagrange multipliers from one form to a similar one, matching them by their labels."""

import zlib
from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.formulate.form import NONE, ExtensiveForm, Label

_MIXER = 1_000_003_000_039


class Multipliers(NamedTuple):
    """The multipliers of a polar program's constraints and of its variable bounds.

    Each is a pair of arrays: sorted keys that identify the constraints or variables, and the multipliers in that order.
    """

    rows: tuple[Ints, Floats]
    bounds: tuple[Ints, Floats]

    @classmethod
    def of(cls, form: ExtensiveForm, rows: Floats, bounds: Floats) -> "Multipliers":
        pairs = ((ids, values, np.argsort(ids)) for ids, values in zip(_identities(form), (rows, bounds), strict=True))
        return cls(*((ids[order], values[order]) for ids, values, order in pairs))

    def in_form(self, form: ExtensiveForm) -> tuple[Floats, Floats]:
        """The multipliers in the order of another form, with NaN for each constraint or variable that is new."""
        found = []
        for (known, values), ids in zip(self, _identities(form), strict=True):
            at = np.minimum(np.searchsorted(known, ids), len(known) - 1)
            found.append(np.where(known[at] == ids, values[at], np.nan))
        return found[0], found[1]


def _identities(form: ExtensiveForm) -> tuple[Ints, Ints]:
    """A key for each constraint row and for each variable, which is the same in any form that has it."""
    columns = np.zeros(len(form.lower), np.int64)
    for label, at in form.variables:
        columns[at] = _of_label(label)
    blocks = form.used_blocks()
    constraints = {block.name: np.zeros(len(form.buses.load) + block.constraint.max() + 1, int) for block in blocks}
    for label, name, at in form.constraints:
        if name in constraints:
            constraints[name].put(at, _of_label(label), mode="clip")
    for state in form.states if form.buses.name in constraints else ():
        live = np.flatnonzero(state.bus != NONE)
        constraints[form.buses.name][state.bus[live]] = _of_label(state.label(form.grid.families["balance"], live))
    rows = []
    for block in blocks:
        sides = np.isfinite(block.lower) * 2 + np.isfinite(block.upper)
        rows.append((constraints[block.name][block.constraint] * 4 + sides) * _MIXER + zlib.crc32(block.name.encode()))
    return _distinct(np.concatenate(rows)), _distinct(columns)


def _of_label(label: Label) -> Ints:
    return label.elements.astype(np.int64) * _MIXER + zlib.crc32(f"{label.state}/{label.family.name}".encode())


def _distinct(ids: Ints) -> Ints:
    """Make equal keys distinct by their order of appearance. A branch's two ends have equal keys, for example."""
    order, rank = np.argsort(ids, kind="stable"), np.empty(len(ids), np.int64)
    rank[order] = np.arange(len(ids)) - np.searchsorted(ids[order], ids[order])
    return ids * _MIXER + rank
