"""When the rounds of screening end."""

import numpy as np
from attrs import define

from ccopf_dsl.solve.screening.master import Step
from ccopf_dsl.solve.tuning import COST_GAIN, PATIENCE


@define
class Stopping:
    tolerance: float
    gain: float
    """The share of the violation that is not worth another round."""
    stale: float = 0
    """Rounds in a row that gained nothing."""

    @property
    def out_of_patience(self) -> bool:
        return self.stale >= PATIENCE

    def lasting(self, step: Step) -> bool:
        """Whether even the master problem expects some violation to stay."""
        return step.predicted_violation > self.tolerance

    def converged(self, step: Step, before: float, after: float) -> bool:
        """`before` is the least violation so far, and `after` that of the step."""
        if self.lasting(step):
            self.stale = self.stale + 1 if after > before * (1 - self.gain) else 0
            return (
                abs(after - step.predicted_violation) <= self.gain / 2 * after and before - after <= self.gain * after
            )
        # The way to a secure point often leads through worse ones, so such a round counts half.
        self.stale = self.stale + 0.5 if before and after > before * (1 - self.gain) else 0
        return not after and self.gained_nothing(step)

    def gained_nothing(self, step: Step) -> bool:
        objective = step.trial.objective
        return abs(objective - step.start.objective) <= COST_GAIN * (abs(objective) + 1)

    def near_collapse(self, step: Step, after: float, damping: float) -> list[int]:
        """The states whose rows mislead, however short the step. `damping` is relative to the price of violation."""
        error = step.errors.sum()
        if damping <= 3 or not after or error <= self.gain * after:
            return []
        by_state = np.bincount([k for k, _ in step.keys], step.errors)
        return np.flatnonzero(by_state > 0.1 * error).tolist() or [int(by_state.argmax())]
