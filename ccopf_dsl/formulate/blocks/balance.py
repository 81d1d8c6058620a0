"""The power balance of buses, and metered flows."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask, Sparse
from ccopf_dsl.formulate.blocks.block import Block
from ccopf_dsl.formulate.blocks.network import NONE, AcNetwork, AcPoint, EndHessian, EndRows, Entries


class PowerBalance(Block):
    """At each bus: the power into its branch ends + conj(shunt)·|V|² + load = (p + j·q)·x.

    The matrices `p` and `q` say which variables inject power at the bus. `balanced` is false at a bus whose equation
    would only repeat that of the parent state, and is therefore left out. `susceptance` is the variable of a switched
    shunt, which adds to `shunt`. `mismatch` marks the slack variables in `p` and `q`, which absorb a shortage or a
    surplus when the balance is soft.
    """

    name = "balance"
    fields: ClassVar[dict[str, Any]] = {"load": complex, "shunt": complex, "balanced": bool, "susceptance": int}
    matrices = ("p", "q", "mismatch")

    def __init__(
        self,
        network: AcNetwork,
        *,
        load: Complexes,
        shunt: Complexes,
        balanced: Mask,
        susceptance: Ints,
        p: Sparse,
        q: Sparse,
        mismatch: Sparse,
    ) -> None:
        self.vm, self.va, self.load, self.shunt = network.vm, network.va, load, shunt
        self.balanced, self.susceptance, self.p, self.q = balanced, susceptance, p, q
        self._at = at = np.flatnonzero(balanced)
        self.lower = self.upper = -np.r_[load.real[at], load.imag[at]]
        self._supply = sparse.vstack([p[at], q[at]], format="csr")
        entries = self._supply.tocoo()
        self._constant = Entries(entries.row, entries.col, -entries.data)
        self._mismatch = np.isin(entries.col, mismatch.indices)
        fed = np.flatnonzero(balanced[network.ends.near])
        self._ends = EndRows(network, fed, (np.cumsum(balanced) - 1)[network.ends.near[fed]])
        self._rows, self._switched = np.arange(len(at)), np.flatnonzero(susceptance[at] != NONE)

    @property
    def constraint(self) -> Ints:
        return np.tile(self._at, 2)

    def values(self, at: AcPoint) -> Floats:
        power, rows, size = at.power[self._ends.ends], self._ends.rows, len(self._at)
        shunted = self._shunts(at).conj() * at.x[self.vm[self._at]] ** 2
        drawn = np.bincount(rows, power.real, size) + shunted.real, np.bincount(rows, power.imag, size) + shunted.imag
        return np.concatenate(drawn) - self._supply @ at.x

    def jacobian(self, at: AcPoint) -> Iterator[Entries]:
        size, columns, switched = len(self._at), self.vm[self._at], self._switched
        vm = at.x[columns]
        for entry in (*self._ends.jacobian(at), Entries(self._rows, columns, 2 * self._shunts(at).conj() * vm)):
            yield Entries(entry.rows, entry.columns, entry.values.real)
            yield Entries(entry.rows + size, entry.columns, entry.values.imag)
        yield Entries(switched + size, self.susceptance[self._at[switched]], -(vm[switched] ** 2))
        yield self._constant

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> Iterator[Entries]:
        prices = self.duals(at, multipliers)
        ends.weight += prices.conj()[at.network.ends.near]
        columns, switched = self.vm[self._at], self._at[self._switched]
        yield Entries(columns, columns, 2 * (prices[self._at] * self._shunts(at)).real)
        yield Entries(
            self.susceptance[switched], self.vm[switched], -2 * prices.imag[switched] * at.x[self.vm[switched]]
        )

    def complete(self, at: AcPoint) -> None:
        if self._mismatch.any():
            rows, columns, factors = (values[self._mismatch] for values in self._constant)
            at.x[columns] = 0
            at.x[columns] = np.maximum((self.lower - self.values(at))[rows] / factors, 0)

    def duals(self, at: AcPoint, multipliers: Floats) -> Complexes:
        """The marginal cost of active (real part) and reactive load at each bus."""
        prices = np.zeros(len(self.load), complex)
        prices[self._at] = multipliers[: len(self._at)] + 1j * multipliers[len(self._at) :]
        return prices

    def _shunts(self, at: AcPoint) -> Complexes:
        shunts = self.shunt[self._at]
        shunts[self._switched] += 1j * at.x[self.susceptance[self._at[self._switched]]]
        return shunts


class Meters(Block):
    """x[column] = the active power that enters a branch at its from end, or with `side` 1 at its to end."""

    name = "meters"
    fields: ClassVar[dict[str, Any]] = {"column": int, "branch": int, "side": int}

    def __init__(self, network: AcNetwork, *, column: Ints, branch: Ints, side: Ints) -> None:
        self.column, self.end = column, branch + side * len(network.branches)
        self.lower = self.upper = np.zeros(len(column))
        self._ends = EndRows(network, self.end, np.arange(len(column)))

    def values(self, at: AcPoint) -> Floats:
        return at.power.real[self.end] - at.x[self.column]

    def jacobian(self, at: AcPoint) -> Iterator[Entries]:
        yield from (entry._replace(values=entry.values.real) for entry in self._ends.jacobian(at))
        yield Entries(self._ends.rows, self.column, -np.ones(len(self.column)))

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> tuple[()]:
        ends.weight[self.end] += multipliers
        return ()

    def complete(self, at: AcPoint) -> None:
        at.x[self.column] = at.power.real[self.end]
