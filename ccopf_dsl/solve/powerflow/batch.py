"""The power flows of the states that follow one parent state."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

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
        """Each state as its coupling rule has it, with no corrective action."""
        # Most outages leave the same units running, and share all that follows from that.
        grid = self.system.grid
        keys = [(id(one.coupled_by), id(one.energised), id(one.changes) if grid.settings else 0) for one in states]
        alike = {
            key: Regulation.after(state.grid, state, self.point)
            for key, state in dict(zip(keys, states, strict=True)).items()
        }
        return [alike[key].of(state) for key, state in zip(keys, states, strict=True)]

    def by_circuit(self, regulation: Sequence[Regulation]) -> Iterator[tuple[System, list[int]]]:
        """Each system, with the positions of the states that have it. Those may still open different branches."""
        groups, corrective = defaultdict(list), [one for one in self.system.grid.settings if one.corrective]
        for k, one in enumerate(regulation):
            at, changes, grid = one.scheduled.settings, one.state.changes, one.state.grid
            same = all((at[s.name] == self.point[s.name])[one.state.present(s)].all() for s in corrective)
            as_parent = same and changes is self.base.changes and grid is self.base.grid and one.mismatch is None
            groups[None if as_parent else (id(changes), id(grid), id(at), id(one.mismatch))].append(k)
        for key, group in groups.items():
            first = regulation[group[0]]
            yield self.system if key is None else self.system.at(first.scheduled).of(first.state), group

    def solve(self, regulation: Sequence[Regulation], tolerance: float, *, thorough: bool = True) -> list[Flow | None]:
        """Each state, well within the `tolerance`; None where no steady state is found.

        Plants switch early at first. Where that fails, a `thorough` solve tries the slower way.
        """
        systems = [self.system] * len(regulation)
        for system, group in self.by_circuit(regulation):
            own = system.given(regulation[group[0]].mismatch)
            for k in group:
                systems[k] = own
        flows = power_flows(systems, regulation, tolerance * _MISMATCH, early=True)
        again = [k for k, flow in enumerate(flows) if thorough and not flow and regulation[k].switching.any()]
        found = power_flows([systems[k] for k in again], [regulation[k] for k in again], tolerance * _MISMATCH)
        for k, flow in zip(again, found, strict=True):
            flows[k] = flow
        return flows
