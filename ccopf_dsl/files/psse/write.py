"""A network as a new .raw file, or in a copy of the .raw or .rawx file that it came from.

A new file is of version 33. Its header says 60 Hz, which no power flow uses, and does not mark ratings as currents.
- Text ids become free numbers, and names get 12 characters. Each record's comment has the id and the whole name.
- An infinite limit is 9999 or more, or a rating of 0.
- A DC line is a machine at each end. A three-winding transformer is three transformers and their star bus.
- A generator that holds no voltage has QT and QB at its output. `s_max` is MBASE, with the reactive range that the
  output leaves.
- Constant-impedance load, and a transformer's shunt at its to end, are fixed shunts.
- Ranges become tap controls that are switched off, and switched shunts.

A copy takes changed set-points, limits, loads, shunts, impedances and states, in the file's own units. What a .rop,
.inl or .mon file set is not copied, and a converter's tap follows its bus's voltage. Where no copy can hold the
changes, `write_network` refuses, and `--dispatch` writes a new file with a notice.
"""

import math
from collections.abc import Iterator
from typing import Any

from ccopf_dsl.describe.elements import Branch, Bus, Generator
from ccopf_dsl.describe.loads import ACTIVE, REACTIVE, nominal
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id, listed
from ccopf_dsl.errors import notify
from ccopf_dsl.files.lookup import CopyError
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.files.psse.amounts import GENERATION, devices
from ccopf_dsl.files.psse.copy import Copy
from ccopf_dsl.files.psse.differences import differences
from ccopf_dsl.files.psse.draft import Draft, Transformer
from ccopf_dsl.files.psse.fitting import UNLIMITED, Fitting
from ccopf_dsl.files.psse.new_records import Entry, NewRecords, empty_file
from ccopf_dsl.files.psse.raw import drafted
from ccopf_dsl.files.psse.records import File, Record
from ccopf_dsl.files.psse.sections import Case, split
from ccopf_dsl.files.psse.shunts import Bank, combinations
from ccopf_dsl.files.psse.transformers import stated_impedances, stated_status
from ccopf_dsl.files.text import FilePath, briefly

_SAME = 1e-9
_FINE = 12
"""The decimals of an impedance or an admittance, which may be tiny."""
_WHOLE = "leave out original= to write a new .raw file"
_TABLES = {"bus": "buses", "generator": "generators", "branch": "branches", "transformer": "branches"}
_PLACES = {"buses": ("id",), "branches": ("id", "from_bus", "to_bus"), "generators": ("id", "bus"), "dc_lines": ("id",)}
_LOAD_FIELDS = dict(zip(ACTIVE + REACTIVE, ("PL", "IP", "YP", "QL", "IQ", "YQ"), strict=True))


def write_raw(network: Network, path: FilePath, original: FilePath | None = None) -> None:
    """The file is read again before it is written, and a notice names whatever differs from the network."""
    copy, held, remarks = Copy(original or path, None if original else empty_file(network)), [0] * 4, []
    if original is None:
        case = split(copy.file)
    else:
        draft = drafted(copy.file)
        case, saved = draft.case, draft.network()
        network, held = _changed_in(copy, draft, saved, network), [len(table) for table in saved.tables]
        # A stored result does not say which limits a .mon file took away.
        pairs = zip(saved.branches, network.branches, strict=False)
        if unrated := [new.id for old, new in pairs if old.rating < new.rating == math.inf]:
            remarks.append(f"branch {listed(unrated)} has no rating in the network, and so none in the copy")
    new: dict[tuple[str, int], Id] = {}
    if held != [len(table) for table in network.tables]:
        fitting = Fitting(network, held)
        network, new = fitting.network, _insert(copy, case, list(NewRecords(fitting, case.version)))
        remarks += fitting.remarks.notices
    remarks += differences(network, drafted(File(path, copy.lines())), new)
    write_atomically(path, copy.content())
    for remark in remarks:
        notify(briefly(path, f"{path}: {remark}"))


def _changed_in(copy: Copy, draft: Draft, saved: Network, network: Network) -> Network:
    """Sets the fields that differ, for the elements that the file has. Returns the network that it should hold."""
    for own, its in zip(network.tables, saved.tables, strict=True):
        if any(own.values(field)[: len(its)] != its.values(field) for field in _PLACES[own.name]):
            cause = f"its {own.name.replace('dc_', 'DC ')} are not those of the network"
            raise CopyError(f"{copy.file.path}: {cause}; give the file that it was read from, or {_WHOLE}")
    network = _without_overrides(network, saved)
    if unplaced := list(_Writer(copy, draft, saved, network).write()):
        raise CopyError(f"{copy.file.path}: {cause}; add one there, or {_WHOLE}" for cause in unplaced)
    return network


def _insert(copy: Copy, case: Case, entries: list[Entry]) -> dict[tuple[str, int], Id]:
    """Adds each at the end of its section. Returns the elements' ids, by their table and their line in the copy."""
    if case.version < 31 or not case.ends.keys() >= {entry.section for entry in entries}:
        cause = "elements are added only to a .raw file of version 31 or later that has a section for them"
        raise CopyError(f"{copy.file.path}: {cause}; {_WHOLE}")
    ids, added = {}, 0
    for section, id, lines in sorted(entries, key=lambda entry: case.ends[entry.section]):
        ids[_TABLES.get(section, section), case.ends[section] + added] = id
        copy.inserted[case.ends[section]] += lines
        added += len(lines)
    return ids


def _without_overrides(network: Network, saved: Network) -> Network:
    """What a .rop, .inl or .mon file set stays in that file: an unmonitored branch keeps its rating in the copy."""
    tables = {}
    for table, its in zip(network.tables, saved.tables, strict=True):
        given = {field: values for (name, field), values in network.inventory.overridden.items() if name == table.name}
        tables[table.name] = elements = list(table.elements)
        for row, (new, old) in enumerate(zip(table.elements, its.elements, strict=False)) if given else ():
            own = [field for field, values in given.items() if values.get(new.id, ...) == getattr(new, field)]
            elements[row] = new.replace(**{field: getattr(old, field) for field in own})
    return network.replace(**tables) if network.inventory.overridden else network


def _changed(old: object, new: object, *names: str) -> bool:
    pairs = ((getattr(old, name), getattr(new, name)) for name in names)
    return any(a != b and not (isinstance(a, float) and isinstance(b, float) and abs(a - b) <= 1e-12) for a, b in pairs)


class _Writer:
    def __init__(self, copy: Copy, draft: Draft, saved: Network, network: Network) -> None:
        self._copy, self._draft, self._saved, self._network = copy, draft, saved, network
        self._shunts: dict[Id, list[Record]] = {}
        for noun in ("switched shunt", "bus", "fixed shunt"):
            for (record,) in draft.case.sections.get(noun, ()):
                if record.flag("STAT") and record.flag("STATUS") and (noun != "bus" or "BL" in record.layout):
                    self._shunts.setdefault(draft.bus(record, "I"), []).append(record)

    def write(self) -> Iterator[str]:
        """Yields each part of a dispatch that the file has no record for."""
        for record, old, new in self._changes("buses"):
            self._bus(record, old, new)
            yield from self._loads(old, new)
            yield from self._shunt(old, new)
        plants = {unit.bus for unit in self._network.generators[len(self._saved.generators) :]}
        plants.update(*((line.from_bus, line.to_bus) for line in self._network.dc_lines[len(self._saved.dc_lines) :]))
        for record, new in zip(self._draft.records["buses"], self._network.buses, strict=False):
            if new.id in plants and new.in_service and not new.reference:
                self._copy.set(record, "IDE", 2, 0)
        for record, old, new in self._changes("generators"):
            self._generator(record, old, new)
        for record, old, new in self._changes("branches"):
            yield from self._branch(record, old, new)
        for unit in self._draft.transformers:
            self._transformer(unit)
        for record, bus in self._draft.bridges:
            self._converter_tap(record, bus)
        for record, old, new in self._changes("dc_lines"):
            if old.in_service and not new.in_service and "MDC" in record.layout:
                self._copy.set(record, "MDC", 0, 0)
            for end in ("from", "to"):
                if converter := self._draft.converters.get((old.id, end)):
                    self._set(converter, old, new, 8, **{f"vm_{end}": "ACSET"})

    def _changes(self, table: str) -> Iterator[tuple[Record, Any, Any]]:
        rows = zip(self._draft.records[table], getattr(self._saved, table), getattr(self._network, table), strict=False)
        return ((record, old, new) for record, old, new in rows if old != new)

    def _set(self, record: Record, old: object, new: object, decimals: int = 8, **fields: str) -> None:
        for name, field in fields.items():
            if _changed(old, new, name):
                value = getattr(new, name) or 0
                unlimited = 0 if field.startswith("RATE") else math.copysign(UNLIMITED, value)
                self._copy.set(record, field, unlimited if math.isinf(value) else value, decimals)

    def _bus(self, record: Record, old: Bus, new: Bus) -> None:
        if old.id in self._draft.star_points:
            self._set(self._draft.star_points[old.id], old, new, vm="VMSTAR", va="ANSTAR")
            return
        self._set(record, old, new, vm="VM", va="VA", vm_min="NVLO", vm_max="NVHI")
        self._set(record, old, new, 0, area="AREA", zone="ZONE")
        for end, field in (("vm_min", "EVLO"), ("vm_max", "EVHI")):
            own = getattr(new, f"emergency_{end}")
            if _changed(old, new, end, f"emergency_{end}") and (own is not None or record.raw(field)):
                self._copy.set(record, field, min(max(getattr(new, end) if own is None else own, 0), UNLIMITED))
        if _changed(old, new, "reference", "in_service"):
            holds = any(unit.bus == new.id and unit.holds_voltage for unit in self._network.generators)
            self._copy.set(record, "IDE", 4 if not new.in_service else 3 if new.reference else 1 + holds, 0)

    def _loads(self, old: Bus, new: Bus) -> Iterator[str]:
        """Each load goes to its own record, and whatever else the bus has gained or lost to its largest load."""
        if not _changed(old, new, "loads", "p_load", "q_load"):
            return
        stated = [(load, record) for load, record in self._draft.loads.get(old.id, ()) if record]
        wanted = [load for load in new.all_loads if not devices(load)]
        written = [load for load, _ in stated]
        if [load.id for load in wanted[: len(stated)]] == [load.id for load in written]:
            written = wanted[: len(stated)]
        if abs(rest := nominal(wanted) - nominal(written)) > _SAME:
            own = [k for k, load in enumerate(written) if not str(load.id).endswith(GENERATION)]
            if not own:
                yield f"the load of bus {old.id} has changed, but the file has no load in service there"
                return
            largest = written[k := max(own, key=lambda k: written[k].nominal.real)]
            written[k] = largest.replace(p=largest.p + rest.real, q=largest.q + rest.imag, embedded=False)
        for (before, record), load in zip(stated, written, strict=True):
            generation = str(load.id).endswith(GENERATION)
            for name, field in ({"p": "DGENP", "q": "DGENQ"} if generation else _LOAD_FIELDS).items():
                if _changed(before, load, name):
                    self._copy.set(record, field, getattr(load, name) * (-1 if generation or field == "YQ" else 1))

    def _shunt(self, old: Bus, new: Bus) -> Iterator[str]:
        records = self._shunts.get(old.id, [])
        record = records[-1] if records else None
        if record and record.noun != "the switched shunt" and abs(change := new.g_shunt - old.g_shunt) > _SAME:
            self._copy.set(record, "GL", record.number("GL", 0.0) + change)
        if abs(change := new.b_shunt - old.b_shunt) <= _SAME:
            return
        if banks := self._draft.banks.get(int(old.id)):
            _switch(self._copy, banks, change)
        elif records:
            field = "BINIT" if records[0].noun == "the switched shunt" else "BL"
            self._copy.set(records[0], field, records[0].number(field, 0.0) + change)
        else:
            yield f"the shunt of bus {old.id} has changed, but the file has no shunt in service there"

    def _converter_tap(self, record: Record, bus: Id) -> None:
        """The study held the DC line's operating point, as the tap does by following the bus's voltage."""
        rise = self._network.bus(bus).vm / self._draft.saved_vm(bus)
        if abs(rise - 1) > _SAME and rise > 0 and record.number("NB", 0.0) and record.number("EBAS", 0.0):
            tap = record.number("TAP", 1.0)
            low, high = min(record.number("TMN", 0.51), tap), max(record.number("TMX", 1.5), tap)
            self._copy.set(record, "TAP", min(max(tap * rise, low), high))

    def _generator(self, record: Record, old: Generator, new: Generator) -> None:
        if record.noun == "the FACTS device":
            self._set(record, old, new, vm="VSET")
        if record.noun != "the generator":
            return
        self._set(record, old, new, p="PG", q="QG", p_min="PB", p_max="PT", q_min="QB", q_max="QT")
        self._set(record, old, new, 0, in_service="STAT", regulated_bus="IREG")
        if old.holds_voltage and record.text("DROOPNAME").upper() not in self._draft.droops:
            self._set(record, old, new, vm="VS")
        if _changed(old, new, "q_share"):
            self._copy.set(record, "RMPCT", 100 * new.q_share)
        if _changed(old, new, "q_per_p"):
            self._copy.set(record, "WMOD", 0 if new.q_per_p is None else 3, 0)
            ratio = new.q_per_p or 0.0
            self._copy.set(record, "WPF", math.copysign(1 / math.hypot(1, ratio), ratio), _FINE)

    def _branch(self, record: Record, old: Branch, new: Branch) -> Iterator[str]:
        winding, unit = self._draft.windings.get(old.id, (record, 0.0))
        if unit:
            self._winding(winding, unit, old, new)
        elif _changed(old, new, "tap", "shift"):
            yield f"branch {old.id} has a ratio or a shift, but the file has no transformer to hold it"
        if record.noun == "the FACTS device":
            return
        self._set(winding, old, new, rating="RATE1", rating_b="RATE2", rating_c="RATE3")
        if record.noun != "the transformer":
            self._set(record, old, new, 0, in_service="STAT")
        if self._network.base_mva != self._saved.base_mva:
            return
        if record.noun == "the branch":
            self._set(record, old, new, _FINE, r="R", x="X", b="B", g_from="GI", b_from="BI", g_to="GJ", b_to="BJ")
        elif record.noun == "the switching device":
            self._set(record, old, new, _FINE, x="X")

    def _winding(self, record: Record, unit: float, old: Branch, new: Branch) -> None:
        self._set(record, old, new, shift="ANG")
        if _changed(old, new, "tap"):
            self._copy.set(record, "RATIO" if "RATIO" in record.layout else "WINDV", new.tap * unit)
        for name, scale in (("tap", unit), ("shift", 1.0)):
            span, step = getattr(new, f"{name}_range"), getattr(new, f"{name}_step")
            if span and getattr(old, f"{name}_range") and _changed(old, new, f"{name}_range", f"{name}_step"):
                self._copy.set(record, "RMI", span[0] * scale)
                self._copy.set(record, "RMA", span[1] * scale)
                if isinstance(step, float | int):
                    self._copy.set(record, "NTP", (span[1] - span[0]) / step + 1, 0)

    def _transformer(self, unit: Transformer) -> None:
        """The fields that its windings share."""
        old, new = ([grid.branch(id) for id in unit.branches] for grid in (self._saved, self._network))
        if any(_changed(*pair, "in_service") for pair in zip(old, new, strict=True)):
            self._copy.set(unit.head, "STAT", stated_status([bool(arm.in_service) for arm in new]), 0)
        if self._network.base_mva != self._saved.base_mva:
            return
        if any(_changed(*pair, "r", "x") for pair in zip(old, new, strict=True)):
            for field, value in stated_impedances(self._draft, unit, [complex(arm.r, arm.x) for arm in new]).items():
                self._copy.set(unit.tests, field, value, _FINE)
        if _changed(old[0], new[0], "g_from", "b_from"):
            self._copy.set(unit.head, "CM", 1, 0)
            self._copy.set(unit.head, "MAG1", new[0].g_from / new[0].tap ** 2, _FINE)
            self._copy.set(unit.head, "MAG2", new[0].b_from / new[0].tap ** 2, _FINE)


def _switch(copy: Copy, banks: list[Bank], change: float) -> None:
    """Each bank goes to one of its own steps, if some choice of them gives the sum. Otherwise they fill in turn."""
    wanted = sum(bank.saved for bank in banks) + change
    choices = combinations([bank.positions for bank in banks]) or {}
    values = next((list(taken) for total, taken in choices.items() if abs(total - wanted) < 1e-5), None)
    if values is None:
        values = [bank.saved for bank in banks]
        for k, bank in sorted(enumerate(banks), key=lambda pair: pair[1].positions is not None):
            values[k] = min(max(values[k] + wanted - sum(values), bank.low), bank.high)
        values[0] += wanted - sum(values)
    for bank, value in zip(banks, values, strict=True):
        if abs(value - bank.saved) > _SAME:
            copy.set(bank.record, "BINIT", value)
