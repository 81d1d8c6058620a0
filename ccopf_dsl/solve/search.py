"""The search for the best secure dispatch. docs/mathematics.md describes it, and `tuning.py` holds its figures.

1. Solve the plain OPF. If the study asks for it, set aside the outages that cannot be secured even alone.
2. Bring in the outages that it does not survive: all at once if they are few, else by screening.
3. Put stepped controls on their steps, and go through 1 and 2 again; or, with none, let a global solver improve the
   answer and bound it.
"""

import math

import numpy as np
from attrs import define, evolve, field

from ccopf_dsl.describe.values import listed
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.formulate.options import ActiveSet, Softness, StateOptions
from ccopf_dsl.results.state import Alone
from ccopf_dsl.solve import tuning
from ccopf_dsl.solve.backend import Backend
from ccopf_dsl.solve.corrective import LOOSE
from ccopf_dsl.solve.extensive import Extensive
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.responses import fits_rows
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.screening.descent import descended
from ccopf_dsl.solve.screening.diagnosis import unsecurable
from ccopf_dsl.solve.screening.selection import screened
from ccopf_dsl.solve.steps import on_steps
from ccopf_dsl.solve.yielding import plain_opf


@define
class SearchResult:
    """With no candidate, `nearest` is the base point that came closest, if any."""

    best: Candidate | None = None
    nearest: Point | None = None
    plain_cost: float | None = None
    continuous_objective: float | None = None
    bound: float | None = None
    proved_by: str = ""
    reason: str = ""
    """Why there is no candidate, or why the search was cut short."""
    cut_short: bool = False
    alone: dict[int, Alone] = field(factory=dict)


def search(run: Run) -> SearchResult:
    expanded, optimiser, found = run.expanded, run.optimiser, SearchResult()
    if not optimiser.formulation.screens:
        # Such a backend takes the study whole, or refuses it before any work is done.
        states = [expanded.states[k] for k in run.kept]
        options = [StateOptions(state, active_set=ActiveSet.unsaturated(state)) for state in states]
        optimiser.admit(run.form([run.base(), *options]))

    if (plain := _plain(run, found)) is not None:
        # With a price on anything in the base state, its objective is more than the cost.
        comparable = expanded.study.objective == "cost" and not expanded.study.weight(None)
        sheds = any(values.max() > run.tolerance for name, values in plain.points[0].settings.items() if name == "shed")
        found.plain_cost = plain.objective if plain.converged and comparable and not sheds else None
        found.best = _secured(run, plain)
        found.cut_short = optimiser.budget.spent()
    stepped = any(setting.stepped.any() for setting in expanded.grid.settings)
    if stepped and found.best is not None:
        found.continuous_objective = found.best.objective
        _put_on_steps(run, found, found.best)
    elif type(optimiser.backend).search is not Backend.search and not optimiser.budget.spent():
        _search_globally(run, found)
    _explain(run, found)
    return found


def _plain(run: Run, found: SearchResult) -> Attempt | None:
    """The plain OPF; failing that, the nearest point goes into `found`."""
    optimiser = run.optimiser
    optimiser.budget.report("plain OPF")
    plain = plain_opf(run)
    if plain.converged and plain.solution.iterations > tuning.ROUGH_ITERATIONS:
        own = run.set_points()
        flat = evolve(own, vm=np.ones(len(own.vm)), va=0 * own.va, p=0 * own.p, q=0 * own.q)
        other = optimiser.run(run.form([run.base(flat)]))
        plain = other if other.converged and other.beats(plain) else plain
    if plain.converged or (plain.feasible and optimiser.budget.spent()):
        return plain
    optimiser.budget.report("looking for the nearest point")
    # Far past every limit the rows are badly scaled; then, within the limits, only the power balance gives way.
    for softness in (evolve(LOOSE, balance=1e2), Softness(balance=1.0)):
        nearest = optimiser.run(run.form([evolve(run.base(), softness=softness)], cost_weight=0))
        if nearest.feasible:
            break
    if nearest.violation <= run.tolerance:
        again = optimiser.run(run.form([run.base(nearest.points[0])]))
        plain = again if again.beats(plain) else plain
    if (
        not plain.feasible
        and nearest.feasible
        and np.max(nearest.x * (nearest.form.violation > 0)) <= 10 * run.tolerance
    ):
        # Limits that were typed from a rounded solution may leave no exact point, but one that passes the check.
        run.leeway = run.tolerance / 2
        plain = optimiser.run(run.form([run.base(nearest.points[0])]))
    if plain.feasible:
        return plain
    if optimiser.budget.spent():
        found.cut_short = True
    elif nearest.feasible and (nearest.violation > run.tolerance or plain.solution.outcome == "infeasible"):
        found.nearest = nearest.points[0]
    elif plain.solution.outcome == "optimal":
        found.reason = f"the solver's point is off by {plain.residual:.0e} p.u.; give a tolerance well above that"
    else:
        found.reason = f"the solver found no usable point ({plain.solution.message}); try another backend"
    return None


def _secured(run: Run, plain: Attempt) -> Candidate:
    """The best candidate with the outages in, from an optimum without them."""
    expanded, optimiser = run.expanded, run.optimiser
    if expanded.study.prices_balance and run.is_one_large_study and expanded.study.unsecurable == "keep":
        start = descended(run, plain)
        if not start.failing and all(fits_rows(expanded.grid, expanded.states[k]) for k in run.kept):
            return start
    else:
        start = run.assess(plain, run.kept)
    if expanded.study.unsecurable == "set-aside" and run.set_aside is None:
        run.set_aside = unsecurable(run, start)
        start = start.only(run.kept)
    if start.settled:
        return start
    if optimiser.formulation.screens and expanded.grid.size * (len(start.responses) + 1) > tuning.EXTENSIVE_SIZE:
        return screened(run, start)
    optimiser.budget.report(f"optimising {len(start.responses)} outages together")
    problem = Extensive(run, run.kept, start)
    attempt = problem.solve()
    if attempt is None and not optimiser.budget.spent():
        optimiser.notices.append(
            "the solver did not converge with the outages in, so this dispatch is the plain OPF's; "
            "another backend may do better"
        )
    best = run.with_best_responses(run.assess(attempt, run.kept, problem.positions) if attempt else start)
    return start if start.beats(best) else best


def _put_on_steps(run: Run, found: SearchResult, continuous: Candidate) -> None:
    def again(start: Point) -> Candidate | None:
        plain = run.optimiser.run(run.form([run.base(start)]))
        return _secured(run, plain) if plain.feasible else None

    found.best = on_steps(run, continuous, again)
    found.cut_short = run.optimiser.budget.spent()
    if found.best is None:
        # The check then says which settings are between their steps.
        found.best = continuous
        run.optimiser.notices.append("no base state was found with the controls on their steps; try steps=False")


def _search_globally(run: Run, found: SearchResult) -> None:
    """Without its active set, a piecewise tie is relaxed, so the bound holds for every piece."""
    expanded, best, backend = run.expanded, found.best, run.optimiser.backend
    positions = [k for k in run.kept if not expanded.states[k].energised.sourceless.any()]
    states = [StateOptions(expanded.states[k], best.responses[k].point) for k in positions] if best else []
    run.optimiser.budget.report("searching globally")
    attempt = run.optimiser.search(run.form([run.base(best.point if best else None), *states]))
    if attempt is None:
        return
    bound = attempt.solution.bound
    if bound == math.inf and not backend.global_solver:
        run.optimiser.notices.append(
            f'backend "{backend.name}" claims that no dispatch is secure, but names no global solver: it is no proof'
        )
    elif bound is not None and bound > -math.inf:
        found.bound, found.proved_by = bound, backend.global_solver or ""
    if attempt.feasible and best is None:
        found.best, found.nearest, found.reason = _secured(run, attempt), None, ""
    elif attempt.feasible and best is not None:
        smooth = not any(expanded.states[k].tied.piecewise for k in positions)
        candidate = run.assess(attempt, run.kept, positions if smooth else ())
        found.best = candidate if candidate.beats(best, margin=tuning.COST_GAIN) else best


def _explain(run: Run, found: SearchResult) -> None:
    best, optimiser, expanded = found.best, run.optimiser, run.expanded
    if run.set_aside:
        names = listed([expanded.states[k].name for k in run.set_aside])
        optimiser.notices.append(f"set aside, because no dispatch was found to survive them even alone: {names}")
    if found.cut_short:
        cause = "the run was interrupted" if optimiser.budget.interrupted else "the time limit was reached"
        ending = (
            "; this is the best dispatch found by then" if best else " before any base state within limits was found"
        )
        found.reason = cause + ending
    elif best is not None:
        if not best.attempt.converged:
            message = best.attempt.solution.message
            optimiser.notices.append(
                f"the solver stopped short of an optimum ({message}), so a better dispatch may exist"
            )
        for k in best.failing if best.attempt.converged else expanded.solvable:
            if outage := expanded.states[k].outage:
                optimiser.notices.extend(expanded.study.rule(outage).advice())
