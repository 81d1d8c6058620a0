"""The points of a cost curve, as files give them."""

import math
from collections.abc import Iterable

from ccopf_dsl.describe.costs import Cost, PiecewiseLinear, Thermal


def cost_through(points: Iterable[tuple[float, float]]) -> Cost:
    """A unit with one output has a curve whose points all coincide, and so a constant cost."""
    given = list(points)
    if len(set(given)) == 1 and all(map(math.isfinite, given[0])):
        return Thermal(gamma=given[0][1])
    return PiecewiseLinear(given)
