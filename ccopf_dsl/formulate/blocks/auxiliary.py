"""Auxiliary variables, through which voltage-dependent injections enter the power balance linearly."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.formulate.blocks.block import Block
from ccopf_dsl.formulate.blocks.network import AcNetwork, AcPoint, EndHessian, Entries


class Products(Block):
    """x[column] = x[first] × x[second]. The first factor may itself be a product of two other variables."""

    name = "products"
    fields: ClassVar[dict[str, Any]] = {"column": int, "first": int, "second": int}

    def __init__(self, network: AcNetwork, *, column: Ints, first: Ints, second: Ints) -> None:
        self.column, self.first, self.second, self._rows = column, first, second, np.arange(len(column))
        self.lower = self.upper = np.zeros(len(column))

    def values(self, at: AcPoint) -> Floats:
        return at.x[self.first] * at.x[self.second] - at.x[self.column]

    def jacobian(self, at: AcPoint) -> Iterator[Entries]:
        yield Entries(self._rows, self.first, at.x[self.second])
        yield Entries(self._rows, self.second, at.x[self.first])
        yield Entries(self._rows, self.column, -np.ones(len(self._rows)))

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> Iterator[Entries]:
        yield Entries(self.first, self.second, multipliers * (1 + (self.first == self.second)))

    def complete(self, at: AcPoint) -> None:
        for _ in range(2):  # The second pass reaches the products of products.
            at.x[self.column] = at.x[self.first] * at.x[self.second]
