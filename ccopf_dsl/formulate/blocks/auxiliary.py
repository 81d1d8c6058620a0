"""Auxiliary variables, through which voltage-dependent injections enter the power balance linearly."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.formulate.blocks.block import Block
from ccopf_dsl.formulate.blocks.network import AcNetwork, AcPoint, EndHessian, Entries

_ROUNDING = 2e-3
"""How far a rounded corner reaches to either side, in p.u. of voltage."""
_CROSSED = 1e-10
"""In p.u.: how far past its corner a straight piece may be used. The error is too small for the check to see."""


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


class Hinges(Block):
    """x[column] = max(d, 0), where d = x[vm] − corner. A piecewise curve is a polynomial plus one for each corner.

    Newton's method can cycle around a sharp corner, so where `side` is 0 a parabola rounds it off. Where `side` is −1
    or 1, the row is the straight piece below or above the corner instead. If that is `confined`, a second row keeps d
    on its side. `exact_near` moves from the one to the other.
    """

    name = "hinges"
    fields: ClassVar[dict[str, Any]] = {"column": int, "vm": int, "corner": float, "side": float, "confined": bool}

    def __init__(
        self, network: AcNetwork, *, column: Ints, vm: Ints, corner: Floats, side: Floats, confined: Mask
    ) -> None:
        self.column, self.vm, self.corner, self.side, self.confined = column, vm, corner, side, confined
        self._network, self._rows, self._kept = network, np.arange(len(column)), np.flatnonzero(confined)
        self.lower = np.zeros(len(column) + len(self._kept))
        self.upper = np.r_[np.zeros(len(column)), np.full(len(self._kept), np.inf)]

    @property
    def constraint(self) -> Ints:
        return np.r_[self._rows, self._kept]

    def values(self, at: AcPoint) -> Floats:
        past = at.x[self.vm] - self.corner
        return np.r_[self._curve(at)[0] - at.x[self.column], (self.side * past)[self._kept]]

    def jacobian(self, at: AcPoint) -> Iterator[Entries]:
        yield Entries(self._rows, self.vm, self._curve(at)[1])
        yield Entries(self._rows, self.column, -np.ones(len(self._rows)))
        yield Entries(len(self._rows) + np.arange(len(self._kept)), self.vm[self._kept], self.side[self._kept])

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> Iterator[Entries]:
        yield Entries(self.vm, self.vm, multipliers[self._rows] * self._curve(at)[2])

    def complete(self, at: AcPoint) -> None:
        at.x[self.column] = self._curve(at)[0]

    def duals(self, at: AcPoint, multipliers: Floats) -> Floats:
        return multipliers[self._rows]

    def gaps(self, at: AcPoint) -> Floats:
        return np.zeros(len(self._rows))

    def exact_near(self, x: Floats) -> "Hinges | None":
        """The block to solve again with, if the answer x lies where this one differs from max(d, 0).

        An answer within a rounded corner gets the straight piece on its side. If the next answer has crossed the
        corner, it gets the other piece and is confined to it. So each hinge changes at most twice.
        """
        past = x[self.vm] - self.corner
        rounded = (self.side == 0) & (abs(past) < _ROUNDING)
        crossed = (self.side * past < -_CROSSED) & ~self.confined
        if not (rounded | crossed).any():
            return None
        side = np.where(rounded | crossed, np.where(past > 0, 1.0, -1.0), self.side)
        given = self.given | {"side": side, "confined": self.confined | crossed}
        exact = Hinges(self._network, **given)
        exact.given = given
        return exact

    def _curve(self, at: AcPoint) -> tuple[Floats, Floats, Floats]:
        """The value that each row asks for, and its first and second derivatives."""
        past = at.x[self.vm] - self.corner
        rounded = (self.side == 0) & (abs(past) < _ROUNDING)
        slope = np.where(self.side == 0, np.clip((past + _ROUNDING) / (2 * _ROUNDING), 0, 1), self.side > 0)
        return np.where(rounded, _ROUNDING * slope**2, slope * past), slope, rounded / (2 * _ROUNDING)
