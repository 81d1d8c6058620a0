"""Why a study is insecure: which outages cannot be secured even alone, and which only conflict."""

from typing import Literal

from ccopf_dsl.solve.run import Candidate, Run, Trial
from ccopf_dsl.solve.stacked import Stacked

Alone = Literal["securable", "not securable", "proven not securable"]

# Each trial optimises two copies of the network, so on a large one only the worst outages get one.
_BUSES_TRIED, _FEWEST_TRIALS = 30_000, 8


def affordable(run: Run, share: float = 0.5) -> bool:
    """Whether one more trial fits in this share of all that a search may have."""
    return len(run.trials) < share * max(_BUSES_TRIED // run.scene.grid.size, _FEWEST_TRIALS)


def alone(run: Run, start: Candidate, k: int) -> Trial:
    """What the dispatch of least violation for this one outage achieves."""
    if k not in run.trials:
        run.optimiser.budget.report(f"trying outages alone: {len(run.trials)} so far")
        problem = Stacked(run, [k], start)
        attempt = problem.least_violation()[0] if problem.positions else None
        if attempt is None or not problem.positions:
            run.trials[k] = Trial(steady=False, secure=False)
        elif attempt.objective <= run.tolerance:
            run.trials[k] = Trial(steady=True, secure=True)
        else:
            run.trials[k] = Trial(steady=attempt.feasible, secure=False if attempt.converged else None)
    return run.trials[k]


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
