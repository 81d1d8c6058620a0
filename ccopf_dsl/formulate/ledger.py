"""The bookkeeping of a stack under construction: columns, rows and their labels."""

from collections import defaultdict
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.formulate.stack import NONE, Label

Table = Literal["buses", "branches", "units", "linear"]
Meaning = tuple[str, str, Table, Ints]
"""The state, kind, table and elements of a `Label`."""
Terms = list[tuple[Ints, Ints, Floats | float]]
"""Entries of new rows, as (row, column, factor). An entry in column NONE is left out."""


class Ledger:
    def __init__(self) -> None:
        # Rows: lower bound, upper bound, start, linear cost. The array doubles as it fills.
        self._columns = np.zeros((4, 256))
        self.size = 0
        self.labels: list[Label] = []
        self._parts: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
        self._counts: dict[str, int] = defaultdict(int)

    @property
    def lower(self) -> Floats:
        return self._columns[0, : self.size]

    @property
    def upper(self) -> Floats:
        return self._columns[1, : self.size]

    @property
    def start(self) -> Floats:
        return self._columns[2, : self.size]

    @property
    def price(self) -> Floats:
        return self._columns[3, : self.size]

    def columns(self, start: Floats, lower: Any = -np.inf, upper: Any = np.inf, price: Any = 0.0) -> Ints:
        first, self.size = self.size, self.size + len(start)
        if self.size > self._columns.shape[1]:
            self._columns = np.pad(self._columns, ((0, 0), (0, self.size)))
        for row, values in enumerate((lower, upper, start, price)):
            self._columns[row, first : self.size] = values
        return np.arange(first, self.size)

    def excess(self, count: int, price: float | None) -> Ints:
        """Columns that measure by how much soft limits are passed; NONE for hard ones, which have no price."""
        return np.full(count, NONE) if price is None else self.columns(np.zeros(count), 0.0, price=price)

    def add(self, place: str, *fields: Any, meaning: Meaning | None = None) -> Ints:
        """Append equally long arrays to a named list, and return their positions in it."""
        index = self._counts[place] + np.arange(len(fields[0]))
        self._counts[place] += len(index)
        self._parts[place].append(tuple(np.broadcast_to(field, index.shape) for field in fields))
        if meaning is not None:
            self.label(meaning, place, index)
        return index

    def label(self, meaning: Meaning, place: Any, index: Ints) -> None:
        if len(index):
            self.labels.append(Label(*meaning, place, index))

    def joined(self, place: str, *types: type) -> list[Any]:
        """Each field of a named list, as one array."""
        parts = self._parts[place]
        return [np.concatenate([np.zeros(0, kind), *(part[k] for part in parts)]) for k, kind in enumerate(types)]

    def matrix(self, place: str, height: int) -> Sparse:
        row, column, factor = self.joined(place, int, int, float)
        return sparse.csr_array((factor, (row, column)), shape=(height, self.size))

    def rows(self, terms: Terms, lower: Floats, upper: Floats, meaning: Meaning, excess: Ints | None = None) -> None:
        """lower − x[excess] ≤ Σ factor·x[column] ≤ upper + x[excess], for each row."""
        if not len(lower):
            return
        row, column, factor = (np.concatenate(x) for x in zip(*(np.broadcast_arrays(*t) for t in terms), strict=True))
        row, column, factor = row[column != NONE], column[column != NONE], factor[column != NONE]
        if excess is None:
            excess = np.full(len(lower), NONE)
        soft = excess != NONE
        value = np.bincount(row, factor * self.start[column], len(lower))
        np.maximum.at(self.start, excess[soft], np.maximum(lower - value, value - upper)[soft])
        none = np.full(len(lower), np.inf)
        for chosen, low, high, sign in (
            (~soft & (np.isfinite(lower) | np.isfinite(upper)), lower, upper, 0.0),
            (soft & np.isfinite(upper), -none, upper, -1.0),
            (soft & np.isfinite(lower), lower, none, 1.0),
        ):
            if chosen.any():
                index = np.full(len(lower), NONE)
                index[chosen] = self.add("rows", low[chosen], high[chosen], meaning=(*meaning[:3], meaning[3][chosen]))
                kept = chosen[row]
                self.add("entries", index[row[kept]], column[kept], factor[kept])
                if sign:
                    self.add("entries", index[chosen], excess[chosen], sign)

    def differences(
        self, first: Ints, second: Ints, lower: Any, upper: Any, meaning: Meaning, price: float | None = None
    ) -> None:
        """lower ≤ x[first] − x[second] ≤ upper; soft if there is a price."""
        each = np.arange(len(first))
        low, high = np.broadcast_to(lower, each.shape), np.broadcast_to(upper, each.shape)
        self.rows([(each, first, 1.0), (each, second, -1.0)], low, high, meaning, self.excess(len(each), price))
