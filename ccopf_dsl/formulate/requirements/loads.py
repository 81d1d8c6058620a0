"""The terms of a bus's demand that depend on variables: shed load, constant-current load, and devices."""

from collections.abc import Iterator

import numpy as np

from ccopf_dsl.arrays import Complexes, Ints
from ccopf_dsl.expand.changes import Demand
from ccopf_dsl.formulate.blocks.auxiliary import Hinges, Products
from ccopf_dsl.formulate.builder import ModelBuilder
from ccopf_dsl.formulate.form import NONE, Label, StateVariables

Terms = Iterator[tuple[Ints, Ints, Complexes]]
"""Each is (buses, columns, factors): each of these buses draws factor × x[column] more."""


def load_terms(model: ModelBuilder, state: StateVariables, demand: Demand) -> Terms:
    vm, current = state["vm"], demand.net[:, 1]
    if len(at := np.flatnonzero((vm != NONE) & (current != 0))):
        yield at, vm[at], current[at]
    if "shed" in state.columns:
        yield from _shed(model, state, demand)
    yield from _corners(model, state, demand)


def _shed(model: ModelBuilder, state: StateVariables, demand: Demand) -> Terms:
    """Shedding takes away a share of each part of the load, so it enters as shed, shed × |V| and shed × |V|²."""
    at, relief = np.flatnonzero(state["shed"] != NONE), demand.relief
    columns = state["shed"][at]
    yield at, columns, -relief[at, 0]
    for power, name in enumerate(("{}_times_vm", "{}_times_vm_squared"), 1):
        needed = relief[at, power:].any(axis=1)
        at, label = at[needed], state.label(model.grid.quantities["shed"], at[needed])
        if not len(at):
            return
        columns = _product(model, label.called(name), columns[needed], state["vm"][at])
        yield at, columns, -relief[at, power]


def _corners(model: ModelBuilder, state: StateVariables, demand: Demand) -> Terms:
    """The terms that each corner of a device's curve adds to its demand."""
    at, k = np.nonzero(((demand.slopes != 0) | (demand.curvatures != 0)) & (state["vm"] != NONE)[:, None])
    if not len(at):
        return
    vm, corner = state["vm"][at], model.grid.devices.corners[at, k]
    label = state.label(model.grid.quantities["vm"], at).called("{}_past_corner")
    past = model.variables(label, np.maximum(model.start[vm] - corner, 0))
    model.constrain(Hinges, None, column=past, vm=vm, corner=corner, side=0.0, confined=False)
    yield at, past, demand.slopes[at, k]
    bent = demand.curvatures[at, k] != 0
    squares = _product(model, label.at(bent).called("{}_squared"), past[bent], past[bent])
    yield at[bent], squares, demand.curvatures[at, k][bent]


def _product(model: ModelBuilder, label: Label, first: Ints, second: Ints) -> Ints:
    columns = model.variables(label, model.start[first] * model.start[second])
    model.constrain(Products, None, column=columns, first=first, second=second)
    return columns
