"""What the events of one contingency do to the loads and the shunt of a bus."""

import cmath
from collections.abc import Iterator

from ccopf_dsl.describe.changes import LoadChange, ShuntChange
from ccopf_dsl.describe.elements import Bus
from ccopf_dsl.describe.inventory import Part
from ccopf_dsl.describe.loads import Load
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.text import shorten

# A device that is read as a load has its kind and its name as id. Devices whose power is known only as a sum have
# their ids joined by AND, and the distributed generation of a load has that load's id with GENERATION after it.
INDUCTION, MULTI_TERMINAL, GNE = "induction machine", "multi-terminal DC line", "GNE device"
AND, GENERATION = " & ", " DGEN"


def devices(load: Load) -> list[str]:
    """The ids of the devices that this load stands for, if any."""
    return str(load.id).split(AND) if str(load.id).startswith((INDUCTION, MULTI_TERMINAL, GNE)) else []


class Amounts:
    """A load that goes has a factor of 0, and not negative MW, so that it goes whole when a study scales it."""

    def __init__(self, bus: Bus, parts: list[Part] | None) -> None:
        """`parts` is None where the network's file did not list any: then id 1 is a bus's shunt, or its whole load."""
        self.bus, self._loads, self._unlisted = bus, bus.all_loads, parts is None
        self._demand = [k for k, load in enumerate(self._loads) if not (load.embedded or devices(load))]
        self._factors, self._added = [1.0] * len(self._loads), 0j
        if parts is None:
            shunt = complex(bus.g_shunt, bus.b_shunt)
            ids = dict.fromkeys(str(self._loads[k].id) or "1" for k in self._demand)
            parts = [Part("load", bus.id, id, True) for id in ids]
            parts += [Part("shunt", bus.id, "1", True, shunt=shunt)] * bool(shunt)
        self._parts, self._on = parts, [part.in_service for part in parts]
        listed = sum(part.load for part in parts if part.in_service and part.load.real > 0)
        ratio = self.now("load") / listed if listed else 1 + 0j
        self._scale = ratio.real if abs(ratio.imag) < 1e-9 and not self._follows_voltage else 1.0
        """By which the network's load has been scaled since it was read. A load that is added follows it."""
        self._shunt_added, self._controlled = 0j, True
        self._fixed = sum((part.shunt for part in parts if part.in_service and part.kind == "shunt"), 0j)

    @property
    def _follows_voltage(self) -> bool:
        return any(any(self._loads[k].parts[1:]) for k in self._demand)

    def now(self, what: str) -> complex:
        """The "load", at 1 p.u. and without generation and devices, or the fixed "shunt"."""
        if what == "shunt":
            return self._fixed
        return sum((self._factors[k] * self._loads[k].nominal for k in self._demand), self._added)

    def add(self, what: str, mva: complex) -> None:
        if what == "shunt":
            self._fixed, self._shunt_added = self._fixed + mva, self._shunt_added + mva
            return
        factor = 1 + mva / self.now("load") if self.now("load") else 1j
        if cmath.isclose(factor, 0, abs_tol=1e-9):
            self.scale(what, 0.0)
        elif self._follows_voltage and abs(factor.imag) < 1e-9 and factor.real > 0:
            self.scale(what, factor.real)  # Its three parts keep their proportions.
        else:
            self._added += mva

    def scale(self, what: str, factor: float) -> None:
        if what == "shunt":
            self.add(what, (factor - 1) * self._fixed)
            return
        self._added *= factor
        for k in self._demand:
            self._factors[k] *= factor

    def switch(self, kind: str, id: str | None, *, on: bool) -> bool:
        """Switch the part with this id, or all of its kind. False if that changes nothing."""
        of_kind = [k for k, part in enumerate(self._parts) if part.kind == kind]
        chosen = [k for k in of_kind if id is None or self._parts[k].id.casefold() == id.casefold()]
        if self._unlisted and id == "1" and not chosen:
            chosen, id = of_kind, None
        if not of_kind:
            raise InputError(f"the network has no {kind} at bus {self.bus.id}")
        if id is not None and len(chosen) != 1:
            known = shorten(", ".join(self._parts[k].id for k in of_kind))
            count = "more than one" if chosen else "no"
            raise InputError(f"{count} {kind} at bus {self.bus.id} has id {shorten(id)}; it has {known}")
        chosen, sign = [k for k in chosen if self._on[k] != on], 1 if on else -1
        for k in chosen:
            self._on[k], part = on, self._parts[k]
            if kind == "load" and part.in_service:
                for row in self._rows(part):
                    self._factors[row] = float(on)
            else:
                self._added += sign * part.load * self._scale
                self._shunt_added += sign * part.shunt
                self._fixed += sign * part.shunt * (kind == "shunt")
        if kind == "load" and id is None and not on:
            self.scale(kind, 0.0)
        if kind == "switched shunt" and chosen and self.bus.shunt_range is not None:
            self._controlled = any(self._on[k] for k in of_kind)
        return bool(chosen)

    def _rows(self, part: Part) -> list[int]:
        """A load with its distributed generation."""
        own = [k for k, load in enumerate(self._loads) if str(load.id) in (part.id, part.id + GENERATION)]
        return own or [k for k in self._demand if self._loads[k].id == ""]

    def stop(self, device: str) -> None:
        """Take out the loads that stand for this device."""
        for k, load in enumerate(self._loads):
            if device in devices(load):
                if load.id != device:
                    cause = f"the file gives only the total power of {shorten(str(load.id), 80)}"
                    raise InputError(f"{cause}, at bus {self.bus.id}, so one of them cannot go out alone")
                self._factors[k] = 0.0

    def changes(self) -> Iterator[LoadChange | ShuntChange]:
        bus, added = self.bus, self._shunt_added
        pairs = [(load, factor) for load, factor in zip(self._loads, self._factors, strict=True) if any(load.parts)]
        shared = {factor for load, factor in pairs if not load.embedded}
        common, singly = (min(shared), False) if len(shared) == 1 else (1.0, True)
        own: dict[Id, float] = {load.id: f for load, f in pairs if f != 1 and (singly or load.embedded)}
        yield from (LoadChange(bus.id, factor, load=id) for id, factor in own.items())
        if common != 1 or self._added:
            yield LoadChange(bus.id, common, p=self._added.real, q=self._added.imag)
        if (
            not self._controlled
        ):  # Whatever a control has set, now or in an earlier dispatch, goes out with the switched shunt.
            saved = sum(part.shunt.imag for part in self._parts if part.in_service and part.kind != "load")
            low, high = bus.shunt_range or (0.0, 0.0)
            b = saved if low - 1e-6 <= bus.b_shunt <= high + 1e-6 else bus.b_shunt
            yield ShuntChange(bus.id, 0.0, g=bus.g_shunt + added.real, b=b + added.imag)
        elif added:
            yield ShuntChange(bus.id, g=added.real, b=added.imag)
