"""The MW by which the units that may move fail to cover what an outage leaves unbalanced."""

from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats, Mask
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
    circuit: Circuit, state: Energised, most: Floats, before: Operating, mismatch: Floats, p: Floats, allowed: float
) -> list[Shortfall | None]:
    """For each row of outputs `p`, and of the MW of `mismatch` that they leave at the buses.

    `state` has rows too, and so has `most`, the `permitted` moves. A state's shortfall is that of the island where it
    is largest, and None unless it is above the `allowed` MW.
    """
    # A unit that was beyond a limit before the outage may stay there, since the outage is not the cause of that.
    rooms = np.maximum([circuit.p_max - before.p, before.p - circuit.p_min], 0)
    found: list[Shortfall | None] = [None] * len(p)
    for island in np.bincount(np.where(state.live, state.island + 1, 0).ravel())[1:].nonzero()[0]:
        buses = state.live & (state.island == island)
        inside = buses.take(circuit.unit_bus, axis=1)
        units = state.running & inside
        imbalance = _total(buses, mismatch) + _total(inside, p) - _total(units, before.p)
        for sign, room in zip((1, -1), rooms, strict=True):
            short = sign * imbalance - _total(units, np.minimum(room, most))
            if not len(rows := (short > allowed).nonzero()[0]):
                continue
            generators = units & circuit.is_generator
            reach, covered = level(abs(imbalance), generators * 1.0, room), abs(imbalance) <= _total(generators, room)
            columns = (one[rows].tolist() for one in (short, imbalance, reach, covered))
            for row, mw, needed, each, covers in zip(rows.tolist(), *columns, strict=True):
                if (known := found[row]) is None or mw > abs(known.mw):
                    found[row] = Shortfall(sign * mw, needed, each if covers else None)
    return found


def _total(where: Mask, values: Floats) -> Floats:
    return (values if where.all() and values.ndim == 2 else np.where(where, values, 0.0)).sum(axis=1)


def permitted(circuit: Circuit, state: Energised, ties: list[Tie]) -> Floats:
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

    Units run along the last axis. The move is 0 where the total is negative.
    """
    room = np.where(weight > 0, room, 0.0)
    stops = room / np.where(weight > 0, weight, 1.0)
    order = stops.argsort(axis=-1, kind="stable")
    room, weight = (np.take_along_axis(np.broadcast_to(one, stops.shape), order, -1) for one in (room, weight))
    # Suppose that the first k units have stopped and the others cover the rest. A wrong k gives too small a move.
    given = np.zeros(room.shape)
    room[..., :-1].cumsum(axis=-1, out=given[..., 1:])
    moving = np.maximum(weight[..., ::-1].cumsum(axis=-1)[..., ::-1], 1e-100)
    moves = (total[..., None] - given) / moving
    return np.minimum(moves.max(axis=-1, initial=0.0), stops.max(axis=-1, initial=0.0))
