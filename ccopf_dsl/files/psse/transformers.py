"""Transformers. PSS/E puts an ideal ratio at each winding, with the impedance between them."""

import math
from itertools import pairwise

import numpy as np
from attrs import frozen

from ccopf_dsl.files.psse.draft import Draft
from ccopf_dsl.files.psse.records import Record, as_number

_PAIRS = ("1-2", "2-3", "3-1")
# The status codes of a three-winding transformer that take out winding 1, 2 or 3 alone.
_ONLY_OUT = (4, 2, 3)
# A star point is no real bus: its limits only keep a solver in range.
_STAR_LIMITS = {"vm_min": 0.5, "vm_max": 1.5}


@frozen
class _Winding:
    record: Record
    bus: int
    ratio: float
    """Per unit of the bus's base voltage."""
    shift: float
    correction: complex


def add_transformer(draft: Draft, head: Record, tests: Record, *lines: Record) -> None:
    windings = [_winding(draft, head, line, field) for line, field in zip(lines, "IJK", strict=False)]
    if any(line.whole("COD", 0) > 0 for line in lines):
        draft.file.note("transformers under automatic control keep their saved ratio and angle", head)
    if len(windings) == 3:
        _add_star(draft, head, tests, windings)
        return
    first, second = windings
    z = _impedance(draft, head, tests, "1-2") * first.correction * second.ratio**2
    core = _magnetising(draft, head, tests, first)
    _add_arm(draft, head, first, second.bus, z, first.ratio / second.ratio, core, head.flag("STAT"))


def _add_star(draft: Draft, head: Record, tests: Record, windings: list[_Winding]) -> None:
    status, star = head.code("STAT", range(5)), draft.highest_bus + 1
    running = [status not in (0, out) for out in _ONLY_OUT]
    like = draft.buses[windings[0].bus]
    draft.add_bus(
        head,
        star,
        name=f"star {'-'.join(str(winding.bus) for winding in windings)} {head.text('CKT', '1')}",
        vm=tests.number("VMSTAR", 1.0),
        va=tests.number("ANSTAR", like["va"] - windings[0].shift),
        in_service=any(on and draft.buses[w.bus]["in_service"] for w, on in zip(windings, running, strict=True)),
        **{field: like[field] for field in ("base_kv", "area", "zone")},
        star_point=True,
        **_STAR_LIMITS,
    )
    draft.file.note("three-winding transformers are three branches to a new bus", f"bus {star} for line {head.line}")
    pairs = [_impedance(draft, head, tests, pair) for pair in _PAIRS]
    between_buses = head.flag("ZCOD", 0)
    if between_buses:
        pairs = [z * winding.correction for z, winding in zip(pairs, windings, strict=True)]
    for k, winding in enumerate(windings):
        z = (sum(pairs) / 2 - pairs[(k + 1) % 3]) * (1 if between_buses else winding.correction)
        core = _magnetising(draft, head, tests, winding) if k == 0 else 0j
        _add_arm(draft, head, winding, star, z, winding.ratio, core, running[k])


def _add_arm(
    draft: Draft, head: Record, winding: _Winding, to: int, z: complex, tap: float, core: complex, on: bool
) -> None:
    # PSS/E has the core at the bus, and a branch has its shunt behind the tap.
    core *= tap**2
    draft.add_branch(
        head,
        winding.bus,
        to,
        z,
        tap=tap,
        shift=winding.shift,
        transformer=True,
        g_from=core.real,
        b_from=core.imag,
        circuit=head.text("CKT", "1"),
        name=head.text("NAME"),
        in_service=on,
        **draft.ratings(winding.record, "XFRRAT"),
    )


def _winding(draft: Draft, head: Record, record: Record, field: str) -> _Winding:
    bus, code, shift = draft.bus(head, field), head.code("CW", range(1, 4)), record.number("ANG", 0.0)
    if not record.number("WINDV", 1.0):
        draft.file.note("windings with WINDV 0 are at their bus's base voltage, like a MATPOWER tap of 0", record)
        ratio = tabled = 1.0
    elif code == 2:
        kv = _base_kv(draft, record, bus)
        ratio = tabled = record.positive("WINDV", kv) / kv
    else:
        tabled = record.positive("WINDV", 1.0)
        ratio = tabled * _nominal(draft, record, bus) if code == 3 else tabled
    return _Winding(record, bus, ratio, shift, _correction(draft, record, tabled, shift))


def _base_kv(draft: Draft, record: Record, bus: int) -> float:
    if (kv := float(draft.buses[bus]["base_kv"])) > 0:
        return kv
    record.fault(f"is given in kV, but bus {bus} has no base voltage; give its BASKV")
    return 1.0


def _nominal(draft: Draft, record: Record, bus: int) -> float:
    """The winding's nominal voltage, per unit of its bus's."""
    return record.positive("NOMV") / _base_kv(draft, record, bus) if record.number("NOMV", 0.0) else 1.0


def _impedance(draft: Draft, head: Record, tests: Record, pair: str) -> complex:
    code, r, x = head.code("CZ", range(1, 4)), tests.number(f"R{pair}", 0.0), tests.number(f"X{pair}")
    if code == 1:
        return complex(r, x)
    own = _own_mva(draft, tests, pair)
    if code == 3:  # the load loss in W, and the magnitude of the impedance
        r /= 1e6 * own
        if abs(r) > abs(x):
            tests.fault(f"has a load loss R{pair} above its impedance X{pair}; correct one of them, or CZ")
        x = math.copysign(math.sqrt(abs(x * x - r * r)), x)
    return complex(r, x) * draft.mva / own


def _magnetising(draft: Draft, head: Record, tests: Record, winding: _Winding) -> complex:
    g, b = head.number("MAG1", 0.0), head.number("MAG2", 0.0)
    if head.code("CM", range(1, 3)) == 1 or not (g or b):
        return complex(g, b)
    # The no-load loss in W, and the exciting current per unit of the winding's own power and voltage.
    g, y = g / 1e6, b * _own_mva(draft, tests, "1-2")
    if abs(y) < abs(g):
        draft.file.note("transformers with an exciting current below their no-load loss draw the loss alone", head)
    b = -math.sqrt(max(y * y - g * g, 0))
    return complex(g, b) / draft.mva / _nominal(draft, winding.record, winding.bus) ** 2


def _own_mva(draft: Draft, tests: Record, pair: str) -> float:
    return tests.positive(f"SBASE{pair}") if tests.number(f"SBASE{pair}", 0.0) else draft.mva


def add_correction(draft: Draft, head: Record, *more: Record) -> None:
    """A table of factors on impedance, which are complex from version 34."""
    width = 3 if draft.case.version >= 34 else 2
    values = [as_number(field or "0") for field in head.fields[1:] + [f for record in more for f in record.fields]]
    points = [(values[k], complex(*values[k + 1 : k + width])) for k in range(0, len(values), width)]
    points = [(t, factor) for t, factor in points if factor]
    if not (points and all(map(math.isfinite, values)) and all(a[0] < b[0] for a, b in pairwise(points))):
        head.fault("is malformed; give numbers, with ratios or angles in rising order")
        points = [(1.0, 1)]
    draft.corrections[head.whole("I")] = [t for t, _ in points], [factor for _, factor in points]


def _correction(draft: Draft, record: Record, ratio: float, shift: float) -> complex:
    table = record.whole("TAB", 0)
    if not table:
        return 1
    if table not in draft.corrections:
        draft.file.note("impedance correction tables that the file lacks are not applied", record)
        return 1
    points, factors = draft.corrections[table]
    by_angle = abs(record.whole("COD", 0)) in (3, 5) or points[0] < 0.5 or points[-1] > 1.5
    return complex(np.interp(shift if by_angle else ratio, points, factors))
