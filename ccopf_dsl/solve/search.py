"""The search for the cheapest secure dispatch: the plain OPF first, then the outages."""

import math

from attrs import define, evolve, field

from ccopf_dsl.expand.grid import Point
from ccopf_dsl.formulate.builder import stack
from ccopf_dsl.formulate.member import Member, Modes, Penalties
from ccopf_dsl.results.state import Alone
from ccopf_dsl.solve.backend import Backend
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.responses import LOOSE
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.screening.selection import screened
from ccopf_dsl.solve.stacked import STACKABLE, Stacked


@define
class Findings:
    """What a search found. With no candidate, `nearest` is the base point that came closest, if any."""

    best: Candidate | None = None
    nearest: Point | None = None
    plain_cost: float | None = None
    bound: float | None = None
    proved_by: str = ""
    reason: str = ""
    """Why there is no candidate, or why the search was cut short."""
    cut_short: bool = False
    alone: dict[int, Alone] = field(factory=dict)


def search(run: Run) -> Findings:
    scene, optimiser = run.scene, run.optimiser
    positions = scene.solvable
    # Screening needs a polar backend; the others take the study whole, or refuse it before any work is done.
    polar = getattr(optimiser.backend, "formulation", None) == "polar"
    if not polar:
        members = [Member(scene.states[k], modes=Modes.unsaturated(scene.states[k])) for k in positions]
        optimiser.admit(stack(scene.grid, [Member(scene.base), *members]))

    found = Findings()
    plain = _plain(run, found)
    if plain is not None:
        found.plain_cost = plain.objective if plain.converged else None
        found.best = run.assess(plain, positions)
        if found.best.failing:
            whole = not polar or scene.grid.size * (len(positions) + 1) <= STACKABLE
            found.best = _stacked(run, found.best) if whole else screened(run, found.best)
        if optimiser.budget.spent():
            found.cut_short = True
            found.reason = f"{_cut_short(run)}; this is the best dispatch found by then"
        elif not found.best.attempt.converged:
            message = found.best.attempt.solution.message
            optimiser.notices.append(
                f"the solver stopped short of an optimum ({message}), so a cheaper dispatch may exist"
            )
    if type(optimiser.backend).search is not Backend.search and not optimiser.budget.spent():
        _search_globally(run, found)
    if found.best is not None and not optimiser.budget.spent():
        troubled = found.best.failing if found.best.attempt.converged else positions
        for outage in filter(None, (scene.states[k].outage for k in troubled)):
            optimiser.notices.extend(scene.grid.study.rule(outage).advice())
    return found


def _plain(run: Run, found: Findings) -> Attempt | None:
    """The plain OPF; failing that, the nearest point goes into `found`."""
    grid, base, optimiser = run.scene.grid, run.scene.base, run.optimiser
    optimiser.budget.report("plain OPF")
    plain = optimiser.run(stack(grid, [Member(base)]))
    if plain.converged or (plain.feasible and optimiser.budget.spent()):
        return plain
    optimiser.budget.report("looking for the nearest point")
    nearest = optimiser.run(stack(grid, [Member(base, penalties=evolve(LOOSE, balance=1e2))], cost_weight=0))
    if not nearest.feasible:
        # Far past every limit the rows are badly scaled; within the limits, only the power balance gives way.
        nearest = optimiser.run(stack(grid, [Member(base, penalties=Penalties(balance=1.0))], cost_weight=0))
    if nearest.objective <= run.tolerance:
        again = optimiser.run(stack(grid, [Member(base, nearest.points[0])]))
        plain = again if again.beats(plain) else plain
    if not plain.feasible and nearest.feasible:
        # Limits that were typed from a rounded solution may leave no exact point, but one that passes the check.
        run.leeway = run.tolerance / 2
        if _within(run, nearest):
            plain = optimiser.run(stack(grid, [run.base(nearest.points[0])]))
    if plain.feasible:
        return plain
    if optimiser.budget.spent():
        found.cut_short = True
        found.reason = f"{_cut_short(run)} before any base state within limits was found"
    elif nearest.feasible and (nearest.objective > run.tolerance or plain.solution.outcome == "infeasible"):
        found.nearest = nearest.points[0]
    elif plain.solution.outcome == "optimal":
        found.reason = f"the solver's point is off by {plain.residual:.0e} p.u.; give a tolerance well above that"
    else:
        found.reason = f"the solver found no usable point ({plain.solution.message}); try another backend"
    return None


def _within(run: Run, nearest: Attempt) -> bool:
    """Whether the nearest point passes its limits by no more than a tolerance for each."""
    excesses = nearest.x[nearest.stack.costs[1] > 0]
    return bool(excesses.max(initial=0.0) <= 10 * run.tolerance)


def _cut_short(run: Run) -> str:
    return "the run was interrupted" if run.optimiser.budget.interrupted else "the time limit was reached"


def _stacked(run: Run, start: Candidate) -> Candidate:
    positions = list(start.responses)
    run.optimiser.budget.report(f"optimising {len(positions)} outages together")
    problem = Stacked(run, positions, start)
    attempt = problem.solve()
    if attempt is None:
        if not run.optimiser.budget.spent():
            run.optimiser.notices.append(
                "the solver did not converge with the outages in, so this dispatch is the plain OPF's; "
                "another backend may do better"
            )
        candidate = start
    else:
        candidate = run.assess(attempt, positions, problem.positions)
    candidate = run.settled(candidate)
    return start if start.beats(candidate) else candidate


def _search_globally(run: Run, found: Findings) -> None:
    """Let a global solver improve the answer and bound it. Without its modes, a piecewise tie is relaxed."""
    scene, best = run.scene, found.best
    positions = [k for k in scene.solvable if not scene.states[k].supply.sourceless.any()]
    if best is None:
        program = stack(scene.grid, [run.base()])
    else:
        members = [Member(scene.states[k], best.responses[k].point) for k in positions]
        program = stack(scene.grid, [run.base(best.point), *members])
    run.optimiser.budget.report("searching globally")
    attempt = run.optimiser.search(program)
    if attempt is None:
        return
    bound, backend = attempt.solution.bound, run.optimiser.backend
    if bound == math.inf and not backend.global_solver:
        run.optimiser.notices.append(
            f'backend "{backend.name}" claims that no dispatch is secure, but names no global solver: it is no proof'
        )
    elif bound is not None and bound > -math.inf:
        found.bound, found.proved_by = bound, backend.global_solver or ""
    if attempt.feasible:
        smooth = best is not None and not any(scene.states[k].tied.piecewise for k in positions)
        candidate = run.assess(attempt, scene.solvable, positions if smooth else ())
        if best is None:
            found.best = _stacked(run, candidate) if candidate.failing else candidate
            found.nearest, found.reason = None, ""
        elif evolve(candidate, cost=candidate.cost + 1e-6 * (1 + abs(candidate.cost))).beats(best):
            found.best = candidate
