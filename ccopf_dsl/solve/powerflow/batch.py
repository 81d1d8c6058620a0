"""The power flows of the states that follow one parent state."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.powerflow.newton import Flow, power_flows
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.powerflow.system import System

__all__ = ["Flow", "OutageFlows"]

_MISMATCH = 1 / 200
"""The share of the check's tolerance that a power flow may leave as mismatch."""


class OutageFlows:
    """`base` is the parent state, and `point` its solution, from which every power flow starts."""

    def __init__(self, system: System, base: State, point: Point) -> None:
        self.system, self.base, self.point = system.at(point).of(base), base, point

    def regulation(self, states: Sequence[State]) -> list[Regulation]:
        """Each state's regulation under its rule, with no recourse. Most outages share its arrays with others."""
        alike: dict[tuple[int, ...], Regulation] = {}
        found, adjustable = [], bool(self.system.grid.settings)
        for state in states:
            key = id(state.coupled_by), id(state.energised), id(state.origin), id(state.changes) * adjustable
            first = alike.get(key) or alike.setdefault(key, Regulation.after(state.grid, state, self.point))
            found.append(first.of(state))
        return found

    def by_circuit(self, regulation: Sequence[Regulation]) -> Iterator[tuple[System, list[int]]]:
        """Each circuit, with the indices of the states that have it. Those may still open different branches."""
        groups: dict[tuple[int, ...], list[int]] = defaultdict(list)
        base, corrective = self.base, [one for one in self.system.grid.settings if one.corrective]
        for k, one in enumerate(regulation):
            state, at = one.state, one.scheduled.settings
            moved = corrective and any((at[s.name] != self.point[s.name])[state.present(s)].any() for s in corrective)
            own = moved or state.changes is not base.changes or state.grid is not base.grid or one.mismatch is not None
            groups[(id(state.changes), id(state.grid), id(at), id(one.mismatch)) if own else ()].append(k)
        for key, group in groups.items():
            first = regulation[group[0]]
            yield self.system.at(first.scheduled).of(first.state) if key else self.system, group

    def solve(
        self, regulation: Sequence[Regulation], tolerance: float, *, thorough: bool = True, powers: bool = False
    ) -> list[Flow | None]:
        """Each state, well within the `tolerance`, or None where no steady state is found.

        Plants first switch while Newton's method is still converging. Where that fails, a `thorough` solve lets it
        converge before each switching. The branches' `powers` are computed only if they are wanted.
        """
        systems = [self.system] * len(regulation)
        for system, group in self.by_circuit(regulation):
            own = system.given(regulation[group[0]].mismatch)
            for k in group:
                systems[k] = own
        solve = partial(power_flows, tolerance=tolerance * _MISMATCH, powers=powers)
        flows = solve(systems, regulation, early=True)
        again = [k for k, flow in enumerate(flows) if thorough and not flow and regulation[k].switching.any()]
        for k, flow in zip(again, solve([systems[k] for k in again], [regulation[k] for k in again]), strict=True):
            flows[k] = flow
        return flows
