"""Why a study is insecure: which outages cannot be secured even alone, and which only conflict."""

from attrs import evolve

from ccopf_dsl.results.state import Alone
from ccopf_dsl.solve.responses import fixed_by_flow
from ccopf_dsl.solve.run import Candidate, Run, Trial
from ccopf_dsl.solve.screening.sequential import Sequential
from ccopf_dsl.solve.stacked import Stacked

# Up to this many buses, two whole copies of the network solve faster than a few rounds of rows.
_SMALL = 200
# Each trial is an optimisation, so on a large network only the worst outages get one.
_BUSES_TRIED, _FEWEST_TRIALS = 30_000, 8


def affordable(run: Run, share: float = 0.5) -> bool:
    """Whether one more trial fits in this share of all that a search may have."""
    return len(run.trials) < share * max(_BUSES_TRIED // run.scene.grid.size, _FEWEST_TRIALS)


def alone(run: Run, start: Candidate, k: int) -> Trial:
    """What the best dispatch for this one outage achieves."""
    if k not in run.trials:
        run.optimiser.budget.report(f"trying outages alone: {len(run.trials)} so far")
        run.trials[k] = _trial(run, evolve(start, responses={k: start.responses[k]}), k)
    return run.trials[k]


def _trial(run: Run, start: Candidate, k: int) -> Trial:
    grid, state = run.scene.grid, run.scene.states[k]
    large = grid.size > _SMALL and run.optimiser.backend.formulation == "polar"
    if large and start.responses[k].point is not None and fixed_by_flow(grid, state):
        return Trial(steady=True, secure=Sequential(run, [k], [], {}).can_secure(start))
    problem = Stacked(run, [k], start)
    if not problem.positions or (start.responses[k].point is None and not problem.has_steady_state()):
        return Trial(steady=False, secure=None if run.optimiser.budget.spent() else False)
    attempt = problem.least_violation()[0]
    if problem.positions and attempt.objective <= run.tolerance:
        return Trial(steady=True, secure=True)
    return Trial(steady=bool(problem.positions) and attempt.feasible, secure=False if attempt.converged else None)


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
