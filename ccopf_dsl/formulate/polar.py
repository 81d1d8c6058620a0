"""The extensive form in polar coordinates, with exact sparse derivatives that each block supplies."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.formulate.blocks.network import AcPoint, EndHessian, Entries
from ccopf_dsl.formulate.form import BOUNDS, ExtensiveForm
from ccopf_dsl.formulate.pattern import Pattern
from ccopf_dsl.formulate.start import cold_start


class Polar:
    """An `Nlp` whose variables are the form's columns, and whose rows are those of each block in turn."""

    def __init__(self, form: ExtensiveForm) -> None:
        self.form, self.lower, self.upper, self.warm = form, form.lower, form.upper, form.warm
        self.multipliers: tuple[Floats, Floats] | None = None
        self.allowance = form.allowance
        self._curved = np.flatnonzero(form.costs[2:].any(axis=0))
        self._curves = form.costs[:, self._curved] * (np.arange(len(form.costs)) >= 2)[:, None]
        self._first, self._second = polynomial.polyder(self._curves), polynomial.polyder(self._curves, 2)
        self._constant = form.costs[0].sum()
        blocks = form.used_blocks()
        edges = np.cumsum([0, *(len(block.lower) for block in blocks)]).tolist()
        self._blocks = [(block, slice(*edges[k : k + 2])) for k, block in enumerate(blocks)]
        self.row_lower = np.concatenate([block.lower for block in blocks])
        self.row_upper = np.concatenate([block.upper for block in blocks])
        self.start = form.completed(form.start if form.warm else cold_start(form))
        self._point = AcPoint(form.network, self.start.copy())
        self.jacobian_pattern: tuple[Ints, Ints] = self._jacobian.entries
        self.hessian_pattern: tuple[Ints, Ints] = self._hessian.entries

    def objective(self, x: Floats) -> float:
        curved = polynomial.polyval(x[self._curved], self._curves, tensor=False).sum()
        return float(self._constant + self.form.costs[1] @ x + curved)

    def gradient(self, x: Floats) -> Floats:
        gradient: Floats = self.form.costs[1].copy()
        gradient[self._curved] += polynomial.polyval(x[self._curved], self._first, tensor=False)
        return gradient

    def constraints(self, x: Floats) -> Floats:
        at = self._at(x)
        return np.concatenate([block.values(at) for block, _ in self._blocks])

    def jacobian(self, x: Floats) -> Floats:
        at = self._at(x)
        return self._jacobian.add(*(entries.values for block, _ in self._blocks for entries in block.jacobian(at)))

    def hessian(self, x: Floats, multipliers: Floats, weight: float) -> Floats:
        return self._hessian.add(*(entries.values for entries in self._second_order(self._at(x), multipliers, weight)))

    def columns(self, x: Floats) -> Floats:
        """The values of the form's variables at a point of this program."""
        return x

    def duals(self, x: Floats, row_multipliers: Floats, bound_multipliers: Floats) -> dict[str, Floats]:
        """The multipliers of each block, by its name. They are in $/h per p.u., and positive at an upper limit."""
        duals = {block.name: block.duals(self._at(x), row_multipliers[rows]) for block, rows in self._blocks}
        return duals | {BOUNDS: bound_multipliers}

    def _at(self, x: Floats) -> AcPoint:
        if not np.array_equal(x, self._point.x):
            self._point = AcPoint(self.form.network, x.copy())
        return self._point

    def _second_order(self, at: AcPoint, multipliers: Floats, weight: float) -> Iterator[Entries]:
        ends = EndHessian(at)
        for block, rows in self._blocks:
            yield from block.hessian(at, multipliers[rows], ends)
        yield from ends.entries()
        cost = polynomial.polyval(at.x[self._curved], self._second, tensor=False)
        yield Entries(self._curved, self._curved, weight * cost)

    @cached_property
    def _jacobian(self) -> Pattern:
        parts = ((entries, rows) for block, rows in self._blocks for entries in block.jacobian(self._point))
        return Pattern(*((entries.rows + rows.start, entries.columns) for entries, rows in parts))

    @cached_property
    def _hessian(self) -> Pattern:
        parts = self._second_order(self._point, np.zeros(len(self.row_lower)), 0.0)
        return Pattern(*((np.maximum(rows, columns), np.minimum(rows, columns)) for rows, columns, _ in parts))
