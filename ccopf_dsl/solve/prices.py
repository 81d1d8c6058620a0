"""Nodal prices and binding limits, from the multipliers of the last optimisation."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Complexes, Floats
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.stack import NONE, Duals, Label, Stack
from ccopf_dsl.results.prices import Binding
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.optimiser import Attempt, Optimiser

_SECONDS = 2.0
_ROOM = 1e-4
_UNITS = {"vm": "p.u.", "p": "MW", "q": "MVAr", "va": "degrees", "angle": "degrees"}


def with_duals(optimiser: Optimiser, attempt: Attempt) -> Attempt | None:
    """The attempt with multipliers. If its backend gave none, the built-in one finds them at the same optimum."""
    stack = attempt.stack
    # An outage can pin a unit to its limit, as when it cuts off all the load. Any multiplier would then fit.
    pinned = [copy for copy in stack.copies if (copy.bus != NONE).sum() < (stack.copies[0].bus != NONE).sum()]
    if attempt.duals is not None and not pinned:
        return attempt
    room = np.zeros(len(attempt.x))
    for copy in pinned:
        room[np.setdiff1d(np.r_[copy.p, copy.q], np.r_[stack.copies[0].p, stack.copies[0].q, NONE])] = _ROOM
    room[stack.lower == stack.upper] = 0
    eased = evolve(stack, lower=stack.lower - room, upper=stack.upper + room, start=attempt.x, warm=True)
    # A global search may have used up the time, and this takes only a few steps.
    again = evolve(optimiser.built_in(), budget=Budget(_SECONDS)).run(eased)
    if again.duals is not None and abs(again.objective - attempt.objective) <= 1e-4 * (1 + abs(attempt.objective)):
        return again
    return attempt if attempt.duals is not None else None


def nodal_prices(stack: Stack, duals: Duals) -> Complexes:
    """$/MWh + j·$/MVArh at each bus. More load is more load in every state, so their multipliers add up."""
    prices = sum(np.append(duals.buses, 0)[copy.bus] for copy in stack.copies) / stack.grid.base_mva
    return np.where(stack.copies[0].bus == NONE, complex(np.nan, np.nan), prices)


def binding_limits(attempt: Attempt, duals: Duals) -> list[Binding]:
    """The dearest first, compared per unit."""
    stack = attempt.stack
    gaps = _gaps(attempt)
    # An interior point leaves multiplier × gap small everywhere; at a binding limit it is the gap that is small.
    scale = max(float(abs(duals.buses).max()), 1e-9)
    found = []
    for label in stack.labels:
        multiplier = getattr(duals, label.place)[label.index]
        binds = abs(multiplier) / scale > np.maximum(gaps[label.place][label.index], 1e-7)
        for k in np.flatnonzero(binds & (gaps[label.place][label.index] < 1e-3)).tolist():
            found += [(abs(multiplier[k]), one) for one in _named(stack.grid, label, k, float(multiplier[k]))]
    merged: dict[Binding, float] = {}
    for _, one in sorted(found, key=lambda pair: -pair[0]):
        # The two ends of a branch, or the two sides of a soft limit, are one limit to the user.
        key = one._replace(shadow_price=0.0)
        merged[key] = merged.get(key, 0.0) + one.shadow_price
    return [key._replace(shadow_price=price) for key, price in merged.items()]


def _gaps(attempt: Attempt) -> dict[str, Floats]:
    """How far each constraint is from its nearer limit."""
    stack, x = attempt.stack, attempt.x
    flows = stack.ends.at(x[stack.buses.vm], x[stack.buses.va])
    loading = (abs(flows.power()) / (flows.a if stack.limits_current else 1)).reshape(2, -1).max(axis=0)
    rows, across = stack.rows @ x, x[stack.angles.first] - x[stack.angles.second]
    return {
        "columns": np.minimum(x - stack.lower, stack.upper - x),
        "rows": np.minimum(rows - stack.row_lower, stack.row_upper - rows),
        "ratings": stack.ratings.rating - loading[stack.ratings.branch],
        "angles": np.minimum(across - stack.angles.lower, stack.angles.upper - across),
        "discs": stack.discs.radius - np.hypot(x[stack.discs.p], x[stack.discs.q]),
    }


def _named(grid: Grid, label: Label, k: int, multiplier: float) -> Iterator[Binding]:
    kind, position = label.kind, int(label.elements[k])
    if kind == "cost":
        return
    ids, names = grid.names[label.table]
    if kind == "linear":
        kind, unit = grid.linear.kinds[position], grid.linear.units[position]
    elif kind == "rating":
        kind, unit = ("flow", "MVA") if grid.study.flow_limit == "mva" else ("current", "MVA at 1 p.u.")
    elif kind.startswith("tie_"):
        kind, unit = "coupling", _UNITS[kind.removeprefix("tie_")]
    else:
        kind, unit = f"{kind}_{'max' if multiplier > 0 else 'min'}", _UNITS[kind]
    if kind != "dc_loss":
        yield Binding(label.state, kind, names[position], abs(multiplier) / grid.scale(unit), unit, ids[position])
