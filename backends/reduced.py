"""A program without its fixed variables and idle rows, and the way back. Both polar backends solve this."""

from typing import Literal

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.formulate.nlp import Nlp
from ccopf_dsl.solve.backend import Solution

Outcome = Literal["optimal", "infeasible", "stopped", "failed"]

ALLOWANCE = 2e-9
"""By how much an inequality may be passed. This gives an interior to programs that have none."""
ACCEPTABLE = 1e-6
"""The violation that is let pass where no smaller one can be reached."""


class Reduced:
    """An `Nlp` whose Jacobian is sorted by row, and whose inequalities are slightly relaxed."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp, self.warm = nlp, nlp.warm
        self._x = np.clip(nlp.start, nlp.lower, nlp.upper)
        free = nlp.upper - nlp.lower > 1e-12
        row, column = nlp.jacobian_pattern
        moving = np.bincount(row[free[column]], minlength=len(nlp.row_lower)) > 0
        kept = moving & (np.isfinite(nlp.row_lower) | np.isfinite(nlp.row_upper))
        self._free, self._kept = np.flatnonzero(free), np.flatnonzero(kept)
        new_column, new_row = np.cumsum(free) - 1, np.cumsum(kept) - 1

        entries = np.flatnonzero(kept[row] & free[column])
        self._jacobian_entries: Ints = entries[np.argsort(row[entries], kind="stable")]
        self.jacobian_pattern: tuple[Ints, Ints] = (
            new_row[row[self._jacobian_entries]],
            new_column[column[self._jacobian_entries]],
        )
        first, second = nlp.hessian_pattern
        self._hessian_entries = np.flatnonzero(free[first] & free[second])
        self.hessian_pattern: tuple[Ints, Ints] = (
            new_column[first[self._hessian_entries]],
            new_column[second[self._hessian_entries]],
        )
        self.start: Floats = self._x[free]
        self._relax()
        allowance = getattr(nlp, "allowance", None)
        self.allowance: Floats | None = None if allowance is None else allowance[free]
        known = getattr(nlp, "multipliers", None)
        self.multipliers: tuple[Floats, Floats] | None = known and (known[0][kept], known[1][free])

        values = nlp.constraints(self._x)
        excess = np.r_[np.maximum(nlp.row_lower - values, values - nlp.row_upper)[~moving], nlp.lower - nlp.upper]
        self._contradicted = np.r_[excess, nlp.row_lower - nlp.row_upper].max(initial=0) > ACCEPTABLE

    def _relax(self) -> None:
        nlp = self._nlp
        lower, upper = nlp.row_lower[self._kept], nlp.row_upper[self._kept]
        allowance = ALLOWANCE * (upper > lower)
        self.row_lower: Floats = np.minimum(lower, upper) - allowance
        self.row_upper: Floats = upper + allowance
        # The answer is clipped to the true bounds, which must not upset the rows that are steep in a variable.
        steepest = np.ones(len(self.start))
        np.fmax.at(steepest, self.jacobian_pattern[1], abs(self.jacobian(self.start)))
        self.lower: Floats = nlp.lower[self._free] - ALLOWANCE / steepest
        self.upper: Floats = nlp.upper[self._free] + ALLOWANCE / steepest

    def objective(self, x: Floats) -> float:
        return self._nlp.objective(self._whole(x))

    def gradient(self, x: Floats) -> Floats:
        return self._nlp.gradient(self._whole(x))[self._free]

    def constraints(self, x: Floats) -> Floats:
        return self._nlp.constraints(self._whole(x))[self._kept]

    def jacobian(self, x: Floats) -> Floats:
        return self._nlp.jacobian(self._whole(x))[self._jacobian_entries]

    def hessian(self, x: Floats, multipliers: Floats, weight: float) -> Floats:
        return self._nlp.hessian(self._whole(x), self._all_rows(multipliers), weight)[self._hessian_entries]

    def violation(self, x: Floats) -> float:
        values = self.constraints(x)
        return float(np.maximum(self.row_lower - values, values - self.row_upper).max(initial=0))

    def settled(self) -> Solution | None:
        """The answer, if there is nothing to search for."""
        if self._contradicted:
            return self.solution("infeasible", self.start, "fixed values or crossed bounds break a constraint")
        if not len(self.start):
            return self.solution("optimal", self.start, "every variable is fixed", 0, (np.zeros(0), np.zeros(0)))
        return None

    def solution(
        self, outcome: Outcome, x: Floats, message: str, iterations: int = 0, duals: tuple[Floats, Floats] | None = None
    ) -> Solution:
        """An answer in the terms of the whole program. `duals` are the multipliers of rows and bounds."""
        nlp = self._nlp
        x = np.clip(self._whole(x), nlp.lower, nlp.upper)
        if duals is None:
            return Solution(outcome, x, message, iterations)
        rows, (row, column) = self._all_rows(duals[0]), nlp.jacobian_pattern
        bounds = -nlp.gradient(x) - np.bincount(column, nlp.jacobian(x) * rows[row], len(x))
        bounds[self._free] = duals[1]
        return Solution(outcome, x, message, iterations, rows, bounds)

    def _whole(self, x: Floats) -> Floats:
        whole: Floats = self._x.copy()
        whole[self._free] = x
        return whole

    def _all_rows(self, multipliers: Floats) -> Floats:
        rows = np.zeros(len(self._nlp.row_lower))
        rows[self._kept] = multipliers
        return rows
