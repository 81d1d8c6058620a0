"""A state's response to its parent's point: the power flow that finds it, and the limits that it passes."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise, starmap

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.coupling import Automatic, SameDispatch
from ccopf_dsl.describe.description import MOST_OVERLOAD
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State, coupling_under
from ccopf_dsl.solve.loading import (
    FAMILIES,
    Loading,
    coupling_excess,
    family_of,
    first_limits,
    mismatches,
    reserve,
)
from ccopf_dsl.solve.powerflow.batch import Flow, OutageFlows
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.recourse import fits_recourse, free_voltages, rebalanced
from ccopf_dsl.solve.tuning import NOISE


@frozen(eq=False)
class Response:
    point: Point | None
    """None if no steady state was found."""
    limits: Ints
    excess: Floats
    """The numbers of the violated limits, as in `loading`, and the amount of each violation."""
    priced: Mask
    """Which of those limits have a price."""
    infeasibility: float = 0.0
    """The excesses that have no price, plus the weighted violations of coupling constraints. 0 if the state passes."""
    breaks_rule: bool = False
    passes: bool = False
    """Whether the check will accept everything but the violations that have a price."""
    cost: float = 0.0
    """What priced violations and shed load add to the objective; 0 if they are within the tolerance."""
    by_flow: bool = False
    """Whether `flow_responses` gives this point again."""
    optimised: bool = False
    """Whether an optimisation of the state's own equations has been tried."""
    stalled: bool = False
    """Whether its correction stopped with much of the predicted improvement left."""

    @property
    def settled(self) -> bool:
        """Whether the state passes at no cost, and so gives its parent no reason to move."""
        return self.passes and not self.cost

    def worst(self, count: int) -> "Response":
        """With only the limits that are passed furthest, the worst first."""
        kept = np.argsort(-self.excess, kind="stable")[:count]
        return evolve(self, limits=self.limits[kept], excess=self.excess[kept], priced=self.priced[kept])

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Orders responses from the best to the worst."""
        return self.point is None, self.infeasibility, self.cost


COLLAPSED = Response(None, np.zeros(0, int), np.zeros(0), np.zeros(0, bool))
NOT_KEPT = Point(*[np.zeros(0)] * 4)  # type: ignore[arg-type]
"""Stands for a point that was dropped to save memory. `restored` finds it again by a power flow."""


def measured(system: System, state: State, base: Point, point: Point, tolerance: float) -> Response:
    """The response at a point that an optimisation gave."""
    loading = Loading(system.at(point).of(state), base, [state], [Flow(point)])
    return _measured(loading, tolerance, solved=False, balanced=False, optimised=True)[0]


def _measured(loading: Loading, tolerance: float, *, solved: bool, balanced: bool, **facts: bool) -> list[Response]:
    """The responses at these points. `solved` points are power flows, and `balanced` ones have no injected mismatch.

    Half the check's `tolerance` is allowed here, which leaves the other half for rounding.
    """
    grid, allowed, count, found = loading.grid, tolerance / 2, len(loading.states), []
    row, limits, excess = loading.passed(NOISE / 10)
    family, most = family_of(grid, limits), np.full(len(row), allowed)
    if (rated := family == FAMILIES.index("rating")).any():
        most[rated] = np.minimum(allowed, MOST_OVERLOAD / 2 * loading.ratings(row[rated], limits[rated]))
    beyond, priced = excess > most, np.array([name in grid.prices for name in FAMILIES])[family]
    counted = ~priced & (family < FAMILIES.index("tie_p"))
    sums = (np.bincount(row, one, count).tolist() for one in (beyond & counted, excess * counted, excess * ~priced))
    spans = starmap(slice, pairwise(np.searchsorted(row, np.arange(count + 1)).tolist()))
    for state, (point, _), own, broken, total, with_ties in zip(
        loading.states, loading.flows, spans, *sums, strict=True
    ):
        breach = 0.0 if solved and state.coupling.determined else coupling_excess(state, loading.base, point, allowed)
        cost, passes = 0.0, not breach and not broken
        for name, price in grid.prices.items():
            if name in FAMILIES:
                amounts = excess[own][(family[own] == FAMILIES.index(name)) & beyond[own]]
            elif name in point.settings:
                amounts = (more := point[name] - loading.base[name])[more > allowed]
            elif balanced and reserve(grid, state, point) > NOISE:
                continue
            else:
                amounts = (lacking := abs(mismatches(loading.system, state, point)))[lacking > allowed]
            cost += state.weight * price(amounts) if len(amounts) else 0.0
        for name, toll in state.coupling.tolls.items():
            moved = abs(point[name] - loading.base[name])
            cost += state.weight * float(toll @ np.where(moved > allowed, moved, 0.0))
        total = 0.0 if passes else float(max(with_ties, total + breach))
        found.append(Response(point, limits[own], excess[own], priced[own], total, bool(breach), passes, cost, **facts))
    return found


def is_steady(system: System, state: State, point: Point, tolerance: float) -> bool:
    """Whether the point obeys the power balance, or the study puts a price on mismatch."""
    return "balance" in system.grid.prices or bool(abs(mismatches(system, state, point)).max() <= tolerance / 2)


def determined_by_flow(state: State) -> bool:
    """Whether the state has no choice left once its parent is given, so that a power flow finds it."""
    return not state.has_recourse and fits_cuts(state)


def always_determined(base: State) -> bool:
    """Whether a power flow is sure to determine every state below this one, known without expanding any of them."""
    grid, study = base.grid, base.grid.study
    preventive = {*map(type, study.rules)} <= {SameDispatch, Automatic}
    if not preventive or len(grid.linear) or len(study.network.dc_lines) or grid.is_store.any():
        return False
    couplings = (coupling_under(grid, base.energised, rule) for rule in study.rules)
    return all(determined_by_flow(evolve(base, coupled_by=one)) for one in couplings)


def fits_cuts(state: State) -> bool:
    """Whether cuts can stand for this state: it must be a power flow of its parent's set-points plus its recourse."""
    grid, energised, linear = state.grid, state.energised, state.grid.linear
    if state.split or np.count_nonzero(energised.slack_units > grid.is_generator):
        return False
    if not (state.coupling.determined or fits_recourse(state)):
        return False
    if not len(linear):
        return True
    if (grid.fixed_power_factor & (energised.slack_units | (state.coupling.weight > 0))).any():
        return False
    # A limit on one of a bus's several units depends on how they split its output.
    in_q, in_p = (
        units & (grid.per_bus(units) > 1)[grid.unit_bus] for units in (energised.pv_units, energised.slack_units)
    )
    return not (linear.involves["q"] @ in_q + linear.involves["p"] @ in_p)[energised.linear].any()


def needs_corrective_solve(state: State, response: Response) -> bool:
    """Whether an optimisation of the state's own equations could improve on this response."""
    if response.settled or response.optimised or determined_by_flow(state):
        return False
    # If the state passes and only pays a penalty, its recourse has minimised that already, unless it stalled.
    return not response.passes or response.stalled or not fits_cuts(state)


def flow_points(flows: OutageFlows, states: Sequence[State], tolerance: float) -> list[Point | None]:
    """The power flow of each state, with its voltages held or switching as its rule says."""
    return [flow and flow.point for flow in flows.solve(flows.regulation(states), tolerance)]


def responses_to(
    flows: OutageFlows,
    regulation: Sequence[Regulation],
    tolerance: float,
    *,
    thorough: bool = True,
    by_flow: bool = False,
) -> list[Response]:
    groups: dict[tuple[Grid, bool], dict[int, Flow]] = defaultdict(dict)
    for k, flow in enumerate(flows.solve(regulation, tolerance, thorough=thorough, powers=True)):
        if flow:
            groups[regulation[k].state.grid, regulation[k].mismatch is None][k] = flow
    responses = [COLLAPSED] * len(regulation)
    for (grid, balanced), found in groups.items():
        loading = Loading(flows.system, flows.point, [regulation[k].state for k in found], list(found.values()))
        each = _measured(loading, tolerance, solved=True, balanced=balanced, by_flow=by_flow)
        equations = first_limits(grid)["linear"] + grid.linear.physical.nonzero()[0]
        for k, one in zip(found, each, strict=True):
            # A point that breaks a DC line's own equation is no steady state.
            if not (len(equations) and (one.excess[np.isin(one.limits, equations)] > tolerance).any()):
                responses[k] = one
    return responses


def flow_responses(flows: OutageFlows, states: Sequence[State], tolerance: float) -> list[Response]:
    """The best response that needs no optimisation. Where the rule leaves voltages or outputs free, it tries voltages
    that switch at reactive limits, then voltages that are held, and then outputs that share the imbalance.
    """
    by_rule = flows.regulation(states)
    free = {k: free_voltages(state) for k, state in enumerate(states) if not state.coupling.determined}
    switching = {
        k: evolve(by_rule[k], switching=by_rule[k].switching | buses) for k, buses in free.items() if buses.any()
    }
    first = [switching.get(k, one) for k, one in enumerate(by_rule)]
    responses = responses_to(flows, first, tolerance, by_flow=True)
    for other in (lambda k: by_rule[k], lambda k: rebalanced(first[k], flows.point)):
        tries = {k: one for k in free if not responses[k].settled and (one := other(k)) is not first[k]}  # type: ignore[no-untyped-call]
        for k, found in zip(tries, responses_to(flows, list(tries.values()), tolerance, by_flow=True), strict=True):
            responses[k] = min(responses[k], found, key=lambda one: one.rank)
    return responses


def restored(flows: OutageFlows, states: Sequence[State], points: Sequence[Point], tolerance: float) -> list[Point]:
    """The points, with each `NOT_KEPT` one computed again."""
    again = iter(flow_responses(flows, [s for s, at in zip(states, points, strict=True) if not len(at.vm)], tolerance))
    return [point if len(point.vm) else next(again).point for point in points]  # type: ignore[misc]
