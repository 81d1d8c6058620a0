"""Cuts: the limits of states that are not in the form, linearised in the variables of their parent."""

from typing import NamedTuple

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask, Sparse
from ccopf_dsl.formulate.blocks.linear import LinearRows
from ccopf_dsl.formulate.blocks.ratings import Discs
from ccopf_dsl.formulate.builder import ModelBuilder, Soft, Terms
from ccopf_dsl.formulate.form import BOUNDS, NONE, Label, LimitSlopes, StateVariables


class FreeRecourse(NamedTuple):
    """The recourse of the states that cuts stand for: a move of each set-point that their rule leaves free.

    A move lies between `least` and `most`, and costs its `price`. The set-point itself is the move plus the parent's
    value, which is entry `at` of `Grid.vector`, and lies between `lower` and `upper`. If `soft` is −1 or +1, the
    set-point may pass its lower or upper limit. That costs the `fine`, or counts as a violation if the fine is 0.
    """

    at: Ints
    now: Floats
    least: Floats
    most: Floats
    lower: Floats
    upper: Floats
    price: Floats
    soft: Floats
    fine: Floats
    gives_way: Floats
    """0 for true recourse. Otherwise the quantity only moves once a unit is at a limit, and this is its direction."""
    ids: Ints


@frozen(eq=False)
class Cuts:
    """Each cut limits one entry of jacobian·y + offset, where y is the parent's `Grid.vector` and then the `recourse`.

    A real entry lies between `lower` and `upper`. Where `disc` is true the entry is complex, and its modulus is at most
    `upper`. Cuts of the same `group` share one slack variable.
    """

    jacobian: Sparse
    offset: Complexes
    lower: Floats
    upper: Floats
    disc: Mask
    group: Ints
    labels: list[Label]
    weight: Floats
    """The weight of the cut's state if its limit has a price, and otherwise 0."""
    recourse: FreeRecourse
    ids: Ints
    """Keys that identify each cut from one form to the next. The bits above the lowest 32 number its state."""
    by_limits: Sparse
    """The derivatives with respect to units' limits, as in `LimitSlopes`. They matter for units that have stopped."""


def add_cuts(model: ModelBuilder, parent: StateVariables, cuts: Cuts) -> None:
    columns, excess = np.concatenate(list(parent.columns.values())), _excess(model, cuts)
    parent.of_cuts.update(excess=excess, recourse=_recourse(model, columns, cuts))
    columns = np.r_[columns, parent.of_cuts["recourse"]]
    plain, discs = np.flatnonzero(~cuts.disc), np.flatnonzero(cuts.disc)
    entries, offset = cuts.jacobian[plain].tocoo(), cuts.offset[plain].real
    terms: Terms = [(entries.row, columns[entries.col], entries.data.real)]
    rows = model.rows(
        _unnamed(model, cuts.ids[plain]), terms, cuts.lower[plain] - offset, cuts.upper[plain] - offset, excess[plain]
    )

    entries = cuts.jacobian[discs].tocoo()
    start, parts = cuts.jacobian[discs] @ np.append(model.start, 0.0)[columns] + cuts.offset[discs], {}
    for name, part in (("p", np.real), ("q", np.imag)):
        parts[name] = model.variables(_unnamed(model, cuts.ids[discs]), part(start))
        terms = [(np.arange(len(discs)), parts[name], 1.0), (entries.row, columns[entries.col], -part(entries.data))]
        model.rows(_unnamed(model, cuts.ids[discs]), terms, part(cuts.offset[discs]), part(cuts.offset[discs]))
    index = model.constrain(Discs, None, **parts, radius=cuts.upper[discs], excess=excess[discs])

    # The cuts were added all at once, for speed. Now each gets its own label.
    for block, chosen, places in ((Discs.name, discs, index), *((LinearRows.name, plain, side) for side in rows)):
        present, positions = chosen[places != NONE], places[places != NONE]
        model.limit_slopes.append(LimitSlopes(block, positions, cuts.by_limits[present]))
        for cut, place in zip(present.tolist(), positions.tolist(), strict=True):
            model.name(cuts.labels[cut], block, np.full(len(cuts.labels[cut].elements), place))


def _recourse(model: ModelBuilder, base: Ints, cuts: Cuts) -> Ints:
    recourse, each = cuts.recourse, np.arange(len(cuts.recourse.at))
    columns = model.variables(_unnamed(model, recourse.ids).called("move"), recourse.now, recourse.least, recourse.most)
    model.cost(columns, recourse.price, base=False)
    soft, start = np.flatnonzero(recourse.soft), model.start[base[recourse.at]] + recourse.now
    past = model.excess(_unnamed(model, recourse.ids[soft]).called("move"), Soft(recourse.fine[soft] == 0))
    model.cost(past, recourse.fine[soft], base=False)
    model.start[past] = abs(start - np.clip(start, recourse.lower, recourse.upper))[soft]
    terms: Terms = [(each, base[recourse.at], 1.0), (each, columns, 1.0), (soft, past, -recourse.soft[soft])]
    rows = model.rows(_unnamed(model, recourse.ids).called("move"), terms, recourse.lower, recourse.upper)[0]
    _name_recourse(model, cuts, columns, rows)
    return columns


def _name_recourse(model: ModelBuilder, cuts: Cuts, columns: Ints, rows: Ints) -> None:
    """Labels the recourse. A move's row has its set-point's limits, and its bounds are the coupling constraint."""
    grid, recourse = model.grid, cuts.recourse
    names = dict(zip((cuts.ids >> 32).tolist(), (label.state for label in cuts.labels), strict=True))
    entries = grid.point(np.arange(len(grid.scaling), dtype=float))
    # A priced mismatch is recourse too, but it belongs to no set-point and gets no label.
    named = np.isin(recourse.ids >> 32, list(names)) & (recourse.ids % 2**32 == recourse.at)
    for name, quantity in grid.quantities.items():
        own = np.flatnonzero(np.isin(recourse.at, entries[name]) & named)
        for at in np.split(own, np.flatnonzero(np.diff(recourse.ids[own] >> 32)) + 1) if len(own) else ():
            label = Label(names[int(recourse.ids[at[0]] >> 32)], quantity, recourse.at[at] - int(entries[name][0]))
            model.name(label.at(rows[at] != NONE), LinearRows.name, rows[at][rows[at] != NONE])
            if name in ("vm", "p", "q"):
                chosen, rule = recourse.gives_way[at] == 0, quantity.called(f"tie_{name}", "coupling")
                model.name(label._replace(family=rule).at(chosen), BOUNDS, columns[at][chosen])


def _excess(model: ModelBuilder, cuts: Cuts) -> Ints:
    first = np.unique(cuts.group, return_index=True)[1]
    family = np.array([cuts.labels[k].family.name if cuts.weight[k] else "" for k in first.tolist()], str)
    excess = np.zeros(len(first), int)
    for name in np.unique(family).tolist():
        at = first[family == name]
        soft = Soft(cuts.weight[at], model.grid.prices[name]) if name else Soft(1.0)
        excess[family == name] = model.excess(_unnamed(model, cuts.ids[at]), soft)
    return excess[cuts.group]


def _unnamed(model: ModelBuilder, cuts: Ints) -> Label:
    return Label("", model.grid.families["linear"].called("cut"), cuts)
