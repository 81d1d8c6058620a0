"""The corrective solve: the best response of one state to its parent, by an optimisation of its own AC equations."""

from collections.abc import Iterator

from attrs import evolve

from ccopf_dsl.arrays import Floats
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.options import Softness, StateOptions
from ccopf_dsl.formulate.problem import response_form
from ccopf_dsl.solve.active_set import active_set_at, descend
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.responses import COLLAPSED, Response, is_steady, measured
from ccopf_dsl.solve.tuning import COUPLING_WEIGHT, Options

_BALANCE_WEIGHT = 1e3
"""The AC equations give way only where neither a limit nor a coupling constraint could."""


def softness_for(state: State, response: Response) -> Softness:
    """Limits are always soft. For a small form, the rule and the balance are soft only if this response breaks them."""
    loose = response.point is None or response.breaks_rule
    return Softness(
        limits=1.0,
        # A rule that fixes the state is its definition: the state has a steady state under that rule, or it collapses.
        coupling=COUPLING_WEIGHT if loose and not state.coupling.determined else None,
        balance=_BALANCE_WEIGHT if response.point is None else None,
    )


def highest_price(state: State) -> float:
    """The highest price of a first p.u. of shedding, violation or recourse in this state; 0 if nothing has a price."""
    tolls = (toll.max() for toll in state.coupling.tolls.values())
    return state.weight * float(max([*(price.rises[0] for price in state.grid.prices.values()), *tolls], default=0.0))


def best_response(
    optimiser: Optimiser, flows: OutageFlows, state: State, known: Response, *, on_steps: bool
) -> Response:
    """The cheapest response of least infeasibility, starting from a `known` one."""
    if state.energised.unsupplied.any():
        return evolve(COLLAPSED, optimised=True)
    found = _optimised(optimiser, flows, state, known, {})
    if on_steps and found.point is not None and state.grid.has_corrective_steps:
        stepped = []
        for pinned in _roundings(state, found.point):
            stepped.append(_optimised(optimiser, flows, state, found, pinned))
            if stepped[-1].settled:
                break
        found = min(stepped, key=lambda one: one.rank)
    # If both break the rule, the known one may owe a smaller breach to absurd voltages, so the optimised one is kept.
    return evolve(
        found if found.breaks_rule and known.breaks_rule else min(found, known, key=lambda one: one.rank),
        optimised=True,
    )


def _roundings(state: State, point: Point) -> Iterator[dict[str, Floats]]:
    """The corrective settings on their nearest steps, and then on the steps on their other side."""
    for side in (0, 1):
        yield {one.name: one.steps_around(point[one.name])[side] for one in state.grid.settings if one.corrective}


def _optimised(
    optimiser: Optimiser, flows: OutageFlows, state: State, start: Response, pinned: dict[str, Floats]
) -> Response:
    """Solves the state's own equations, raising the price of infeasibility for as long as the infeasibility falls."""
    parent, scale, best, defaults = StateOptions(flows.base, flows.point), highest_price(state), COLLAPSED, Options()
    options = StateOptions(state, start.point, active_set=active_set_at(state, flows.point, start.point), pinned=pinned)
    for price in [scale * multiple for multiple in defaults.prices] if scale else [1.0]:
        found = COLLAPSED
        for softness in dict.fromkeys(softness_for(state, one) for one in (start, COLLAPSED)):
            attempt = descend(
                [evolve(options, softness=softness)],
                lambda one, price=price: optimiser.run(response_form(state.grid, parent, one[0], price)),  # type: ignore[misc]
            )
            if attempt.feasible and is_steady(flows.system, state, attempt.points[1], optimiser.tolerance):
                found = measured(flows.system, state, flows.point, attempt.points[1], optimiser.tolerance)
                break
        if best.point and not found.rank[:2] < (False, best.infeasibility * (1 - defaults.violation_tolerance)):
            break
        best = found
        if best.passes or best.point is None:
            break
    return best
