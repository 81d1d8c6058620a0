"""Follows the central path of one form, an iteration at a time."""

from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats

from .barrier import Barrier
from .form import Form, PrimalPoint
from .newton import Newton, Step, reach
from .search import Filter

_RETRY_SHIFTS = (1e-4, 1e-1)
_LATE = 1e-3
"""The duality gap, as a share of the cost, below which short steps mean that mu has fallen too far."""
_SMALLEST_COST = 1e-4
"""Accuracy is relative to the scaled cost, or to this if that is nearly zero."""


class Entry(NamedTuple):
    """How to enter the interior: the distance from the bounds, and the first barrier parameter."""

    push: float
    mu: float
    multipliers: tuple[Floats, Floats] | None = None


class Path:
    """The iterate: a primal `point`, multipliers `y` of the rows, and `z` of the bounds."""

    def __init__(self, form: Form, x: Floats, entry: Entry, tolerance: float) -> None:
        self.form, self._tolerance = form, tolerance
        if entry.multipliers is None:
            self.point = form.inside(x, entry.push, entry.mu)
            self.y, self.z = np.zeros(form.height), entry.mu / self.point.gap
        else:
            self.point, self.y, self.z = form.resumed(x, entry.multipliers, entry.push, entry.mu)
        self._barrier, self._newton, self._filter = Barrier(entry.mu), Newton(form), Filter(form, self.point)
        self._to_gain = 0.0
        self._costs: list[float] = []
        self._dual_error = np.inf
        self._lengths: list[float] = []
        self._measure()

    @property
    def x(self) -> Floats:
        return self.point.v[: self.form.size]

    def converged(self) -> bool:
        return self._error <= self._tolerance

    def acceptable(self) -> bool:
        return self._error <= 20 * self._tolerance

    def diverged(self) -> bool:
        return self.point.cost < -1e14 and self._dual.max() > self._tolerance

    def stalled(self, steps: int = 6) -> bool:
        """Whether the last few steps were all cut short, as they are when the linearised rows cannot be met."""
        if self._products.sum() < 2 * _LATE * self._size:
            steps = max(steps, 15)
        return len(self._lengths) >= steps and sum(self._lengths[-steps:]) < min(0.05 * steps, 0.3)

    def stuck(self) -> bool:
        """Whether an elastic form has settled on violating its rows."""
        doubt = max(self._products.sum(), self.form.penalty * self.point.infeasibility, self._dual.max())
        # However large the fine, a steep way down means that it is not the least.
        level = self._dual.max() < 1e-3 * self.form.penalty
        return bool(level and doubt < 0.03 * self.form.fine(self.point.v)) or self.stalled(20)

    def violates(self) -> bool:
        """Whether an elastic form pays for more violation than its own equations leave in doubt."""
        return self.form.penalty * self.point.infeasibility < self.form.fine(self.point.v)

    def advance(self) -> bool:
        """Take one step; False if none is acceptable, even with a shifted Hessian."""
        barrier, newton, point = self._barrier, self._newton, self.point
        count = max(len(self.z), 1)
        barrier.least = self._least_gap() / count
        error = self._dual.mean() + point.infeasibility / max(len(self.y), 1) + self._products.sum() / count
        barrier.review(float(error), max(self._dual_error, abs(point.residual).max(initial=0)), self._products)
        for shift in (0.0, *_RETRY_SHIFTS):
            if not newton.factor(
                point, self.y, self.z, self._cost_and_rows_gradient, shift and max(shift, 10 * newton.shift)
            ):
                return False
            if barrier.probing:
                if self._take(barrier.probe(point.gap, self.z, newton.step(0.0, point.residual, refine=False))):
                    return True
                barrier.hold(self._products)
            if self._take(barrier.mu):
                return True
        return False

    def _least_gap(self) -> float:
        """The duality gap must not close while the point still has far to go, or the bounds would hem it in."""
        least = 0.1 * max(self._tolerance * self._size, self._allowance, self._to_gain)
        if len(self._lengths) > 2 and max(self._lengths[-2:]) < 0.2:
            return max(least, min(10 * float(self._products.sum()), _LATE * self._size))
        return least

    def _take(self, target: Floats | float) -> bool:
        def solve(residual: Floats) -> Step:
            return self._newton.step(target, residual)

        before, mu = self.point, self._barrier.mu
        share = min(max(0.99, 1 - mu), 0.99999)
        found = self._filter.search(before, self._gradient, mu, share, solve)
        if found is None:
            return False
        self.point, step, length = found
        dual, centred = reach(self.z, step.z, share), mu / self.point.gap
        self.y = self.y + min(length, dual) * step.y
        self.z = np.clip(self.z + dual * step.z, centred / 1e10, centred * 1e10)
        self._lengths.append(length)
        self._damp(before, length, reach(before.gap, step.gap, share))
        self._to_gain = abs(float((self._measure() * step.v).sum()))
        return True

    def _damp(self, before: PrimalPoint, length: float, allowed: float) -> None:
        """Shorten the next step if this one went further than the linearised rows could be trusted."""
        newton, point, mu = self._newton, self.point, self._barrier.mu
        # Near a flat optimum, long steps gain nothing and keep upsetting the rows.
        flat = abs(point.cost - before.cost) < max(1e-6 * self._size, self._allowance / 10)
        flat &= self._products.sum() < max(1e-4 * self._size, self._allowance)
        upset = point.infeasibility > (1 - length / 2) * before.infeasibility and self.violation > self._tolerance
        least = 1e-5 * self._size / self.form.size
        newton.damping = max(10 * newton.damping, least) if flat and upset else newton.damping / 3
        if length < 0.3 * allowed:
            newton.damping = max(newton.damping, mu, min(30 * newton.damping, 100 * mu))

    def _measure(self) -> Floats:
        """Linearise at the new point and judge it. Returns the gradient of the Lagrangian."""
        form, point = self.form, self.point
        held = form.per_variable(form.side * self.z)
        # An inequality takes its multiplier from its slack's bounds. The sign is then right, and so is the curvature.
        self.y[form.slacks] = -held[form.size : form.size + len(form.slacks)]
        self._gradient = form.linearise(point.v)
        self._cost_and_rows_gradient = self._gradient + form.jacobian_transposed_times(self.y)
        self._dual, self._products = abs(self._cost_and_rows_gradient - held), point.gap * self.z
        earlier = self._dual_error
        self._dual_error = float(self._dual.max()) / max(1.0, float(abs(self.y).max(initial=0)) / 1e4)
        self._size = max(abs(point.cost), _SMALLEST_COST)
        self.violation = float(abs(point.residual / form.scaled.rows).max(initial=0))
        self._costs.append(point.cost)
        # Along a flat valley the gradient dies slowly, long after the cost has stopped moving.
        still = len(self._costs) > 3 and np.ptp(self._costs[-4:]) < self._tolerance * self._size / 3
        dual = self._dual_error / (1e3 if still and self._dual_error > earlier / 2 else min(max(self._size, 1.0), 10.0))
        self._error = float(np.max([2 * self.violation, dual, self._products.sum() / self._size]))
        allowance = form.scaled.nlp.allowance
        self._allowance = 0.0 if allowance is None else form.weight * float((allowance * self.x).sum())
        recent = np.ptp(self._costs[-4:]) if len(self._costs) > 3 else np.inf
        if (
            max(3 * recent, self._products.sum()) < self._allowance
            and self._allowance > 10 * self._tolerance * self._size
        ):
            self._error = min(self._error, 2 * self.violation)
        return self._cost_and_rows_gradient - held
