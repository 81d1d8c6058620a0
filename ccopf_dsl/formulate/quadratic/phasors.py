"""The distinct complex voltages of a stack, and the way between phasors and angles."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.quadratic.qcqp import Name
from ccopf_dsl.formulate.stack import NONE, Stack


class Phasors:
    """One phasor for each distinct pair of a |V| column and an angle column, the base state's first."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        vm, va = (np.concatenate([getattr(copy, quantity) for copy in stack.copies]) for quantity in ("vm", "va"))
        live = np.flatnonzero(vm != NONE)
        self._keys, first = np.unique(self._key(vm[live], va[live]), return_index=True)
        self._rank = np.argsort(np.argsort(first))
        origin = live[np.sort(first)]
        self.vm, self.va = vm[origin], va[origin]
        self.bus = origin % stack.grid.size
        self.by_vm, self.by_va = self._first_with(self.vm), self._first_with(self.va)
        """For each column, the first phasor that has it as its magnitude, or as its angle; else NONE."""
        self.compared = self.by_va[np.array([stack.angles.first, stack.angles.second])]
        """The first and the second phasor of each angle limit."""
        self.anchored = stack.lower[self.va] == stack.upper[self.va]
        """Whether the phasor's angle is fixed."""
        ids = stack.grid.study.network.tables.buses.ids
        self.names = [Name("v", stack.copies[k // len(ids)].state.name, ids[k % len(ids)]) for k in origin.tolist()]

    def __len__(self) -> int:
        return len(self.vm)

    def of(self, vm: Ints, va: Ints) -> Ints:
        """The phasors with these columns."""
        return self._rank[np.searchsorted(self._keys, self._key(vm, va))]

    def angle_ranges(self) -> tuple[Floats, Floats]:
        """The ends of each angle limit, brought within half a turn of the angle at which its branch is idle.

        Phasors know an angle only up to whole turns, so this is what gives a one-sided limit a meaning.
        """
        angles = self.stack.angles
        idle = np.zeros(len(angles.first))
        for label in self.stack.labels:
            if label.place == "angles" and label.table == "branches":
                idle[label.index] = _idle_angles(self.stack.grid)[label.elements]
        return np.maximum(angles.lower, idle - np.pi), np.minimum(angles.upper, idle + np.pi)

    def unwrapped(self, columns: Floats) -> Floats:
        """The stack's columns, with the whole turns that phasors lose restored to the angles."""
        copies, topology = self.stack.copies, self.stack.grid.topology
        closed = [np.flatnonzero(copy.branch != NONE) for copy in copies]
        f, t = (
            np.concatenate([copy.va[end[at]] for copy, at in zip(copies, closed, strict=True)])
            for end in (topology.f, topology.t)
        )
        return unwrapped(self.stack.grid, columns, self.va[self.anchored], np.concatenate(closed), f, t)

    def _key(self, vm: Ints, va: Ints) -> Ints:
        return vm.astype(np.int64) * len(self.stack.lower) + va

    def _first_with(self, columns: Ints) -> Ints:
        first = np.full(len(self.stack.lower), NONE)
        used, at = np.unique(columns, return_index=True)
        first[used] = at
        return first


def unwrapped(grid: Grid, angles: Floats, fixed: Ints, branches: Ints, f: Ints, t: Ints) -> Floats:
    """The angles, with whole turns added so that each branch, from angles[f] to angles[t], is nearest to idle."""
    turns = np.round((_idle_angles(grid)[branches] - (angles[f] - angles[t])) / (2 * np.pi))
    if not turns.any():
        return angles
    # A tree grows from the fixed angles, and each angle adds up the turns on its way there.
    root = len(angles)
    child, parent = np.r_[f, t, fixed], np.r_[t, f, np.full(len(fixed), root)]
    graph = sparse.csr_array((np.ones(len(child)), (parent, child)), shape=(root + 1, root + 1))
    above = csgraph.breadth_first_order(graph, root)[1]
    on_tree = above[child] == parent
    total = np.zeros(root + 1)
    total[child[on_tree]] = np.r_[turns, -turns, np.zeros(len(fixed))][on_tree]
    above[above < 0] = root
    while (above != root).any():
        total, above = total + total[above], above[above]
    return angles + 2 * np.pi * total[:root]


def _idle_angles(grid: Grid) -> Floats:
    """The angle across each branch when it carries no current, or the nearest that its limits allow."""
    return np.clip(np.radians(grid.study.network.tables.branches["shift"]), grid.angle_min, grid.angle_max)
