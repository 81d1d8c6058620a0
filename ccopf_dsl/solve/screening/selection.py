"""Which states enter the master problem, and how.

A state that a power flow determines enters as rows, one for each limit that it passes. Any other state, and
one that collapses where another dispatch would save it, enters whole.
"""

from ccopf_dsl.solve.extensive import Extensive
from ccopf_dsl.solve.responses import determined_by_flow
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.screening.cuts import Key
from ccopf_dsl.solve.screening.diagnosis import try_alone
from ccopf_dsl.solve.screening.master import Master
from ccopf_dsl.solve.screening.sequential import Sequential
from ccopf_dsl.solve.tuning import EXTENSIVE_SIZE, MOST_BUSES, PATIENCE, SMALL_NETWORK


def screened(run: Run, start: Candidate) -> Candidate:
    grid, states, notices = run.expanded.grid, run.expanded.states, run.optimiser.notices
    by_rows = {k for k in start.responses if determined_by_flow(grid, states[k])}
    rows: dict[Key, int] = {}
    whole: list[int] = []
    tried = {k for k in start.responses if states[k].energised.sourceless.any()}
    best, rescues, most = start, 0, max(MOST_BUSES // grid.size, 2)
    while not run.optimiser.budget.spent():
        near_collapse: list[int] = []
        if by_rows and (whole or any(len(best.responses[k].limits) for k in by_rows)):
            rows = {key: idle for key, idle in rows.items() if key[0] not in whole}
            sequential = Sequential(Master(run, sorted(by_rows - set(whole)), whole, rows), best)
            best = sequential.solve()
            if not whole and (again := _past_plateau(run, best, by_rows)) and again.solve().beats(best):
                best, sequential = again.best, again
            whole, near_collapse = sequential.master.whole, sequential.near_collapse
        elif whole:
            run.optimiser.budget.report(f"optimising {len(whole)} outages together")
            problem = Extensive(run, whole, best)
            if (attempt := problem.solve()) is None:
                notices.append("the solver found no point with more outages in, so less violation may be possible")
                break
            best, whole = run.assess(attempt, list(start.responses), problem.positions), problem.positions

        best, unsettled = _unsettled_at_best(run, best, tried)
        fragile = near_collapse + _worth_rescuing(run, best, tried | set(unsettled))
        # Rescues seldom pay, so they get a small part of the room, and half the patience.
        room = max(most // 6, 2) - len(by_rows.intersection(whole)) if rescues < PATIENCE / 2 else 0
        wanted = (unsettled + fragile[: max(room, 0)])[: most - len(whole)]
        if not wanted:
            if left := len(unsettled) + len(fragile):
                notices.append(
                    f"{left} failing outages did not fit in the optimisation, so a better dispatch may exist"
                )
            break
        tried.update(wanted)
        whole, rescues = whole + wanted, rescues + bool(fragile)
    return run.with_best_responses(best)


def _past_plateau(run: Run, best: Candidate, by_rows: set[int]) -> Sequential | None:
    """Where units have saturated, rows may be flat and lead nowhere. The extensive form also starts from scratch."""
    stuck = [k for k in best.failing if k in by_rows and run.expanded.states[k].tied.piecewise]
    if not stuck or run.expanded.grid.size * (len(best.failing) + 1) > SMALL_NETWORK or run.optimiser.budget.spent():
        return None
    problem = Extensive(run, best.failing, best)
    if (attempt := problem.solve()) is None:
        return None
    found = run.assess(attempt, list(best.responses), problem.positions)
    if not all(found.responses[k].passes for k in stuck):
        return None
    return Sequential(Master(run, sorted(by_rows.difference(stuck)), stuck, {}), found)


def _unsettled_at_best(run: Run, best: Candidate, tried: set[int]) -> tuple[Candidate, list[int]]:
    """The next few states that fail or cost even at their best response, and the candidate with what that taught."""
    responses = dict(best.responses)
    most = max(4, EXTENSIVE_SIZE // run.expanded.grid.size // 2)
    unsettled: list[int] = []
    questions = [k for k in run.needing_corrective_solve(responses) if k not in tried]
    for first in range(0, len(questions), most):
        better = run.improved(best.point, responses, questions[first : first + most])
        responses |= better
        unsettled += [k for k, response in better.items() if response.point and not response.settled]
        if len(unsettled) >= most or run.optimiser.budget.spent():
            break
    return run.candidate(best.attempt, responses), unsettled[:most]


def _worth_rescuing(run: Run, best: Candidate, tried: set[int]) -> list[int]:
    """The collapsed states to which another dispatch gives a steady state."""
    collapsed = [k for k in best.failing if best.responses[k].point is None and k not in tried]
    try_alone(run, best, collapsed)
    return [k for k in collapsed if k in run.trials and run.trials[k].steady]
