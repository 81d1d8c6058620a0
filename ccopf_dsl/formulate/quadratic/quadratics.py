"""Arithmetic on vectors of quadratic functions, so that equations can be written as they are on paper.

In this module, an argument called `form` is a vector of affine functions: a sparse matrix with one function in each
row, and the constant terms in its last column.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from ccopf_dsl.arrays import Complexes, Ints, Sparse
from ccopf_dsl.formulate.quadratic.qcqp import Functions

# A coefficient below these sizes, relative to its terms and absolute, is rounding error from terms that cancel. It is
# dropped, since a solver would treat it as a real product.
_ROUNDING, _NEGLIGIBLE = 1e-14, 1e-13


@frozen(eq=False)
class Quadratics:
    """Function k is Σ factor·y[first]·y[second] over the entries whose `row` is k, where y = (x, 1)."""

    size: int
    width: int
    """The length of y."""
    row: Ints
    first: Ints
    second: Ints
    factor: Complexes

    def __add__(self, other: "Quadratics") -> "Quadratics":
        fields = ("row", "first", "second", "factor")
        return Quadratics(self.size, self.width, *(np.r_[getattr(self, f), getattr(other, f)] for f in fields))

    def __sub__(self, other: "Quadratics") -> "Quadratics":
        return self + other * -1.0

    def __mul__(self, weights: Any) -> "Quadratics":
        return evolve(self, factor=self.factor * np.broadcast_to(weights, self.size)[self.row])

    def __getitem__(self, which: Ints) -> "Quadratics":
        each = np.arange(len(self.row))
        picked = sparse.csr_array((np.ones(len(each)), (self.row, each)), shape=(self.size, len(each)))[which].tocoo()
        terms = picked.col
        return Quadratics(len(which), self.width, picked.row, self.first[terms], self.second[terms], self.factor[terms])

    @property
    def real(self) -> "Quadratics":
        return evolve(self, factor=self.factor.real)

    @property
    def imag(self) -> "Quadratics":
        return evolve(self, factor=self.factor.imag)

    def summed(self, into: Ints, size: int) -> "Quadratics":
        """`size` sums of these functions. Function k goes into sum into[k], or into none if that index is negative."""
        row = into[self.row]
        kept = row >= 0
        return Quadratics(size, self.width, row[kept], self.first[kept], self.second[kept], self.factor[kept])

    def functions(self) -> Functions:
        """The same real functions as `Functions`, with like terms collected."""
        one = self.width - 1
        keys = np.array([self.row, np.minimum(self.first, self.second), np.maximum(self.first, self.second)])
        order = np.lexsort(keys[::-1])
        keys, terms = keys[:, order], self.factor[order]
        heads = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
        factor = np.add.reduceat(terms, heads)
        kept = abs(factor) > np.maximum(_ROUNDING * np.add.reduceat(abs(terms), heads), _NEGLIGIBLE)
        (row, first, second), factor = keys[:, heads[kept]], factor[kept]
        constant, curved = first == one, second != one
        line = ~constant & ~curved
        return Functions(
            np.bincount(row[constant], factor[constant], self.size).astype(float),
            sparse.csr_array((factor[line], (row[line], first[line])), shape=(self.size, one)),
            *(field[curved] for field in (row, first, second, factor)),
        )


def affine(form: Sparse) -> Quadratics:
    size, width = form.shape
    entries = form.tocoo()
    return Quadratics(size, width, entries.row, entries.col, np.full(entries.nnz, width - 1), entries.data)


def product(left: Sparse, right: Sparse) -> Quadratics:
    """left[k] × conj(right[k]) for each k, where both are vectors of affine functions."""
    entries, right = left.tocoo(), right.tocsr()
    partners = np.diff(right.indptr)[entries.row]
    mine = np.repeat(np.arange(entries.nnz), partners)
    row = entries.row[mine]
    theirs = right.indptr[row] + np.arange(len(mine)) - (np.cumsum(partners) - partners)[mine]
    factor = entries.data[mine] * right.data[theirs].conj()
    return Quadratics(left.shape[0], left.shape[1], row, entries.col[mine], right.indices[theirs], factor)


def square(form: Sparse) -> Quadratics:
    """The squared modulus of each function."""
    return product(form, form).real


def scaled(weights: Any, form: Sparse) -> Sparse:
    """Each affine function multiplied by its own weight."""
    form = form.tocsr()
    data = form.data * np.repeat(np.broadcast_to(weights, form.shape[0]), np.diff(form.indptr))
    return sparse.csr_array((data, form.indices, form.indptr), shape=form.shape)


def constants(values: Any, width: int) -> Sparse:
    each = np.arange(len(values))
    return sparse.csr_array((values, (each, np.full(len(each), width - 1))), shape=(len(each), width))


def stacked(parts: Sequence[Quadratics]) -> Quadratics:
    offsets = np.cumsum([0, *(part.size for part in parts)])
    row = np.concatenate([part.row + offset for part, offset in zip(parts, offsets, strict=False)])
    rest = (np.concatenate([getattr(part, field) for part in parts]) for field in ("first", "second", "factor"))
    return Quadratics(int(offsets[-1]), parts[0].width, row, *rest)
