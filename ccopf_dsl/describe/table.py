"""One kind of element seen as columns, so that checks and per-unit arrays need no loop."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from operator import attrgetter
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.values import Id, is_id

_WITHIN_CIRCLE = ("p_min", "p_max", "q_min", "q_max")
"""The columns that hold a generator's ranges as its `s_max` narrows them."""


class Table:
    """The buses, branches, generators or DC lines of a network, in file order."""

    def __init__(self, name: str, noun: str, elements: Sequence[Any]) -> None:
        self.name, self.noun, self.elements = name, noun, elements
        self.ids: list[Id] = self.values("id")
        self.position: dict[Id, int] = {id: row for row, id in enumerate(self.ids) if is_id(id)}
        self._columns: dict[str, Floats] = {}
        self._distinct: dict[str, frozenset[Any]] = {}

    def __len__(self) -> int:
        return len(self.elements)

    def __contains__(self, id: object) -> bool:
        return is_id(id) and id in self.position

    def __getitem__(self, field: str) -> Floats:
        """A numeric field as a read-only array; whatever is not a number becomes NaN."""
        if field not in self._columns:
            values = self.values(field)
            if not all(issubclass(kind, Real | np.bool_) for kind in set(map(type, values))):
                values = [value if isinstance(value, Real | np.bool_) else np.nan for value in values]
            column = np.array(values, dtype=float)
            if self.name == "generators" and field in _WITHIN_CIRCLE:
                column = np.clip(column, -(mva := np.where(self["s_max"] > 0, self["s_max"], np.inf)), mva)
            column.flags.writeable = False
            self._columns[field] = column
        return self._columns[field]

    def values(self, field: str) -> list[Any]:
        return list(map(attrgetter(field), self.elements))

    def distinct(self, field: str) -> frozenset[Any]:
        return self._distinct.get(field) or self._distinct.setdefault(field, frozenset(self.values(field)))

    def flags(self, field: str) -> Mask:
        flags: Mask = self[field] != 0
        return flags

    def rows(self, ids: Iterable[Id]) -> Ints:
        """The position of each id, or −1 for one that is not in the table."""
        return np.array([self.position.get(id, -1) if is_id(id) else -1 for id in ids], dtype=np.intp)

    def linked(self, field: str, other: "Table") -> Ints:
        """The position in `other` of the id that each element has in this field, as a read-only array."""
        if field not in self._columns:
            self._columns[field] = other.rows(self.values(field))
            self._columns[field].flags.writeable = False
        return self._columns[field]

    def unknown(self, owner: str, ids: Iterable[Id]) -> Iterator[str]:
        """A finding for each id that is not in the table."""
        for id in ids:
            if id not in self:
                shown = [*map(repr, self.ids[:3]), "...", repr(self.ids[-1])] if len(self) > 5 else self.ids
                known = f"its {self.noun} ids are {', '.join(map(str, shown))}" if shown else "it has none"
                if alike := [own for own in self.ids if str(own) == str(id)]:
                    known = f"text and numbers differ, so write {alike[0]!r}"
                yield f"{owner}: the network has no {self.noun} {id!r}; {known}"
