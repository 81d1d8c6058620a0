"""The course of a `solve` and of a `check`, from the expanded study to its answer."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from attrs import evolve

from ccopf_dsl.describe.actions import Allowed
from ccopf_dsl.describe.objectives import sign_of
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import ties_under
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.prices import Binding, Prices
from ccopf_dsl.solve.bounds.outages import Relaxation, bound_study
from ccopf_dsl.solve.conclusion import conclude
from ccopf_dsl.solve.powerflow.own import own_flow
from ccopf_dsl.solve.prices import binding_limits, nodal_prices, with_duals
from ccopf_dsl.solve.responses import COLLAPSED, Response, needs_corrective_solve
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.screening.diagnosis import diagnose
from ccopf_dsl.solve.search import SearchResult, search

T = TypeVar("T")


def solved(run: Run, relaxation: Relaxation | None) -> Answer:
    found = search(run)
    best, study = found.best, run.expanded.study
    sign = sign_of(study.objective)
    prices, binding = _priced(run, best)
    if best is not None and run.set_aside:
        aside = run.with_best_responses(run.completed(best.only([]), run.set_aside))
        best = found.best = evolve(best, responses=best.responses | aside.responses)
    if best is not None and best.failing:
        found.alone = diagnose(run, best)
    if relaxation is not None:
        bound_study(run, found, binding, relaxation)
    cut_short = "interrupted" if run.optimiser.budget.interrupted else "time limit"
    answer = conclude(
        run,
        best.point if best else found.nearest,
        best.responses if best else {},
        outages=best is not None,
        alone=found.alone,
        prices=prices,
        binding=tuple(binding),
        plain_cost=found.plain_cost,
        continuous_objective=None if found.continuous_objective is None else sign * found.continuous_objective,
        reason=found.reason,
        stopped=cut_short if found.cut_short else None,
        backend=run.optimiser.backend.name,
    )
    return _bounded(answer, found)


def checked(run: Run, reactive_limits: bool) -> Answer:
    expanded = run.expanded
    rules = [
        ties_under(expanded.grid, expanded.base.energised, expanded.study.coupling),
        *(state.tied for state in expanded.states),
    ]
    reactive_limits = reactive_limits or any(ties.switching.any() for ties in rules)
    point = own_flow(expanded.grid, expanded.base, run.optimiser.notices, reactive_limits=reactive_limits)
    if point is None:
        reason = "the power flow of the case's own set-points found no steady state; `solve` looks for better ones"
        return conclude(run, None, {}, no_point=Status.INFEASIBLE, backend="check", reason=reason)
    run.corrective_steps = {}
    # A state that a power flow determines is solved as it is checked. The others may need a better response first.
    flows = run.flows(
        point, [k for k in expanded.solvable if needs_corrective_solve(expanded.grid, expanded.states[k], COLLAPSED)]
    )
    flows |= run.improved(point, flows, run.needing_corrective_solve(flows))
    return conclude(run, point, {k: flows.get(k) for k in expanded.solvable}, backend="check")


def with_remedies(run: Run, allowed: Allowed | None, verb: Callable[[Run, T], Answer], option: T) -> Answer:
    """The verb's answer and, if any are allowed, its remedies, which keep a quarter of the time limit."""
    if allowed is None:
        return verb(run, option)
    from ccopf_dsl.solve.remedies.search import remedied

    budget = run.optimiser.budget
    whole, budget.seconds = budget.seconds, 0.75 * budget.seconds
    answer = verb(run, option)
    budget.seconds = whole
    return remedied(run, answer, allowed)


def judged(run: Run, points: Sequence[Point], backend: str) -> Answer:
    """The answer at points found elsewhere: the base state's, then that of each outage that is not skipped."""
    responses: dict[int, Response] = {
        k: evolve(COLLAPSED, point=point) for k, point in zip(run.expanded.solvable, points[1:], strict=True)
    }
    return conclude(run, points[0], responses, backend=backend)


def _priced(run: Run, best: Candidate | None) -> tuple[Prices | None, list[Binding]]:
    """Where limits had to be broken, multipliers would only echo the penalty on that."""
    if best is None or any(best.responses[k].point for k in best.failing):
        return None, []
    attempt = with_duals(run.optimiser, best.attempt)
    if attempt is None or attempt.duals is None:
        run.optimiser.notices.append("the solver gave no multipliers for this point, so there are no prices")
        return None, []
    prices = nodal_prices(attempt.form, attempt.duals)
    return Prices(prices.real, prices.imag), binding_limits(attempt, attempt.duals)


def _bounded(answer: Answer, found: SearchResult) -> Answer:
    """The answer with the bound, unless a checked point contradicts that."""
    bound, sign = found.bound, sign_of(answer.study.objective)
    if bound is None:
        return answer
    if answer.status == Status.SECURE and answer.objective is not None:
        if bound > sign * answer.objective + 1e-4 * (1 + abs(answer.objective)):
            notice = "the bound is left out: this dispatch is cheaper, within the check's tolerance"
            return evolve(answer, notices=(*answer.notices, notice))
        bound = min(bound, sign * answer.objective)
    proven = bound == math.inf
    return evolve(answer, proven=proven, bound=None if proven else sign * bound, proved_by=found.proved_by)
