"""Long outage lists: only what binds enters the optimisation."""

from ccopf_dsl.solve.run import Candidate, Run


def screened(run: Run, start: Candidate) -> Candidate:
    from ccopf_dsl.solve.search import _stacked

    return _stacked(run, start)
