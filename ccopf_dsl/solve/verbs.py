"""The course of a `solve` and of a `check`, from a forest of states to an answer for each of its trees."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.actions import Allowed
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.objectives import sign_of
from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.expand.links import Links
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import coupling_under
from ccopf_dsl.formulate.linked import by_period
from ccopf_dsl.formulate.requirements.objective import need_data
from ccopf_dsl.formulate.requirements.periods import total_scale
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.prices import Binding
from ccopf_dsl.results.state import MOST_STORED
from ccopf_dsl.solve.bounds.outages import Relaxation, bound_study
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.conclusion import conclude
from ccopf_dsl.solve.decisions import Decision, Decisions, as_taken
from ccopf_dsl.solve.operating import per_unit
from ccopf_dsl.solve.optimiser import Attempt, Optimiser
from ccopf_dsl.solve.order import Order
from ccopf_dsl.solve.powerflow.own import own_flow
from ccopf_dsl.solve.prices import priced, with_duals
from ccopf_dsl.solve.respond import responded
from ccopf_dsl.solve.responses import COLLAPSED, NOT_KEPT, Response, always_determined, determined_by_flow
from ccopf_dsl.solve.run import Problem, Run
from ccopf_dsl.solve.search.acting import adjusted, subtrees
from ccopf_dsl.solve.search.course import Found, search
from ccopf_dsl.solve.tree import Forest
from ccopf_dsl.solve.tuning import NOISE, Options
from ccopf_dsl.solve.workers import Workers, workers_for


class Answers(NamedTuple):
    """An answer for each tree, and what holds for them together."""

    each: list[Answer]
    bound: float | None
    """A lower bound on the sum of their objectives, each as one to minimise. Infinite if no secure dispatch exists."""
    proved_by: str
    levels: Floats | None = None
    """The MWh with which a schedule's stores start."""


@contextmanager
def run_of(
    described: Description | Forest,
    optimiser: Optimiser,
    cluster: Any = None,
    workers: int | None = None,
    options: Options | None = None,
) -> Iterator[Run]:
    """The run of a whole study or schedule. Its workers last as long as this context."""
    forest = described if isinstance(described, Forest) else Forest(described)
    with workers_for(forest, cluster, workers, optimiser.budget) as pool:
        yield Run(
            pool, optimiser, Problem(forest.bases), (options or Options()).for_size(forest.buses * forest.bases.step)
        )


def solved(run: Run, relaxation: Relaxation | None = None, start: Point | None = None) -> Answers:
    """`start` is the base state of a similar study."""
    forest, bases = run.forest, run.problem.bases
    need_data(forest[bases[0]].grid, forest[bases[0]])
    if len(bases) > 1 and not run.linked:
        return _separately(run)
    given, run = run, evolve(run, forest=forest.canonical)
    if start and (order := run.forest.order):
        start = order.canonical(forest.tree().grid, start)
    found = search(run, dict.fromkeys(bases, start) if start else None)
    bound, proved_by = found.bound, found.proved_by
    # Periods that break a limit at their nearest point stay there, so that the others can still be optimised.
    while (
        run.linked
        and found.nearest
        and len(run.problem.given_up) < len(broken := _infeasible(run, found.nearest)) < len(bases)
    ):
        found = search(run := run.on(given_up=broken))
    prices = _prices(run, found)
    if relaxation is not None:
        bound_study(run, found, relaxation)
        bound, proved_by = found.bound, found.proved_by
    if found.best and found.sampled:
        found.best = evolve(found.best, responses={**found.best.responses, **found.sampled})
    if order := run.forest.order:
        run, found, prices = given, *_as_given(run.forest, order, found, prices)
    run = run.deciding(found.decisions.by_state)
    sign, given_up = sign_of(forest.studies[0].objective), run.problem.given_up
    shared = {
        "alone": found.alone,
        "plain_cost": found.plain_cost,
        "forecast_cost": found.forecast_cost,
        "curtailed": found.curtailed,
        "continuous_objective": found.continuous_objective and sign * found.continuous_objective,
        "reason": found.reason,
        "stopped": run.stopped if found.cut_short else None,
        "backend": run.optimiser.backend.name,
    }
    facts = {k: {"nearest": given_up.get(k, found.nearest.get(k)), **shared, **prices.get(k, {})} for k in bases}
    best = found.best or Candidate({})
    answers = conclude(run, evolve(best, bases={k: at for k, at in best.bases.items() if k not in given_up}), facts)
    return Answers(
        answers if len(bases) > 1 else [_bounded(answers[0], bound, proved_by)], bound, proved_by, best.levels
    )


def checked(run: Run, reactive_limits: bool) -> Answer:
    tree = run.forest.tree()
    rules = [
        coupling_under(tree.grid, tree.base.energised, tree.study.coupling),
        *(coupling_under(tree.grid, tree.base.energised, rule) for rule in tree.study.rules),
        *(run.forest[k].coupling for k in run.forest.samples[:1]),
    ]
    reactive_limits = reactive_limits or any(coupling.switching.any() for coupling in rules)
    point = own_flow(tree.system, tree.base, run.optimiser.notices, reactive_limits=reactive_limits)
    if point is None:
        reason = "the power flow of the case's own set-points found no steady state; `solve` looks for better ones"
        facts = {"no_point": Status.INFEASIBLE, "backend": "check", "reason": reason}
        return conclude(run, Candidate({}), {0: facts})[0]
    return _checked_at(run, Candidate({0: point}), "check")


def monte_carlo(run: Run, result: Answer) -> Answer:
    """The run's study at the result's dispatch. The forecast's states keep the points that the result holds."""
    grid, own = run.forest.tree().grid, result.states[: len(result.study.nodes) + 1]
    points = {
        k: per_unit(grid, one.operating)
        for k, one in enumerate(own)
        if one.stored or (one.solved and run.forest[k].has_children)
    }
    responses = {k: evolve(COLLAPSED, point=at, passes=True) for k, at in points.items() if k}
    run = run.deciding(as_taken(own))
    return _checked_at(run, Candidate({0: points[0]}, responses), "monte-carlo")


def _checked_at(run: Run, at: Candidate, backend: str) -> Answer:
    run, study = run.on(states=run.forest.solvable([0]), on_steps=True), run.forest.studies[0]
    inner, states = run.forest.ancestors(run.problem.states), run.problem.states
    # A state that a power flow determines is solved as it is checked, unless its children need its point first.
    later = {k for own in subtrees(run).values() for k in own[1:]} if backend == "check" else ()
    every = always_determined(run.forest.tree().base)
    first = [k for k in states if k in inner or not (every or k in later or determined_by_flow(run.forest[k]))]
    at = responded(run, at, first, optimise=not study.lists_actions or backend != "check")
    run, at = adjusted(run, at) if backend == "check" else (run, at)
    return conclude(run, at, {0: {"backend": backend}})[0]


def with_remedies(run: Run, allowed: Allowed | None, verb: Callable[[], Answer]) -> Answer:
    """The verb's answer, with remedies if any are allowed. A quarter of the time limit is kept for the remedies."""
    if allowed is None:
        return verb()
    from ccopf_dsl.solve.remedies.search import remedied

    whole, run.budget.seconds = run.budget.seconds, 0.75 * run.budget.seconds
    answer = verb()
    run.budget.seconds = whole
    return remedied(run, answer, allowed)


def judged(run: Run, points: Sequence[Point], backend: str) -> Answer:
    """The answer at points found elsewhere: the base state's, then that of each state that is not skipped."""
    responses = {k: evolve(COLLAPSED, point=at) for k, at in zip(run.forest.solvable([0]), points[1:], strict=True)}
    return conclude(run, Candidate({0: points[0]}, responses), {0: {"backend": backend}})[0]


def _separately(run: Run) -> Answers:
    """Trees with no link between them are separate searches. Each takes its share of the time that is left."""
    bases, remote, answers = run.problem.bases, run.optimiser.for_workers(), list[Answer]()
    lanes = 1 if remote is None else run.workers.lanes(len(bases))
    shares = [(base, min(lanes / (len(bases) - done), 0.9)) for done, base in enumerate(bases)]
    task = partial(_one_tree, remote or run.optimiser, run.options)
    for answer in run.workers.map(task, shares, in_time=True, here=remote is None):
        answers.append(answer)
        run.budget.report(f"{len(answers)} of {len(bases)} periods solved")
    answers += unsolved(run, run.forest.studies[len(answers) :])
    schedule, sign = run.forest.described, sign_of(answers[0].study.objective)
    assert isinstance(schedule, ScheduleDescription)
    bounds = [-math.inf if one.bound is None else sign * one.bound for one in answers]
    bound = float(np.dot(bounds, schedule.durations)) / schedule.period_hours
    bound = math.inf if any(one.proven for one in answers) else bound
    return Answers(answers, bound if bound > -math.inf else None, max(one.proved_by for one in answers))


def unsolved(run: Run, periods: Sequence[Description]) -> list[Answer]:
    """The answers of periods that the run had no time for. They are all alike, and there may be thousands."""
    reason = "the run ended before every period was solved"
    facts = {"stopped": run.stopped, "reason": reason, "backend": run.optimiser.backend.name}
    blank = conclude(run, Candidate({}), {0: facts} if periods else {})
    return [evolve(blank[0], study=study) for study in periods]


def _one_tree(optimiser: Optimiser, options: Options, forest: Forest, piece: tuple[int, float]) -> Answer:
    own = evolve(optimiser, budget=optimiser.budget.share(piece[1]), notices=[], solvers={})
    (answer,) = solved(Run(Workers(forest, 1, own.budget), own, Problem([piece[0]]), options)).each
    forest.release(piece[0])
    return answer


def _as_given(
    canonical: Forest, order: Order, found: Found, facts: dict[int, dict[str, Any]]
) -> tuple[Found, dict[int, dict[str, Any]]]:
    """What the search found in the canonical order, in the user's own."""
    places, best, buses = [0, *(order.outages + 1).tolist()], found.best, np.argsort(order.buses)
    grid = canonical.tree().grid

    def position(k: int) -> int:
        return k - k % len(places) + places[k % len(places)]

    def restored(k: int, response: Response) -> Response:
        if response.point is None or not len(response.point.vm):
            return response
        # In a small result, a power flow is run again, so that it gives the very point that `check` would.
        again = response.by_flow and len(places) * grid.size <= MOST_STORED and not canonical[k].has_children
        return evolve(response, point=NOT_KEPT if again else order.as_given(grid, response.point))

    if best is not None:
        responses = {position(k): restored(k, one) for k, one in best.responses.items()}
        best = Candidate({0: order.as_given(grid, best.bases[0])}, responses)
    nearest = {k: order.as_given(grid, point) for k, point in found.nearest.items()}
    facts = {k: own | {"prices": own["prices"].at(buses)} for k, own in facts.items()}
    decisions = Decisions({position(k): Decision(one.actions) for k, one in found.decisions.by_state.items() if k})
    alone = {position(k): one for k, one in found.alone.items()}
    return evolve(found, best=best, nearest=nearest, alone=alone, decisions=decisions), facts


def _infeasible(run: Run, nearest: Mapping[int, Point]) -> dict[int, Point]:
    nearest = {**nearest, **run.problem.given_up}
    answers = conclude(run, Candidate({}), {k: {"nearest": at, "backend": ""} for k, at in nearest.items()})
    return {k: nearest[k] for k, answer in zip(nearest, answers, strict=True) if answer.status == Status.INFEASIBLE}


def _prices(run: Run, found: Found) -> dict[int, dict[str, Any]]:
    """The prices, by base state. Where limits are broken there are none, since multipliers only echo the penalty."""
    best, forest = found.best, run.forest
    if best is None or best.attempt is None:
        return {}
    if forest.samples and run.budget.spent():
        run.optimiser.notices.append("there are no prices, since the time that was left went to checking the samples")
        return {}
    broken = {forest.base_of(k) for k in best.failing if best.responses[k].point and k not in found.set_aside}
    spreads = forest.links and (len(forest.links.ramped) or forest.links.totals)
    if len(broken) == len(best.bases) or (broken and spreads) or run.known.overruns:
        return {}
    attempt = with_duals(run.optimiser, best.attempt)
    if attempt is None or attempt.duals is None:
        run.optimiser.notices.append("the solver gave no multipliers for this point, so there are no prices")
        return {}
    facts: dict[int, dict[str, Any]] = {}
    for base, part in zip(best.bases, _by_tree(attempt), strict=True):
        if part.duals is not None and base not in broken and base not in run.problem.given_up:
            facts[base] = priced(part, part.duals, run.optimiser.notices)
    if facts and run.linked and forest.links:
        facts[max(facts)]["binding"] += tuple(_binding_totals(forest.links, attempt))
    return facts


def _binding_totals(links: Links, attempt: Attempt) -> Iterator[Binding]:
    form = attempt.form
    for k, limit in enumerate(links.totals if attempt.duals else ()):
        (row,) = form.positions(f"total_{k}")
        if attempt.duals and form.gaps(attempt.x)[form.rows.name][row] < 100 * NOISE:
            price = (
                abs(attempt.duals[form.rows.name][row])
                * links.hours.mean()
                / total_scale(limit, links, form.grid.base_mva)
            )
            yield Binding("base", "total", f"limit {limit.label}", float(price), limit.own_unit, limit.label)


def _by_tree(attempt: Attempt) -> list[Attempt]:
    """What an attempt says of each tree's own form."""
    parts = attempt.form.parts
    if not parts or attempt.duals is None:
        return [attempt]
    columns = np.split(attempt.x, np.cumsum([len(part.lower) for part in parts]))
    each = zip(parts, columns, by_period(attempt.form, attempt.duals), strict=False)
    return [
        evolve(attempt, form=part, x=x, duals={k: v / part.weight for k, v in duals.items()}) for part, x, duals in each
    ]


def _bounded(answer: Answer, bound: float | None, proved_by: str) -> Answer:
    """The answer with the bound, unless a checked point contradicts that."""
    sign = sign_of(answer.study.objective)
    if bound is None:
        return answer
    if answer.status == Status.SECURE and answer.objective is not None:
        if bound > sign * answer.objective + 1e-4 * (1 + abs(answer.objective)):
            notice = "the bound is left out: this dispatch is cheaper, within the check's tolerance"
            return evolve(answer, notices=(*answer.notices, notice))
        bound = min(bound, sign * answer.objective)
    proven = bound == math.inf
    return evolve(answer, proven=proven, bound=None if proven else sign * bound, proved_by=proved_by)
