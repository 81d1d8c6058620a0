"""The terms of a bus's demand that depend on variables: shed load, constant-current load, and devices."""

from collections.abc import Iterator

import numpy as np

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.changes import Demand
from ccopf_dsl.expand.inverters import VoltVars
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
        columns = product(model, label.called(name), columns[needed], state["vm"][at])
        yield at, columns, -relief[at, power]


def _corners(model: ModelBuilder, state: StateVariables, demand: Demand) -> Terms:
    """The terms that each corner of a device's curve adds to its demand."""
    at, k = np.nonzero(((demand.slopes != 0) | (demand.curvatures != 0)) & (state["vm"] != NONE)[:, None])
    if not len(at):
        return
    vm, corner = state["vm"][at], model.grid.devices.corners[at, k]
    label = state.label(model.grid.quantities["vm"], at).called("{}_past_corner")
    past = _hinge(model, label, vm, corner)
    yield at, past, demand.slopes[at, k]
    bent = demand.curvatures[at, k] != 0
    squares = product(model, label.at(bent).called("{}_squared"), past[bent], past[bent])
    yield at[bent], squares, demand.curvatures[at, k][bent]


def with_volt_var(model: ModelBuilder, state: StateVariables, curves: VoltVars, wanted: Mask) -> Ints:
    """The column of each unit's Q. Each wanted unit that has a curve gets a new one, which follows that curve."""
    own = VoltVars(*(part[(wanted & (state["q"] != NONE))[curves.units]] for part in curves))
    label, columns = state.label(model.grid.quantities["q"].called("volt_var"), own.units), state["q"].copy()
    at, k = np.nonzero(own.bends)
    past = _hinge(model, label.at(at).called("{}_past_corner"), state["vm"][own.buses[at]], own.corners[at, k])
    start = own.first + np.bincount(at, own.bends[at, k] * model.start[past], len(own.units))
    columns[own.units] = model.variables(label.called("{}_q"), start)
    model.rows(
        label, [(np.arange(len(start)), columns[own.units], 1.0), (at, past, -own.bends[at, k])], own.first, own.first
    )
    return columns


def _hinge(model: ModelBuilder, label: Label, vm: Ints, corner: Floats) -> Ints:
    """The columns of max(|V| − corner, 0). A second one for the same corner would make the form degenerate."""
    keys = list(zip(vm.tolist(), corner.tolist(), strict=True))
    new = np.array(list({key: k for k, key in enumerate(keys) if key not in model.hinges}.values()), int)
    past = model.variables(label.at(new), np.maximum(model.start[vm[new]] - corner[new], 0))
    model.constrain(Hinges, None, column=past, vm=vm[new], corner=corner[new], side=0.0, confined=False)
    model.hinges.update(zip((keys[k] for k in new), past.tolist(), strict=True))
    return np.array([model.hinges[key] for key in keys], int)


def product(model: ModelBuilder, label: Label, first: Ints, second: Ints) -> Ints:
    columns = model.variables(label, model.start[first] * model.start[second])
    model.constrain(Products, None, column=columns, first=first, second=second)
    return columns
