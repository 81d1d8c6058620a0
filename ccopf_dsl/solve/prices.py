"""Nodal prices and binding limits, from the multipliers of the last optimisation."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Complexes, Floats, Ints
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.form import BOUNDS, NONE, ExtensiveForm, Label
from ccopf_dsl.results.prices import Binding
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.optimiser import Attempt, Optimiser
from ccopf_dsl.solve.tuning import NOISE


def with_duals(optimiser: Optimiser, attempt: Attempt) -> Attempt | None:
    """The attempt with multipliers. If its backend gave none, the built-in one finds them at the same optimum."""
    form, budget = attempt.form, optimiser.budget
    # An outage can pin a unit to its limit, as when it cuts off all the load. Any multiplier would then fit.
    shrunk = {one.state.name for one in form.states if (one.bus != NONE).sum() < (form.states[0].bus != NONE).sum()}
    if attempt.duals is not None and not shrunk:
        return attempt
    room = np.zeros(len(attempt.x))
    for label, columns in form.variables:
        if label.state in shrunk and label.family.table == "units" and label.family.name in form.grid.quantities:
            room[columns] = 10 * optimiser.tolerance
    room[form.lower == form.upper] = 0
    eased = evolve(form, lower=form.lower - room, upper=form.upper + room, start=attempt.x, warm=True)
    if budget.interrupted or math.isfinite(budget.seconds):
        # The search may have used up the time, and this takes only a few steps.
        budget = Budget(max(budget.left(), 2.0))
    again = evolve(optimiser.built_in(), budget=budget).run(eased)
    if again.duals is not None:
        # It is the same optimum if the objective has moved by no more than the room is worth.
        allowed = 1e-4 * (1 + abs(attempt.objective)) + abs(again.duals[BOUNDS]) @ room
        if abs(again.objective - attempt.objective) <= allowed:
            return again
    return attempt if attempt.duals is not None else None


def nodal_prices(form: ExtensiveForm, duals: dict[str, Floats]) -> Complexes:
    """Per MW + j·per MVAr at each bus. More load is more load in every state, so their multipliers add up."""
    prices = sum(np.append(duals[form.buses.name], 0)[one.bus] for one in form.states) + form.grid.objective.per_load
    return np.where(form.states[0].bus == NONE, complex(np.nan, np.nan), prices / form.grid.base_mva)


def binding_limits(attempt: Attempt, duals: dict[str, Floats]) -> list[Binding]:
    """The highest shadow price first, compared per unit."""
    form, gaps = attempt.form, attempt.form.gaps(attempt.x)
    # An interior point leaves multiplier × gap small everywhere; at a binding limit it is the gap that is small.
    scale = max(float(abs(duals[form.buses.name]).max()), float(abs(form.base_costs[1]).min()), 1e-9)
    found: list[tuple[float, Binding]] = []
    offsets: defaultdict[tuple[str, str], float] = defaultdict(float)
    for label, block, index in form.constraints:
        if label.family.kind and label.state:
            multiplier, gap = duals[block][index], abs(gaps[block][index])
            sign = _signs(form, label, index, multiplier) if block == BOUNDS else np.ones(len(index))
            for k in np.flatnonzero((abs(multiplier) / scale > np.maximum(gap, NOISE)) & (gap < 1e-3)).tolist():
                for one in _named(form.grid, label, k, float(sign[k] * multiplier[k])):
                    if sign[k] > 0:
                        found.append((abs(multiplier[k]), one))
                    else:
                        offsets[one.kind, one.element] += one.shadow_price
    merged: dict[Binding, float] = {}
    for _, one in sorted(_netted(found, offsets), key=lambda pair: -pair[0]):
        # The two ends of a branch, or the two sides of a soft limit, are one limit to the user.
        key = one._replace(shadow_price=0.0)
        merged[key] = merged.get(key, 0.0) + one.shadow_price
    return [key._replace(shadow_price=price) for key, price in merged.items()]


def _signs(form: ExtensiveForm, label: Label, columns: Ints, multiplier: Floats) -> Floats:
    """−1 where a unit that has stopped at one limit is fixed there, and its multiplier has the other limit's sign."""
    if label.family.table != "units" or label.family.name not in ("p", "q"):
        return np.ones(len(columns))
    lower, upper = (side[label.elements] for side in form.grid.normal[label.family.name])
    fixed = (form.lower[columns] == form.upper[columns]) & (lower < upper)
    return np.where(fixed & (form.lower[columns] == np.where(multiplier > 0, lower, upper)), -1.0, 1.0)


def _netted(
    found: list[tuple[float, Binding]], offsets: defaultdict[tuple[str, str], float]
) -> Iterator[tuple[float, Binding]]:
    """Easing a limit moves a unit that has stopped there too, so that loss comes off the gain in other states."""
    for size, one in sorted(found, key=lambda pair: -pair[0]):
        left = max(one.shadow_price - offsets[one.kind, one.element], 0.0)
        offsets[one.kind, one.element] -= one.shadow_price - left
        if left:
            yield size * left / one.shadow_price, one._replace(shadow_price=left)


def _named(grid: Grid, label: Label, k: int, multiplier: float) -> Iterator[Binding]:
    family, position = label.family, int(label.elements[k])
    if family.table == "linear":
        linear = grid.linear
        kind, unit, per_unit = linear.kinds[position], linear.units[position], 1 / linear.scale[position]
    else:
        per_unit = family.per_unit[position] if np.ndim(family.per_unit) else family.per_unit
        kind, unit = family.kind.format("max" if multiplier * per_unit > 0 else "min"), family.unit
    if kind != "dc_loss":
        ids, names = grid.names[family.table]
        yield Binding(label.state, kind, names[position], float(abs(multiplier * per_unit)), unit, ids[position])
