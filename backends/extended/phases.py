"""The course of one solve: Newton's method on the program as it is, then on elastic forms if that stalls."""

import time
from collections.abc import Callable
from functools import partial

from ccopf_dsl.arrays import Floats
from ccopf_dsl.solve.backend import Budget, Solution

from ..reduced import ACCEPTABLE, Outcome, Reduced
from .form import Form, Scaled
from .path import Entry, Path

_COLD = Entry(push=0.1, mu=1.0)
_WARM = Entry(push=1e-2, mu=0.1)
_NEAR = Entry(push=1e-2, mu=1e-6)
_RESUMED = Entry(push=1e-3, mu=1e-3)
_PENALTIES = (1e3, 1e5, 1e8)
"""The price of violating a row, in multiples of the objective's steepest slope."""
_LONGEST_PHASE = 250
_VARIABLES_PER_STEP = 2500
_PATIENCE = 15
"""How many iterations an acceptable point gets to become a converged one."""
_QUIET_SECONDS = 2.0


class InteriorPointSolve:
    def __init__(self, program: Reduced, budget: Budget, tolerance: float, max_iterations: int) -> None:
        self._program, self._budget, self._tolerance, self._most = program, budget, tolerance, max_iterations
        self._scaled, self._iterations, self._started = Scaled(program), 0, time.perf_counter()

    def solve(self) -> Solution:
        form = Form(self._scaled, self._scaled.weight)
        # A warm start that turns out to be far from the answer is better served by a cold entry.
        # A large program takes many short steps even when all is well, and its recovery takes hundreds.
        cold_steps = max(6, len(self._program.start) // _VARIABLES_PER_STEP)
        known = [(_NEAR._replace(multipliers=self._program.multipliers), 4)] if self._program.multipliers else []
        for entry, steps in known + [(_WARM, 4)] * self._program.warm + [(_COLD, cold_steps)]:
            path = self._follow(form, self._program.start, entry, partial(Path.stalled, steps=steps))
            if path.acceptable():
                return self._answer("optimal", path, "converged")
            if self._over():
                break
        if path.diverged():
            return self._answer("failed", path, "the objective has no lower bound")
        return self._unfinished(path) if self._over() else self._recover(path)

    def _recover(self, path: Path) -> Solution:
        """Elastic forms are always feasible and regular, whatever the rows. Raise their price until the rows hold."""
        best, x, entry = None, path.x, _WARM
        for penalty in _PENALTIES:
            path = self._follow(Form(self._scaled, self._scaled.weight / penalty, elastic=True), x, entry, Path.stuck)
            x, entry, violation = path.x, _RESUMED, self._program.violation(path.x)
            if path.acceptable() and violation <= ACCEPTABLE:
                best = self._answer("optimal", path, "converged")
                if violation <= self._tolerance:
                    break
            if violation > ACCEPTABLE and penalty == _PENALTIES[0] and not self._over():
                path = self._follow(Form(self._scaled, 0.0, elastic=True), x, entry, self._decided)
                if not self._feasible(path):
                    break
            if self._over():
                break
        return best or self._unfinished(path)

    def _follow(self, form: Form, x: Floats, entry: Entry, enough: Callable[[Path], bool]) -> Path:
        path, patience = Path(form, x, entry, self._tolerance), _PATIENCE
        for _ in range(_LONGEST_PHASE):
            if path.converged() or path.diverged() or enough(path) or self._over() or not path.advance():
                break
            self._iterations += 1
            if time.perf_counter() - self._started > _QUIET_SECONDS:
                self._budget.report(f"interior point: iteration {self._iterations}, violation {path.violation:.0e}")
            patience -= path.acceptable()
            if patience <= 0 and path.acceptable():
                break
        return path

    def _feasible(self, path: Path) -> bool:
        return self._program.violation(path.x) <= ACCEPTABLE

    def _decided(self, path: Path) -> bool:
        return path.stuck() or self._feasible(path)

    def _over(self) -> bool:
        return self._budget.spent() or self._iterations >= self._most

    def _unfinished(self, path: Path) -> Solution:
        if self._budget.spent():
            return self._answer("stopped", path, "stopped before convergence")
        if self._over() or self._feasible(path) or not path.violates():
            return self._answer("failed", path, f"no convergence in {self._iterations} iterations")
        violation = self._program.violation(path.x)
        return self._answer("infeasible", path, f"no feasible point nearby: a violation of {violation:.1e} remains")

    def _answer(self, outcome: Outcome, path: Path, message: str) -> Solution:
        duals = path.form.duals(path.y, path.z) if outcome == "optimal" else None
        return self._program.solution(outcome, path.x, message, self._iterations, duals)
