"""The way back: the cells of a net that differ from a network's set-points and controls."""

import math
from collections.abc import Iterator
from typing import Any

from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.values import listed
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.files.pandapower import equipment
from ccopf_dsl.files.pandapower.draft import Changer
from ccopf_dsl.files.pandapower.edits import Edits, close
from ccopf_dsl.files.pandapower.injections import depends_on_voltage, is_reversed, unevenly_dependent
from ccopf_dsl.files.pandapower.loads import set_power, write_loads
from ccopf_dsl.files.pandapower.source import Row

_VOLTAGE = {"ext_grid": "vm_pu", "gen": "vm_pu", "xward": "vm_pu", "svc": "set_vm_pu"}


def edits_for(edits: Edits, network: Network) -> Edits:
    """Fills the `edits` with what puts `network`, which came from their net, into it."""
    saved = edits.saved.tables
    # The network in a stored result may lack the branches of switches.
    refuse(
        f"{ours.noun} {listed(odd)} is not in both the network and the net; give the net that was read"
        for ours, theirs in zip(network.tables, saved, strict=True)
        if (odd := [id for id in theirs.ids if id not in ours and not str(id).startswith("switch_")])
    )
    _note_where_runpp_differs(edits)
    for bus, before in _pairs(network.tables.buses, saved.buses):
        equipment.write_bus(edits, bus, before)
        write_loads(edits, bus, before)
        _shunt(edits, bus, before)
    for branch, before in _pairs(network.tables.branches, saved.branches):
        equipment.write_branch(edits, network, branch, before)
        _changers(edits, branch, before)
    for unit, before in _pairs(network.tables.generators, saved.generators):
        equipment.write_unit_limits(edits, unit, before, edits.rows[unit.id])
        _unit(edits, network, unit, edits.rows[unit.id])
    for unit in network.generators:
        if unit.id not in saved.generators and unit.bus in saved.buses:
            equipment.add_unit(edits, unit)
    _slacks(edits, network)
    for line, _ in _pairs(network.tables.dc_lines, saved.dc_lines):
        _dc_line(edits, line, edits.rows[line.id])
    return edits


def _pairs(ours: Table, saved: Table) -> Iterator[tuple[Any, Any]]:
    return ((one, saved.elements[saved.position[one.id]]) for one in ours.elements if one.id in saved)


def _note_where_runpp_differs(edits: Edits) -> None:
    for row in edits.draft.source.rows("load"):
        if row.on and row.flag("controllable") and depends_on_voltage(edits.draft, row):
            edits.remarks.add("runpp will differ, since these loads were read as constant power", row.id)
    for id in unevenly_dependent(edits.draft):
        remark = "runpp will differ, since it gives a whole bus its loads' mean dependence on voltage"
        edits.remarks.add(remark, str(id))


def _unit(edits: Edits, network: Network, unit: Generator, row: Row) -> None:
    if row.table in _VOLTAGE:
        edits.set(row, _VOLTAGE[row.table], unit.vm)
    if row.table == "ext_grid" and unit.in_service and network.bus(unit.bus).in_service:
        edits.set(row, "va_degree", network.bus(unit.bus).va)
    elif row.table == "gen":
        set_power(edits, row, p_mw=unit.p)
    elif row.table in ("sgen", "load", "storage"):
        sign = 1 if row.table == "sgen" else -1
        set_power(edits, row, p_mw=sign * unit.p, q_mvar=sign * unit.q)
    if row.table == "storage" and unit.energy and unit.energy != edits.saved.generator(unit.id).energy:
        least = row.number("min_e_mwh", 0.0)
        edits.set(row, "max_e_mwh", least + unit.energy[1])
        edits.set(row, "soc_percent", 100 * (least + unit.energy[0]) / (least + unit.energy[1] or 1))


def _slacks(edits: Edits, network: Network) -> None:
    """pandapower holds every slack gen at an angle of 0, where `solve` fixes one angle in each island."""
    pairs = _pairs(network.tables.generators, edits.saved.tables.generators)
    units = [(saved.bus, edits.rows[unit.id]) for unit, saved in pairs if unit.in_service]
    grids = {bus for bus, row in units if row.table == "ext_grid"}
    slacks = [(bus, row) for bus, row in units if row.table == "gen" and row.flag("slack")]
    held = grids | {bus for bus, _ in slacks if close(network.bus(bus).va, 0.0)}
    island = edits.draft.groups([(b.from_bus, b.to_bus) for b in edits.saved.branches if b.in_service])
    for bus, row in slacks:
        if bus not in held and any(island[bus] == island[other] for other in held):
            edits.set(row, "slack", False)
            edits.remarks.add("slack gens whose angle was optimised are no longer slack", row.id)
            edits.explained.add((bus, "reference"))


def _dc_line(edits: Edits, line: DCLine, row: Row) -> None:
    start, end, sign = ("to", "from", -1) if is_reversed(row) else ("from", "to", 1)
    # The sign says at which end the losses are, so an idle line keeps it.
    if not close(abs(row.number("p_mw")), line.p):
        edits.set(row, "p_mw", max(line.p, 1e-12) * sign)
    cells = {
        f"vm_{start}_pu": line.vm_from,
        f"vm_{end}_pu": line.vm_to,
        "max_p_mw": line.p_max,
        f"min_q_{start}_mvar": line.q_from_min,
        f"max_q_{start}_mvar": line.q_from_max,
        f"min_q_{end}_mvar": line.q_to_min,
        f"max_q_{end}_mvar": line.q_to_max,
    }
    for column, value in cells.items():
        edits.set(row, column, value)
    if line.in_service != row.on:
        edits.set(row, "in_service", bool(line.in_service))


def _shunt(edits: Edits, bus: Bus, saved: Bus) -> None:
    left, mw = bus.b_shunt - saved.b_shunt, bus.g_shunt - saved.g_shunt
    banks = edits.draft.banks.get(bus.id, [])
    # Banks are switched off before others are switched on, so that none cancels another.
    for bank in sorted(banks, key=lambda bank: bank.mvar * left):
        now = bank.row.number("step", 1.0)
        step = _tidy(min(max(now + left / bank.mvar, bank.low), bank.high))
        step = round(step) if bank.row.flag("step_dependency_table") else step
        if abs(left) > 1e-9:
            edits.set(bank.row, "step", step)
            left -= (step - now) * bank.mvar
    if abs(left) > 1e-6 * max((abs(bank.mvar) for bank in banks), default=1e-2) or abs(mw) > 1e-9:
        cells = {"vn_kv": saved.base_kv, "step": 1, "max_step": 1, "step_dependency_table": False}
        index = edits.add("shunt", bus.id, p_mw=mw, q_mvar=-left, **cells)
        remark = "where no shunt of the net can take a change, a fixed one is added, and the range is not written"
        edits.remarks.add(remark, f"shunt {index} at bus {bus.id}")
        edits.explained |= {(bus.id, "shunt_range"), (bus.id, "shunt_step")}


def _changers(edits: Edits, branch: Branch, saved: Branch) -> None:
    for field in ("tap", "shift"):
        if close(wanted := getattr(branch, field), getattr(saved, field)):
            continue
        changer = edits.draft.changers.get((branch.id, field))
        if changer and (position := _position(changer, wanted)) is not None:
            edits.set(changer.row, changer.column, position)
        else:
            _rewind(edits, branch, saved, field)


def _rewind(edits: Edits, branch: Branch, saved: Branch, field: str) -> None:
    """Without a changer that can get there, the transformer's own ratio or shift is the setting."""
    row = edits.rows.get(branch.id)
    if row is None or row.table != "trafo" or edits.draft.bus(row, "hv_bus") != saved.from_bus:
        raise InputError(
            f"branch {branch.id} has {field} {getattr(branch, field):g}, and no tap changer in the net that gives "
            "it; give the net one, or leave the branch without a range"
        )
    if field == "tap":
        edits.set(row, "vn_hv_kv", row.number("vn_hv_kv") * branch.tap / saved.tap)
    else:
        edits.set(row, "shift_degree", row.number("shift_degree", 0.0) + branch.shift - saved.shift)
    remark = "a range of your own is not written; where no tap changer gives the setting, vn_hv_kv or shift_degree does"
    edits.remarks.add(remark, row.id)
    edits.explained |= {(branch.id, f"{field}_range"), (branch.id, f"{field}_step")}
    if branch.rating == math.inf:
        edits.explained.add((branch.id, "current_scale"))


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
