"""Which states enter the master problem, and how.

A state enters as rows, one for each limit that it passes, with its corrective moves beside them. A few enter whole,
which is exact: those that rows serve worst. So does any state whose ties fit no power flow.
"""

from ccopf_dsl.solve.extensive import Extensive
from ccopf_dsl.solve.responses import determined_by_flow, fits_rows
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.screening.cuts import Key
from ccopf_dsl.solve.screening.descent import Descent
from ccopf_dsl.solve.screening.diagnosis import try_alone
from ccopf_dsl.solve.screening.master import Master
from ccopf_dsl.solve.screening.sequential import Sequential
from ccopf_dsl.solve.tuning import COST_GAIN, EXTENSIVE_SIZE, PATIENCE, SMALL_NETWORK, WHOLE_BUSES

_WORTH_A_RESTART = 0.01


def screened(run: Run, start: Candidate) -> Candidate:
    grid, states, notices = run.expanded.grid, run.expanded.states, run.optimiser.notices
    by_rows = {k for k in start.responses if fits_rows(grid, states[k])}
    corrective = {k for k in by_rows if not determined_by_flow(grid, states[k])}
    rows: dict[Key, int] = {}
    tried = {k for k in start.responses if states[k].energised.sourceless.any()}
    best, rescues, restarts, room = start, 0, 0, WHOLE_BUSES // grid.size * run.periods
    if not run.by_moves:
        run.by_moves, unsettled = True, [k for k in corrective if not start.responses[k].settled]
        best = run.candidate(start.attempt, start.responses | run.flows(start.point, sorted(unsettled)))
    whole: list[int] = []
    while not run.optimiser.budget.spent():
        near_collapse: list[int] = []
        if by_rows and grid.study.prices_balance:
            best = Descent(Master(run, sorted(by_rows - set(whole)), whole, rows), best).solve()
        elif by_rows and (whole or not best.only(by_rows).settled):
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

        tried.update(whole)
        best, unsettled = _unsettled_at_best(run, best, tried | by_rows)
        # Moves find a good response, and an optimisation of the state may find a better one to go on from.
        rough, best = best, _at_best(run, best, corrective)
        fragile = near_collapse + _worth_rescuing(run, best, tried | set(unsettled))
        # Rescues seldom pay, so they get half the patience, and none where one whole state is too large.
        spare = max(room, 2 * bool(room)) - len(set(whole) & by_rows - corrective) if rescues < PATIENCE / 2 else 0
        wanted = list(dict.fromkeys(unsettled + fragile[: max(spare, 0)]))
        if not wanted and (restarts >= PATIENCE / 2 or not _gains(best, rough)):
            if fragile:
                notices.append(
                    f"{len(fragile)} outages are at or near collapse, so a dispatch that does better by them may exist"
                )
            break
        tried.update(wanted)
        whole, rescues, restarts = whole + wanted, rescues + bool(fragile), restarts + (not wanted)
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


def _at_best(run: Run, best: Candidate, positions: set[int]) -> Candidate:
    better = run.with_best_responses(best.only(positions)).responses
    return run.candidate(best.attempt, best.responses | better)


def _gains(better: Candidate, rough: Candidate) -> bool:
    if better.collapsed < rough.collapsed or better.strain < rough.strain * (1 - _WORTH_A_RESTART):
        return True
    return not rough.strain and better.beats(rough, margin=100 * COST_GAIN)


def _unsettled_at_best(run: Run, best: Candidate, tried: set[int]) -> tuple[Candidate, list[int]]:
    """The next few states that fail or cost even at their best response, and the candidate with what that taught."""
    responses = dict(best.responses)
    most = max(4, EXTENSIVE_SIZE // run.expanded.grid.size // 2) * run.periods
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
