"""An active-set method for piecewise coupling constraints: solve with each on one piece, then move each that ends at a
corner to its next piece.

A corner lies on both pieces, so no move makes the answer worse.
"""

from collections.abc import Callable, Sequence

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.options import COUPLING_SCALES, ActiveSet, StateOptions
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.tuning import NOISE

_CORNER = 100 * NOISE


def active_set_at(state: State, base: Point, point: Point | None, radius: float = 0.0) -> ActiveSet | None:
    """The pieces that a power flow's answer lies on; None for a state without piecewise coupling constraints."""
    grid, coupling = state.grid, state.coupling
    if not coupling.piecewise:
        return None
    if point is None:
        return ActiveSet.unsaturated(state)
    sag, moved = np.nan_to_num(base.vm - point.vm), point.p - base.p
    voltage = np.sign(sag).astype(int) * (coupling.switching & (abs(sag) > max(NOISE, radius / COUPLING_SCALES["vm"])))
    if len((plants := state.energised.plants).remote):
        at_max, at_min, behind = _plant_limits(grid, state, base, point)
        stopped = np.select([at_max & (behind > NOISE), at_min & (behind < -NOISE)], [1, -1], 0)
        voltage = np.where(voltage[plants.target] != 0, voltage[plants.target], stopped)
        voltage *= plants.present & coupling.switching[plants.target]
    output = np.zeros(len(moved), int)
    island = state.energised.island[grid.unit_bus]
    for one in np.unique(island[coupling.sharing]):
        units = coupling.sharing & (island == one)
        side = 1 if moved[units].sum() >= 0 else -1
        room = grid.p_max - point.p if side > 0 else point.p - grid.p_min
        shares = units & (coupling.weight > 0)
        output[shares & (room <= NOISE)] = side
        if output[shares].all():
            output[units & state.energised.slack_units] = 2 * side
    if radius and abs(output).max() == 1:
        output[abs(due_shares(state, base, point) - moved) < radius] = 0
    return ActiveSet(voltage, output)


def due_shares(state: State, base: Point, point: Point) -> Floats:
    """What each unit would add to its output if it had no limit, by the share of the unit that has gone furthest."""
    weight, island = state.coupling.weight, state.energised.island[state.grid.unit_bus]
    own, level = (point.p - base.p) / np.where(weight > 0, weight, np.inf), np.zeros(island.max(initial=0) + 1)
    order = np.argsort(abs(own), kind="stable")
    level[island[order]] = own[order]
    return level[island] * weight


def unmet(state: State, base: Point, point: Point) -> Floats:
    """How far each switching voltage, and then each shared output, is from its set-point or share, in p.u. of power."""
    sag = np.nan_to_num(base.vm - point.vm) * state.coupling.switching * state.energised.plants.present
    short = (due_shares(state, base, point) - (point.p - base.p)) * (state.coupling.weight > 0)
    return abs(np.r_[COUPLING_SCALES["vm"] * sag, short])


def descend(
    states: Sequence[StateOptions],
    solve: Callable[[Sequence[StateOptions]], Attempt],
    gain: float = 0.0,
    most: int = 100,
    enough: float = -np.inf,
) -> Attempt:
    """The best attempt of `solve` over the pieces within reach.

    It stops after the `most` moves, after a move that gains less than the share `gain`, or at an objective of `enough`.
    """
    best = solve(states)
    for _ in range(most):
        if not best.feasible or best.objective <= enough:
            break
        states = [evolve(one, start=best.point(one.state.position)) for one in states]
        moved = [turned(best.parent_point(one.state.position), one) if one.active_set else one for one in states]
        if all(new is old for new, old in zip(moved, states, strict=True)):
            break
        attempt = solve(moved)
        if not attempt.beats(best):
            break
        best, states, before = attempt, moved, best.objective
        if before - best.objective < gain * abs(before):
            break
    return best


def turned(base: Point, options: StateOptions) -> StateOptions:
    """The state with each coupling constraint that sits at a corner moved to its other piece."""
    if options.active_set is None or options.start is None:
        return options
    state, grid, point, active_set = options.state, options.state.grid, options.start, options.active_set
    plants, (at_max, at_min, behind) = state.energised.plants, _plant_limits(grid, state, base, point)
    at_max, at_min = at_max & (active_set.voltage != 1), at_min & (active_set.voltage != -1)
    corner = (state.coupling.switching & (abs(point.vm - base.vm) < _CORNER / 10))[plants.target]
    corner &= plants.present & (abs(behind) < _CORNER)
    voltage = np.where(corner, np.select([at_max, at_min], [1, -1], 0), active_set.voltage)
    output = _turned_outputs(grid, state, base, point, active_set.output)
    if np.array_equal(voltage, active_set.voltage) and np.array_equal(output, active_set.output):
        return options
    return evolve(options, active_set=ActiveSet(voltage, output))


def _plant_limits(grid: Grid, state: State, base: Point, point: Point) -> tuple[Mask, Mask, Floats]:
    """The plants at their Qmax, those at their Qmin, and how far each lags its share of its group's reactive output."""
    below, above = grid.reactive_room(point.q, state.energised.pv_units)
    moved = grid.per_bus(np.where(state.energised.pv_units, point.q - base.q, 0))
    return below < _CORNER, above < _CORNER, state.energised.plants.behind(moved, np.minimum(below, above) >= _CORNER)


def _turned_outputs(grid: Grid, state: State, base: Point, point: Point, mode: Ints) -> Ints:
    coupling, output = state.coupling, mode.copy()
    island, moved = state.energised.island[grid.unit_bus], point.p - base.p
    for one in np.unique(island[coupling.sharing]):
        units = coupling.sharing & (island == one)
        shares, slack_units = units & (coupling.weight > 0), units & state.energised.slack_units
        if (covering := units & (abs(mode) == 2)).any():
            side = mode[covering][0] // 2
            edge = np.where(shares, grid.p_max if side > 0 else grid.p_min, base.p)
            if abs(point.p - edge)[slack_units].sum() > _CORNER:
                continue
            output[slack_units] = side * shares[slack_units]
        due = (moved[shares] / coupling.weight[shares])[
            np.argmax(abs(moved[shares]) / coupling.weight[shares])
        ] * coupling.weight
        corner = shares & (abs(due - moved) < _CORNER)
        at_max, at_min = grid.p_max - point.p < _CORNER, point.p - grid.p_min < _CORNER
        stopped = np.select([at_max & (due > -_CORNER), at_min & (due < _CORNER)], [1, -1], 0)
        output[corner] = np.where(mode == 0, stopped, 0)[corner]
        if abs(output[shares].sum()) == shares.sum():
            output[slack_units] = 2 * output[shares][0]
    return output
