"""The actions after each outage: which discrete ones to take, and how to keep the moves few and small.

Like any discrete choice, a state's `Decision` is first left open, then fixed, and the search runs again. The same
search serves the whole study, and a subtree whose parent stays where it is. A check needs only the second.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np
from attrs import evolve

from ccopf_dsl.describe.choices import Freedom, may_switch
from ccopf_dsl.expand.quantities import Point, Range
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.decisions import Decision, Decisions
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.prices import binding_states
from ccopf_dsl.solve.recourse import Proposal, Recourse
from ccopf_dsl.solve.respond import responded
from ccopf_dsl.solve.responses import Response, determined_by_flow, fits_cuts, measured
from ccopf_dsl.solve.run import Problem, Run
from ccopf_dsl.solve.search.actions import alternatives, crowded, deciding, fired, guards, misfired, moved
from ccopf_dsl.solve.search.discrete import Solved
from ccopf_dsl.solve.search.loop import minimise
from ccopf_dsl.solve.search.master import Model
from ccopf_dsl.solve.tree import Forest
from ccopf_dsl.solve.tuning import BATCH, NOISE, Options
from ccopf_dsl.solve.workers import Workers

_TRIES_SIZE, _FEWEST_TRIES, _MOST_TRIES = 10_000, 4, 24
"""The local search makes `_TRIES_SIZE` / (buses × states) tries, but no fewer and no more than these two counts."""
_SMALL_MOVE = 0.01
"""A move is small if it is less than this share of all the moves in its state."""


def acted(relaxed: Solved, start: Candidate) -> Solved:
    """Decides each state's actions. `start` has the states' responses to the optimum without outages."""
    best = _improved(obeying(relaxed) or relaxed, start)
    return Solved(*adjusted(best.run, best.best), best.model)


def obeying(solved: Solved | None) -> Solved | None:
    """Searches again until every scheme obeys its condition and no rule's count of units is passed. None if in vain."""
    for _ in range(2 * solved.run.options.patience if solved else 0):
        if solved is None:
            break
        run, at, _ = solved
        wrong, known = misfired(run, at), run.forest.decisions
        changes = {k: (known[k] if known[k].insisted else one)._replace(insisted=True) for k, one in wrong.items()}
        if not wrong and (changes := crowded(run, at)) and known.root is None:
            # An interior point moves every unit, even where few would do.
            run, at = adjusted(run, at, trying=False)
            run = run.deciding(crowded(run, at, or_any=True))
            if not solved.best.beats(at, run.options.violation_tolerance, margin=run.options.cost_tolerance):
                return Solved(run, at, solved.model)
            changes = {k: one for k, one in run.forest.decisions.by_state.items() if one != known[k]}
        if not changes:
            return solved
        solved = _searched(solved, changes)
    return None


def _searched(solved: Solved, changes: Mapping[int, Decision]) -> Solved | None:
    (run, at), model = deciding(solved.run, solved.best, changes), solved.model
    # A guard on a loading depends on the flow's power factor, so it is set again after the first search.
    for _ in range(1 + any(one.insisted for one in run.forest.decisions.by_state.values())):
        run, at = deciding(run, at, guards(run, at))
        if run.forest.decisions.root is not None:
            _, at, model = _prepared(run, at)
            continue
        stale = {k for k, _ in (*model.cuts, *model.kinks) if changes.keys() & {k, *run.forest.ancestors([k])}}
        cuts = {key: idle for key, idle in model.cuts.items() if key[0] not in stale}
        model = evolve(model, cuts=cuts, kinks=frozenset(key for key in model.kinks if key[0] not in stale))
        best, model, _ = minimise(run, at, model)
        if (at := best) is None:  # type: ignore[assignment]
            return None
    return Solved(run, at, model)


def _improved(best: Solved, seen: Candidate) -> Solved:
    """A local search over decisions: first all binding states change theirs together, then one state at a time."""
    options, size = best.run.options, best.run.forest.buses * (len(best.run.problem.states) + 1)
    tries = int(np.clip(_TRIES_SIZE // size, _FEWEST_TRIES, _MOST_TRIES))
    # Most tries are worse, and a higher price or another start would only confirm that.
    best = best._replace(run=evolve(best.run, options=evolve(options, prices=options.prices[:1], other_starts=False)))
    while tries and not best.run.budget.spent():
        each = [[{k: one} for one in alternatives(best.run, best.best, k, seen)] for k in _mattering(best)]
        together = {k: one for own in each for first in own[:1] for k, one in first.items()}
        singly = filter(None, chain(*zip_longest(*each)))
        for changes in [*[together] * (len(together) > 1), *singly][:tries]:
            tries, other = tries - 1, _searched(best, changes)
            if _better(other, best) and _better(other := obeying(other), best) and other:
                best = other
                break
        else:
            break
    return best._replace(run=evolve(best.run, options=options))


def _better(new: Solved | None, old: Solved) -> bool:
    options = old.run.options
    return bool(new and new.best.beats(old.best, options.violation_tolerance, margin=10 * options.cost_tolerance))


def _mattering(solved: Solved) -> list[int]:
    """The states that fail, pay or bind, and their ancestors. Empty if the study has no discrete actions."""
    run, at, model = solved
    forest, decisions, attempt = run.forest, run.forest.decisions, at.attempt
    if not (forest.studies[0].schemes or decisions.by_state or may_switch(forest.studies[0].rules)):
        return []
    found = _troubled(run, at)
    if attempt is not None and decisions.root is None:
        binding = attempt.duals and binding_states(attempt, attempt.duals)
        held = sorted({*model.explicit, *(k for k, _ in model.cuts)})
        found += [k for k in held if binding is None or forest[k].name in binding]
        found += [k for k, one in decisions.by_state.items() if one.insisted]
    return list(dict.fromkeys([*found, *sorted(forest.ancestors(found))]))


def _troubled(run: Run, at: Candidate) -> list[int]:
    """The states that fail or pay a real price. The token price that keeps moves small does not count."""
    study = run.forest.studies[0]
    priced = study.shedding or study.penalty or any(Freedom.of(rule).priced for rule in study.rules)
    return [*(at.unsettled if priced else at.failing)]


class _Subtree(NamedTuple):
    parent: int
    point: Point
    outputs: Range | None
    states: list[int]
    """The first is a child of the parent, and the others are below that one."""
    wanted: set[int]
    """The states whose responses must be returned. The check can repeat the others' power flows by itself."""
    solved: bool
    """Whether to skip the local search, as when responses that pass are already known."""


def adjusted(run: Run, at: Candidate, *, tidy: bool = True, trying: bool = True) -> tuple[Run, Candidate]:
    """Keeps the dispatch, fires the schemes, and finds the fewest and smallest actions that secure each subtree.

    A state with no choice and no children may be missing from the candidate, and is not added.
    Without `tidy`, responses that pass are left as they are, however much they move. Without `trying`, there is
    no local search over the decisions of a state that fails.
    """
    run, at = fired(run, at)
    forest, tolerance = run.forest, run.options.violation_tolerance
    excess, outputs, pieces = crowded(run, at), forest.sustainable(at.bases, at.levels), []
    for k, states in subtrees(run).items():
        old, parent = at.only(states), forest.parent(k)
        if (point := at.point(parent)) is None:
            continue
        complete = len(old.responses) == len(states) and excess.keys().isdisjoint(states)
        idle = complete and not old.unsettled and all(one.by_flow for one in old.responses.values())
        idle = idle and not (forest.decisions[k].actions or np.count_nonzero(moved(run, at, k)) > 1)
        if not (idle or (complete and not tidy and not old.failing)):
            solved = not trying or (complete and not old.failing)
            piece = _Subtree(parent, point, outputs.get(forest.base_of(k)), states, {*old.responses}, solved)
            pieces.append((piece, complete))

    remote, responses, changes = run.optimiser.for_workers(), dict(at.responses), dict[int, Decision]()
    options = evolve(
        run.options, cost_tolerance=1e-3, violation_tolerance=1e-3, scan_size=0, most_rounds=12, other_starts=False
    )
    if forest.buses * len(run.problem.states) > BATCH:
        options = evolve(options, extensive_size=0, explicit_size=0, most_rounds=5, prices=options.prices[:1])
    task = partial(_adjusted, evolve(remote or run.optimiser, notices=[]), options, run.problem.on_steps)
    found = run.map(task, [piece for piece, _ in pieces], in_time=True, here=remote is None)
    for count, ((piece, complete), (decisions, new)) in enumerate(zip(pieces, found, strict=False), 1):
        old = Candidate({}, at.only(piece.states).responses)
        if not (complete and old.beats(Candidate({}, new), tolerance, margin=options.cost_tolerance)):
            responses |= new
            changes |= {k: one for k, one in decisions.items() if one != forest.decisions[k]}
        run.budget.report(f"finding the actions: {count} of {len(pieces)} outages")
    return fired(run.deciding(changes), evolve(at, responses=responses))


def subtrees(run: Run) -> dict[int, list[int]]:
    """The topmost states that have a choice. Each maps to itself and the problem's states below it."""
    forest, study, found, top = run.forest, run.forest.studies[0], defaultdict(list), dict[int, int]()
    inner, switching = forest.ancestors(run.problem.states), may_switch(study.rules)
    settings = study.controls or study.shedding or study.prices_balance or forest.links
    leaves = study.lists_actions and (
        settings or switching or any(Freedom.of(one).sets_voltages for one in study.rules)
    )
    for k in sorted(run.problem.states):
        if (parent := forest.parent(k)) not in top:
            if not (leaves or k in inner) or (outage := forest[k].outage) is None:
                continue
            if not (forest[k].has_recourse or (switching and Freedom.of(study.rule(outage)).switching)):
                continue
        top[k] = top.get(parent, k)
        found[top[k]].append(k)
    return found


def _adjusted(
    optimiser: Optimiser, options: Options, on_steps: bool, forest: Forest, piece: _Subtree
) -> tuple[dict[int, Decision], dict[int, Response]]:
    """Solves one subtree with no decisions, so that it takes no needless action; failing that, with the known ones."""
    known, states, tries = forest.decisions, piece.states, list[Solved]()
    problem = Problem([piece.parent], states, on_steps=on_steps, given_up={piece.parent: piece.point})
    fresh = {k: Decision() for k in states if k in known.by_state}
    for decisions in [{**known.by_state, **fresh}, *[known.by_state] * bool(fresh)]:
        run = Run(
            Workers(forest.under(Decisions(decisions, piece.parent, piece.outputs)), 1), optimiser, problem, options
        )
        run, at = fired(run, responded(run, Candidate(problem.given_up), states))
        first = _prepared(run, at)
        tries.append(obeying(first) or Solved(*fired(first.run, first.best), first.model))
        if not _troubled(run, tries[-1].best):
            break
    best = tries[0] if not tries[-1].best.beats(tries[0].best, options.violation_tolerance) else tries[-1]
    run, at, model = best if piece.solved else _improved(best, best.best)
    needed = {*piece.wanted, *at.unsettled, *model.explicit, *(k for k, _ in model.cuts)}
    needed |= {k for k in states if not determined_by_flow(run.forest[k])}
    at = _trimmed(run, at.only(sorted(needed | run.forest.ancestors(needed))))

    # The token price on moves is no part of the objective, so the responses are measured again without it.
    real, responses = forest.under(Decisions(run.forest.decisions.by_state)), dict(at.responses)
    for k, one in at.responses.items():
        if one.point and run.forest[k].has_recourse and (parent := at.point(forest.parent(k))):
            system, point = run.forest.flows(k, parent).system, run.restored(k, parent, one.point)
            responses[k] = measured(system, real[k], parent, point, run.tolerance)
    return {k: run.forest.decisions[k] for k in states if k in run.forest.decisions.by_state}, responses


def _trimmed(run: Run, at: Candidate) -> Candidate:
    """Drops the tiny moves that an interior-point solver leaves everywhere, if that does almost no harm."""
    proposals = {}
    for k, one in at.responses.items():
        if one.optimised and one.point and (parent := at.point(run.forest.parent(k))):
            moves = Recourse.of(run.forest[k], parent, one.point, on_steps=run.problem.on_steps)
            effort = moves.price * moves.now
            if (abs(moves.now[(small := (effort > 0) & (effort < _SMALL_MOVE * effort.sum()))]) > NOISE).any():
                proposals[k] = Proposal(moves, np.where(small, 0.0, moves.now))
    if not proposals or not all(fits_cuts(run.forest[k]) for k in proposals):
        return at
    new = responded(
        run, Candidate(at.bases, at.only(at.responses.keys() - proposals).responses), list(at.responses), proposals
    )
    harmless = {*new.failing} <= {*at.failing} and new.compare_faults(at, _SMALL_MOVE) <= 0
    return (
        new
        if harmless and not (crowded(run, new) or misfired(run, new)) and new.objective <= 1.01 * at.objective
        else at
    )


def _prepared(run: Run, at: Candidate) -> Solved:
    """Optimises each state by itself. If a state below the first still fails or pays, optimises all together."""
    at = responded(run, at, run.problem.states, optimise=True)
    if not {*_troubled(run, at)} - {run.problem.states[0]}:
        return Solved(run, at, Model(1.0, 1))
    best, model, _ = minimise(run, at)
    return Solved(run, best or at, model)
