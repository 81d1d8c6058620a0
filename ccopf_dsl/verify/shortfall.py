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


def shortfall(
    circuit: Circuit, state: Energised, ties: list[Tie], before: Operating, drawn: Floats, allowed: float
) -> Shortfall | None:
    """That of the island where it is largest, if it passes the `allowed` MW. Each bus has `drawn` MW, with losses."""
    # A unit that was beyond a limit before the outage may stay there, since the outage is not the cause of that.
    rooms = np.maximum([circuit.p_max - before.p, before.p - circuit.p_min], 0)
    free, found = np.minimum(rooms, _permitted(circuit, state, ties)), []
    for island in np.unique(state.island[state.live]):
        units = state.running & (state.island[circuit.unit_bus] == island)
        imbalance = float(drawn[state.live & (state.island == island)].sum() - before.p[units].sum())
        side, sign = (0, 1) if imbalance > 0 else (1, -1)
        if (mw := abs(imbalance) - float(free[side, units].sum())) > allowed:
            reach = _reach(rooms[side, units & circuit.is_generator], abs(imbalance))
            found.append(Shortfall(sign * mw, imbalance, reach))
    return max(found, key=lambda one: abs(one.mw), default=None)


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


def _reach(rooms: Floats, total: float) -> float | None:
    """The least common limit on moves with which units that have these rooms cover the `total`."""
    rooms = np.sort(np.minimum(rooms, total))
    if rooms.sum() < total:
        return None
    covered = rooms.cumsum() + rooms * np.arange(len(rooms))[::-1]
    return float(np.interp(total, np.r_[0, covered], np.r_[0, rooms]))
