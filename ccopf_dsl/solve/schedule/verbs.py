"""The course of a schedule's `solve`: the search, apart or linked, and then the check of every period and link."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from attrs import evolve

from ccopf_dsl.describe.objectives import sign_of
from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.formulate.requirements.objective import need_data
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.prices import Prices
from ccopf_dsl.results.schedule import ScheduleAnswer
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.conclusion import conclude
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.prices import binding_limits, nodal_prices, with_duals
from ccopf_dsl.solve.responses import Response
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.schedule.conclusion import concluded
from ccopf_dsl.solve.schedule.forms import period_attempts
from ccopf_dsl.solve.schedule.one_way import OneWayOptimiser
from ccopf_dsl.solve.schedule.periods import ExpandedSchedule, PeriodWorkers
from ccopf_dsl.solve.schedule.run import LinkedRun
from ccopf_dsl.solve.screening.diagnosis import diagnose
from ccopf_dsl.solve.search import search
from ccopf_dsl.solve.verbs import solved
from ccopf_dsl.solve.workers import ExpandedStudy, Workers, workers_for


class _Found(NamedTuple):
    """What the search leaves of one period, for the check."""

    point: Point | None
    responses: dict[int, Response]
    facts: dict[str, Any]


def scheduled(schedule: ScheduleDescription, optimiser: Optimiser, cluster: Any, count: int | None) -> ScheduleAnswer:
    expanded: Any = ExpandedSchedule(schedule)
    need_data(expanded.grid, expanded.base)
    if not expanded.links and expanded.count == 1:
        with workers_for(expanded.period(0), cluster, count, optimiser.budget) as own:
            return _gathered(schedule, [solved(Run(own, optimiser), None)], optimiser)
    with workers_for(expanded, cluster, count, optimiser.budget, PeriodWorkers) as workers:
        return _linked(workers, optimiser) if expanded.links else _apart(workers, optimiser)


def _apart(workers: PeriodWorkers, optimiser: Optimiser) -> ScheduleAnswer:
    expanded, budget, remote = workers.expanded, optimiser.budget, optimiser.for_workers()
    periods: list[Answer] = []
    # Each period may take its share of the time that is left when it starts.
    lanes = 1 if remote is None else workers.lanes
    shares = {t: min(lanes / (expanded.count - t), 0.9) for t in range(expanded.count)}
    if remote is None:
        found: Iterator[Answer] = (
            _alone(optimiser, expanded.period(t), shares[t]) for t in shares if not budget.spent()
        )
    else:
        found = workers.each_period(partial(_alone, remote), shares, in_time=True)
    for answer in found:
        periods.append(answer)
        budget.report(f"{len(periods)} of {expanded.count} periods solved")
    nothing = _Found(None, {}, {"stopped": _stopped(budget), "reason": "the run ended before every period was solved"})
    periods += [_checked(optimiser, expanded.period(t), nothing) for t in range(len(periods), expanded.count)]
    return _gathered(expanded.schedule, periods, optimiser)


def _gathered(schedule: ScheduleDescription, periods: Sequence[Answer], optimiser: Optimiser) -> ScheduleAnswer:
    bounds = [period.bound for period in periods]
    return concluded(
        schedule,
        periods,
        optimiser,
        bound=None if None in bounds else sum(bound or 0.0 for bound in bounds),
        proven=any(period.proven for period in periods),
        proved_by=next((period.proved_by for period in periods if period.proved_by), ""),
        stopped=next((period.stopped for period in reversed(periods) if period.stopped), None),
        reason=next((period.reason for period in reversed(periods) if period.reason), ""),
    )


def _alone(optimiser: Optimiser, expanded: ExpandedStudy, share: float) -> Answer:
    own = evolve(optimiser, budget=optimiser.budget.share(share), notices=[], solvers={})
    return solved(Run(Workers(expanded, 1), own), None)


def _linked(workers: PeriodWorkers, given: Optimiser) -> ScheduleAnswer:
    optimiser = OneWayOptimiser(given.backend, given.budget, given.tolerance)
    run, expanded = LinkedRun(workers, optimiser), workers.expanded
    found = search(run)
    bound, proved_by = found.bound, found.proved_by
    while found.nearest is not None and _give_up(run, found.nearest) and len(run.given_up) < expanded.count:
        found = search(run)
    best, alone = found.best, {}
    priced = _priced(run, best)
    if best is not None and run.set_aside:
        aside = run.with_best_responses(run.completed(best.only([]), run.set_aside))
        best = evolve(best, responses=best.responses | aside.responses)
    if best is not None and best.failing:
        alone = diagnose(run, best)

    stopped = _stopped(optimiser.budget) if found.cut_short else None
    unexplained = best is None and len(run.given_up) < expanded.count and not found.reason
    reason = "the solver found no usable point; try another backend" if unexplained else found.reason
    shared = {"reason": reason, "stopped": stopped}
    work = {t: _Found(run.given_up.get(t), {}, {"outages": False, **shared}) for t in range(expanded.count)}
    if best is not None:
        for t in work.keys() - run.given_up.keys():
            facts = {"alone": expanded.of_period(alone, t), **shared, **priced.get(t, {})}
            work[t] = _Found(expanded.part(best.point, t), expanded.of_period(best.responses, t), facts)
    periods = []
    plain = Optimiser(optimiser.backend, optimiser.budget, optimiser.tolerance, solvers=optimiser.solvers)
    for answer in workers.each_period(partial(_checked, plain), work, in_time=False):
        periods.append(answer)
        optimiser.budget.report(f"checking: {len(periods)} of {expanded.count} periods")
    proven = bound == math.inf
    bound = None if bound is None or proven else sign_of(expanded.study.objective) * bound
    return concluded(expanded.schedule, periods, optimiser, bound=bound, proven=proven, proved_by=proved_by, **shared)


def _give_up(run: LinkedRun, nearest: Point) -> bool:
    """Leaves the periods that break a limit at the nearest point, so that the others can still be optimised."""
    expanded, before = run.expanded, len(run.given_up)
    for t in (t for t in range(expanded.count) if t not in run.given_up):
        point = expanded.part(nearest, t)
        if (
            _checked(run.optimiser, expanded.period(t), _Found(point, {}, {"outages": False})).status
            == Status.INFEASIBLE
        ):
            run.given_up[t] = point
    return len(run.given_up) > before


def _priced(run: LinkedRun, best: Candidate | None) -> dict[int, dict[str, Any]]:
    """By period. Where limits had to be broken, multipliers only echo the penalty on that; and ramps pass it on."""
    if best is None:
        return {}
    expanded = run.expanded
    broken = {k // expanded.outages for k in best.failing if best.responses[k].point}
    if broken and len(expanded.links.ramped):
        return {}
    attempt = with_duals(run.optimiser, best.attempt)
    if attempt is None or attempt.duals is None:
        run.optimiser.notices.append("the solver gave no multipliers for this point, so there are no prices")
        return {}
    names = {one.name: one.outage.label for one in expanded.states}
    found = {}
    for t, part in enumerate(period_attempts(attempt)):
        if part.duals is not None and t not in broken and t not in run.given_up:
            prices, binding = nodal_prices(part.form, part.duals), binding_limits(part, part.duals)
            named = tuple(one._replace(state=names.get(one.state, one.state)) for one in binding)
            found[t] = {"prices": Prices(prices.real, prices.imag), "binding": named}
    return found


def _checked(optimiser: Optimiser, expanded: ExpandedStudy, found: _Found) -> Answer:
    run = Run(Workers(expanded, 1), optimiser)
    return conclude(run, found.point, found.responses, backend=optimiser.backend.name, **found.facts)


def _stopped(budget: Budget) -> Any:
    return "interrupted" if budget.interrupted else "time limit"
