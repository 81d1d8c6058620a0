"""Sparse triangular solves for many right-hand sides at once.

SuperLU takes them one at a time. Here the rows that do not depend on each other form a *level*,
which is a single sparse-times-dense product across all right-hand sides, and releases the GIL.
"""

from copy import copy

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.solve.powerflow.system import Factor

# The last rows form a long chain of tiny levels; one small dense inverse replaces them.
_DENSE_ROWS = 128


class ManySolver:
    def __init__(self, factor: Factor) -> None:
        lu, system = factor.lu, factor.system
        pivots = lu.U.diagonal()
        lower, upper = sparse.csr_array(lu.L), sparse.csr_array(sparse.diags_array(1 / pivots) @ lu.U)
        level = _levels(sparse.tril(abs(lower) + abs(upper).T, -1, format="csr"))
        order = np.argsort(level, kind="stable")
        place = np.argsort(order)
        lower, upper = lower[order][:, order], upper[order][:, order]
        self._gather = system.order[np.argsort(lu.perm_r)][order]
        self._scatter = place[lu.perm_c][system.rank]
        self._scale = 1 / pivots[order, None]

        edges = np.searchsorted(level[order], np.arange(level.max() + 2))
        edges = edges[: np.searchsorted(edges, len(level) - _DENSE_ROWS) + 1]
        self._tail = tail = slice(int(edges[-1]), None)
        dense = lower[tail, tail].toarray() * pivots[order][tail] @ upper[tail, tail].toarray()
        self._inverse = np.linalg.inv(dense)
        self._into_tail = lower[tail, : tail.start]
        runs = [slice(a, b) for a, b in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)]
        lower, upper = sparse.tril(lower, -1, format="csr"), sparse.triu(upper, 1, format="csr")
        self._forward = [(run, lower[run]) for run in runs[1:]]
        self._backward = [(run, upper[run]) for run in reversed(runs)]

    def single(self) -> "ManySolver":
        """The same in single precision: twice as fast, and enough for a step that the next one corrects."""
        single = copy(self)
        single._scale, single._inverse = self._scale.astype(np.float32), self._inverse.astype(np.float32)
        single._into_tail = self._into_tail.astype(np.float32)
        single._forward = [(run, rows.astype(np.float32)) for run, rows in self._forward]
        single._backward = [(run, rows.astype(np.float32)) for run, rows in self._backward]
        return single

    def solve(self, right: Floats) -> Floats:
        x, head = right.take(self._gather, axis=0), slice(self._tail.start)
        for run, rows in self._forward:
            x[run] -= rows @ x
        x[self._tail] = self._inverse @ (x[self._tail] - self._into_tail @ x[head])
        x[head] *= self._scale[head]
        for run, rows in self._backward:
            x[run] -= rows @ x
        return x.take(self._scatter, axis=0)


def _levels(needs: Sparse) -> Ints:
    """For each row, the length of the longest chain of rows that it depends on."""
    needs = sparse.csr_array((np.ones(needs.nnz), needs.indices, needs.indptr), shape=needs.shape)
    level, deeper = np.zeros(needs.shape[0], int), np.ones(needs.shape[0], bool)
    while (deeper := needs @ deeper > 0).any():
        level += deeper
    return level
