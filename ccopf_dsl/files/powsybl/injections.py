"""Loads, shunts, generators, batteries, compensators and HVDC lines."""

from collections import defaultdict
from math import acos, inf, nan, tan
from typing import Any

from ccopf_dsl.describe.costs import Thermal
from ccopf_dsl.describe.elements import DCLine, Generator
from ccopf_dsl.describe.loads import Load
from ccopf_dsl.files.powsybl.branches import boundary_bus
from ccopf_dsl.files.powsybl.draft import Draft, limit
from ccopf_dsl.files.psse.draft import SAME_VOLTAGE
from ccopf_dsl.files.psse.shunts import combinations, spacing

_AT_LIMIT = 0.1
"""The MVAr within which a saved output is at its limit."""


def add_injections(draft: Draft) -> None:
    for id, row in draft.table("loads").items():
        if row["connected"]:
            _add_load(draft, id, row, row["p0"], row["q0"])
    for id, row in draft.table("bus_breaker_view_buses").items():
        if any(mva := [limit(row[f"fictitious_{part}0"], 0.0) for part in "pq"]):
            _add_load(draft, "fictitious", {"bus_breaker_bus_id": id}, *mva)
    for id, row in draft.table("generators").items():
        _add_generator(draft, id, row)
    for id, row in draft.table("batteries").items():
        _add_generator(draft, id, row | draft.table("voltageRegulation").get(id, {}))
        draft.note("batteries are generators, since the file gives no energy", id)
    for id, row in draft.table("static_var_compensators").items():
        # Its reactive target is what it draws, and its limits are susceptances.
        square, mode = draft.kv(draft.place(row)[0]) ** 2, row["regulating"] and row["regulation_mode"]
        own = {"min_q_at_target_p": row["b_min"] * square, "max_q_at_target_p": row["b_max"] * square}
        own |= {
            "target_q": -row["target_q"] if mode == "REACTIVE_POWER" else 0.0,
            "voltage_regulator_on": mode == "VOLTAGE",
        }
        _add_generator(draft, id, row | own | {"target_p": 0.0, "min_p": 0.0, "max_p": 0.0}, cost=Thermal())
        draft.note("static var compensators are generators, with the reactive range that they have at 1 p.u.", id)
    for id, row in draft.table("boundary_lines").items():
        if not row["paired"]:
            far = {"bus_breaker_bus_id": boundary_bus(id), "name": row["name"], "connected": row["connected"]}
            _add_load(draft, id, far, row["p0"] * row["connected"], row["q0"] * row["connected"])
            if made := draft.table("boundary_lines_generation").get(id):
                _add_generator(draft, id, far | made)
                draft.note("generation at a boundary has no reactive limits, since pypowsybl gives none", id)
    _add_shunts(draft)
    stations = draft.table("lcc_converter_stations") | draft.table("vsc_converter_stations")
    for id, row in draft.table("hvdc_lines").items():
        ends = [stations[row[f"converter_station{k}_id"]] for k in (1, 2)]
        _add_dc_line(draft, id, row, *(ends if row["converters_mode"].startswith("SIDE_1_RECTIFIER") else ends[::-1]))


def _add_load(draft: Draft, id: str, row: dict[str, Any], p: float, q: float) -> None:
    bus, section = draft.place(row)
    draft.buses[bus]["loads"].append(Load(id, p=p, q=q, embedded=p < 0, section=section))


def _add_generator(draft: Draft, id: str, row: dict[str, Any], **fields: Any) -> None:
    bus, section = draft.place(row)
    sharing = draft.table("activePowerControl").get(id, {})
    if not sharing.get("participate", True) and row["connected"]:
        draft.note("units that the file keeps from sharing an imbalance follow the study's rule like any other", id)
    percent = draft.table("coordinatedReactiveControl").get(id, {}).get("q_percent", 0.0)
    (held, vm), (low, high) = _regulation(draft, row), _reactive_range(draft, id, row)
    saved, holds = -row.get("q", nan), bool(row.get("voltage_regulator_on"))
    sag = vm - draft.buses[held]["vm"]
    limited = holds and abs(sag) > SAME_VOLTAGE and abs(saved - (high if sag > 0 else low)) < _AT_LIMIT
    unit = Generator(
        id,
        bus,
        p=row["target_p"],
        q=saved if limited else limit(row["target_q"], 0.0),
        p_min=limit(row["min_p"], -inf),
        p_max=limit(row["max_p"], inf),
        q_min=low,
        q_max=high,
        vm=vm,
        holds_voltage=holds,
        at_q_limit=limited,
        regulated_bus=None if held == bus else held,
        q_share=percent / 100 if percent > 0 else 1.0,
        participation=limit(sharing.get("participation_factor", 0.0), 0.0) * sharing.get("participate", True),
        section=section,
        in_service=row["connected"],
        name=row["name"],
        **fields,
    )
    draft.generators.append(unit)


def _regulation(draft: Draft, row: dict[str, Any]) -> tuple[str, float]:
    """The bus whose voltage a source holds, and its set-point in p.u., or else the saved voltage."""
    remote = row.get("regulated_bus_breaker_bus_id") if row.get("voltage_regulator_on") else None
    bus = draft.place({"bus_breaker_bus_id": remote} if remote else row)[0]
    voltages = row.get("target_v", 0.0) * bool(row.get("voltage_regulator_on")) / draft.kv(bus), draft.buses[bus]["vm"]
    return bus, next((vm for vm in voltages if vm > 0), 1.0)


def _reactive_range(draft: Draft, id: str, row: dict[str, Any]) -> tuple[float, float]:
    if row.get("reactive_limits_kind") == "CURVE" and row["connected"]:
        draft.note("sources with a reactive capability curve have its range at their target P", id)
    return limit(row.get("min_q_at_target_p", inf), -inf), limit(row.get("max_q_at_target_p", inf), inf)


def _add_shunts(draft: Draft) -> None:
    sections, banks = defaultdict(list), defaultdict(list)
    for (id, _), row in draft.table("non_linear_shunt_compensator_sections").items():
        sections[id].append(row["b"])
    for id, row in draft.table("linear_shunt_compensator_sections").items():
        sections[id] = [k * row["b_per_section"] for k in range(1, min(row["max_section_count"], 1000) + 1)]
    for id, row in draft.table("shunt_compensators").items():
        if row["connected"]:
            square = draft.kv(bus := draft.place(row)[0]) ** 2
            draft.add_shunt(bus, limit(row["g"], 0.0) * square, row["b"] * square)
            banks[bus].append([(b - row["b"]) * square for b in (0.0, *sections[id])])
            if row["voltage_regulation_on"]:
                draft.note("regulating shunts stay at their section, unless the study's controls move them", id)
    for bus, changes in banks.items():
        now, totals = draft.buses[bus]["b_shunt"], combinations(list(changes))
        if (span := (now + sum(map(min, changes)), now + sum(map(max, changes))))[0] < span[1]:
            draft.buses[bus] |= {"shunt_range": span, "shunt_step": totals and spacing(sorted(totals))}
        if totals is None:
            draft.note("shunts with hundreds of positions have a continuous range", f"bus {bus}")


def _add_dc_line(
    draft: Draft, id: str, row: dict[str, Any], rectifier: dict[str, Any], inverter: dict[str, Any]
) -> None:
    """The losses are those of PowSyBl's power flow, which takes the DC voltage as nominal."""
    sent = row["target_p"]
    direct = sent * (1 - rectifier["loss_factor"] / 100)
    delivered = (direct - row["r"] * (direct / row["nominal_v"]) ** 2) * (1 - inverter["loss_factor"] / 100)
    fields = {"p": sent, "p_min": sent, "p_max": sent, "loss0": sent - delivered, "name": row["name"]}
    for end, station, p in (("from", rectifier, sent), ("to", inverter, delivered)):
        held, vm = _regulation(draft, station)
        if "power_factor" in station:
            low = high = -abs(p * tan(acos(station["power_factor"])))
        elif not station["voltage_regulator_on"]:
            low = high = station["target_q"]
        else:
            low, high = _reactive_range(draft, id, station)
        if held != (bus := draft.place(station)[0]):
            draft.note("converters that regulate a remote bus hold their own, at that set-point in p.u.", id)
        fields |= {f"{end}_bus": bus, f"q_{end}_min": low, f"q_{end}_max": high, f"vm_{end}": vm}
    if on := rectifier["connected"] and inverter["connected"] and fields["from_bus"] != fields["to_bus"]:
        draft.note("HVDC lines are held at their set-point, with its losses, and emulate no AC line", id)
    elif rectifier["connected"] or inverter["connected"]:
        draft.note("HVDC lines with one converter off, or both at one bus, are out of service altogether", id)
    draft.dc_lines.append(DCLine(id, in_service=on, **fields))
