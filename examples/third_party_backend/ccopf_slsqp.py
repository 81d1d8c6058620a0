"""A whole backend in one file: SciPy's SLSQP on the polar formulation. It is dense, so only for small studies."""

import numpy as np
from scipy.optimize import Bounds, minimize

from ccopf_dsl.extend import Backend, Budget, Nlp, Solution

MOST_VARIABLES = 300


class Slsqp(Backend):
    formulation = "polar"

    def describe(self) -> str:
        return f"SciPy's SLSQP, up to {MOST_VARIABLES} variables"

    def refusal(self, program: Nlp) -> str | None:
        if len(program.start) > MOST_VARIABLES:
            return f'this study has {len(program.start)} variables, too many for a dense solver; use backend="extended"'
        return None

    def solve(self, program: Nlp, budget: Budget) -> Solution:
        rows = Rows(program)
        scale = 1 + abs(program.gradient(program.start)).max()

        def stop_when_spent(x: np.ndarray) -> None:
            if budget.spent():
                raise StopIteration(x)

        try:
            found = minimize(
                lambda x: program.objective(x) / scale,
                program.start,
                jac=lambda x: program.gradient(x) / scale,
                method="SLSQP",
                bounds=Bounds(program.lower, program.upper),
                constraints={"type": "ineq", "fun": rows.room, "jac": rows.slopes},
                callback=stop_when_spent,
                options={"maxiter": 500, "ftol": 1e-9},
            )
        except StopIteration as stop:  # Older versions of SLSQP let it through.
            return Solution("stopped", stop.value, "out of time")
        if budget.spent():
            return Solution("stopped", found.x, "out of time", found.nit)
        # With no multipliers in the answer, the study finds its prices by itself.
        return Solution("optimal" if found.success else "failed", found.x, found.message, found.nit)


class Rows:
    """Each finite side of each row, as `room(x) ≥ 0`.

    SLSQP gives up on equalities that depend on each other, so these too become two sides, a hair apart.
    """

    def __init__(self, program: Nlp) -> None:
        self.program = program
        self.limits = np.r_[program.row_lower, -program.row_upper] - 1e-8
        self.finite = np.isfinite(self.limits)

    def room(self, x: np.ndarray) -> np.ndarray:
        values = self.program.constraints(x)
        return (np.r_[values, -values] - self.limits)[self.finite]

    def slopes(self, x: np.ndarray) -> np.ndarray:
        jacobian = np.zeros((len(self.program.row_lower), len(x)))
        jacobian[self.program.jacobian_pattern] = self.program.jacobian(x)
        return np.r_[jacobian, -jacobian][self.finite]
