"""The extensive form of some states, solved for the best point of least violation."""

from collections.abc import Sequence

from attrs import evolve

from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.formulate.options import ActiveSet, Softness, StateOptions
from ccopf_dsl.solve.active_set import descend
from ccopf_dsl.solve.corrective import LOOSE, SOFT, loosened
from ccopf_dsl.solve.loading import tie_excess
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.responses import is_steady
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.tuning import COST_GAIN, EXTENSIVE_SIZE, VIOLATION_GAIN, VIOLATION_PRICES

_TIE_AS_LIMIT = 10.0

_Solved = tuple[Attempt, list[StateOptions]]


class Extensive:
    """Solves for the states at `positions`, beginning at a candidate that has a response for each."""

    def __init__(self, run: Run, positions: Sequence[int], start: Candidate) -> None:
        self.run, self.start = run, start
        self.positions = [k for k in positions if not run.expanded.states[k].energised.sourceless.any()]
        """The states still in the form: one with no steady state leaves it."""

    def solve(self) -> Attempt | None:
        """The best point found, with a state for each of `positions`; None if the solver gave none."""
        secure = self._best(self._states(Softness()))[0]
        if secure.feasible:
            return secure
        least, states = self.least_violation()
        if not least.feasible:
            return None
        if least.violation <= self.run.tolerance:
            secure = self._solve([evolve(one, softness=Softness()) for one in states])[0]
            if secure.converged:
                return secure
        return self._cheapest(least, states)

    def least_violation(self) -> _Solved:
        """Whatever it costs. Ties and equations are loosened only to learn which states cannot keep them."""
        states = self._states(SOFT)
        doubtful = [self.start.responses[k].point is None for k in self.positions]
        if not any(doubtful):
            attempt, solved = self._best(states, cost_weight=0)
            if attempt.feasible:
                return attempt, solved
            doubtful = [True] * len(doubtful)
        states[1:] = [loosened(one) if doubt else one for one, doubt in zip(states[1:], doubtful, strict=True)]
        attempt, states = self._best(states, cost_weight=0)
        if not attempt.feasible:
            attempt, states = self._solve([states[0], *map(loosened, states[1:])], cost_weight=0)
        if not attempt.feasible:
            return attempt, states
        kept = {k: self._tightened(k, one, states[0]) for k, one in zip(self.positions, states[1:], strict=True)}
        self.positions = [k for k, options in kept.items() if options is not None]
        return self._solve([states[0], *filter(None, kept.values())], cost_weight=0)

    def nearest_to_ties(self) -> Attempt:
        """The least violation with ties as limits like any other, which is 0 only if the states can be secured."""
        return self._solve(self._states(evolve(SOFT, ties=_TIE_AS_LIMIT)), cost_weight=0)[0]

    def has_steady_state(self) -> bool:
        """Whether some dispatch lets every state keep the AC equations, however far past its limits."""
        base, *states = self._states(SOFT)
        states = [evolve(one, softness=Softness(0.0, loosened(one).softness.ties and 1e-3, 1.0)) for one in states]
        attempt = self._solve([base, *states], cost_weight=0)[0]
        return attempt.feasible and all(map(self._is_steady, self.positions, attempt.points[1:]))

    def _states(self, softness: Softness) -> list[StateOptions]:
        return [self.run.base(self.start.point), *(self.run.state(k, self.start, softness) for k in self.positions)]

    def _cheapest(self, least: Attempt, states: list[StateOptions]) -> Attempt:
        scale, allowed = self.run.highest_marginal_cost(self.start), least.violation * (1 + VIOLATION_GAIN)
        for step in VIOLATION_PRICES:
            attempt = self._solve(states, price=step * scale)[0]
            if attempt.violation <= allowed + self.run.tolerance / 10:
                return attempt
        # The same point, in a form that has the objective.
        form = self.run.form(states)
        return evolve(least, form=form, x=form.completed(form.start), duals=None)

    def _is_steady(self, k: int, point: Point) -> bool:
        expanded = self.run.around(k, self.start.point)[0]
        return is_steady(expanded.system, expanded.states[k], point, 2 * self.run.tolerance)

    def _tightened(self, k: int, options: StateOptions, base: StateOptions) -> StateOptions | None:
        """The state with no more slack than it used; None if it found no steady state."""
        assert options.start is not None and base.start is not None
        if not self._is_steady(k, options.start):
            return None
        untied = tie_excess(options.state, self.run.around(k, base.start)[1], options.start) > self.run.tolerance / 2
        return evolve(options, softness=evolve(LOOSE, balance=None) if untied else SOFT)

    def _best(self, states: list[StateOptions], cost_weight: float = 1.0) -> _Solved:
        """From the candidate; and from scratch as well, if that fails, or is cheap and may find a better optimum."""
        best = self._solve(states, cost_weight)
        rough = any(one.state.tied.piecewise or not one.state.tied.determined for one in states[1:])
        small = self.run.expanded.grid.size * len(states) <= EXTENSIVE_SIZE
        if (small and (rough or cost_weight)) or best[0].solution.outcome in ("failed", "stopped"):
            other = self._solve([_from_scratch(one) for one in states], cost_weight)
            return other if other[0].beats(best[0]) else best
        return best

    def _solve(self, states: Sequence[StateOptions], cost_weight: float = 1.0, price: float = 1.0) -> _Solved:
        run = self.run.optimiser.run
        return descend(
            states, lambda chosen: run(self.run.form(chosen, cost_weight=cost_weight, price=price)), COST_GAIN
        )


def _from_scratch(options: StateOptions) -> StateOptions:
    return evolve(options, start=None, active_set=options.active_set and ActiveSet.unsaturated(options.state))
