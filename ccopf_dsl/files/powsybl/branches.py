"""Lines, transformers, lines to a boundary, and switches. IIDM gives them in ohms, siemens, kV and amperes."""

from collections import defaultdict
from math import inf, isclose, nan, sqrt
from typing import Any

import numpy as np

from ccopf_dsl.describe.elements import Branch
from ccopf_dsl.files.open_ends import idled
from ccopf_dsl.files.powsybl.draft import MVA, Draft, limit
from ccopf_dsl.files.psse.shunts import spacing

_SIDES: dict[int | str, str] = {1: "ONE", 2: "TWO", 3: "THREE"}
# The section of a busbar draws no current, so any reactance gives it the busbar's voltage.
_SECTION_X, _JUMPER_X = 0.01, 1e-6
Ladder = dict[float, float]
"""The limits of one end: MVA by the minutes that they last, which for the permanent one are infinite."""


def add_branches(draft: Draft) -> None:
    _Branches(draft).add()


def boundary_bus(id: str) -> str:
    return f"{id}_boundary"


class _Branches:
    def __init__(self, draft: Draft) -> None:
        self._draft, self._note = draft, draft.note
        self._limits: dict[tuple[str, str], list[tuple[str, int, float]]] = defaultdict(list)
        for (id, side, kind, seconds, _), row in draft.grid.get_loading_limits().value.items():
            self._limits[id, side].append((kind, seconds, row))
        self._steps: dict[tuple[str, str, str], dict[int, dict[str, Any]]] = defaultdict(dict)
        for kind in ("ratio", "phase"):
            for (id, position, side), row in draft.table(f"{kind}_tap_changer_steps").items():
                self._steps[kind, id, side][position] = row

    def add(self) -> None:
        draft, halves = self._draft, self._draft.table("boundary_lines")
        for id, row in draft.table("lines").items():
            shunts = [complex(row[f"g{k}"], row[f"b{k}"]) for k in (1, 2)]
            self._line(id, row["name"], complex(row["r"], row["x"]), shunts, [(id, row, 1), (id, row, 2)])
        for id, row in draft.table("tie_lines").items():
            ends = [(half := row[f"boundary_line{k}_id"], halves[half], "") for k in (1, 2)]
            z = sum(complex(half["r"], half["x"]) for _, half, _ in ends)
            self._line(id, row["name"], z, [complex(half["g"], half["b"]) for _, half, _ in ends], ends)
        for id, row in halves.items():
            if not row["paired"]:
                self._boundary(id, row)
        for id, row in draft.table("2_windings_transformers").items():
            self._winding(id, row, "", draft.place(row, 2)[0])
        for id, row in draft.table("3_windings_transformers").items():
            self._star(id, row)
        for id, row in draft.table("switches").items():
            # A switch that only parts one element from its bus shows in that element's state.
            if row["open"] and row["bus_breaker_bus1_id"] and row["bus_breaker_bus2_id"]:
                f, t = (draft.place(row, k)[0] for k in (1, 2))
                draft.branches += [Branch(id, f, t, x=_JUMPER_X, in_service=False, name=row["name"])] * (f != t)
        for id, bus in draft.buses.items():
            if "busbar" in bus:
                draft.branches.append(Branch(f"fused_{id}", bus["busbar"], id, x=_SECTION_X))
                self._note("closed switches have no rating, and make these buses sections of a busbar", id)

    def _boundary(self, id: str, row: dict[str, Any]) -> None:
        near, far = self._draft.buses[self._draft.place(row)[0]], boundary_bus(id)
        saved = row["boundary_v_mag"] / near["base_kv"], row["boundary_v_angle"]
        saved = saved if saved[0] > 0 else (near["vm"], near["va"])
        self._draft.add_bus(far, near["base_kv"], *saved, name=row["pairing_key"], area=near["area"])
        ends = [(id, row, ""), (far, {"bus_breaker_bus_id": far, "connected": row["connected"]}, "")]
        self._line(id, row["name"], complex(row["r"], row["x"]), [complex(row["g"], row["b"]), 0j], ends)
        self._note("lines to a boundary end at a new bus, with the exchange there as its load", id)

    def _star(self, id: str, row: dict[str, Any]) -> None:
        draft = self._draft
        area = draft.buses[draft.place(row, 1)[0]]["area"]
        draft.add_bus(id, row["rated_u0"], nan, nan, name=row["name"], area=area, star_point=True)
        for leg in _SIDES:
            self._winding(id, row, leg, id)
        # The star point's voltage is that at which the currents of its arms add up to nothing.
        if arms := [(arm, draft.buses[str(arm.from_bus)]) for arm in draft.branches[-3:] if arm.in_service]:
            behind = [bus["vm"] / arm.tap * np.exp(1j * np.radians(bus["va"] - arm.shift)) for arm, bus in arms]
            weights = np.array([1 / complex(arm.r, arm.x) for arm, _ in arms])
            star = weights @ behind / (weights.sum() or nan)
            draft.buses[id] |= {"vm": abs(star), "va": np.angle(star, deg=True)}
        self._note("three-winding transformers are branches ID_1, ID_2 and ID_3 to a new bus", id)

    def _line(self, id: str, name: str, ohms: complex, shunts: list[complex], ends: list[tuple[str, Any, Any]]) -> None:
        """Each end is the id of the element that has its limits, that element's row, and its side there."""
        buses = [self._draft.place(row, side)[0] for _, row, side in ends]
        near, far = map(self._draft.kv, buses)
        z, y, tap = ohms * MVA / far**2, [one * far**2 / MVA for one in shunts], far / near
        if tap != 1 and z:
            # Two base voltages make a ratio, unless the file's own shunts cancel it, as in cases that were in per unit.
            plain = [(y[0] + 1 / z) / tap**2 - 1 / (z * tap), y[1] + 1 / z - 1 / (z * tap)]
            if sum(map(abs, plain)) < sum(map(abs, y)):
                z, y, tap = z * tap, plain, 1.0
        b = 2 * y[0].imag if isclose(y[0].imag, y[1].imag) else 0.0
        fields = {"g_from": y[0].real, "g_to": y[1].real, "b": b, "tap": tap, "line": near != far, "name": name}
        fields |= {} if b else {"b_from": y[0].imag, "b_to": y[1].imag}
        ladders = [
            self._ladder(own, _SIDES.get(side, "NONE"), kv)
            for (own, _, side), kv in zip(ends, (near, far), strict=True)
        ]
        self._attach(id, buses, z, ladders, [row[f"connected{side}"] for _, row, side in ends], fields)

    def _winding(self, id: str, row: dict[str, Any], leg: int | str, far: str) -> None:
        """IIDM has the ratio at the first bus, then the shunt, then the impedance. `leg` is "" for two windings."""
        draft, near = self._draft, self._draft.place(row, leg or 1)[0]
        (r, x, g, b), base = (row[f"{name}{leg}_at_current_tap"] for name in "rxgb"), draft.kv(far) ** 2 / MVA
        tap, shift = draft.kv(far) / draft.kv(near) / row[f"rho{leg}"], 0.0 - row[f"alpha{leg}"]
        fields = {"tap": tap, "shift": shift, "g_from": g * base, "b_from": b * base, "transformer": True}
        for kind in ("ratio", "phase"):
            fields |= self._range(kind, id, _SIDES.get(leg, ""), tap)
        ladders = [self._ladder(id, _SIDES[leg or 1], draft.kv(near))]
        ladders.append({} if leg else self._ladder(id, "TWO", draft.kv(far)))
        closed, own = [row[f"connected{leg or 1}"], bool(leg) or row["connected2"]], f"{id}_{leg}" if leg else id
        self._attach(own, [near, far], complex(r, x) / base, ladders, closed, fields | {"name": row["name"]})

    def _range(self, kind: str, id: str, side: str, tap: float) -> dict[str, Any]:
        """The range and the steps that a tap changer gives its branch."""
        if not (changer := self._draft.table(f"{kind}_tap_changers").get((id, side))):
            return {}
        steps, name = self._steps[kind, id, side], "tap" if kind == "ratio" else "shift"
        now, kept = steps[changer["tap"]], [*"rxgb", *["rho"] * (kind == "phase")]
        if any(step[key] != now[key] for step in steps.values() for key in kept):
            self._note("a control that moves these taps leaves the impedance, and a shifter's ratio, as it is", id)
        if changer["solved_tap_position"] in steps.keys() - {changer["tap"]}:
            self._note("taps start from their given position, and the saved voltages are of another", id)
        if changer["regulating"]:
            self._note("regulating taps stay at their position, unless the study's controls move them", id)
        settings = [tap * now["rho"] / step["rho"] if kind == "ratio" else -step["alpha"] for step in steps.values()]
        if len(positions := np.unique(np.round(settings, 12))) < 2:
            return {}
        return {f"{name}_range": positions[[0, -1]].tolist(), f"{name}_step": spacing(positions, 10)}

    def _attach(
        self, id: str, buses: list[str], z: complex, ladders: list[Ladder], closed: list[bool], fields: dict[str, Any]
    ) -> None:
        if abs(z) < 1e-12:
            z = _JUMPER_X * 1j
            self._note(f"branches without impedance are given a reactance of {_JUMPER_X:g} p.u.", id)
        # The id of a UCTE branch is its two nodes and its order code.
        circuit = id[18:] if self._draft.grid.source_format == "UCTE" and len(id) == 19 else ""
        branch = Branch(
            id, buses[0], buses[1], r=z.real, x=z.imag, circuit=circuit, **fields, **self._ratings(id, ladders)
        )
        if not all(closed) or buses[0] == buses[1]:
            branch = idled(branch, MVA, not closed[0], not closed[1])
            if idle := branch.idle_shunts:
                self._draft.add_shunt(buses[0], *idle[:2])
                self._draft.add_shunt(buses[1], *idle[2:])
                self._note(
                    "branches with one end open, or both on one busbar, are out of service, and leave a shunt", id
                )
        self._draft.branches.append(branch)

    def _ladder(self, id: str, side: str, kv: float) -> Ladder:
        ladders: dict[str, Ladder] = defaultdict(dict)
        for kind, seconds, value in self._limits.get((id, side), ()):
            if not value > 0:
                self._note("limits of 0 are no limits", id)
            elif seconds:
                mva = limit(value, inf) * (sqrt(3) * kv / 1000 if kind == "CURRENT" else 1)
                ladders[kind][inf if seconds < 0 else seconds / 60] = mva
        if "CURRENT" in ladders:
            self._note('ratings are currents; --flow-limit current, or flow_limit="current", reads them so', id)
        if "ACTIVE_POWER" in ladders or len(ladders) > 1:
            self._note("limits on current, MVA and MW all count as ratings, of which the lowest applies", id)
        return _lowest(list(ladders.values()))

    def _ratings(self, id: str, ends: list[Ladder]) -> dict[str, Any]:
        if not (both := _lowest(ends)):
            return {}
        rating, scale = both.pop(inf, inf), [float(bool(end)) for end in ends]
        if all(ends) and rating < inf:
            # A branch has one factor for each end, which fits the temporary limits only if they are in proportion.
            scale = [rating / end.get(inf, inf) for end in ends]
            scaled = _lowest(
                [{time: mva * k for time, mva in end.items()} for end, k in zip(ends, scale, strict=True) if k]
            )
            if all(isclose(_during(scaled, time), mva, rel_tol=1e-3) for time, mva in both.items()):
                both = {time: _during(scaled, time) for time in both}
            else:
                scale = [1.0, 1.0]
                self._note("the two ends' limits are out of proportion, so the lower ones apply at both", id)
        timed = sorted(((time, mva) for time, mva in both.items() if mva > rating), reverse=True)
        finite = [mva for _, mva in timed if mva < inf] or [inf]
        if timed:
            self._note('temporary limits apply by their time, as in emergency_rating="10 min" or a stage\'s rating', id)
        lettered = {"rating": rating, "rating_b": finite[0], "rating_c": finite[-1]}
        return lettered | {"temporary_ratings": timed, "current_scale": scale}


def _during(ladder: Ladder, minutes: float) -> float:
    """The highest limit that lasts so long."""
    return max([ladder.get(inf, inf), *(mva for time, mva in ladder.items() if time >= minutes)])


def _lowest(ladders: list[Ladder]) -> Ladder:
    return {time: min(_during(ladder, time) for ladder in ladders) for own in ladders for time in own}
