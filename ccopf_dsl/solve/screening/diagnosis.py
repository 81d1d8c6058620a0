"""Why a study is insecure: which outages cannot be secured even alone, and which only conflict."""

from ccopf_dsl.results.state import Alone
from ccopf_dsl.solve.extensive import Extensive
from ccopf_dsl.solve.responses import determined_by_flow
from ccopf_dsl.solve.run import AloneTrial, Candidate, Run
from ccopf_dsl.solve.screening.master import Master
from ccopf_dsl.solve.screening.sequential import Sequential
from ccopf_dsl.solve.tuning import MOST_BUSES, PATIENCE, SMALL_NETWORK


def affordable(run: Run, share: float = 0.5) -> bool:
    """Whether one more trial fits in this share of all that a search may have."""
    return len(run.trials) < share * max(MOST_BUSES // run.expanded.grid.size, 2 * PATIENCE)


def alone(run: Run, start: Candidate, k: int) -> AloneTrial:
    """What the best dispatch for this one outage achieves."""
    if k not in run.trials:
        run.optimiser.budget.report(f"trying outages alone: {len(run.trials)} so far")
        run.trials[k] = _trial(run, start.only([k]), k)
    return run.trials[k]


def _trial(run: Run, start: Candidate, k: int) -> AloneTrial:
    grid, state = run.expanded.grid, run.expanded.states[k]
    large = grid.size > SMALL_NETWORK and run.optimiser.formulation.screens
    if large and start.responses[k].point is not None and determined_by_flow(grid, state):
        return AloneTrial(steady=True, secure=Sequential(Master(run, [k], [], {}), start).can_secure())
    problem = Extensive(run, [k], start)
    if not problem.positions or (start.responses[k].point is None and not problem.has_steady_state()):
        return AloneTrial(steady=False, secure=None if run.optimiser.budget.spent() else False)
    attempt = problem.least_violation()[0]
    if problem.positions and attempt.violation <= run.tolerance:
        return AloneTrial(steady=True, secure=True)
    return AloneTrial(steady=bool(problem.positions) and attempt.feasible, secure=False if attempt.converged else None)


def diagnose(run: Run, best: Candidate) -> dict[int, Alone]:
    """For as many failing outages as is affordable, whether some dispatch survives that one alone."""
    verdicts: dict[int, Alone] = {}
    for k in best.failing:
        if k in run.survived:
            verdicts[k] = "securable"
        elif k in run.trials or (affordable(run, 1) and not run.optimiser.budget.spent()):
            secure = alone(run, best, k).secure
            if secure is not None:
                verdicts[k] = "securable" if secure else "not securable"
    return verdicts
