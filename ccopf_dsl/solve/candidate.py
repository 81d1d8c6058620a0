"""A dispatch with the response of each state to it, and how two of them compare."""

from collections.abc import Iterable, Mapping
from functools import cached_property

from attrs import evolve, field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.formulate.requirements.periods import start_levels
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.responses import Response


@frozen(eq=False)
class Candidate:
    """The base states' points and the other states' responses, both keyed by position."""

    bases: Mapping[int, Point]
    responses: Mapping[int, Response] = field(factory=dict)
    attempt: Attempt | None = None
    """The optimisation that gave the base states, if one did."""
    counts: Mapping[int, float] = field(factory=dict)
    """For a representative contingency, the number of states that it stands for."""

    @classmethod
    def of(cls, attempt: Attempt) -> "Candidate":
        """The candidate at this attempt's base states, with no responses yet."""
        bases = (one for one in attempt.form.states if one.parent is None)
        return cls({one.state.position: one.point(attempt.x) for one in bases}, attempt=attempt)

    @property
    def levels(self) -> Floats | None:
        """In a linked schedule, the MWh with which each store starts."""
        return start_levels(self.attempt.form, self.attempt.x) if self.attempt and self.attempt.form.parts else None

    def point(self, position: int) -> Point | None:
        return self.bases.get(position) or self.responses[position].point

    @cached_property
    def objective(self) -> float:
        weight = self.attempt.form.weight_of if self.attempt else lambda _: 1.0
        paid = sum(one.cost * self.counts.get(k, 1.0) * weight(k) for k, one in self.responses.items() if one.cost)
        return paid + (self.attempt.form.base_objective(self.attempt.x) if self.attempt else 0.0)

    @cached_property
    def infeasibility(self) -> float:
        return sum(response.infeasibility for response in self.responses.values())

    @cached_property
    def collapsed(self) -> list[int]:
        return [k for k, response in self.responses.items() if response.point is None]

    @cached_property
    def unsettled(self) -> list[int]:
        """The states that fail or pay a penalty, the worst first."""
        found = (k for k, response in self.responses.items() if not response.settled)
        return sorted(found, key=lambda k: self.responses[k].rank, reverse=True)

    @property
    def failing(self) -> list[int]:
        """The states that fail, the worst first."""
        return [k for k in self.unsettled if not self.responses[k].passes]

    def only(self, positions: Iterable[int]) -> "Candidate":
        return evolve(self, responses={k: self.responses[k] for k in positions if k in self.responses})

    def beats(self, other: "Candidate", violation_tolerance: float, margin: float = 0.0) -> bool:
        """Whether this is less infeasible or, if equally so, has an objective that is better by the share `margin`."""
        if order := self.compare_faults(other, violation_tolerance):
            return order < 0
        return self.objective + margin * (1 + abs(self.objective)) < other.objective

    def compare_faults(self, other: "Candidate", tolerance: float) -> int:
        """−1 if this has fewer collapsed states, or as many and less infeasibility; 1 for the reverse; else 0."""
        if len(self.collapsed) != len(other.collapsed):
            return -1 if len(self.collapsed) < len(other.collapsed) else 1
        mine, theirs = self.infeasibility, other.infeasibility
        if (mine == 0) != (theirs == 0) or abs(mine - theirs) > 2 * tolerance * (max(mine, theirs) + 0.005):
            return -1 if mine < theirs else 1
        return 0
