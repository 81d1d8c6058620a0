"""The way back for what no dispatch changes: limits, service states, line impedances and added generators."""

import math

from ccopf_dsl.describe.elements import Branch, Bus, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.files.pandapower.edits import Edits, close
from ccopf_dsl.files.pandapower.ratings import AFTER_OUTAGE
from ccopf_dsl.files.pandapower.source import Cells, Row

_BUS = {
    "vm_min": "min_vm_pu",
    "vm_max": "max_vm_pu",
    "emergency_vm_min": "min_vm_nminus1_pu",
    "emergency_vm_max": "max_vm_nminus1_pu",
    "in_service": "in_service",
}
_LIMITS = {"p_min": "min_p_mw", "p_max": "max_p_mw", "q_min": "min_q_mvar", "q_max": "max_q_mvar"}
_OPPOSITE = {"p_min": "p_max", "p_max": "p_min", "q_min": "q_max", "q_max": "q_min"}
_PER_KM = {"r": "r_ohm_per_km", "x": "x_ohm_per_km", "b": "c_nf_per_km"}


def write_bus(edits: Edits, bus: Bus, saved: Bus) -> None:
    if row := edits.rows.get(f"bus_{bus.id}"):
        for field, column in _BUS.items():
            if getattr(bus, field) != getattr(saved, field):
                edits.set(row, column, getattr(bus, field))


def write_branch(edits: Edits, network: Network, branch: Branch, saved: Branch) -> None:
    # The windings of a three-winding transformer share one row, so a change is written only if all three have it.
    row, sisters = edits.rows.get(branch.id), [branch]
    if row is None and (row := edits.rows.get(str(branch.id).rpartition("_")[0])):
        sisters = [network.branch(f"{row.id}_{side}") for side in ("hv", "mv", "lv")]
    if row is None:
        return
    if branch.in_service != saved.in_service and all(one.in_service == branch.in_service for one in sisters):
        edits.set(row, "closed" if row.table == "switch" else "in_service", bool(branch.in_service))
        for switch in edits.draft.switches.get(row.id, ()) if branch.in_service else ():
            edits.set(switch, "closed", True)
    after = next(filter(row.has, AFTER_OUTAGE), AFTER_OUTAGE[0])
    for field, column in (("rating", "max_loading_percent"), ("emergency_rating", after)):
        if getattr(branch, field) != getattr(saved, field) and 0 < edits.draft.full_load.get(branch.id, 0) < math.inf:
            percents = [100 * (getattr(one, field) or math.inf) / edits.draft.full_load[one.id] for one in sisters]
            if close(min(percents), max(percents)):
                edits.set(row, column, percents[0])
    if row.table == "switch" and branch.rating != saved.rating:
        edits.set(row, "in_ka", branch.rating / math.sqrt(3) / edits.draft.kv(saved.from_bus))
    for field, column in _PER_KM.items() if row.table == "line" else ():
        if getattr(saved, field):
            edits.set(row, column, row.number(column) * getattr(branch, field) / getattr(saved, field))


def write_unit_limits(edits: Edits, unit: Generator, saved: Generator, row: Row) -> None:
    if unit.in_service != saved.in_service:
        edits.set(row, "in_service", bool(unit.in_service))
    if unit.s_max != saved.s_max and row.table in ("gen", "sgen", "storage"):
        edits.set(row, "sn_mva", unit.s_max)
    for field, column in _LIMITS.items():
        if getattr(unit, field) == getattr(saved, field):
            continue
        if row.table in ("load", "storage"):  # Their limits are on what they draw.
            edits.set(row, _LIMITS[_OPPOSITE[field]], 0.0 - getattr(unit, field))
        elif row.table in ("gen", "sgen", "ext_grid"):
            edits.set(row, column, getattr(unit, field))


def add_unit(edits: Edits, unit: Generator) -> None:
    """A generator that the net lacks becomes a controllable `gen`, an `sgen` if it holds no voltage, or a `storage`."""
    cells: Cells = {column: limit for field, column in _LIMITS.items() if math.isfinite(limit := getattr(unit, field))}
    cells |= {"name": unit.name or str(unit.id), "p_mw": unit.p, "scaling": 1.0, "in_service": bool(unit.in_service)}
    cells |= {"controllable": True, "reactive_capability_curve": False}
    cells |= {"sn_mva": unit.s_max} if math.isfinite(unit.s_max) else {}
    if unit.energy or unit.scheduled:
        table, (held, most) = "storage", unit.energy or (0.0, 0.0)
        cells = {key: value for key, value in cells.items() if key not in _LIMITS.values()}
        cells |= {
            _LIMITS[_OPPOSITE[field]]: 0.0 - limit for field in _LIMITS if math.isfinite(limit := getattr(unit, field))
        }
        cells |= {"p_mw": 0.0 - unit.p, "q_mvar": 0.0 - unit.q}
        cells |= {"min_e_mwh": 0.0, "max_e_mwh": most, "soc_percent": 100 * held / most} if most else {}
    elif unit.holds_voltage:
        table, cells = "gen", cells | {"vm_pu": unit.vm, "slack": False, "slack_weight": unit.participation}
    else:
        table, cells = "sgen", cells | {"q_mvar": unit.q}
    id = edits.renamed[unit.id] = f"{table}_{edits.add(table, unit.bus, **cells)}"
    edits.remarks.add("generators that the net lacks get new rows, and so new ids", f"{unit.id} as {id}")
