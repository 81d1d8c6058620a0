"""Hands a stack to a backend, in that backend's formulation, and brings the answer back."""

import pickle
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
from attrs import define, evolve, field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.values import need_choice
from ccopf_dsl.errors import BackendError
from ccopf_dsl.expand.grid import Point
from ccopf_dsl.formulate.breakers import across_breakers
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
    solvers: dict[str, None] = field(factory=dict)
    """The names of the backends that have done any work, in order."""

    def built_in(self) -> "Optimiser":
        return evolve(self, backend=usable_backend(BUILT_IN))

    def for_workers(self) -> "Optimiser | None":
        """One that can be sent to another process. A licensed or global solver stays in this one."""
        try:
            pickle.dumps(self.backend)
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
        return Optimiser(self.backend, Budget(), self.tolerance) if self.backend.formulation == "polar" else None

    def admit(self, stack: Stack) -> Any:
        """The backend's program for this stack; raises BackendError if it cannot take it."""
        try:
            program = _program(stack, getattr(self.backend, "formulation", None))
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
        self.solvers[self.backend.name] = None
        return self._attempt(stack, program, self.backend.solve(program, self.budget))

    def search(self, stack: Stack) -> Attempt | None:
        """The backend's global search, if it has one."""
        program = self.admit(stack)
        solution = self.backend.search(program, self.budget)
        return None if solution is None else self._attempt(stack, program, solution)

    def _attempt(self, stack: Stack, program: Any, solution: Solution) -> Attempt:
        if fault := next(_faults(program, solution), None):
            raise BackendError(said_by(self.backend, f"{fault}; test it with ccopf_dsl.testing.assert_conforms"))
        if solution.x is None or not np.isfinite(solution.x).all():
            return Attempt(stack, stack.start, False, np.inf, solution, None)
        x = program.columns(np.asarray(solution.x, float))
        polar = program if isinstance(program, Polar) else Polar(stack)
        values = polar.constraints(x)
        gaps = (polar.row_lower - values, values - polar.row_upper, stack.lower - x, x - stack.upper)
        residual = float(max(gap.max(initial=0.0) for gap in gaps))
        duals = None
        rows, bounds = solution.row_multipliers, solution.bound_multipliers
        given = rows is not None and bounds is not None and np.isfinite(np.r_[rows, bounds]).all()
        if given and solution.outcome == "optimal" and hasattr(program, "duals"):
            duals = program.duals(np.asarray(solution.x, float), np.asarray(rows), np.asarray(bounds))
        return Attempt(stack, x, residual <= self.tolerance / 2, residual, solution, duals)


def _faults(program: Any, solution: Any) -> Iterator[str]:
    """How an answer breaks the contract of `Solution`."""
    if not isinstance(solution, Solution):
        yield f"it returned {solution!r:.40} in place of a Solution"
        return
    yield from need_choice("Solution", "outcome", solution.outcome, ("optimal", "infeasible", "stopped", "failed"))
    for name, like in (
        ("x", program.lower),
        ("row_multipliers", program.row_lower),
        ("bound_multipliers", program.lower),
    ):
        values = getattr(solution, name)
        if values is not None and (np.shape(values) != like.shape or np.asarray(values).dtype.kind not in "iuf"):
            yield f"its {name} has shape {np.shape(values)}, and needs {len(like)} numbers"
    if solution.bound is not None and not isinstance(solution.bound, Real):
        yield f"its bound is {solution.bound!r:.40}, and needs to be a number or None"


def _program(stack: Stack, formulation: object) -> Any:
    if formulation == "polar":
        return across_breakers(Polar(stack))
    if formulation != "qcqp":
        raise BackendError(f'its formulation is {formulation!r}; set it to "polar" or "qcqp"')
    from ccopf_dsl.formulate.quadratic.rectangular import Rectangular

    return Rectangular(stack)
