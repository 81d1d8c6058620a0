"""Transformers. PSS/E puts an ideal ratio at each winding, with the impedance between them."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from attrs import frozen

from ccopf_dsl.describe.values import Id
from ccopf_dsl.files.psse.draft import Draft, Transformer
from ccopf_dsl.files.psse.records import Record, as_number

_PAIRS = ("1-2", "2-3", "3-1")
# The status codes of a three-winding transformer that take out winding 1, 2 or 3 alone.
_ONLY_OUT = (4, 2, 3)
# A star point is no real bus: its limits only keep a solver in range.
_STAR_LIMITS = {"vm_min": 0.5, "vm_max": 1.5}
_KEPT = (
    "transformers under automatic control keep their saved ratio and angle, unless the study's controls move them; "
    "VMI and VMA are no limits"
)


@frozen
class _Winding:
    record: Record
    bus: int
    ratio: float
    """Per unit of the bus's base voltage."""
    unit: float
    """What the file writes for a ratio of 1."""
    shift: float

    @property
    def mode(self) -> int:
        """Its control: 1 or 2 moves the ratio, and 3 or 5 the angle. A minus sign only stops PSS/E's automatics."""
        return abs(self.record.whole("COD", 0))


def add_transformer(draft: Draft, head: Record, tests: Record, *lines: Record) -> None:
    windings = [_winding(draft, head, line, field) for line, field in zip(lines, "IJK", strict=False)]
    if any(line.whole("COD", 0) > 0 for line in lines):
        draft.file.note(_KEPT, head)
    if len(windings) == 3:
        _add_star(draft, head, tests, windings)
        return
    first, second = windings
    factor = _correction(draft, first, first) * second.ratio**2
    z = _impedance(draft, head, tests, "1-2") * factor
    draft.transformers.append(Transformer(head, tests, [len(draft.branches) + 1], [1], [factor]))
    core = _magnetising(draft, head, tests, first)
    _add_arm(draft, head, first, second.bus, z, second.ratio, core, head.code("STAT", range(5)) in (1, 3))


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
    draft.star_points[star] = tests
    draft.file.note("three-winding transformers are three branches to a new bus", f"bus {star} for line {head.line}")
    pairs = [_impedance(draft, head, tests, pair) for pair in _PAIRS]
    between_buses = head.flag("ZCOD", 0)
    # Then every table goes by the one winding that is adjusted.
    leading = next((winding for winding in windings if winding.mode), None) if between_buses else None
    factors = [_correction(draft, winding, leading or winding) for winding in windings]
    ones: list[complex] = [1, 1, 1]
    pair_factors, arm_factors = (factors, ones) if between_buses else (ones, factors)
    pairs = [z * factor for z, factor in zip(pairs, pair_factors, strict=True)]
    arms: list[Id] = [len(draft.branches) + k for k in (1, 2, 3)]
    draft.transformers.append(Transformer(head, tests, arms, pair_factors, arm_factors))
    for k, winding in enumerate(windings):
        z = (sum(pairs) / 2 - pairs[(k + 1) % 3]) * arm_factors[k]
        core = _magnetising(draft, head, tests, winding) if k == 0 else 0j
        _add_arm(draft, head, winding, star, z, 1.0, core, running[k])


def _add_arm(
    draft: Draft, head: Record, winding: _Winding, to: int, z: complex, far_ratio: float, core: complex, on: bool
) -> None:
    # PSS/E has the core at the bus, and a branch has its shunt behind the tap.
    tap = winding.ratio / far_ratio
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
        **_control(draft, winding, winding.unit * far_ratio),
    )
    draft.windings[len(draft.branches)] = winding.record, winding.unit * far_ratio


def _control(draft: Draft, winding: _Winding, unit: float) -> dict[str, Any]:
    if winding.mode not in (1, 2, 3, 5):
        return {}
    record, shifts = winding.record, winding.mode > 2
    if winding.mode == 5:
        draft.file.note("a control that moves an asymmetric phase shifter (COD 5) leaves its ratio as it is", record)
    if shifts and not (record.raw("RMA") and record.raw("RMI")):
        return {}
    low, high = sorted(record.number(field, ratio * winding.unit) for field, ratio in (("RMI", 0.9), ("RMA", 1.1)))
    positions = record.whole("NTP", 33)
    return _range(draft, record, shifts, low, high, (high - low) / (positions - 1) if positions > 1 else 0.0, unit)


def _range(
    draft: Draft, record: Record, shifts: bool, low: float, high: float, step: float, unit: float
) -> dict[str, Any]:
    if low == high:
        return {}
    if not (-360 <= low < high <= 360 if shifts else 0.1 < low / unit < high / unit < 10):
        draft.file.note("transformers whose RMI and RMA are no range of their ratio or angle have none", record)
        return {}
    if record.whole("TAB", 0) in draft.corrections:
        draft.file.note("a control that moves a transformer leaves its impedance as its table gives it now", record)
    name, unit = ("shift", 1.0) if shifts else ("tap", unit)
    return {f"{name}_range": (low / unit, high / unit), f"{name}_step": round(step / unit, 14) or None}


def add_adjustment(draft: Draft, record: Record) -> None:
    draft.adjustments[_key(record)] = record


def add_tapped_line(draft: Draft, record: Record) -> None:
    """Before version 28 a transformer is a branch with a ratio, and has its control in a section of its own."""
    f, t, tap = draft.bus(record, "I"), draft.bus(record, "J"), record.number("RATIO", 0.0) or 1.0
    z, shift, fields = complex(record.number("R", 0.0), record.number("X")), record.number("ANG", 0.0), {}
    if control := draft.adjustments.get(_key(record)):
        low, high = sorted((control.number("RMI", 0.51), control.number("RMA", 1.5)))
        shifts = low <= 0 or high > 2
        if shifts or control.whole("CONT", 0):
            draft.file.note(_KEPT, control)
            fields = _range(draft, control, shifts, low, high, abs(control.number("STEP", 0.00625)) * (not shifts), 1.0)
        winding = _Winding(control, f, tap, 1.0, shift)
        z *= _correction(draft, winding, winding)
    fields |= {name: record.number(field, 0.0) * tap**2 for name, field in (("g_from", "GI"), ("b_from", "BI"))}
    fields |= {name: record.number(field, 0.0) for name, field in (("b", "B"), ("g_to", "GJ"), ("b_to", "BJ"))}
    fields |= {"circuit": record.text("CKT", "1"), "in_service": record.flag("STAT"), **draft.ratings(record, "XFRRAT")}
    draft.add_branch(record, f, t, z, tap=tap, shift=shift, transformer=True, **fields)
    draft.windings[len(draft.branches)] = record, 1.0


def _key(record: Record) -> tuple[frozenset[int], str]:
    return frozenset(abs(record.whole(end)) for end in "IJ"), record.text("CKT", "1").upper()


def _code(draft: Draft, head: Record, name: str, count: int) -> int:
    if head.whole(name, 1):
        return head.code(name, range(1, count + 1))
    draft.file.note("transformer codes CW, CZ and CM of 0 are read as 1, their default", head)
    return 1


def _winding(draft: Draft, head: Record, record: Record, field: str) -> _Winding:
    bus, code = draft.bus(head, field), _code(draft, head, "CW", 3)
    if record.number("WINDV", 1.0):
        unit = _base_kv(draft, record, bus) if code == 2 else 1 / _nominal(draft, record, bus) if code == 3 else 1.0
        ratio = record.positive("WINDV", unit if code == 2 else 1.0) / unit
    else:
        draft.file.note("windings with WINDV 0 are at their bus's base voltage, like a MATPOWER tap of 0", record)
        ratio, unit = 1.0, (draft.buses[bus]["base_kv"] if code == 2 else 0) or 1.0
    return _Winding(record, bus, ratio, unit, record.number("ANG", 0.0))


def _base_kv(draft: Draft, record: Record, bus: int) -> float:
    if (kv := float(draft.buses[bus]["base_kv"])) > 0:
        return kv
    record.fault(f"is given in kV, but bus {bus} has no base voltage; give its BASKV")
    return 1.0


def _nominal(draft: Draft, record: Record, bus: int) -> float:
    """The winding's nominal voltage, per unit of its bus's."""
    return record.positive("NOMV") / _base_kv(draft, record, bus) if record.number("NOMV", 0.0) else 1.0


def _impedance(draft: Draft, head: Record, tests: Record, pair: str) -> complex:
    code, r, x = _code(draft, head, "CZ", 3), tests.number(f"R{pair}", 0.0), tests.number(f"X{pair}")
    if code == 1:
        return complex(r, x)
    own = _own_mva(draft, tests, pair)
    if code == 3:  # the load loss in W, and the magnitude of the impedance
        r /= 1e6 * own
        if abs(r) > abs(x):
            tests.fault(f"has a load loss R{pair} above its impedance X{pair}; correct one of them, or CZ")
        x = math.copysign(math.sqrt(abs(x * x - r * r)), x)
    return complex(r, x) * draft.mva / own


def stated_impedances(draft: Draft, unit: Transformer, arms: list[complex]) -> dict[str, float]:
    """The way back: the fields that give its branches these impedances."""
    bare = [z / factor for z, factor in zip(arms, unit.arm_factors, strict=True)]
    pairs = bare if len(bare) == 1 else [bare[k] + bare[(k + 1) % 3] for k in range(3)]
    code, fields = _code(draft, unit.head, "CZ", 3), dict[str, float]()
    for pair, between, factor in zip(_PAIRS, pairs, unit.pair_factors, strict=False):
        own = draft.mva if code == 1 else _own_mva(draft, unit.tests, pair)
        z = between / factor * own / draft.mva
        r, x = (z.real * 1e6 * own, math.copysign(abs(z), z.imag)) if code == 3 else (z.real, z.imag)
        fields |= {f"R{pair}": r, f"X{pair}": x}
    return fields


def stated_status(running: list[bool]) -> int:
    """The STAT of a transformer with these branches in service. One arm of a star is as good as none."""
    return 1 if all(running) else _ONLY_OUT[running.index(False)] if sum(running) == 2 else 0


def _magnetising(draft: Draft, head: Record, tests: Record, winding: _Winding) -> complex:
    g, b = head.number("MAG1", 0.0), head.number("MAG2", 0.0)
    if _code(draft, head, "CM", 2) == 1 or not (g or b):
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


def _correction(draft: Draft, winding: _Winding, by: _Winding) -> complex:
    """The factor of this winding's table, at the angle of the winding `by`, or its ratio per unit of the bus's base."""
    record, table = winding.record, winding.record.whole("TAB", 0)
    if not table:
        return 1
    if table not in draft.corrections:
        draft.file.note("impedance correction tables that the file lacks are not applied", record)
        return 1
    points, factors = draft.corrections[table]
    by_angle = by.mode in (3, 5) or points[0] < 0.5 or points[-1] > 2
    return complex(np.interp(by.shift if by_angle else by.ratio, points, factors))
