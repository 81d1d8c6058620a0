"""The Newton system: one pattern and one symbolic factorisation, refilled at every iteration."""

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.kernels.ldl import Ldl

_LONGEST_CONDENSED = 8
_MOST_REFINEMENTS = 8
_PRIMAL_REGULARISATION = 1e-10
_LEAST_ADDED, _FIRST_ADDED, _MOST_ADDED = 1e-12, 1e-8, 5e-6
_ACCURACY = 1e-4


class Kkt:
    """Solves  [H + Σ  Jᵀ;  J  −D] [dx; dy] = [top; bottom], with the barrier diagonal Σ and dual regularisation D.

    Short inequality rows are condensed into the first block. The factorisation does not pivot, so it
    is given a slightly regularised matrix, and iterative refinement takes the regularisation out again.
    What is *added* to D adapts: too little lets rounding fake negative curvature, and
    too much is more than refinement can undo.
    """

    def __init__(self, size: int, hessian: tuple[Ints, Ints], jacobian: tuple[Ints, Ints], inequality: Mask) -> None:
        row, column = jacobian
        lengths = np.bincount(row, minlength=len(inequality))
        starts = np.r_[0, np.cumsum(lengths)]
        condensed = inequality & (lengths <= _LONGEST_CONDENSED)
        self._size, self._row, self._condensed, self._kept = size, row, condensed, np.flatnonzero(~condensed)
        self.jacobian = sparse.csr_array((np.zeros(len(row)), column, starts), shape=(len(inequality), size))
        self.transposed = self.jacobian.T
        self._hessian = sparse.coo_array((np.zeros(len(hessian[0])), hessian), shape=(size, size))
        self._mirrored = self._hessian.T
        self._on_diagonal = np.flatnonzero(hessian[0] == hessian[1])
        self._diagonal_of = hessian[0][self._on_diagonal]

        self._entries = np.flatnonzero(~condensed[row])
        self._left, self._right = _pairs(np.flatnonzero(condensed[row]), starts[row])
        order = size + len(self._kept)
        diagonal, place = np.arange(order), size + np.cumsum(~condensed) - 1
        first = np.concatenate([diagonal, hessian[0], place[row[self._entries]], column[self._left]])
        second = np.concatenate([diagonal, hessian[1], column[self._entries], column[self._right]])
        self._added_regularisation, self._may_add, self._added_too_much = _FIRST_ADDED, True, False
        self._solver = Ldl(order, first, second)

    def set_jacobian(self, values: Floats) -> None:
        self.jacobian.data = self.transposed.data = values

    def factor(self, hessian: Floats, barrier_diagonal: Floats, dual_regularisation: Floats, price: float) -> bool:
        """Whether the matrix has the inertia of a minimum: one negative pivot for each row.

        `price` is the largest multiplier, which sets the scale of the regularisation.
        """
        self._hessian.data = self._mirrored.data = hessian
        self._diagonal, self._dual_regularisation = barrier_diagonal.copy(), dual_regularisation
        self._diagonal[self._diagonal_of] -= hessian[self._on_diagonal]
        ceiling = min(
            self._added_regularisation / 10 if self._added_too_much else np.inf, _MOST_ADDED / max(price, 5.0)
        )
        self._added_regularisation = max(min(self._added_regularisation, ceiling), _LEAST_ADDED)
        regularised = dual_regularisation + self._added_regularisation
        self._weight = self._condensed / regularised
        jacobian = self.jacobian.data
        products = (jacobian * self._weight[self._row])[self._left] * jacobian[self._right]
        values = [
            barrier_diagonal + _PRIMAL_REGULARISATION,
            -regularised[self._kept],
            hessian,
            jacobian[self._entries],
            products,
        ]
        self._solver.factor(np.concatenate(values))
        pivots = self._solver.pivots
        right = np.count_nonzero(pivots < 0) == len(self._kept) and np.count_nonzero(pivots > 0) == self._size
        if not right and self._may_add and not self._added_too_much:
            self._added_regularisation *= 10
        self._may_add, self._added_too_much = bool(right), False
        return bool(right)

    def solve(self, top: Floats, bottom: Floats, goal: float | None) -> tuple[Floats, Floats]:
        """dx and dy. With a `goal`, they are refined until the error in `bottom` is that small."""
        right = np.concatenate([top, bottom])
        step = self._approximate(right)
        if goal is not None:
            step = self._refined(step, right, (_ACCURACY * norm(right) + 1e-14, goal))
        return step[: self._size], step[self._size :]

    def _refined(self, step: Floats, right: Floats, goals: tuple[float, float]) -> Floats:
        """Generalised conjugate residuals: plain refinement stalls where rows are nearly dependent."""
        unit = np.repeat(goals, [self._size, len(right) - self._size])
        residual = (right - self._times(step)) / unit
        earlier: list[tuple[Floats, Floats]] = []
        error, slow = norm(residual), 0
        while error > 1 and len(earlier) < _MOST_REFINEMENTS and slow < 2:
            change = self._approximate(residual * unit)
            effect = self._times(change) / unit
            for old_change, old_effect in earlier:
                overlap = (effect * old_effect).sum()
                change, effect = change - overlap * old_change, effect - overlap * old_effect
            length = norm(effect)
            # A direction that hardly acts on the residual belongs to rows that contradict each other.
            if not length > 1e-4 * error:
                break
            earlier.append((change / length, effect / length))
            share = (residual * effect).sum() / length**2
            step, residual = step + share * change, residual - share * effect
            before, error = error, norm(residual)
            slow += error > before / 2
        self._added_too_much |= norm(residual[self._size :]) > max(norm(residual[: self._size]), 1)
        return step

    def _approximate(self, right: Floats) -> Floats:
        top, bottom = right[: self._size], right[self._size :]
        step = self._solver.solve(np.concatenate([top + self.transposed @ (self._weight * bottom), bottom[self._kept]]))
        dx = step[: self._size]
        dy = self._weight * (self.jacobian @ dx - bottom)
        dy[self._kept] = step[self._size :]
        return np.concatenate([dx, dy])

    def _times(self, step: Floats) -> Floats:
        dx, dy = step[: self._size], step[self._size :]
        top = self._hessian @ dx + self._mirrored @ dx + self._diagonal * dx + self.transposed @ dy
        return np.concatenate([top, self.jacobian @ dx - self._dual_regularisation * dy])


def _pairs(entries: Ints, row_start: Ints) -> tuple[Ints, Ints]:
    """Each of these Jacobian entries, paired with itself and with every earlier one of its row."""
    counts = entries - row_start[entries] + 1
    left = np.repeat(entries, counts)
    return left, left - (np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts, counts))


def norm(vector: Floats) -> float:
    # Not BLAS, whose threads cost more than they save on vectors.
    return float(np.sqrt(np.square(vector).sum()))
