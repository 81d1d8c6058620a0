"""The MW by which the units that may move fail to cover what an outage leaves unbalanced."""

from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.ties import Hold, Share, Tie
from ccopf_dsl.verify.circuit import Circuit
from ccopf_dsl.verify.islands import Energised
from ccopf_dsl.verify.operating import Operating


class Shortfall(NamedTuple):
    """The units that may move are `mw` short of covering an `imbalance`. Both are in MW, and negative for a surplus."""

    mw: float
    imbalance: float
    """What the running units must add to their outputs before the outage."""
    reach: float | None
    """They would cover it if each could move this many MW. None if their own limits leave too little room."""


def shortfalls(
    circuit: Circuit, state: Energised, ties: list[Tie], before: Operating, mismatch: Floats, p: Floats, allowed: float
) -> list[Shortfall | None]:
    """For each row of outputs `p`, and of the MW of `mismatch` that they leave at the buses.

    It is that of the island where it is largest, if it passes the `allowed` MW.
    """
    # A unit that was beyond a limit before the outage may stay there, since the outage is not the cause of that.
    rooms = np.maximum([circuit.p_max - before.p, before.p - circuit.p_min], 0)
    free = np.minimum(rooms, _permitted(circuit, state, ties))
    found: list[Shortfall | None] = [None] * len(p)
    for island in np.unique(state.island[state.live]):
        buses = state.live & (state.island == island)
        units = state.running & buses[circuit.unit_bus]
        drawn = mismatch.compress(buses, axis=1).sum(axis=1) + p.compress(buses[circuit.unit_bus], axis=1).sum(axis=1)
        imbalance = drawn - before.p[units].sum()
        for side, sign in enumerate((1, -1)):
            short, room = sign * imbalance - free[side, units].sum(), rooms[side, units & circuit.is_generator]
            if not len(rows := np.flatnonzero(short > allowed)):
                continue
            reach = level(abs(imbalance[rows]), np.ones(len(room)), room)
            covered = abs(imbalance[rows]) <= room.sum()
            for row, mw, most, covers in zip(rows.tolist(), short[rows].tolist(), reach.tolist(), covered, strict=True):
                if (known := found[row]) is None or mw > abs(known.mw):
                    found[row] = Shortfall(sign * mw, float(imbalance[row]), most if covers else None)
    return found


def _permitted(circuit: Circuit, state: Energised, ties: list[Tie]) -> Floats:
    """How many MW the rule lets each unit move."""
    most = np.full(len(circuit.unit_bus), np.inf)
    for tie in ties:
        if isinstance(tie, Hold) and tie.quantity == "p":
            most = np.where(tie.where, np.minimum(most, tie.within), most)
        elif isinstance(tie, Share):
            covering = state.balancing & (not (tie.alone and circuit.study.prices_balance))
            most[tie.where & (tie.weights == 0) & ~covering] = 0
    return most


def level(total: Floats, weight: Floats, room: Floats) -> Floats:
    """The move per unit of weight at which units that stop at their `room` cover each total, or all that they can.

    It is 0 where the total is negative.
    """
    stopping, endless = (weight > 0) & np.isfinite(room), weight[np.isinf(room)].sum()
    order = (room[stopping] / weight[stopping]).argsort()
    room, weight = room[stopping][order], weight[stopping][order]
    stops = room / weight
    # When each unit stops, those before it have given all their room, and those after it are still moving.
    covered = np.append(0.0, room.cumsum() + stops * (weight[::-1].cumsum()[::-1] - weight + endless))
    beyond = np.maximum(total - covered[-1], 0) / endless if endless else 0.0
    return np.interp(total, covered, np.append(0.0, stops)) + beyond
