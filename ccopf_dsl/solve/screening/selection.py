"""Which states enter the master problem, and how.

A state that a power flow fixes enters as rows, one for each limit that it passes. Any other state, and
one that collapses where another dispatch would save it, enters whole.
"""

from ccopf_dsl.solve.responses import fixed_by_flow
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.screening.cuts import Key
from ccopf_dsl.solve.screening.diagnosis import affordable, alone
from ccopf_dsl.solve.screening.sequential import Sequential
from ccopf_dsl.solve.stacked import STACKABLE, Stacked

# Buses in the whole states: in all, and in those that would be rows if they were further from collapse.
_MOST_STACKED, _MOST_RESCUED = 25_000, 4_000
_MOST_RESCUES = 2


def screened(run: Run, start: Candidate) -> Candidate:
    grid, states, notices = run.scene.grid, run.scene.states, run.optimiser.notices
    by_rows = {k for k in start.responses if fixed_by_flow(grid, states[k])}
    rows: dict[Key, int] = {}
    whole: list[int] = []
    tried = {k for k in start.responses if states[k].supply.sourceless.any()}
    best, rescues = start, 0
    while not run.optimiser.budget.spent():
        unruly: list[int] = []
        if by_rows and (whole or any(len(best.responses[k].limits) for k in by_rows)):
            rows = {key: idle for key, idle in rows.items() if key[0] not in whole}
            sequential = Sequential(run, sorted(by_rows - set(whole)), whole, rows)
            best = sequential.solve(best)
            whole, unruly = sequential.whole, sequential.unruly
        elif whole:
            run.optimiser.budget.report(f"optimising {len(whole)} outages together")
            problem = Stacked(run, whole, best)
            if (attempt := problem.solve()) is None:
                notices.append("the solver found no point with more outages in, so less violation may be possible")
                break
            best, whole = run.assess(attempt, list(start.responses), problem.positions), problem.positions

        best, failing = _failing_at_best(run, best, tried)
        fragile = unruly + _worth_rescuing(run, best, tried | set(failing))
        room = max(_MOST_RESCUED // grid.size, 2) - len(by_rows.intersection(whole)) if rescues < _MOST_RESCUES else 0
        wanted = (failing + fragile[: max(room, 0)])[: max(_MOST_STACKED // grid.size, 2) - len(whole)]
        if not wanted:
            if left := len(failing) + len(fragile):
                notices.append(
                    f"{left} failing outages did not fit in the optimisation, so a better dispatch may exist"
                )
            break
        tried.update(wanted)
        whole, rescues = whole + wanted, rescues + bool(fragile)
    return run.settled(best)


def _failing_at_best(run: Run, best: Candidate, tried: set[int]) -> tuple[Candidate, list[int]]:
    """The next few states that fail even at their best response, and the candidate with what that taught."""
    responses = dict(best.responses)
    most = max(4, STACKABLE // run.scene.grid.size // 2)
    failing: list[int] = []
    questions = [k for k in run.open_questions(responses) if k not in tried]
    for first in range(0, len(questions), most):
        better = run.improved(best.point, responses, questions[first : first + most])
        responses |= better
        failing += [k for k, response in better.items() if response.point and not response.passes(run.tolerance)]
        if len(failing) >= most or run.optimiser.budget.spent():
            break
    return run.candidate(best.point, responses, best.attempt), failing[:most]


def _worth_rescuing(run: Run, best: Candidate, tried: set[int]) -> list[int]:
    """The collapsed states to which another dispatch gives a steady state."""
    collapsed = [k for k in best.failing if best.responses[k].point is None and k not in tried]
    return [
        k
        for k in collapsed
        if (k in run.trials or (affordable(run) and not run.optimiser.budget.spent())) and alone(run, best, k).steady
    ]
