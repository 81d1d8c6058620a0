"""A smooth nonlinear program, as the polar backends receive it."""

from typing import Protocol

from ccopf_dsl.arrays import Floats, Ints


class Nlp(Protocol):
    """Minimise objective(x) subject to row_lower ≤ constraints(x) ≤ row_upper and lower ≤ x ≤ upper.

    An absent bound is infinite; equal bounds fix a variable or make a row an equality. The two
    patterns are (rows, columns) without repeats and never change; the Hessian's is a lower triangle.
    """

    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    start: Floats
    warm: bool
    """Whether `start` solves a nearby problem, so that a solver should stay close to it."""
    multipliers: tuple[Floats, Floats] | None
    """The nearby problem's multipliers of the rows and of the bounds, if known. They have the signs of a `Solution`,
    and are NaN for rows and variables that are new.
    """
    allowance: Floats | None
    """If given, a solver may stop at a point x whose objective is within allowance · x of the optimum."""
    jacobian_pattern: tuple[Ints, Ints]
    hessian_pattern: tuple[Ints, Ints]

    def objective(self, x: Floats) -> float:
        """The value to minimise."""

    def gradient(self, x: Floats) -> Floats:
        """The gradient of the objective, as a dense array."""

    def constraints(self, x: Floats) -> Floats:
        """The value of each row."""

    def jacobian(self, x: Floats) -> Floats:
        """The rows' derivatives, in the order of `jacobian_pattern`."""

    def hessian(self, x: Floats, multipliers: Floats, weight: float) -> Floats:
        """The second derivatives of weight × objective(x) + multipliers · constraints(x)."""
