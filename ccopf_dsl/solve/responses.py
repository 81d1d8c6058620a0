"""How each post-outage state responds to a base point, as far as a power flow can tell."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.description import MOST_OVERLOAD
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.loading import FAMILIES, as_reported, family_of, family_starts, loading, mismatch, tie_excess
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.tuning import NOISE, SMALL_NETWORK


@frozen(eq=False)
class Response:
    point: Point | None
    """None if no steady state was found."""
    limits: Ints
    excess: Floats
    """The limits that are passed, numbered as in `loading`, and by how much."""
    priced: Mask
    """Those of them that have a price."""
    violation: float = 0.0
    """The sum of the others' excesses."""
    untied: float = 0.0
    """The most by which a tie is broken."""
    passes: bool = False
    """Whether the check will accept all but what has a price."""
    cost: float = 0.0
    """What priced violations and shed load add to the objective; 0 if they are within the tolerance."""
    by_flow: bool = False
    """Whether `flow_responses` gives this point again."""

    @property
    def settled(self) -> bool:
        """Whether this state asks nothing of the base state."""
        return self.passes and not self.cost

    @property
    def rank(self) -> tuple[bool, float, float, float]:
        """The lower, the better."""
        return self.point is None, self.untied, 0.0 if self.passes else self.violation, self.cost


COLLAPSED = Response(None, np.zeros(0, int), np.zeros(0), np.zeros(0, bool))


def measured(
    system: System, state: State, base: Point, point: Point | None, tolerance: float, *, by_flow: bool = False
) -> Response:
    """Half the check's `tolerance` is allowed here, which leaves the other half for rounding."""
    if point is None:
        return COLLAPSED
    grid, allowed = system.grid, tolerance / 2
    loaded = loading(system if by_flow else system.at(point), state, point)
    excess = as_reported(grid, state, point, loaded.excess)
    limits = np.flatnonzero(excess > NOISE / 10)
    excess, family = excess[limits], family_of(grid, limits)
    most = np.where(family == FAMILIES.index("rating"), MOST_OVERLOAD / 2 * loaded.upper[limits], np.inf)
    beyond = excess > np.minimum(allowed, most)
    untied = 0.0 if by_flow and state.tied.determined else tie_excess(state, base, point)
    untied *= untied > allowed

    priced, cost = np.zeros(len(limits), bool), 0.0
    for name, price in grid.prices.items():
        if name in FAMILIES:
            own = family == FAMILIES.index(name)
            priced, amounts = priced | own, excess[own & beyond]
        elif by_flow and not (name == "balance" and state.tied.unbacked):
            continue
        else:
            amounts = point[name] - base[name] if name in point.settings else mismatch(system, state, point)
            amounts = amounts[amounts > allowed]
        cost += grid.study.weight(state.outage) * price(amounts)
    passes = not untied and not (beyond & ~priced).any()
    return Response(point, limits, excess, priced, float(excess[~priced].sum()), untied, passes, cost, by_flow)


def is_steady(system: System, state: State, point: Point, tolerance: float) -> bool:
    """Whether the point keeps the power balance, or pays for what it lacks."""
    return "balance" in system.grid.prices or bool(mismatch(system, state, point).max() <= tolerance / 2)


def determined_by_flow(grid: Grid, state: State) -> bool:
    """Whether a power flow says all there is to say about this state."""
    energised, linear = state.energised, grid.linear
    if not state.tied.determined or (energised.slack_units & ~grid.is_generator).any():
        return False
    if "balance" in grid.prices or any(setting.corrective for setting in grid.settings):
        return False
    if not len(linear):
        return True
    if (grid.fixed_power_factor & (energised.slack_units | (state.tied.weight > 0))).any():
        return False
    # A limit on one of a bus's several units depends on how they split its output.
    in_q, in_p = (
        units & (grid.per_bus(units) > 1)[grid.unit_bus] for units in (energised.pv_units, energised.slack_units)
    )
    return not (abs(linear.q) @ in_q + abs(linear.p) @ in_p)[energised.linear].any()


def needs_corrective_solve(grid: Grid, state: State, response: Response) -> bool:
    """Whether an optimisation could improve on a power flow's response."""
    if response.settled or not (response.by_flow or response.point is None):
        return False
    # Switching buses back and forth can miss a steady state, which on a small network is cheap to search for.
    missed = response.point is None and state.tied.switching.any() and grid.size <= SMALL_NETWORK
    return bool(missed) or not determined_by_flow(grid, state)


def flow_points(flows: OutageFlows, states: Sequence[State], tolerance: float) -> list[Point | None]:
    """The power flow of each state, with its voltages held or switching as its ties say."""
    return flows.solve(states, tolerance, [state.tied.switching for state in states])


def flow_responses(flows: OutageFlows, states: Sequence[State], tolerance: float) -> list[Response]:
    """Where a rule leaves voltages free and holding them fails, they are also tried as switching."""

    def response(state: State, point: Point | None) -> Response:
        found = measured(flows.system, state, flows.point, point, tolerance, by_flow=True)
        return COLLAPSED if _breaks_dc_line(flows.system.grid, found, tolerance) else found

    responses = list(map(response, states, flow_points(flows, states, tolerance)))
    unsettled = (k for k, found in enumerate(responses) if not found.settled and not states[k].tied.determined)
    free = {k: states[k].energised.pv_buses & (states[k].tied.reach["vm"] > 0) for k in unsettled}
    free = {k: buses for k, buses in free.items() if (buses & ~states[k].tied.switching).any()}
    for k, point in zip(free, flows.solve([states[k] for k in free], tolerance, list(free.values())), strict=True):
        responses[k] = min(responses[k], response(states[k], point), key=lambda one: one.rank)
    return responses


def _breaks_dc_line(grid: Grid, response: Response, tolerance: float) -> bool:
    """A power flow moves only one end of a DC line that balances an island, which is no steady state."""
    if not grid.linear.physical.any():
        return False
    equations = family_starts(grid)[FAMILIES.index("linear")] + np.flatnonzero(grid.linear.physical)
    return bool((response.excess[np.isin(response.limits, equations)] > tolerance).any())
