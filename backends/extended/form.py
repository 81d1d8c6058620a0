"""The scaled program with equalities and bounds only, which is what the iterations work on."""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.formulate.nlp import Nlp

from .kkt import Kkt

_STEEPEST_ROW = 100.0
_STEEPEST_COST = 10.0
_MOST_OFF_CENTRE, _BINDING = 100.0, 1.0


@frozen(eq=False)
class PrimalPoint:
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
        steepest = np.full(len(nlp.row_lower), _STEEPEST_ROW)
        np.fmax.at(steepest, row, abs(nlp.jacobian(nlp.start)))
        self.rows: Floats = _STEEPEST_ROW / steepest
        self.entries: Floats = self.rows[row]
        slope = float(abs(nlp.gradient(nlp.start)).max())
        self.weight = _STEEPEST_COST / slope if 1e-8 < slope < np.inf else 1.0
        self.inequality = nlp.row_lower < nlp.row_upper
        self.kkt = Kkt(self.size, nlp.hessian_pattern, nlp.jacobian_pattern, self.inequality)


class Form:
    """Minimise cost(v) subject to residual(v) = 0 and bounds, where v is x followed by *extras*.

    An extra enters one row, with a factor of ±1. Each inequality has one, its slack. In an `elastic`
    form every row has two more, which take up its violation at the price `penalty`.
    """

    def __init__(self, scaled: Scaled, weight: float, *, elastic: bool = False) -> None:
        nlp, self.scaled, self.size, self.weight = scaled.nlp, scaled, scaled.size, weight
        self.penalty = _STEEPEST_COST * elastic
        low, high = nlp.row_lower * scaled.rows, nlp.row_upper * scaled.rows
        self.slacks = np.flatnonzero(scaled.inequality)
        soft = np.arange(len(low) if elastic else 0)
        self.height = len(low)
        self.extra_row = np.concatenate([self.slacks, soft, soft])
        self.extra_sign = np.repeat([-1.0, -1.0, 1.0], [len(self.slacks), len(soft), len(soft)])
        self._price = np.repeat([0.0, self.penalty], [len(self.slacks), 2 * len(soft)])
        self._level = np.where(scaled.inequality, 0.0, low)
        self.lower = np.concatenate([nlp.lower, low[self.slacks], np.zeros(2 * len(soft))])
        self.upper = np.concatenate([nlp.upper, high[self.slacks], np.full(2 * len(soft), np.inf)])
        below, above = np.flatnonzero(np.isfinite(self.lower)), np.flatnonzero(np.isfinite(self.upper))
        self.bounded = np.concatenate([below, above])
        self.side = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._bound = np.concatenate([self.lower[below], self.upper[above]])

    def inside(self, x: Floats, push: float, mu: float) -> PrimalPoint:
        """The point near x that is `push` away from its bounds, or that share of a range narrower than 1."""
        size, end = self.size, self.size + len(self.slacks)
        x = _pushed(x, self.lower[:size], self.upper[:size], push)
        values = self._rows(x)
        slacks = _pushed(values[self.slacks], self.lower[size:end], self.upper[size:end], push, mirror=True)
        parts = [x, slacks]
        if self.penalty:
            values[self.slacks] -= slacks
            # The pair that makes up each row's violation and minimises the barrier function.
            least = mu / self.penalty
            both = (least + least**2 / (np.hypot(values, least) + abs(values))) / 2
            parts += [np.maximum(values, 0) + both, np.maximum(-values, 0) + both]
        v = np.concatenate(parts)
        return self.at(v, np.maximum(self.side * (v[self.bounded] - self._bound), 1e-20))

    def resumed(
        self, x: Floats, multipliers: tuple[Floats, Floats], push: float, mu: float
    ) -> tuple[PrimalPoint, Floats, Floats]:
        """The point, y and z nearest to an earlier solution at which no gap × multiplier is below `mu`."""
        scaled, size = self.scaled, self.size
        y = np.nan_to_num(multipliers[0]) * self.weight / scaled.rows
        # What is new may be an excess, which its price holds at 0.
        held = np.where(np.isnan(multipliers[1]), scaled.nlp.gradient(x), -multipliers[1]) * self.weight
        held = np.r_[held, -y[self.slacks]]
        pushes = np.minimum(push, mu / (abs(held) * np.minimum(self.upper - self.lower, 1.0) + 1e-300))
        # What was held at a bound starts there again. The rows' residuals then carry all that has changed.
        bound = np.where(held > 0, self.lower, self.upper)
        binds = (held**2 > _BINDING * mu) & np.isfinite(bound)
        x = _pushed(np.where(binds[:size], bound[:size], x), self.lower[:size], self.upper[:size], pushes[:size])
        slacks = np.where(binds[size:], bound[size:], self._rows(x)[self.slacks])
        v = np.r_[x, _pushed(slacks, self.lower[size:], self.upper[size:], pushes[size:], mirror=True)]
        gap = np.maximum(self.side * (v[self.bounded] - self._bound), 1e-20)
        return self.at(v, gap), y, np.clip(self.side * held[self.bounded], mu / gap, _MOST_OFF_CENTRE * mu / gap)

    def fine(self, v: Floats) -> float:
        """The part of the cost that is paid for violating rows."""
        return self.penalty * float(v[self.size + len(self.slacks) :].sum())

    def at(self, v: Floats, gap: Floats) -> PrimalPoint:
        x, extras = v[: self.size], v[self.size :]
        residual = self._rows(x) + self.per_row(self.extra_sign * extras)
        cost = self.weight * self.scaled.nlp.objective(x) + self.fine(v)
        return PrimalPoint(v, gap, cost, residual, float(abs(residual).sum()), float(np.log(gap).sum()))

    def linearise(self, v: Floats) -> Floats:
        """Hand the Jacobian to the Newton system, and return the gradient of the cost."""
        x, scaled = v[: self.size], self.scaled
        scaled.kkt.set_jacobian(scaled.nlp.jacobian(x) * scaled.entries)
        return np.concatenate([self.weight * scaled.nlp.gradient(x), self._price])

    def jacobian_transposed_times(self, y: Floats) -> Floats:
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


def _pushed(values: Floats, lower: Floats, upper: Floats, push: float | Floats, *, mirror: bool = False) -> Floats:
    """With `mirror`, a value goes as far inside as it was outside, which leaves room for a long first step."""
    margin = push * np.minimum(upper - lower, 1.0)
    if mirror:
        margin = np.clip(np.maximum(lower - values, values - upper), margin, (upper - lower) / 2)
    return np.clip(values, lower + margin, upper - margin)
