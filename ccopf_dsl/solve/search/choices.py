"""What a discrete choice is, and the choice of a step for a control. `discrete.py` makes choices of every kind."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.run import Run


class Choices(NamedTuple):
    """The open choices of one kind in one tree, as values for `Problem.fixed`. Arrays hold NaN where none is open."""

    base: int
    name: str
    nearest: Floats
    second: Floats
    """The two values that are closest to the relaxed optimum."""
    doubt: Floats
    """From 0, where the relaxed optimum is at the nearest value, to 0.5, where it is half way to the second."""
    suggested: Floats
    """A further value to try, such as the case's own setting."""


def steps(run: Run, at: Candidate) -> Iterator[Choices]:
    """The open choices of steps. The case's own settings are suggested, so that controls never do worse than those."""
    for base, point in at.bases.items():
        for setting in run.forest[base].grid.settings:
            fixed, values = run.problem.fixed.get(base, {}).get(setting.name, np.nan), point[setting.name]
            nearest, second = (np.where(np.isnan(fixed), side, np.nan) for side in setting.steps_around(values))
            doubt = abs(values - nearest) / np.maximum(abs(second - nearest), 1e-12) * (second != nearest)
            own = np.where(np.isnan(nearest), np.nan, setting.steps_around(setting.given)[0])
            yield Choices(base, setting.name, nearest, second, doubt, own)
