"""The limits of one state. Each is hard, soft at the study's price, or soft in a search for the least violation."""

import numpy as np

from ccopf_dsl.arrays import Ints, Mask
from ccopf_dsl.describe.description import MOST_OVERLOAD
from ccopf_dsl.expand.linear import LinearLimits
from ccopf_dsl.expand.quantities import Setting
from ccopf_dsl.formulate.blocks.linear import AngleLimits
from ccopf_dsl.formulate.blocks.ratings import Ratings
from ccopf_dsl.formulate.builder import ModelBuilder, Soft, Terms, spread
from ccopf_dsl.formulate.form import NONE, StateVariables
from ccopf_dsl.formulate.requirements.network import metered, unchanged

# Even soft voltage limits end somewhere, which keeps the solver off solutions that no grid would settle at.
_LOWEST_VOLTAGE, _HIGHEST_VOLTAGE = 0.3, 1.7


def bounds(model: ModelBuilder, state: StateVariables) -> None:
    options, parent = state.options, state.parent
    for name, quantity in model.grid.quantities.items():
        if name not in state.state.limits:
            continue
        own = counted = state[name] != NONE
        if parent is not None:
            own = own & (state[name] != parent[name])
            if _inherits(model, state, name):
                # A shared column obeys the parent's limits already.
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
            lower, upper, shared = lower - options.leeway, upper + options.leeway, ~own[at]
            model.bound(label.at(~shared), columns[~shared], lower[~shared], upper[~shared])
            model.differences(
                label.at(shared), columns[shared], np.full(shared.sum(), NONE), lower[shared], upper[shared]
            )
        else:
            if name == "vm":
                model.lower[columns[own[at]]] = np.minimum(lower, _LOWEST_VOLTAGE)[own[at]]
                model.upper[columns[own[at]]] = np.maximum(upper, _HIGHEST_VOLTAGE)[own[at]]
            if soft.weight:
                model.differences(label, columns, np.full(len(at), NONE), lower, upper, soft)


def ratings(model: ModelBuilder, state: StateVariables) -> None:
    soft, rating = _soft(model, state, "rating"), state.state.limits["rating"].upper
    implied = _implied(model, state, "rating", "vm", "va") & (rating >= model.grid.normal["rating"].upper)
    at = np.flatnonzero((state.branch != NONE) & np.isfinite(rating) & ~implied & _counts(soft))
    label, eased = (
        state.label(model.grid.families["rating"], at),
        np.minimum(state.options.leeway, MOST_OVERLOAD / 2 * rating),
    )
    yields = state.options.yields("rating", at)
    excess = spread(yields, model.excess(label.at(yields), soft))
    model.constrain(Ratings, label, branch=state.branch[at], rating=(rating + eased)[at], excess=excess)


def angle_differences(model: ModelBuilder, state: StateVariables) -> None:
    grid, soft, (least, most) = model.grid, _soft(model, state, "angle"), state.state.limits["angle"]
    bounded = np.isfinite(least) | np.isfinite(most)
    at = np.flatnonzero((state.branch != NONE) & bounded & ~_implied(model, state, "angle", "va") & _counts(soft))
    label, first, second = state.label(grid.families["angle"], at), grid.topology.f[at], grid.topology.t[at]
    pair = {"first": state["va"][first], "second": state["va"][second]}
    model.constrain(AngleLimits, label, **pair, least=least[at], most=most[at], excess=model.excess(label, soft))


def linear_limits(model: ModelBuilder, state: StateVariables) -> None:
    """Users' own, capability curves, power factors and the losses of DC lines."""
    linear, parent, applying = model.grid.linear, state.parent, state.state.energised.linear
    if not applying.any():
        return
    if parent is not None:
        moved = sum(abs(matrix) @ (state[name] != parent[name]) for name, matrix in linear.on_quantities.items())
        still = moved + abs(linear.flow).sum(axis=1) == 0
        applying = applying & ~(still & (linear.physical if parent.is_data else parent.state.energised.linear))
    soft = _soft(model, state, "linear")
    at = np.flatnonzero(applying & (linear.physical | _counts(soft)))
    label, limit = state.label(model.grid.families["linear"], at), ~linear.physical[at]
    excess, eased = spread(limit, model.excess(label.at(limit), soft)), state.options.leeway * limit
    model.rows(
        label, linear_terms(model, state, linear, at), linear.lower[at] - eased, linear.upper[at] + eased, excess
    )


def linear_terms(model: ModelBuilder, state: StateVariables, linear: LinearLimits, rows: Ints) -> Terms:
    parts = [(matrix[rows].tocoo(), state[name]) for name, matrix in linear.on_quantities.items()]
    parts.append((linear.flow[rows].tocoo(), metered(model, state, abs(linear.flow[rows]).sum(axis=0) > 0)))
    return [(entries.row, columns[entries.col], entries.data) for entries, columns in parts]


def _narrower(state: StateVariables, parent: StateVariables, family: str) -> Mask:
    now, before = state.state.limits[family], parent.state.limits[family]
    return ((now.lower > before.lower) | (now.upper < before.upper)) & (family != "shed")


def _soft(model: ModelBuilder, state: StateVariables, family: str) -> Soft | None:
    return model.soft(state.state, family, state.options.softness.limits)


def _counts(soft: Soft | None) -> bool:
    return soft is None or bool(soft.weight)


def _inherits(model: ModelBuilder, state: StateVariables, family: str) -> bool:
    """Whether the parent keeps these limits, so that whatever this state shares with it does too."""
    parent = state.parent
    return parent is None or parent.is_data or _soft(model, parent, family) is None or family == "shed"


def _implied(model: ModelBuilder, state: StateVariables, family: str, *voltages: str) -> Mask:
    return unchanged(model, state, *voltages) & _inherits(model, state, family)
