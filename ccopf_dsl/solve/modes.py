"""Piecewise ties: solve with each tie on one piece, then move those at a corner to the next piece.

A corner lies on both pieces, so no move makes the answer worse.
"""

from collections.abc import Callable, Sequence

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Ints
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.member import Member, Modes
from ccopf_dsl.solve.optimiser import Attempt

_CORNER = 1e-5
_ROUNDS = 30


def modes_at(grid: Grid, state: State, base: Point, point: Point | None) -> Modes | None:
    """The pieces that a power flow's answer lies on; None for a state without piecewise ties."""
    ties = state.tied
    if not ties.piecewise:
        return None
    if point is None:
        return Modes.unsaturated(state)
    sag, moved = np.nan_to_num(base.vm - point.vm), point.p - base.p
    voltage = np.sign(sag).astype(int) * (ties.switching & (abs(sag) > 1e-7))
    output = np.zeros(len(moved), int)
    island = state.supply.island[grid.unit_bus]
    for one in np.unique(island[ties.sharing]):
        units = ties.sharing & (island == one)
        side = 1 if moved[units].sum() >= 0 else -1
        room = grid.p_max - point.p if side > 0 else point.p - grid.p_min
        shares = units & (ties.weight > 0)
        output[shares & (room <= 1e-7)] = side
        if output[shares].all():
            output[units & state.supply.balancing] = 2 * side
    return Modes(voltage, output)


def descend(members: Sequence[Member], solve: Callable[[Sequence[Member]], Attempt]) -> tuple[Attempt, list[Member]]:
    """The best of `solve` over the pieces within reach, and the members, started at that answer."""
    best = solve(members)
    for _ in range(_ROUNDS):
        if not best.feasible:
            return best, list(members)
        points = best.points
        members = [evolve(m, start=point) for m, point in zip(members, points[-len(members) :], strict=True)]
        turned = [_turned(best.stack.grid, points[0], member) for member in members]
        if all(new is old for new, old in zip(turned, members, strict=True)):
            break
        attempt = solve(turned)
        if not attempt.beats(best):
            break
        best, members = attempt, turned
    return best, list(members)


def _turned(grid: Grid, base: Point, member: Member) -> Member:
    """The member with each tie that sits at a corner moved to its other piece."""
    if member.modes is None or member.start is None:
        return member
    state, point, modes = member.state, member.start, member.modes
    below, above = (
        grid.per_bus(np.where(state.supply.regulating, room, 0))
        for room in (grid.q_max - point.q, point.q - grid.q_min)
    )
    at_max, at_min = (below < _CORNER) & (modes.voltage != 1), (above < _CORNER) & (modes.voltage != -1)
    corner = state.tied.switching & (abs(point.vm - base.vm) < _CORNER / 10)
    voltage = np.where(corner, np.select([at_max, at_min], [1, -1], 0), modes.voltage)
    output = _turned_outputs(grid, state, base, point, modes.output)
    if np.array_equal(voltage, modes.voltage) and np.array_equal(output, modes.output):
        return member
    return evolve(member, modes=Modes(voltage, output))


def _turned_outputs(grid: Grid, state: State, base: Point, point: Point, mode: Ints) -> Ints:
    ties, output = state.tied, mode.copy()
    island, moved = state.supply.island[grid.unit_bus], point.p - base.p
    for one in np.unique(island[ties.sharing]):
        units = ties.sharing & (island == one)
        shares, balancing = units & (ties.weight > 0), units & state.supply.balancing
        if (covering := units & (abs(mode) == 2)).any():
            side = mode[covering][0] // 2
            edge = np.where(shares, grid.p_max if side > 0 else grid.p_min, base.p)
            if abs(point.p - edge)[balancing].sum() > _CORNER:
                continue
            output[balancing] = side * shares[balancing]
        due = (moved[shares] / ties.weight[shares])[np.argmax(abs(moved[shares]) / ties.weight[shares])] * ties.weight
        corner = shares & (abs(due - moved) < _CORNER)
        at_max, at_min = grid.p_max - point.p < _CORNER, point.p - grid.p_min < _CORNER
        stopped = np.select([at_max & (due > -_CORNER), at_min & (due < _CORNER)], [1, -1], 0)
        output[corner] = np.where(mode == 0, stopped, 0)[corner]
        if abs(output[shares].sum()) == shares.sum():
            output[balancing] = 2 * output[shares][0]
    return output
