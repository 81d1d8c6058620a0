"""Compares values with their limits, and reports each excess in the user's ids and units."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.limits import Limit
from ccopf_dsl.describe.network import Network, per_unit_mva
from ccopf_dsl.describe.values import Id
from ccopf_dsl.verify.violation import Excesses, Kind

Found: TypeAlias = Iterator[Excesses]
Names: TypeAlias = tuple[Sequence[Id], Sequence[str]]
"""The id of each element, and its name, such as "branch 5"."""


class Gauge:
    """`tolerance` is in p.u. and radians. Everything else is in MW, MVAr, MVA, p.u. of voltage and degrees.

    Arrays have a row for each state, or broadcast to that. Only the elements at `where` count, and there a NaN fails.
    """

    def __init__(self, network: Network, tolerance: float) -> None:
        self._network, self._tolerance, self._mva = network, tolerance, per_unit_mva(network)

    def scale(self, unit: str) -> float:
        """How many of this unit make one p.u."""
        return self._mva if unit.startswith(("MW", "MVA")) else 180 / np.pi if unit == "degrees" else 1.0

    def allowed(self, unit: str) -> float:
        return self._tolerance * self.scale(unit)

    def between(self, name: str, table: str, where: Mask, value: Floats, lower: Any, upper: Any, unit: str) -> Found:
        if at := _failing(where, value >= lower - self.allowed(unit)):
            own, limit = _taken(at, value, lower)
            yield self._excesses(f"{name}_min", table, unit, at, limit - own, own, limit)
        yield from self.above(f"{name}_max", table, where, value, upper, unit)

    def above(
        self, kind: str, table: str, where: Mask, value: Floats, upper: Any, unit: str, most: Any = None
    ) -> Found:
        """An excess of more than `most` is a violation, whatever the tolerance."""
        allowed = self.allowed(unit) if most is None else np.minimum(self.allowed(unit), most)
        if at := _failing(where, value <= upper + allowed):
            own, limit = _taken(at, value, upper)
            yield self._excesses(kind, table, unit, at, own - limit, own, limit)

    def within(self, kind: str, table: str, where: Mask, value: Floats, reach: Any, unit: str) -> Found:
        if at := _failing(where, abs(value) <= reach + self.allowed(unit)):
            own, limit = _taken(at, value, reach)
            yield self._excesses(kind, table, unit, at, abs(own) - limit, own, limit)

    def past(
        self, kind: str, table: str | Names, where: Mask, excess: Floats, value: Any, limit: Any, unit: str
    ) -> Found:
        """For a limit whose `excess` the caller has worked out."""
        if at := _failing(where, excess <= self.allowed(unit)):
            yield self._excesses(kind, table, unit, at, *_taken(at, excess, value, limit))

    def own(self, kind: str, limit: Limit, where: Mask, value: Floats, bounds: Any, hours: float = 1.0) -> Found:
        """For a user's limit, in its own unit. A total is judged by its mean over the `hours`."""
        scale, edge = self.scale(limit.expression.unit) * limit.expression.size * hours, np.clip(value, *bounds)
        if at := _failing(where, abs(value - edge) <= self._tolerance * scale):
            own, edge = _taken(at, value, edge)
            figures = np.array([abs(own - edge), own, edge, abs(own - edge) / scale])
            yield Excesses(Kind(kind, limit.own_unit, [limit.label], [f"limit {limit.label}"]), *at, figures)

    def _excesses(self, kind: str, table: str | Names, unit: str, at: tuple[Ints, Ints], *figures: Floats) -> Excesses:
        names = self._names[table] if isinstance(table, str) else table
        return Excesses(Kind(kind, unit, *names), *at, np.array([*figures, figures[0] / self.scale(unit)]))

    @cached_property
    def _names(self) -> dict[str, Names]:
        tables = self._network.tables
        names = {table.name: (table.ids, [f"{table.noun} {id}" for id in table.ids]) for table in tables}
        ends = [f"{end} end of DC line {id}" for end in ("from", "to") for id in tables.dc_lines.ids]
        return {**names, "units": (tables.generators.ids + 2 * tables.dc_lines.ids, names["generators"][1] + ends)}


def _failing(where: Mask, fine: Mask) -> tuple[Ints, Ints] | None:
    """The row and the column of each element that counts and is not fine, if there is any."""
    flat = (where > fine).ravel().nonzero()[0]
    return np.divmod(flat, fine.shape[-1]) if len(flat) else None


def _taken(at: tuple[Ints, Ints], *arrays: Any) -> Iterator[Floats]:
    for values in map(np.atleast_2d, arrays):
        yield values[at[0] % values.shape[0], at[1] % values.shape[1]]
