"""Whatever draws or injects power: fixed ones are the loads of their bus, controllable ones become generators."""

import math
from collections import defaultdict
from functools import partial
from math import inf
from typing import Any

import numpy as np

from ccopf_dsl.describe.costs import Thermal
from ccopf_dsl.describe.elements import DCLine, Generator
from ccopf_dsl.describe.values import Id
from ccopf_dsl.files.pandapower.branches import add_series, thyristor_susceptance
from ccopf_dsl.files.pandapower.controls import add_bank
from ccopf_dsl.files.pandapower.draft import Draft
from ccopf_dsl.files.pandapower.source import Row


def add_external_grid(draft: Draft, row: Row) -> None:
    bus, vm = draft.bus(row), row.positive("vm_pu")
    if row.on:
        draft.buses[bus].update(reference=True, va=row.number("va_degree", 0.0))
        if not row.flag("controllable"):
            _hold(draft, row, bus, vm)
    _add_unit(draft, row, bus, vm=vm, participation=row.number("slack_weight", 0.0), **_limits(draft, row))


def add_generator(draft: Draft, row: Row) -> None:
    bus, vm, p = draft.bus(row), row.positive("vm_pu"), row.number("p_mw") * row.number("scaling", 1.0)
    limits, fields, slack = _limits(draft, row), draft.buses[bus], row.flag("slack")
    if row.on and slack:
        fields["reference"] = True
    if row.on and fields["vm_min"] != fields["vm_max"]:
        fields["vm_min"] = max(fields["vm_min"], row.number("min_vm_pu", 0.0))
        fields["vm_max"] = min(fields["vm_max"], row.number("max_vm_pu", inf))
    if row.on and not row.flag("controllable", True):
        _hold(draft, row, bus, vm)
        if not slack:
            limits.update(p_min=p, p_max=p)
    _add_unit(draft, row, bus, p=p, vm=vm, participation=row.number("slack_weight", 0.0), **limits)


def add_power(draft: Draft, row: Row) -> None:
    """A load, static generator or storage unit."""
    bus = draft.bus(row)
    power = complex(row.number("p_mw"), row.number("q_mvar", 0.0)) * row.number("scaling", 1.0)
    drawn = -power if row.table == "sgen" else power
    if row.flag("controllable"):
        limits = _limits(draft, row)
        energy = _energy(draft, row, limits) if row.table == "storage" else None
        _add_unit(draft, row, bus, p=-drawn.real, q=-drawn.imag, holds_voltage=False, energy=energy, **limits)
    elif row.on:
        draft.add_load(row, drawn, *(constant_part(draft, row, drawn, kind) for kind in "iz"))
        if row.table == "storage":
            draft.source.note("stores that are not controllable are part of the load, in a schedule too", row.id)
    if row.on and row.flag("controllable") and depends_on_voltage(draft, row):
        draft.source.note("controllable load is read as constant power", row.id)


def add_phases(draft: Draft, row: Row) -> None:
    """An asymmetric load or static generator."""
    if row.on:
        total = sum(complex(row.number(f"p_{phase}_mw"), row.number(f"q_{phase}_mvar")) for phase in "abc")
        sign = -1 if row.table == "asymmetric_sgen" else 1
        draft.add_load(row, sign * total * row.number("scaling", 1.0))
        draft.source.note("asymmetric elements are read as the sum of their phases", row.id)


def add_motor(draft: Draft, row: Row) -> None:
    if row.on:
        shaft = row.number("pn_mech_mw") * row.number("loading_percent", 100.0) * row.number("scaling", 1.0)
        p, factor = shaft / row.positive("efficiency_percent", 100.0), row.positive("cos_phi")
        if factor > 1:
            row.fault(f"has cos_phi {factor:g}; give at most 1")
        draft.add_load(row, complex(p, abs(p) * math.tan(math.acos(min(factor, 1)))))


def add_shunt(draft: Draft, row: Row) -> None:
    if row.on:
        draft.add_shunt(draft.named_bus(row, "bus"), _drawn_by_shunt(draft, row))
        add_bank(draft, row, partial(_drawn_by_shunt, draft))


def _drawn_by_shunt(draft: Draft, row: Row) -> complex:
    kv, values, steps = draft.kv(draft.bus(row)), row, row.number("step", 1.0)
    if row.flag("step_dependency_table"):
        values, steps = draft.source.step(row, "shunt_characteristic_table", "step") or row, 1
    return complex(values.number("p_mw", 0.0), values.number("q_mvar")) * (
        steps * (kv / row.positive("vn_kv", kv)) ** 2
    )


def add_ward(draft: Draft, row: Row) -> None:
    if row.on:
        impedance = complex(row.number("pz_mw"), row.number("qz_mvar"))
        draft.add_load(row, complex(row.number("ps_mw"), row.number("qs_mvar")) + impedance, impedance=impedance)


def add_extended_ward(draft: Draft, row: Row) -> None:
    add_ward(draft, row)
    bus, vm = draft.bus(row), row.positive("vm_pu")
    inner = draft.add_inner_bus(row, bus)
    draft.buses[inner].update(vm_min=vm, vm_max=vm)
    add_series(draft, row, bus, inner, complex(row.number("r_ohm"), row.number("x_ohm")), row.on)
    _add_unit(draft, row, inner, vm=vm, p_max=0.0, cost=Thermal())
    if row.on and row.number("slack_weight", 0.0):
        draft.source.note("an xward takes no share of an imbalance, whatever its slack_weight", row.id)


def add_compensator(draft: Draft, row: Row) -> None:
    """A static var compensator."""
    bus = draft.bus(row)

    def mvar(column: str, default: float | None = None) -> float:
        return thyristor_susceptance(row, row.number(column, default)) * draft.kv(bus) ** 2

    if row.flag("controllable", True):
        vm = row.positive("set_vm_pu")
        low, high = sorted(vm**2 * q for q in (mvar("min_angle_degree", 90.0), mvar("max_angle_degree", 180.0)))
        _add_unit(draft, row, bus, vm=vm, p_max=0.0, q_min=low, q_max=high, cost=Thermal())
        draft.source.note("compensators are generators of reactive power, with their range at set_vm_pu", row.id)
    elif row.on:
        draft.add_shunt(draft.named_bus(row, "bus"), -1j * mvar("thyristor_firing_angle_degree"))


def add_dc_line(draft: Draft, row: Row) -> None:
    p = row.number("p_mw")
    # Losses are counted from the sending end, and pandapower's OPF keeps the direction of the set-point.
    start, end = ("to", "from") if is_reversed(row) else ("from", "to")
    if is_reversed(row):
        remark = "DC lines whose p_mw is 0 or negative are turned round: as in pandapower, they send from their to_bus"
        draft.source.note(remark, row.id)
    if row.on and (row.number("loss_percent", 0.0) or row.number("loss_mw", 0.0)):
        draft.source.note("DC lines have the losses of runpp, from which those of runopp differ a little", row.id)
    if row.on and row.number("min_p_mw", 0.0):
        draft.source.note("as in pandapower, a DC line's min_p_mw is not applied", row.id)
    line = DCLine(
        row.id,
        draft.bus(row, f"{start}_bus"),
        draft.bus(row, f"{end}_bus"),
        p=abs(p),
        p_min=0.0,
        p_max=row.number("max_p_mw", inf),
        q_from_min=row.number(f"min_q_{start}_mvar", -inf),
        q_from_max=row.number(f"max_q_{start}_mvar", inf),
        q_to_min=row.number(f"min_q_{end}_mvar", -inf),
        q_to_max=row.number(f"max_q_{end}_mvar", inf),
        loss0=row.number("loss_mw", 0.0),
        loss1=row.number("loss_percent", 0.0) / 100,
        vm_from=row.positive(f"vm_{start}_pu"),
        vm_to=row.positive(f"vm_{end}_pu"),
        in_service=row.on,
        name=row.name,
    )
    draft.dc_lines.append(line)


def is_reversed(dc_line: Row) -> bool:
    return dc_line.number("p_mw") <= 0


def _add_unit(draft: Draft, row: Row, bus: Id, **fields: Any) -> None:
    named = draft.named_bus(row, "bus")
    section = named if draft.busbar.get(named) == bus else None
    draft.generators.append(Generator(row.id, bus, section=section, in_service=row.on, name=row.name, **fields))


def _hold(draft: Draft, row: Row, bus: Id, vm: float) -> None:
    if not draft.buses[bus]["vm_min"] <= vm <= draft.buses[bus]["vm_max"]:
        draft.source.note("vm_pu is outside the voltage limits of its bus, which are therefore not checked", row.id)
    draft.buses[bus].update(vm_min=vm, vm_max=vm)
    draft.source.note("sources that are not controllable fix their bus's voltage limits at vm_pu", row.id)


def _limits(draft: Draft, row: Row) -> dict[str, float]:
    """The limits on injection. Loads and storage state theirs on what they draw."""
    limits: dict[str, float] = {}
    for quantity, unit in (("p", "mw"), ("q", "mvar")):
        low, high = row.number(f"min_{quantity}_{unit}", -inf), row.number(f"max_{quantity}_{unit}", inf)
        if row.table in ("load", "storage"):
            low, high = -high, -low
        limits |= {f"{quantity}_min": low, f"{quantity}_max": high}
    if row.table in ("gen", "sgen", "storage") and 0 < (mva := row.number("sn_mva", inf)) < inf:
        limits |= _circle(draft, row, limits, mva)
    return limits | (_on_capability_curve(draft, row) if row.flag("reactive_capability_curve") else {})


def _circle(draft: Draft, row: Row, limits: dict[str, float], mva: float) -> dict[str, float]:
    """A net that was converted from MATPOWER has the machine's base in sn_mva. That is often 100, and no rating."""
    p, q = ((limits[f"{name}_min"], limits[f"{name}_max"]) for name in "pq")
    is_base = (row.table == "gen" or mva == 100) and any(mva < abs(mw) < inf for mw in (*p, row.number("p_mw")))
    if is_base or math.hypot(*(max(low, -high, 0) for low, high in (p, q))) > mva:
        draft.source.note("an sn_mva below the unit's own range is taken for a base, and limits nothing", row.id)
        return {}
    if row.on and math.hypot(*(max(-low, high) for low, high in (p, q))) > mva:
        draft.source.note("sn_mva limits the apparent power, which runopp leaves free", row.id)
    return {"s_max": mva}


def _on_capability_curve(draft: Draft, row: Row) -> dict[str, float]:
    curve = row.number("id_q_capability_characteristic", math.nan)
    points = sorted(
        (point.number("p_mw"), point.number("q_min_mvar"), point.number("q_max_mvar"))
        for point in draft.source.rows("q_capability_curve_table")
        if point.number("id_q_capability_curve") == curve
    )
    if not points:
        draft.source.note("without points in q_capability_curve_table, min_q_mvar and max_q_mvar apply", row.id)
        return {}
    draft.source.note("as in pandapower, a reactive capability curve is read at p_mw, whatever the output", row.id)
    p, low, high = zip(*points, strict=True)
    return {name: float(np.interp(row.number("p_mw"), p, q)) for name, q in (("q_min", low), ("q_max", high))}


def _energy(draft: Draft, row: Row, limits: dict[str, float]) -> tuple[float, float] | None:
    """The MWh that a store holds now and at most, counted from its least."""
    least, most, charge = row.number("min_e_mwh", 0.0), row.number("max_e_mwh", inf), row.number("soc_percent", -1.0)
    if not (least <= most < inf and limits["p_min"] <= 0 <= limits["p_max"]):
        draft.source.note(
            "stores that have no range of energy, or cannot stay idle, are generators in a schedule", row.id
        )
        return None
    held = most * charge / 100
    if not least <= held <= most:
        draft.source.note("stores without a soc_percent within their range start a schedule at its nearer end", row.id)
    if least:
        draft.source.note("a schedule counts stored energy from min_e_mwh", row.id)
    return min(max(held, least), most) - least, most - least


def constant_part(draft: Draft, row: Row, power: complex, kind: str) -> complex:
    """The constant-impedance ("z") or constant-current ("i") part of a load."""
    if not draft.source.options.flag("voltage_depend_loads", True):
        return 0j
    both = row.number(f"const_{kind}_percent", 0.0)  # saved before pandapower 3.1
    p, q = (row.number(f"const_{kind}_{quantity}_percent", both) for quantity in "pq")
    return complex(power.real * p, power.imag * q) / 100


def depends_on_voltage(draft: Draft, row: Row) -> bool:
    return any(constant_part(draft, row, 1 + 1j, kind) for kind in "zi")


def unevenly_dependent(draft: Draft) -> list[Id]:
    """The buses at which not everything depends on the voltage alike. `runpp` gives it all the loads' mean share."""
    shares: dict[Id, set[tuple[complex, ...]]] = defaultdict(set)

    def add(row: Row) -> None:
        if row.on:
            shares[draft.bus(row)].add(tuple(constant_part(draft, row, 1 + 1j, kind) for kind in "zi"))

    for table in ("load", "sgen", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen"):
        draft.source.each(table, add)
    return [bus for bus, found in shares.items() if len(found) > 1]
