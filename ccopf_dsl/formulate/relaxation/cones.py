"""A cone program as sparse arrays, and a builder for one."""

from collections import defaultdict
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from attrs import frozen
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse

Kind: TypeAlias = Literal["zero", "nonnegative", "second_order", "semidefinite"]


class NoRelaxation(Exception):
    """The form cannot be relaxed. The message says why, and the way out."""


class Cones(NamedTuple):
    """`number` cones of `size` rows each, one after the other.

    A "semidefinite" cone lists a symmetric matrix's upper triangle by columns, with √2 off the diagonal.
    """

    kind: Kind
    size: int
    number: int


@frozen(eq=False)
class ConeProgram:
    """Minimise constant + price·x + curvature·x², with matrix·x + offset in the cones and lower ≤ x ≤ upper."""

    constant: float
    price: Floats
    curvature: Floats
    matrix: Sparse
    offset: Floats
    cones: list[Cones]
    lower: Floats
    upper: Floats
    least: Floats
    most: Floats
    """`least` and `most` are tighter bounds that still contain an optimum of the form. They would only slow the solver
    down, but turning its dual solution into a proven bound needs them.
    """


class Sheet:
    """A cone program under construction. An *expression* is a sparse row with a coefficient for each variable."""

    def __init__(self, width: int) -> None:
        self.width, self.size = width, 0
        self.lower, self.upper = np.full(width, -np.inf), np.full(width, np.inf)
        self.least, self.most = self.lower.copy(), self.upper.copy()
        self.implied: list[tuple[Sparse, Floats]] = []
        """Redundant inequalities matrix·x ≤ limit. They are used to derive bounds on variables, and not given to the
        solver.
        """
        self._blocks: dict[tuple[Kind, int], list[tuple[Sparse, Floats]]] = defaultdict(list)

    def variables(self, least: Floats, most: Floats, *, imposed: bool) -> Ints:
        """Add variables with these bounds. The solver gets the bounds only if `imposed`; otherwise the constraints
        imply them.
        """
        columns = self.size + np.arange(len(least))
        self.size += len(least)
        self.least[columns], self.most[columns] = least, most
        if imposed:
            self.lower[columns], self.upper[columns] = least, most
        return columns

    def pick(self, columns: Ints, factor: Any = 1.0) -> Sparse:
        """The expressions factor·x[columns]."""
        count = len(columns)
        return sparse.csr_array((np.ones(count) * factor, columns, np.arange(count + 1)), shape=(count, self.width))

    def widened(self, rows: Sparse) -> Sparse:
        """Rows over the form's variables, padded with zeros to the width of the program, in which those come first."""
        return sparse.csr_array((rows.data, rows.indices, rows.indptr), shape=(rows.shape[0], self.width))

    def between(self, rows: Sparse, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        lower, upper = (np.broadcast_to(side, rows.shape[:1]) for side in (lower, upper))
        equal, above, below = lower == upper, np.isfinite(lower), np.isfinite(upper)
        self._blocks["zero", 1].append((rows[equal], -lower[equal]))
        self._blocks["nonnegative", 1].append((rows[above & ~equal], -lower[above & ~equal]))
        self._blocks["nonnegative", 1].append((-rows[below & ~equal], upper[below & ~equal]))

    def second_order(self, parts: list[Sparse], constants: list[Any]) -> None:
        """Add the cones y₀ ≥ ‖(y₁, y₂, …)‖, one for each row, where yₖ = parts[k]·x + constants[k]."""
        count = parts[0].shape[0]
        order = np.arange(count * len(parts)).reshape(len(parts), count).T.ravel()
        offset = np.concatenate([np.broadcast_to(constant, count) for constant in constants]).astype(float)
        self._blocks["second_order", len(parts)].append((sparse.vstack(parts, format="csr")[order], offset[order]))

    def semidefinite(self, size: int, triangles: Sparse) -> None:
        self._blocks["semidefinite", size].append((triangles, np.zeros(triangles.shape[0])))

    def joined(self, *kinds: Kind) -> tuple[Sparse, Floats, list[Cones]]:
        """The matrix, offset and cones of every constraint of these kinds, in this order."""
        keys = [key for kind in kinds for key in self._blocks if key[0] == kind]
        blocks = [block for key in keys for block in self._blocks[key]]
        cones = [Cones(*key, sum(len(offset) for _, offset in self._blocks[key]) // key[1]) for key in keys]
        matrix = sparse.vstack([rows for rows, _ in blocks], format="csr")
        matrix.eliminate_zeros()
        return matrix, np.concatenate([offset for _, offset in blocks]), [cone for cone in cones if cone.number]


def times(factor: Any, rows: Sparse) -> Sparse:
    """Each expression times its own factor."""
    data = rows.data * np.repeat(np.broadcast_to(factor, rows.shape[:1]), np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices.copy(), rows.indptr.copy()), shape=rows.shape)
