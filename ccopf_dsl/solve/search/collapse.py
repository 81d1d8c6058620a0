"""Whether another dispatch gives a collapsed state a steady state. Only a solve of its AC equations can tell."""

from collections.abc import Sequence
from contextlib import suppress

from attrs import evolve

from ccopf_dsl.formulate.options import ActiveSet, Softness, StateOptions
from ccopf_dsl.solve.active_set import active_set_at, descend
from ccopf_dsl.solve.backend import OutOfTimeError
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.responses import is_steady
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.tuning import ROUGHLY


def rescuable(run: Run, at: Candidate, collapsed: list[int]) -> list[int]:
    """The collapsed states that have a steady state at some dispatch, however far past their limits it is."""
    run.alone(_try, at, [[k] for k in collapsed if k not in run.known.steady])
    return [k for k in collapsed if run.known.steady.get(k)]


def _try(run: Run, at: Candidate) -> None:
    """Minimises the state's power mismatch, with its limits left out."""
    forest, k, states = run.forest, run.problem.states[-1], run.bases(at.bases)
    if forest[k].energised.unsupplied.any():
        run.known.steady[k] = None
        return
    for state in map(forest.__getitem__, run.problem.states):
        softness = Softness(limits=0.0, coupling=None if state.coupling.determined else 1e-3, balance=1.0)
        point, parent = at.point(state.position), at.point(state.parent)
        pieces = active_set_at(state, parent, point) if parent else ActiveSet.unsaturated(state)
        states.append(StateOptions(state, point, softness, pieces))
    attempts: list[Attempt | None] = [None]

    def solve(chosen: Sequence[StateOptions]) -> Attempt:
        form = run.form(chosen)
        attempts.append(found := run.solve(evolve(form, allowance=ROUGHLY * form.violation), attempts[-1]))
        return found

    with suppress(OutOfTimeError):
        attempt = descend(states, solve, gain=2 * ROUGHLY, enough=run.tolerance)
        points = attempt.points
        if attempt.feasible and is_steady(forest.tree(k).system, forest[k], points[-1], 2 * run.tolerance):
            run.known.steady[k] = points[0]
        elif attempt.converged:
            run.known.steady[k] = None
