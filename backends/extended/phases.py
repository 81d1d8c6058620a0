"""The course of one solve: optimise, restore feasibility when stuck, and optimise again."""

from ccopf_dsl.arrays import Floats
from ccopf_dsl.solve.backend import Budget, Solution

from ..reduced import ACCEPTABLE, Outcome, Reduced
from .form import Form, Scaled
from .path import Path
from .tune import T


class Run:
    def __init__(self, program: Reduced, budget: Budget, tolerance: float, max_iterations: int) -> None:
        self._program, self._budget, self._tolerance, self._most = program, budget, tolerance, max_iterations
        self._scaled, self._iterations = Scaled(program), 0

    def solve(self) -> Solution:
        scaled, x = self._scaled, self._program.start
        push, mu = (T.wpush, T.wmu) if self._program.warm else (T.push, T.mu0)
        path = Path(Form(scaled, scaled.weight), x, push, mu, self._tolerance)
        if self._follow(path):
            return self._answer("optimal", path, "converged")
        for penalty in (1e2, 1e4, 1e6):
            if self._over():
                break
            if T.log:
                print("elastic", penalty)
            path = Path(Form(scaled, scaled.weight / penalty, 10.0), x, 1e-2, 0.1, self._tolerance)
            converged = self._follow(path)
            x = path.x
            if converged and self._program.violation(x) <= ACCEPTABLE:
                return self._answer("optimal", path, "converged")
        if self._budget.spent():
            return self._answer("stopped", path, "stopped before convergence")
        if self._program.violation(x) > ACCEPTABLE and not self._over():
            return self._answer("infeasible", path, "converged to a point of least violation")
        return self._answer("failed", path, f"no convergence in {self._iterations} iterations")

    def _over(self) -> bool:
        return self._budget.spent() or self._iterations >= self._most

    def _follow(self, path: Path) -> bool:
        near = 0
        while path.error > self._tolerance and near < 8:
            if self._over() or path.short_steps > 12 or not path.advance():
                return path.error < 100 * self._tolerance
            self._iterations += 1
            near = near + 1 if path.error < 100 * self._tolerance else 0
        return True

    def _answer(self, outcome: Outcome, path: Path, message: str) -> Solution:
        duals = path.form.duals(path.y, path.z) if outcome == "optimal" else None
        return self._program.solution(outcome, path.x, message, self._iterations, duals)
