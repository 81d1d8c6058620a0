"""What the events of one contingency do to the load and the shunt of a bus."""

import cmath
from collections.abc import Iterator

from ccopf_dsl.describe.changes import LoadChange, ShuntChange
from ccopf_dsl.describe.elements import Bus
from ccopf_dsl.describe.inventory import Part
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.text import shorten


class Amounts:
    """The load is `factor` × the bus's own + `added`, so that a loss stays whole when a study scales the load."""

    def __init__(self, bus: Bus, parts: list[Part] | None) -> None:
        """`parts` is None where the network's file did not list any: then a bus has one load and one shunt."""
        self.bus, shunt = bus, complex(bus.g_shunt, bus.b_shunt)
        # In a .raw file the generation that a bus's load is net of is a load too.
        self._scalable = parts is None or not bus.p_embedded
        self._own = complex(bus.p_load + bus.p_embedded * self._scalable, bus.q_load)
        if parts is None:
            both = [Part("load", bus.id, "1", True, load=self._own), Part("shunt", bus.id, "1", True, shunt=shunt)]
            parts = [part for part in both if part.load or part.shunt]
        self._parts, self._on = parts, [part.in_service for part in parts]
        listed = sum(part.load for part in parts if part.in_service)
        ratio = self._own / listed if listed else 1 + 0j
        self._scale = ratio.real if abs(ratio.imag) < 1e-9 else 1.0
        """By which the network's load has been scaled since it was read."""
        self._factor, self._added, self._shunt_added, self._controlled = 1.0, 0j, 0j, True
        self._fixed = sum((part.shunt for part in parts if part.in_service and part.kind == "shunt"), 0j)

    def now(self, what: str) -> complex:
        """The "load", or the fixed "shunt"."""
        return self._factor * self._own + self._added if what == "load" else self._fixed

    def add(self, what: str, mva: complex) -> None:
        if what == "shunt":
            self._fixed, self._shunt_added = self._fixed + mva, self._shunt_added + mva
        elif self._scalable and cmath.isclose(mva, -self.now("load")) and mva:
            self._factor, self._added = 0.0, 0j
        else:
            self._added += mva

    def scale(self, what: str, factor: float) -> None:
        if what == "load" and self._scalable:
            self._factor, self._added = self._factor * factor, self._added * factor
        else:
            self.add(what, (factor - 1) * self.now(what))

    def switch(self, kind: str, id: str | None, *, on: bool) -> bool:
        """Switch the part with this id, or all of its kind. False if that changes nothing."""
        of_kind = [k for k, part in enumerate(self._parts) if part.kind == kind]
        chosen = [k for k in of_kind if id is None or self._parts[k].id.casefold() == id.casefold()]
        if not of_kind:
            raise InputError(f"the network has no {kind} at bus {self.bus.id}")
        if id is not None and len(chosen) != 1:
            known = shorten(", ".join(self._parts[k].id for k in of_kind))
            count = "more than one" if chosen else "no"
            raise InputError(f"{count} {kind} at bus {self.bus.id} has id {shorten(id)}; it has {known}")
        chosen, sign = [k for k in chosen if self._on[k] != on], 1 if on else -1
        for k in chosen:
            self._on[k], part = on, self._parts[k]
            self.add("load", sign * part.load * self._scale * (1 if on else self._factor))
            self._shunt_added += sign * part.shunt
            self._fixed += sign * part.shunt * (kind == "shunt")
        if kind == "switched shunt" and chosen and self.bus.shunt_range is not None:
            self._controlled = any(self._on[k] for k in of_kind)
        return bool(chosen)

    def changes(self) -> Iterator[LoadChange | ShuntChange]:
        bus, added = self.bus, self._shunt_added
        if (self._factor != 1 and self._own) or self._added:
            yield LoadChange(bus.id, self._factor, p=self._added.real, q=self._added.imag)
        if not self._controlled:  # Whatever the control has set goes out with the switched shunt.
            yield ShuntChange(bus.id, 0.0, g=bus.g_shunt + added.real, b=bus.b_shunt + added.imag)
        elif added:
            yield ShuntChange(bus.id, g=added.real, b=added.imag)
