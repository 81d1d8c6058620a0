"""The scaled program with equalities and bounds only, which is what the iterations work on."""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.formulate.nlp import Nlp

from .kkt import Kkt
from .tune import T


@frozen(eq=False)
class Trial:
    """A primal point. `gap` is the distance to each bound, kept apart from `v` so that it can get very small."""

    v: Floats
    gap: Floats
    cost: float
    residual: Floats
    infeasibility: float
    logs: float

    def merit(self, mu: float) -> float:
        return self.cost - mu * self.logs


class Scaled:
    """A program with the scale of its objective and rows, and its Newton system."""

    def __init__(self, nlp: Nlp) -> None:
        self.nlp, self.size = nlp, len(nlp.start)
        row = nlp.jacobian_pattern[0]
        steepest = np.full(len(nlp.row_lower), T.rmax)
        np.fmax.at(steepest, row, abs(nlp.jacobian(nlp.start)))
        self.rows: Floats = T.rmax / steepest
        self.entries: Floats = self.rows[row]
        slope = float(abs(nlp.gradient(nlp.start)).max())
        self.weight = T.gmax / slope if 1e-8 < slope < np.inf else 1.0
        self.inequality = nlp.row_lower < nlp.row_upper
        self.kkt = Kkt(self.size, nlp.hessian_pattern, nlp.jacobian_pattern, self.inequality)


class Form:
    """Minimise cost(v) subject to residual(v) = 0 and bounds, where v is x followed by *extras*.

    An extra enters one row, with a factor of ±1. Each inequality has one, its slack. With a `penalty`
    the form is *elastic*: every row has two more, which take up its violation at that price.
    """

    def __init__(self, scaled: Scaled, weight: float, penalty: float = 0.0) -> None:
        nlp, self.scaled, self.size, self.weight, self.penalty = scaled.nlp, scaled, scaled.size, weight, penalty
        low, high = nlp.row_lower * scaled.rows, nlp.row_upper * scaled.rows
        self.slacks = np.flatnonzero(scaled.inequality)
        elastic = np.arange(len(low) if penalty else 0)
        self.height = len(low)
        self.extra_row = np.concatenate([self.slacks, elastic, elastic])
        self.extra_sign = np.repeat([-1.0, -1.0, 1.0], [len(self.slacks), len(elastic), len(elastic)])
        self._price = np.repeat([0.0, penalty], [len(self.slacks), 2 * len(elastic)])
        self._level = np.where(scaled.inequality, 0.0, low)
        self.lower = np.concatenate([nlp.lower, low[self.slacks], np.zeros(2 * len(elastic))])
        self.upper = np.concatenate([nlp.upper, high[self.slacks], np.full(2 * len(elastic), np.inf)])
        below, above = np.flatnonzero(np.isfinite(self.lower)), np.flatnonzero(np.isfinite(self.upper))
        self.bounded = np.concatenate([below, above])
        self.side = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._bound = np.concatenate([self.lower[below], self.upper[above]])

    def inside(self, x: Floats, push: float, mu: float) -> Trial:
        """The point near x that is `push` away from its bounds, or that share of a range narrower than 1."""
        margin = push * np.minimum(self.upper - self.lower, 1.0)
        low, high, size, end = self.lower + margin, self.upper - margin, self.size, self.size + len(self.slacks)
        x = np.clip(x, low[:size], high[:size])
        values = self._rows(x)
        slacks = np.clip(values[self.slacks], low[size:end], high[size:end])
        v = np.concatenate([x, slacks])
        if self.penalty:
            values[self.slacks] -= slacks
            # The pair that makes up each row's violation and minimises the barrier function.
            least = mu / self.penalty
            both = least + least**2 / (np.hypot(values, least) + abs(values))
            v = np.concatenate(
                [v, np.maximum(values, 0) + both / 2 + least / 2, np.maximum(-values, 0) + both / 2 + least / 2]
            )
        return self.at(v, np.maximum(self.side * (v[self.bounded] - self._bound), 1e-20))

    def at(self, v: Floats, gap: Floats) -> Trial:
        x, extras = v[: self.size], v[self.size :]
        residual = self._rows(x) + self.per_row(self.extra_sign * extras)
        cost = self.weight * self.scaled.nlp.objective(x) + float(self._price @ extras)
        return Trial(v, gap, cost, residual, float(abs(residual).sum()), float(np.log(gap).sum()))

    def linearise(self, v: Floats) -> Floats:
        """Hand the Jacobian to the Newton system, and return the gradient of the cost."""
        x, scaled = v[: self.size], self.scaled
        scaled.kkt.set_jacobian(scaled.nlp.jacobian(x) * scaled.entries)
        return np.concatenate([self.weight * scaled.nlp.gradient(x), self._price])

    def pull(self, y: Floats) -> Floats:
        """The transposed Jacobian times y."""
        return np.concatenate([self.scaled.kkt.transposed @ y, self.extra_sign * y[self.extra_row]])

    def hessian(self, v: Floats, y: Floats) -> Floats:
        return self.scaled.nlp.hessian(v[: self.size], y * self.scaled.rows, self.weight)

    def per_row(self, of_extras: Floats) -> Floats:
        return np.bincount(self.extra_row, of_extras, self.height).astype(float, copy=False)

    def per_variable(self, of_bounds: Floats) -> Floats:
        return np.bincount(self.bounded, of_bounds, len(self.lower)).astype(float, copy=False)

    def duals(self, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        """The multipliers of the unscaled program's rows and bounds."""
        return y * self.scaled.rows / self.weight, -self.per_variable(self.side * z)[: self.size] / self.weight

    def _rows(self, x: Floats) -> Floats:
        values: Floats = self.scaled.nlp.constraints(x) * self.scaled.rows - self._level
        return values
