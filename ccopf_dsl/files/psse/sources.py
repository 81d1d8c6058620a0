"""Machines and FACTS devices, and the voltages that they regulate."""

from collections import defaultdict
from math import inf, sqrt
from typing import Any

from ccopf_dsl.describe.costs import Thermal
from ccopf_dsl.describe.elements import Capability
from ccopf_dsl.files.psse.dc_lines import q_per_p
from ccopf_dsl.files.psse.draft import SAME_VOLTAGE, Draft
from ccopf_dsl.files.psse.records import Record

# PSS/E leaves a mismatch of up to 0.1 MVAr by default.
_AT_LIMIT, _ROUNDING = 0.1, 0.002


def add_generator(draft: Draft, record: Record) -> None:
    bus, on = draft.bus(record, "I"), record.flag("STAT")
    p, q = record.number("PG", 0.0), record.number("QG", 0.0)
    p_min, p_max = record.number("PB", -9999.0), record.number("PT", 9999.0)
    q_min, q_max = record.number("QB", -9999.0), record.number("QT", 9999.0)
    mode, tied = record.code("WMOD", range(5), 0), dict[str, Any]()
    draft.renewables += [len(draft.generators) + 1] * (0 < mode < 4)
    if mode == 2:
        ratio = abs(q_per_p(record, "WPF"))
        q_min, q_max = -abs(p) * ratio, abs(p) * ratio
        # Below its saved output the range narrows. Above it, voltage control needs limits that stay put.
        if p > 0 and p_min >= 0 and ratio:
            tied["capability"] = Capability(0.0, 1.0, 0.0, 0.0, -ratio, ratio)
        if on:
            draft.file.note("machines of WMOD 2 have at most the reactive range of their saved output", record)
    elif mode == 3:
        tied["q_per_p"] = ratio = q_per_p(record, "WPF")
        q, q_min, q_max = p * ratio, -inf, inf
    elif mode == 4:
        q_min = q_max = q
    if on and p_max < p_min == 0:
        draft.file.note("machines with a PT below 0 and a PB of 0 run between the two, as loads", record)
        p_min, p_max = p_max, 0.0
    if on and record.number("BASLOD", 0.0):
        draft.file.note("base-load machines (BASLOD) move like any other; to hold one, narrow its PB and PT", record)
    if on and bus in draft.load_buses:
        draft.file.note("machines in service at a bus of type 1 inject their saved output", record)
    holds, regulation = mode < 3 and bus not in draft.load_buses, _regulation(draft, record, bus, "VS", "IREG")
    if record.text("DROOPNAME").upper() in draft.droops:
        draft.file.note("machines under a voltage droop control hold their own bus at its saved voltage", record)
        regulation = {"vm": draft.saved_vm(bus)}
    limits = {"p_min": p_min, "p_max": p_max, "q_min": q_min, "q_max": q_max} | tied
    unit = record.text("ID", "1")
    draft.add_generator(record, bus, unit=unit, p=p, q=q, holds_voltage=holds, in_service=on, **limits, **regulation)


def _regulation(draft: Draft, record: Record, bus: int, set_point: str, remote: str) -> dict[str, Any]:
    """As in PSS/E, only a bus of type 1 or 2 can be regulated from afar, and never from a swing bus."""
    fields: dict[str, Any] = {"vm": record.number(set_point, 1.0)}
    if (percent := record.number("RMPCT", 100.0)) > 0:
        fields["q_share"] = percent / 100
    if (number := abs(record.whole(remote, 0))) in (0, bus):
        return fields
    target = draft.buses.get(number)
    if target and target["in_service"] and not target["reference"] and not draft.buses[bus]["reference"]:
        return fields | {"regulated_bus": number}
    cause = "sources at a swing bus, or whose remote bus is missing or not of type 1 or 2, regulate their own bus"
    draft.file.note(cause, record)
    return fields


def add_facts(draft: Draft, record: Record) -> None:
    bus, mode, name = draft.bus(record, "I"), record.code("MODE", range(9)), record.text("NAME")
    mvar, end = abs(record.number("SHMX", 9999.0)), draft.bus(record, "J") if record.whole("J", 0) else None
    unified = end is not None and mode == 1 and mvar > 0 and record.number("TRMX", 9999.0) > 0
    # The series current carries this power to the far bus, and takes the other from the near one.
    arriving = complex(record.number("PDES", 0.0), record.number("QDES", 0.0)) * unified
    drawn = arriving * draft.saved_phasor(bus) / draft.saved_phasor(end or bus)
    if mvar:
        if mode:
            draft.file.note("shunt FACTS devices are generators of reactive power, after the machines", record)
        fields = _regulation(draft, record, bus, "VSET", "FCREG")
        sag = fields["vm"] - draft.saved_vm(fields.get("regulated_bus", bus))
        if draft.solved:
            # Its limit is one of current, of which the MW that it passes to the series part take some.
            mvar = sqrt(max((mvar * draft.saved_vm(bus)) ** 2 - (drawn - arriving).real ** 2, 0))
            fields["q"] = (mvar if sag > 0 else -mvar) if abs(sag) > SAME_VOLTAGE else 0.0
        fields |= {"p_max": 0.0, "q_min": -mvar, "q_max": mvar}
        draft.add_generator(record, bus, cost=Thermal(), unit=name, name=name, in_service=mode > 0, **fields)
    if end is None:
        return
    if unified:
        draft.file.note("unified power flow controllers are DC lines that deliver PDES and QDES", record)
        draft.file.note(
            "the limits of unified power flow controllers (TRMX, VTMN, VTMX, VSMX, IMX) are left out", record
        )
        held = dict.fromkeys(("p", "p_min", "p_max"), arriving.real)
        held |= {
            "q_from_min": -drawn.imag,
            "q_from_max": -drawn.imag,
            "q_to_min": arriving.imag,
            "q_to_max": arriving.imag,
        }
        draft.add_dc_line(record, bus, end, **held)
    elif mode not in (0, 2, 3):
        draft.file.note("series FACTS devices are bypassed, and control nothing", record)
    z = complex(record.number("SET1", 0.0), record.number("SET2", 0.0)) if mode == 3 else 0j
    rating, closed = abs(record.number("IMX", 0.0)) or inf, mode > 0 and not unified
    draft.add_branch(record, bus, end, z, rating=rating, circuit=name, name=name, in_service=closed)


def add_swing_sources(draft: Draft) -> None:
    """PSS/E lets a swing bus feed a case that has no machine at all."""
    if not draft.solved or any(unit.in_service for unit in draft.generators):
        return
    for record, (number, bus) in zip(draft.records["buses"], draft.buses.items(), strict=True):
        if bus.get("reference"):
            draft.file.note("no machine is in service, so each swing bus gets a generator without limits", record)
            draft.add_generator(record, number, vm=draft.saved_vm(number), p_min=-inf, unit="swing")


def mark_limited(draft: Draft) -> None:
    """A plant that the file saves at a reactive limit, with its voltage let go, is left free to stay there."""
    plants = defaultdict(list)
    for row, unit in enumerate(draft.generators):
        if unit.in_service and unit.holds_voltage and not draft.buses[unit.bus]["reference"]:
            plants[unit.bus].append(row)
    for bus, rows in plants.items():
        units = [draft.generators[row] for row in rows]
        sag = units[-1].vm - draft.saved_vm(units[-1].regulated_bus or bus)
        near = _AT_LIMIT if abs(sag) > SAME_VOLTAGE else _ROUNDING
        at_max, at_min = (
            abs(sum(unit.q - getattr(unit, limit) for unit in units)) <= near for limit in ("q_max", "q_min")
        )
        # Where several plants regulate a bus, the others may still hold its voltage.
        least = -SAME_VOLTAGE if draft.solved and any(unit.q for unit in units) else SAME_VOLTAGE
        fixed = at_max and all(unit.q_min == unit.q_max for unit in units)
        if fixed or (at_max and sag > least) or (at_min and -sag > least):
            for row, unit in zip(rows, units, strict=True):
                draft.generators[row] = unit.replace(at_q_limit=True)
