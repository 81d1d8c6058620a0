"""Interval propagation through linear constraints. A proven bound needs finite ranges, which the data may lack."""

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse

_ROUNDING = 1e-9


def inequalities(rows: Sparse, lower: Floats, upper: Floats) -> tuple[Sparse, Floats]:
    """lower ≤ rows·x ≤ upper, as matrix·x ≤ limit."""
    matrix, limit = sparse.vstack([rows, -rows], format="csr"), np.r_[upper, -lower]
    matrix = matrix[np.isfinite(limit)]
    matrix.eliminate_zeros()
    return matrix, limit[np.isfinite(limit)]


def propagate(matrix: Sparse, limit: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """Tighten the bounds least ≤ x ≤ most, without cutting off any x that has matrix·x ≤ limit."""
    entries = matrix.tocoo()
    row, column, factor = entries.row, entries.col, entries.data
    least, most, rising = least.copy(), most.copy(), factor > 0
    unbounded = None
    while unbounded != (unbounded := np.isinf(least).sum() + np.isinf(most).sum()):
        smallest = factor * np.where(rising, least[column], most[column])
        others, rounding = _others(row, smallest, -np.inf, limit)
        edge = (limit[row] - others + rounding) / factor
        np.minimum.at(most, column[rising], edge[rising])
        np.maximum.at(least, column[~rising], edge[~rising])
    return least, most


def highest_floor(matrix: Sparse, limit: Floats, least: Floats, most: Floats) -> Floats:
    """For each variable, the highest lower bound that a row of matrix·x ≤ limit can put on it within the bounds."""
    entries = matrix.tocoo()
    row, column, factor = entries.row, entries.col, entries.data
    others, rounding = _others(row, factor * np.where(factor > 0, most[column], least[column]), np.inf, limit)
    floor = least.copy()
    np.maximum.at(floor, column[factor < 0], ((limit[row] - others - rounding) / factor)[factor < 0])
    return floor


def _others(row: Ints, terms: Floats, infinity: float, limit: Floats) -> tuple[Floats, Floats]:
    """For each term: the sum of the other terms in its row, and an upper bound on that sum's rounding error."""
    infinite = np.isinf(terms)
    finite = np.where(infinite, 0.0, terms)
    others = np.where(np.bincount(row, infinite)[row] > infinite, infinity, np.bincount(row, finite)[row] - finite)
    return others, _ROUNDING * (np.bincount(row, abs(finite))[row] + abs(limit[row]))
