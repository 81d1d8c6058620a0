"""The distinct complex voltages of a form, and the recovery of angles from them."""

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.describe.start import along_tree
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.form import NONE, ExtensiveForm
from ccopf_dsl.formulate.quadratic.qcqp import Name


class Phasors:
    """One phasor for each distinct pair of a magnitude variable and an angle variable. The base state's come first."""

    def __init__(self, form: ExtensiveForm) -> None:
        self.form = form
        vm, va = (np.concatenate([variables[quantity] for variables in form.states]) for quantity in ("vm", "va"))
        live = np.flatnonzero(vm != NONE)
        self._keys, first = np.unique(self._key(vm[live], va[live]), return_index=True)
        self._rank = np.argsort(np.argsort(first))
        origin = live[np.sort(first)]
        self.vm, self.va = vm[origin], va[origin]
        self.bus = origin % form.grid.size
        self.by_vm, self.by_va = self._first_with(self.vm), self._first_with(self.va)
        """For each variable, the first phasor that has it as its magnitude (`by_vm`) or its angle (`by_va`), or NONE.
        """
        self.compared = self.by_va[np.array([form.angles.first, form.angles.second])]
        """The first and the second phasor of each angle limit."""
        self.anchored = form.lower[self.va] == form.upper[self.va]
        """Whether the phasor's angle is fixed."""
        ids = form.grid.study.network.tables.buses.ids
        self.names = [Name("v", form.states[k // len(ids)].state.name, ids[k % len(ids)]) for k in origin.tolist()]

    def __len__(self) -> int:
        return len(self.vm)

    def of(self, vm: Ints, va: Ints) -> Ints:
        """The index of the phasor for each pair of a magnitude variable and an angle variable."""
        return self._rank[np.searchsorted(self._keys, self._key(vm, va))]

    def angle_ranges(self) -> tuple[Floats, Floats]:
        """The bounds of each angle limit, clipped to within 180° of the angle at which its branch carries no current.

        A phasor fixes its angle only up to multiples of 360°, so a one-sided limit would otherwise mean nothing.
        """
        angles = self.form.angles
        idle = np.zeros(len(angles.first))
        for label, block, index in self.form.constraints:
            if block == angles.name and label.family.table == "branches":
                idle[index] = _idle_angles(self.form.grid)[label.elements]
        return np.maximum(angles.least, idle - np.pi), np.minimum(angles.most, idle + np.pi)

    def unwrapped(self, columns: Floats) -> Floats:
        """The values of the form's variables, with multiples of 360° added to the angles to fit the branches."""
        states, topology = self.form.states, self.form.grid.topology
        closed = [np.flatnonzero(variables.branch != NONE) for variables in states]
        f, t = (
            np.concatenate([variables["va"][end[at]] for variables, at in zip(states, closed, strict=True)])
            for end in (topology.f, topology.t)
        )
        return unwrapped(self.form.grid, columns, self.va[self.anchored], np.concatenate(closed), f, t)

    def _key(self, vm: Ints, va: Ints) -> Ints:
        return vm.astype(np.int64) * len(self.form.lower) + va

    def _first_with(self, columns: Ints) -> Ints:
        first = np.full(len(self.form.lower), NONE)
        used, at = np.unique(columns, return_index=True)
        first[used] = at
        return first


def unwrapped(grid: Grid, angles: Floats, fixed: Ints, branches: Ints, f: Ints, t: Ints) -> Floats:
    """Add multiples of 360° to the angles, so that the difference across each branch is nearest to its no-load value.

    The angles at `fixed` stay. Each of the `branches` runs from angles[f] to angles[t].
    """
    turns = np.round((_idle_angles(grid)[branches] - (angles[f] - angles[t])) / (2 * np.pi))
    if not turns.any():
        return angles
    roots = np.full(len(angles), np.nan)
    roots[fixed] = 0
    return angles + 2 * np.pi * along_tree(f, t, turns, roots)


def _idle_angles(grid: Grid) -> Floats:
    """The angle across each branch when it carries no current, or the nearest that its limits allow."""
    return np.clip(grid.shift, *grid.normal["angle"])
