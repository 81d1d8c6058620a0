"""The filter line search, with second-order corrections (Wächter and Biegler, 2006)."""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from ccopf_dsl.arrays import Floats

from .form import Form, PrimalPoint
from .newton import Step, reach

_MOST_HALVINGS = 14
_MOST_CORRECTIONS = 3
_MOST_GROWTH = 5
"""How much one step may multiply the infeasibility, once that is above 1."""


class Filter:
    """Accepts a point that improves on earlier ones in either infeasibility or the barrier function."""

    def __init__(self, form: Form, start: PrimalPoint) -> None:
        self._form = form
        self._largest, self._small = 10 * max(1.0, start.infeasibility), 1e-4 * max(1.0, start.infeasibility)
        self._entries: list[tuple[float, float]] = []
        self._mu = 0.0

    def search(
        self, point: PrimalPoint, gradient: Floats, mu: float, share: float, solve: Callable[[Floats], Step]
    ) -> tuple[PrimalPoint, Step, float] | None:
        """The next point, and the step and length that led there. `solve` gives the step that removes a residual."""
        if mu != self._mu:
            self._mu, self._entries = mu, []
        step = solve(point.residual)
        slope = float((gradient * step.v).sum() - mu * (step.gap / point.gap).sum())
        length = reach(point.gap, step.gap, share)
        trial = self._move(point, step, length)
        corrections = self._corrections(point, trial, length, share, solve)
        # A correction that works well is preferred even to an acceptable step: it keeps the point near the rows.
        first = next(corrections, None)
        works = first and first[0].infeasibility < trial.infeasibility / 2 and first[2] > length / 2
        plain = trial, step, length
        for found in chain([first, plain] if works else [plain, first], corrections):
            if found and self._accepts(point, found[0], length, slope):
                return found
        for _ in range(_MOST_HALVINGS):
            length /= 2
            trial = self._move(point, step, length)
            if self._accepts(point, trial, length, slope):
                return trial, step, length
        return None

    def _corrections(
        self, point: PrimalPoint, trial: PrimalPoint, length: float, share: float, solve: Callable[[Floats], Step]
    ) -> Iterator[tuple[PrimalPoint, Step, float]]:
        """Steps that also remove what the rows' curvature added, for as long as that helps."""
        if not point.infeasibility < trial.infeasibility < np.inf:
            return
        residual = point.residual
        for _ in range(_MOST_CORRECTIONS):
            residual = length * residual + trial.residual
            step = solve(residual)
            length = reach(point.gap, step.gap, share)
            before, trial = trial, self._move(point, step, length)
            yield trial, step, length
            if not trial.infeasibility < 0.99 * before.infeasibility:
                return

    def _move(self, point: PrimalPoint, step: Step, length: float) -> PrimalPoint:
        return self._form.at(point.v + length * step.v, point.gap + length * step.gap)

    def _accepts(self, point: PrimalPoint, trial: PrimalPoint, length: float, slope: float) -> bool:
        before, after = point.merit(self._mu), trial.merit(self._mu)
        old, new = point.infeasibility, trial.infeasibility
        if not (new < min(self._largest, max(_MOST_GROWTH * old, 1.0)) and np.isfinite(after)):
            return False
        after -= 1e-14 * abs(before)
        if any(new >= infeasibility and after >= merit for infeasibility, merit in self._entries):
            return False
        # Once nearly feasible, a step that promises a lower barrier function has to deliver it.
        if old <= self._small and slope < 0 and length * min(-slope, 1e100) ** 2.3 > old**1.1:
            return after <= before + 1e-8 * length * slope
        entry = (1 - 1e-5) * old, before - 1e-8 * old
        if new > entry[0] and after > entry[1]:
            return False
        self._entries.append(entry)
        return True
