"""Follows the central path of one form, an iteration at a time."""

import numpy as np

from ccopf_dsl.arrays import Floats

from .form import Form
from .newton import Newton, Step, reach
from .search import Filter
from .tune import T


class Path:
    """The barrier parameter is chosen by Mehrotra's probing while that makes progress, and else held."""

    def __init__(self, form: Form, x: Floats, push: float, mu: float, tolerance: float) -> None:
        self.form, self.mu, self._tolerance = form, mu, tolerance
        self.point = form.inside(x, push, mu)
        self.y, self.z = np.zeros(form.height), mu / self.point.gap
        self._newton, self._filter = Newton(form), Filter(form, self.point)
        self._largest_mu = 1e3 * mu
        self._probing = True
        self._errors: list[float] = []
        self.short_steps = 0
        self._measure()

    @property
    def x(self) -> Floats:
        return self.point.v[: self.form.size]

    def _measure(self) -> None:
        form, point = self.form, self.point
        self._gradient = form.linearise(point.v)
        self._slope = self._gradient + form.pull(self.y)
        self._dual = abs(self._slope - form.per_variable(form.side * self.z))
        self._products = point.gap * self.z
        self._count = max(len(self.z), 1)
        self._size = max(abs(point.cost), 1e-4)
        prices = max(1.0, float(abs(self.y).max(initial=0)) / 100)
        self.violation = float(abs(point.residual / form.scaled.rows).max(initial=0))
        self.dual = float(self._dual.max()) / prices
        self.error = max(self.violation * 10, self.dual / 10, float(self._products.sum()) / self._size)

    def advance(self) -> bool:
        """Take one step; False if none is acceptable."""
        self._choose_mode()
        for least in (0.0, 1e-4, 1e-1):
            if not self._newton.factor(
                self.point, self.y, self.z, self._slope, least and max(least, 10 * self._newton.shift)
            ):
                return False
            if self._probing and self._take(self._probe()):
                return True
            if self._probing:
                self._hold()
            if self._take(self.mu):
                return True
        return False

    def _least_mu(self) -> float:
        return 0.1 * self._tolerance * self._size / self._count

    def _choose_mode(self) -> None:
        error = float(
            self._dual.mean() + self.point.infeasibility / max(len(self.y), 1) + self._products.sum() / self._count
        )
        if self._probing:
            if len(self._errors) < 4 or error < 0.999 * max(self._errors[-4:]):
                self._errors.append(error)
            else:
                self._hold()
            return
        off_centre = max(
            abs(self._products - self.mu).max(initial=0), self.dual, abs(self.point.residual).max(initial=0)
        )
        if error < 0.9 * min(self._errors):
            self._probing = True
            self._errors.append(error)
        elif off_centre <= 10 * self.mu:
            self.mu = max(min(0.2 * self.mu, self.mu**1.5), self._least_mu())

    def _hold(self) -> None:
        self._probing = False
        self.mu = min(max(0.8 * float(self._products.sum()) / self._count, self._least_mu()), self._largest_mu)

    def _probe(self) -> Floats:
        gap, z = self.point.gap, self.z
        step = self._newton.step(0.0, self.point.residual, 1.0)
        primal, dual = reach(gap, step.gap, 1.0), reach(z, step.z, 1.0)
        now = float(self._products.sum()) + 1e-300
        centring = min(float((gap + primal * step.gap) @ (z + dual * step.z)) / now, 1.0) ** 3
        self.mu = min(max(max(centring, T.smin) * now / self._count, self._least_mu()), self._largest_mu)
        return self.mu - T.corr * primal * dual * step.gap * step.z

    def _take(self, target: Floats | float) -> bool:
        def solve(residual: Floats) -> Step:
            return self._newton.step(target, residual, T.acc)

        share = max(T.tau, 1 - self.mu)
        found = self._filter.search(
            self.point, solve(self.point.residual), self._gradient, self.mu, min(share, 0.99999), solve
        )
        if found is None:
            return False
        self.point, step, length = found
        dual = reach(self.z, step.z, share)
        centred = self.mu / self.point.gap
        self.y = self.y + length * step.y
        self.z = np.clip(self.z + dual * step.z, centred / 1e10, centred * 1e10)
        self.short_steps = self.short_steps + 1 if length < 0.02 else 0
        self._measure()
        if T.log:
            print(
                f"{'P' if self._probing else 'h'} f {self.point.cost:.8g} th {self.point.infeasibility:.1e} v {self.violation:.1e} d {self.dual:.1e} mu {self.mu:.1e} c {self._products.mean():.1e} sh {self._newton.shift:.0e} a {length:.1e} {dual:.1e} le {step.error:.0e} y {abs(self.y).max():.0e} dx {abs(step.v[: self.form.size]).max():.0e} nf {T.nf} ns {T.ns}"
            )
        return True
