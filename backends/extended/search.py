"""The filter line search, with second-order corrections (Wächter and Biegler, 2006)."""

from collections.abc import Callable

import numpy as np

from ccopf_dsl.arrays import Floats

from .form import Form, Trial
from .newton import Step, reach

_MOST_HALVINGS = 14
_MOST_CORRECTIONS = 3


class Filter:
    """Accepts a point that improves on earlier ones in either infeasibility or the barrier function."""

    def __init__(self, form: Form, start: Trial) -> None:
        self._form = form
        self._largest, self._small = 1e4 * max(1.0, start.infeasibility), 1e-4 * max(1.0, start.infeasibility)
        self._entries: list[tuple[float, float]] = []
        self._mu = 0.0

    def search(
        self, point: Trial, step: Step, gradient: Floats, mu: float, share: float, correct: Callable[[Floats], Step]
    ) -> tuple[Trial, Step, float] | None:
        """The next point, with the step and the length that led there. `correct` solves for another residual."""
        if mu != self._mu:
            self._mu, self._entries = mu, []
        slope = float(gradient @ step.v - mu * (step.gap / point.gap).sum())
        length = reach(point.gap, step.gap, share)
        for halvings in range(_MOST_HALVINGS):
            trial = self._move(point, step, length)
            if self._accepts(point, trial, length, slope):
                return trial, step, length
            if not halvings and point.infeasibility <= trial.infeasibility < np.inf:
                residual, reached = point.residual, length
                for _ in range(_MOST_CORRECTIONS):
                    residual = reached * residual + trial.residual
                    corrected = correct(residual)
                    reached = reach(point.gap, corrected.gap, share)
                    before, trial = trial, self._move(point, corrected, reached)
                    if self._accepts(point, trial, length, slope):
                        return trial, corrected, reached
                    if not trial.infeasibility < 0.99 * before.infeasibility:
                        break
            length /= 2
        return None

    def _move(self, point: Trial, step: Step, length: float) -> Trial:
        return self._form.at(point.v + length * step.v, point.gap + length * step.gap)

    def _accepts(self, point: Trial, trial: Trial, length: float, slope: float) -> bool:
        before, after = point.merit(self._mu), trial.merit(self._mu)
        old, new = point.infeasibility, trial.infeasibility
        if not (new < self._largest and np.isfinite(after)):
            return False
        after -= 1e-14 * abs(before)
        if any(new >= infeasibility and after >= merit for infeasibility, merit in self._entries):
            return False
        if old <= self._small and slope < 0 and length * min(-slope, 1e100) ** 2.3 > old**1.1:
            return after <= before + 1e-8 * length * slope
        entry = (1 - 1e-5) * old, before - 1e-8 * old
        if new > entry[0] and after > entry[1]:
            return False
        self._entries.append(entry)
        return True
