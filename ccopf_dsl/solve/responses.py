"""How each post-outage state responds to a base point.

Under ties that fix the state, that is a power flow. Under looser ones a power flow is tried first, and
only if it breaks something is the best response optimised for.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.description import MOST_OVERLOAD
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.builder import response
from ccopf_dsl.formulate.member import Member, Penalties
from ccopf_dsl.solve.loading import FAMILIES, family_starts, loading, tie_excess, unit_by_unit, worse_ends
from ccopf_dsl.solve.modes import descend, modes_at
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.powerflow.controls import Controls
from ccopf_dsl.solve.powerflow.newton import switched
from ccopf_dsl.solve.powerflow.system import System

SOFT = Penalties(limits=1.0)
# Ties give way only where no limit could, and the AC equations only where no tie could.
LOOSE = Penalties(limits=1.0, ties=1e3, balance=1e4)
# Up to this many buses, an optimisation for each collapsed state is cheap.
_SMALL = 300
# The mismatch that a power flow may leave, as a share of the check's tolerance.
_MISMATCH = 1 / 200


def loosened(member: Member) -> Member:
    # Ties that fix the state are its definition: it has a steady state under them, or it collapses.
    return evolve(member, penalties=evolve(LOOSE, ties=None) if member.state.tied.determined else LOOSE)


@frozen(eq=False)
class Response:
    point: Point | None
    """None if no steady state was found."""
    limits: Ints
    excess: Floats
    """The limits that are passed, numbered as in `loading`, and by how much."""
    untied: float = 0.0
    """The most by which a tie is broken."""
    by_flow: bool = False
    """Whether `flow_responses` gives this point again."""
    overloaded: bool = False
    """Whether a rating is passed by more than its share allows, which for a small one is less than the tolerance."""

    @property
    def violation(self) -> float:
        return float(self.excess.sum())

    def passes(self, tolerance: float) -> bool:
        worst = max(self.excess.max(initial=0.0), self.untied)
        return self.point is not None and worst <= tolerance / 2 and not self.overloaded

    def rank(self, tolerance: float) -> tuple[bool, float, float]:
        """The lower, the better."""
        return self.point is None, self.untied * (self.untied > tolerance / 2), self.violation


COLLAPSED = Response(None, np.zeros(0, int), np.zeros(0))


def measured(system: System, state: State, base: Point, point: Point | None, *, by_flow: bool = False) -> Response:
    if point is None:
        return COLLAPSED
    grid = system.grid
    loaded = loading(system, state, point)
    excess = unit_by_unit(grid, state, point, worse_ends(grid, loaded.excess))
    limits = np.flatnonzero(excess > 1e-8)
    untied = 0.0 if by_flow and state.tied.determined else tie_excess(state, base, point)
    first, last = family_starts(grid)[FAMILIES.index("rating") :][:2]
    ratings = limits[(limits >= first) & (limits < last)]
    overloaded = bool((excess[ratings] > MOST_OVERLOAD / 2 * loaded.upper[ratings]).any())
    return Response(point, limits, excess[limits], untied, by_flow, overloaded)


def fixed_by_flow(grid: Grid, state: State) -> bool:
    """Whether a power flow says all there is to say about this state."""
    supply, linear = state.supply, grid.linear
    if not state.tied.determined or (supply.balancing & ~grid.is_generator).any():
        return False
    if not len(linear):
        return True
    if (grid.fixed_power_factor & (supply.balancing | (state.tied.weight > 0))).any():
        return False
    # A limit on one of a bus's several units depends on how they split its output.
    in_q, in_p = (units & (grid.per_bus(units) > 1)[grid.unit_bus] for units in (supply.regulating, supply.balancing))
    on_split = abs(linear.q) @ in_q + abs(linear.p) @ in_p
    return not on_split[supply.linear].any()


def is_last_word(grid: Grid, state: State, response: Response) -> bool:
    """Whether no optimisation could improve on a power flow's response."""
    # Switching buses back and forth can miss a steady state, which on a small network is cheap to search for.
    missed = response.point is None and state.tied.switching.any() and grid.size <= _SMALL
    return fixed_by_flow(grid, state) and not missed


def flow_points(flows: OutageFlows, states: Sequence[State], tolerance: float) -> list[Point | None]:
    """The power flow of each state, with its voltages held or switching as its ties say."""
    return [
        _switched(flows, state, held, state.tied.switching)
        for state, held in zip(states, flows.solve(states, tolerance * _MISMATCH), strict=True)
    ]


def _switched(flows: OutageFlows, state: State, point: Point | None, switching: Mask) -> Point | None:
    if not switching.any():
        return point
    return switched(flows.system, Controls.after(flows.system.grid, state, flows.point), switching, point)


def flow_responses(flows: OutageFlows, states: Sequence[State], tolerance: float) -> list[Response]:
    system, base = flows.system, flows.point
    responses = []
    for state, held in zip(states, flows.solve(states, tolerance * _MISMATCH), strict=True):
        ties = state.tied
        found = measured(system, state, base, _switched(flows, state, held, ties.switching), by_flow=True)
        free = state.supply.regulated & np.isinf(ties.vm)
        if (free & ~ties.switching).any() and not found.passes(tolerance):
            other = measured(system, state, base, _switched(flows, state, held, free), by_flow=True)
            found = min(found, other, key=lambda one: one.rank(tolerance))
        responses.append(COLLAPSED if _breaks_dc_line(system.grid, found, tolerance) else found)
    return responses


def _breaks_dc_line(grid: Grid, response: Response, tolerance: float) -> bool:
    """A power flow moves only one end of a DC line that balances an island, which is no steady state."""
    if not grid.linear.physical.any():
        return False
    equations = family_starts(grid)[FAMILIES.index("linear")] + np.flatnonzero(grid.linear.physical)
    return bool((response.excess[np.isin(response.limits, equations)] > tolerance).any())


def best_response(
    optimiser: Optimiser, system: System, base: State, point: Point, state: State, known: Response
) -> Response:
    """The response of least violation that the ties allow, starting from a `known` one."""
    if state.supply.sourceless.any():
        return COLLAPSED
    grid, tolerance = system.grid, optimiser.tolerance
    modes = modes_at(grid, state, point, known.point)
    soft = Member(state, known.point, SOFT, modes)
    for member in (soft, loosened(soft)):
        attempt, _ = descend([member], lambda members: optimiser.run(response(grid, base, point, members[0])))
        if attempt.feasible and imbalance(system, state, attempt.points[1]) <= tolerance / 2:
            found = measured(system, state, point, attempt.points[1])
            return min(found, known, key=lambda one: one.rank(tolerance))
    return known


def imbalance(system: System, state: State, point: Point) -> float:
    """The largest power mismatch at a bus."""
    grid, vm = system.grid, np.nan_to_num(point.vm, nan=1.0)
    drawn = system.drawn(system.flows(vm, np.nan_to_num(point.va), state.opened), vm)
    return float(abs(drawn - grid.per_bus(point.p) - 1j * grid.per_bus(point.q))[state.supply.live].max())
