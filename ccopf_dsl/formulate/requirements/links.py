"""The constraints that couple a state to its parent: shared columns and linear rows, for every formulation."""

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.expand.quantities import Quantity, Setting
from ccopf_dsl.formulate.blocks.linear import AngleLimits
from ccopf_dsl.formulate.builder import ModelBuilder, Soft, Terms
from ccopf_dsl.formulate.form import NONE, Label, StateVariables
from ccopf_dsl.formulate.options import COUPLING_SCALES, StateOptions


def shares_column(options: StateOptions, quantity: Quantity) -> Mask:
    """The elements at which the quantity must equal its value in the parent, and so can share that variable."""
    state, active_set, name = options.state, options.active_set, quantity.name
    coupling, energised = state.coupling, state.energised
    held: Mask = coupling.reach[name] == 0
    if isinstance(quantity, Setting):
        return held | ~(state.closed if quantity.table == "branches" else energised.live)
    if name in ("p", "q") and state.origin is not None:
        scale, offset = (part["pq".index(name)] for part in state.origin)
        held = held & (scale == 1) & (offset == 0)
        held &= np.isinf(np.array(state.stops)[:, "pq".index(name)]).all(axis=0) if state.stops else True
    exact = held & (options.softness.coupling is None)
    if name == "va":
        exact[energised.anchors] = exact[energised.further_slack_buses] = True
    elif name == "q":
        exact |= held & ~energised.pv_units
    elif name == "vm" and active_set is not None:
        exact |= coupling.switching & (energised.plants.drift(active_set.voltage) == 0)
    elif name == "p":
        exact |= held & ~energised.slack_units
        if active_set is not None:
            exact |= coupling.sharing & (coupling.weight == 0) & (active_set.output == 0)
    return exact


def held_quantities(model: ModelBuilder, state: StateVariables, parent: StateVariables) -> None:
    """Each quantity differs from its value in the parent by at most its `reach`."""
    weight = state.options.softness.coupling
    for name, reach in state.state.coupling.reach.items():
        soft = None if weight is None else Soft(weight * COUPLING_SCALES.get(name, 1.0))
        at: Ints = np.flatnonzero(np.isfinite(reach) & (state[name] != parent[name]) & (state[name] != NONE))
        if name in ("p", "q") and state.state.origin and (origin := state.state.origin_at(parent.point(model.start))):
            at = _from_origin(model, state, parent, name, at, *(part["pq".index(name)] for part in origin))
        label, now, before = _label(model, state, name, at), state[name][at], parent[name][at]
        if name == "va":
            excess = model.excess(label, soft)
            model.constrain(
                AngleLimits, label, first=now, second=before, least=-reach[at], most=reach[at], excess=excess
            )
            continue
        if name == "p" and (falling := state.state.only_falling).any():
            own = np.flatnonzero(falling & (reach > 0) & (state[name] != parent[name]))
            falls = _label(model, state, name, own).called("{}_falls")
            model.differences(falls, state[name][own], parent[name][own], -np.inf, 0.0, soft)
        # Any shortage falls on the slack units, so only their coupling constraints on P need to be soft.
        driven = state.state.energised.slack_units[at] if name == "p" else np.ones(len(at), bool)
        room = reach[at] - abs(model.start[now] - model.start[before])
        driven &= room * COUPLING_SCALES.get(name, 1.0) < state.options.softness.near
        for where, given in ((driven, soft), (~driven, None)):
            model.differences(label.at(where), now[where], before[where], -reach[at][where], reach[at][where], given)


def _from_origin(
    model: ModelBuilder,
    state: StateVariables,
    parent: StateVariables,
    name: str,
    at: Ints,
    scale: Floats,
    offset: Floats,
) -> Ints:
    """Couples the units whose move is measured from scale × the parent's output + offset. Returns the other units."""
    own = at[(scale[at] != 1) | (offset[at] != 0)]
    now, reach, each = state[name][own], state.state.coupling.reach[name][own], np.arange(len(own))
    terms: Terms = [(each, now, 1.0), (each, parent[name][own], -scale[own])]
    model.rows(_label(model, state, name, own), terms, offset[own] - reach, offset[own] + reach)
    # Drop a bound that the parent's bound implies. It would leave the solver no interior, and split the shadow price.
    lowest, highest = (scale[own] * end[parent[name][own]] + offset[own] for end in (model.lower, model.upper))
    model.lower[now[lowest - reach >= model.lower[now] - 1e-12]] = -np.inf
    model.upper[now[highest + reach <= model.upper[now] + 1e-12]] = np.inf
    return np.setdiff1d(at, own)


def voltage_switching(model: ModelBuilder, state: StateVariables, parent: StateVariables) -> None:
    """Either a plant holds its voltage, or it is at Qmax and the voltage may sag, or at Qmin and it may rise."""
    if (active_set := state.options.active_set) is None:
        return
    grid, switching, energised = model.grid, state.state.coupling.switching, state.state.energised
    limited = switching[energised.plants.target[grid.unit_bus]]
    units = np.flatnonzero(energised.pv_units & limited & (state["q"] != parent["q"]))
    _confine(model, state["q"][units], grid.q_min[units], grid.q_max[units], active_set.voltage[grid.unit_bus[units]])
    drift = energised.plants.drift(active_set.voltage)
    at = np.flatnonzero(switching & (drift != 0))
    sag = _one_sided(drift[at])
    model.differences(_label(model, state, "vm", at), parent["vm"][at], state["vm"][at], *sag, _edge(state, "vm"))


def shared_regulation(model: ModelBuilder, state: StateVariables, parent: StateVariables) -> None:
    """Plants that regulate the same bus change their Q in proportion to their weights, unless a limit stops one.

    Each plant is compared with one of its group that is not at a limit.
    """
    grid, coupling, energised, active_set = (
        model.grid,
        state.state.coupling,
        state.state.energised,
        state.options.active_set,
    )
    plants, held = energised.plants, coupling.reach["vm"] == 0
    if not plants.grouped.any():
        return
    mode = np.zeros(grid.size, int) if active_set is None else active_set.voltage
    sharing = plants.grouped & (held if active_set is None else held | coupling.switching)[plants.target]
    first, free = np.full(grid.size, NONE), np.flatnonzero(sharing & (mode == 0))
    first[plants.target[free]] = free
    lead = first[plants.target]
    at = np.flatnonzero(sharing & (lead != NONE) & (lead != np.arange(grid.size)))
    units = np.flatnonzero(energised.pv_units)
    of_bus = sparse.csr_array((np.ones(len(units)), (grid.unit_bus[units], units)), (grid.size, len(grid.unit_bus)))
    own, leading, ratio = of_bus[at].tocoo(), of_bus[lead[at]].tocoo(), plants.weight[at] / plants.weight[lead[at]]
    terms: Terms = [
        (part.row, side["q"][part.col], sign * factor)
        for part, factor in ((leading, ratio[leading.row]), (own, -1.0))
        for side, sign in ((state, 1.0), (parent, -1.0))
    ]
    label = state.label(
        grid.quantities["q"].called("share_q", "coupling"), own.col[np.unique(own.row, return_index=True)[1]]
    )
    excess, weight = np.full(len(at), NONE), state.options.softness.coupling
    for where, soft in (
        (mode[at] != 0, _edge(state)),
        (held[plants.target[at]], None if weight is None else Soft(weight)),
    ):
        excess[where] = model.excess(label.at(where), soft)
    model.rows(label, terms, *_one_sided(mode[at]), excess)


def shared_imbalance(model: ModelBuilder, state: StateVariables, parent: StateVariables) -> None:
    """A unit's output rises by its weight × its island's imbalance, unless a limit stops it before that."""
    if (active_set := state.options.active_set) is None:
        return
    grid, coupling, now, before = state.state.grid, state.state.coupling, state["p"], parent["p"]
    at = np.flatnonzero((coupling.weight > 0) & (abs(active_set.output) < 2))
    side, each, weight, label = (
        active_set.output[at],
        np.arange(len(at)),
        coupling.weight[at],
        _label(model, state, "p", at),
    )
    _, first, island = np.unique(
        state.state.energised.island[grid.unit_bus[at]], return_index=True, return_inverse=True
    )
    moved = (model.start[now[at]] - model.start[before[at]]) * (side == 0)
    level = np.bincount(island, moved) / np.maximum(np.bincount(island, weight * (side == 0)), 1e-9)
    imbalance = model.variables(label.at(first).called("{}_level"), level)
    terms: Terms = [(each, before[at], 1.0), (each, imbalance[island], weight), (each, now[at], -1.0)]
    excess = np.full(len(at), NONE)
    excess[side != 0] = model.excess(label.at(side != 0), _edge(state))
    model.rows(label, terms, *_one_sided(side), excess)
    own = at[now[at] != before[at]]
    _confine(model, now[own], grid.p_min[own], grid.p_max[own], active_set.output[own])

    # When all the sharing units have stopped, the slack units cover the rest, beyond their own limits.
    rest = np.flatnonzero(coupling.sharing & (abs(active_set.output) == 2))
    side, shares = active_set.output[rest], coupling.weight[rest] > 0
    edge = np.where(shares, np.where(side > 0, grid.p_max[rest], grid.p_min[rest]), 0.0)
    lower, upper = _one_sided(side)
    origin = np.where(shares, NONE, before[rest])
    model.differences(_label(model, state, "p", rest), now[rest], origin, lower + edge, upper + edge, _edge(state))


def _edge(state: StateVariables, quantity: str = "p") -> Soft | None:
    weight = state.options.softness.pieces
    return None if weight is None else Soft(weight * COUPLING_SCALES[quantity])


def _label(model: ModelBuilder, state: StateVariables, quantity: str, at: Ints) -> Label:
    return state.label(model.grid.quantities[quantity].called(f"tie_{quantity}", "coupling"), at)


def _one_sided(side: Ints) -> tuple[Floats, Floats]:
    """The bounds on a difference that must be 0 where `side` is 0, and elsewhere have the sign of `side`."""
    return np.where(side < 0, -np.inf, 0.0), np.where(side > 0, np.inf, 0.0)


def _confine(model: ModelBuilder, columns: Ints, lower: Floats, upper: Floats, side: Ints) -> None:
    model.lower[columns] = np.where(side > 0, upper, lower)
    model.upper[columns] = np.where(side < 0, lower, upper)
