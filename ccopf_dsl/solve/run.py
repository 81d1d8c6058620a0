"""What the parts of one search share, and the candidates that they compare."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from attrs import define, field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.expand.grid import Point
from ccopf_dsl.formulate.member import Member
from ccopf_dsl.formulate.objective import priced
from ccopf_dsl.solve.optimiser import Attempt, Optimiser
from ccopf_dsl.solve.responses import (
    Response,
    best_response,
    fixed_by_flow,
    flow_responses,
    imbalance,
    is_last_word,
    measured,
)
from ccopf_dsl.solve.workers import Scene, Workers

T = TypeVar("T")

# Buses × states in one batch of power flows: enough to vectorise well, little enough to stay in cache.
_BATCH = 100_000


@frozen(eq=False)
class Candidate:
    """A base point, with the response of each state by its position in `Scene.states`."""

    point: Point
    responses: dict[int, Response]
    cost: float
    attempt: Attempt
    tolerance: float

    @property
    def failing(self) -> list[int]:
        """The states that do not pass, the worst first."""
        failing = [k for k, response in self.responses.items() if not response.passes(self.tolerance)]
        return sorted(failing, key=lambda k: self.responses[k].rank(self.tolerance), reverse=True)

    @property
    def violation(self) -> float:
        return sum(r.violation for r in self.responses.values() if not r.passes(self.tolerance))

    @property
    def collapsed(self) -> int:
        return sum(response.point is None for response in self.responses.values())

    def excesses(self, limits: Sequence[tuple[int, int]]) -> Floats:
        """By how much each (state, limit) is passed; 0 if it is not."""
        passed = {
            (k, limit): excess
            for k in {k for k, _ in limits}
            for limit, excess in zip(self.responses[k].limits.tolist(), self.responses[k].excess, strict=True)
        }
        return np.array([passed.get(key, 0.0) for key in limits])

    def beats(self, other: "Candidate") -> bool:
        """Fewer collapses, then less broken ties, then less violation, then cheaper."""
        for mine, theirs in zip(self._faults(), other._faults(), strict=True):
            if (mine == 0) != (theirs == 0) or abs(mine - theirs) > 2e-4 * max(mine, theirs) + 1e-6:
                return mine < theirs
        return self.cost < other.cost

    def _faults(self) -> tuple[float, float, float]:
        return self.collapsed, sum(r.rank(self.tolerance)[1] for r in self.responses.values()), self.violation


class Trial(NamedTuple):
    """Whether some dispatch gives one outage a steady state, and a secure one; None if the solver could not tell."""

    steady: bool
    secure: bool | None


@define
class Run:
    workers: Workers
    optimiser: Optimiser
    survived: set[int] = field(factory=set)
    """The states that some dispatch tried so far has secured."""
    trials: dict[int, Trial] = field(factory=dict)
    leeway: float = 0.0
    """By how much the base state's limits are eased, because they can be met only within the tolerance."""

    def base(self, start: Point | None = None) -> Member:
        return Member(self.scene.base, start, leeway=self.leeway)

    @property
    def scene(self) -> Scene:
        return self.workers.scene

    @property
    def tolerance(self) -> float:
        return self.optimiser.tolerance

    def cost(self, point: Point) -> float:
        costs = priced(self.scene.grid, self.scene.base)
        return sum(cost(float(getattr(point, quantity)[unit]) * mw) for cost, quantity, unit, mw in costs)

    def dearest(self, point: Point) -> float:
        """The steepest marginal cost in $/h per p.u.: the scale of every penalty."""
        costs = priced(self.scene.grid, self.scene.base)
        outputs = ((cost, float(getattr(point, quantity)[unit]) * mw, mw) for cost, quantity, unit, mw in costs)
        return max((abs((cost(p + 0.5) - cost(p - 0.5)) * mw) for cost, p, mw in outputs), default=0.0) or 1.0

    def in_batches(
        self, task: Callable[[Scene, Point, Any], list[T]], point: Point, items: Sequence[Any], doing: str
    ) -> list[T]:
        """The task's answer for each item, one to a state."""
        size = int(np.clip(_BATCH // self.scene.grid.size, 8, 128))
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
        budget = optimiser.budget
        if remote := optimiser.for_workers():
            found = self.workers.map(partial(_best, remote), point, pieces)
        else:
            found = (_best(optimiser, self.scene, point, piece) for piece in pieces)
        for k in positions:
            if budget.spent():
                self.optimiser.notices.append(
                    "time ran out before every best response was found; an outage shown as failing may pass"
                )
                break
            better[k] = next(found)
            optimiser.solvers[optimiser.backend.name] = None
            budget.report(f"best responses: {len(better)} of {len(positions)} outages")
        return better

    def open_questions(self, responses: Mapping[int, Response]) -> list[int]:
        """The states whose power flow fails, although their ties allow other responses; the worst first."""
        grid, states = self.scene.grid, self.scene.states
        unsure = [
            k
            for k, response in responses.items()
            if (response.by_flow or response.point is None)
            and not response.passes(self.tolerance)
            and not is_last_word(grid, states[k], response)
        ]
        return sorted(unsure, key=lambda k: responses[k].rank(self.tolerance), reverse=True)

    def assess(self, attempt: Attempt, positions: Sequence[int], stacked: Sequence[int] = ()) -> Candidate:
        """The attempt's base point with these states' responses. `stacked` names the attempt's own states."""
        point, *others = attempt.points
        responses = self.flows(point, positions)
        for k, other in zip(stacked, others, strict=False):
            flow, state = responses[k], self.scene.states[k]
            if flow.passes(self.tolerance) or imbalance(self.scene.system, state, other) > self.tolerance:
                continue
            own = measured(self.scene.system, state, point, other)
            # The power flow is the one that others can repeat, so it stands unless it missed the solver's point.
            same = flow.point is not None and flow.violation <= own.violation + self.tolerance
            if own.passes(self.tolerance) or not (same and fixed_by_flow(self.scene.grid, state)):
                responses[k] = own
        return self.candidate(point, responses, attempt)

    def settled(self, candidate: Candidate) -> Candidate:
        """The same base point, with the best response of every state whose power flow was not the last word."""
        better = self.improved(candidate.point, candidate.responses, self.open_questions(candidate.responses))
        return self.candidate(candidate.point, candidate.responses | better, candidate.attempt) if better else candidate

    def candidate(self, point: Point, responses: dict[int, Response], attempt: Attempt) -> Candidate:
        self.survived.update(k for k, response in responses.items() if response.passes(self.tolerance))
        return Candidate(point, responses, self.cost(point), attempt, self.tolerance)


def _flows(tolerance: float, scene: Scene, point: Point, positions: Sequence[int]) -> list[Response]:
    return flow_responses(scene.around(point), [scene.states[k] for k in positions], tolerance)


def _best(optimiser: Optimiser, scene: Scene, point: Point, piece: tuple[int, Response]) -> Response:
    return best_response(optimiser, scene.system, scene.base, point, scene.states[piece[0]], piece[1])
