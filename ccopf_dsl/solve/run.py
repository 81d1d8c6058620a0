"""What the parts of one search share, and the candidates that they compare."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from attrs import Factory, define, evolve, field, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.expand.quantities import Point, Range, Setting
from ccopf_dsl.formulate.form import ExtensiveForm
from ccopf_dsl.formulate.options import Softness, StateOptions
from ccopf_dsl.formulate.problem import extensive_form
from ccopf_dsl.formulate.requirements.cuts import Cuts
from ccopf_dsl.solve import tuning
from ccopf_dsl.solve.active_set import active_set_at
from ccopf_dsl.solve.correction import corrected, moved_responses, on_nearest_steps
from ccopf_dsl.solve.corrective import best_response, highest_price
from ccopf_dsl.solve.mismatch import propped_up, within_limits
from ccopf_dsl.solve.moves import Moves
from ccopf_dsl.solve.optimiser import Attempt, Optimiser
from ccopf_dsl.solve.responses import (
    NOT_KEPT,
    Response,
    determined_by_flow,
    fits_rows,
    flow_responses,
    is_steady,
    measured,
    needs_corrective_solve,
    restored,
)
from ccopf_dsl.solve.tuning import BATCH, MOST_KEPT, SMALL_NETWORK, TIE_WEIGHT, VIOLATION_GAIN
from ccopf_dsl.solve.workers import ExpandedStudy, Workers

T = TypeVar("T")
Pins: TypeAlias = dict[str, Floats]
"""Settings by name, with NaN for those that are free."""

# A proposal is nearly right already, and the next round goes on from where these steps end.
_POLISHING_STEPS = 2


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

    @cached_property
    def strain(self) -> float:
        """The violation, and what broken ties count as."""
        return sum(response.strain for response in self.responses.values())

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


class Proposal(NamedTuple):
    """New values for a state's moves."""

    moves: Moves
    values: Floats
    mismatch: Floats | None = None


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

    start: Point | None = None
    """The base state of a similar study."""

    yielding: dict[str, Mask] | None = None
    """Which of the base state's priced limits may be passed so far, if not all."""
    voltages: Range | None = None
    """The base state's limits, if they are narrower than the study's."""
    rough: bool = False
    """Whether states get a power flow for now, and nothing more."""
    negligible: float = 0.0
    """What a response of weight 1 may cost more than it need."""

    by_moves: bool = field(default=Factory(lambda run: run.expanded.grid.size > SMALL_NETWORK, takes_self=True))
    """Whether a state that fails gets corrective moves at once. Otherwise that is left to an optimisation of it."""

    @property
    def expanded(self) -> ExpandedStudy:
        return self.workers.expanded

    @property
    def tolerance(self) -> float:
        return self.optimiser.tolerance

    @property
    def batch(self) -> int:
        """The states in one piece of work."""
        return int(np.clip(BATCH // self.expanded.grid.size, 8, 128))

    @property
    def on_steps(self) -> bool:
        return self.corrective_steps is not None

    @property
    def kept(self) -> list[int]:
        """The states that move the dispatch."""
        return sorted(set(self.expanded.solvable).difference(self.set_aside or ()))

    # A schedule's run has several periods, and its own version of each of these.

    @property
    def periods(self) -> int:
        return 1

    @property
    def is_one_large_study(self) -> bool:
        expanded = self.expanded
        return (
            type(expanded) is ExpandedStudy
            and expanded.grid.size > tuning.SMALL_NETWORK
            and self.optimiser.formulation.screens
        )

    @property
    def settings(self) -> list[Setting]:
        return self.expanded.grid.settings

    def set_points(self) -> Point:
        return self.expanded.grid.set_points()

    def around(self, k: int, point: Point) -> tuple[ExpandedStudy, Point]:
        """The study and the base point of state k."""
        return self.expanded, point

    def pins(self, k: int) -> Pins:
        return self.pinned

    def pieces(self, items: Sequence[Any], size: int) -> list[Sequence[Any]]:
        return [items[first : first + size] for first in range(0, len(items), size)]

    def form(
        self, states: Sequence[StateOptions], cuts: Mapping[int, Cuts] | None = None, **weights: Any
    ) -> ExtensiveForm:
        """The base state comes first. `cuts` are by period."""
        return extensive_form(self.expanded.grid, states, cuts=next(iter((cuts or {}).values()), None), **weights)

    def base(self, start: Point | None = None) -> StateOptions:
        base = self.expanded.base
        if self.voltages is not None:
            base = evolve(base, limits=base.limits | {"vm": self.voltages})
        return StateOptions(base, start, leeway=self.leeway, pinned=self.pinned, yielding=self.yielding)

    def state(self, k: int, at: Candidate, softness: Softness) -> StateOptions:
        """A post-outage state, started at its response."""
        expanded, base = self.around(k, at.point)
        grid, state, point, pinned = expanded.grid, expanded.states[k], at.responses[k].point, {}
        point = point and restored(expanded.around(base), [state], [point], self.tolerance)[0]
        if self.corrective_steps is not None:
            near = self.corrective_steps.get(k, point or base)
            pinned = {one.name: one.steps_around(near[one.name])[0] for one in grid.settings if one.corrective}
        return StateOptions(state, point, softness, active_set_at(grid, state, base, point), pinned=pinned)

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
        size = size or self.batch
        pieces = self.pieces(items, size)
        answers: list[T] = []
        for found in self.workers.map(task, point, pieces):
            answers += found
            if len(pieces) > 4:
                self.optimiser.budget.report(f"{doing}: {len(answers)} of {len(items)} outages")
        return answers

    def flows(
        self,
        point: Point,
        positions: Sequence[int],
        proposals: Mapping[int, Proposal] | None = None,
        whole: Sequence[int] = (),
    ) -> dict[int, Response]:
        """These states' responses, as far as power flows and corrective moves find them. `whole` ones get no moves."""
        budget = self.optimiser.budget
        # Without its moves, a state would meet its limits only at a ruinous mismatch.
        moving = self.by_moves and not (budget.interrupted if self.expanded.study.prices_balance else budget.spent())
        task = partial(_flows, self.tolerance, self.on_steps, self.negligible, self.rough)
        unmoved = set(whole)
        work = [(k, (proposals or {}).get(k) or (moving and k not in unmoved)) for k in positions]
        # States with moves take far longer, so even a few are worth sharing out.
        size = min(max(len(work) // 4, 1), self.batch) if proposals else self.batch
        return dict(zip(positions, self.in_batches(task, point, work, "power flows", size), strict=True))

    def improved(
        self, point: Point, responses: Mapping[int, Response], positions: Sequence[int]
    ) -> dict[int, Response]:
        """The best response of these states, as far as time allows."""
        better: dict[int, Response] = {}
        optimiser, pieces = self.optimiser, [(k, responses[k]) for k in positions]
        budget, on_steps = optimiser.budget, self.on_steps
        if remote := optimiser.for_workers():
            found = self.workers.map_in_time(partial(_best, remote, on_steps), point, pieces)
        else:
            found = (_best(optimiser, on_steps, *self.around(piece[0], point), piece) for piece in pieces)
        for k in positions:
            if budget.spent() or (response := next(found, None)) is None:
                optimiser.notices.append(
                    "time ran out before every corrective move was found; an outage shown as failing may pass"
                )
                break
            better[k] = response
            optimiser.solvers[optimiser.backend.name] = None
            budget.report(f"corrective moves: {len(better)} of {len(positions)} outages")
        return better

    def needing_corrective_solve(self, responses: Mapping[int, Response]) -> list[int]:
        """The states whose power flow fails or costs, although they have other responses; the worst first."""
        grid, states = self.expanded.grid, self.expanded.states
        unsure = [k for k, response in responses.items() if needs_corrective_solve(grid, states[k], response)]
        return sorted(unsure, key=lambda k: responses[k].rank, reverse=True)

    def assess(
        self,
        attempt: Attempt,
        positions: Sequence[int],
        whole: Sequence[int] = (),
        proposals: Mapping[int, Proposal] | None = None,
    ) -> Candidate:
        """The attempt's base point with these states' responses. `whole` names the attempt's own states."""
        point, *others = attempt.points
        responses = self.flows(point, positions, proposals, whole)
        for k, other in zip(whole, others, strict=False):
            expanded, base = self.around(k, point)
            flow, state, system = responses[k], expanded.states[k], expanded.system
            if flow.settled or not is_steady(system, state, other, 2 * self.tolerance):
                continue
            own = measured(system, state, base, other, self.tolerance)
            # Its corrective settings were pinned to the nearest steps, and others may do better.
            own = evolve(own, optimised=own.optimised and not (self.on_steps and system.grid.has_corrective_steps))
            if determined_by_flow(system.grid, state) and (untied := attempt.untied(state.name)) > self.tolerance / 2:
                own = evolve(own, untied=untied, passes=False, strain=own.violation + TIE_WEIGHT * untied)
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
        return Candidate(attempt, attempt.form.base.point(attempt.x), responses)


def _flows(
    tolerance: float,
    on_steps: bool,
    negligible: float,
    rough: bool,
    expanded: ExpandedStudy,
    point: Point,
    work: Sequence[tuple[int, Proposal | bool]],
) -> list[Response]:
    """Each state comes with a proposal for its moves, or with whether to look for any."""
    flows, grid, states, priced = (
        expanded.around(point),
        expanded.grid,
        expanded.states,
        expanded.study.prices_balance and not rough,
    )

    def each(work: Callable[..., list[Response]], positions: list[int], **options: Any) -> dict[int, Response]:
        better = work(flows, [states[k] for k in positions], [found[k] for k in positions], tolerance, **options)
        return dict(zip(positions, better, strict=True))

    proposed = {
        k: evolve(one.moves.regulation(grid, states[k], point, one.values), mismatch=one.mismatch)
        for k, one in work
        if isinstance(one, Proposal)
    }
    found = dict(zip(proposed, moved_responses(flows, list(proposed.values()), tolerance), strict=True))
    found |= each(corrected, list(proposed), on_steps=on_steps, steps=_POLISHING_STEPS, negligible=negligible)
    # A proposal that has gone astray may be worse than no move at all.
    fresh = [k for k, _ in work if k not in found or not found[k].passes]
    unmoved = dict(zip(fresh, flow_responses(flows, [states[k] for k in fresh], tolerance), strict=True))
    fresh = [k for k in fresh if k not in found or not found[k].point or unmoved[k].is_milder(found[k])]
    found |= {k: unmoved[k] for k in fresh}
    found |= {k: propped_up(flows, states[k], tolerance) for k in fresh if priced and found[k].point is None}
    fresh = [k for k, moving in work if moving and not rough and k in fresh and not found[k].settled]
    fresh = [k for k in fresh if fits_rows(grid, states[k]) and not determined_by_flow(grid, states[k])]
    found |= each(corrected, fresh, on_steps=False, negligible=negligible)
    if on_steps and grid.has_corrective_steps:
        found |= each(on_nearest_steps, [k for k in fresh if found[k].point and not found[k].by_flow])
    if priced:
        found = {k: within_limits(flows, states[k], one, tolerance) for k, one in found.items()}
    lean = grid.size * len(states) > MOST_KEPT
    return [evolve(found[k], point=NOT_KEPT) if lean and found[k].by_flow else found[k] for k, _ in work]


def _best(
    optimiser: Optimiser, on_steps: bool, expanded: ExpandedStudy, point: Point, piece: tuple[int, Response]
) -> Response:
    state, known = expanded.states[piece[0]], piece[1]
    if known.point is not None:
        known = evolve(known, point=restored(expanded.around(point), [state], [known.point], optimiser.tolerance)[0])
    return best_response(optimiser, expanded, point, state, known, on_steps=on_steps)
