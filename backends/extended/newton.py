"""Primal-dual Newton steps, with the Hessian shifted until they lead towards a minimum."""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats

from .form import Form, PrimalPoint
from .kkt import norm

_LARGEST_SHIFT = 1e14


@frozen(eq=False)
class Step:
    v: Floats
    gap: Floats
    y: Floats
    z: Floats


def reach(values: Floats, steps: Floats, share: float) -> float:
    """The longest step, up to 1, that uses at most this share of any of the positive `values`."""
    return share / max(-float((steps / values).min(initial=0.0)), share)


class Newton:
    def __init__(self, form: Form) -> None:
        self._form, self._kkt = form, form.scaled.kkt
        self.shift = self._last_shift = self.damping = 0.0

    def factor(self, point: PrimalPoint, y: Floats, z: Floats, gradient: Floats, least: float = 0.0) -> bool:
        """Prepare steps from this point, where `gradient` is that of cost + y·residual."""
        form = self._form
        self._gap, self._z, self._gradient, self._ratio = point.gap, z, gradient, z / point.gap
        hessian, barrier_diagonal = form.hessian(point.v, y), form.per_variable(self._ratio)
        # Each extra is in one row, so it is eliminated by hand and only adds to that row's dual regularisation.
        self._inverse_diagonal = 1 / barrier_diagonal[form.size :]
        dual_regularisation = form.per_row(self._inverse_diagonal)
        self.shift, price = least, float(abs(y).max(initial=0))
        while not self._kkt.factor(
            hessian, barrier_diagonal[: form.size] + (self.shift + self.damping), dual_regularisation, price
        ):
            if self.shift > _LARGEST_SHIFT:
                return False
            first = max(self._last_shift / 3, 1e-9) if self._last_shift else 1e-4
            self.shift = max(first, self.shift * (8 if self._last_shift else 30))
        self._last_shift = self.shift or self._last_shift
        return True

    def step(self, target: Floats | float, residual: Floats, *, refine: bool = True) -> Step:
        """The step that removes `residual`, and takes each product of gap and multiplier to `target`."""
        form, size = self._form, self._form.size
        centred = target / self._gap
        top = form.per_variable(form.side * centred) - self._gradient
        bottom = -residual - form.per_row(form.extra_sign * self._inverse_diagonal * top[size:])
        dx, dy = self._kkt.solve(top[:size], bottom, max(1e-2 * norm(residual), 1e-9) if refine else None)
        dv = np.concatenate([dx, self._inverse_diagonal * (top[size:] - form.extra_sign * dy[form.extra_row])])
        gap = form.side * dv[form.bounded]
        return Step(dv, gap, dy, centred - self._z - self._ratio * gap)
