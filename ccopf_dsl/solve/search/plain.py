"""The optimum without outages, from which the search starts; or, if there is none, the point nearest to the limits."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.formulate.options import Softness
from ccopf_dsl.formulate.requirements.periods import overruns_at
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.run import Run

_ROUGH_ITERATIONS = 150
"""A longer solve has met negative curvature, so there may be several optima. A flat start is tried too."""


class Plain(NamedTuple):
    run: Run
    """With the slack allowance that the optimum needed."""
    optimum: Attempt | None = None
    nearest: Mapping[int, Point] = {}
    reason: str = ""
    """Why there is neither an optimum nor a nearest point, if the solver is to blame."""


def plain_opf(run: Run, start: Mapping[int, Point] | None) -> Plain:
    """`start` has the base states of a similar study."""
    budget = run.budget
    budget.report("plain OPF")
    plain = _solved(run, start)
    if start and not plain.converged:
        plain = _solved(run, None)
    if plain.converged and plain.solution.iterations > _ROUGH_ITERATIONS:
        other = _solved(run, {k: _flat(run.forest[k].grid.set_points()) for k in run.problem.bases})
        plain = other if other.converged and other.beats(plain) else plain
    if not plain.feasible and budget.spent():
        # With a price on the balance, any point within the bounds is an answer, once it pays for its mismatch.
        x = plain.form.completed(np.clip(plain.x, plain.form.lower, plain.form.upper))
        plain = evolve(plain, x=x, feasible=plain.form.residual(x) <= run.tolerance / 2)
    if plain.converged or budget.spent():
        return Plain(run, plain if plain.feasible else None)

    budget.report("looking for the nearest point")
    # Far past every limit the equations are badly scaled. So the second try keeps the limits, and softens the balance.
    for softness in (Softness(limits=1.0, balance=1e2), Softness(balance=1.0)):
        if (nearest := _solved(run.on(cost_weight=0.0), None, softness=softness)).feasible:
            break
    points = Candidate.of(nearest).bases
    if nearest.feasible and (overruns := overruns_at(nearest.form, nearest.x, run.tolerance)):
        # The check will name the ramps and totals that cannot be kept. The rest of the schedule is still optimised.
        run.known.overruns = overruns
        return plain_opf(run, points)
    if nearest.violation <= run.tolerance and (again := _solved(run, points)).beats(plain):
        plain = again
    if not plain.feasible and nearest.feasible and nearest.x[nearest.form.violation > 0].max() <= 10 * run.tolerance:
        # Limits that were typed from a rounded solution may leave no exact point, but one that passes the check.
        run = run.on(slack_allowance=run.tolerance / 2)
        plain = _solved(run, points)
    if plain.feasible or budget.spent():
        return Plain(run, plain if plain.feasible else None)
    if nearest.feasible and (nearest.violation > run.tolerance or plain.solution.outcome == "infeasible"):
        return Plain(run, nearest=points)
    if plain.solution.outcome == "optimal":
        return Plain(
            run, reason=f"the solver's point is off by {plain.residual:.0e} p.u.; give a tolerance well above that"
        )
    return Plain(run, reason=f"the solver found no usable point ({plain.solution.message}); try another backend")


def _solved(run: Run, start: Mapping[int, Point] | None, **options: Any) -> Attempt:
    return run.solve(run.form(run.bases(start, **options)))


def _flat(own: Point) -> Point:
    return evolve(own, vm=np.ones(len(own.vm)), va=0 * own.va, p=0 * own.p, q=0 * own.q)
