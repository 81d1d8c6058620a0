"""Hands a stack to a backend, in that backend's formulation, and brings the answer back."""

from typing import Any

import numpy as np
from attrs import define, field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.errors import BackendError
from ccopf_dsl.expand.grid import Point
from ccopf_dsl.formulate.polar import Polar
from ccopf_dsl.formulate.stack import Duals, Stack
from ccopf_dsl.solve.backend import Backend, Budget, Solution
from ccopf_dsl.solve.registry import BUILT_IN, said_by, usable_backend

_EXACT = 1e-8


@frozen(eq=False)
class Attempt:
    """What came of one solve. With no point from the solver, `x` is the start."""

    stack: Stack
    x: Floats
    feasible: bool
    """Measured on the stack, whatever the solver says."""
    residual: float
    solution: Solution
    duals: Duals | None

    @property
    def converged(self) -> bool:
        return self.feasible and self.solution.outcome == "optimal"

    @property
    def objective(self) -> float:
        return self.stack.objective(self.x) if self.feasible else np.inf

    @property
    def points(self) -> list[Point]:
        return self.stack.points(self.x)

    def beats(self, other: "Attempt") -> bool:
        """Whether this is better by more than the solvers' noise."""
        if not (self.feasible and other.feasible):
            return self.feasible
        # A point that the solver gave up on may owe a lower cost to constraints that it only nearly meets.
        if self.converged != other.converged and max(self.residual, other.residual) > _EXACT:
            return self.converged
        return self.objective < other.objective - 1e-7 * (1 + abs(other.objective))


@define
class Optimiser:
    backend: Backend
    budget: Budget
    tolerance: float
    notices: list[str] = field(factory=list)

    def built_in(self) -> "Optimiser":
        return Optimiser(usable_backend(BUILT_IN), self.budget, self.tolerance, self.notices)

    def admit(self, stack: Stack) -> Any:
        """The backend's program for this stack; raises BackendError if it cannot take it."""
        try:
            program = _program(stack, self.backend.formulation)
        except BackendError as error:
            raise BackendError(said_by(self.backend, str(error))) from None
        if reason := self.backend.refusal(program):
            raise BackendError(said_by(self.backend, reason))
        return program

    def run(self, stack: Stack) -> Attempt:
        try:
            program = self.admit(stack)
        except BackendError:
            if self.backend.formulation == "polar":
                raise
            # The study itself was admitted, so only the columns that measure violations are too many.
            self.notices.append(
                f'the search for the least violation is too large for backend "{self.backend.name}", '
                f'so backend "{BUILT_IN}" ran it'
            )
            return self.built_in().run(stack)
        if self.budget.spent():
            return self._attempt(stack, program, Solution("stopped", None, "no time was left"))
        return self._attempt(stack, program, self.backend.solve(program, self.budget))

    def search(self, stack: Stack) -> Attempt | None:
        """The backend's global search, if it has one."""
        program = self.admit(stack)
        solution = self.backend.search(program, self.budget)
        return None if solution is None else self._attempt(stack, program, solution)

    def _attempt(self, stack: Stack, program: Any, solution: Solution) -> Attempt:
        if solution.x is None or not np.isfinite(solution.x).all():
            return Attempt(stack, stack.start, False, np.inf, solution, None)
        x = program.columns(np.asarray(solution.x, float))
        polar = program if isinstance(program, Polar) else Polar(stack)
        values = polar.constraints(x)
        gaps = (polar.row_lower - values, values - polar.row_upper, stack.lower - x, x - stack.upper)
        residual = float(max(gap.max(initial=0.0) for gap in gaps))
        duals = None
        rows, bounds = solution.row_multipliers, solution.bound_multipliers
        if program is polar and solution.outcome == "optimal" and rows is not None and bounds is not None:
            duals = polar.duals(x, rows, bounds)
        return Attempt(stack, x, residual <= self.tolerance / 2, residual, solution, duals)


def _program(stack: Stack, formulation: str) -> Any:
    if formulation == "polar":
        return Polar(stack)
    from ccopf_dsl.formulate.quadratic.rectangular import Rectangular

    return Rectangular(stack)
