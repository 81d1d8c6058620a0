"""The power-flow equations of a grid, on one Jacobian pattern that serves every state.

There are two *slots* per bus: slot i pairs the angle of bus i with its P balance, and slot n + i pairs
its magnitude with its Q balance. A slot is *fixed* when that voltage is no unknown: the angle at a
reference, a held magnitude, and both at a dead bus.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.ends import Ends, Flows
from ccopf_dsl.formulate.pattern import Pattern

_MISMATCH = 1e-9
# Keeping to the diagonal keeps the sparsity that the ordering was chosen for.
_PIVOTING: dict[str, Any] = {"diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}


class System:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.ends = grid, Ends.of(grid)
        n, ends = grid.size, self.ends
        buses = np.arange(n)
        where = np.r_[ends.near, ends.near, buses], np.r_[ends.near, ends.far, buses]
        self.admittance = sparse.csr_array((np.r_[ends.own, ends.mutual, grid.shunt], where), shape=(n, n))
        # Next to a tiny impedance, rounding alone leaves more mismatch than elsewhere.
        self.tolerance: Floats = np.tile(np.maximum(_MISMATCH, 4e-15 * abs(self.admittance.diagonal())), 2)

        graph = sparse.csc_array((np.ones(len(where[0])), where), shape=(n, n)) + len(ends) * sparse.eye_array(n)
        bus_rank = splu(graph.tocsc(), permc_spec="MMD_AT_PLUS_A", **_PIVOTING).perm_c
        self.rank: Ints = np.r_[2 * bus_rank, 2 * bus_rank + 1]
        """The place of each slot in the order of elimination."""
        self.order = np.argsort(self.rank)
        self.end_slots = np.array([ends.near, ends.far, n + ends.near, n + ends.far])
        columns, p_row, q_row = self.rank[self.end_slots], self.rank[ends.near], self.rank[n + ends.near]
        self._pattern = Pattern(
            (columns, p_row), (columns, q_row), (self.rank[n:], self.rank[:n]), (self.rank[n:], self.rank[n:]),
            (self.rank, self.rank),
        )  # fmt: skip
        self._column, row = self._pattern.entries
        self._indices = row.astype(np.int32), np.searchsorted(self._column, np.arange(2 * n + 1)).astype(np.int32)
        self._diagonal = np.flatnonzero(row == self._column)

    def flows(self, vm: Floats, va: Floats, opened: Ints) -> Flows:
        flows = self.ends.at(vm, va)
        out = self.ends.both(opened)
        flows.own[out] = flows.turned[out] = 0
        return flows

    def drawn(self, flows: Flows, vm: Floats) -> Complexes:
        """The power that each bus sends into its branches, shunt and load."""
        power, near, n = flows.power(), self.ends.near, self.grid.size
        branches = np.bincount(near, power.real, n) + 1j * np.bincount(near, power.imag, n)
        return branches + self.grid.shunt.conj() * vm**2 + self.grid.load

    def slopes(self, flows: Flows) -> Complexes:
        """The derivative of each end's power by its four `end_slots`."""
        by_angle, by_near, by_far = flows.slopes()
        return np.array([by_angle, -by_angle, by_near, by_far])

    def factor(self, flows: Flows, vm: Floats, fixed: Mask | None, diagonal: Floats | None = None) -> "Factor":
        """The Jacobian's factors, with a column of the identity at each fixed slot and `diagonal` added.

        Raises RuntimeError if it is singular.
        """
        slopes, shunt = self.slopes(flows), 2 * self.grid.shunt.conj() * vm
        added = np.zeros(len(self.rank)) if diagonal is None else diagonal
        values = self._pattern.add(slopes.real, slopes.imag, shunt.real, shunt.imag, added)
        if fixed is not None:
            values[fixed[self.order][self._column]] = 0
            values[self._diagonal[self.rank[fixed]]] = 1
        matrix = sparse.csc_array((values, *(part.copy() for part in self._indices)), shape=(len(self.rank),) * 2)
        matrix.eliminate_zeros()
        return Factor(self, splu(matrix, permc_spec="NATURAL", relax=1, panel_size=1, **_PIVOTING))


class Factor:
    def __init__(self, system: System, lu: Any) -> None:
        self.system, self.lu = system, lu

    def solve(self, right: Floats, *, transposed: bool = False) -> Floats:
        """Slots run along the first axis."""
        solution: Floats = self.lu.solve(right[self.system.order], "T" if transposed else "N")[self.system.rank]
        return solution
