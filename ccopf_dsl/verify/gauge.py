"""Turns excesses over limits into violations, in the user's ids and units."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.network import Network, per_unit_mva
from ccopf_dsl.describe.values import Id
from ccopf_dsl.verify.violation import Violation

Found: TypeAlias = Iterator[tuple[int, Violation]]
"""Violations, each with the row of its state. Arrays without rows are of state 0."""


class Gauge:
    """`tolerance` is in p.u. and radians. Everything else is in MW, MVAr, MVA, p.u. of voltage and degrees."""

    def __init__(self, network: Network, tolerance: float) -> None:
        self._network, self._tolerance, self._mva = network, tolerance, per_unit_mva(network)

    def scale(self, unit: str) -> float:
        """How many of this unit make one p.u."""
        return self._mva if unit.startswith(("MW", "MVA")) else 180 / np.pi if unit == "degrees" else 1.0

    def allowed(self, unit: str) -> float:
        return self._tolerance * self.scale(unit)

    def between(self, name: str, table: str, where: Mask, value: Floats, lower: Any, upper: Any, unit: str) -> Found:
        yield from self.past(f"{name}_min", table, where, lower - value, value, lower, unit)
        yield from self.past(f"{name}_max", table, where, value - upper, value, upper, unit)

    def within(self, kind: str, table: str, where: Mask, value: Floats, reach: Any, unit: str) -> Found:
        return self.past(kind, table, where, abs(value) - reach, value, reach, unit)

    def past(
        self, kind: str, table: str, where: Mask, excess: Floats, value: Floats, limit: Any, unit: str, most: Any = None
    ) -> Found:
        """`most` is an excess that is too much, whatever the tolerance."""
        allowed = self.allowed(unit) if most is None else np.minimum(self.allowed(unit), most)
        # Written so that a NaN fails.
        fine = excess <= allowed
        if fine.all() or not len(flat := np.flatnonzero(where & ~fine)):
            return iter(())
        (ids, names), (rows, at) = self._names[table], np.divmod(flat, fine.shape[-1])
        amounts, values, limits = (_taken(one, rows, at) for one in (excess, value, limit))
        positions = at.tolist()
        columns = (
            repeat(kind), map(names.__getitem__, positions), amounts.tolist(), repeat(unit),
            map(ids.__getitem__, positions), values.tolist(), limits.tolist(),
            (amounts / self.scale(unit)).tolist(),
        )  # fmt: skip
        # A large study has millions, and this makes them without a call to Python for each.
        violations: Iterator[Any] = map(partial(tuple.__new__, Violation), zip(*columns, strict=False))
        return zip(rows.tolist(), violations, strict=True)

    @cached_property
    def _names(self) -> dict[str, tuple[list[Id], list[str]]]:
        tables = self._network.tables
        names = {table.name: (table.ids, [f"{table.noun} {id}" for id in table.ids]) for table in tables}
        ends = [f"{end} end of DC line {id}" for end in ("from", "to") for id in tables.dc_lines.ids]
        return names | {"units": (tables.generators.ids + 2 * tables.dc_lines.ids, names["generators"][1] + ends)}


def _taken(values: Any, rows: Ints, columns: Ints) -> Floats:
    """From an array that has a row for each state, or one row for all, or from one number."""
    values = np.asarray(values, float)
    return values[rows, columns] if values.ndim == 2 else values[columns] if values.ndim else np.full(len(rows), values)
