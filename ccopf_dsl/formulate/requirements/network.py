"""A state's variables, its copy of the AC network, and the power balance."""

import numpy as np

from ccopf_dsl.arrays import Ints, Mask
from ccopf_dsl.expand.changes import circuit_shares
from ccopf_dsl.formulate.blocks.balance import Meters, PowerBalance
from ccopf_dsl.formulate.builder import ModelBuilder, spread
from ccopf_dsl.formulate.form import NONE, Label, StateVariables
from ccopf_dsl.formulate.options import StateOptions
from ccopf_dsl.formulate.requirements.links import shares_column
from ccopf_dsl.formulate.requirements.loads import load_terms


def variables(model: ModelBuilder, options: StateOptions, parent: StateVariables | None) -> StateVariables:
    """A variable for every quantity. A quantity that must equal the parent state's shares the parent's variable."""
    grid, state = model.grid, options.state
    before = parent.point(model.start) if parent else options.start or grid.set_points()
    start, columns = options.start or before, {}
    for name, quantity in grid.quantities.items():
        present = state.present(quantity)
        own = present & ~shares_column(options, quantity) if parent else present
        values = np.where(np.isnan(start[name]), before[name], start[name])
        columns[name] = spread(own, model.variables(Label(state.name, quantity, np.flatnonzero(own)), values[own]))
        if parent:
            columns[name][present & ~own] = parent[name][present & ~own]
    live, closed = state.energised.live, np.flatnonzero(state.closed)
    bus = spread(live, model.append("buses", vm=columns["vm"][live], va=columns["va"][live]))
    settings = {one.name: columns[one.name][closed] for one in grid.settings if one.table == "branches"}
    ends = {"f": bus[grid.topology.f[closed]], "t": bus[grid.topology.t[closed]]}
    branch = spread(state.closed, model.append("branches", original=closed, **ends, **settings))
    model.states.append(StateVariables(options, parent, grid.quantities, columns, bus, branch))
    return model.states[-1]


def as_data(model: ModelBuilder, options: StateOptions) -> StateVariables:
    """A state that only supplies data: its variables are fixed at the starting point, and it has no equations."""
    grid, state, columns = model.grid, options.state, {}
    assert options.start is not None
    for name, quantity in grid.quantities.items():
        at = np.flatnonzero(state.present(quantity))
        values = options.start[name][at]
        columns[name] = spread(state.present(quantity), model.variables(Label(state.name, quantity, at), *[values] * 3))
    nowhere = np.full(grid.size, NONE), np.full(len(grid.tap), NONE)
    model.states.append(StateVariables(options, None, grid.quantities, columns, *nowhere))
    return model.states[-1]


def reference_angles(model: ModelBuilder, state: StateVariables) -> None:
    """Fix one angle in each island at the case's value. Later states share that variable with the base state."""
    if state.parent is None:
        anchors = state.state.energised.anchors
        angles = np.radians(model.grid.study.network.tables.buses["va"][anchors])
        model.lower[state["va"][anchors]] = model.upper[state["va"][anchors]] = angles


def power_balance(model: ModelBuilder, state: StateVariables) -> None:
    grid, energised = model.grid, state.state.energised
    live, demand, susceptance = energised.live, state.state.demand(), np.full(grid.size, NONE)
    for setting in (one for one in grid.settings if one.parameter == "b_shunt"):
        susceptance = np.maximum(susceptance, np.where(demand.controlled, state[setting.name], NONE))
    soft = model.soft(state.state, "balance", state.options.softness.balance)
    fields = {"load": demand.net[:, 0], "shunt": demand.shunt + demand.net[:, 2].conj(), "susceptance": susceptance}
    fields["balanced"] = ~_repeated(model, state)
    buses = model.constrain(PowerBalance, None, **{name: values[live] for name, values in fields.items()})

    terms = list(load_terms(model, state, demand))
    for name, part in (("p", np.real), ("q", np.imag)):
        model.enter(name, state.bus[grid.unit_bus[energised.running]], state[name][energised.running], 1.0)
        for at, columns, drawn in terms:
            model.enter(name, state.bus[at], columns, -part(drawn))
        for sign in (1.0, -1.0) if soft else ():
            label = state.label(grid.families["balance"], np.flatnonzero(live))
            columns = model.excess(label, soft, f"mismatch_{name}")
            model.enter(name, buses, columns, sign)
            model.enter("mismatch", buses, columns, 1.0)


def metered(model: ModelBuilder, state: StateVariables, wanted: Mask) -> Ints:
    """The variable for the active power into each wanted branch end, added if it is new. NONE for an open branch."""
    branch, columns = np.tile(state.branch, 2), np.full(len(wanted), NONE)
    columns[list(state.meters)] = list(state.meters.values())
    for side, new in enumerate(np.split(wanted & (branch != NONE) & (columns == NONE), 2)):
        at, family = np.flatnonzero(new), model.grid.families["rating"].called(("metered_from", "metered_to")[side])
        ends = at + side * len(new)
        columns[ends] = model.variables(state.label(family, at), 0.0)
        model.constrain(Meters, None, column=columns[ends], branch=branch[ends], side=side)
        state.meters.update(zip(ends.tolist(), columns[ends].tolist(), strict=True))
    return columns


def unchanged(model: ModelBuilder, state: StateVariables, *voltages: str) -> Mask:
    """The branches whose `voltages` at both ends, and whose settings, are the parent state's own variables.

    None count if the parent is only data, since it then has no equations for them.
    """
    grid, parent = model.grid, state.parent
    if parent is None or parent.is_data:
        return np.zeros(len(grid.tap), bool)
    same = np.all([state[name] == parent[name] for name in voltages], axis=0)
    settings = [state[one.name] == parent[one.name] for one in grid.settings if one.table == "branches"]
    alike = circuit_shares(grid, state.state.changes) == circuit_shares(grid, parent.state.changes)
    return np.all([parent.state.closed, alike, same[grid.topology.f], same[grid.topology.t], *settings], axis=0)


def _repeated(model: ModelBuilder, state: StateVariables) -> Mask:
    """The buses whose power balance would only repeat the parent state's, because nothing differs there."""
    grid, parent = model.grid, state.parent
    if parent is None or parent.is_data or "balance" in grid.prices:
        return np.zeros(grid.size, bool)
    differs = np.zeros(grid.size, bool)
    for name, quantity in grid.quantities.items():
        if quantity.table != "branches":
            at = np.flatnonzero(state[name] != parent[name])
            differs[grid.unit_bus[at] if quantity.table == "units" else at] = True
    if state.state.changes is not None:
        differs[state.state.changes.buses] = True
    if state.state.grid is not parent.state.grid:
        differs |= (state.state.demand().net != parent.state.demand().net).any(axis=1)
    closed = state.state.closed
    changed = (state.state.base_closed | closed) & ~(closed & unchanged(model, state, "vm", "va"))
    differs[grid.topology.f[changed]] = differs[grid.topology.t[changed]] = True
    return ~differs
