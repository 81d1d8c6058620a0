"""Hands an extensive form to a backend, in that backend's formulation, and brings the answer back."""

import pickle
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
from attrs import define, evolve, field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.values import need_choice
from ccopf_dsl.errors import BackendError
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.formulate.form import ExtensiveForm
from ccopf_dsl.formulate.formulations import Formulation, formulation
from ccopf_dsl.formulate.multipliers import Multipliers
from ccopf_dsl.formulate.polar import Polar
from ccopf_dsl.solve.backend import Backend, Budget, Solution
from ccopf_dsl.solve.registry import BUILT_IN, said_by, usable_backend
from ccopf_dsl.solve.tuning import NOISE


@frozen(eq=False)
class Attempt:
    """What came of one solve. With no point from the solver, `x` is the start."""

    form: ExtensiveForm
    x: Floats
    feasible: bool
    """Whether `x` meets the form's constraints, whatever the solver says."""
    residual: float
    solution: Solution
    duals: dict[str, Floats] | None
    """The multipliers, by block."""

    @property
    def converged(self) -> bool:
        return self.feasible and self.solution.outcome == "optimal"

    @property
    def objective(self) -> float:
        return self.form.objective(self.x) if self.feasible else np.inf

    @property
    def violation(self) -> float:
        """The total violation of the limits that have no price."""
        return float(self.form.violation @ self.x) if self.feasible else np.inf

    @property
    def points(self) -> list[Point]:
        return self.form.points(self.x)

    def point(self, position: int) -> Point:
        return self.form.of(position).point(self.x)

    def parent_point(self, position: int) -> Point:
        return (self.form.of(position).parent or self.form.base).point(self.x)

    def of_bases(self) -> "Attempt":
        """The same attempt, with points for the base states only."""
        return evolve(self, form=evolve(self.form, states=tuple(one for one in self.form.states if not one.parent)))

    def beats(self, other: "Attempt") -> bool:
        """Whether this is better by more than the solvers' noise."""
        if not (self.feasible and other.feasible):
            return self.feasible
        # A point that the solver gave up on may owe a lower cost to constraints that it only nearly meets.
        if self.converged != other.converged and max(self.residual, other.residual) > NOISE / 10:
            return self.converged
        return self.objective < other.objective - NOISE * (1 + abs(other.objective))


@define
class Optimiser:
    backend: Backend
    budget: Budget
    tolerance: float
    notices: list[str] = field(factory=list)
    solvers: dict[str, None] = field(factory=dict)
    """The names of the backends that have done any work, in order."""

    @property
    def formulation(self) -> Formulation:
        try:
            return formulation(getattr(self.backend, "formulation", None))
        except BackendError as error:
            raise BackendError(said_by(self.backend, str(error))) from None

    def built_in(self) -> "Optimiser":
        return evolve(self, backend=usable_backend(BUILT_IN))

    def for_workers(self) -> "Optimiser | None":
        """A copy for the workers; None if the backend has to stay in this process, as a licensed or global one does."""
        try:
            pickle.dumps(self.backend)
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
        return Optimiser(self.backend, self.budget, self.tolerance) if self.formulation.takes_cuts else None

    def admit(self, form: ExtensiveForm) -> Any:
        """The backend's program for this form; raises BackendError if it cannot take it."""
        make = self.formulation.program
        try:
            program = make(form)
        except BackendError as error:
            raise BackendError(said_by(self.backend, str(error))) from None
        if reason := self.backend.refusal(program):
            raise BackendError(said_by(self.backend, reason))
        return program

    def run(self, form: ExtensiveForm, near: Attempt | None = None) -> Attempt:
        """`near` is an attempt at a similar form, whose multipliers the solver may start from."""
        try:
            program = self.admit(form)
        except BackendError:
            if self.formulation.takes_cuts:
                raise
            # The forecast was admitted, so only the samples or the columns that measure violations are too many.
            work = "a solve with samples" if form.grid.study.samples else "the search for the least violation"
            self.notices.append(
                f'{work} is too large for backend "{self.backend.name}", so backend "{BUILT_IN}" ran it'
            )
            return self.built_in().run(form)
        if self.budget.spent():
            return self._attempt(form, program, Solution("stopped", None, "no time was left"))
        self.solvers[self.backend.name] = None
        if near is not None and near.duals is not None and isinstance(program, Polar):
            given = np.asarray(near.solution.row_multipliers), np.asarray(near.solution.bound_multipliers)
            program.multipliers = Multipliers.of(near.form, *given).in_form(form)
        attempt = self._attempt(form, program, self.backend.solve(program, self.budget))
        # A device's curve has rounded corners in the form. An answer that lies in one is solved again with it exact.
        solved = attempt.feasible or attempt.solution.outcome == "optimal"
        exact = form.with_exact_corners(attempt.x) if solved else None
        return attempt if exact is None else self.run(exact, attempt)

    def search(self, form: ExtensiveForm) -> Attempt | None:
        """The backend's global search, if it has one."""
        program = self.admit(form)
        solution = self.backend.search(program, self.budget)
        return None if solution is None else self._attempt(form, program, solution)

    def _attempt(self, form: ExtensiveForm, program: Any, solution: Solution) -> Attempt:
        if fault := next(_faults(program, solution), None):
            raise BackendError(said_by(self.backend, f"{fault}; test it with ccopf_dsl.testing.assert_conforms"))
        if solution.x is None or not np.isfinite(solution.x).all():
            return Attempt(form, form.start, False, np.inf, solution, None)
        x = program.columns(np.asarray(solution.x, float))
        residual = form.residual(x)
        duals = None
        rows, bounds = solution.row_multipliers, solution.bound_multipliers
        given = rows is not None and bounds is not None and np.isfinite(np.r_[rows, bounds]).all()
        if given and solution.outcome == "optimal":
            duals = program.duals(np.asarray(solution.x, float), np.asarray(rows), np.asarray(bounds))
        return Attempt(form, x, residual <= self.tolerance / 2, residual, solution, duals)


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
