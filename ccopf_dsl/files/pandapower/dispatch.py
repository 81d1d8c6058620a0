"""The way back: the cells of a net that differ from a network's set-points, controls and loads."""

import math
from collections import defaultdict
from typing import Any

import attrs

from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id, listed
from ccopf_dsl.errors import InputError, notify, refuse
from ccopf_dsl.files.pandapower.convert import drafted, network_of
from ccopf_dsl.files.pandapower.draft import Changer
from ccopf_dsl.files.pandapower.injections import constant_part, unevenly_dependent
from ccopf_dsl.files.pandapower.source import Cells, Row, Source
from ccopf_dsl.files.remarks import Remarks

# What a power flow depends on, and no dispatch changes.
_KEPT = {
    "buses": ("g_shunt", "in_service"),
    "branches": ("from_bus", "to_bus", "r", "x", "b", "g_from", "b_from", "g_to", "b_to", "in_service"),
    "generators": ("bus", "in_service"),
    "dc_lines": ("from_bus", "to_bus", "loss0", "loss1", "in_service"),
}
_VOLTAGE = {"ext_grid": "vm_pu", "gen": "vm_pu", "xward": "vm_pu", "svc": "set_vm_pu"}


@attrs.define
class Edits:
    """By table and index. An index that the table does not have is a new row."""

    cells: dict[str, dict[int, Cells]] = attrs.field(factory=lambda: defaultdict(lambda: defaultdict(dict)))

    def set(self, row: Row, column: str, value: Any) -> None:
        if not (row.has(column) and _close(row.number(column), value)):
            self.cells[row.table][row.index][column] = value


def edits(source: Source, network: Network) -> Edits:
    """What puts `network`, which came from this net, into it. What cannot go in is said in a `Notice`."""
    return _Writer(source, network).edits


def _close(a: Any, b: Any) -> bool:
    return a == b or (not isinstance(a, str) and not isinstance(b, str) and math.isclose(a, b, abs_tol=1e-10))


class _Writer:
    def __init__(self, source: Source, network: Network) -> None:
        self.draft, self.network = drafted(source), network
        self.saved, self.edits, self.remarks = network_of(self.draft, network.name), Edits(), Remarks()
        self.rows = {row.id: row for rows in source.tables.values() for row in rows}
        self.loads: dict[Id, list[Row]] = defaultdict(list)
        for row in source.rows("load"):
            if row.on and not row.flag("controllable"):
                self.loads[self.draft.bus(row)].append(row)
            if row.on and (self._has_part(row, "i") or (row.flag("controllable") and self._has_part(row, "z"))):
                self.remarks.add("runpp will differ, since these loads were read as constant power", row.id)
        for id in unevenly_dependent(self.draft):
            self.remarks.add(
                "runpp will differ, since it gives a whole bus its loads' mean dependence on voltage", str(id)
            )
        self._compare()
        for bus in network.buses:
            self._load(bus, self.saved.bus(bus.id))
            self._shunt(bus, self.saved.bus(bus.id))
        for branch in network.branches:
            self._changers(branch, self.saved.branch(branch.id))
        for unit in network.generators:
            if unit.in_service and network.bus(unit.bus).in_service:
                self._unit(unit, self.rows[str(unit.id)])
        self._slacks()
        for line in network.dc_lines:
            self._dc_line(line, self.rows[str(line.id)])
        for notice in self.remarks.notices:
            notify(notice)

    def _has_part(self, load: Row, kind: str) -> bool:
        return bool(constant_part(self.draft, load, 1 + 1j, kind))

    def _compare(self) -> None:
        pairs = list(zip(self.network.tables, self.saved.tables, strict=True))
        refuse(
            f"{ours.noun} {listed(odd)} is not in both the network and the net; give the net that was read"
            for ours, theirs in pairs
            if (odd := sorted(set(ours.ids) ^ set(theirs.ids), key=str))
        )
        for ours, theirs in pairs:
            for element in ours.elements:
                saved = theirs.elements[theirs.position[element.id]]
                if not all(_close(getattr(element, field), getattr(saved, field)) for field in _KEPT[ours.name]):
                    remark = "runpp will differ, since changes of impedance or service are not written"
                    self.remarks.add(remark, f"{ours.noun} {element.id}")

    def _unit(self, unit: Generator, row: Row) -> None:
        if row.table in _VOLTAGE:
            self.edits.set(row, _VOLTAGE[row.table], unit.vm)
        if row.table == "ext_grid":
            self.edits.set(row, "va_degree", self.network.bus(unit.bus).va)
        elif row.table == "gen":
            self._power(row, p_mw=unit.p)
        elif row.table in ("sgen", "load", "storage"):
            sign = 1 if row.table == "sgen" else -1
            self._power(row, p_mw=sign * unit.p + 0.0, q_mvar=sign * unit.q + 0.0)

    def _power(self, row: Row, **powers: float) -> None:
        if not (scaling := row.number("scaling", 1.0)):
            if not any(powers.values()):
                return
            self.edits.set(row, "scaling", scaling := 1.0)
            self.remarks.add("a scaling of 0 becomes 1, so that the element can run", row.id)
        for column, power in powers.items():
            self.edits.set(row, column, power / scaling)

    def _slacks(self) -> None:
        """pandapower holds every slack gen at an angle of 0, where `solve` fixes one angle in each island."""
        units = [(unit, self.rows[str(unit.id)]) for unit in self.network.generators if unit.in_service]
        grids = {unit.bus for unit, row in units if row.table == "ext_grid"}
        slacks = [(unit.bus, row) for unit, row in units if row.table == "gen" and row.flag("slack")]
        held = grids | {bus for bus, _ in slacks if _close(self.network.bus(bus).va, 0.0)}
        island = self.draft.groups([(b.from_bus, b.to_bus) for b in self.saved.branches if b.in_service])
        for bus, row in slacks:
            if bus not in held and any(island[bus] == island[other] for other in held):
                self.edits.set(row, "slack", False)
                self.remarks.add("slack gens whose angle was optimised are no longer slack", row.id)

    def _dc_line(self, line: DCLine, row: Row) -> None:
        forward = row.number("p_mw") >= 0
        if line.in_service:
            # The sign says at which end the losses are, so an idle line keeps it.
            self.edits.set(row, "p_mw", max(line.p, 1e-12) * (1 if forward else -1))
            self.edits.set(row, "vm_from_pu" if forward else "vm_to_pu", line.vm_from)
            self.edits.set(row, "vm_to_pu" if forward else "vm_from_pu", line.vm_to)

    def _load(self, bus: Bus, saved: Bus) -> None:
        """Shed load, or any other change, is shared by the bus's loads according to their size."""
        change = complex(bus.p_load - saved.p_load, bus.q_load - saved.q_load)
        if abs(change) < 1e-9:
            return
        rows = [row for row in self.loads[bus.id] if row.number("scaling", 1.0) and not self._has_part(row, "z")]
        if not rows:
            self._add("load", bus.id, p_mw=change.real, q_mvar=change.imag, scaling=1.0, controllable=False)
        for column, amount in (("p_mw", change.real), ("q_mvar", change.imag)):
            sizes = [abs(row.number(column, 0.0) * row.number("scaling", 1.0)) for row in rows]
            for row, size in zip(rows, sizes, strict=True):
                share = size / sum(sizes) if any(sizes) else 1 / len(rows)
                self.edits.set(row, column, row.number(column, 0.0) + amount * share / row.number("scaling", 1.0))

    def _shunt(self, bus: Bus, saved: Bus) -> None:
        left = bus.b_shunt - saved.b_shunt
        # Banks are switched off before others are switched on, so that none cancels another.
        for bank in sorted(self.draft.banks.get(bus.id, ()), key=lambda bank: bank.mvar * left):
            now = bank.row.number("step", 1.0)
            step = _tidy(min(max(now + left / bank.mvar, bank.low), bank.high))
            step = round(step) if bank.row.flag("step_dependency_table") else step
            if abs(left) > 1e-9:
                self.edits.set(bank.row, "step", step)
                left -= (step - now) * bank.mvar
        if abs(left) > 1e-6 * (saved.shunt_step or 1e-2):
            cells = {"vn_kv": saved.base_kv, "step": 1, "max_step": 1, "step_dependency_table": False}
            self._add("shunt", bus.id, p_mw=0.0, q_mvar=-left, **cells)

    def _add(self, table: str, bus: Id, **cells: Any) -> None:
        if isinstance(bus, str):
            raise InputError(
                f"bus {bus} is inside an element of the net, so it cannot take a {table}; leave it as it is"
            )
        taken = [*(row.index for row in self.draft.source.rows(table)), *self.edits.cells[table]]
        index = max(taken, default=-1) + 1
        self.edits.cells[table][index] = {"name": "dispatch", "bus": bus, "in_service": True, **cells}
        self.remarks.add(
            f"where no {table} of the net can take a change, one is added", f"{table} {index} at bus {bus}"
        )

    def _changers(self, branch: Branch, saved: Branch) -> None:
        for field in ("tap", "shift"):
            if _close(wanted := getattr(branch, field), getattr(saved, field)):
                continue
            changer = self.draft.changers.get((branch.id, field))
            if changer and (position := _position(changer, wanted)) is not None:
                self.edits.set(changer.row, changer.column, position)
            else:
                self._rewind(branch, saved, field)

    def _rewind(self, branch: Branch, saved: Branch, field: str) -> None:
        """Without a changer that can get there, the transformer's own ratio or shift is the setting."""
        row = self.rows.get(str(branch.id))
        if row is None or row.table != "trafo" or self.draft.bus(row, "hv_bus") != saved.from_bus:
            raise InputError(
                f"branch {branch.id} has {field} {getattr(branch, field):g}, and no tap changer in the net that gives "
                "it; give the net one, or leave the branch without a range"
            )
        if field == "tap":
            self.edits.set(row, "vn_hv_kv", row.number("vn_hv_kv") * branch.tap / saved.tap)
        else:
            self.edits.set(row, "shift_degree", row.number("shift_degree", 0.0) + branch.shift - saved.shift)
        self.remarks.add("where no tap changer gives the setting, vn_hv_kv or shift_degree does", row.id)


def _position(changer: Changer, wanted: float) -> float | None:
    """By the secant method: a setting is linear in its position, or nearly so."""
    now = changer.row.number(changer.column)
    high = changer.row.number(changer.column.replace("_pos", "_max"), math.inf)
    a, b = now, now + 1 if now < high else now - 1
    for _ in range(30):
        miss = changer.setting(b) - wanted
        if abs(miss) < 1e-11 or not (slope := changer.setting(b) - changer.setting(a)):
            break
        a, b = b, b - miss * (b - a) / slope
        b = round(b) if changer.whole else b
    return _tidy(b) if abs(changer.setting(b) - wanted) < 1e-8 else None


def _tidy(position: float) -> float:
    return round(position) if abs(position - round(position)) < 1e-6 else position
