"""Hands the checked periods to the check of their links, and gathers the answer."""

import math

from attrs import evolve

from ccopf_dsl.describe.objectives import sign_of
from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.results.answer import Status
from ccopf_dsl.results.links import period_notices, ramp_notices, store_results, totals, with_links
from ccopf_dsl.results.schedule import ScheduleAnswer
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.verbs import Answers
from ccopf_dsl.verify.schedule import LinkCheck


def concluded(schedule: ScheduleDescription, answers: Answers, optimiser: Optimiser) -> ScheduleAnswer:
    periods, bound, proved_by, levels = answers
    check = LinkCheck(schedule, [period.base.stored for period in periods], optimiser.tolerance, levels)
    periods = [with_links(check, t, period) for t, period in enumerate(periods)]
    answer = ScheduleAnswer(
        periods=tuple(periods),
        storage=tuple(store_results(schedule, check, periods)),
        totals=tuple(totals(schedule, check, periods)),
        backend=optimiser.backend.name,
        solvers=tuple(dict.fromkeys([*optimiser.solvers, *(name for one in periods for name in one.solvers)])),
        seconds=optimiser.budget.elapsed(),
        tolerance=optimiser.tolerance,
        notices=tuple(
            dict.fromkeys(
                [
                    *ramp_notices(schedule, periods),
                    *period_notices(schedule, periods),
                    *schedule.doubts(),
                    *optimiser.notices,
                ]
            )
        ),
        schedule=schedule,
        proven=bound == math.inf,
        proved_by=proved_by,
        stopped=next((period.stopped for period in reversed(periods) if period.stopped), None),
        reason=next((period.reason for period in reversed(periods) if period.reason), ""),
    )
    if bound is None or answer.proven:
        return answer
    sign, objective = sign_of(schedule.study.objective), answer.objective
    bound *= sign * answer.hours
    if answer.status == Status.SECURE and objective is not None and sign * bound > sign * objective:
        # Within the check's tolerance a point may be better than the bound; beyond that, the bound is wrong.
        return evolve(answer, bound=objective if abs(bound - objective) <= 1e-4 * (1 + abs(objective)) else None)
    return evolve(answer, bound=bound)
