"""The course of the search for the best secure dispatch.

1. Solve the plain OPF. If the study asks for it, set aside the outages that cannot be secured even alone.
2. Run the loop on the other outages, with every discrete choice relaxed.
3. If the backend has a global search, let it improve and bound that answer.
4. Take in the samples that matter, and choose those that may fail.
5. Make the other discrete choices, running the loop again for each batch of them. Find each state's actions.
6. Try each outage that still fails alone, to tell a conflict from a hopeless case.
"""

import math
from collections.abc import Mapping
from contextlib import suppress

from attrs import define, evolve, field

from ccopf_dsl.describe.choices import may_switch
from ccopf_dsl.describe.objectives import COSTS
from ccopf_dsl.describe.values import listed
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.formulate.options import ActiveSet, StateOptions
from ccopf_dsl.results.state import Alone, Move
from ccopf_dsl.solve.backend import Backend, OutOfTimeError
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.decisions import Decisions
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.respond import responded
from ccopf_dsl.solve.responses import Response
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.acting import acted, adjusted
from ccopf_dsl.solve.search.actions import fired
from ccopf_dsl.solve.search.diagnosis import diagnose, unsecurable
from ccopf_dsl.solve.search.discrete import Solved, decided
from ccopf_dsl.solve.search.loop import minimise
from ccopf_dsl.solve.search.plain import plain_opf
from ccopf_dsl.solve.search.samples import Samples, against


@define
class Found:
    best: Candidate | None = None
    """With a response for every state that the study does not skip."""
    set_aside: set[int] = field(factory=set)
    nearest: Mapping[int, Point] = field(factory=dict)
    """If there is no candidate: the base points that came closest to meeting their limits."""
    plain_cost: float | None = None
    forecast_cost: float | None = None
    curtailed: tuple[Move, ...] | None = None
    continuous_objective: float | None = None
    bound: float | None = None
    proved_by: str = ""
    reason: str = ""
    """Why there is no candidate, or why the search was cut short."""
    cut_short: bool = False
    alone: dict[int, Alone] = field(factory=dict)
    start: Candidate | None = None
    """The optimum without outages, with the states' responses to it."""
    decisions: Decisions = field(factory=Decisions)
    sampled: Mapping[int, Response] = field(factory=dict)
    """The samples' responses to the best candidate, where the check could not repeat them by a power flow."""


def search(run: Run, start: Mapping[int, Point] | None = None) -> Found:
    """`start` has the base states of a similar study."""
    found, everything, solved, study = Found(), list[int](), None, run.forest.studies[0]
    stepped = any(setting.stepped.any() for setting in run.forest.tree(run.problem.bases[0]).grid.settings)
    with suppress(OutOfTimeError):
        # Without a plain OPF there is no answer at all, so that may take more than this search's share of the time.
        own, run = run.optimiser, evolve(run, optimiser=evolve(run.optimiser, budget=run.budget.whole or run.budget))
        everything = run.forest.solvable(k for k in run.in_time(run.problem.bases) if k not in run.problem.given_up)
        _admit(run := run.on(states=everything))
        run, plain, found.nearest, found.reason = plain_opf(run, start)
        run = evolve(run, optimiser=own)
        if plain is not None:
            found.plain_cost, solved = _plain_cost(run, plain), _from_a_secure_point(_secured(run, plain, found))
        found.cut_short = run.budget.spent()
        if type(run.optimiser.backend).search is not Backend.search and not (stepped or found.cut_short or _acts(run)):
            # A bound on the forecast's problem says nothing of the expected cost.
            solved = solved if study.objective == "expected-cost" else _searched_globally(run, solved, found)
    if solved is None:
        found.cut_short = run.budget.spent() and found.bound is None
    else:
        samples = study.uncertainty and Samples(study.uncertainty, list(solved.run.problem.states))
        if samples:
            alone = decided(solved) or solved
            alone = acted(alone, found.start or alone.best) if study.lists_actions else alone
            solved = samples.secured(solved)
        found.continuous_objective = solved.best.objective if stepped and not run.linked else None
        if (final := decided(solved)) is None and stepped:
            # The check then says which settings are between their steps.
            run.optimiser.notices.append("no base state was found with the controls on their steps; try steps=False")
        if study.lists_actions:
            final = acted(final or solved, found.start or solved.best)
        if samples and final and final is not solved:
            final = samples.settled(final)
        found.cut_short |= bool(samples or final is not solved) and run.budget.spent()
        run, best, _ = final or solved
        everything = sorted({*everything, *best.responses})
        if found.set_aside:
            aside, best = adjusted(
                run.on(states=sorted(found.set_aside)), responded(run, best, everything, optimise=True)
            )
            run = evolve(run, forest=aside.forest)
        # A state may have passed while any number of units could still move.
        run.known.securable -= {k for k in best.failing if run.forest.decisions[k].units}
        found.best, found.decisions = best, run.forest.decisions
        found.alone = diagnose(run, found.best)
        if samples:
            found.sampled, (found.forecast_cost, found.curtailed) = samples.responses, against(run, alone.best, best)
    _explain(run, found)
    return found


def _acts(run: Run) -> bool:
    """Whether a state's equations are chosen as the search goes, so that no one form can bound the answer."""
    study = run.forest.studies[0]
    return bool(study.schemes or may_switch(study.rules) or any(node.generator_changes for node in study.nodes))


def _admit(run: Run) -> None:
    """A backend that takes no cuts gets the whole study, or refuses it before any work is done."""
    if not run.optimiser.formulation.takes_cuts:
        states = (
            StateOptions(s, active_set=ActiveSet.unsaturated(s))
            for s in map(run.forest.__getitem__, run.problem.states)
        )
        run.optimiser.admit(run.form([*run.bases(), *states]))


def _plain_cost(run: Run, plain: Attempt) -> float | None:
    """The cost of the plain OPF; None if its objective holds more than the cost of generation."""
    study, settings = run.forest.studies[0], plain.points[0].settings
    sheds = "shed" in settings and settings["shed"].max() > run.tolerance
    comparable = study.objective in COSTS and not (study.weight(None) or sheds or run.linked)
    return plain.objective if plain.converged and comparable else None


def _secured(run: Run, plain: Attempt, found: Found) -> Solved:
    run, start = fired(run, responded(run, Candidate.of(plain), run.problem.states))
    found.start = start
    if run.forest.studies[0].unsecurable == "set-aside":
        if may_switch(run.forest.studies[0].rules):
            run, start = adjusted(run, start, tidy=False)
        aside = unsecurable(run, start)
        found.set_aside = {k for k in start.responses if aside & {k, *run.forest.ancestors([k])}}
        run = run.on(states=[k for k in start.responses if k not in found.set_aside])
    best, model, _ = minimise(run, start.only(run.problem.states))
    assert best is not None, "the start itself is a candidate"
    return Solved(run, best, model)


def _from_a_secure_point(solved: Solved) -> Solved:
    """A few outages that each can be secured may fail only at this local optimum. A search with no costs leaves it."""
    run, best, model = solved
    violated, study = [k for k in best.failing if best.responses[k].point], run.forest.studies[0]
    if not 0 < len(violated) <= run.options.patience or study.lists_actions or len(run.problem.bases) > 1:
        return solved
    alone = diagnose(run, best)
    if any(alone.get(k) != "securable" for k in violated):
        return solved
    secure = minimise(run.on(cost_weight=0.0), best).best
    if secure is None or secure.infeasibility or len(secure.collapsed) > len(best.collapsed):
        return solved
    found, model, _ = minimise(run, secure, model)
    return Solved(run, found, model) if found and found.beats(best, run.options.violation_tolerance) else solved


def _searched_globally(run: Run, local: Solved | None, found: Found) -> Solved | None:
    """Runs the backend's global search. Piecewise coupling constraints are relaxed, so the bound covers all pieces."""
    run, best, forest, backend = local.run if local else run, local and local.best, run.forest, run.optimiser.backend
    supplied = [k for k in run.problem.states if not forest[k].energised.unsupplied.any()]
    states = [StateOptions(forest[k], best.responses[k].point) for k in supplied] if best else []
    run.budget.report("searching globally")
    attempt = run.optimiser.search(run.form([*run.bases(best.bases if best else None), *states]))
    if attempt is None:
        return local
    bound = attempt.solution.bound
    if bound == math.inf and not backend.global_solver:
        run.optimiser.notices.append(
            f'backend "{backend.name}" claims that no dispatch is secure, but names no global solver: it is no proof'
        )
    elif bound is not None and bound > -math.inf:
        found.bound, found.proved_by = bound, backend.global_solver or ""
    if not attempt.feasible:
        return local
    if local is None:
        found.nearest, found.reason = {}, ""
        return _secured(run, attempt, found)
    if any(forest[k].coupling.piecewise for k in supplied):
        # The relaxed states may break their rule, so only their power flows count.
        attempt = attempt.of_bases()
    candidate, options = responded(run, Candidate.of(attempt), run.problem.states), run.options
    better = candidate.beats(local.best, options.violation_tolerance, margin=options.cost_tolerance)
    return local._replace(best=candidate) if better else local


def _explain(run: Run, found: Found) -> None:
    best, notices, forest = found.best, run.optimiser.notices, run.forest
    if found.set_aside:
        names = listed([forest.name(k) for k in sorted(found.set_aside)])
        notices.append(f"set aside, because no dispatch was found to survive them even alone: {names}")
    if found.cut_short:
        ending = (
            "; this is the best dispatch found by then" if best else " before any base state within limits was found"
        )
        found.reason = run.why_stopped + ending
    elif best is not None and best.attempt is not None:
        if not best.attempt.converged:
            message = best.attempt.solution.message
            notices.append(f"the solver stopped short of an optimum ({message}), so a better dispatch may exist")
        if fragile := sum(bool(run.known.steady.get(k)) for k in best.collapsed):
            notices.append(
                f"{fragile} outages collapse that need not, so a dispatch that does better by them may exist"
            )
        for k in best.failing if best.attempt.converged else best.responses:
            if k not in found.set_aside and (outage := forest[k].outage):
                notices.extend(forest.studies[0].rule(outage).advice())
