"""Lines, impedances and switches as branches, and what an open end does to a branch."""

import math
from math import inf

from ccopf_dsl.describe.elements import Branch
from ccopf_dsl.describe.values import Id
from ccopf_dsl.files.open_ends import idled
from ccopf_dsl.files.pandapower.draft import Draft
from ccopf_dsl.files.pandapower.ratings import circuits, ratings, switch_rating
from ccopf_dsl.files.pandapower.source import Row

# A fused bus without a shunt draws no current: any reactance gives it exactly its busbar's voltage.
_FUSED_X = 0.01
# Per unit of the base MVA, or of the total load if that is less. Less would let rounding errors reach the tolerance.
_IDEAL_SWITCH_X = 1e-7


def attach(draft: Draft, branch: Branch, from_open: bool = False, to_open: bool = False) -> None:
    """Add a branch. One that is open at one end, or has both on one busbar, acts as a shunt alone."""
    if not (branch.in_service and (from_open or to_open or branch.from_bus == branch.to_bus)):
        draft.branches.append(branch)
        return
    draft.branches.append(branch := idled(branch, draft.source.mva, from_open, to_open))
    if idle := branch.idle_shunts:
        draft.add_shunt(branch.from_bus, complex(idle[0], -idle[1]))
        draft.add_shunt(branch.to_bus, complex(idle[2], -idle[3]))
        how = "open at one end" if from_open or to_open else "with both ends on one busbar"
        draft.source.note(f"branches {how} are out of service, and what they draw is a shunt at the bus", branch.id)


def add_line(draft: Draft, row: Row) -> None:
    f, t = draft.bus(row, "from_bus"), draft.bus(row, "to_bus")
    km, parallel, ohms = row.number("length_km"), row.positive("parallel", 1.0), _ohms(draft, f)
    hertz = draft.source.settings.number("f_hz", 50.0)
    conductance = row.number("g_us_per_km", 0.0) * 1e-6 * km * parallel * ohms
    kiloamperes = row.number("max_i_ka", inf) * row.number("df", 1.0) * parallel
    full_load = math.sqrt(3) * min(draft.kv(f), draft.kv(t)) * kiloamperes
    # pandapower holds a line's switch against the larger of the currents at the line's two ends.
    switches = draft.switches.get(row.id, [])
    line = Branch(
        row.id,
        f,
        t,
        r=row.number("r_ohm_per_km") * _warming(draft, row) * km / parallel / ohms,
        x=row.number("x_ohm_per_km") * km / parallel / ohms,
        b=2 * math.pi * hertz * row.number("c_nf_per_km") * 1e-9 * km * parallel * ohms,
        g_from=conductance / 2,
        g_to=conductance / 2,
        in_service=row.on,
        name=row.name,
        parallel=circuits(draft, row),
        **ratings(draft, row, row.id, full_load, (1.0, 1.0), (switches, switches)),
    )
    # pandapower keeps a line energised when the bus at its other end is out of service.
    ends = (draft.is_open(row, column) or not draft.live(bus) for column, bus in (("from_bus", f), ("to_bus", t)))
    attach(draft, line, *ends)


def _warming(draft: Draft, line: Row) -> float:
    """The factor by which a line's temperature raises its resistance."""
    if not draft.source.options.flag("consider_line_temperature"):
        return 1.0
    alpha = line.number("alpha", 0.0 if "alpha" in line.cells else 4e-3)
    return 1 + alpha * (line.number("temperature_degree_celsius", 20.0) - 20)


def add_impedance(draft: Draft, row: Row) -> None:
    own = row.positive("sn_mva")
    scale = draft.source.mva / own
    r, x = row.number("rft_pu"), row.number("xft_pu")
    back = complex(row.number("rtf_pu", r), row.number("xtf_pu", x))
    if row.on and abs(back - complex(r, x)) > 1e-12 * abs(back):
        row.fault("differs by direction, which no branch can model; make rtf_pu and xtf_pu equal rft_pu and xft_pu")
    impedance = Branch(
        row.id,
        draft.bus(row, "from_bus"),
        draft.bus(row, "to_bus"),
        r=r * scale,
        x=x * scale,
        g_from=row.number("gf_pu", 0.0) / scale,
        b_from=row.number("bf_pu", 0.0) / scale,
        g_to=row.number("gt_pu", 0.0) / scale,
        b_to=row.number("bt_pu", 0.0) / scale,
        rating=own,
        in_service=row.on,
        name=row.name,
    )
    attach(draft, impedance)


def add_series_compensator(draft: Draft, row: Row) -> None:
    if row.on and row.flag("controllable", True):
        row.fault("controls its flow, which is not modelled; set controllable to False to keep its firing angle")
    siemens = thyristor_susceptance(row, row.number("thyristor_firing_angle_degree"))
    add_series(draft, row, draft.bus(row, "from_bus"), draft.bus(row, "to_bus"), 1 / (1j * siemens), row.on)


def thyristor_susceptance(row: Row, degrees: float) -> float:
    """In siemens, of a thyristor-controlled reactor and its capacitor at this firing angle."""
    angle = math.radians(degrees % 360)
    conducting = (2 * (math.pi - angle) + math.sin(2 * angle)) / math.pi
    return -conducting / row.number("x_l_ohm") - 1 / row.number("x_cvar_ohm")


def add_switches(draft: Draft) -> None:
    """The bus-bus switches that are branches, and the ties that give each fused bus the voltage of its busbar."""
    load = sum(max(load.nominal.real, 0) for fields in draft.buses.values() for load in fields["loads"])
    ideal = _IDEAL_SWITCH_X * draft.source.mva / min(load or inf, draft.source.mva)
    for row in draft.couplers:
        _add_coupler(draft, row, ideal)
    for bus, busbar in draft.busbar.items():
        # A shunt stays at its own bus, so that outages and controls can name it there.
        shunted = bus in draft.banks or draft.buses[bus]["g_shunt"] or draft.buses[bus]["b_shunt"]
        draft.branches.append(Branch(f"fused_{bus}", busbar, bus, x=ideal / 10 if shunted else _FUSED_X))
        remark = "buses behind closed switches hang on a branch fused_N, with all but shunts at the busbar's first bus"
        draft.source.note(remark, f"{bus} at {busbar}")


def _add_coupler(draft: Draft, row: Row, ideal_x: float) -> None:
    f, t, closed = draft.bus(row), draft.bus(row, "element"), row.flag("closed", True)
    rx, ohms = draft.source.options.number("switch_rx_ratio", 2.0), row.number("z_ohm", 0.0)
    z = ohms * complex(rx, 1) / math.hypot(rx, 1) / _ohms(draft, f) if ohms > 0 else 1j * ideal_x
    rating = switch_rating(draft, row)
    if closed and ohms <= 0 and f == t:
        draft.source.note("in_ka is not checked where closed switches without one bypass the switch", row.id)
    elif closed and ohms <= 0:
        draft.source.note("closed bus-bus switches with an in_ka are branches of next to no impedance", row.id)
    attach(draft, Branch(row.id, f, t, r=z.real, x=z.imag, rating=rating, in_service=closed, name=row.name))


def add_series(draft: Draft, row: Row, f: Id, t: Id, ohms: complex, on: bool) -> None:
    z = ohms / _ohms(draft, f)
    attach(draft, Branch(row.id, f, t, r=z.real, x=z.imag, in_service=on, name=row.name))


def _ohms(draft: Draft, bus: Id) -> float:
    """The base impedance at a bus."""
    return draft.kv(bus) * draft.kv(bus) / draft.source.mva
