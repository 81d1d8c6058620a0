"""Two- and three-winding transformers, with their tap changers, as π branches."""

import cmath
import math
from functools import partial
from typing import Any

from attrs import define

from ccopf_dsl.describe.elements import Branch
from ccopf_dsl.describe.values import Id
from ccopf_dsl.files.pandapower.branches import attach
from ccopf_dsl.files.pandapower.controls import with_ranges
from ccopf_dsl.files.pandapower.draft import Draft
from ccopf_dsl.files.pandapower.ratings import circuits, ratings
from ccopf_dsl.files.pandapower.source import Row
from ccopf_dsl.files.pandapower.splines import with_spline_impedance

_SIDES = ("hv", "mv", "lv")


@define
class _Windings:
    """A pair of windings. `z` and `y` are per unit of 1 MVA and the windings' own voltages."""

    hv_kv: float
    lv_kv: float
    shift: float
    z: complex
    y: complex
    hv_share: complex = 0.5 + 0.5j
    """The shares of resistance (real part) and of reactance that lie on the high side of the core."""

    def tap(self, side: str, factor: complex) -> None:
        if side == "hv":
            self.hv_kv *= abs(factor)
        else:
            self.lv_kv *= abs(factor)
        self.shift += math.degrees(cmath.phase(factor)) * (1 if side == "hv" else -1)


def add_transformer(draft: Draft, row: Row) -> None:
    branch = with_ranges(draft, row, partial(_two_windings, draft), ("tap", "tap2"))
    _attach(draft, branch, {draft.bus(row, end): draft.is_open(row, end) for end in ("hv_bus", "lv_bus")})


def _two_windings(draft: Draft, row: Row) -> Branch:
    mva, parallel = row.positive("sn_mva"), row.positive("parallel", 1.0)
    step = _step(draft, row)
    windings = _Windings(
        row.positive("vn_hv_kv"),
        row.positive("vn_lv_kv"),
        row.number("shift_degree", 0.0),
        z=_short_circuit(step or _tests(draft, row), "") / mva / parallel,
        y=_core(row, mva) * parallel,
        hv_share=complex(row.number("leakage_resistance_ratio_hv", 0.5), row.number("leakage_reactance_ratio_hv", 0.5)),
    )
    for changer, table in (("tap", step), ("tap2", None)):
        if (side := row.text(f"{changer}_side")) in ("hv", "lv"):
            windings.tap(side, _tap_factor(draft, row, changer, table))
    limits = _ratings(draft, row, row.id, mva * row.number("df", 1.0) * parallel, ("hv", "lv"))
    f, t = draft.bus(row, "hv_bus"), draft.bus(row, "lv_bus")
    return _branch(draft, row, row.id, f, t, windings, parallel=circuits(draft, row), **limits)


def _ratings(draft: Draft, row: Row, id: str, full_load: float, sides: tuple[str, str]) -> dict[str, Any]:
    """A winding's rated current goes by its own rated voltage, not by its bus's. A star point, "", has none."""
    f, t = (row.positive(f"vn_{side}_kv") / draft.kv(draft.bus(row, f"{side}_bus")) if side else 0.0 for side in sides)
    at_from, at_to = (draft.switches_at(row, f"{side}_bus") if side else [] for side in sides)
    return ratings(draft, row, id, full_load, (f, t), (at_from, at_to))


def add_three_windings(draft: Draft, row: Row) -> None:
    star = draft.add_inner_bus(row, draft.bus(row, "hv_bus"))
    draft.buses[star]["star_point"] = True
    if _core_side(draft, row) == "star":
        core = _core(row, row.positive("sn_hv_mva"))
        draft.add_shunt(star, core.conjugate() * (draft.kv(star) / row.positive("vn_hv_kv")) ** 2)
    arms = {side: partial(_arm, draft, side) for side in _SIDES}
    # An impedance that follows the tap changes in all three arms, so then the tapped one alone does not tell.
    tabled = row.flag("tap_dependency_table") or row.flag("tap_dependent_impedance")
    for side, arm in arms.items():
        changers = ("tap",) if row.text("tap_side") == side else ()
        others = [other for other in arms.values() if other is not arm and tabled]
        branch = with_ranges(draft, row, arm, changers, others)
        _attach(draft, branch, {draft.bus(row, f"{side}_bus"): draft.is_open(row, f"{side}_bus")})


def _arm(draft: Draft, side: str, row: Row) -> Branch:
    mva, k = [row.positive(f"sn_{side}_mva") for side in _SIDES], _SIDES.index(side)
    tests = (step := _step(draft, row)) or _tests(draft, row)
    # The three tests are hv-mv, mv-lv and lv-hv, each at the smaller rating of its two windings.
    pairs = [_short_circuit(tests, f"_{one}") / min(mva[j], mva[(j + 1) % 3]) for j, one in enumerate(_SIDES)]
    windings = _Windings(
        row.positive("vn_hv_kv"),
        row.positive(f"vn_{side}_kv"),
        row.number(f"shift_{side}_degree", 0.0),
        z=sum(pairs) / 2 - pairs[(k + 1) % 3],
        y=_core(row, mva[k]) if _core_side(draft, row) == side else 0j,
    )
    if row.text("tap_side") == side:
        _tap_winding(draft, row, windings, side, step)
    bus = draft.bus(row, f"{side}_bus")
    f, t = (bus, row.id) if side == "hv" else (row.id, bus)
    limits = _ratings(draft, row, id := f"{row.id}_{side}", mva[k], (side, "") if side == "hv" else ("", side))
    return _branch(draft, row, id, f, t, windings, **limits)


def _core_side(draft: Draft, row: Row) -> str:
    return row.text("loss_side", draft.source.options.text("trafo3w_losses", "hv")).lower()


def _attach(draft: Draft, branch: Branch, is_open: dict[Id, bool]) -> None:
    attach(draft, branch, is_open.get(branch.from_bus, False), is_open.get(branch.to_bus, False))


def _tap_winding(draft: Draft, row: Row, windings: _Windings, side: str, step: Row | None) -> None:
    outer, inner = ("hv", "lv") if side == "hv" else ("lv", "hv")
    factor = _tap_factor(draft, row, "tap", step)
    if not row.flag("tap_at_star_point"):
        windings.tap(outer, factor)
    elif step or row.has("tap_step_degree"):
        windings.tap(inner, 1 / factor)
    elif factor != 1 and not row.quiet:
        draft.source.note("as in pandapower, a tap at the star point has no effect without tap_step_degree", row.id)


def _tests(draft: Draft, row: Row) -> Row:
    return with_spline_impedance(draft.source, row) if row.on and row.flag("tap_dependent_impedance") else row


def _step(draft: Draft, row: Row) -> Row | None:
    if not row.flag("tap_dependency_table"):
        return None
    return draft.source.step(row, "trafo_characteristic_table", "tap_pos")


def _tap_factor(draft: Draft, row: Row, changer: str, step: Row | None) -> complex:
    """What the tap changer multiplies its winding's voltage by."""
    if step:
        return step.positive("voltage_ratio") * _turn(step.number("angle_deg", 0.0))
    if not (row.has(f"{changer}_pos") and row.has(f"{changer}_neutral")):
        return 1
    steps = row.number(f"{changer}_pos") - row.number(f"{changer}_neutral")
    rise, degrees = row.number(f"{changer}_step_percent", 0.0) / 100, row.number(f"{changer}_step_degree", 0.0)
    kind = row.text(f"{changer}_changer_type")
    if f"{changer}_changer_type" not in row.cells:  # saved before pandapower 3
        kind = "Ideal" if row.flag(f"{changer}_phase_shifter") else "Ratio"
    if kind in ("Ratio", "Symmetrical"):
        return 1 + steps * rise * _turn(degrees)
    if kind != "Ideal":
        if steps and (rise or degrees) and not row.quiet:
            draft.source.note("as in pandapower, a tap has no effect without a tap_changer_type", row.id)
        return 1
    if rise and degrees:
        row.fault(f"is an ideal phase shifter with {changer}_step_percent and {changer}_step_degree; give only one")
    if not abs(steps * rise) <= 2:
        row.fault(f"shifts by {steps * rise:.0%} of its voltage; correct {changer}_pos or {changer}_step_percent")
        return 1
    return _turn(steps * degrees + 2 * math.degrees(math.asin(steps * rise / 2)))


def _turn(degrees: float) -> complex:
    return cmath.rect(1, math.radians(degrees % 360))


def _short_circuit(row: Row, side: str) -> complex:
    z, r = row.number(f"vk{side}_percent"), row.number(f"vkr{side}_percent")
    if abs(r) > abs(z):
        row.fault(f"has vkr{side}_percent {r:g} above vk{side}_percent {z:g}; correct one of them")
        return 1j
    return complex(r, math.copysign(math.sqrt(z * z - r * r), z)) / 100


def _core(row: Row, mva: float) -> complex:
    loss, drawn = row.number("pfe_kw", 0.0) / 1000, row.number("i0_percent", 0.0) / 100 * mva
    return complex(loss, -math.sqrt(max(drawn * drawn - loss * loss, 0)))


def _branch(draft: Draft, row: Row, id: str, f: Id, t: Id, windings: _Windings, **fields: Any) -> Branch:
    scale = (windings.lv_kv / draft.kv(t)) ** 2 * draft.source.mva
    z, y = windings.z * scale, windings.y / scale
    y_from = y_to = y / 2
    if y and z and draft.source.options.text("trafo_model", "t") != "pi":
        high = complex(z.real * windings.hv_share.real, z.imag * windings.hv_share.imag)
        low = z - high
        z += high * low * y
        y_from, y_to = y * low / z, y * high / z
    return Branch(
        id,
        f,
        t,
        r=z.real,
        x=z.imag,
        tap=windings.hv_kv / draft.kv(f) * draft.kv(t) / windings.lv_kv,
        shift=windings.shift,
        transformer=True,
        g_from=y_from.real,
        b_from=y_from.imag,
        g_to=y_to.real,
        b_to=y_to.imag,
        in_service=row.on,
        name=row.name,
        **fields,
    )
