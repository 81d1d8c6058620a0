"""The statements within one contingency of a .con file."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from ccopf_dsl.describe.changes import GeneratorChange
from ccopf_dsl.describe.elements import Branch, Generator
from ccopf_dsl.describe.inventory import Part
from ccopf_dsl.describe.outages import Outage, is_in_service
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.files.psse.amounts import GNE, INDUCTION, MULTI_TERMINAL, Amounts, devices
from ccopf_dsl.files.psse.statements import (
    BUS,
    CIRCUIT,
    LABEL,
    NUMBER,
    Finder,
    number,
    pattern,
    plain,
    series_injection,
    unquoted,
)
from ccopf_dsl.files.text import shorten

_OPEN = "OPEN|TRIP|DISCONNECT|REMOVE"
_SWITCH = rf"({_OPEN}|CLOSE|ADD)"
_WHAT = r"(?:(ACTIVE|REACTIVE) )?(LOAD|SHUNT)"
_AMOUNT = rf"{NUMBER} ?(MW|MVAR|PERCENT|%)"
_SIGNS = {"SET": 0, "INCREASE": 1, "RAISE": 1, "CHANGE": 1, "ALTER": 1, "MODIFY": 1, "DECREASE": -1, "REDUCE": -1}
_PARTS = {"LOAD": "load", "SHUNT": "shunt", "SWSHUNT": "switched shunt"}
_DEVICES = {"MULTITERMDC": MULTI_TERMINAL, "GNE": GNE, "INDUCTIONMACHINE": INDUCTION}
_EXAMPLES = "OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 1, REMOVE UNIT 1 FROM BUS 3 or SET BUS 4 LOAD TO 10 MW"


class Events:
    """Gathers the events of one contingency after another."""

    def __init__(self, finder: Finder) -> None:
        self._finder, self._network = finder, finder.network
        self._ids: dict[str, dict[Id, None]] = defaultdict(dict)
        self._amounts: dict[Id, Amounts] = {}
        self._outputs: dict[Id, tuple[float, float]] = {}
        """By generator: its output becomes the first figure times itself, plus the second in MW."""

    def add(self, text: str) -> bool:
        """Take in one statement. False if it changes nothing."""
        for form, read in _FORMS:
            if match := form.fullmatch(text):
                return read(self, *match.groups())
        raise InputError(f"{shorten(text, 80)} cannot be modelled; events read like {_EXAMPLES}")

    def outage(self, name: str) -> Outage | None:
        """What has been gathered, if anything. The next contingency starts afresh."""
        ids, amounts, self._ids, self._amounts = self._ids, self._amounts, defaultdict(dict), {}
        given: dict[str, Any] = {key: list(found) for key, found in ids.items() if found}
        outputs, self._outputs = self._outputs, {}
        changes: list[Any] = [change for one in amounts.values() for change in one.changes()]
        changes += [
            GeneratorChange(id, p=max(0.0, -mw), factor=factor, rise=max(0.0, mw))
            for id, (factor, mw) in outputs.items()
            if (factor, mw) != (1, 0) and id not in ids["generator"]
        ]
        if changes:
            given["change"] = changes
        outage = Outage(**given, name=name) if given else None
        if outage and (outage.closes or changes):
            refuse(outage.findings(self._network))
        return outage

    def _switched(self, key: str, elements: Sequence[Any], verb: str = "OPEN") -> bool:
        closing = verb.upper() in ("CLOSE", "ADD")
        own, other = ("close", key) if closing else (key, "close" if key == "branch" else "")
        changed = False
        for element in elements:
            if element.id in self._ids[other]:  # A later event undoes an earlier one.
                del self._ids[other][element.id]
            elif is_in_service(self._network, element) != closing:
                self._ids[own][element.id] = None
            else:
                continue
            changed = True
        return changed

    def _branch(self, verb: str, *buses_and_circuit: str | None) -> bool:
        if unquoted(buses_and_circuit[3]) == "*" and buses_and_circuit[2] in (None, "0"):
            first, second = (self._finder.bus(word or "") for word in buses_and_circuit[:2])
            parallel = [one for one in self._finder.branches_at[first] if {one.from_bus, one.to_bus} == {first, second}]
            return self._branches(parallel or [self._finder.lookup.branch(first, second)], verb)
        branches, between = self._finder.circuit(list(buses_and_circuit[:3]), buses_and_circuit[3])
        if verb.upper() not in ("CLOSE", "ADD"):
            self._switched("bus", [self._network.bus(id) for id in between])
        return self._branches(branches, verb)

    def _branches(self, branches: list[Branch], verb: str = "OPEN") -> bool:
        """A unified power flow controller stops whether its branch opens or, as a bypass, closes."""
        lines = [line for branch in branches for line in series_injection(self._network, branch)]
        return self._switched("dc_line", lines) | self._switched("branch", branches, verb)

    def _winding(self, verb: str, first: str, second: str, third: str, circuit: str | None) -> bool:
        return self._switched("branch", self._finder.circuit([first, second, third], circuit)[0][:1], verb)

    def _named_branch(self, verb: str, name: str) -> bool:
        return self._branches(self._called("branches", "branch", name), verb)

    def _unit(self, unit: str, bus: str) -> bool:
        return self._switched("generator", self._units(bus, unquoted(unit, "1")))

    def _units(self, word: str, unit: str = "*") -> list[Generator]:
        lookup, bus = self._finder.lookup, self._finder.bus(word)
        return (lookup.generators(bus) if unit == "*" else []) or [lookup.generator(bus, unit)]

    def _generation(self, verb: str, bus: str, by: str, amount: str, unit: str) -> bool:
        """The dispatch is not known yet, so a bus's units share an amount of MW by their capacity."""
        sign, value = _sign(verb, by), number(amount)
        units = [one for one in self._units(bus) if is_in_service(self._network, one)]
        factor = (1 + sign * value / 100 if sign else value / 100) if unit.upper() != "MW" else float(abs(sign))
        if factor < 0:
            raise InputError(f"this leaves {factor:.0%} of the generation; take at most all of it")
        sizes = [min(max(one.p_max, 1e-9), 1e9) for one in units]
        for one, size in zip(units, sizes, strict=True):
            times, mw = self._outputs.get(one.id, (1.0, 0.0))
            added = (sign or 1) * value * (size / sum(sizes)) * (unit.upper() == "MW")
            self._outputs[one.id] = times * factor, mw * factor + added
        return bool(units)

    def _moved_generation(self, amount: str, source: str, target: str) -> bool:
        return self._generation("REDUCE", source, "BY", amount, "MW") | self._generation(
            "RAISE", target, "BY", amount, "MW"
        )

    def _bus(self, word: str) -> bool:
        bus = self._finder.bus(word)
        self._switched("branch", self._finder.branches_at[bus])
        self._switched("generator", self._finder.lookup.generators(bus))
        for device in (one for one in self._devices if one.startswith(MULTI_TERMINAL) and bus in self._devices[one]):
            self._stop(device, [other for other in self._devices[device] if other != bus])
        return self._switched("bus", [self._network.bus(bus)])

    @cached_property
    def _devices(self) -> dict[str, list[Id]]:
        """The buses of each device that was read as loads."""
        found = defaultdict(list)
        for bus in self._network.buses:
            for device in dict.fromkeys(one for load in bus.loads for one in devices(load)):
                found[device].append(bus.id)
        return dict(found)

    def _device(self, word: str, name: str, bus: str | None = None) -> bool:
        kind, at = _DEVICES[word.upper()], None if bus is None else self._finder.bus(bus)
        for device, buses in self._devices.items():
            if plain(device) == plain(f"{kind} {unquoted(name)}") and (at is None or at in buses):
                return self._stop(device, buses if at is None else [at])
        raise InputError(f"no {kind} {shorten(name)} carries power {f'at bus {at}' if bus else 'in the network'}")

    def _stop(self, device: str, buses: list[Id]) -> bool:
        for bus in buses:
            self._amounts_at(bus).stop(device)
        return any(self._network.bus(bus).in_service for bus in buses)

    def _dc_line(self, name: str) -> bool:
        return self._switched("dc_line", self._called("dc_lines", "DC line", name))

    def _facts(self, name: str) -> bool:
        wanted = plain(unquoted(name))
        units = [unit for unit in self._network.generators if plain(unit.name) == plain(unit.unit) == wanted]
        series = [one for one in self._network.branches if plain(one.name) == plain(one.circuit) == wanted]
        if not (wanted and (units or series)):
            raise InputError(f"the network has no FACTS device {shorten(name)}")
        return self._switched("generator", units) | self._branches(series)

    def _called(self, table: str, noun: str, name: str) -> list[Any]:
        """The one element of this name or, among those that have none, of this id."""
        wanted = plain(unquoted(name))
        found = [one for one in getattr(self._network, table) if plain(one.name or str(one.id)) == wanted]
        if len(found) != 1:
            raise InputError(f"the network has {'more than one' if found else 'no'} {noun} called {shorten(name)}")
        return found

    @cached_property
    def _parts(self) -> dict[Id, list[Part]]:
        parts = defaultdict(list)
        for part in self._network.inventory.parts:
            parts[part.bus].append(part)
        return parts

    def _at(self, word: str) -> Amounts:
        return self._amounts_at(self._finder.bus(word))

    def _amounts_at(self, id: Id) -> Amounts:
        bus = self._network.bus(id)
        if not bus.in_service:
            return Amounts(bus, self._parts[bus.id] if self._network.inventory.parts else None)
        if bus.id not in self._amounts:
            self._amounts[bus.id] = Amounts(bus, self._parts[bus.id] if self._network.inventory.parts else None)
        return self._amounts[bus.id]

    def _part(self, verb: str, kind: str, id: str | None, bus: str) -> bool:
        at, on = self._at(bus), verb.upper() in ("CLOSE", "ADD")
        id = None if id is None or unquoted(id) == "*" else unquoted(id, "1")
        return at.switch(_PARTS[kind.upper()], id, on=on) and at.bus.in_service

    def _change(self, verb: str, bus: str, side: str | None, what: str, by: str, amount: str, unit: str) -> bool:
        at, sign, what, value = self._at(bus), _sign(verb, by), what.lower(), number(amount)
        if unit.upper() in ("PERCENT", "%") and not side:
            if (factor := 1 + sign * value / 100 if sign else value / 100) < 0:
                raise InputError(f"this leaves {factor:.0%} of the {what}; take at most all of it")
            at.scale(what, factor)
        else:
            whole = _portion(at.now(what), side, what, None, unit)
            part = _portion(at.now(what), side, what, value, unit)
            at.add(what, sign * part if sign else part - whole)
        return at.bus.in_service

    def _move(self, amount: str, unit: str, side: str | None, what: str, source: str, target: str) -> bool:
        start, end, what = self._at(source), self._at(target), what.lower()
        if not (start.bus.in_service and end.bus.in_service):
            raise InputError(f"the {what} cannot move from or to a bus that is out of service")
        moved = _portion(start.now(what), side, what, number(amount), unit)
        start.add(what, -moved)
        end.add(what, moved)
        return True


def _sign(verb: str, by: str) -> int:
    if bool(sign := _SIGNS[verb.upper()]) != (by.upper() == "BY"):
        raise InputError(f"{verb} goes with {'BY' if sign else 'TO'}, not {by}")
    return sign


def _portion(now: complex, side: str | None, what: str, value: float | None, unit: str) -> complex:
    """The power that an amount stands for; with no `value`, all of that kind. MW of load keep its power factor."""
    unit, side = unit.upper(), (side or "").upper()
    if (side, unit) in (("ACTIVE", "MVAR"), ("REACTIVE", "MW")):
        raise InputError(f"{side} {what.upper()} is not in {unit}; correct one of them")
    reactive = side == "REACTIVE" or unit == "MVAR"
    active = side == "ACTIVE" or (unit == "MW" and (what == "shunt" or not now.real))
    whole = now.imag * 1j if reactive else complex(now.real) if active else now
    if value is None:
        return whole
    if unit in ("PERCENT", "%"):
        return whole * value / 100
    return value * (1j if reactive else 1 if active else now / now.real)


_FORMS: list[tuple[re.Pattern[str], Callable[..., bool]]] = [
    (pattern(form), read)
    for form, read in (
        (rf"(?:{_OPEN}) (?:UNIT|MACHINE) {LABEL} (?:FROM|AT) {BUS}", Events._unit),
        (rf"{_SWITCH} THREEWINDING AT {BUS} TO {BUS} TO {BUS}{CIRCUIT}", Events._winding),
        (rf"{_SWITCH} (?:LINE|BRANCH) {LABEL}", Events._named_branch),
        (rf"(?:{_OPEN}) BUS {LABEL}", Events._bus),
        (rf"(?:{_OPEN}|BLOCK) (?:TWOTERMDC|VSCDC|DCLINE) {LABEL}", Events._dc_line),
        (rf"(?:{_OPEN}|BLOCK) FACTS {LABEL}", Events._facts),
        (rf"(?:{_OPEN}|BLOCK) (MULTITERMDC|GNE) {LABEL}", Events._device),
        (rf"(?:{_OPEN}) (INDUCTIONMACHINE) {LABEL} (?:FROM|AT) {BUS}", Events._device),
        (rf"{_SWITCH} ({'|'.join(_PARTS)})(?: {LABEL})? (?:FROM|AT|TO) {BUS}", Events._part),
        (rf"({'|'.join(_SIGNS)}) BUS {LABEL} {_WHAT} (TO|BY) {_AMOUNT}", Events._change),
        (rf"MOVE {_AMOUNT} {_WHAT} FROM {BUS} TO {BUS}", Events._move),
        (
            rf"({'|'.join(_SIGNS)}) BUS {LABEL} (?:ACTIVE )?GENERATION (TO|BY) {NUMBER} ?(MW|PERCENT|%)",
            Events._generation,
        ),
        (rf"MOVE {NUMBER} ?MW (?:ACTIVE )?GENERATION FROM {BUS} TO {BUS}", Events._moved_generation),
        (rf"{_SWITCH} (?:LINE |BRANCH )?(?:FROM )?{BUS} TO {BUS}(?: TO {BUS})?{CIRCUIT}", Events._branch),
    )
]
