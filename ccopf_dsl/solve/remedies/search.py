"""Finds a remedy for each outage of an answer that fails or loses load. The workers share the outages."""

from collections.abc import Iterator, Sequence
from functools import partial
from weakref import WeakKeyDictionary

from attrs import evolve

from ccopf_dsl.describe.actions import Allowed, Wanted, switched_by
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State, outage_states
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.frames import Frames
from ccopf_dsl.results.state import FAILING, Remedy, StateResult
from ccopf_dsl.solve.conclusion import Repeat
from ccopf_dsl.solve.decisions import as_taken
from ccopf_dsl.solve.operating import per_unit
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.registry import BUILT_IN, usable_backend
from ccopf_dsl.solve.remedies.finding import Cure, Finding
from ccopf_dsl.solve.remedies.redispatch import Redispatcher
from ccopf_dsl.solve.remedies.switching import switched
from ccopf_dsl.solve.responses import flow_responses
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.switchings import Trouble
from ccopf_dsl.solve.tree import Forest, Tree
from ccopf_dsl.verify.check import facts_of

_MOST_COMBINED = 3
"""So many of the most helpful switching actions are tried together with other actions."""

_redispatchers: WeakKeyDictionary[Tree, Redispatcher] = WeakKeyDictionary()
"""Made once for each run, in each process."""


def remedied(run: Run, answer: Answer, allowed: Allowed, base: int = 0) -> Answer:
    """`base` is the position of the answer's base state. The worst outages come first, in case time runs out."""
    budget, states, grid = run.budget, list(answer.states), run.forest.tree(base).grid
    forecast = states[: len(answer.study.nodes) + 1]
    troubled = [k for k, one in enumerate(forecast) if k and (_fails(one) or (one.solved and one.lost_load > 0))]
    if not troubled:
        return answer
    troubled.sort(key=lambda k: (states[k].solved, -states[k].total_violation, -states[k].lost_load))
    run, parent = run.deciding(as_taken(forecast, base)), run.forest.parent
    parents = {k: per_unit(grid, states[k].operating) for k in set(map(parent, troubled))}
    pieces = [(base + k, parents[parent(k)], _fails(states[k]), states[k].lost_load) for k in troubled]
    # A licensed or global solver would be slow at so many small problems, and cannot go to the workers.
    optimiser = Optimiser(usable_backend(BUILT_IN), budget, run.tolerance)
    frames = Frames(answer.study, None, Repeat(answer.study, {}, run.tolerance), answer.base._frames.taken)
    findings = run.map(partial(_sought, optimiser, allowed), pieces, in_time=True)
    done, solvers = 0, dict.fromkeys(answer.solvers)
    for k, finding in zip(troubled, findings, strict=False):
        if finding is None:
            break
        remedy = finding.cure and _remedy(finding.cure, frames)
        tried = finding.tried if remedy else finding.tried or (_nothing(states[k]),)
        states[k], done = evolve(states[k], remedy=remedy, tried=tried), done + 1
        solvers |= {BUILT_IN: None} if remedy and remedy.kind != "switch" else {}
        budget.report(f"remedies: {done} of {len(troubled)} outages")
    answer = evolve(answer, solvers=tuple(solvers))
    if left := troubled[done:]:
        for k in left:
            states[k] = evolve(states[k], tried=(f"nothing, since {run.why_stopped}",))
        notice = f"{run.why_stopped} before a remedy was sought for {len(left):,} of {len(troubled):,} outages"
        answer = evolve(answer, notices=(*answer.notices, notice))
    return evolve(answer, states=tuple(states), seconds=budget.elapsed())


def remedied_periods(run: Run, periods: Sequence[Answer], wanted: Wanted) -> Iterator[Answer]:
    for base, period in zip(run.forest.bases, periods, strict=True):
        allowed = Allowed.of(period.study.network, wanted)
        yield remedied(run, period, allowed, base) if allowed else period


def _fails(state: StateResult) -> bool:
    return state.verdict in FAILING


def _nothing(state: StateResult) -> str:
    if state.starved_buses or not _fails(state):
        return "nothing, since no branch that may close reaches the buses that are cut off"
    return "nothing, since none of the allowed actions applies"


def _remedy(cure: Cure, frames: Frames) -> Remedy:
    facts, done = facts_of(cure.checked), {one.action for one in cure.actions}
    facts["kind"] = "switch" if done <= {"open", "close"} else "shed" if "shed" in done else "redispatch"
    facts["actions"] = cure.actions
    return Remedy(**facts, stored=cure.at, frames=frames)


def _sought(
    optimiser: Optimiser, allowed: Allowed, forest: Forest, piece: tuple[int, Point, bool, float]
) -> Finding | None:
    """None if time ran out."""
    (k, parent, fails, lost_load), tree, tolerance = piece, forest.tree(piece[0]), optimiser.tolerance
    flows = forest.flows(k, parent)
    if tree not in _redispatchers:
        _redispatchers[tree] = Redispatcher(tree.verifier(tolerance), allowed, tolerance)

    def found(state: State, switches: int) -> Finding:
        """Tries switching; then redispatch or shedding; then up to `switches` helpful switchings before those."""
        trouble = Trouble(state, flow_responses(flows, [state], tolerance)[0], fails, lost_load)
        first, helpful = (
            switched(tree, flows, trouble, allowed, _redispatchers[tree].check, tolerance)
            if switches
            else (Finding(None), [])
        )
        if first.cure or not fails:
            return first
        cure, tried = _redispatchers[tree].cure(optimiser, parent, trouble)
        for step in helpful[: _MOST_COMBINED if cure is None else int(cure.checked.shed_load > 0)]:
            assert state.outage is not None
            both = found(
                next(outage_states(tree.grid, tree.base, [switched_by(state.outage, step)])), switches - 1
            ).cure
            if both and not (cure and both.checked.shed_load):
                return Finding(both._replace(actions=(step, *both.actions)), first.tried + tried)
        return Finding(cure, first.tried + tried)

    finding = found(forest[k], allowed.most_switched)
    return None if optimiser.budget.spent() and finding.cure is None else finding
