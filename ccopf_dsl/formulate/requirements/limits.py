"""The limits of one state.

A limit is hard, or soft at the penalty that the study gives it, or soft because the search is minimising violations.
"""

import numpy as np

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.description import MOST_OVERLOAD
from ccopf_dsl.expand.linear import LinearLimits
from ccopf_dsl.expand.quantities import Setting
from ccopf_dsl.formulate.blocks.linear import AngleLimits
from ccopf_dsl.formulate.blocks.ratings import Ratings
from ccopf_dsl.formulate.builder import ModelBuilder, Soft, Terms, spread
from ccopf_dsl.formulate.form import BOUNDS, NONE, StateVariables
from ccopf_dsl.formulate.options import COUPLING_SCALES
from ccopf_dsl.formulate.requirements.loads import product, with_volt_var
from ccopf_dsl.formulate.requirements.network import metered, unchanged

# Soft voltage limits still get these hard bounds, to keep the solver away from unphysical power-flow solutions.
_LOWEST_VOLTAGE, _HIGHEST_VOLTAGE = 0.3, 1.7
# In p.u.: how far past its limits a regulated voltage may go, as it does when its plant runs out of reactive power.
_SAG, _RISE = 0.15, 0.05


def bounds(model: ModelBuilder, state: StateVariables) -> None:
    options, parent = state.options, state.parent
    for name, quantity in model.grid.quantities.items():
        if name not in state.state.limits:
            continue
        own = counted = state[name] != NONE
        if parent is not None:
            own = own & (state[name] != parent[name])
            if _inherits(model, state, name):
                # A variable that is shared with the parent state already obeys the parent's limits.
                counted = own | (counted & _narrower(state, parent, name))
        at = np.flatnonzero(counted)
        label, columns = state.label(quantity, at), state[name][at]
        lower, upper = (side[at] for side in state.state.limits[name])
        if isinstance(quantity, Setting):
            pinned = options.pinned[name][at] if name in options.pinned else np.full(len(at), np.nan)
            free = np.isnan(pinned)
            model.bound(label.at(free), columns[free], lower[free], upper[free])
            model.bound(label.at(~free).called("{}"), columns[~free], pinned[~free], pinned[~free])
        elif (soft := _soft(model, state, name)) is None:
            lower, upper, shared = lower - options.slack_allowance, upper + options.slack_allowance, ~own[at]
            model.bound(label.at(~shared), columns[~shared], lower[~shared], upper[~shared])
            model.differences(
                label.at(shared), columns[shared], np.full(shared.sum(), NONE), lower[shared], upper[shared]
            )
        else:
            room = np.minimum(model.start[columns] - lower, upper - model.start[columns])
            far = (room * COUPLING_SCALES.get(name, 1.0) > options.softness.near) & (name not in model.grid.prices)
            lowest, highest = np.where(far, (lower, upper), [side[at] for side in _furthest(model, state, name)])
            model.lower[columns[own[at]]], model.upper[columns[own[at]]] = lowest[own[at]], highest[own[at]]
            firm = own[at] & (lowest == lower) & (highest == upper)
            model.name(label.at(firm), BOUNDS, columns[firm])
            if soft.weight:
                none = np.full((~firm).sum(), NONE)
                model.differences(label.at(~firm), columns[~firm], none, lower[~firm], upper[~firm], soft)


def _furthest(model: ModelBuilder, variables: StateVariables, name: str) -> tuple[Floats, Floats]:
    """How far a quantity may go when its limits are soft.

    The grid can drive a quantity past its limit, but an operator does not set one there. So the set-points that a
    state may choose stay within their range, and only the units that balance or hold a voltage may leave theirs.
    """
    state, parent, (lower, upper) = variables.state, variables.parent, variables.state.limits[name]
    energised = state.energised
    if name == "vm":
        chosen = energised.pv_buses & ~state.coupling.switching if parent else np.zeros(len(lower), bool)
        lowest = np.where(chosen, np.maximum(lower - _SAG, 0), np.minimum(lower, _LOWEST_VOLTAGE))
        # Higher voltages lower the losses. The solver must not use that to cover a shortage or to avoid a collapse.
        rise = _RISE * (variables.options.softness.coupling is None)
        highest = np.where(chosen, upper + rise, np.maximum(upper, _HIGHEST_VOLTAGE))
    else:
        driven = energised.slack_units if name == "p" else energised.pv_units | model.grid.fixed_power_factor
        if parent is None:
            driven = driven | (model.grid.p_max > 0) | (name == "q")
        lowest, highest = np.where(driven, -np.inf, lower), np.where(driven, np.inf, upper)
    if parent is None:
        return lowest, highest
    # If the parent state is itself beyond the limit, as it may be in a check, this state may go as far.
    before = np.where(parent[name] != NONE, model.start[parent[name]], np.nan)
    outside = (before < lowest) | (before > highest)
    return np.where(outside, np.fmin(lowest, before), lowest), np.where(outside, np.fmax(highest, before), highest)


def ratings(model: ModelBuilder, state: StateVariables) -> None:
    soft, rating = _soft(model, state, "rating"), state.state.limits["rating"].upper
    inherited = (state.parent or state).state.limits["rating"].upper
    implied = _implied(model, state, "rating", "vm", "va") & (rating >= inherited)
    at = np.flatnonzero((state.branch != NONE) & np.isfinite(rating) & ~implied & _counts(soft))
    label, eased = (
        state.label(model.grid.families["rating"], at),
        np.minimum(state.options.slack_allowance, MOST_OVERLOAD / 2 * rating),
    )
    excess = model.excess(label, soft)
    model.constrain(Ratings, label, branch=state.branch[at], rating=(rating + eased)[at], excess=excess)


def angle_differences(model: ModelBuilder, state: StateVariables) -> None:
    grid, soft, (least, most) = model.grid, _soft(model, state, "angle"), state.state.limits["angle"]
    bounded = np.isfinite(least) | np.isfinite(most)
    at = np.flatnonzero((state.branch != NONE) & bounded & ~_implied(model, state, "angle", "va") & _counts(soft))
    label, first, second = state.label(grid.families["angle"], at), grid.topology.f[at], grid.topology.t[at]
    pair = {"first": state["va"][first], "second": state["va"][second]}
    model.constrain(AngleLimits, label, **pair, least=least[at], most=most[at], excess=model.excess(label, soft))


def linear_limits(model: ModelBuilder, state: StateVariables) -> None:
    """The user's linear limits, and also capability curves, fixed power factors and the losses of DC lines."""
    linear, parent, applying = model.grid.linear, state.parent, state.state.energised.linear
    if not applying.any():
        return
    if parent is not None:
        moved = sum(matrix @ (state[name] != parent[name]) for name, matrix in linear.involves.items())
        still = (moved + abs(linear.flow).sum(axis=1) == 0) & ~_narrower(state, parent, "linear")
        applying = applying & ~(still & (linear.physical if parent.is_data else parent.state.energised.linear))
    soft = _soft(model, state, "linear")
    at = np.flatnonzero(applying & (linear.physical | _counts(soft)))
    label, limit = state.label(model.grid.families["linear"], at), ~linear.physical[at]
    excess, eased = spread(limit, model.excess(label.at(limit), soft)), state.options.slack_allowance * limit
    lower, upper = state.state.limits["linear"]
    model.rows(label, linear_terms(model, state, linear, at), lower[at] - eased, upper[at] + eased, excess)


def linear_terms(model: ModelBuilder, state: StateVariables, linear: LinearLimits, rows: Ints) -> Terms:
    columns = dict(state.columns)
    if len(linear.volt_vars.units):
        columns["q"] = with_volt_var(model, state, linear.volt_vars, linear.involves["q"][rows].sum(axis=0) > 0)
    parts = [(matrix[rows].tocoo(), columns[name]) for name, matrix in linear.on_quantities.items()]
    for name in "pq" if linear.square.nnz else ():
        circled, own = linear.square[rows].sum(axis=0) > 0, columns[name]
        label = state.label(model.grid.quantities[name], np.flatnonzero(circled)).called("{}_squared")
        parts.append((linear.square[rows].tocoo(), spread(circled, product(model, label, own[circled], own[circled]))))
    parts.append((linear.flow[rows].tocoo(), metered(model, state, abs(linear.flow[rows]).sum(axis=0) > 0)))
    return [(entries.row, columns[entries.col], entries.data) for entries, columns in parts]


def _narrower(state: StateVariables, parent: StateVariables, family: str) -> Mask:
    now, before = state.state.limits[family], parent.state.limits[family]
    return ((now.lower > before.lower) | (now.upper < before.upper)) & (family != "shed")


def _soft(model: ModelBuilder, state: StateVariables, family: str) -> Soft | None:
    return model.soft(state.state, family, state.options.softness.limits)


def _counts(soft: Soft | None) -> bool:
    """Whether a limit has any effect: it is hard, or breaking it has a weight."""
    return soft is None or bool(soft.weight)


def _inherits(model: ModelBuilder, state: StateVariables, family: str) -> bool:
    """Whether the parent state enforces these limits, so that variables shared with it need no limits of their own."""
    parent = state.parent
    return parent is None or parent.is_data or _soft(model, parent, family) is None or family == "shed"


def _implied(model: ModelBuilder, state: StateVariables, family: str, *voltages: str) -> Mask:
    """The branches whose limit follows from the parent state's, because their voltages and settings are the same."""
    return unchanged(model, state, *voltages) & _inherits(model, state, family)
