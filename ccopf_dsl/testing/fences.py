"""Sets the limits that no response depends on around known points: voltages, ratings, angles and users' own."""

from collections.abc import Sequence
from math import inf
from typing import Any, Literal, NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.elements import Branch, Bus, Capability, Generator
from ccopf_dsl.describe.limits import Expression, Limit
from ccopf_dsl.study import Study
from ccopf_dsl.testing.sketches import Room, Sketch, above, below
from ccopf_dsl.testing.witness import Known

# A p.u. of power moves a voltage or an angle about a tenth as much.
_STIFFNESS = 0.1
# The room above the worst known flow of a congested branch, per unit of the size of the network's powers.
_CONGESTED = 0.002


class Wish(NamedTuple):
    """A user's limit that has no figure yet."""

    expression: Expression
    sides: Literal["at_most", "at_least", "both"]
    states: Literal["all", "base", "emergency"]
    """With "emergency", the limit has other bounds after an outage."""
    room: float


def fenced(sketch: Sketch, study: Study, known: Sequence[Known], wishes: Sequence[Wish]) -> Study:
    fence, network = _Fence(sketch, study, known), study.network
    room = sketch.room
    return study.replace(
        network=network.replace(
            buses=[fence.bus(k, bus, room["buses", bus.id]) for k, bus in enumerate(network.buses)],
            branches=[fence.branch(k, line, room["branches", line.id]) for k, line in enumerate(network.branches)],
            generators=[fence.generator(k, unit, sketch.room_of(unit)) for k, unit in enumerate(network.generators)],
        ),
        limits=[fence.limit(wish) for wish in wishes],
    )


class _Fence:
    """Every array has a row for each state, the base state first, in users' units."""

    def __init__(self, sketch: Sketch, study: Study, known: Sequence[Known]) -> None:
        self.study, self.mva, self.digits = study, sketch.mva, sketch.digits
        self.congested = sketch.congested
        self.closed = np.array([one.closed for one in known])
        self.running = np.array([one.state.running for one in known])
        self.loading = np.array([one.flows.loading for one in known])
        self.angle = np.array([one.flows.angle for one in known])
        self.measures = {
            "vm": np.array([one.at.vm for one in known]),
            "p": np.array([one.at.p for one in known]),
            "q": np.array([one.at.q for one in known]),
            "p_from": np.array([one.flows.s_from.real for one in known]),
            "p_to": np.array([one.flows.s_to.real for one in known]),
        }

    def bus(self, k: int, bus: Bus, room: Room) -> Bus:
        vm = self.measures["vm"][:, k]
        band = self.study.emergency_voltage * (np.arange(len(vm)) > 0)
        return bus.replace(
            vm_min=below(np.nanmin(vm + band), room.first * _STIFFNESS, 3),
            vm_max=above(np.nanmax(vm - band), room.second * _STIFFNESS, 3),
        )

    def branch(self, k: int, branch: Branch, room: Room) -> Branch:
        before, after = self.loading[0, k], self.loading[1:, k].max(initial=0.0)
        emergency, margin = self.study.emergency_rating, room.first * self.mva
        margin_after = margin
        if self.congested:
            # A rating that stopped the base state first would leave the outages nothing to stop.
            margin = max(margin, 0.3 * self.mva)
            margin_after = _CONGESTED * self.mva if after > before + _CONGESTED * self.mva else margin
        if isinstance(emergency, str):
            ratings = {"rating": (before, margin), f"rating_{emergency.lower()}": (after, margin_after)}
        else:
            ratings = {"rating": (max(before, after / emergency), margin_after)}
        angles, spread = self.angle[self.closed[:, k], k], np.degrees(room.second * _STIFFNESS)
        return branch.replace(
            **{name: above(*value, self.digits) for name, value in ratings.items()},
            angle_min=below(angles.min(), spread, 2) if len(angles) else -inf,
            angle_max=above(angles.max(), spread, 2) if len(angles) else inf,
        )

    def generator(self, k: int, unit: Generator, room: Room) -> Generator:
        on = self.running[:, k]
        if room.slope is None or not on.any():
            return unit
        p, q, margin = self.measures["p"][on, k], self.measures["q"][on, k], room.first * self.mva
        low = below((q - room.slope * p).min(), margin, self.digits)
        high = above((q + room.slope * p).max(), margin, self.digits)
        rise = room.slope * self.mva
        return unit.replace(capability=Capability(0, self.mva, low, high, round(low + rise, 6), round(high - rise, 6)))

    def limit(self, wish: Wish) -> Limit:
        tables = self.study.network.tables
        homes = {"p": tables.generators, "q": tables.generators, "vm": tables.buses}
        values = np.sum(
            [
                term.factor
                * self.measures[term.measure][:, homes.get(term.measure, tables.branches).position[term.element]]
                for term in wish.expression.terms
            ],
            axis=0,
        )
        scale, digits = (_STIFFNESS, 3) if wish.expression.unit == "p.u." else (self.mva, self.digits + 1)
        room = wish.room * scale

        def bounds(known: Floats, prefix: str = "") -> dict[str, Any]:
            both = {"at_least": below(np.nanmin(known), room, digits), "at_most": above(np.nanmax(known), room, digits)}
            return {prefix + side: bound for side, bound in both.items() if wish.sides in (side, "both")}

        if wish.states == "emergency":
            return Limit(wish.expression, **bounds(values[:1]), **bounds(values, "emergency_"))
        return Limit(wish.expression, **bounds(values[:1] if wish.states == "base" else values), states=wish.states)
