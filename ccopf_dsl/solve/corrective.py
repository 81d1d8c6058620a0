"""The best response to one outage, where its rule, a control or shedding leaves a choice."""

from collections.abc import Iterator

from attrs import evolve

from ccopf_dsl.arrays import Floats
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.options import Softness, StateOptions
from ccopf_dsl.formulate.problem import response_form
from ccopf_dsl.solve.active_set import active_set_at, descend
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.responses import COLLAPSED, Response, is_steady, measured
from ccopf_dsl.solve.tuning import VIOLATION_GAIN, VIOLATION_PRICES
from ccopf_dsl.solve.workers import ExpandedStudy

SOFT = Softness(limits=1.0)
LOOSE = Softness(limits=1.0, ties=1e3, balance=1e4)
"""Ties give way only where no limit could, and the AC equations only where no tie could."""


def loosened(options: StateOptions) -> StateOptions:
    # Ties that fix the state are its definition: it has a steady state under them, or it collapses.
    return evolve(options, softness=evolve(LOOSE, ties=None) if options.state.tied.determined else LOOSE)


def highest_price(grid: Grid, state: State) -> float:
    """Of the first p.u. shed or passed in this state; 0 if nothing has a price."""
    return grid.study.weight(state.outage) * max((price.rises[0] for price in grid.prices.values()), default=0.0)


def best_response(
    optimiser: Optimiser, expanded: ExpandedStudy, base: Point, state: State, known: Response, *, on_steps: bool
) -> Response:
    """The cheapest response of least violation, starting from a `known` one."""
    if state.energised.sourceless.any():
        return COLLAPSED
    grid = expanded.grid
    options = StateOptions(state, known.point, SOFT, active_set_at(grid, state, base, known.point))
    if known.untied and not known.by_flow:
        # Moves could not keep the ties, and a solver takes long to find that it cannot either.
        options = evolve(options, softness=evolve(LOOSE, balance=None))
    found = _optimised(optimiser, expanded, base, options)
    if on_steps and found.point is not None and grid.has_corrective_steps:
        options = evolve(options, start=found.point, active_set=active_set_at(grid, state, base, found.point))
        stepped = []
        for pinned in _roundings(grid, found.point):
            stepped.append(_optimised(optimiser, expanded, base, evolve(options, pinned=pinned)))
            if stepped[-1].settled:
                break
        found = min(stepped, key=lambda one: one.rank)
    return evolve(min(found, known, key=lambda one: one.rank), optimised=True)


def _roundings(grid: Grid, point: Point) -> Iterator[dict[str, Floats]]:
    """The corrective settings on their nearest steps, then on the steps on their other side."""
    for side in (0, 1):
        yield {one.name: one.steps_around(point[one.name])[side] for one in grid.settings if one.corrective}


def _optimised(optimiser: Optimiser, expanded: ExpandedStudy, base: Point, options: StateOptions) -> Response:
    grid, state, parent = expanded.grid, options.state, StateOptions(expanded.base, base)
    scale, best = highest_price(grid, state), COLLAPSED
    for price in [scale * step for step in VIOLATION_PRICES] if scale else [1.0]:
        found = COLLAPSED
        for tried in (options, loosened(options)):
            attempt, _ = descend([tried], lambda one, p=price: optimiser.run(response_form(grid, parent, one[0], p)))  # type: ignore[misc]
            if attempt.feasible and is_steady(expanded.system, state, attempt.points[1], optimiser.tolerance):
                found = measured(expanded.system, state, base, attempt.points[1], optimiser.tolerance)
                break
        if best.point is not None and not found.rank[:3] < (False, best.untied, best.violation * (1 - VIOLATION_GAIN)):
            break
        best = found
        if best.passes or best.point is None:
            break
    return best
