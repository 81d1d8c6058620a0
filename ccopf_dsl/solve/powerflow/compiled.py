"""Systems and states as the kernels take them, and the derivatives that the kernels give."""

from collections.abc import Sequence

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.kernels import Struct, call, call_in_lanes
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.powerflow.system import System


def stacked(points: Sequence[Point]) -> Point:
    return Point.of({name: np.array([one[name] for one in points]) for name in ("vm", "va", "p", "q")})


def adjoints(system: System, regulation: Sequence[Regulation], at: Point, of: Ints, right: Floats) -> Floats:
    """Solves Jᵀx = b for each row b of `right`. The solution is NaN where the Jacobian J is singular.

    `of` says which state's Jacobian each row needs, in rising order, and `at` has the states' voltages.
    """
    solved, count = np.array(right, float, order="C"), len(regulation)
    given = [regulation_struct(system, one, vm, va, vm) for one, vm, va in zip(regulation, at.vm, at.va, strict=True)]
    with system.elimination.pivoting() as pivoting:
        states = states_struct([system] * count, [one.state for one in regulation])
        rows = {"rows": len(of), "first_row": _first_rows(of, count), "right": solved}
        call_in_lanes("adjoints", Struct("Adjoints", states=states, pivoting=pivoting, regulation=given, **rows), count)
    return solved


def branch_slopes(system: System, states: Sequence[State], at: Point, of: Ints, weights: Floats) -> Floats:
    """The derivatives of the weighted sum of the powers into each branch, for each row of weights on P and then Q.

    They are with respect to the angle across the branch, and to the magnitudes at its from bus and at its to bus.
    """
    slopes, given = np.empty((len(weights), 3, len(system.branches))), states_struct([system] * len(states), states)
    rows = {"rows": len(of), "first_row": _first_rows(of, len(states)), "weights": weights, "slopes": slopes}
    call("branch_slopes", Struct("Slopes", states=given, vm=at.vm, va=at.va, **rows))
    return slopes


def _first_rows(of: Ints, count: int) -> Ints:
    return np.searchsorted(of, np.arange(count + 1)).astype(np.int64)


def states_struct(systems: Sequence[System], states: Sequence[State]) -> Struct:
    circuits, opened = {system: _circuit_struct(system) for system in set(systems)}, [one.opened for one in states]
    return Struct(
        "States",
        pattern=systems[0].elimination.struct,
        count=len(states),
        openings=sum(map(len, opened)),
        circuit=[circuits[system] for system in systems],
        first_opened=np.cumsum([0, *map(len, opened)], dtype=np.int64),
        opened=np.concatenate(opened, dtype=np.int64),
    )


def _circuit_struct(system: System) -> Struct:
    ends, curves = system.ends, system.curves
    return Struct(
        "Circuit",
        pattern=system.elimination.struct,
        yff=ends.yff,
        yft=ends.yft,
        load=system.load,
        current=system.current,
        shunt=system.shunt,
        hinges=len(curves.bus),
        hinge_bus=_indices(curves.bus),
        hinge_vm=curves.vm,
        slope=curves.slope,
        curvature=curves.curvature,
    )


def regulation_struct(
    system: System, one: Regulation, vm: Floats, va: Floats, set_point: Floats, mode: Ints | None = None
) -> Struct:
    """Newton's method starts from the voltages `vm` and `va`, with each bus's plant in its `mode`."""
    energised, remote = one.state.energised, system.elimination.has_links
    return Struct(
        "Regulation",
        pattern=system.elimination.struct,
        live=energised.live,
        island=_indices(energised.island),
        slacks=len(energised.slack_buses),
        slack_bus=_indices(energised.slack_buses),
        anchors=len(energised.anchors),
        anchor_bus=_indices(energised.anchors),
        switching=one.switching,
        holding=one.holding,
        p=one.scheduled.p,
        q=one.scheduled.q,
        q_min=one.grid.q_min,
        q_max=one.grid.q_max,
        governors=one.governors,
        set_point=set_point,
        vm=vm,
        va=va,
        target=_indices(one.plants.target) if remote else None,
        share=one.plants.weight.astype(float) if remote else None,
        mode=None if mode is None else _indices(mode),
    )


def _indices(values: Ints) -> Ints:
    return values.astype(np.int64, casting="safe", copy=False)
