"""The paper's matrices: a study as quadratic forms in its voltages alone."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
from attrs import frozen
from scipy import sparse

from ccopf_dsl.arrays import Complexes, Sparse
from ccopf_dsl.describe.values import need_choice
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.additions import refuse_additions
from ccopf_dsl.formulate.quadratic.elimination import Rows, in_voltages
from ccopf_dsl.formulate.quadratic.qcqp import Functions, Name
from ccopf_dsl.formulate.quadratic.rectangular import smooth_study

Form = Literal["complex", "hermitian", "real"]


@frozen(eq=False, repr=False)
class Matrices:
    """Minimise xᴴCx + c subject to xᴴA[k]x + a[k] = 0 and xᴴB[k]x + b[k] ≤ 0. It unpacks as those six.

    x is the vector V of `voltages`, or (Re V, Im V) in the real form, whose matrices are symmetric.
    In the complex form a row whose kind starts with "s_" is a bus's "p_" row + j × its "q_" row, and
    ≤ holds for both parts. The cost is in $/h and the rest is per unit.
    """

    form: Form
    C: Sparse
    c: float
    A: tuple[Sparse, ...]
    a: Complexes
    B: tuple[Sparse, ...]
    b: Complexes
    voltages: tuple[Name, ...]
    """The state and bus of each entry of V. A voltage that states share is listed once, under "base"."""
    equalities: tuple[Name, ...]
    inequalities: tuple[Name, ...]
    """What each row of A and of B means."""

    def __iter__(self) -> Iterator[Any]:
        return iter((self.C, self.c, self.A, self.a, self.B, self.b))

    def __repr__(self) -> str:
        rows = f"{len(self.A)} equalities, {len(self.B)} inequalities"
        return f"<Matrices, {self.form}: {len(self.voltages)} voltages, {rows}>"

    def cost(self, voltages: Complexes) -> float:
        """The objective at the complex vector V, in any form."""
        return _value(self.C, self._x(voltages)).real + self.c

    def residuals(self, voltages: Complexes) -> tuple[dict[Name, float], dict[Name, float]]:
        """The left-hand side of each equality and of each inequality at V, with complex rows split in two."""
        x = self._x(voltages)
        return _split(self.equalities, self.A, self.a, x), _split(self.inequalities, self.B, self.b, x)

    def _x(self, voltages: Complexes) -> Complexes:
        v = np.asarray(voltages, complex)
        if v.shape != (len(self.voltages),):
            raise InputError(f"the vector has shape {v.shape}; give the {len(self.voltages)} complex `voltages`")
        return np.concatenate([v.real, v.imag]) if self.form == "real" else v


def study_matrices(grid: Grid, form: Form) -> Matrices:
    refuse(need_choice("matrices", "form", form, ("complex", "hermitian", "real")))
    refuse_additions(grid.study, "matrices: the paper's form")
    voltages, cost, *groups = in_voltages(smooth_study(grid))
    (equalities, equal, a), (inequalities, unequal, b) = (_in_form(rows, form) for rows in groups)
    objective = _matrices(cost, form)[0]
    return Matrices(form, objective, float(cost.constant[0]), equal, a, unequal, b, voltages, equalities, inequalities)


def _in_form(rows: Rows, form: Form) -> tuple[tuple[Name, ...], tuple[Sparse, ...], Complexes]:
    matrices, constants = _matrices(rows.functions, form), rows.functions.constant
    if form != "complex":
        return rows.names, tuple(matrices), constants
    left = {name: (matrix, constant) for name, matrix, constant in zip(rows.names, matrices, constants, strict=True)}
    merged = {}
    for name in rows.names:
        if name.kind.startswith("p_") and _as("q", name) in left:
            (p, active), (q, reactive) = left.pop(name), left.pop(_as("q", name))
            merged[_as("s", name)] = _tidy(p + 1j * q), active + 1j * reactive
    merged |= left
    return tuple(merged), tuple(m for m, _ in merged.values()), np.array([c for _, c in merged.values()], complex)


def _matrices(functions: Functions, form: Form) -> list[Sparse]:
    """The symmetric matrix of each function of (Re V, Im V) is [[Re H, −Im H], [Im H, Re H]], for a Hermitian H."""
    size = functions.linear.shape[1]
    matrices = []
    for terms in functions:
        row, column = np.array([terms.first + terms.second, terms.second + terms.first], int)
        entries = np.array(terms.factor * 2) / 2
        if form == "real":
            matrices.append(_tidy(sparse.coo_array((entries, (row, column)), shape=(size, size))))
            continue
        n, kept = size // 2, column < size // 2
        entries = np.where(row < n, entries, 1j * entries)[kept]
        matrices.append(_tidy(sparse.coo_array((entries, (row[kept] % n, column[kept])), shape=(n, n))))
    return matrices


def _tidy(matrix: Sparse) -> Sparse:
    """The matrix in COO format without zeros. Most rows are empty, and CSR would spend memory on each of them."""
    matrix = matrix.tocoo()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _as(quantity: str, name: Name) -> Name:
    return name._replace(kind=quantity + name.kind[1:])


def _value(matrix: Sparse, x: Complexes) -> complex:
    return complex((x[matrix.row].conj() * matrix.data * x[matrix.col]).sum())


def _split(names: Sequence[Name], matrices: Sequence[Sparse], constants: Complexes, x: Complexes) -> dict[Name, float]:
    values = {}
    for name, matrix, constant in zip(names, matrices, constants.tolist(), strict=True):
        value = _value(matrix, x) + constant
        if name.kind.startswith("s_"):
            values[_as("p", name)], values[_as("q", name)] = value.real, value.imag
        else:
            values[name] = value.real
    return values
