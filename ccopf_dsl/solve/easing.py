"""How the constraints of a form move when one of the user's limits is eased.

A limit enters a form in several places: as a constraint in each state, as the output of a unit that has stopped there,
and, for a capacity, through the weights and the ranges of a coupling rule. Its price is the sum over all of them.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import fields

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.nodes import emergency_of
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.ties import Aftermath, Coupling, Hold, Share, ties_of
from ccopf_dsl.describe.uncertainty import Sample
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Family
from ccopf_dsl.expand.states import base_state
from ccopf_dsl.formulate.form import BOUNDS, NONE, ExtensiveForm, Label, LimitSlopes, StateVariables

LOWER, BOTH, UPPER = -1, 0, 1


class Effect(NamedTuple):
    """Easing one `side` of each of the `limits` by 1 p.u. raises the two ends of a constraint by these amounts."""

    limits: Label
    side: int
    block: str
    positions: Ints
    lower: Floats | float
    upper: Floats | float
    holds: bool = True
    """Whether the limit has been reached wherever the constraint is active."""


def effects(form: ExtensiveForm, x: Floats, priced: dict[str, Mask]) -> Iterator[Effect]:
    """The effects of easing each limit on the constraints that `priced` marks, by block."""
    found = _effects(form, x, priced)
    return (
        _with_inverters(form, x, found)
        if np.isfinite(form.grid.study.network.tables.generators["s_max"]).any()
        else found
    )


def _with_inverters(form: ExtensiveForm, x: Floats, found: Iterator[Effect]) -> Iterator[Effect]:
    """A unit's s_max is one limit: it sets the circle, the ends of its ranges beyond that, and its volt-var curve."""
    grid, generators, curves = form.grid, form.grid.study.network.tables.generators, form.grid.linear.volt_vars
    rating, mva = Family("s_max", "units", "MVA", 1 / grid.base_mva, "s_max"), generators["s_max"]
    circles = np.where(
        np.array(grid.linear.kinds) == "s_max", generators.rows(id for _, id in grid.linear.elements), NONE
    )
    for effect in found:
        state, family, at = effect.limits
        unit, kept = circles[at] if family.table == "linear" else np.full(len(at), NONE), np.ones(len(at), bool)
        if family.name in ("p", "q"):
            own = np.array(generators.values(f"{family.name}_{'max' if effect.side == UPPER else 'min'}"))
            kept = ~np.isin(at, curves.units) | (family.name == "p")
            unit = np.where(np.isin(at, np.flatnonzero(effect.side * own > mva)), at, NONE)
        lower, upper = (np.broadcast_to(slope, len(at)) for slope in (effect.lower, effect.upper))
        for mine, label, side in (
            (unit == NONE, effect.limits, effect.side),
            (unit != NONE, Label(state, rating, unit), UPPER),
        ):
            mine &= kept
            yield Effect(
                label.at(mine), side, effect.block, effect.positions[mine], lower[mine], upper[mine], effect.holds
            )
    states = {one.state.name: one for one in form.states}
    moved = [(label, block, at) for label, block, at in form.constraints if label.family.name == "volt_var"]
    for label, block, at in [*moved, (form.base.label(rating, curves.units), BOUNDS, form.base["q"][curves.units])]:
        point, label, at = states[label.state].point(x), label._replace(family=rating).at(at != NONE), at[at != NONE]
        share = (
            curves.added_to(0 * point.q, point.vm, 1 + 0 * point.q)[label.elements]
            * grid.base_mva
            / mva[label.elements]
        )
        yield Effect(label, UPPER, block, at, share, share, holds=False)


def _effects(form: ExtensiveForm, x: Floats, priced: dict[str, Mask]) -> Iterator[Effect]:
    study, names = form.grid.study, {label.state for label, *_ in form.constraints}
    outages = {name: node for name in names if (node := study.locate(name)[1])}
    capacity = _CapacityTerms(form.grid, outages)
    states = {one.state.name: one for one in form.states}
    state_of: dict[tuple[str, int], str] = {}
    for label, block, positions in form.constraints:
        if label.state and label.family.kind and (chosen := priced[block][positions]).any():
            place, state = (label.at(chosen), block, positions[chosen]), states.get(label.state)
            state_of |= {(block, at): label.state for at in positions[chosen].tolist()}
            if label.family.kind == "coupling":
                yield from _of_coupling(form, x, capacity, state, *place)
            elif not (block == BOUNDS and label.family.name in ("p", "q") and state and state.options.active_set):
                yield from _of_limit(form.grid, outages.get(label.state), *place)
    for explicit in form.states:
        yield from _of_saturation(form, explicit)
    for one in form.limit_slopes:
        for k in np.flatnonzero(priced[one.block][one.positions]).tolist() if len(one.positions) else ():
            if state_name := state_of.get((one.block, int(one.positions[k]))):
                yield from _of_cut(form.grid, capacity, state_name, one, k)


def _of_limit(grid: Grid, outage: Outage | None, label: Label, block: str, positions: Ints) -> Iterator[Effect]:
    factor = np.ones(len(positions))
    if label.family.name == "rating" and outage is not None and not isinstance(outage, Sample):
        factor = _rating_factors(grid, outage)[label.elements]
    yield Effect(label, UPPER, block, positions, 0.0, factor)
    yield Effect(label, LOWER, block, positions, -factor, 0.0)


def _rating_factors(grid: Grid, outage: Outage) -> Floats:
    """How much each branch's rating after this outage rises with its normal one."""
    branches, emergency = grid.study.network.tables.branches, emergency_of(grid.study, outage).rating
    factor = np.where(branches["emergency_rating"] > 0, 1.0, 1.0 if isinstance(emergency, str) else emergency)
    # Where some of a branch's parallel circuits are out, only the share of the others counts.
    lost = np.bincount(branches.rows(outage.circuits), minlength=len(branches))
    return np.asarray(factor * (1 - lost / branches["parallel"]))


def _of_saturation(form: ExtensiveForm, state: StateVariables) -> Iterator[Effect]:
    """Under a piecewise rule a unit's bounds are its limits. Once it is saturated, both are the limit reached."""
    if (active_set := state.options.active_set) is None or state.parent is None:
        return
    for name, side in (("p", active_set.output), ("q", active_set.voltage[form.grid.unit_bus])):
        units = np.flatnonzero((state[name] != NONE) & (state[name] != state.parent[name]))
        label, columns = state.label(form.grid.quantities[name], units), state[name][units]
        stopped = side[units] * (form.lower[columns] == form.upper[columns])
        yield Effect(label, UPPER, BOUNDS, columns, 1.0 * (stopped == UPPER), 1.0 * (stopped != LOWER))
        yield Effect(label, LOWER, BOUNDS, columns, -1.0 * (stopped != UPPER), -1.0 * (stopped == LOWER))


def _of_coupling(
    form: ExtensiveForm,
    x: Floats,
    capacity: "_CapacityTerms",
    state: StateVariables | None,
    label: Label,
    block: str,
    positions: Ints,
) -> Iterator[Effect]:
    """The effects on coupling constraints. A range of redispatch is a limit; an equation or a piece's edge is not."""
    grid, name = form.grid, label.family.name.removeprefix("tie_")
    if name not in ("va", "vm", "p", "q"):
        return
    ranged = np.ones(len(positions), bool)
    if block == BOUNDS:
        ranged = form.lower[positions] < form.upper[positions]
    elif state is not None:
        reach = state.state.coupling.reach[name][label.elements]
        ranged = np.isfinite(reach) & (reach > 0)
    # A cut measures its coupling constraint on a scale of its own.
    family = grid.quantities[name].called(label.family.name, "coupling")
    scale = ranged * label.family.per_unit / family.per_unit
    yield Effect(label._replace(family=family), BOTH, block, positions, -scale, scale)
    if name != "p":
        return
    outputs, (by_reach, by_weight) = label._replace(family=grid.quantities["p"]), capacity.of(label.state)
    wider = by_reach[label.elements] * ranged
    yield Effect(outputs, UPPER, block, positions, -wider, wider, holds=False)
    if state is None or state.parent is None or (active_set := state.options.active_set) is None:
        return
    units = label.elements
    side, shares = active_set.output[units], (state.state.coupling.weight[units] > 0) & ~ranged
    # The row of a unit that takes its share reads: base output + share − output = 0.
    moved = (x[state["p"][units]] - x[state.parent["p"][units]]) * by_weight[units] * (shares & (abs(side) < 2))
    yield Effect(outputs, UPPER, block, positions, -moved, -moved, holds=False)
    for end in (LOWER, UPPER):
        # Once every share is used up, the reference bus goes on from its own limit.
        edge = end * 1.0 * (shares & (side == 2 * end))
        yield Effect(outputs, end, block, positions, edge, edge)


def _of_cut(grid: Grid, capacity: "_CapacityTerms", state: str, cuts: LimitSlopes, k: int) -> Iterator[Effect]:
    own = slice(cuts.slopes.indptr[k], cuts.slopes.indptr[k + 1])
    (part, entry), slopes, first = np.divmod(cuts.slopes.indices[own], len(grid.scaling)), cuts.slopes.data[own], 0
    for name in ("va", "vm", "p", "q"):
        family: Family = grid.quantities[name]
        size = len(grid.unit_bus) if family.table == "units" else grid.size
        for number, side in enumerate((LOWER, UPPER, UPPER)):
            if (at := (part == number) & (entry >= first) & (entry < first + size)).any():
                label, positions = Label(state, family, entry[at] - first), np.full(at.sum(), cuts.positions[k])
                # A value that rises is the same as ends that fall.
                shift = -side * slopes[at] * (capacity.of(state)[1][label.elements] if number == 2 else 1)
                yield Effect(label, side, cuts.block, positions, shift, shift, holds=number < 2)
        first += size


class _DoubledCapacity(Aftermath):
    def column(self, name: str) -> Floats:
        return super().column(name) * (2 if name == "p_max" else 1)


class _CapacityTerms:
    """How a rule depends on each unit's Pmax. It is asked twice, the second time with every Pmax doubled."""

    def __init__(self, grid: Grid, outages: dict[str, Outage]) -> None:
        self._grid, self._outages = grid, outages
        self._known: dict[int, tuple[Floats, Floats]] = {}

    def of(self, state: str) -> tuple[Floats, Floats]:
        """For each p.u. of Pmax: how much the unit's range of P grows, and the logarithm of its weight."""
        rule = self._grid.study.rule(self._outages[state])
        if id(rule) not in self._known:
            doubled = _DoubledCapacity(**{one.name: getattr(self._after, one.name) for one in fields(Aftermath)})
            (reach, weight), (wider, heavier) = self._terms(rule, self._after), self._terms(rule, doubled)
            with np.errstate(invalid="ignore", divide="ignore"):
                slopes = np.array([(wider - reach) / self._grid.base_mva, heavier / weight - 1]) / self._grid.p_max
            by_reach, by_weight = np.where(np.isfinite(slopes), slopes, 0.0)
            self._known[id(rule)] = by_reach, by_weight
        return self._known[id(rule)]

    @cached_property
    def _after(self) -> Aftermath:
        grid, intact = self._grid, base_state(self._grid).energised
        masks = intact.running & grid.is_generator, intact.running & ~grid.is_generator, intact.slack_units
        areas = frozenset(grid.study.network.tables.buses["area"].tolist())
        return Aftermath(grid.study.network, *masks, intact.live, intact.pv_buses, intact.pv_units, areas=areas)

    def _terms(self, rule: Coupling, after: Aftermath) -> tuple[Floats, Floats]:
        reach, weight = np.full(len(after.generators), np.inf), np.zeros(len(after.generators))
        for tie in ties_of(rule, after):
            if isinstance(tie, Hold) and tie.quantity == "p":
                reach = np.minimum(reach, tie.within)
            elif isinstance(tie, Share):
                weight = weight + tie.weights
        return reach, weight
