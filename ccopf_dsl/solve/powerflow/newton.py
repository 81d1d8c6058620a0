"""Power flows by the kernel's Newton method, for any number of states at once."""

from collections.abc import Sequence
from itertools import repeat
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.kernels import Struct, call_in_lanes
from ccopf_dsl.solve.powerflow.compiled import regulation_struct, states_struct
from ccopf_dsl.solve.powerflow.regulation import Regulation, split
from ccopf_dsl.solve.powerflow.system import System

_LEAST_TOLERANCE = 1e-9
_EARLY_SWITCHING = 5e-4
"""In p.u. Plants may switch early once the mismatch is what so small an error in a typical voltage would cause."""
_DC_ROUNDS, _DC_TOLERANCE = 40, 1e-8


class Flow(NamedTuple):
    point: Point
    power: Complexes | None = None
    """The power into each branch end, if it has been computed."""


def power_flows(
    systems: Sequence[System],
    regulation: Sequence[Regulation],
    tolerance: float = 0.0,
    *,
    early: bool = False,
    powers: bool = False,
    start: Point | None = None,
    mode: Ints | None = None,
) -> list[Flow | None]:
    """Each state's steady state in its own system, or None if none is found. No bus has more mismatch than `tolerance`.

    By default a state starts from its scheduled voltages with every plant holding its voltage, and Newton's method
    converges before any plant switches. Switching `early` is quicker, but finds fewer steady states.
    """
    flows: list[Flow | None] = [None] * len(regulation)
    waiting = {k: one for k, one in enumerate(regulation) if one.state.energised.is_supplied and not one.state.split}
    for _ in range(_DC_ROUNDS):
        if not waiting:
            break
        found = _solved([systems[k] for k in waiting], [*waiting.values()], tolerance, early, powers, start, mode)
        solved, waiting, has_dc_lines = waiting, {}, not systems[0].grid.is_generator.all()
        for (k, one), flow in zip(solved.items(), found, strict=True):
            if flow and has_dc_lines and (again := _with_dc_lines_rescheduled(one, flow.point)):
                waiting[k] = again
            else:
                flows[k] = flow
    return flows


def _solved(
    systems: Sequence[System],
    regulation: Sequence[Regulation],
    tolerance: float,
    early: bool,
    powers: bool,
    start: Point | None,
    mode: Ints | None,
) -> list[Flow | None]:
    system, grid, count, number = systems[0], systems[0].grid, len(regulation), dict[tuple[int, ...], int]()
    alike = [number.setdefault(one.key, len(number)) for one in regulation]
    distinct, which = list(dict(zip(alike, regulation, strict=True)).values()), np.array(alike)
    starts = ((one, start or one.scheduled) for one in distinct)
    structs = [regulation_struct(system, one, at.vm, at.va, one.scheduled.vm, mode) for one, at in starts]
    solved, (vm, va), p = np.zeros(count, bool), np.empty((2, count, grid.size)), np.zeros((count, len(grid.unit_bus)))
    lacking, power = np.zeros(p.shape, complex), np.empty((count, len(system.ends)), complex) if powers else None
    with system.elimination.pivoting() as pivoting:
        flows = Struct(
            "Flows",
            states=states_struct(systems, [one.state for one in regulation]),
            regulation=[structs[k] for k in alike],
            pivoting=pivoting,
            tolerance=max(tolerance, _LEAST_TOLERANCE),
            roughly=_EARLY_SWITCHING * system.elimination.typical_strength * early,
            **{"solved": solved, "vm": vm, "va": va, "p": p, "lacking": lacking, "power": power},
        )
        call_in_lanes("power_flows", flows, count)

    # The kernel says what each bus lacks. Its slack units divide the P among themselves, and its holding units the Q.
    def rows(name: str) -> Floats:
        return np.array(list(map(attrgetter(name), distinct))).take(which, axis=0)

    q, slack, shared = rows("scheduled.q"), rows("state.energised.slack_units"), rows("shared")[:, None]
    for onward in set(shared.ravel().tolist()):
        _divide(grid, p, lacking.real, slack & (shared == onward), rows("grid.p_min"), rows("grid.p_max"), onward)
    _divide(grid, q, lacking.imag, rows("holding"), rows("grid.q_min"), rows("grid.q_max"), onward=False)
    each = zip(solved.tolist(), regulation, vm, va, p, q, repeat(None) if power is None else power, strict=False)
    return [Flow(Point(*at, one.scheduled.settings), own) if done else None for done, one, *at, own in each]  # type: ignore[call-arg]


def _divide(
    grid: Grid, output: Floats, lacking: Floats, moving: Mask, lower: Floats, upper: Floats, onward: bool
) -> None:
    """Adds what each bus lacks to the `output` of its `moving` units."""
    bus = grid.unit_bus
    alone = np.bincount(bus)[bus] == 1
    np.add(output, lacking, out=output, where=moving & alone)
    state, unit = at = np.nonzero(moving & ~alone)
    if len(state):
        _, first, group = np.unique(state * grid.size + bus[unit], return_index=True, return_inverse=True)
        output[at] = split(output[at], group, lacking[at][first], lower[at], upper[at], onward=onward)


def _with_dc_lines_rescheduled(regulation: Regulation, point: Point) -> Regulation | None:
    """A DC line that balances one island must draw that power from another. None once its two ends agree."""
    (from_ends, to_ends), scheduled = regulation.grid.dc_ends, regulation.scheduled
    if not (balancing := regulation.state.energised.slack_units[from_ends]).any():
        return None
    kept = 1 - regulation.grid.study.network.tables.dc_lines["loss1"]
    moved, p = point.p - scheduled.p, scheduled.p.copy()
    sent = np.where(balancing, moved[from_ends] - moved[to_ends] / kept, 0.0)
    p[from_ends] += sent
    p[to_ends] -= sent * kept
    return evolve(regulation, scheduled=evolve(scheduled, p=p)) if abs(sent).max() >= _DC_TOLERANCE else None


def at_limits(regulation: Regulation, mode: Ints) -> Regulation:
    """The same regulation, with the plant of each bus in mode +1 fixed at its Qmax, and in mode −1 at its Qmin."""
    grid = regulation.grid
    side = mode[grid.unit_bus] * regulation.holding
    q = np.select([side > 0, side < 0], [grid.q_max, grid.q_min], regulation.scheduled.q)
    return evolve(regulation, scheduled=evolve(regulation.scheduled, q=q), holding=regulation.holding & (side == 0))
