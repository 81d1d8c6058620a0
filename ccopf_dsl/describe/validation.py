"""What makes a network well formed. Each rule is vectorised and yields all of its findings."""

from collections.abc import Iterator
from numbers import Real

import attrs
import numpy as np

from ccopf_dsl.arrays import Mask
from ccopf_dsl.describe.costs import Cost
from ccopf_dsl.describe.elements import Capability, Generator
from ccopf_dsl.describe.ratings import are_pairs
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.values import as_tuple, is_id, is_number
from ccopf_dsl.errors import Finding


def findings(buses: Table, branches: Table, generators: Table, dc_lines: Table) -> Iterator[Finding]:
    for table in (buses, branches, generators, dc_lines):
        yield from _ids(table)
        yield from _finite(table, "in_service")
    yield from _buses(buses)
    yield from _branches(branches, buses)
    yield from _generators(generators, buses)
    yield from _dc_lines(dc_lines, buses)


def _buses(table: Table) -> Iterator[Finding]:
    yield from _finite(table, "p_load", "q_load", "g_shunt", "b_shunt", "vm", "va", "base_kv", "reference")
    yield from _finite(table, "p_embedded")
    yield from _each(table, table["p_embedded"] < 0, "has p_embedded {0.p_embedded}; give MW, 0 or more")
    yield from _sections(table)
    yield from _range(table, "vm_min", "vm_max")
    yield from _control(table, "shunt")
    on = table.flags("in_service")
    yield from _each(table, on & (table["vm_max"] <= 0), "has vm_max {0.vm_max}; give a limit above 0 p.u.")
    yield from _emergency_voltages(table)


def _sections(table: Table) -> Iterator[Finding]:
    joined, busbar = np.array([bus is not None for bus in table.values("busbar")], bool), table.linked("busbar", table)
    has = "has busbar {0.busbar!r}, which"
    yield from _each(table, joined & (busbar < 0), f"{has} is not in the bus table")
    yield from _each(table, (busbar >= 0) & joined[busbar], f"{has} is itself a section; give that bus's busbar")
    for row, loads in enumerate(table.values("loads")):
        for load in loads:
            if load.section is not None and not (load.section in table and busbar[table.position[load.section]] == row):
                cause = f"has a load at section {load.section!r}; give a bus whose busbar is {table.ids[row]!r}"
                yield Finding(f"bus {table.ids[row]} {cause}", table.name, row)


def _emergency_voltages(table: Table) -> Iterator[Finding]:
    limits = []
    for end in ("vm_min", "vm_max"):
        name = f"emergency_{end}"
        given, own = np.array([value is not None for value in table.values(name)], bool), table[name]
        usable = np.isfinite(own) & (own >= 0 if end == "vm_min" else own > 0)
        yield from _each(table, given & ~usable, f"has {name} {{0.{name}!r}}; give a voltage in p.u., or None")
        limits.append(np.where(usable, own, table[end]))
    crossed = table.flags("in_service") & (limits[0] > limits[1]) & ~(table["vm_min"] > table["vm_max"])
    both = "emergency_vm_min {0.emergency_vm_min} and emergency_vm_max {0.emergency_vm_max}"
    yield from _each(table, crossed, f"has {both}, which leave no voltage after an outage; correct one of them")


def _branches(table: Table, buses: Table) -> Iterator[Finding]:
    yield from _ends(table, buses)
    yield from _finite(table, "r", "x", "b", "tap", "shift", "g_from", "b_from", "g_to", "b_to")
    yield from _range(table, "angle_min", "angle_max")
    yield from _finite(table, "transformer", "line")
    yield from _control(table, "tap", above=0)
    yield from _control(table, "shift")
    short = table.flags("in_service") & (table["r"] == 0) & (table["x"] == 0)
    yield from _each(table, short, "has r = 0 and x = 0; give it an impedance, or merge its two buses")
    yield from _each(table, table["tap"] <= 0, "has tap {0.tap}; give a ratio above 0, or 1 for a line")
    for rating in ("rating", "rating_b", "rating_c"):
        message = f"has {rating} {{0.{rating}!r}}; give MVA above 0, or None for no limit"
        yield from _each(table, ~(table[rating] > 0), message)
    message = "has temporary_ratings {0.temporary_ratings!r}; give MVA by minutes, such as {{20: 600, 1: 800}}"
    timed = (not pairs or are_pairs(pairs) for pairs in table.values("temporary_ratings"))
    yield from _each(table, ~np.fromiter(timed, bool), message)
    idle = (
        one is None or (type(one) is tuple and sum(map(is_number, one)) == len(one) == 4)
        for one in table.values("idle_shunts")
    )
    yield from _each(table, ~np.fromiter(idle, bool), "has idle_shunts {0.idle_shunts!r}; give four numbers, or None")
    usable = np.fromiter(map(_is_scale, table.values("current_scale")), bool)
    yield from _each(table, ~usable, "has current_scale {0.current_scale!r}; give two factors, 0 or more")
    whole = np.isfinite(table["parallel"]) & (table["parallel"] >= 1) & (table["parallel"] == table["parallel"].round())
    yield from _each(table, ~whole, "has parallel {0.parallel!r}; give the number of its circuits, 1 or more")
    own = np.array([value is not None for value in table.values("emergency_rating")], bool)
    message = "has emergency_rating {0.emergency_rating!r}; give MVA above 0, or None for the study's"
    yield from _each(table, own & ~(table["emergency_rating"] > 0), message)


def _generators(table: Table, buses: Table) -> Iterator[Finding]:
    yield from _attached(table, buses, "bus", "is at")
    yield from _finite(table, "p", "q", "vm", "participation", "holds_voltage", "q_share", "at_q_limit", "scheduled")
    remote = np.array([bus is not None for bus in table.values("regulated_bus")], bool)
    message = "regulates bus {0.regulated_bus!r}, which is not in the bus table; give None for its own"
    yield from _each(table, remote & (table.linked("regulated_bus", buses) < 0), message)
    yield from _each(table, table["q_share"] <= 0, "has q_share {0.q_share}; give a number above 0")
    yield from _range(table, "p_min", "p_max")
    yield from _range(table, "q_min", "q_max")
    yield from _costs(table, "cost")
    yield from _costs(table, "q_cost")
    yield from _each(table, ~(table["ramp"] >= 0), "has ramp {0.ramp!r}; give MW per minute, 0 or more")
    yield from _each(table, table["participation"] < 0, "has participation {0.participation}; give 0 or more")
    odd = np.array([not (ratio is None or is_number(ratio)) for ratio in table.values("q_per_p")], bool)
    yield from _each(table, odd, "has q_per_p {0.q_per_p!r}; give a finite number or None")
    odd = np.array([not (curve is None or _is_curve(curve)) for curve in table.values("capability")], bool)
    yield from _each(table, odd, "has {0.capability!r}; give a Capability of finite numbers with p1 ≠ p2")
    yield from _finite(table, "responds")
    yield from _each(table, ~(table["s_max"] > 0), "has s_max {0.s_max!r}; give MVA above 0, or None for no limit")
    for row in np.flatnonzero((table["s_max"] > 0) & (np.isfinite(table["s_max"]) | table.flags("follows_voltage"))):
        if fault := _inverter(table.elements[int(row)]):
            yield Finding(f"generator {table.ids[row]} {fault}", table.name, int(row))
    stores = np.array([energy is not None for energy in table.values("energy")], bool)
    if stores.any():
        odd = stores & ~np.array([_is_charge(energy) for energy in table.values("energy")])
        yield from _each(table, odd, "has energy {0.energy!r}; give the MWh that it holds now and at most, or None")
        never_idle = stores & ((table["p_min"] > 0) | (table["p_max"] < 0))
        yield from _each(table, never_idle, "has energy, and cannot stay idle; give p_min <= 0 <= p_max")


def _inverter(unit: Generator) -> str:
    least = [
        max(low, -high, 0)
        for low, high in ((unit.p_min, unit.p_max), (unit.q_min, unit.q_max))
        if isinstance(low, Real) and isinstance(high, Real)
    ]
    if unit.in_service and np.linalg.norm(least) > unit.s_max:
        return f"has s_max {unit.s_max:g}, and its ranges of P and Q lie outside that circle; correct one of them"
    if unit.volt_var is None:
        return ""
    if not all(isinstance(one, tuple) and len(one) == 2 and all(map(is_number, one)) for one in unit.volt_var):
        return f"has volt_var {unit.volt_var!r:.80}; give points (p.u., Q over s_max), as in [(0.92, 0.44), (0.98, 0)]"
    vm, share = np.array(unit.volt_var).T
    if not (np.diff([0, *vm, 2]) > 0).all():
        return f"has volt_var at the voltages {vm.tolist()}; give them in p.u., and rising"
    if abs(share).max() > 1:
        return f"has a volt_var of {abs(share).max():g}; give Q over s_max, from -1 to 1"
    if unit.s_max == np.inf:
        return "has a volt_var curve, which is in shares of s_max; give it an s_max in MVA"
    if other := next((name for name in ("q_per_p", "q_cost", "energy") if getattr(unit, name) is not None), ""):
        return f"has both volt_var and {other}; leave one out"
    if unit.q_min == unit.q_max and share.any():
        return f"has volt_var, and q_min and q_max fix its Q at {unit.q_min:g}; widen them, as to -inf and inf"
    return ""


def _dc_lines(table: Table, buses: Table) -> Iterator[Finding]:
    yield from _ends(table, buses)
    yield from _finite(table, "p", "loss0", "loss1", "vm_from", "vm_to")
    for quantity in ("p", "q_from", "q_to"):
        yield from _range(table, f"{quantity}_min", f"{quantity}_max")
    yield from _each(table, table["loss1"] >= 1, "has loss1 {0.loss1}; give a fraction below 1")
    yield from _costs(table, "cost")


def _is_scale(scale: object) -> bool:
    return scale == (1, 1) or (type(scale) is tuple and len(scale) == 2 and all(is_number(f) and f >= 0 for f in scale))


def _is_charge(energy: object) -> bool:
    return (
        isinstance(energy, tuple) and len(energy) == 2 and all(map(is_number, energy)) and 0 <= energy[0] <= energy[1]
    )


def _is_curve(curve: object) -> bool:
    return isinstance(curve, Capability) and all(map(is_number, attrs.astuple(curve))) and curve.p1 != curve.p2


def _each(table: Table, faulty: Mask, message: str) -> Iterator[Finding]:
    for row in np.flatnonzero(faulty).tolist():
        yield Finding(f"{table.noun} {table.ids[row]} {message.format(table.elements[row])}", table.name, row)


def _ids(table: Table) -> Iterator[Finding]:
    if len(table.position) == len(table):
        return
    seen = set()
    for row, id in enumerate(table.ids):
        if not is_id(id):
            yield Finding(f"{table.noun} id {id!r} is neither a whole number nor text", table.name, row)
        elif id in seen:
            yield Finding(f"{table.noun} {id} is listed twice; give each its own id", table.name, row)
        else:
            seen.add(id)


def _finite(table: Table, *fields: str) -> Iterator[Finding]:
    for field in fields:
        message = f"has {field} {{0.{field}!r}}; give a finite number"
        yield from _each(table, ~np.isfinite(table[field]), message)


def _range(table: Table, low: str, high: str) -> Iterator[Finding]:
    for field, sign, never in ((low, "-", np.inf), (high, "", -np.inf)):
        message = f"has {field} {{0.{field}!r}}; give a number, or {sign}inf for no limit"
        yield from _each(table, np.isnan(table[field]) | (table[field] == never), message)
    crossed = table.flags("in_service") & (table[low] > table[high])
    yield from _each(table, crossed, f"has {low} {{0.{low}}} above {high} {{0.{high}}}; correct one of them")


def _control(table: Table, name: str, above: float = -np.inf) -> Iterator[Finding]:
    spans, steps = table.values(f"{name}_range"), table.values(f"{name}_step")
    if spans.count(None) == steps.count(None) == len(table):
        return
    ranged = np.array([span is not None for span in spans], bool)
    pairs = [isinstance(span, tuple) and len(span) == 2 and all(map(is_number, span)) for span in spans]
    low, high = np.array([span if pair else (np.nan,) * 2 for span, pair in zip(spans, pairs, strict=True)]).T
    has = f"has {name}_range {{0.{name}_range!r}}"
    yield from _each(table, ranged & np.isnan(low), f"{has}; give two finite numbers as (low, high), or None")
    yield from _each(table, low > high, f"{has}, which is crossed; give the low end first")
    yield from _each(table, low <= above, f"{has}; give ratios above {above:g}")
    stepped = np.array([step is not None for step in steps], bool)
    usable = np.array([bool(sizes) and all(is_number(s) and s > 0 for s in sizes) for sizes in map(as_tuple, steps)])
    has = f"has {name}_step {{0.{name}_step!r}}"
    yield from _each(table, stepped & ~usable, f"{has}; give a number above 0, or None; unequal steps are a tuple")
    yield from _each(table, stepped & ~ranged, f"{has} and no {name}_range; give both")


def _attached(table: Table, buses: Table, field: str, verb: str) -> Iterator[Finding]:
    missing = table.linked(field, buses) < 0
    yield from _each(table, missing, f"{verb} bus {{0.{field}!r}}, which is not in the bus table")


def _ends(table: Table, buses: Table) -> Iterator[Finding]:
    yield from _attached(table, buses, "from_bus", "starts at")
    yield from _attached(table, buses, "to_bus", "ends at")
    loop = np.array([line.from_bus == line.to_bus for line in table.elements], bool) & table.flags("in_service")
    yield from _each(table, loop, "has both ends at bus {0.from_bus}; correct one end, or take it out of service")


def _costs(table: Table, field: str) -> Iterator[Finding]:
    odd = np.array([not isinstance(cost, Cost | None) for cost in table.values(field)], bool)
    message = f"has {field} {{0.{field}!r}}; use Thermal, PVBattery, Polynomial or PiecewiseLinear"
    yield from _each(table, odd, message)
