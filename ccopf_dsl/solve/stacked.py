"""The extensive form: some states stacked whole, and solved for the cheapest point of least violation."""

from collections.abc import Sequence

from attrs import astuple, evolve

from ccopf_dsl.formulate.builder import stack
from ccopf_dsl.formulate.member import Member, Modes, Penalties
from ccopf_dsl.solve.loading import tie_excess
from ccopf_dsl.solve.modes import descend, modes_at
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.responses import LOOSE, SOFT, imbalance, loosened
from ccopf_dsl.solve.run import Candidate, Run

STACKABLE = 1500
"""Up to this many buses × states, stacking every state is quicker than screening them."""
PENALTY_LADDER = (1e2, 1e4, 1e6)
"""The price of violation, in multiples of the steepest marginal cost, raised until the violation is least."""


class Stacked:
    """Solves for the states at `positions`, beginning at a candidate that has a response for each."""

    def __init__(self, run: Run, positions: Sequence[int], start: Candidate) -> None:
        self.run, self.start = run, start
        self.positions = [k for k in positions if not run.scene.states[k].supply.sourceless.any()]
        """The states still in the stack: one with no steady state leaves it."""
        self.base = run.base(start.point)

    def solve(self) -> Attempt | None:
        """The best point found, with one copy for each of `positions`; None if the solver gave none."""
        secure = self._best([self.base, *(self.member(k, Penalties()) for k in self.positions)])[0]
        if secure.feasible:
            return secure
        least, members = self.least_violation()
        if not least.feasible:
            return None
        if least.objective <= self.run.tolerance:
            secure = self._solve([evolve(member, penalties=Penalties()) for member in members])[0]
            if secure.converged:
                return secure
        return self._cheapest(least, members)

    def least_violation(self) -> tuple[Attempt, list[Member]]:
        """Whatever it costs. Ties and equations are loosened only to learn which states cannot keep them."""
        members = [self.base, *(self.member(k, SOFT) for k in self.positions)]
        doubtful = [self.start.responses[k].point is None for k in self.positions]
        if not any(doubtful):
            attempt, solved = self._best(members, cost_weight=0)
            if attempt.feasible:
                return attempt, solved
            doubtful = [True] * len(doubtful)
        members[1:] = [loosened(m) if doubt else m for m, doubt in zip(members[1:], doubtful, strict=True)]
        attempt, members = self._best(members, cost_weight=0)
        if not attempt.feasible:
            attempt, members = self._solve([members[0], *map(loosened, members[1:])], cost_weight=0)
        if not attempt.feasible:
            return attempt, members
        kept = {k: self._tightened(m, members[0]) for k, m in zip(self.positions, members[1:], strict=True)}
        self.positions = [k for k, member in kept.items() if member is not None]
        return self._solve([members[0], *filter(None, kept.values())], cost_weight=0)

    def has_steady_state(self) -> bool:
        """Whether some dispatch lets every state keep the AC equations, however far past its limits."""
        members = [loosened(self.member(k, SOFT)) for k in self.positions]
        members = [evolve(m, penalties=Penalties(0.0, m.penalties.ties and 1e-3, 1.0)) for m in members]
        attempt = self._solve([self.base, *members], cost_weight=0)[0]
        system, points = self.run.scene.system, attempt.points[1:]
        worst = max(imbalance(system, member.state, point) for member, point in zip(members, points, strict=True))
        return attempt.feasible and worst <= self.run.tolerance

    def member(self, k: int, penalties: Penalties) -> Member:
        scene, point = self.run.scene, self.start.responses[k].point
        return Member(scene.states[k], point, penalties, modes_at(scene.grid, scene.states[k], self.start.point, point))

    def _cheapest(self, least: Attempt, members: list[Member]) -> Attempt:
        scale = self.run.dearest(self.start.point)
        for step in PENALTY_LADDER:
            attempt = self._solve([priced_at(member, step * scale) for member in members])[0]
            violation = (attempt.objective - self.run.cost(attempt.points[0])) / (step * scale)
            if attempt.feasible and violation <= least.objective * (1 + 1e-4) + self.run.tolerance / 10:
                return attempt
        return least

    def _tightened(self, member: Member, base: Member) -> Member | None:
        """The member with no more slack than it used; None if it found no steady state."""
        assert member.start is not None and base.start is not None
        if imbalance(self.run.scene.system, member.state, member.start) > self.run.tolerance:
            return None
        untied = tie_excess(member.state, base.start, member.start) > self.run.tolerance / 2
        return evolve(member, penalties=evolve(LOOSE, balance=None) if untied else SOFT)

    def _best(self, members: list[Member], cost_weight: float = 1.0) -> tuple[Attempt, list[Member]]:
        """From the candidate; and from scratch as well, if that fails, or is cheap and may find a better optimum."""
        best = self._solve(members, cost_weight)
        rough = any(m.state.tied.piecewise or not m.state.tied.determined for m in members[1:])
        small = self.run.scene.grid.size * len(members) <= STACKABLE
        if (small and (rough or cost_weight)) or best[0].solution.outcome in ("failed", "stopped"):
            other = self._solve(_from_scratch(members), cost_weight)
            return other if other[0].beats(best[0]) else best
        return best

    def _solve(self, members: Sequence[Member], cost_weight: float = 1.0) -> tuple[Attempt, list[Member]]:
        grid, optimiser = self.run.scene.grid, self.run.optimiser
        return descend(members, lambda chosen: optimiser.run(stack(grid, chosen, cost_weight=cost_weight)))


def priced_at(member: Member, price: float) -> Member:
    return evolve(member, penalties=Penalties(*(weight and weight * price for weight in astuple(member.penalties))))


def _from_scratch(members: list[Member]) -> list[Member]:
    return [evolve(m, start=None, modes=m.modes and Modes.unsaturated(m.state)) for m in members]
