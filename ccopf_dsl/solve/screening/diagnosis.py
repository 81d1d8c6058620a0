"""Why a study is insecure: which outages cannot be secured even alone, and which only conflict."""

from collections.abc import Iterator, Sequence
from functools import partial

from attrs import evolve

from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.formulate.problem import extensive_form
from ccopf_dsl.results.state import Alone
from ccopf_dsl.solve.backend import Solution
from ccopf_dsl.solve.extensive import Extensive
from ccopf_dsl.solve.optimiser import Attempt, Optimiser
from ccopf_dsl.solve.responses import Response, determined_by_flow
from ccopf_dsl.solve.run import AloneTrial, Candidate, Pins, Run
from ccopf_dsl.solve.screening.master import Master
from ccopf_dsl.solve.screening.sequential import Sequential
from ccopf_dsl.solve.tuning import SMALL_NETWORK
from ccopf_dsl.solve.workers import ExpandedStudy, Workers


def diagnose(run: Run, best: Candidate) -> dict[int, Alone]:
    """For each failing outage, whether some dispatch survives that one alone; as far as time allows."""
    try_alone(run, best, [k for k in best.failing if k not in run.survived])
    verdicts = {k: k in run.survived or (run.trials[k].secure if k in run.trials else None) for k in best.failing}
    return {k: "securable" if secure else "not securable" for k, secure in verdicts.items() if secure is not None}


def unsecurable(run: Run, start: Candidate) -> list[int]:
    """The outages that cannot be secured even alone. Only those that no dispatch tried so far survives need a trial."""
    expanded = run.expanded
    by_rows = [k for k in start.responses if determined_by_flow(expanded.grid, expanded.states[k])]
    if _by_rows(run) and any(start.responses[k].violation for k in by_rows):
        Sequential(Master(run, by_rows, [], {}), start).probe()
    doubtful = run.with_best_responses(start.only(k for k in start.failing if k not in run.survived))
    return sorted(k for k, verdict in diagnose(run, doubtful).items() if verdict == "not securable")


def try_alone(run: Run, start: Candidate, positions: Sequence[int]) -> None:
    """Enters in `run.trials` what the best dispatch for each of these outages achieves."""
    untried, optimiser = [k for k in positions if k not in run.trials], run.optimiser
    trials: Iterator[AloneTrial] = (_trial(run, start.only([k]), k) for k in untried if not optimiser.budget.spent())
    if remote := optimiser.for_workers():
        task = partial(_apart, remote, run.leeway, run.pinned, run.corrective_steps)
        trials = run.workers.map_in_time(task, start.point, [(k, start.responses[k]) for k in untried])
    for number, (k, trial) in enumerate(zip(untried, trials, strict=False), 1):
        run.trials[k] = trial
        optimiser.budget.report(f"trying outages alone: {number} of {len(untried)}")


def _apart(
    optimiser: Optimiser,
    leeway: float,
    pinned: Pins,
    steps: dict[int, Point] | None,
    expanded: ExpandedStudy,
    point: Point,
    piece: tuple[int, Response],
) -> AloneTrial:
    """A trial in a run of its own, as a worker can do it."""
    run = Run(Workers(expanded, 1), evolve(optimiser, notices=[]), leeway=leeway, pinned=pinned, corrective_steps=steps)
    form = extensive_form(expanded.grid, [run.base(point)])
    x = form.completed(form.start)
    attempt = Attempt(form, x, True, 0.0, Solution("optimal", x), None)
    return _trial(run, Candidate(attempt, point, dict([piece])), piece[0])


def _by_rows(run: Run) -> bool:
    return run.expanded.grid.size > SMALL_NETWORK and run.optimiser.formulation.screens


def _trial(run: Run, start: Candidate, k: int) -> AloneTrial:
    steady = start.responses[k].point is not None
    if _by_rows(run) and steady and determined_by_flow(run.expanded.grid, run.expanded.states[k]):
        secure = Sequential(Master(run, [k], [], {}), start).can_secure()
        if secure is not None:
            return AloneTrial(steady=True, secure=secure)
    problem = Extensive(run, [k], start)
    if not problem.positions or not (steady or problem.has_steady_state()):
        return AloneTrial(steady=False, secure=None if run.optimiser.budget.spent() else False)
    attempt = problem.least_violation()[0]
    if problem.positions and attempt.violation <= run.tolerance:
        return AloneTrial(steady=True, secure=True)
    return AloneTrial(steady=bool(problem.positions) and attempt.feasible, secure=False if attempt.converged else None)
