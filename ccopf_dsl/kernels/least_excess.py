"""A small dense quadratic program, which a general solver would spend most of its time setting up."""

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.kernels import Struct, call


def least_excess(
    slopes: Floats, excess: Floats, weight: Floats, price: Floats, damping: Floats, lower: Floats, upper: Floats
) -> Floats:
    """The d that minimises Σ weight·max(excess + slopes·d, 0) + price·d + damping·d²/2, with lower ≤ d ≤ upper."""
    rows, ranges = {"slopes": slopes, "excess": excess, "weight": weight}, {"lower": lower, "upper": upper}
    sizes, step = {"rows": len(excess), "size": len(price)}, np.empty(len(price))
    call("least_excess", Struct("LeastExcess", **sizes, **rows, price=price, damping=damping, **ranges, step=step))
    return step
