"""The power flow of a case's own set-points."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.start import dc_angles
from ccopf_dsl.describe.values import listed
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.powerflow.controls import Controls, split
from ccopf_dsl.solve.powerflow.newton import newton
from ccopf_dsl.solve.powerflow.system import System


def own_flow(grid: Grid, base: State, notices: list[str]) -> Point | None:
    """The base state at the case's set-points, or None if no steady state is found."""
    buses, _, generators, lines = grid.study.network.tables
    supply, given = base.supply, grid.set_points()
    holds = np.r_[generators.flags("holds_voltage"), (grid.q_max > grid.q_min)[len(generators) :]]
    at_reference = np.isin(grid.unit_bus, supply.references)
    holding = supply.running & (holds | (at_reference & (grid.per_bus(holds & supply.running) == 0)[grid.unit_bus]))
    asked = np.r_[generators["vm"], lines["vm_from"], lines["vm_to"]]
    vm = given.vm.copy()
    # As in MATPOWER, the last unit at a bus has its way.
    vm[grid.unit_bus[holding]] = asked[holding]
    disputed = np.unique(grid.unit_bus[holding & (abs(asked - vm[grid.unit_bus]) > 1e-9)])
    if len(disputed):
        shown = listed([buses.ids[bus] for bus in disputed])
        notices.append(f"generators at bus {shown} ask for different voltages; the last one's set-point is held")
    scheduled = Point(vm, given.va, given.p * supply.running, given.q * supply.running)
    system, controls = System(grid), Controls(grid, base, scheduled, holding)
    point = next(filter(None, (newton(system, controls, start) for start in _starts(grid, scheduled))), None)
    return point and _dc_ends_first(controls, point)


def _dc_ends_first(controls: Controls, point: Point) -> Point:
    """A DC terminal has no reactive set-point, so it moves as far as it can before a generator leaves its own."""
    grid, q = controls.grid, controls.scheduled.q.copy()
    ends = controls.holding & ~grid.is_generator
    if not ends.any():
        return point

    def moved(at: Mask) -> Floats:
        return split(q[at], grid.unit_bus[at], grid.per_bus(point.q - q), grid.q_min[at], grid.q_max[at])

    q[ends] = np.clip(moved(ends), grid.q_min[ends], grid.q_max[ends])
    q[controls.holding] = moved(controls.holding)
    return evolve(point, q=q)


def _starts(grid: Grid, scheduled: Point) -> Iterator[Point]:
    """The case's own voltages; then flat magnitudes with the angles of a DC power flow."""
    yield scheduled
    # A surplus may be the losses to come, which arise everywhere and not at the reference.
    for spread in (False, True):
        yield evolve(scheduled, va=np.radians(dc_angles(grid.study.network, spread=spread)), vm=np.ones(grid.size))
