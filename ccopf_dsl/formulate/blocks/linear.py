"""Constraints that are linear in polar variables."""

from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.formulate.blocks.block import Block
from ccopf_dsl.formulate.blocks.network import NONE, AcNetwork, AcPoint, Entries


class LinearRows(Block):
    """lower ≤ matrix·x ≤ upper. Only cuts involve voltage angles.

    A soft row is one-sided, and `excess` is its slack variable, which the matrix includes.
    """

    name = "rows"
    fields: ClassVar[dict[str, Any]] = {"lower": float, "upper": float, "excess": int}
    matrices: ClassVar[tuple[str, ...]] = ("matrix",)

    def __init__(self, network: AcNetwork, *, lower: Floats, upper: Floats, excess: Ints, matrix: Sparse) -> None:
        self.lower, self.upper, self.matrix, self._excess = lower, upper, matrix, excess
        entries = matrix.tocoo()
        self._constant = (Entries(entries.row, entries.col, entries.data),)

    def values(self, at: AcPoint) -> Floats:
        return self.matrix @ at.x[: self.matrix.shape[1]]

    def jacobian(self, at: AcPoint) -> tuple[Entries]:
        return self._constant

    def complete(self, at: AcPoint) -> None:
        soft = self._excess != NONE
        # Two passes are needed, because the slack of a later penalty segment depends on the slack of the limit itself.
        for _ in range(2 * soft.any()):
            np.maximum.at(at.x, self._excess[soft], at.x[self._excess[soft]] - LinearRows.gaps(self, at)[soft])


class AngleLimits(LinearRows):
    """least − x[excess] ≤ x[first] − x[second] ≤ most + x[excess], where both variables are voltage angles.

    These limits have their own block because formulations without angle variables must rewrite them. A soft limit has
    one row for each side.
    """

    name = "angles"
    fields: ClassVar[dict[str, Any]] = {"first": int, "second": int, "least": float, "most": float, "excess": int}
    matrices = ()

    def __init__(
        self, network: AcNetwork, *, first: Ints, second: Ints, least: Floats, most: Floats, excess: Ints
    ) -> None:
        self.first, self.second, self.least, self.most, self.excess = first, second, least, most, excess
        soft = excess != NONE
        groups = [np.flatnonzero(chosen) for chosen in (~soft, soft & np.isfinite(most), soft & np.isfinite(least))]
        self._of = of = np.concatenate(groups)
        side = np.repeat([0.0, -1.0, 1.0], [len(group) for group in groups])
        each, sided = np.arange(len(of)), np.flatnonzero(side)
        rows, columns = np.r_[each, each, sided], np.r_[first[of], second[of], excess[of[sided]]]
        factors = np.r_[np.ones(len(of)), -np.ones(len(of)), side[sided]]
        matrix = sparse.csr_array((factors, (rows, columns)), shape=(len(of), columns.max(initial=0) + 1))
        lower, upper = np.where(side < 0, -np.inf, least[of]), np.where(side > 0, np.inf, most[of])
        super().__init__(network, lower=lower, upper=upper, excess=excess[of], matrix=matrix)

    @property
    def constraint(self) -> Ints:
        return self._of

    def duals(self, at: AcPoint, multipliers: Floats) -> Floats:
        return np.bincount(self._of, multipliers, len(self.first)).astype(float)

    def gaps(self, at: AcPoint) -> Floats:
        across = at.x[self.first] - at.x[self.second]
        return np.minimum(across - self.least, self.most - across)
