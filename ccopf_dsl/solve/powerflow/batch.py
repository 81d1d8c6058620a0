"""Many outage power flows at once. The kernel solves nearly all, and Newton's method with pivoting gets the rest."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ccopf_dsl.arrays import Complexes
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.powerflow.compiled import Outcome, power_flows
from ccopf_dsl.solve.powerflow.newton import newton, switched
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.tuning import SMALL_NETWORK

_MISMATCH = 1 / 200


class Flow(NamedTuple):
    point: Point
    power: Complexes | None = None
    """Into each branch end, if that came with it."""


class OutageFlows:
    """Power flows around one base point."""

    def __init__(self, system: System, base: State, point: Point) -> None:
        self.system, self.base, self.point = system.at(point), base, point

    def regulation(self, states: Sequence[State]) -> list[Regulation]:
        """Each state as its ties have it, with no corrective move."""
        # Most outages leave the same units running, and share all that follows from that.
        shared = {id(state.ties): state for state in states}
        alike = {key: Regulation.after(self.system.grid, state, self.point) for key, state in shared.items()}
        return [alike[id(state.ties)].of(state) for state in states]

    def by_circuit(self, regulation: Sequence[Regulation]) -> Iterator[tuple[System, list[int]]]:
        """The positions of the states that have the same circuit, and its system."""
        groups, settings = defaultdict(list), self.system.grid.settings
        for k, one in enumerate(regulation):
            at = one.scheduled.settings
            same = all((at[s.name] == self.point[s.name])[one.state.present(s)].all() for s in settings if s.corrective)
            groups[-1 if same and one.state.changes is None and one.mismatch is None else k].append(k)
        for key, group in groups.items():
            yield self.system if key < 0 else self.system.at(regulation[key].scheduled).of(regulation[key].state), group

    def solve(self, regulation: Sequence[Regulation], tolerance: float, *, thorough: bool = True) -> list[Flow | None]:
        """Each state, well within the `tolerance`; None where no steady state is found.

        Unless `thorough`, what the kernel fails on gets no second try.
        """
        flows: list[Flow | None] = [None] * len(regulation)
        for circuit, members in self.by_circuit(regulation):
            system, group = (
                circuit.given(regulation[members[0]].mismatch),
                [k for k in members if not regulation[k].state.split],
            )
            outcomes = dict.fromkeys(group, Outcome.UNDECIDED)
            if quick := [k for k in group if _ordinary(regulation[k])]:
                outcome, at, power = power_flows(system, [regulation[k] for k in quick], tolerance * _MISMATCH)
                outcomes.update(zip(quick, outcome.tolist(), strict=True))
                for k, *values, ends in zip(quick, at.vm, at.va, at.p, at.q, power, strict=True):
                    flows[k] = Flow(Point(*values, regulation[k].scheduled.settings), ends)  # type: ignore[call-arg]
            for k in (k for k in group if outcomes[k] != Outcome.SOLVED):
                again = outcomes[k] == Outcome.UNDECIDED or system.grid.size <= SMALL_NETWORK
                flows[k] = _alone(system, regulation[k]) if (again and thorough) or k not in quick else None
        return flows


def _ordinary(regulation: Regulation) -> bool:
    energised = regulation.state.energised
    return not (energised.sourceless.any() or energised.slack_units[regulation.grid.dc_ends[0]].any())


def _alone(system: System, regulation: Regulation) -> Flow | None:
    point = newton(system, regulation, regulation.scheduled)
    if regulation.switching.any():
        point = switched(system, regulation, regulation.switching, point)
    return Flow(point) if point else None
