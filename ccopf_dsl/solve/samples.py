"""How one sample responds to a dispatch. The search's scans and the check's Monte Carlo both do this."""

from collections.abc import Sequence

from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.respond import responded
from ccopf_dsl.solve.responses import determined_by_flow
from ccopf_dsl.solve.run import Run


def sample_responses(run: Run, at: Candidate, forecast: Sequence[int], *, every: bool) -> Candidate:
    """`run` is that of `Run.each_sample`, and `forecast` says which of the forecast's states the sample repeats.

    Unless `every` state is asked for, the last ones that a power flow determines are left for the check to solve.
    """
    forest, (own,) = run.forest, run.problem.states
    states = [own, *(own + k for k in forecast)]
    if not every and determined_by_flow(forest[own]):
        states = [k for k in states if k == own or forest[k].has_children or not determined_by_flow(forest[k])]
    return responded(run, at, states, optimise=True)
