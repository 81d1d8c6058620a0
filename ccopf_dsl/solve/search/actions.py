"""The discrete choices of a single state: which schemes fire, which branches switch, and which units move."""

from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.actions import Allowed
from ccopf_dsl.describe.choices import Freedom
from ccopf_dsl.describe.limits import Expression
from ccopf_dsl.describe.nodes import Action, Node
from ccopf_dsl.describe.schemes import Scheme
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.decisions import Decision, by_preference
from ccopf_dsl.solve.operating import operating
from ccopf_dsl.solve.respond import responded
from ccopf_dsl.solve.responses import flow_responses
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.switchings import Trouble, switchings
from ccopf_dsl.verify.actions import ActionCheck

_MOST_ALTERNATIVES = 8


def deciding(run: Run, at: Candidate, changes: Mapping[int, Decision]) -> tuple[Run, Candidate]:
    """Applies these decisions at the same dispatch. The changed states and their descendants respond again."""
    run = run.deciding(changes)
    # The solver's points for the other states are from before these decisions.
    attempt = at.attempt and at.attempt.of_bases()
    kept = Candidate(at.bases, {k: one for k, one in at.responses.items() if k not in changes}, attempt)
    return run, evolve(at, responses=responded(run, kept, list(at.responses)).responses)


def fired(run: Run, at: Candidate) -> tuple[Run, Candidate]:
    """Corrects the decisions until every scheme fires as its condition says at this dispatch."""
    while changes := misfired(run, at):
        run, at = deciding(run, at, changes)
    return run, at


def misfired(run: Run, at: Candidate) -> dict[int, Decision]:
    """Corrected decisions for the shallowest states in which a scheme's assumed firing contradicts its condition."""
    forest, found, check = run.forest, dict[int, Decision](), cache(lambda parent: _check(run, at, parent))
    for level in forest.levels(run.problem.states) if forest.studies[0].schemes else ():
        for k in level:
            if _armed(state := forest[k]) and state.outage and at.point(state.parent):
                actions = check(state.parent).firing(state.outage) + _switched(decision := forest.decisions[k])
                found |= {k: decision._replace(actions=actions)} if actions != decision.actions else {}
        if found:
            break
    return found


def guards(run: Run, at: Candidate) -> dict[int, Decision]:
    """Guards: bounds on a parent state that keep each scheme's condition true or false, as an `insisted` child needs.

    A loading is not linear, so its guard bounds the active power, scaled by the ratio of the two at this point.
    """
    decisions, found = run.forest.decisions, dict[int, list[tuple[int, float, float]]]()
    for k, decision in decisions.by_state.items():
        if decision.guards:
            found.setdefault(k, [])
        if not (decision.insisted and k in at.responses and at.point((state := run.forest[k]).parent)):
            continue
        check, rows = _check(run, at, state.parent), list(state.grid.study.schemes)
        for scheme in _armed(state):
            when, row, fires = scheme.when, rows.index(scheme.name), Action("fire", scheme.name) in decision.actions
            (value, tolerance), linear = check.reading(when), check.reading(evolve(when, subject=when.expression))[0]
            if np.isfinite(value) and (isinstance(when.subject, Expression) or value * linear):
                side, ratio = 1 if fires == when.above else -1, linear / value if value else 1.0
                bound = (when.bound + side * 5 * tolerance) * ratio - when.expression.constant
                bound /= state.grid.linear.scale[row]
                ends = (bound, np.inf) if side * ratio > 0 else (-np.inf, bound)
                found.setdefault(state.parent, []).append((row, ends[0], ends[1]))
    return {k: decisions[k]._replace(guards=tuple(own)) for k, own in found.items()}


def crowded(run: Run, at: Candidate, *, or_any: bool = False) -> dict[int, Decision]:
    """Chooses the units that move most, in each state where too many move. With `or_any`, wherever any unit moves."""
    found, counted = {}, any(Freedom.of(rule).units is not None for rule in run.forest.studies[0].rules)
    for k in at.responses if counted else ():
        state, decision = run.forest[k], run.forest.decisions[k]
        most = state.coupling.units
        if (
            most is not None
            and not decision.units
            and np.count_nonzero(moves := moved(run, at, k)) > most * (not or_any)
        ):
            found[k] = decision._replace(units=by_preference(state, moves))
    return found


def moved(run: Run, at: Candidate, k: int) -> Floats:
    """Each generator's change of output in this state; 0 where the change is within the tolerance."""
    state, point, parent = run.forest[k], at.point(k), at.point(run.forest[k].parent)
    if point is None or parent is None:
        return np.zeros(len(state.grid.unit_bus))
    if not len(point.p):
        point = run.restored(k, parent, point)
    moves = (point.p - state.carried(parent).p) * (
        state.energised.running & state.grid.is_generator & ~state.grid.is_store
    )
    return np.where(abs(moves) > run.tolerance / 2, moves, 0.0)


def alternatives(run: Run, at: Candidate, k: int, seen: Candidate) -> list[Decision]:
    """Decisions that differ from this state's by one action, the most promising first.

    Switchings are compared at the dispatch `seen` if the state fails there, since at a secure one many look alike.
    """
    state, decision, found = run.forest[k], run.forest.decisions[k], []
    for scheme in _armed(state) if state.parent not in run.problem.given_up else ():
        steps = (Action("fire", one.name) for one in _armed(state))
        firing = tuple(step for step in steps if (step in decision.actions) != (step.id == scheme.name))
        found.append(decision._replace(actions=firing + _switched(decision), insisted=True))
    at = seen if k in seen.unsettled and seen.point(state.parent) else at
    found += (decision._replace(actions=actions) for actions in _other_switchings(run, at, k))
    units, most = decision.units, state.coupling.units or 0
    for new in range(most, min(len(units), most + _MOST_ALTERNATIVES)):
        swaps = ({units[old]: units[new], units[new]: units[old]} for old in reversed(range(most)))
        found += (decision._replace(units=tuple(swap.get(unit, unit) for unit in units)) for swap in swaps)
    return found


def _other_switchings(run: Run, at: Candidate, k: int) -> Iterator[tuple[Action, ...]]:
    state, decision, tree = run.forest[k], run.forest.decisions[k], run.forest.tree(k)
    rule, parent = state.outage and Freedom.of(tree.study.rule(state.outage)).switching, at.point(state.parent)
    if not (rule and rule.most and parent):
        return
    flows, now, found = run.forest.flows(k, parent), _switched(decision), []
    allowed, live, ends = Allowed.of(tree.study.network, [rule]), state.energised.live, tree.grid.topology
    assert allowed is not None
    allowed = evolve(allowed, close=allowed.close & live[ends.f] & live[ends.t])
    kept = [tuple(one for one in decision.actions if one != dropped) for dropped in now]
    for actions in [decision.actions] * (len(now) < rule.most) + kept:
        own = run.deciding({k: decision._replace(actions=actions)}).forest[k]
        (flow,) = flow_responses(flows, [own], run.tolerance)
        found += [(flow.rank, actions)] * (actions != decision.actions)
        tries = switchings(tree, flows, Trouble(own, flow, True, 0.0), allowed, run.tolerance)
        found += [(one.rank, (*actions, step)) for step, one in tries.items() if step not in now]
    yield from [actions for rank, actions in sorted(found, key=lambda pair: pair[0]) if not rank[0]][
        :_MOST_ALTERNATIVES
    ]


def _check(run: Run, at: Candidate, parent: int) -> ActionCheck:
    state, point = run.forest[parent], at.point(parent)
    assert point is not None
    verifier = run.forest.tree(parent).verifier(run.tolerance)
    return ActionCheck(verifier, run.tolerance, state.outage, operating(state, point))


def _armed(state: State) -> list[Scheme]:
    node = state.outage
    return (
        [one for one in node.schemes if Action("fire", one.name) not in node.earlier] if isinstance(node, Node) else []
    )


def _switched(decision: Decision) -> tuple[Action, ...]:
    return tuple(one for one in decision.actions if one.action != "fire")
