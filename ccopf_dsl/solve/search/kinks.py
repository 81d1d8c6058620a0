"""Cuts that model the kinks where a regulator or a governor reaches its limit.

Optima tend to lie on such kinks, and no single tangent shows both sides of one. So for a unit near its kink, the
master problem gets the amount by which the unit gives way as a recourse variable, and the unit's limit as a
constraint. If giving way does harm, the optimum gives way no more than that limit forces it to, which is just what the
unit does. If giving way would help, the variable is fixed instead, since the unit has no such choice.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats
from ccopf_dsl.solve.active_set import unmet
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.loading import first_limits
from ccopf_dsl.solve.responses import determined_by_flow
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.cuts import Key, Linearisation
from ccopf_dsl.solve.tuning import NOISE

_MOST_UNITS = 8
"""The most kinks that one step adds for one state."""
_OF_THE_ERROR, _OF_THE_LARGEST = 0.02, 0.05


def crossed(run: Run, before: Candidate, after: Candidate, errors: Mapping[int, float], radius: float) -> Iterator[Key]:
    """The kinks that a step has reached or left, in the states whose cuts were most in error.

    Each is a state's position, and the place in `Grid.vector` of the voltage or the output that gives way.
    """
    least = _OF_THE_ERROR * sum(errors.values())
    for k in (k for k, error in errors.items() if error > least and k in before.responses):
        state, amounts = run.forest[k], []
        for at in (before, after) if state.coupling.piecewise and determined_by_flow(state) else ():
            if (point := at.point(k)) and (parent := at.point(state.parent)):
                amounts.append(unmet(state, parent, run.restored(k, parent, point)))
        if len(amounts) == 2:
            change = abs(amounts[1] - amounts[0]) * (np.minimum(*amounts) <= max(radius, NOISE))
            change[state.energised.plants.remote] = 0
            largest = np.argsort(-change, kind="stable")[:_MOST_UNITS]
            largest = largest[change[largest] > max(_OF_THE_LARGEST * change.max(), NOISE)]
            yield from ((k, place) for place in (state.grid.size + largest).tolist())


def without_helpful(part: Linearisation, multipliers: Mapping[Key, float]) -> tuple[Linearisation, set[Key]]:
    """Fixes each kink variable whose giving way would help, as the last multipliers say, and lifts its limit.

    Returns the changed cuts, and the kinks of the variables that were fixed.
    """
    cuts, free, grid = part.cuts, part.cuts.recourse, part.grid
    if not len(kinks := np.flatnonzero(free.gives_way)):
        return part, set()
    # A voltage gives way at the cut on its plant's reactive output, and an output at its own bound.
    voltages = free.at[kinks] < 2 * grid.size
    own = (cuts.ids[:, None] == free.ids[kinks] - grid.size + first_limits(grid)["q"]) & voltages
    pull = np.array([multipliers.get(key, 0.0) for key in part.keys]) * part.sides
    slopes = cuts.jacobian[:, len(grid.scaling) + kinks].real.toarray()
    helps = pull @ (slopes * ~own) * free.gives_way[kinks] <= 0
    helpful, lifted = np.isin(np.arange(len(free.at)), kinks[helps]), own[:, helps].any(axis=1)
    bounds: dict[str, Floats | float] = {"least": free.now, "most": free.now, "lower": -np.inf, "upper": np.inf}
    free = free._replace(**{name: np.where(helpful, value, getattr(free, name)) for name, value in bounds.items()})
    lower, upper = np.where(lifted, -np.inf, cuts.lower), np.where(lifted, np.inf, cuts.upper)
    dropped = {divmod(number, 2**32) for number in free.ids[helpful].tolist()}
    return evolve(part, cuts=evolve(cuts, lower=lower, upper=upper, recourse=free)), dropped
