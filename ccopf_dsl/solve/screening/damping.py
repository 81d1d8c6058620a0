"""How far a step of screening may go. A proximal term stands in for the curvature that rows lack."""

import numpy as np
from attrs import define

from ccopf_dsl.arrays import Floats
from ccopf_dsl.solve.screening.master import Step


@define
class Damping:
    tolerance: float
    weight: float = 0.0
    """Of the proximal term."""
    _move: Floats | None = None
    _error: float = np.inf

    def restart(self) -> None:
        self._move, self._error = None, np.inf

    def refused(self, price: float) -> None:
        """After a step that gave no point, made more states collapse, or only added errors."""
        self.weight = max(10 * self.weight, 1e-4 * price)

    def weighed(self, step: Step, price: float, expected: float) -> None:
        """Where violations stay, as a trust region does: by how much of the `expected` gain the rows' errors took."""
        error, length = price * float(step.errors.sum()) + step.priced_error, np.linalg.norm(step.move)
        if error < expected / 4:
            self.weight /= 10 if error < expected / 40 else 3
        elif error > max(expected * 0.75, price * self.tolerance / 4):
            self.weight = max(3 * self.weight, float(error / (length**2 + 1e-12)))
        self._move, self._error = None, error / price

    def taken(self, step: Step, price: float) -> None:
        """Less while the steps keep their direction; more while the rows' errors do not shrink.

        `price` is what a p.u. of error is worth.
        """
        last = self._move if self._move is not None else 0 * step.move
        length, last_length = np.linalg.norm(step.move), np.linalg.norm(last)
        error = float(step.errors.sum()) + step.priced_error / price
        if step.move @ last > 0.7 * length * last_length and length > 0.3 * last_length:
            self.weight /= 3
        elif error > max(0.5 * self._error, self.tolerance / 4):
            self.weight = max(3 * self.weight, float(price * error / (length**2 + 1e-12)))
        self._move, self._error = step.move, error
