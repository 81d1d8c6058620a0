"""LDLᵀ factors of sparse symmetric matrices that share one pattern."""

import numpy as np
import qdldl
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.kernels import Struct, call


class Ldl:
    """The entries are at (`first`, `second`), in either triangle. Repeated ones add up. There is no pivoting."""

    def __init__(self, size: int, first: Ints, second: Ints) -> None:
        each = np.arange(size)
        where = np.r_[each, np.minimum(first, second)], np.r_[each, np.maximum(first, second)]
        identity = sparse.csc_matrix((np.r_[np.ones(size), np.zeros(len(first))], where), shape=(size, size))
        # QDLDL finds the order of elimination, and the pattern that follows from it.
        pattern, _, order = qdldl.Solver(identity, upper=True).factors()
        starts, rows, place = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32), np.argsort(order)
        counts, (column, row) = np.diff(starts), np.sort([place[first], place[second]], axis=0)
        position = np.searchsorted(np.repeat(each, counts) * size + rows, column * size + row)
        joined = (counts[:-1] == counts[1:] + 1) & (np.append(rows, 0)[starts[:-2]] == each[1:])
        ends = np.flatnonzero(~np.append(joined, False))
        self._values = np.empty(size + len(rows))
        self.pivots = self._values[:size]
        self._factors = Struct(
            "Factors",
            size=size,
            nonzeros=len(rows),
            entries=len(first),
            first=starts,
            position=np.where(row == column, row, size + position).astype(np.int64),
            row=rows,
            last=np.repeat(ends, np.diff(ends, prepend=-1)).astype(np.int32),
            order=np.asarray(order, np.int32),
            values=self._values,
        )

    def factor(self, entries: Floats) -> None:
        call("ldl_factor", Struct("Matrix", factors=self._factors, values=entries))

    def solve(self, right: Floats) -> Floats:
        call("ldl_solve", Struct("RightSide", factors=self._factors, right=(solution := np.array(right))))
        return solution
