"""Why a study is insecure: which outages cannot be secured even alone, and which only conflict."""

from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.search import Alone
from ccopf_dsl.solve.stacked import Stacked

# Each trial optimises two copies of the network, so on a large one only the worst outages get one.
_BUSES_TRIED = 40_000


def diagnose(run: Run, best: Candidate) -> dict[int, Alone]:
    """For as many failing outages as is affordable, whether some dispatch survives that one alone."""
    failing = best.failing
    if len(best.responses) == 1:
        return {} if run.optimiser.budget.spent() else dict.fromkeys(failing, "not securable")
    alone: dict[int, Alone] = {k: "securable" for k in failing if k in run.survived}
    trials = [k for k in failing if k not in alone][: max(_BUSES_TRIED // run.scene.grid.size, 5)]
    for done, k in enumerate(trials):
        run.optimiser.budget.report(f"trying outages alone: {done} of {len(trials)}")
        problem = Stacked(run, [k], best)
        attempt = problem.least_violation()[0] if problem.positions else None
        if run.optimiser.budget.spent():
            break
        if attempt is None or not problem.positions:
            alone[k] = "not securable"
        elif attempt.feasible:
            alone[k] = "securable" if attempt.objective <= run.tolerance else "not securable"
    return alone
