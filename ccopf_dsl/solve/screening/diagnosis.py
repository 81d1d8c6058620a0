"""Why a study is insecure: which outages cannot be secured even alone, and which only conflict."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

from attrs import evolve

from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.formulate.problem import extensive_form
from ccopf_dsl.results.state import Alone
from ccopf_dsl.solve.backend import Solution
from ccopf_dsl.solve.extensive import Extensive
from ccopf_dsl.solve.optimiser import Attempt, Optimiser
from ccopf_dsl.solve.responses import Response, fits_rows
from ccopf_dsl.solve.run import AloneTrial, Candidate, Pins, Run
from ccopf_dsl.solve.screening.master import Master
from ccopf_dsl.solve.screening.sequential import Sequential
from ccopf_dsl.solve.tuning import SMALL_NETWORK, WHOLE_BUSES
from ccopf_dsl.solve.workers import ExpandedStudy, Workers

_GROUP = 64


def diagnose(run: Run, best: Candidate) -> dict[int, Alone]:
    """For each failing outage, whether some dispatch survives that one alone; as far as time allows."""
    try_alone(run, best, _doubtful(run, best).failing)
    verdicts = {k: k in run.survived or (run.trials[k].secure if k in run.trials else None) for k in best.failing}
    return {k: "securable" if secure else "not securable" for k, secure in verdicts.items() if secure is not None}


def unsecurable(run: Run, start: Candidate) -> list[int]:
    """The outages that cannot be secured even alone. Only those that no dispatch tried so far survives need a trial."""
    _probe(run, _doubtful(run, start))
    doubtful = run.with_best_responses(_doubtful(run, start))
    return sorted(k for k, verdict in diagnose(run, doubtful).items() if verdict == "not securable")


def _doubtful(run: Run, candidate: Candidate) -> Candidate:
    return candidate.only(k for k in candidate.failing if k not in run.survived)


def _probe(run: Run, start: Candidate) -> None:
    expanded = run.expanded
    by_rows = [k for k in start.responses if fits_rows(expanded.grid, expanded.states[k])]
    if _by_rows(run) and any(start.responses[k].strain for k in by_rows):
        Sequential(Master(run, by_rows, [], {}), start.only(by_rows)).probe()


def try_alone(run: Run, start: Candidate, positions: Sequence[int]) -> None:
    """Enters in `run.trials` what the best dispatch for each of these outages achieves."""
    optimiser, remote = run.optimiser, run.optimiser.for_workers()
    groups = _alike(run, start.only(k for k in positions if k not in run.trials))
    trials: Iterator[dict[int, AloneTrial]] = (_trials(run, start.only(group)) for group in groups)
    if remote is not None:
        task = partial(_apart, remote, run.leeway, run.corrective_steps)
        pieces = [(start.only(group).responses, run.pins(group[0])) for group in groups]
        trials = run.workers.map_in_time(task, start.point, pieces)
    for found in trials:
        run.trials |= found
        optimiser.budget.report(f"trying outages alone: {len(run.trials)} so far")


def _alike(run: Run, start: Candidate) -> list[list[int]]:
    """The states in groups that pass the same limit furthest, so that one dispatch may well secure them all."""
    groups = defaultdict(list)
    for k in start.failing:
        response = start.responses[k]
        limit = response.limits[response.excess.argmax()] if len(response.limits) else -1 - k
        groups[run.expanded.states[k].period, limit].append(k)
    return [group[first : first + _GROUP] for group in groups.values() for first in range(0, len(group), _GROUP)]


def _apart(
    optimiser: Optimiser,
    leeway: float,
    steps: dict[int, Point] | None,
    expanded: ExpandedStudy,
    point: Point,
    piece: tuple[dict[int, Response], Pins],
) -> dict[int, AloneTrial]:
    """Trials in a run of their own, as a worker can do them."""
    responses, pinned = piece
    run = Run(Workers(expanded, 1), evolve(optimiser, notices=[]), leeway=leeway, pinned=pinned, corrective_steps=steps)
    form = extensive_form(expanded.grid, [run.base(point)])
    x = form.completed(form.start)
    return _trials(run, Candidate(Attempt(form, x, True, 0.0, Solution("optimal", x), None), point, responses))


def _trials(run: Run, start: Candidate) -> dict[int, AloneTrial]:
    """A dispatch that secures one of these states is tried on those that are left."""
    found: dict[int, AloneTrial] = {}
    for k in start.failing:
        if k in run.survived:
            found[k] = AloneTrial(steady=True, secure=True)
        elif not run.optimiser.budget.spent():
            found[k], attempt = _trial(run, start.only([k]), k)
            if attempt is not None:
                run.assess(attempt, [other for other in _doubtful(run, start).failing if other not in found])
    return found


def _by_rows(run: Run) -> bool:
    return run.expanded.grid.size > SMALL_NETWORK and run.optimiser.formulation.screens


def _trial(run: Run, start: Candidate, k: int) -> tuple[AloneTrial, Attempt | None]:
    """With the dispatch that secures the state, if there is one."""
    steady = start.responses[k].point is not None
    if (
        _by_rows(run)
        and steady
        and not start.responses[k].untied
        and fits_rows(run.expanded.grid, run.expanded.states[k])
    ):
        sequential = Sequential(Master(run, [k], [], {}), start)
        secure = sequential.can_secure()
        # Where rows lead nowhere the whole state has a try, unless that would take minutes.
        if secure is None and run.expanded.grid.size > WHOLE_BUSES and not run.optimiser.budget.spent():
            secure = False
        if secure is not None:
            return AloneTrial(steady=True, secure=secure), sequential.best.attempt if secure else None
    problem = Extensive(run, [k], start)
    if not problem.positions or not (steady or problem.has_steady_state()):
        return AloneTrial(steady=False, secure=None if run.optimiser.budget.spent() else False), None
    attempt = problem.nearest_to_ties() if start.responses[k].untied and run.by_moves else problem.least_violation()[0]
    if problem.positions and attempt.violation <= run.tolerance:
        return AloneTrial(steady=True, secure=True), attempt
    return AloneTrial(bool(problem.positions) and attempt.feasible, False if attempt.converged else None), None
