"""Limits of post-outage states that are not in the form, as rows in the base state's variables."""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask, Sparse
from ccopf_dsl.formulate.blocks.linear import LinearRows
from ccopf_dsl.formulate.blocks.ratings import Discs
from ccopf_dsl.formulate.builder import ModelBuilder, Soft, Terms
from ccopf_dsl.formulate.form import NONE, Label, StateVariables


@frozen(eq=False)
class Cuts:
    """With y = `Grid.vector` of the base state, cut k estimates its quantity as (jacobian·y + offset)[k].

    A real one lies between `lower` and `upper`; a complex one, where `disc` is true, has a modulus of at most `upper`.
    Cuts with one `group` share their excess.
    """

    jacobian: Sparse
    offset: Complexes
    lower: Floats
    upper: Floats
    disc: Mask
    group: Ints
    labels: list[Label]
    weight: Floats
    """That of the cut's state where its limit has a price, and otherwise 0."""


def add_cuts(model: ModelBuilder, base: StateVariables, cuts: Cuts) -> None:
    columns, excess = np.concatenate(list(base.columns.values())), _excess(model, cuts)
    plain, discs = np.flatnonzero(~cuts.disc), np.flatnonzero(cuts.disc)
    entries, offset = cuts.jacobian[plain].tocoo(), cuts.offset[plain].real
    terms: Terms = [(entries.row, columns[entries.col], entries.data.real)]
    rows = model.rows(
        _unnamed(model, plain), terms, cuts.lower[plain] - offset, cuts.upper[plain] - offset, excess[plain]
    )

    entries = cuts.jacobian[discs].tocoo()
    start, parts = cuts.jacobian[discs] @ np.append(model.start, 0.0)[columns] + cuts.offset[discs], {}
    for name, part in (("p", np.real), ("q", np.imag)):
        parts[name] = model.variables(_unnamed(model, discs), part(start))
        terms = [(np.arange(len(discs)), parts[name], 1.0), (entries.row, columns[entries.col], -part(entries.data))]
        model.rows(_unnamed(model, discs), terms, part(cuts.offset[discs]), part(cuts.offset[discs]))
    index = model.constrain(Discs, None, **parts, radius=cuts.upper[discs], excess=excess[discs])

    # Cuts go in together for speed; only now does each get its own label.
    for block, chosen, places in ((Discs.name, discs, index), *((LinearRows.name, plain, side) for side in rows)):
        for cut, place in zip(chosen[places != NONE].tolist(), places[places != NONE].tolist(), strict=True):
            model.name(cuts.labels[cut], block, np.full(len(cuts.labels[cut].elements), place))


def _excess(model: ModelBuilder, cuts: Cuts) -> Ints:
    first = np.unique(cuts.group, return_index=True)[1]
    family = np.array([cuts.labels[k].family.name if cuts.weight[k] else "" for k in first.tolist()], str)
    excess = np.zeros(len(first), int)
    for name in np.unique(family).tolist():
        at = first[family == name]
        soft = Soft(cuts.weight[at], model.grid.prices[name]) if name else Soft(1.0)
        excess[family == name] = model.excess(_unnamed(model, at), soft)
    return excess[cuts.group]


def _unnamed(model: ModelBuilder, cuts: Ints) -> Label:
    return Label("", model.grid.families["linear"].called("cut"), cuts)
