"""Nodal prices and binding limits, from the multipliers of the last optimisation."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Family
from ccopf_dsl.formulate.blocks.network import AcPoint
from ccopf_dsl.formulate.form import BOUNDS, NONE, ExtensiveForm
from ccopf_dsl.results.prices import Binding, Congestion, Prices
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.congestion import shares
from ccopf_dsl.solve.degeneracy import least_savings, null_space
from ccopf_dsl.solve.easing import effects
from ccopf_dsl.solve.optimiser import Attempt, Optimiser

# In p.u. A price is the slope after easing the limit this far, so a saving that ends sooner is not shown.
_STEP = 2e-4
# In p.u. No constraint that is further from its end is active, whatever its multiplier.
_LARGEST_GAP = 1e-3
# As a share of the highest nodal price: an interior point leaves multipliers of this size on any constraint.
_NEGLIGIBLE = 1e-6
# As a share of the objective: two solves that differ by less have found the same optimum.
_SAME_OPTIMUM = 1e-4


def with_duals(optimiser: Optimiser, attempt: Attempt) -> Attempt | None:
    """The attempt with multipliers that are fit to be prices. If need be, the built-in backend solves it once more."""
    form, budget = attempt.form, optimiser.budget
    # An outage can pin a unit to its limit, as when it cuts off all the load. Any multiplier would then fit.
    shrunk = {one.state.name for one in form.states if (one.bus != NONE).sum() < (form.states[0].bus != NONE).sum()}
    damped = form.proximal is not None and _pulls(form, form.proximal, attempt.x)
    if attempt.duals is not None and not shrunk and not damped:
        return attempt
    room = np.zeros(len(attempt.x))
    for label, columns in form.variables:
        if label.state in shrunk and label.family.table == "units" and label.family.name in form.grid.quantities:
            room[columns] = 10 * optimiser.tolerance
    room[form.lower == form.upper] = 0
    eased = evolve(form, lower=form.lower - room, upper=form.upper + room, start=attempt.x, warm=True, allowance=None)
    if form.proximal is not None:
        eased = evolve(eased, costs=form.costs - form.proximal, proximal=None)
    if budget.interrupted or math.isfinite(budget.seconds):
        # The search may have used up the time, and this takes only a few steps.
        budget = Budget(max(budget.left(), 2.0))
    again = evolve(optimiser.built_in(), budget=budget).run(eased)
    if again.duals is not None:
        # It is the same optimum if the objective has moved by no more than the room is worth.
        allowed = _SAME_OPTIMUM * (1 + abs(attempt.objective)) + abs(again.duals[BOUNDS]) @ room
        if abs(again.objective - eased.objective(attempt.x)) <= allowed:
            # Without damping the point may drift on, but a limit binds only if the dispatch itself has reached it.
            return evolve(attempt, duals=again.duals) if damped else again
    return attempt if attempt.duals is not None else None


def _pulls(form: ExtensiveForm, proximal: Floats, x: Floats) -> bool:
    """Whether the slope of the proximal term is large enough to show in a price."""
    return bool(abs(proximal[1] + 2 * proximal[2] * x).max() > 1e-4 * abs(form.base_costs[1]).max())


def priced(attempt: Attempt, duals: dict[str, Floats], notices: list[str]) -> dict[str, Any]:
    """The `prices` and the `binding` limits of an answer."""
    form, active = attempt.form, _Active.of(attempt, duals)
    energised = form.base.state.energised
    # More load is more load in every state, so their multipliers add up.
    prices = sum(np.append(duals[form.buses.name], 0)[one.bus] for one in form.states) + form.grid.objective.per_load
    prices = np.where(form.base.bus == NONE, complex(np.nan, np.nan), prices / form.grid.base_mva)
    energy = np.full(form.grid.size, np.nan)
    energy[energised.island[energised.anchors]] = prices.real[energised.anchors]
    nodal = Prices(prices.real, prices.imag, energy[energised.island], _congestion(form, active))
    return {"prices": nodal, "binding": tuple(_binding_limits(attempt, active, notices))}


def _congestion(form: ExtensiveForm, active: "_Active") -> tuple[Congestion, ...]:
    """The share of each limit in each state, at every bus."""
    names: dict[tuple[_Limit, str], int] = {}
    owner, marks = np.full(len(active.multipliers), NONE), active.of_constraints
    is_equation = (active.gaps == 0).all(axis=0)
    pressed = {name: one @ abs(active.multipliers) > 0 for name, one in marks.items()}
    for (state, family, elements), block, positions in form.constraints:
        if state and family.kind and (at := pressed[block][positions]).any():
            which, rows = marks[block][positions[at]].nonzero()
            for element, row in zip(elements[at][which].tolist(), rows.tolist(), strict=True):
                limit = _Limit(family, element, 1 if active.multipliers[row] > 0 else -1)
                is_equation[row] &= family.table != "linear" or form.grid.linear.kinds[element] != "limit"
                owner[row] = names.setdefault((limit, state), len(names))
    # Constraints that are no limit of the user's share the last row.
    rows = np.flatnonzero(~is_equation)
    owners = (active.multipliers[rows], (owner[rows] % (len(names) + 1), rows))
    pressures = sparse.csr_array(owners, (len(names) + 1, len(owner))) @ active.gradients
    # A bus's equation of active power comes before that of reactive power.
    balance, buses = marks[form.buses.name], np.concatenate([one.bus for one in form.states])
    live = np.flatnonzero((buses != NONE) & form.buses.balanced[buses])
    entered = live % form.grid.size, balance.indices[balance.indptr[buses[live]]]
    loads = sparse.csr_array((np.ones(len(live)), entered), (form.grid.size, len(owner)))
    kept = np.flatnonzero(is_equation & (marks[BOUNDS].sum(axis=0) == 0))
    chosen, values = shares(form, active.gradients[kept], loads[:, kept], pressures, pressed[BOUNDS])

    least, keys, values = 10 * _NEGLIGIBLE * active.scale / form.grid.base_mva, list(names), values / form.grid.base_mva
    shown = np.append(chosen < len(keys), False) & (abs(values).max(axis=1) > least)
    # Further digits are the solver's noise, and would double the size of a stored result.
    *listed, other = np.vstack([values[shown], values[~shown].sum(axis=0)]).round(1 - int(np.log10(least))) + 0.0
    named = (_binding(form.grid, keys[k][0], keys[k][1], 0.0) for k in chosen[shown[:-1]].tolist())
    found = [Congestion(one.state, one.kind, one.element, one.id, row) for one, row in zip(named, listed, strict=True)]
    return (*found, *[Congestion("", "other", "", "", other)] * bool(abs(other).max() > least))


def _binding_limits(attempt: Attempt, active: "_Active", notices: list[str]) -> list[Binding]:
    """Each limit once, with what easing it in every state saves. The highest price comes first, compared per unit."""
    form = attempt.form
    limits, slopes, states = _limits(form, attempt.x, active)
    multipliers, scale, found = active.multipliers, active.scale, []
    offered = np.maximum(multipliers, 0) @ slopes[1] + np.minimum(multipliers, 0) @ slopes[0]
    listed = [k for k in np.flatnonzero(offered > _NEGLIGIBLE * scale).tolist() if k in states]
    if not listed:
        return []
    lower, upper = (side[:, listed] for side in slopes)
    measured = (active.gaps.max(axis=0) > _STEP / 100) | (np.diff(lower.indptr) + np.diff(upper.indptr) > 0)
    null = null_space(active.gradients, active.of_constraints[BOUNDS].nnz, measured)
    savings = least_savings(
        null, multipliers[measured], active.gaps[:, measured] / _STEP, (lower[measured], upper[measured])
    )
    if unknown := int(np.isnan(savings).sum()):
        notices.append(f"{unknown} binding limits are not listed: too many bind together to work out their prices")
    savings[savings < np.maximum(1e-3 * offered[listed], _NEGLIGIBLE * scale)] = 0
    for at in np.argsort(-savings, kind="stable")[: len(savings) - unknown].tolist():
        limit = limits[listed[at]]
        # Two branches that bind together save nothing alone, and still set the cost.
        if savings[at] or limit.family.name == "rating":
            found.append(_binding(form.grid, limit, states[listed[at]], float(savings[at])))
    # A plant's forecast also sets its share in every sample, which its multiplier knows nothing of.
    forecasts = {("p_max", f"generator {id}") for sample in form.grid.study.samples[:1] for id in sample.plants}
    return [one for one in found if one.kind != "dc_loss" and (one.kind, one.element) not in forecasts]


def binding_states(attempt: Attempt, duals: dict[str, Floats]) -> set[str]:
    return {one.state for one in _binding_limits(attempt, _Active.of(attempt, duals), [])}


def pressing_states(attempt: Attempt) -> list[str]:
    """The states that have constraints in the form, the one with the largest multiplier first."""
    largest: defaultdict[str, float] = defaultdict(float)
    for label, block, positions in attempt.form.constraints:
        if attempt.duals and label.state and label.family.kind:
            largest[label.state] = max(largest[label.state], abs(attempt.duals[block][positions]).max())
    return sorted(largest, key=largest.__getitem__, reverse=True)


class _Limit(NamedTuple):
    family: Family
    position: int
    side: int


class _Active(NamedTuple):
    """The rows and bounds at or near one of their ends. Each is scaled so that its multiplier is a price per p.u."""

    gradients: Sparse
    multipliers: Floats
    gaps: Floats
    """How far each is from its lower end, and from its upper end; infinite at an end that is not active."""
    of_constraints: dict[str, Sparse]
    """By block, a matrix that marks the rows of each constraint."""
    scale: float
    """The highest nodal price."""

    @classmethod
    def of(cls, attempt: Attempt, duals: dict[str, Floats]) -> "_Active":
        form, x, costs = attempt.form, attempt.x, abs(attempt.form.base_costs[1])
        scale = max(float(abs(duals[form.buses.name]).max()), float(costs[costs > 0].min()) if costs.any() else 1e-9)
        gradients, multipliers, near, places, count, free = [], [], [], {}, 0, np.ones(len(x))
        for name, constraint, gaps, jacobian in _rows(form, x):
            dual = duals[name].real[constraint]
            # A row that barely depends on the free variables is further from its end than its gap says.
            length = np.sqrt(jacobian**2 @ free)
            length = np.where(length > 0, np.minimum(length, 1), 1)
            distance, equal = gaps.clip(0) / length, gaps.sum(axis=0) == 0
            # An interior point leaves multiplier × gap small everywhere; at a binding limit, the gap is small.
            binds = equal | ((np.array([-dual, dual]) * length / scale > distance) & (distance < _LARGEST_GAP))
            ends, carries = binds | (distance < _STEP), binds.any(axis=0)
            rows = np.flatnonzero(ends.any(axis=0))
            # The two ends of a branch have one multiplier between them.
            multipliers.append((dual * carries / np.maximum(np.bincount(constraint, carries), 1)[constraint])[rows])
            gradients.append(jacobian[rows])
            near.append(np.where(ends, np.where(equal, 0, gaps.clip(0)), np.inf)[:, rows])
            places[name], count = (constraint[rows], count + np.arange(len(rows))), count + len(rows)
            if name == BOUNDS:
                free[rows] = 0
        marks = {
            name: sparse.csr_array((np.ones(len(place[0])), place), (len(duals[name]), count))
            for name, place in places.items()
        }
        return cls(sparse.vstack(gradients, format="csr"), np.concatenate(multipliers), np.hstack(near), marks, scale)


def _rows(form: ExtensiveForm, x: Floats) -> Iterator[tuple[str, Ints, Floats, Sparse]]:
    """For the bounds and then each block: its name, and each row's constraint, gaps to its two ends, and gradient."""
    at, size = AcPoint(form.network, x), len(x)
    yield BOUNDS, np.arange(size), np.array([x - form.lower, form.upper - x]), sparse.eye_array(size, format="csr")
    for block in form.used_blocks():
        values, entries = block.values(at), (np.broadcast_arrays(*one) for one in block.jacobian(at))
        rows, columns, slopes = (np.concatenate([one.ravel() for one in part]) for part in zip(*entries, strict=True))
        jacobian = sparse.csr_array((slopes / block.per_limit(at)[rows], (rows, columns)), (len(values), size))
        yield block.name, block.constraint, np.array([values - block.lower, block.upper - values]), jacobian


def _limits(
    form: ExtensiveForm, x: Floats, active: _Active
) -> tuple[list[_Limit], tuple[Sparse, Sparse], dict[int, str]]:
    """The limits that move active rows, and how far each moves their lower and their upper ends.

    Last, for each limit that has been reached, the state in which it saves most.
    """
    numbers: dict[Hashable, int] = {}
    limits: list[_Limit] = []
    entries: list[tuple[Ints, Ints, Floats, Floats]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0))]
    saved: defaultdict[tuple[int, str], float] = defaultdict(float)
    near = {name: np.diff(marks.indptr) > 0 for name, marks in active.of_constraints.items()}
    # A limit that is passed at a price is reported as a violation, and does not bind in that state.
    passed = {name: np.zeros_like(mask) for name, mask in near.items()}
    for block in (one for one in form.used_blocks() if "excess" in one.given):
        passed[block.name] = np.append(x, 0)[block.given["excess"]] > _STEP / 2
    for effect in effects(form, x, near):
        (state, family, elements), marks = effect.limits, active.of_constraints[effect.block]
        which, rows = marks[effect.positions].nonzero()
        lower, upper = (
            np.broadcast_to(slope, len(elements))[which] * side[rows]
            for slope, side in zip((effect.lower, effect.upper), np.isfinite(active.gaps), strict=True)
        )
        moved = np.flatnonzero((lower != 0) | (upper != 0))
        rows, lower, upper, columns = rows[moved], lower[moved], upper[moved], []
        gains = active.multipliers[rows] * np.where(active.multipliers[rows] > 0, upper, lower)
        reached = effect.holds & ~passed[effect.block][effect.positions[which[moved]]]
        for position, gain, holds in zip(elements[which[moved]].tolist(), gains.tolist(), reached, strict=True):
            key: Hashable = family.name, position, effect.side
            if family.table == "linear":
                # One such limit may take several rows, and both of its ends are eased together.
                key = form.grid.linear.kinds[position], form.grid.linear.elements[position]
            columns.append(numbers.setdefault(key, len(limits)))
            if columns[-1] == len(limits):
                limits.append(_Limit(family, position, effect.side))
            if holds:
                saved[columns[-1], state] += gain
        entries.append((rows, np.array(columns, int), lower, upper))
    rows, numbered, *ends = map(np.concatenate, zip(*entries, strict=True))
    lowers, uppers = (sparse.csr_array((end, (rows, numbered)), (len(active.multipliers), len(limits))) for end in ends)
    return limits, (lowers, uppers), dict(sorted(saved, key=saved.__getitem__))


def _binding(grid: Grid, limit: _Limit, state: str, saving: float) -> Binding:
    family, position, side = limit
    if family.table == "linear":
        linear = grid.linear
        kind, unit, per_unit = linear.kinds[position], linear.units[position], 1 / linear.scale[position]
    else:
        per_unit = family.per_unit[position] if np.ndim(family.per_unit) else family.per_unit
        kind, unit = family.kind.format("max" if side * per_unit > 0 else "min"), family.unit
    ids, names = grid.names[family.table]
    return Binding(state, kind, names[position], float(saving * abs(per_unit)), unit, ids[position])
