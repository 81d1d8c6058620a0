"""The network under construction, and the buses and switches that decide where elements attach."""

from collections import defaultdict
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ccopf_dsl.describe.elements import Branch, DCLine, Generator
from ccopf_dsl.describe.values import Id, is_id
from ccopf_dsl.files.pandapower.source import Row, Source

# What pandapower's own OPF assumes for a bus without limits.
_VM_MIN, _VM_MAX = 0.0, 2.0
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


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
    """Buses as the fields of their `Bus`, since many elements add to them, and the other elements as they are."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.buses: dict[Id, dict[str, Any]] = {}
        self.branches: list[Branch] = []
        self.generators: list[Generator] = []
        self.dc_lines: list[DCLine] = []
        self.changers: dict[tuple[Id, str], Changer] = {}
        """By branch, and by the field that each moves."""
        self.banks: dict[Id, list[Bank]] = defaultdict(list)
        self.couplers: list[Row] = []
        """The bus-bus switches that have an impedance."""
        self.busbar: dict[Id, Id] = {}
        """For each bus that closed switches fuse with an earlier one, that bus."""
        self._open: dict[tuple[str, float], set[Id]] = defaultdict(set)
        self._fused: list[tuple[Id, Id]] = []
        source.each("bus", self._add_bus)
        self._indices = {table: {row.index for row in source.rows(table)} for table in _SWITCHED.values()}
        source.each("switch", self._add_switch)
        first: dict[int, Id] = {}
        for bus, group in self.groups(self._fused).items():
            if first.setdefault(group, bus) != bus:
                self.busbar[bus] = first[group]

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
        return self.named_bus(row, column) in self._open.get((row.table, row.index), ())

    def add_inner_bus(self, row: Row, like: Id) -> Id:
        """The star point of a transformer, or the inner bus of an extended ward."""
        self.buses[row.id] = _bus(self.kv(like), _VM_MIN, _VM_MAX, row.on, row.name)
        return row.id

    def add_load(self, bus: Id, mva: complex) -> None:
        self.buses[bus]["p_load"] += mva.real
        self.buses[bus]["p_embedded"] += max(-mva.real, 0.0)
        self.buses[bus]["q_load"] += mva.imag

    def add_shunt(self, bus: Id, mva: complex) -> None:
        """An admittance that draws `mva` at 1 p.u."""
        self.buses[bus]["g_shunt"] += mva.real
        self.buses[bus]["b_shunt"] -= mva.imag

    def _add_bus(self, row: Row) -> None:
        limits = row.number("min_vm_pu", _VM_MIN), row.number("max_vm_pu", _VM_MAX)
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
            if not closed and element not in self._indices[table]:
                row.fault(f"opens {table} {element:.15g}, which is not in the {table} table")
            if not closed:
                self._open[table, element].add(bus)
        elif row.number("z_ohm", 0.0) > 0:
            self.couplers.append(row)
        elif closed and self.live(bus) and self.live(other := self.named_bus(row, "element")):
            self._fused.append((bus, other))


def _bus(kv: float, vm_min: float, vm_max: float, on: bool, name: str) -> dict[str, Any]:
    sums = dict.fromkeys(("p_load", "q_load", "p_embedded", "g_shunt", "b_shunt"), 0.0)
    return {"base_kv": kv, "vm_min": vm_min, "vm_max": vm_max, "in_service": on, "name": name, **sums}
