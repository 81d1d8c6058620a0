"""What the parts of one search share, and the candidates that they compare."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from attrs import define, evolve, field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.formulate.options import Softness, StateOptions
from ccopf_dsl.solve.active_set import active_set_at
from ccopf_dsl.solve.corrective import best_response, highest_price
from ccopf_dsl.solve.optimiser import Attempt, Optimiser
from ccopf_dsl.solve.responses import (
    Response,
    determined_by_flow,
    flow_responses,
    is_steady,
    measured,
    needs_corrective_solve,
)
from ccopf_dsl.solve.tuning import VIOLATION_GAIN
from ccopf_dsl.solve.workers import ExpandedStudy, Workers

T = TypeVar("T")
Pins: TypeAlias = dict[str, Floats]
"""Settings by name, with NaN for those that are free."""

# Buses × states in one batch of power flows: enough to vectorise well, little enough to stay in cache.
_BATCH = 100_000


@frozen(eq=False)
class Candidate:
    """A base point, with the response of each state by its position in `ExpandedStudy.states`."""

    attempt: Attempt
    point: Point
    responses: dict[int, Response]

    @cached_property
    def objective(self) -> float:
        return self.attempt.form.base_objective(self.attempt.x) + sum(one.cost for one in self.responses.values())

    @cached_property
    def violation(self) -> float:
        return sum(response.violation for response in self.responses.values() if not response.passes)

    @property
    def collapsed(self) -> int:
        return sum(response.point is None for response in self.responses.values())

    @property
    def failing(self) -> list[int]:
        """The states that do not pass, the worst first."""
        return self.worst_first(k for k, response in self.responses.items() if not response.passes)

    @property
    def settled(self) -> bool:
        return all(response.settled for response in self.responses.values())

    def worst_first(self, positions: Iterable[int]) -> list[int]:
        return sorted(positions, key=lambda k: self.responses[k].rank, reverse=True)

    def only(self, positions: Iterable[int]) -> "Candidate":
        return evolve(self, responses={k: self.responses[k] for k in positions if k in self.responses})

    def excesses(self, limits: Sequence[tuple[int, int]]) -> Floats:
        """By how much each (state, limit) is passed; 0 if it is not."""
        passed = {
            (k, limit): excess
            for k in {k for k, _ in limits}
            for limit, excess in zip(self.responses[k].limits.tolist(), self.responses[k].excess, strict=True)
        }
        return np.array([passed.get(key, 0.0) for key in limits])

    def beats(self, other: "Candidate", margin: float = 0.0) -> bool:
        """By its faults or, with the same faults, by an objective that is this share better."""
        if order := self.compare_faults(other):
            return order < 0
        return self.objective + margin * (1 + abs(self.objective)) < other.objective

    def compare_faults(self, other: "Candidate") -> int:
        """−1 if this has fewer collapses, else less broken ties, else less violation; 1 for the reverse; else 0."""
        for mine, theirs in zip(self._faults(), other._faults(), strict=True):
            if (mine == 0) != (theirs == 0) or abs(mine - theirs) > 2 * VIOLATION_GAIN * (max(mine, theirs) + 0.005):
                return -1 if mine < theirs else 1
        return 0

    def _faults(self) -> tuple[float, float, float]:
        return self.collapsed, sum(response.untied for response in self.responses.values()), self.violation


class AloneTrial(NamedTuple):
    """Whether some dispatch gives one outage a steady state, and a secure one; None if the solver could not tell."""

    steady: bool
    secure: bool | None


@define
class Run:
    workers: Workers
    optimiser: Optimiser
    survived: set[int] = field(factory=set)
    """The states that some dispatch tried so far has secured."""
    trials: dict[int, AloneTrial] = field(factory=dict)
    set_aside: list[int] | None = None
    """Once they are known: the states that cannot be secured even alone, if the study sets such states aside."""
    leeway: float = 0.0
    """By how much the base state's limits are eased, because they can be met only within the tolerance."""
    pinned: Pins = field(factory=dict)
    """The base state's settings that have been put on their steps."""
    corrective_steps: dict[int, Point] | None = None
    """Once corrective settings are put on their steps: the points whose nearest steps some states take."""

    @property
    def expanded(self) -> ExpandedStudy:
        return self.workers.expanded

    @property
    def tolerance(self) -> float:
        return self.optimiser.tolerance

    @property
    def kept(self) -> list[int]:
        """The states that move the dispatch."""
        return sorted(set(self.expanded.solvable).difference(self.set_aside or ()))

    def base(self, start: Point | None = None) -> StateOptions:
        return StateOptions(self.expanded.base, start, leeway=self.leeway, pinned=self.pinned)

    def state(self, k: int, at: Candidate, softness: Softness) -> StateOptions:
        """A post-outage state, started at its response."""
        grid, state, point, pinned = self.expanded.grid, self.expanded.states[k], at.responses[k].point, {}
        if self.corrective_steps is not None:
            near = self.corrective_steps.get(k, point or at.point)
            pinned = {one.name: one.steps_around(near[one.name])[0] for one in grid.settings if one.corrective}
        return StateOptions(state, point, softness, active_set_at(grid, state, at.point, point), pinned=pinned)

    def highest_marginal_cost(self, at: Candidate) -> float:
        """In the objective's unit per p.u.: the scale of the price of violation."""
        costs, x, expanded = at.attempt.form.base_costs, at.attempt.x, self.expanded
        marginal = abs(sum(degree * costs[degree] * x ** (degree - 1) for degree in range(1, len(costs))))
        prices = (highest_price(expanded.grid, state) for state in expanded.states if expanded.grid.prices)
        return float(max(np.max(marginal), *prices, 0.0)) or 1.0

    def in_batches(
        self,
        task: Callable[[ExpandedStudy, Point, Any], list[T]],
        point: Point,
        items: Sequence[Any],
        doing: str,
        size: int = 0,
    ) -> list[T]:
        """The task's answer for each item, one to a state."""
        size = size or int(np.clip(_BATCH // self.expanded.grid.size, 8, 128))
        pieces = [items[first : first + size] for first in range(0, len(items), size)]
        answers: list[T] = []
        for found in self.workers.map(task, point, pieces):
            answers += found
            if len(pieces) > 4:
                self.optimiser.budget.report(f"{doing}: {len(answers)} of {len(items)} outages")
        return answers

    def flows(self, point: Point, positions: Sequence[int]) -> dict[int, Response]:
        """The power-flow response of these states."""
        responses = self.in_batches(partial(_flows, self.tolerance), point, positions, "power flows")
        return dict(zip(positions, responses, strict=True))

    def improved(
        self, point: Point, responses: Mapping[int, Response], positions: Sequence[int]
    ) -> dict[int, Response]:
        """The best response of these states, as far as time allows."""
        better: dict[int, Response] = {}
        optimiser, pieces = self.optimiser, [(k, responses[k]) for k in positions]
        budget, on_steps = optimiser.budget, self.corrective_steps is not None
        if remote := optimiser.for_workers():
            found = self.workers.map_in_time(partial(_best, remote, on_steps), point, pieces)
        else:
            found = (_best(optimiser, on_steps, self.expanded, point, piece) for piece in pieces)
        for k in positions:
            if budget.spent() or (response := next(found, None)) is None:
                optimiser.notices.append(
                    "time ran out before every best response was found; an outage shown as failing may pass"
                )
                break
            better[k] = response
            optimiser.solvers[optimiser.backend.name] = None
            budget.report(f"best responses: {len(better)} of {len(positions)} outages")
        return better

    def needing_corrective_solve(self, responses: Mapping[int, Response]) -> list[int]:
        """The states whose power flow fails or costs, although they have other responses; the worst first."""
        grid, states = self.expanded.grid, self.expanded.states
        unsure = [k for k, response in responses.items() if needs_corrective_solve(grid, states[k], response)]
        return sorted(unsure, key=lambda k: responses[k].rank, reverse=True)

    def assess(self, attempt: Attempt, positions: Sequence[int], whole: Sequence[int] = ()) -> Candidate:
        """The attempt's base point with these states' responses. `whole` names the attempt's own states."""
        point, *others = attempt.points
        responses, system = self.flows(point, positions), self.expanded.system
        for k, other in zip(whole, others, strict=False):
            flow, state = responses[k], self.expanded.states[k]
            if flow.settled or not is_steady(system, state, other, 2 * self.tolerance):
                continue
            own = measured(system, state, point, other, self.tolerance)
            if determined_by_flow(system.grid, state) and (untied := attempt.untied(state.name)) > self.tolerance / 2:
                own = evolve(own, untied=untied, passes=False)
            # The power flow is the one that others can repeat, so it stands unless it missed the solver's point.
            same = flow.point is not None and (own.untied or flow.violation <= own.violation + self.tolerance)
            if (own.passes and not flow.passes) or not (same and determined_by_flow(system.grid, state)):
                responses[k] = own
        return self.candidate(attempt, responses)

    def completed(self, candidate: Candidate, positions: Sequence[int]) -> Candidate:
        """With a response for each of these states."""
        responses = candidate.responses | self.flows(
            candidate.point, [k for k in positions if k not in candidate.responses]
        )
        return self.candidate(candidate.attempt, {k: responses[k] for k in positions})

    def with_best_responses(self, candidate: Candidate) -> Candidate:
        better = self.improved(candidate.point, candidate.responses, self.needing_corrective_solve(candidate.responses))
        return self.candidate(candidate.attempt, candidate.responses | better) if better else candidate

    def candidate(self, attempt: Attempt, responses: dict[int, Response]) -> Candidate:
        self.survived.update(k for k, response in responses.items() if response.passes)
        return Candidate(attempt, attempt.form.states[0].point(attempt.x), responses)


def _flows(tolerance: float, expanded: ExpandedStudy, point: Point, positions: Sequence[int]) -> list[Response]:
    return flow_responses(expanded.around(point), [expanded.states[k] for k in positions], tolerance)


def _best(
    optimiser: Optimiser, on_steps: bool, expanded: ExpandedStudy, point: Point, piece: tuple[int, Response]
) -> Response:
    return best_response(optimiser, expanded, point, expanded.states[piece[0]], piece[1], on_steps=on_steps)
