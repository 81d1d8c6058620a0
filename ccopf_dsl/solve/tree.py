"""A study as a tree of states, and a schedule as a row of such trees."""

import threading
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.nodes import BASE, parent_of
from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.links import Links
from ccopf_dsl.expand.quantities import Point, Range
from ccopf_dsl.expand.samples import sample_state, states_below
from ccopf_dsl.expand.states import Expansion, State, base_state
from ccopf_dsl.solve.decisions import Decisions
from ccopf_dsl.solve.order import Order, can_reorder, reordered
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.verify.check import Verifier
from ccopf_dsl.verify.samples import SampleVerifier

_MOST_KEPT = 5_000_000
"""Buses × states. A state that cuts buses off has arrays of its own, so a large tree cannot keep them all."""


def _parents(study: Description) -> list[int]:
    """The place of each state's parent, where the base state has place 0."""
    places = {BASE: 0} | {node.label: k for k, node in enumerate(study.nodes, 1)}
    return [0, *(places[parent_of(node)] for node in study.nodes)]


class _States(Sequence[State]):
    """The states below a base state. Each is expanded when it is first asked for."""

    def __init__(self, base: State) -> None:
        self._base, self._nodes, self._parents = base, base.grid.study.nodes, _parents(base.grid.study)
        self._inner = set(self._parents)
        self._known: dict[int, State] = {}

    @cached_property
    def expansion(self) -> Expansion:
        return Expansion(self._base.grid, self._base)

    def __len__(self) -> int:
        return len(self._nodes)

    def __getitem__(self, row: int) -> State:  # type: ignore[override]
        if (state := self._known.get(row)) is None:
            node, place, base = self._nodes[row], row % len(self) + 1, self._base
            parent = self[above - 1] if (above := self._parents[place]) else base
            if len(self._known) * base.grid.size > _MOST_KEPT:
                self._known = {}
            state = self.expansion.state(node, parent, base.position + place, place in self._inner)
            state = self._known.setdefault(row, state)
        return state


class Tree:
    """A study's `base` state and its other `states`, each after its parent. Their positions count from `first`."""

    def __init__(self, study: Description, first: int = 0, order: Order | None = None) -> None:
        self.study, self.grid = study, Grid.of(study, given_rows=order.buses if order else None)
        self.base = base_state(self.grid, first)
        self.states: Sequence[State] = _States(self.base)
        self._lock = threading.RLock()
        self._system: System | None = None
        self._flows: tuple[tuple[State, bytes], OutageFlows] | None = None
        self._verifiers: dict[float, Verifier] = {}

    @property
    def system(self) -> System:
        with self._lock:
            self._system = self._system or System(self.grid)
            return self._system

    def verifier(self, tolerance: float) -> Verifier:
        """The check of this tree. Each process makes its own, from the study alone."""
        with self._lock:
            if tolerance not in self._verifiers:
                self._verifiers[tolerance] = self._new_verifier(tolerance)
            return self._verifiers[tolerance]

    def _new_verifier(self, tolerance: float) -> Verifier:
        return Verifier(self.study, tolerance)

    def around(self, point: Point, parent: State | None = None) -> OutageFlows:
        """The power flows of the children of a state, by default the base state, when that state is at this point."""
        parent = parent or self.base
        key = parent, self.grid.vector(point).tobytes()
        with self._lock:
            if self._flows is None or self._flows[0] != key:
                self._flows = key, OutageFlows(self.system, parent, point)
            return self._flows[1]


class SampleTree(Tree):
    """The subtree of one sample. Its `base` is the sample's own state."""

    def __init__(self, forecast: Tree, number: int) -> None:
        self.base = sample_state(forecast.base, number, (number + 1) * (len(forecast.states) + 1))
        self.study, self.grid, self._forecast = self.base.grid.study, self.base.grid, forecast
        self._lock, self._system, self._flows, self._verifiers = threading.RLock(), forecast.system, None, {}

    @cached_property
    def states(self) -> list[State]:  # type: ignore[override]
        return states_below(self.base, self._forecast.base, self._forecast.states)

    def _new_verifier(self, tolerance: float) -> Verifier:
        return SampleVerifier(self._forecast.verifier(tolerance), self.study)


class Forest:
    """One tree for a study, or one for each period of a schedule. A state's position counts through all the trees.

    Each sample's subtree follows the forecast's states, and has them all again. A tree or a subtree is expanded when it
    is first needed, so a worker expands only the periods and samples that it works on.
    """

    def __init__(
        self, described: Description | ScheduleDescription, order: Order | None = None, links: Links | None = None
    ) -> None:
        """With `links`, the forest has only the periods that those links join."""
        self.described, self.order = described, order
        if isinstance(described, ScheduleDescription):
            links = links or Links.of(described)
            self.studies = tuple(map(described.period, links.periods))
        else:
            self.studies = (described,)
        self.links = links or None
        self._subtree = len(self.studies[0].nodes) + 1
        self._states_each = self._subtree * (len(self.studies[0].samples) + 1)
        self.samples = range(self._subtree, self._states_each, self._subtree)
        """The position of each sample's own state."""
        self.bases = range(0, len(self.studies) * self._states_each, self._states_each)
        """The position of each tree's base state."""
        self._trees: dict[int, Tree] = {}
        self.decisions = Decisions()
        self._parents, self._depths = _parents(self.studies[0]), [0]
        self._depths.extend(self._depths[parent] + 1 for parent in self._parents[1:])

    def __reduce__(self) -> tuple[Any, ...]:
        return Forest, (self.described, None, self.links)

    @cached_property
    def canonical(self) -> "Forest":
        """The same study in the canonical `order`. Several periods, or a single solve, stay as they are."""
        study = self.studies[0]
        if (
            len(self.studies) == 1
            and not self.links
            and (study.nodes or study.controls or study.samples)
            and can_reorder(study)
        ):
            return Forest(*reordered(study))
        return self

    @property
    def buses(self) -> int:
        """The number of buses in each state."""
        return len(self.studies[0].network.buses)

    def under(self, decisions: Decisions) -> "Forest":
        """The same trees, with their states as these decisions leave them."""
        other = object.__new__(Forest)
        other.__dict__ = self.__dict__ | {"decisions": decisions} | ({} if decisions.root is None else {"links": None})
        return other

    def base_of(self, position: int) -> int:
        """The root of the search above this state: its base state, unless the decisions name another root."""
        return position - position % self._states_each if self.decisions.root is None else self.decisions.root

    def parent(self, position: int) -> int:
        place = position % self._subtree
        return position - place + self._parents[place] if place else position - position % self._states_each

    def tree(self, position: int = 0) -> Tree:
        """The tree, or the sample's subtree, that holds this state."""
        top = position - position % self._subtree
        if top not in self._trees and top in self.samples:
            self._trees.setdefault(top, SampleTree(self.tree(), self.samples.index(top)))
        elif top not in self._trees:
            self._trees.setdefault(top, Tree(self.studies[self.bases.index(top)], top, self.order))
        return self._trees[top]

    def flows(self, position: int, parent: Point) -> OutageFlows:
        """The power flows of this state and its siblings, when their parent is at this point."""
        return self.tree(position).around(parent, self[self[position].parent])

    def without_samples(self) -> "Forest":
        """A copy with no sample expanded. A sample that the copy expands is freed with the copy."""
        other = object.__new__(Forest)
        other.__dict__ = self.__dict__ | {"_trees": {0: self.tree()}}
        return other

    def sample_of(self, position: int) -> int:
        """The number of the sample that this state is in; −1 in the forecast."""
        return position % self._states_each // self._subtree - 1

    def __getitem__(self, position: int) -> State:
        if (known := self.decisions.states.get(position)) is not None:
            return known
        tree, place = self.tree(position), position % self._subtree
        state, decisions = tree.states[place - 1] if place else tree.base, self.decisions
        if not decisions.by_state and decisions.root is None:
            return state
        parent = self[state.parent] if state.depth else None
        return decisions.state(state, parent, self.tree(position - position % self._states_each).base)

    def name(self, position: int) -> str:
        """The state's name, with its period if there are several."""
        name, described = self[position].name, self.described
        if not isinstance(described, ScheduleDescription) or len(self.bases) == 1:
            return name
        first = self.links.periods.start if self.links else 0
        return f"{name} at {described.profile.labels[first + position // self._states_each]}"

    def release(self, base: int) -> None:
        """Frees the memory of a tree that is finished with."""
        self._trees.pop(base, None)

    def solvable(self, bases: Iterable[int]) -> list[int]:
        """The states below these base states or samples, except those that the study skips."""
        if self._subtree == 1 or self.studies[0].islands != "skip":
            return [k for base in bases for k in range(base + 1, base + self._subtree)]
        return [state.position for base in bases for state in self.tree(base).states if not state.skipped]

    def ancestors(self, positions: Iterable[int]) -> set[int]:
        """The states between these and their base states."""
        above = {parent for k in positions if (parent := self.parent(k)) != self.base_of(k)}
        return above and above | self.ancestors(above)

    def levels(self, positions: Iterable[int]) -> list[list[int]]:
        """The states by their depth, the children of base states first."""
        levels = defaultdict(list)
        for k in positions:
            levels[self._depths[k % self._subtree] + (k % self._states_each >= self._subtree)].append(k)
        return [levels[depth] for depth in sorted(levels)]

    def sustainable(self, bases: Mapping[int, Point], start: Floats | None) -> dict[int, Range]:
        """For each base state, the range of the units' outputs after an outage, given the energy in the stores."""
        links, study = self.links, self.studies[0]
        if links is None or not len(links.stores) or len(bases) < len(self.bases):
            return {}
        if not any(rule.moves_stores for rule in study.rules):
            return {}
        mw = np.array([bases[k].p[links.stores] * self[k].grid.base_mva for k in self.bases])
        start = np.nan_to_num(links.initial) if start is None else start
        least, most = links.sustainable(links.energy(np.maximum(-mw, 0), np.maximum(mw, 0), start))
        found = {}
        for k, low, high in zip(self.bases, np.minimum(least, mw), np.maximum(most, mw), strict=True):
            grid = self[k].grid
            lower, upper = found[k] = Range(grid.p_min.copy(), grid.p_max.copy())
            lower[links.stores] = np.maximum(lower[links.stores], low / grid.base_mva)
            upper[links.stores] = np.minimum(upper[links.stores], high / grid.base_mva)
        return found
