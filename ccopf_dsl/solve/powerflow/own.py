"""The power flow of a case's own set-points."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.start import dc_angles
from ccopf_dsl.describe.values import listed
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.powerflow.newton import newton, switched
from ccopf_dsl.solve.powerflow.regulation import Regulation, split
from ccopf_dsl.solve.powerflow.system import System


def own_flow(grid: Grid, base: State, notices: list[str], *, reactive_limits: bool = False) -> Point | None:
    """The base state at the case's set-points, or None if no steady state is found."""
    buses, _, generators, lines = grid.study.network.tables
    energised, given = base.energised, grid.set_points()
    holds = energised.running & np.r_[generators.flags("holds_voltage"), (grid.q_max > grid.q_min)[len(generators) :]]
    holds |= (
        energised.slack_units & (grid.per_bus(holds) == 0)[grid.unit_bus] & (grid.is_generator | energised.pv_units)
    )
    asked = np.r_[generators["vm"], lines["vm_from"], lines["vm_to"]]
    vm = given.vm.copy()
    # As in MATPOWER, the last unit at a bus has its way.
    vm[grid.unit_bus[holds]] = asked[holds]
    disputed = np.unique(grid.unit_bus[holds & (abs(asked - vm[grid.unit_bus]) > 1e-9)])
    if len(disputed):
        shown = listed([buses.ids[bus] for bus in disputed])
        notices.append(f"generators at bus {shown} ask for different voltages; the last one's set-point is held")
    # A unit with no reactive range moves only if its bus has no other to hold the voltage.
    holding = holds & (energised.pv_units | ~energised.pv_buses[grid.unit_bus])
    scheduled = evolve(given, vm=vm, p=given.p * energised.running, q=given.q * energised.running)
    system, regulation = System(grid), Regulation(grid, _with_one_slack(grid, base), scheduled, holding)
    point = next(filter(None, (newton(system, regulation, start) for start in _starts(grid, scheduled))), None)
    if reactive_limits:
        limited = grid.per_bus(holding) > 0
        # An island's last source cannot let its voltage go; it then holds on, and shows as past its limit.
        others = limited & ~np.isin(np.arange(grid.size), energised.slack_buses)
        point = switched(system, regulation, limited, point) or switched(system, regulation, others, point)
    return point and _dc_ends_first(regulation, point)


def _with_one_slack(grid: Grid, base: State) -> State:
    """As in other power flows, the first generator that can takes its bus's whole imbalance."""
    units = np.flatnonzero(base.energised.slack_units & grid.is_generator)
    slack_units = base.energised.slack_units & ~grid.is_generator
    slack_units[units[np.unique(grid.unit_bus[units], return_index=True)[1]]] = True
    return evolve(base, energised=evolve(base.energised, slack_units=slack_units))


def _dc_ends_first(regulation: Regulation, point: Point) -> Point:
    """A DC terminal has no reactive set-point, so it moves as far as it can before a generator leaves its own."""
    grid, q = regulation.grid, regulation.scheduled.q.copy()
    ends = regulation.holding & ~grid.is_generator
    if not ends.any():
        return point

    def moved(at: Mask) -> Floats:
        return split(q[at], grid.unit_bus[at], grid.per_bus(point.q - q), grid.q_min[at], grid.q_max[at])

    q[ends] = np.clip(moved(ends), grid.q_min[ends], grid.q_max[ends])
    q[regulation.holding] = moved(regulation.holding)
    return evolve(point, q=q)


def _starts(grid: Grid, scheduled: Point) -> Iterator[Point]:
    """The case's own voltages; then flat magnitudes with the angles of a DC power flow."""
    yield scheduled
    # A surplus may be the losses to come, which arise everywhere and not at the reference.
    for spread in (False, True):
        yield evolve(scheduled, va=np.radians(dc_angles(grid.study.network, spread=spread)), vm=np.ones(grid.size))
