"""The power flow of a case's own set-points."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.start import dc_angles
from ccopf_dsl.describe.values import listed
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.plants import Plants
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.powerflow.newton import at_limits, power_flows
from ccopf_dsl.solve.powerflow.regulation import Regulation, split
from ccopf_dsl.solve.powerflow.system import System

_LOW_VOLTAGE = 0.7


def own_flow(system: System, base: State, notices: list[str], *, reactive_limits: bool = False) -> Point | None:
    """The base state at the case's set-points, or None if no steady state is found."""
    grid, generators = system.grid, system.grid.study.network.tables.generators
    energised, given = base.energised, grid.set_points()
    holds = energised.running & np.r_[generators.flags("holds_voltage"), (grid.q_max > grid.q_min)[len(generators) :]]
    holds |= (
        energised.slack_units & (grid.per_bus(holds) == 0)[grid.unit_bus] & (grid.is_generator | energised.pv_units)
    )
    # A unit with no reactive range moves only if its bus has no other to hold the voltage.
    holding = holds & (energised.pv_units | ~energised.plants.present[grid.unit_bus])
    plants = Plants.of(grid, holding, grid.routes.intact)
    vm = _set_voltages(grid, plants, holds, given.vm, notices)
    scheduled = evolve(given, vm=vm, p=given.p * energised.running, q=given.q * energised.running)
    state = _with_one_slack(grid, evolve(base, energised=evolve(energised, plants=plants, pv_units=holding)))
    regulation = Regulation(grid, state, scheduled, holding)

    def switched(buses: Mask, start: Point | None, mode: Ints | None = None) -> Point | None:
        return _flow(system, evolve(regulation, switching=buses), start, mode)

    point, mode = None, _saved_modes(grid, holding, scheduled)
    if mode.any() and (start := _highest(system, at_limits(regulation, mode))):
        point = switched(plants.regulated if reactive_limits else plants.total(abs(mode)) > 0, start, mode)
    if point is None:
        point = _highest(system, regulation)
        if reactive_limits:
            # If that fails, the slack buses keep their voltages, and the check reports their reactive limits.
            others = plants.regulated & ~np.isin(np.arange(grid.size), plants.target[energised.slack_buses])
            point = switched(plants.regulated, point) or switched(others, point)
    return point and _dc_ends_first(regulation, point)


def _flow(system: System, regulation: Regulation, start: Point | None, mode: Ints | None = None) -> Point | None:
    (flow,) = power_flows([system], [regulation], start=start, mode=mode)
    return flow.point if flow else None


def _set_voltages(grid: Grid, plants: Plants, holds: Mask, saved: Floats, notices: list[str]) -> Floats:
    buses, _, generators, lines = grid.study.network.tables
    asked, at, vm = np.r_[generators["vm"], lines["vm_from"], lines["vm_to"]], grid.regulated_bus, saved.copy()
    asking = holds & (at == plants.target[grid.unit_bus])
    # As in MATPOWER, the last unit's set-point counts where several regulate one bus.
    vm[at[asking]] = asked[asking]
    if len(disputed := np.unique(at[asking & (abs(asked - vm[at]) > 1e-9)])):
        shown = listed([buses.ids[bus] for bus in disputed])
        notices.append(f"generators at bus {shown} ask for different voltages; the last one's set-point is held")
    return vm


def _saved_modes(grid: Grid, holding: Mask, scheduled: Point) -> Ints:
    """+1 for a plant that the case saved at its Qmax, and −1 at its Qmin."""
    marked = holding & grid.is_generator
    marked[grid.is_generator] &= grid.study.network.tables.generators.flags("at_q_limit")
    above, below = grid.reactive_room(scheduled.q, holding)
    return np.where(above <= below, 1, -1) * ((grid.per_bus(marked) > 0) & np.isfinite(np.minimum(above, below)))


def _highest(system: System, regulation: Regulation) -> Point | None:
    """Tries further starts if the voltages are so low that the solution may lie on the lower half of a PV curve."""
    found = []
    for start in _starts(regulation.grid, regulation.scheduled):
        if point := _flow(system, regulation, start):
            found.append((round(np.nanmin(point.vm, initial=1.0), 6), point))
            if found[-1][0] > _LOW_VOLTAGE:
                break
    return max(found, key=lambda one: one[0])[1] if found else None


def _with_one_slack(grid: Grid, base: State) -> State:
    """As in other programs, only the first suitable generator at a slack bus takes the imbalance."""
    units = np.flatnonzero(base.energised.slack_units & grid.is_generator)
    slack_units = base.energised.slack_units & ~grid.is_generator
    slack_units[units[np.unique(grid.unit_bus[units], return_index=True)[1]]] = True
    return evolve(base, energised=evolve(base.energised, slack_units=slack_units))


def _dc_ends_first(regulation: Regulation, point: Point) -> Point:
    """At a shared bus, a DC terminal gives reactive power first, since only the generators have a set-point for it."""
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
    yield evolve(scheduled, vm=grid.set_points().vm)
    # A surplus of generation may be meant for the losses, so the second DC power flow spreads it over all buses.
    for spread in (False, True):
        yield evolve(scheduled, va=np.radians(dc_angles(grid.study.network, spread=spread)), vm=np.ones(grid.size))
