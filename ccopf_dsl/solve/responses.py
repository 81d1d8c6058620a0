"""How a state responds to its parent's point, as far as a power flow can tell, and how a response is measured."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.description import MOST_OVERLOAD
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.loading import FAMILIES, Loading, coupling_excess, family_starts, mismatches, reserve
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
    """The limits that are passed, numbered as in `loading`, and by how much."""
    priced: Mask
    """Which of those limits have a price."""
    infeasibility: float = 0.0
    """The sum of the excesses that have no price, and of the weighted breaches of the rule. 0 if the state passes."""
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
        """Whether this state asks nothing of its parent."""
        return self.passes and not self.cost

    def worst(self, count: int) -> "Response":
        """With only the limits that are passed furthest, the worst first."""
        kept = np.argsort(-self.excess, kind="stable")[:count]
        return evolve(self, limits=self.limits[kept], excess=self.excess[kept], priced=self.priced[kept])

    @property
    def rank(self) -> tuple[bool, float, float]:
        """The lower, the better."""
        return self.point is None, self.infeasibility, self.cost


COLLAPSED = Response(None, np.zeros(0, int), np.zeros(0), np.zeros(0, bool))
NOT_KEPT = Point(*[np.zeros(0)] * 4)  # type: ignore[arg-type]
"""In place of a point that a power flow gives again."""


def measured(system: System, state: State, base: Point, point: Point, tolerance: float) -> Response:
    """Of a point that an optimisation gave."""
    (found,) = _measured(
        Loading(system.at(point).of(state), base, [state], [Flow(point)]), [point], tolerance, solved=False
    )
    return evolve(found, optimised=True)


def _measured(
    loading: Loading, points: Sequence[Point], tolerance: float, *, solved: bool, injected: bool = False
) -> list[Response]:
    """Half the check's `tolerance` is allowed here, which leaves the other half for rounding."""
    grid, base, allowed, found = loading.grid, loading.base, tolerance / 2, []
    starts = dict(zip(FAMILIES, family_starts(grid).tolist(), strict=False))
    most, prices = np.full(family_starts(grid)[-1], allowed), np.full(family_starts(grid)[-1], -1, np.int8)
    ratings = most[starts["rating"] : starts["angle"]]
    tightest = np.min([*{id(one.limits): one.limits["rating"].upper for one in loading.states}.values()], axis=0)
    np.minimum(ratings, MOST_OVERLOAD / 2 * np.tile(tightest, 2), out=ratings)
    for number, name in enumerate(FAMILIES):
        prices[starts[name] :] = number if name in grid.prices else -1
    for state, point, (limits, excess) in zip(loading.states, points, loading.passed(NOISE / 10), strict=True):
        beyond, priced, cost = excess > most[limits], prices[limits] >= 0, 0.0
        breach = 0.0 if solved and state.coupling.determined else coupling_excess(state, base, point, allowed)
        for name, price in grid.prices.items():
            if name in FAMILIES:
                amounts = excess[(prices[limits] == FAMILIES.index(name)) & beyond]
            elif name in point.settings:
                amounts = (point[name] - base[name])[point[name] - base[name] > allowed]
            else:
                balanced = solved and not injected and reserve(grid, state, point) > NOISE
                amounts = np.zeros(0) if balanced else abs(mismatches(loading.system, state, point))
                amounts = amounts[amounts > allowed]
            cost += state.weight * price(amounts)
        counted = ~priced & (limits < starts["tie_p"])
        passes = not breach and not (beyond & counted).any()
        total = 0.0 if passes else float(max(excess[~priced].sum(), excess[counted].sum() + breach))
        found.append(Response(point, limits, excess, priced, total, bool(breach), passes, cost))
    return found


def is_steady(system: System, state: State, point: Point, tolerance: float) -> bool:
    """Whether the point keeps the power balance, or pays for what it lacks."""
    return "balance" in system.grid.prices or bool(abs(mismatches(system, state, point)).max() <= tolerance / 2)


def determined_by_flow(state: State) -> bool:
    """Whether the state has no choice left once its parent is given, so that a power flow finds it."""
    has_recourse = "balance" in state.grid.prices or any(one.corrective for one in state.grid.settings)
    return state.coupling.determined and not has_recourse and fits_cuts(state)


def fits_cuts(state: State) -> bool:
    """Whether this state is a power flow of its parent's set-points and its own recourse, if it has any."""
    grid, energised, linear = state.grid, state.energised, state.grid.linear
    if state.split or (energised.slack_units & ~grid.is_generator).any():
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
    return not (abs(linear.q) @ in_q + abs(linear.p) @ in_p)[energised.linear].any()


def needs_corrective_solve(state: State, response: Response) -> bool:
    """Whether an optimisation of the state's own equations could improve on this response."""
    if response.settled or response.optimised or determined_by_flow(state):
        return False
    # A response that passes and only pays has had its cost lessened by its recourse, unless that stalled.
    return not response.passes or response.stalled or not fits_cuts(state)


def flow_points(flows: OutageFlows, states: Sequence[State], tolerance: float) -> list[Point | None]:
    """The power flow of each state, with its voltages held or switching as its rule says."""
    return [flow and flow.point for flow in flows.solve(flows.regulation(states), tolerance)]


def responses_to(
    flows: OutageFlows, regulation: Sequence[Regulation], tolerance: float, *, thorough: bool = True
) -> list[Response]:
    solved, responses = flows.solve(regulation, tolerance, thorough=thorough), [COLLAPSED] * len(regulation)
    for system, group in flows.by_circuit(regulation):
        if found := {k: flow for k in group if (flow := solved[k])}:
            loading = Loading(system, flows.point, [regulation[k].state for k in found], list(found.values()))
            points, injected = [flow.point for flow in found.values()], regulation[group[0]].mismatch is not None
            for k, response in zip(
                found, _measured(loading, points, tolerance, solved=True, injected=injected), strict=True
            ):
                responses[k] = COLLAPSED if _breaks_dc_line(system.grid, response, tolerance) else response
    return responses


def flow_responses(flows: OutageFlows, states: Sequence[State], tolerance: float) -> list[Response]:
    """With no recourse. Free voltages switch or are held, and free outputs share, whichever does best."""
    by_rule = flows.regulation(states)
    free = {k: free_voltages(state) for k, state in enumerate(states) if not state.coupling.determined}
    switching = {
        k: evolve(by_rule[k], switching=by_rule[k].switching | buses) for k, buses in free.items() if buses.any()
    }
    first = [switching.get(k, one) for k, one in enumerate(by_rule)]
    responses = responses_to(flows, first, tolerance)
    for other in (lambda k: by_rule[k], lambda k: rebalanced(first[k], flows.point)):
        tries = {k: one for k in free if not responses[k].settled and (one := other(k)) is not first[k]}  # type: ignore[no-untyped-call]
        for k, found in zip(tries, responses_to(flows, list(tries.values()), tolerance), strict=True):
            responses[k] = min(responses[k], found, key=lambda one: one.rank)
    return [one if one.point is None else evolve(one, by_flow=True) for one in responses]


def restored(flows: OutageFlows, states: Sequence[State], points: Sequence[Point], tolerance: float) -> list[Point]:
    """With those that were not kept found again."""
    again = iter(flow_responses(flows, [s for s, at in zip(states, points, strict=True) if not len(at.vm)], tolerance))
    return [point if len(point.vm) else next(again).point for point in points]  # type: ignore[misc]


def _breaks_dc_line(grid: Grid, response: Response, tolerance: float) -> bool:
    """A power flow moves only one end of a DC line that balances an island, which is no steady state."""
    if not grid.linear.physical.any():
        return False
    equations = family_starts(grid)[FAMILIES.index("linear")] + np.flatnonzero(grid.linear.physical)
    return bool((response.excess[np.isin(response.limits, equations)] > tolerance).any())
