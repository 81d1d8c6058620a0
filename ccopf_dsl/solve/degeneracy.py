"""Shadow prices where multipliers are not unique.

If the gradients of the active constraints are linearly dependent, as for two equal lines in parallel, a whole set of
multipliers fits the optimum, and a solver returns one from its middle. Easing a limit saves the least that any of
them says (Gauvin's theorem). That is a small linear program over the null space of the gradients.
"""

from collections import defaultdict

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from ccopf_dsl.arrays import Floats, Mask, Sparse

# A combination of gradients that is shorter than this counts as zero: no ordinary step could tell them apart.
_DEPENDENT = 1e-5
# Rounding errors in the null space would add up along an unbounded ray, so multipliers grow by at most this factor.
_MOST_GROWTH = 10.0
# The time of the linear program grows much faster than its entries, and no time limit reaches it.
_MOST_ENTRIES = 150_000
# Small programs are solved together, up to this many variables. SciPy 1.15 takes time by the square of that number.
_BATCH = 500


def least_norm(gradients: Sparse, damping: Floats) -> SuperLU:
    """The factors of the KKT matrix for the shortest step along these gradients. The step precedes the multipliers."""
    blocks = [[sparse.eye_array(gradients.shape[1]), gradients.T], [gradients, sparse.diags_array(-damping)]]
    # A network's factors are too sparse to gain from supernodes.
    return splu(sparse.block_array(blocks, format="csc"), relax=1, panel_size=1)


def null_space(gradients: Sparse, bounds: int, measured: Mask) -> Sparse:
    """A sparse basis of the changes of multipliers that leave their sum of gradients as it is, on the `measured` rows.

    The first rows are those of `bounds`. A row on bounded variables alone is the commonest case, and needs no solve.
    """
    each, by_bounds = np.arange(gradients.shape[0]), gradients @ gradients[:bounds].T
    implied = (each >= bounds) & (np.diff(by_bounds.indptr) == np.diff(gradients.indptr)) & measured
    direct = sparse.vstack([-by_bounds[implied].T, sparse.eye_array(len(each), format="csr")[bounds:, implied]], "csr")
    rest = _probed(gradients[~implied], measured[~implied])
    placed = sparse.eye_array(int(measured.sum()), format="csc")[:, ~implied[measured]] @ rest
    return sparse.csr_array(sparse.hstack([direct[measured], placed]))


def _probed(gradients: Sparse, measured: Mask) -> Sparse:
    """Solving with a slightly regularised KKT matrix keeps a vector of the null space, and all but removes others."""
    (rows, columns), count = gradients.shape, int(measured.sum())
    factor = least_norm(gradients, _DEPENDENT**2 * np.where(measured, 1.0, 1e-4))
    at = columns + np.flatnonzero(measured)

    def filtered(vectors: Floats) -> Floats:
        right = np.zeros((columns + rows, vectors.shape[1]), order="F")
        right[at] = -(_DEPENDENT**2) * vectors
        return np.asarray(factor.solve(right)[at])

    random, probes = np.random.default_rng(0), np.zeros((count, 0))
    while True:
        probes = np.c_[probes, filtered(random.standard_normal((count, max(probes.shape[1], 8))))]
        basis, sizes, _ = np.linalg.svd(probes, full_matrices=False)
        if probes.shape[1] >= count or sizes[-4] < 0.05:
            break
    basis = basis[:, sizes > 0.02]
    kept, vectors = np.linalg.eigh(basis.T @ (again := filtered(basis)))
    null = again @ vectors[:, kept > 0.5]
    if null.shape[1]:
        # With an identity matrix in its pivot rows, each vector involves only one group of dependent constraints.
        pivots = linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
        null = np.linalg.solve(null[pivots].T, null.T).T
    return sparse.csr_array(null * (abs(null) > _DEPENDENT))


def least_savings(null: Sparse, multipliers: Floats, gaps: Floats, slopes: tuple[Sparse, Sparse]) -> Floats:
    """For each limit, the least saving over the multipliers + any vector of the `null` space.

    `gaps` and `slopes` are for the lower and for the upper ends of the constraints. A slope is how far that end rises
    when a limit, its column, is eased by one step. A gap is how many steps away the end is, or infinite. A multiplier
    is negative only at a lower end with a finite gap, and costs that gap: so a near twin counts once it is reached.
    The saving is NaN for the least promising limits of the largest groups, if not all fit.
    """
    active = np.isfinite(gaps)
    parts = np.maximum(-multipliers, 0), np.maximum(multipliers, 0)
    offered: Floats = parts[1] @ slopes[1] - parts[0] @ slopes[0]
    savings = offered.copy()
    upper = np.where(multipliers == 0, active[1], multipliers > 0)
    trend = (null.T @ (slopes[1] * upper[:, None] + slopes[0] * ~upper[:, None])).tocoo()
    group = connected_components(abs(null).T @ abs(null), directed=False)[1]
    changing = abs(trend.data) > 10 * _DEPENDENT
    pairs = np.unique(np.c_[group[trend.row[changing]], trend.col[changing]], axis=0)
    if not len(pairs):
        return savings

    # A group has one program for each limit that it changes. Its variables are the negative parts of the
    # multipliers, their positive parts, and the position in the null space.
    batches, columns = defaultdict(list), 0
    room, sizes = _MOST_ENTRIES, np.bincount(group)
    for number in sorted(np.unique(pairs[:, 0]).tolist(), key=sizes.__getitem__):
        vectors, limits = null[:, np.flatnonzero(group == number)], pairs[pairs[:, 0] == number, 1]
        rows = np.flatnonzero(np.diff(vectors.indptr))
        same, most = sparse.eye_array(len(rows), format="csr"), _MOST_GROWTH * abs(multipliers[rows]).max()
        matrix, none = sparse.hstack([-same, same, -vectors[rows]]).tocoo(), np.zeros(vectors.shape[1])
        ends = np.c_[
            np.r_[np.zeros(2 * len(rows)), none - most],
            np.r_[np.where(active[:, rows], np.inf, 0).ravel(), none + most],
        ]
        limits, most_limits = limits[np.argsort(-offered[limits], kind="stable")], room // matrix.nnz
        savings[limits[most_limits:]], limits = np.nan, limits[:most_limits]
        room -= matrix.nnz * len(limits)
        lower, higher = (side[rows][:, limits].toarray().T for side in slopes)
        savings[limits] -= higher @ parts[1][rows] - lower @ parts[0][rows]
        delay = np.r_[np.where(active, gaps, 0)[:, rows].ravel(), none]
        for limit, cost in zip(limits, np.c_[-lower, higher, np.zeros((len(limits), len(none)))], strict=True):
            batches[columns // _BATCH].append((matrix, multipliers[rows], ends, cost, delay, np.full(len(cost), limit)))
            columns += len(cost)
    from scipy.optimize import linprog

    for batch in batches.values():
        matrices, *arrays = zip(*batch, strict=True)
        right, bounds, costs, delays, owners = map(np.concatenate, arrays)
        found = linprog(costs + delays, A_eq=sparse.block_diag(matrices), b_eq=right, bounds=bounds)
        np.add.at(savings, owners, np.nan if found.x is None else costs * found.x)
    return savings
