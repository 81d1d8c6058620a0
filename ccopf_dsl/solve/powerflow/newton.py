"""Power flows by the kernel's Newton method, for any number of states at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.kernels import Struct, call_in_lanes
from ccopf_dsl.solve.powerflow.compiled import regulation_struct, states_struct
from ccopf_dsl.solve.powerflow.regulation import Regulation, split
from ccopf_dsl.solve.powerflow.system import System

_LEAST_TOLERANCE = 1e-9
_EARLY_SWITCHING = 5e-4
"""Plants may switch once the mismatch is as small as this error in a typical bus's voltage would make it."""
_DC_ROUNDS, _DC_TOLERANCE = 40, 1e-8


class Flow(NamedTuple):
    point: Point
    power: Complexes | None = None
    """Into each branch end, if that is known already."""


def power_flows(
    systems: Sequence[System],
    regulation: Sequence[Regulation],
    tolerance: float = 0.0,
    *,
    early: bool = False,
    start: Point | None = None,
    mode: Ints | None = None,
) -> list[Flow | None]:
    """Each state's steady state in its own system, or None if none is found. No bus has more mismatch than `tolerance`.

    By default a state starts from its scheduled voltages with every plant holding, and each set of the plants' modes is
    solved in full. Switching `early`, before the equations are met, is quicker but finds fewer steady states.
    """
    flows: list[Flow | None] = [None] * len(regulation)
    waiting = {k: one for k, one in enumerate(regulation) if one.is_power_flow}
    for _ in range(_DC_ROUNDS):
        if not waiting:
            return flows
        found = _solved([systems[k] for k in waiting], [*waiting.values()], tolerance, early, start, mode)
        solved, waiting = waiting, {}
        for (k, one), flow in zip(solved.items(), found, strict=True):
            if flow and (again := _with_dc_lines_rescheduled(one, flow.point)):
                waiting[k] = again
            else:
                flows[k] = flow
    return flows


def _solved(
    systems: Sequence[System],
    regulation: Sequence[Regulation],
    tolerance: float,
    early: bool,
    start: Point | None,
    mode: Ints | None,
) -> list[Flow | None]:
    system, grid, count = systems[0], systems[0].grid, len(regulation)
    distinct = {one.key: one for one in regulation}
    number = {key: k for k, key in enumerate(distinct)}
    alike, structs = [number[one.key] for one in regulation], []
    for one in distinct.values():
        at = start or one.scheduled
        structs.append(regulation_struct(system, one, at.vm, at.va, one.scheduled.vm, mode))
    solved, (vm, va), p = np.zeros(count, bool), np.empty((2, count, grid.size)), np.zeros((count, len(grid.unit_bus)))
    lacking, power = np.zeros(p.shape, complex), np.empty((count, len(system.ends)), complex)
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

    # The kernel says what each bus lacks. Its slack units and its holding units divide that among themselves.
    each = [
        (one.scheduled.q, one.grid.p_min, one.grid.p_max, one.grid.q_min, one.grid.q_max) for one in distinct.values()
    ]
    q, p_min, p_max, q_min, q_max = np.array(each).transpose(1, 0, 2)[:, alike]
    slack, holding = np.array([(one.state.energised.slack_units, one.holding) for one in distinct.values()])[
        alike
    ].transpose(1, 0, 2)
    shared = np.array([[one.shared] for one in distinct.values()])[alike]
    _divide(grid.unit_bus, p, lacking.real, slack & shared, p_min, p_max, onward=True)
    _divide(grid.unit_bus, p, lacking.real, slack & ~shared, p_min, p_max)
    _divide(grid.unit_bus, q, lacking.imag, holding, q_min, q_max)
    return [
        Flow(Point(vm[k], va[k], p[k], q[k], one.scheduled.settings), power[k]) if solved[k] else None
        for k, one in enumerate(regulation)
    ]


def _divide(
    bus: Ints, output: Floats, lacking: Floats, moving: Mask, lower: Floats, upper: Floats, *, onward: bool = False
) -> None:
    """Adds what each bus lacks to the `output` of its `moving` units."""
    alone = np.bincount(bus)[bus] == 1
    np.add(output, lacking, out=output, where=moving & alone)
    state, unit = at = np.nonzero(moving & ~alone)
    if len(state):
        _, first, group = np.unique(state * (bus.max() + 1) + bus[unit], return_index=True, return_inverse=True)
        output[at] = split(output[at], group, lacking[at][first], lower[at], upper[at], onward=onward)


def _with_dc_lines_rescheduled(regulation: Regulation, point: Point) -> Regulation | None:
    """A DC line that balances an island changes what it draws from another. None once its two ends agree."""
    if not regulation.balancing_dc_lines.any():
        return None
    (from_ends, to_ends), scheduled = regulation.grid.dc_ends, regulation.scheduled
    kept = 1 - regulation.grid.study.network.tables.dc_lines["loss1"]
    moved, p = point.p - scheduled.p, scheduled.p.copy()
    sent = np.where(regulation.balancing_dc_lines, moved[from_ends] - moved[to_ends] / kept, 0.0)
    p[from_ends] += sent
    p[to_ends] -= sent * kept
    return evolve(regulation, scheduled=evolve(scheduled, p=p)) if abs(sent).max() >= _DC_TOLERANCE else None


def at_limits(regulation: Regulation, mode: Ints) -> Regulation:
    """The same regulation, with the plant of each bus in mode +1 fixed at its Qmax, and in mode −1 at its Qmin."""
    grid = regulation.grid
    side = mode[grid.unit_bus] * regulation.holding
    q = np.select([side > 0, side < 0], [grid.q_max, grid.q_min], regulation.scheduled.q)
    return evolve(regulation, scheduled=evolve(regulation.scheduled, q=q), holding=regulation.holding & (side == 0))
