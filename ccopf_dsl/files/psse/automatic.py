"""Automatic contingencies, such as SINGLE BRANCH IN SUBSYSTEM 'NORTH', and the equipment that such a phrase names."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import combinations, islice

import numpy as np

from ccopf_dsl.arrays import Ints, Mask
from ccopf_dsl.describe.outages import Outage, switched_together
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.psse.statements import Finder, pattern
from ccopf_dsl.files.psse.subsystems import SCOPE, Subsystems
from ccopf_dsl.files.text import shorten

ORDERS = ("SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL")
WHERE = rf"(?:IN|FROM) {SCOPE}(?: TO {SCOPE})?( 3WLOWVOLTAGE)?"
_AUTOMATIC = pattern(rf"({'|'.join(ORDERS)}) (BRANCH|LINE|TRANSFORMER|TIE|UNIT|MACHINE|BUS)(?:ES|S)? {WHERE}")


class Equipment:
    """The branches in service, with those of a three-winding transformer as one piece."""

    def __init__(self, finder: Finder, subsystems: Subsystems) -> None:
        self._network, self._subsystems = finder.network, subsystems

    @cached_property
    def pieces(self) -> list[tuple[Id, ...]]:
        return switched_together(self._network)

    @cached_property
    def terminals(self) -> Ints:
        """The rows of the real buses of each piece. One with two repeats its last."""
        network, found = self._network, []
        for piece in self.pieces:
            ends = dict.fromkeys(end for one in map(network.branch, piece) for end in (one.from_bus, one.to_bus))
            real = [end for end in ends if not network.bus(end).star_point] or list(ends)
            found.append(network.tables.buses.rows([*real, real[-1], real[-1]][:3]))
        return np.array(found, int).reshape(-1, 3)

    def buses(self, where: tuple[str | None, ...]) -> Mask:
        if where[2] is not None:
            raise InputError("only a TIE runs TO another part of the network")
        return self._subsystems.scope(str(where[0]), str(where[1]))

    def branches(self, noun: str, where: tuple[str | None, ...]) -> Ints:
        """The positions in `pieces` of those that `WHERE` matched."""
        if noun == "TIE":
            inside = self._subsystems.scope(str(where[0]), str(where[1]))[self.terminals]
            other = self._subsystems.scope(where[2], str(where[3]))[self.terminals] if where[2] else True
            return np.flatnonzero(inside.any(axis=1) & (~inside & other).any(axis=1))
        inside = self.buses(where)[self.terminals]
        chosen = inside.all(axis=1)
        if where[4]:
            lowest = self._network.tables.buses["base_kv"][self.terminals].argmin(axis=1)
            three = self.terminals[:, 1] != self.terminals[:, 2]
            chosen = np.where(three, inside[np.arange(len(inside)), lowest], chosen)
        if noun == "TRANSFORMER":
            transformers = set(self._network.transformers)
            chosen &= np.array([piece[0] in transformers for piece in self.pieces], bool)
        return np.flatnonzero(chosen)

    def outages(self, text: str, skipped: set[Id], most: int) -> list[Outage]:
        """The first `most` of an automatic statement, but for the `skipped` branches."""
        if not (match := _AUTOMATIC.fullmatch(text)):
            raise InputError(f"{shorten(text, 80)} cannot be read; write such as SINGLE BRANCH IN SUBSYSTEM 'NORTH'")
        order, noun, where = match[1].upper(), match[2].upper(), match.groups()[2:]
        network, buses = self._network, self._network.tables.buses
        items: dict[tuple[Id, ...], set[int]]
        if noun in ("UNIT", "MACHINE", "BUS"):
            inside = self.buses(where) & buses.flags("in_service") & ~buses.flags("star_point")
            key, table = ("bus", buses) if noun == "BUS" else ("generator", network.tables.generators)
            at = np.arange(len(buses)) if noun == "BUS" else table.linked("bus", buses)
            items = {(table.ids[k],): {int(at[k])} for k in np.flatnonzero(inside[at] & table.flags("in_service"))}
        else:
            chosen = (k for k in self.branches(noun, where) if skipped.isdisjoint(self.pieces[k]))
            key, items = "branch", {self.pieces[k]: set(self.terminals[k].tolist()) for k in chosen}
        groups = islice(_groups(order, items), most)
        return [Outage(**{key: [id for item in group for id in item]}) for group in groups]  # type: ignore[arg-type]


def _groups(order: str, items: dict[tuple[Id, ...], set[int]]) -> Iterator[Iterable[tuple[Id, ...]]]:
    """What goes out together, of items that are at these buses."""
    if order in ("SINGLE", "DOUBLE"):
        yield from combinations(items, 1 if order == "SINGLE" else 2)
        return
    sharing: dict[object, list[tuple[Id, ...]]] = defaultdict(list)
    for item, buses in items.items():
        for place in [frozenset(buses)] if order == "PARALLEL" else sorted(buses):
            sharing[place].append(item)
    for alike in sharing.values():
        if len(alike) > 1:
            yield from [alike] if order == "PARALLEL" else combinations(alike, 2)
