"""Lower bounds by weak duality. They hold for any multipliers, so an inaccurate solver cannot make them wrong.

For y in the dual cones, y·(matrix·x + offset) ≥ 0 at every feasible x. The cost minus that term is therefore
a lower bound on the cost. It is separable, so its minimum over the variables' ranges is found one variable at a time.
"""

import math

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.formulate.relaxation.cones import ConeProgram, Cones

_EPSILON = float(np.finfo(float).eps)
# Each coefficient of the program may carry this many rounding errors already. The sums in this file add their own.
_ROUNDINGS = 64


def proven_bound(program: ConeProgram, multipliers: Floats) -> float:
    """A lower bound on the program's optimum; −∞ if the multipliers give none."""
    return _least_lagrangian(program, multipliers, 1.0)


def proves_infeasible(program: ConeProgram, multipliers: Floats) -> bool:
    """Whether a variable's range is empty, or the multipliers prove a positive bound on a cost of 0 (Farkas)."""
    return bool((program.least > program.most).any()) or _least_lagrangian(program, multipliers, 0.0) > 0


def _least_lagrangian(program: ConeProgram, multipliers: Floats, weight: float) -> float:
    if not np.isfinite(multipliers).all():
        return -math.inf
    y, matrix = _in_dual_cones(multipliers, program.cones), program.matrix.tocsc()
    slope = weight * program.price - matrix.T @ y
    error = _EPSILON * (_ROUNDINGS + np.diff(matrix.indptr)) * (weight * abs(program.price) + abs(matrix).T @ abs(y))
    curvature = weight * program.curvature
    least = np.minimum(*(_lowest(program, curvature, slope + side * error) for side in (1, -1)))
    terms = np.r_[weight * program.constant, -program.offset * y, least]
    if not np.isfinite(terms).all():
        return -math.inf
    return math.fsum(terms) - _EPSILON * _ROUNDINGS * float(abs(terms).sum())


def _lowest(program: ConeProgram, curvature: Floats, slope: Floats) -> Floats:
    """The minimum of curvature·x² + slope·x over the box, for each variable."""
    free = np.divide(-slope, 2 * curvature, out=np.where(slope > 0, -np.inf, np.inf), where=curvature > 0)
    x = np.where((slope == 0) & (curvature == 0), 0.0, np.clip(free, program.least, program.most))
    lowest: Floats = (curvature * np.where(curvature > 0, x, 0.0) + slope) * x
    return lowest


def _in_dual_cones(multipliers: Floats, cones: list[Cones]) -> Floats:
    """The multipliers, moved into the dual cones with room for rounding."""
    y, start = multipliers.copy(), 0
    for kind, size, number in cones:
        block = y[start : start + size * number].reshape(number, size)
        start += size * number
        if kind == "nonnegative":
            np.maximum(block, 0.0, out=block)
        elif kind == "second_order":
            block[:, 0] = np.maximum(block[:, 0], np.linalg.norm(block[:, 1:], axis=1) * (1 + 4 * size * _EPSILON))
        elif kind == "semidefinite":
            order = math.isqrt(2 * size)
            row, column = np.tril_indices(order)
            square = np.zeros((number, order, order))
            square[:, row, column] = block / np.where(row == column, 1, np.sqrt(2))
            eigenvalues = np.linalg.eigvalsh(square)
            lift = 4 * size * _EPSILON * abs(eigenvalues).max(axis=1) - eigenvalues[:, 0]
            block[:, row == column] += np.maximum(lift, 0.0)[:, None]
    return y
