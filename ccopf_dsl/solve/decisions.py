"""The search's decisions about single states, and the states that result from them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.nodes import Action, events_among
from ccopf_dsl.describe.stages import after_actions
from ccopf_dsl.expand.quantities import Range
from ccopf_dsl.expand.states import State, outage_states
from ccopf_dsl.solve.recourse import free_voltages, redispatches
from ccopf_dsl.verify.check import CheckedState

_EFFORTS = {"p": 1.0, "vm": 2.0, "q": 0.1, "shed": 0.0}
"""What moving each set-point by one p.u. counts as, in p.u. of redispatch. A control counts as an output does."""


class Decision(NamedTuple):
    actions: tuple[Action, ...] = ()
    """What is switched or fired."""
    units: tuple[int, ...] = ()
    """The units in order of preference. As many as the rule allows may move, and with none listed all may."""
    insisted: bool = False
    """Whether the schemes' firing is fixed, so that the parent state has to keep their conditions as they are."""
    guards: tuple[tuple[int, float, float], ...] = ()
    """The bounds on this state that fix its children's firing: each is a row of `Grid.linear`, and its two ends."""


def as_taken(states: Sequence[CheckedState], base: int = 0) -> dict[int, Decision]:
    """The decisions behind the checked states of one tree."""
    return {k: Decision(steps) for k, one in enumerate(states, base) if (steps := events_among(one.actions))}


@frozen(eq=False)
class Decisions:
    """With a `root`, the search covers only states below that one, and prefers few and small moves."""

    by_state: Mapping[int, Decision] = field(factory=dict)
    root: int | None = None
    outputs: Range | None = None
    """Below the root: what the units can sustain, if that is less than their range."""
    states: dict[int, State] = field(factory=dict, init=False)
    """A cache of the states that differ from the study's own, or that lie below the root."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Decisions, (self.by_state, self.root, self.outputs)

    def __getitem__(self, position: int) -> Decision:
        return self.by_state.get(position, Decision())

    def state(self, plain: State, parent: State | None, base: State) -> State:
        """The `plain` state with its decision applied. `parent` has its own applied, and `base` is their base state."""
        state, decision = plain, self[plain.position]
        if parent is not None and plain.outage is not None:
            node = after_actions(plain.grid.study, plain.outage, parent.outage, decision.actions)
            if node is not plain.outage:
                place = {name: getattr(plain, name) for name in ("name", "position", "parent", "depth", "has_children")}
                state = evolve(next(outage_states(plain.grid, base, [node])), **place)
            state = restricted(state, decision.units) if decision.units else state
            state = self._below_root(state) if self.root is not None else state
        if decision.guards:
            lower, upper = (side.copy() for side in state.limits["linear"])
            for row, low, high in decision.guards:
                lower[row], upper[row] = max(lower[row], low), min(upper[row], high)
            state = evolve(state, limits=state.limits | {"linear": Range(lower, upper)})
        return state if state is plain and self.root is None else self.states.setdefault(plain.position, state)

    def _below_root(self, state: State) -> State:
        grid, coupling, energised = state.grid, state.coupling, state.energised
        if self.outputs is not None:
            state = evolve(state, limits=state.limits | {"p": Range(*np.clip(self.outputs, *state.limits["p"]))})
        if not (state.has_recourse and grid.study.lists_actions):
            return state
        # The token price on moves must not outweigh anything that has a real price.
        real = [*(price.rises[0] for price in grid.prices.values()), *np.unique(coupling.tolls.get("p", ()))]
        token = 1e-3 * min((price for price in real if price > 0), default=1e3 / state.weight)
        free: dict[str, Any] = {name: coupling.reach[name] > 0 for name in ("q", *(one.name for one in grid.settings))}
        free["p"] = energised.running & (coupling.reach["p"] > 0) & ~coupling.sharing & redispatches(grid, state)
        free |= {"vm": free_voltages(state), "q": free["q"] & energised.running & ~energised.pv_units}
        # Of units that would do equally well, one large one is better than many.
        room = np.clip(np.minimum(coupling.reach["p"], grid.p_max - grid.p_min), 0, grid.consumption.sum()) * free["p"]
        free["p"] = free["p"] * (1.3 - 0.3 * room / (room.max() or 1.0))
        tolls = {
            name: coupling.tolls.get(name, 0.0) + token * _EFFORTS.get(name, 1.0) * at for name, at in free.items()
        }
        return evolve(state, coupled_by=evolve(coupling, tolls=tolls))


def by_preference(state: State, moves: Floats) -> tuple[int, ...]:
    """The generators that may move, those with the largest `moves` first. The first two go opposite ways, if any do."""
    grid, reach = state.grid, state.coupling.reach["p"]
    ends = np.isin(np.arange(len(moves)), [moves.argmin(), moves.argmax()]) & (moves != 0)
    order = np.lexsort((-np.minimum(reach, grid.p_max - grid.p_min), -abs(moves), ~ends))
    free = state.energised.running & grid.is_generator & ~grid.is_store & (reach > 0)
    return tuple(order[free[order]].tolist())


def restricted(state: State, units: tuple[int, ...]) -> State:
    coupling = state.coupling
    reach = coupling.reach["p"].copy()
    reach[list(units[coupling.units :])] = 0
    return evolve(state, coupled_by=evolve(coupling, reach=coupling.reach | {"p": reach}))
