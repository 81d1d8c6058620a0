"""A change of variables for closed breakers, which cases model as branches of tiny impedance.

With an admittance of 1e8, a branch's flow depends on the ninth digit of two voltages, and a solver's regularisation
swamps that difference. So along a spanning tree of such branches, each voltage is written as its neighbour's voltage
plus |z| times a new variable, which is about as large as a flow. The problem itself does not change.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.formulate.pattern import Pattern
from ccopf_dsl.formulate.polar import Polar

_BREAKER = 2e6  # Solvers cope with branch admittances up to this many p.u.


def across_breakers(polar: Polar) -> "Polar | Breakers":
    """The program in the new variables if it has breakers, and otherwise the program as it is."""
    ends, buses = polar.form.ends, polar.form.buses
    strength = abs(ends.yft)
    ends = ends[np.flatnonzero((strength > _BREAKER) & (abs(ends.yff + ends.yft) < 1e-6 * strength))]
    if not len(ends):
        return polar
    near, far = (np.r_[buses.vm[side], buses.va[side]] for side in (ends.near, ends.far))
    return Breakers(polar, near, far, np.tile(1 / abs(ends.yft), 2))


class Breakers:
    """The `Nlp` in new variables y, where x = T·y. The bounds of each replaced variable become a constraint."""

    def __init__(self, polar: Polar, near: Ints, far: Ints, impedance: Floats) -> None:
        self._polar, self.warm, size = polar, polar.warm, len(polar.lower)
        child, parent, step = _forest(near, far, impedance, polar.lower == polar.upper)
        scale = np.ones(size)
        scale[child] = step
        up = sparse.csr_array((np.ones(len(child)), (child, parent)), shape=(size, size))
        self._change = term = sparse.diags_array(scale, format="csr")
        while (term := up @ term).nnz:
            self._change = self._change + term
        self._bounded = child[np.isfinite(polar.lower[child]) | np.isfinite(polar.upper[child])]
        self.lower, self.upper = polar.lower.copy(), polar.upper.copy()
        self.lower[child], self.upper[child] = -np.inf, np.inf
        self.row_lower = np.r_[polar.row_lower, polar.lower[self._bounded]]
        self.row_upper = np.r_[polar.row_upper, polar.upper[self._bounded]]
        self.start = (polar.start - up @ polar.start) / scale
        if not self.warm:
            self.start[child] = 0

        row, column = polar.jacobian_pattern
        spread, bounds = self._change[column].tocoo(), self._change[self._bounded].tocoo()
        self._jacobian = Pattern((row[spread.row], spread.col), (len(polar.row_lower) + bounds.row, bounds.col))
        self._first, self._bound_rows = (spread.row, spread.data), bounds.data

        i, j = polar.hessian_pattern
        entry = np.r_[np.arange(len(i)), np.flatnonzero(i != j)]
        i, j = np.r_[i, j[i != j]], np.r_[j, i[i != j]]
        left: Sparse = self._change[i].tocoo()
        right: Sparse = self._change[j[left.row]].tocoo()
        lower = left.col[right.row] >= right.col
        self._hessian = Pattern((left.col[right.row][lower], right.col[lower]))
        self._second = entry[left.row[right.row]][lower], (left.data[right.row] * right.data)[lower]
        self.jacobian_pattern, self.hessian_pattern = self._jacobian.entries, self._hessian.entries

    def columns(self, y: Floats) -> Floats:
        return self._change @ y

    def objective(self, y: Floats) -> float:
        return self._polar.objective(self.columns(y))

    def gradient(self, y: Floats) -> Floats:
        return self._change.T @ self._polar.gradient(self.columns(y))

    def constraints(self, y: Floats) -> Floats:
        x = self.columns(y)
        return np.concatenate([self._polar.constraints(x), x[self._bounded]])

    def jacobian(self, y: Floats) -> Floats:
        entry, factor = self._first
        return self._jacobian.add(self._polar.jacobian(self.columns(y))[entry] * factor, self._bound_rows)

    def hessian(self, y: Floats, multipliers: Floats, weight: float) -> Floats:
        (entry, factor), rows = self._second, multipliers[: len(self._polar.row_lower)]
        return self._hessian.add(self._polar.hessian(self.columns(y), rows, weight)[entry] * factor)

    def duals(self, y: Floats, row_multipliers: Floats, bound_multipliers: Floats) -> dict[str, Floats]:
        count, bounds = len(self._polar.row_lower), bound_multipliers.copy()
        bounds[self._bounded] = row_multipliers[count:]
        return self._polar.duals(self.columns(y), row_multipliers[:count], bounds)


def _forest(near: Ints, far: Ints, impedance: Floats, fixed: Floats) -> tuple[Ints, Ints, Floats]:
    """A spanning forest of the breakers, as (child variable, parent variable, impedance between them).

    A fixed variable is always a root, so that it is never replaced.
    """
    top = len(fixed)
    order = np.argsort(impedance, kind="stable")
    first = order[np.unique((near * top + far)[order], return_index=True)[1]]
    # A minimum spanning tree takes the smallest impedances first. Every variable also has an edge to one extra vertex,
    # which is cheapest for fixed variables, so that those become the roots.
    columns = np.unique(near)
    weight = np.r_[impedance[first], np.where(fixed[columns], impedance.min() / 2, 1.0)]
    links = np.r_[near[first], columns].astype(np.int32), np.r_[far[first], np.full(len(columns), top)].astype(np.int32)
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((weight, links), shape=(top + 1, top + 1))).tocoo()
    parent = csgraph.breadth_first_order(tree, top, directed=False)[1]
    child = np.where(parent[tree.row] == tree.col, tree.row, tree.col)
    hanging = parent[child] != top
    return child[hanging], parent[child[hanging]], tree.data[hanging]
