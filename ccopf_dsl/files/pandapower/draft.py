"""The network under construction, and the buses and switches that decide where elements attach."""

import cmath
from collections import defaultdict
from collections.abc import Callable, Container
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ccopf_dsl.describe.elements import Branch, DCLine, Generator
from ccopf_dsl.describe.loads import Load
from ccopf_dsl.describe.values import Id, is_id
from ccopf_dsl.files.pandapower.source import Row, Source

# What pandapower's own OPF assumes for a bus without limits.
_VM_MIN, _VM_MAX = 0.0, 2.0
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_ENDS = ("from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")


class Changer(NamedTuple):
    """A tap changer: `setting` gives the branch's ratio or shift at a position, which for a table must be `whole`."""

    row: Row
    column: str
    setting: Callable[[float], float]
    whole: bool


class Bank(NamedTuple):
    """A switched shunt that injects `mvar` more at each step from `low` to `high`."""

    row: Row
    mvar: float
    low: int
    high: int


class Draft:
    """Buses as the fields of their `Bus`, since many elements add to them, and the other elements as they are.

    The bus-bus switches whose ids are in `unfused` become branches even if they are closed.
    """

    def __init__(self, source: Source, unfused: Container[Id] = ()) -> None:
        self.source, self._unfused = source, unfused
        self.buses: dict[Id, dict[str, Any]] = {}
        self.branches: list[Branch] = []
        self.generators: list[Generator] = []
        self.dc_lines: list[DCLine] = []
        self.changers: dict[tuple[Id, str], Changer] = {}
        """By branch, and by the field that each moves."""
        self.banks: dict[Id, list[Bank]] = defaultdict(list)
        self.couplers: list[Row] = []
        """The bus-bus switches that become branches: those that are open, or have an impedance or a rated current."""
        self.switches: dict[str, list[Row]] = defaultdict(list)
        """The switches at the ends of each line and transformer, by its id."""
        self.full_load: dict[Id, float] = {}
        """For each branch of a line or transformer, its MVA at a loading of 100%."""
        self.busbar: dict[Id, Id] = {}
        """For each bus that closed switches fuse with an earlier one, that bus."""
        self._fused: list[tuple[Id, Id]] = []
        source.each("bus", self._add_bus)
        source.each("switch", self._add_switch)
        first: dict[int, Id] = {}
        for bus, group in self.groups(self._fused).items():
            if first.setdefault(group, bus) != bus:
                self.busbar[bus] = self.buses[bus]["busbar"] = first[group]

    def groups(self, links: list[tuple[Id, Id]]) -> dict[Id, int]:
        """A label for each bus, shared by the buses that `links` join."""
        position = {id: k for k, id in enumerate(self.buses)}
        f, t = np.array([(position[a], position[b]) for a, b in links], int).reshape(-1, 2).T
        labels = connected_components(coo_array((np.ones(len(f)), (f, t)), (len(position),) * 2), directed=False)[1]
        return dict(zip(self.buses, labels.tolist(), strict=True))

    def named_bus(self, row: Row, column: str) -> Id:
        number = row.number(column)
        if number in self.buses:
            return int(number)
        row.fault(f"has {column} {number:.15g}, which is not in the bus table")
        return next(iter(self.buses))

    def bus(self, row: Row, column: str = "bus") -> Id:
        """The bus at which an element attaches."""
        named = self.named_bus(row, column)
        return self.busbar.get(named, named)

    def kv(self, bus: Id) -> float:
        return float(self.buses[bus]["base_kv"])

    def live(self, bus: Id) -> bool:
        return bool(self.buses[bus]["in_service"])

    def is_open(self, row: Row, column: str) -> bool:
        """Whether an open switch parts this end of a line or transformer from its bus."""
        return not all(switch.flag("closed", True) for switch in self.switches_at(row, column))

    def switches_at(self, row: Row, column: str) -> list[Row]:
        """The switches at one end of a line or transformer."""
        return [switch for switch in self.switches.get(row.id, ()) if switch.number("bus") == row.number(column)]

    def add_inner_bus(self, row: Row, like: Id) -> Id:
        """The star point of a transformer, or the inner bus of an extended ward."""
        self.buses[row.id] = _bus(self.kv(like), _VM_MIN, _VM_MAX, row.on, row.name)
        return row.id

    def add_load(self, row: Row, mva: complex, current: complex = 0j, impedance: complex = 0j) -> None:
        """A fixed element that draws `mva` at 1 p.u., of which parts are constant `current` and `impedance`."""
        named, bus, power = self.named_bus(row, "bus"), self.bus(row), mva - current - impedance
        if not cmath.isfinite(power):
            raise OverflowError
        drawn = (power + current + impedance).real
        load = Load(
            row.id,
            p=power.real,
            q=power.imag,
            p_current=current.real,
            q_current=current.imag,
            p_impedance=impedance.real,
            q_impedance=impedance.imag,
            embedded=drawn < 0 or (drawn == 0 and row.table.endswith("sgen")),
            section=None if named == bus else named,
        )
        self.buses[bus]["loads"].append(load)

    def add_shunt(self, bus: Id, mva: complex) -> None:
        """An admittance that draws `mva` at 1 p.u."""
        self.buses[bus]["g_shunt"] += mva.real
        self.buses[bus]["b_shunt"] -= mva.imag

    def _add_bus(self, row: Row) -> None:
        limits = row.number("min_vm_pu", _VM_MIN), row.number("max_vm_pu", _VM_MAX)
        if limits == (_VM_MIN, _VM_MAX):
            self.source.note("buses without min_vm_pu and max_vm_pu may have any voltage from 0 to 2 p.u.", row.index)
        self.buses[row.index] = _bus(row.positive("vn_kv"), *limits, row.on, row.name)
        for end in ("min", "max"):
            if row.has(column := f"{end}_vm_nminus1_pu") and row.number(column) < inf:
                self.buses[row.index][f"emergency_vm_{end}"] = row.number(column)
        zone = row.cells.get("zone")
        if (is_id(zone) and not isinstance(zone, str)) or (isinstance(zone, float) and zone.is_integer()):
            self.buses[row.index]["zone"] = int(row.number("zone"))

    def _add_switch(self, row: Row) -> None:
        bus, element, closed = self.named_bus(row, "bus"), row.number("element"), row.flag("closed", True)
        table = _SWITCHED.get(row.text("et"))
        if table is None:
            row.fault(f"has et {row.text('et')!r:.40}; choose from {', '.join(_SWITCHED)}")
        elif table != "bus":
            self._add_end_switch(row, table, element)
        elif (
            not closed or row.number("z_ohm", 0.0) > 0 or 0 < row.number("in_ka", 0.0) < inf or row.id in self._unfused
        ):
            self.couplers.append(row)
        elif self.live(bus) and self.live(other := self.named_bus(row, "element")):
            self._fused.append((bus, other))

    def _add_end_switch(self, row: Row, table: str, index: float) -> None:
        element = self.source.by_index(table).get(index)
        if element is None and not row.flag("closed", True):
            row.fault(f"opens {table} {index:.15g}, which is not in the {table} table")
        elif element is None or row.number("bus") not in [element.number(end) for end in _ENDS if element.has(end)]:
            self.source.note("switches that are at no end of their line or transformer are left out", row.id)
        else:
            self.switches[element.id].append(row)
            if row.number("z_ohm", 0.0):
                self.source.note("as in pandapower, z_ohm counts only in a switch between two buses", row.id)


def _bus(kv: float, vm_min: float, vm_max: float, on: bool, name: str) -> dict[str, Any]:
    empty = {"loads": [], "g_shunt": 0.0, "b_shunt": 0.0}
    return {"base_kv": kv, "vm_min": vm_min, "vm_max": vm_max, "in_service": on, "name": name, **empty}
