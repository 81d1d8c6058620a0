"""The power flows of the states that follow one parent state."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.powerflow.newton import Flow, power_flows
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.powerflow.system import System

__all__ = ["Flow", "OutageFlows"]

_MISMATCH = 1 / 200
"""The share of the check's tolerance that a power flow may leave as mismatch."""

Groups: TypeAlias = list[tuple[System, list[int]]]
"""Each circuit, with the indices of the states that have it. Those states may still open different branches."""


class OutageFlows:
    """`base` is the parent state, and `point` its solution, from which every power flow starts."""

    def __init__(self, system: System, base: State, point: Point) -> None:
        self.system, self.base, self.point = system.at(point).of(base), base, point

    def regulation(self, states: Sequence[State]) -> list[Regulation]:
        """Each state as its coupling rule has it, with no recourse. Most outages share all of that with others."""
        alike: dict[tuple[int, ...], Regulation] = {}
        found, adjustable = [], bool(self.system.grid.settings)
        for state in states:
            key = id(state.coupled_by), id(state.energised), id(state.origin), id(state.changes) * adjustable
            first = alike.get(key) or alike.setdefault(key, Regulation.after(state.grid, state, self.point))
            found.append(first.of(state))
        return found

    def by_circuit(self, regulation: Sequence[Regulation]) -> Groups:
        groups: dict[tuple[int, ...] | None, list[int]] = defaultdict(list)
        base, own = self.base, [one for one in self.system.grid.settings if one.corrective]
        for k, one in enumerate(regulation):
            state, at = one.state, one.scheduled.settings
            moved = own and any((at[s.name] != self.point[s.name])[state.present(s)].any() for s in own)
            if moved or state.changes is not base.changes or state.grid is not base.grid or one.mismatch is not None:
                groups[id(state.changes), id(state.grid), id(at), id(one.mismatch)].append(k)
            else:
                groups[None].append(k)
        firsts = ((key, regulation[group[0]], group) for key, group in groups.items())
        return [
            (self.system.at(one.scheduled).of(one.state) if key else self.system, group) for key, one, group in firsts
        ]

    def solve(
        self, regulation: Sequence[Regulation], tolerance: float, groups: Groups | None = None, *, thorough: bool = True
    ) -> list[Flow | None]:
        """Each state, well within the `tolerance`, or None where no steady state is found.

        A caller that has the states' `groups` gets their branches' powers too. Plants first switch while Newton's
        method is still converging. Where that fails, a `thorough` solve lets it converge before each switching.
        """
        systems = [self.system] * len(regulation)
        for system, group in self.by_circuit(regulation) if groups is None else groups:
            own = system.given(regulation[group[0]].mismatch)
            for k in group:
                systems[k] = own
        solve = partial(power_flows, tolerance=tolerance * _MISMATCH, powers=groups is not None)
        flows = solve(systems, regulation, early=True)
        again = [k for k, flow in enumerate(flows) if thorough and not flow and regulation[k].switching.any()]
        for k, flow in zip(again, solve([systems[k] for k in again], [regulation[k] for k in again]), strict=True):
            flows[k] = flow
        return flows
