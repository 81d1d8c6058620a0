"""A quadratically constrained quadratic program in sparse arrays, as the "qcqp" backends receive it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from attrs import frozen
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.describe.values import Id


class Name(NamedTuple):
    """What a variable or row is, in the user's terms: `Name("p", "base", 2)` is the output of generator 2."""

    kind: str
    state: str
    element: Id
    part: int = 0
    """Numbers the names that are otherwise equal, such as the segments of a cost, from 1. It is 0 for a unique name."""

    def __str__(self) -> str:
        return f"{self.kind}[{self.state},{self.element}{f',{self.part}' if self.part else ''}]"


def numbered(names: Iterable[Name]) -> tuple[Name, ...]:
    """The names made unique: if any name of a kind repeats, every name of that kind gets a `part`."""
    given = list(names)
    repeating = {name.kind for name, count in Counter(given).items() if count > 1}
    seen: Counter[Name] = Counter()
    for k, name in enumerate(given):
        if name.kind in repeating:
            seen[name] += 1
            given[k] = name._replace(part=seen[name])
    return tuple(given)


class Terms(NamedTuple):
    """One function: constant + Σ slope·x[column] + Σ factor·x[first]·x[second], in plain lists."""

    constant: float
    slope: list[float]
    column: list[int]
    factor: list[float]
    first: list[int]
    second: list[int]


@frozen(eq=False)
class Functions:
    """Function k is constant[k] + (linear·x)[k] + Σ factor·x[first]·x[second] over the entries whose `row` is k.

    The entries are sorted by row, with first ≤ second and no repeats.
    """

    constant: Floats
    linear: Sparse
    row: Ints
    first: Ints
    second: Ints
    factor: Floats

    def __len__(self) -> int:
        return len(self.constant)

    def __call__(self, x: Floats) -> Floats:
        products = np.bincount(self.row, self.factor * x[self.first] * x[self.second], len(self))
        values: Floats = self.constant + self.linear @ x + products
        return values

    def __iter__(self) -> Iterator[Terms]:
        """Each function in turn, for solvers that take one row at a time."""
        lines, curves = self.linear.indptr.tolist(), np.searchsorted(self.row, np.arange(len(self) + 1)).tolist()
        slope, column = self.linear.data.tolist(), self.linear.indices.tolist()
        factor, first, second = self.factor.tolist(), self.first.tolist(), self.second.tolist()
        for k, constant in enumerate(self.constant.tolist()):
            line, curve = slice(*lines[k : k + 2]), slice(*curves[k : k + 2])
            yield Terms(constant, slope[line], column[line], factor[curve], first[curve], second[curve])

    def jacobian(self, x: Floats) -> Sparse:
        jacobian = np.r_[self.factor * x[self.second], self.factor * x[self.first]]
        where = np.r_[self.row, self.row], np.r_[self.first, self.second]
        return self.linear + sparse.csr_array((jacobian, where), shape=self.linear.shape)


@frozen(eq=False)
class Qcqp:
    """Minimise cost(x)[0] subject to row_lower ≤ rows(x) ≤ row_upper and lower ≤ x ≤ upper.

    It is not convex. An absent bound is infinite, and equal bounds make a row an equality. Rows have
    no constant term. The cost is in $/h, and the rest is per unit.
    """

    cost: Functions
    rows: Functions
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    start: Floats
    warm: bool
    """Whether `start` solves a nearby problem, so that a solver should stay close to it."""
    names: tuple[Name, ...]
    row_names: tuple[Name, ...]

    def objective(self, x: Floats) -> float:
        """The value to minimise."""
        return float(self.cost(x)[0])

    def violation(self, x: Floats) -> float:
        """The most by which `x` passes any bound or row."""
        values = self.rows(x)
        excess = np.r_[self.lower - x, x - self.upper, self.row_lower - values, values - self.row_upper]
        return float(excess.max(initial=0.0)) if np.isfinite(x).all() else np.inf

    def implied(self, x: Floats) -> Functions | None:
        """Valid inequalities: functions that are ≥ 0 at every feasible point, to tighten a global solver's relaxation
        near `x`.
        """
        return None

    def sides(self) -> Iterator[tuple[int, Terms, str, float]]:
        """Each row as one or two constraints: its position, its terms, "=", "<" or ">", and the right-hand side."""
        bounds = zip(self.rows, self.row_lower.tolist(), self.row_upper.tolist(), strict=True)
        for k, (terms, lower, upper) in enumerate(bounds):
            if lower == upper:
                yield k, terms, "=", lower
                continue
            if lower > -np.inf:
                yield k, terms, ">", lower
            if upper < np.inf:
                yield k, terms, "<", upper
