"""The part of what a bus draws that depends on the variables, other than through a constant impedance."""

from collections.abc import Iterator

import numpy as np

from ccopf_dsl.arrays import Complexes, Ints
from ccopf_dsl.expand.changes import Demand
from ccopf_dsl.formulate.blocks.auxiliary import Products
from ccopf_dsl.formulate.builder import ModelBuilder
from ccopf_dsl.formulate.form import NONE, Label, StateVariables


def load_terms(model: ModelBuilder, state: StateVariables, demand: Demand) -> Iterator[tuple[Ints, Ints, Complexes]]:
    """Linear terms as (buses, columns, factors): each bus draws factor × x[column] more."""
    vm, current = state["vm"], demand.net[:, 1]
    if len(at := np.flatnonzero((vm != NONE) & (current != 0))):
        yield at, vm[at], current[at]
    if "shed" not in state.columns:
        return
    # Shedding takes away a share of each part of the load, so it enters as shed, shed × |V| and shed × |V|².
    at, relief = np.flatnonzero(state["shed"] != NONE), demand.relief
    columns = state["shed"][at]
    yield at, columns, -relief[at, 0]
    for power, name in enumerate(("{}_times_vm", "{}_times_vm_squared"), 1):
        needed = relief[at, power:].any(axis=1)
        at, label = at[needed], state.label(model.grid.quantities["shed"], at[needed])
        if not len(at):
            return
        columns = _product(model, label.called(name), columns[needed], vm[at])
        yield at, columns, -relief[at, power]


def _product(model: ModelBuilder, label: Label, first: Ints, second: Ints) -> Ints:
    columns = model.variables(label, model.start[first] * model.start[second])
    model.constrain(Products, None, column=columns, first=first, second=second)
    return columns
