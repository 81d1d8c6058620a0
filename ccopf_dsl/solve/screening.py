"""Long outage lists: only what binds enters the optimisation.

A state that a power flow fixes enters as rows, one for each limit that it passes. Any other state, and
one that collapses where another dispatch would save it, enters whole.
"""

from ccopf_dsl.solve.cuts import Key
from ccopf_dsl.solve.diagnosis import affordable, alone
from ccopf_dsl.solve.responses import fixed_by_flow
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.sequential import Sequential
from ccopf_dsl.solve.stacked import STACKABLE, Stacked

_MOST_STACKED_BUSES = 25_000


def screened(run: Run, start: Candidate) -> Candidate:
    grid, states, notices = run.scene.grid, run.scene.states, run.optimiser.notices
    by_rows = [k for k in start.responses if fixed_by_flow(grid, states[k])]
    rows: dict[Key, int] = {}
    whole: list[int] = []
    tried = {k for k in start.responses if states[k].supply.sourceless.any()}
    best = start
    while not run.optimiser.budget.spent():
        if by_rows and (whole or any(len(best.responses[k].limits) for k in by_rows)):
            best = Sequential(run, sorted(set(by_rows) - set(whole)), whole, rows).solve(best)
        elif whole:
            run.optimiser.budget.report(f"optimising {len(whole)} outages together")
            problem = Stacked(run, whole, best)
            if (attempt := problem.solve()) is None:
                notices.append("the solver did not converge with more outages in, so less violation may be possible")
                break
            best, whole = run.assess(attempt, list(start.responses), problem.positions), problem.positions
        best, wanted = _wanted_whole(run, best, tried)
        if not wanted:
            break
        if whole and (len(whole) + len(wanted)) * grid.size > _MOST_STACKED_BUSES:
            notices.append(
                f"only {len(whole)} outages fit whole in the optimisation, so less violation may be possible"
            )
            break
        whole = whole + wanted
    return run.settled(best)


def _wanted_whole(run: Run, best: Candidate, tried: set[int]) -> tuple[Candidate, list[int]]:
    """The next few states to stack, and the candidate with what was learned in finding them."""
    responses, budget = dict(best.responses), run.optimiser.budget
    most = max(4, STACKABLE // run.scene.grid.size // 2)
    failing: list[int] = []
    questions = [k for k in run.open_questions(responses) if k not in tried]
    for first in range(0, len(questions), most):
        better = run.improved(best.point, responses, questions[first : first + most])
        responses |= better
        failing += [k for k, response in better.items() if response.point and not response.passes(run.tolerance)]
        if len(failing) >= most or budget.spent():
            break
    best = run.candidate(best.point, responses, best.attempt)
    wanted = failing[:most]
    tried.update(wanted)
    for k in [k for k in best.failing if responses[k].point is None and k not in tried]:
        if len(wanted) < most and affordable(run) and not budget.spent():
            tried.add(k)
            wanted += [k] if alone(run, best, k).steady else []
    return best, wanted
