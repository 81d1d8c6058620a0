"""The extended network: several states side by side, with their ties, limits and cost.

It names quantities as *columns* and is linear in them, except for the AC equations and the flow
limits, which each formulation writes in its own coordinates. An exact tie is no constraint at all:
the tied quantities share a column.
"""

from typing import Literal

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask, Sparse
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.ends import Ends

NONE = -1
"""In an array of columns or positions: there is none."""


@frozen(eq=False)
class Copy:
    """Where one state sits in the stack. Arrays are in file order, with NONE for what is dead or out."""

    state: State
    vm: Ints
    va: Ints
    p: Ints
    q: Ints
    """The column of each quantity."""
    bus: Ints
    branch: Ints
    """The position of each element among the stacked buses and branches."""

    def point(self, x: Floats) -> Point:
        voltages, outputs = np.append(x, np.nan), np.append(x, 0.0)
        return Point(voltages[self.vm], voltages[self.va], outputs[self.p], outputs[self.q])


@frozen(eq=False)
class Buses:
    """At each balanced bus: the power into its branch ends + conj(shunt)·|V|² + load = p·x + j·q·x."""

    vm: Ints
    va: Ints
    load: Complexes
    shunt: Complexes
    p: Sparse
    q: Sparse
    balanced: Mask
    """False where the equation would only repeat the base state's."""


@frozen(eq=False)
class Ratings:
    """At both ends of each branch: |S|, or |I| in a study of current limits, ≤ rating + x[excess]."""

    branch: Ints
    rating: Floats
    excess: Ints


@frozen(eq=False)
class Angles:
    """lower − x[excess] ≤ x[first] − x[second] ≤ upper + x[excess], between two columns of angles."""

    first: Ints
    second: Ints
    lower: Floats
    upper: Floats
    excess: Ints


@frozen(eq=False)
class Meters:
    """x[column] = the active power that enters a stacked branch end."""

    column: Ints
    end: Ints


@frozen(eq=False)
class Discs:
    """√(x[p]² + x[q]²) ≤ radius + x[excess]. Only screening adds these, and only to polar programs."""

    p: Ints
    q: Ints
    radius: Floats
    excess: Ints


@frozen(eq=False)
class Label:
    """What a run of constraints means: `index[k]` of `place` limits `elements[k]` of the grid's `table`."""

    state: str
    kind: str
    """A quantity ("vm", "p", "q", "angle", "rating"), "linear", "tie_" + a quantity, or "cost"."""
    table: Literal["buses", "branches", "units", "linear"]
    elements: Ints
    place: Literal["columns", "rows", "ratings", "angles", "discs"]
    index: Ints


@frozen(eq=False)
class Stack:
    """Minimise Σₖ costs[k]·xᵏ with lower ≤ x ≤ upper and row_lower ≤ rows·x ≤ row_upper. Per unit."""

    grid: Grid
    copies: tuple[Copy, ...]
    """The base state first."""
    lower: Floats
    upper: Floats
    start: Floats
    warm: bool
    costs: Floats
    """Row k holds each column's coefficient of xᵏ, in $/h. There are three rows unless a cost is cubic or more."""
    rows: Sparse
    row_lower: Floats
    row_upper: Floats
    """Rows never involve a column of angles, except those that screening adds to polar programs."""
    buses: Buses
    ends: Ends
    """Between stacked buses."""
    ratings: Ratings
    angles: Angles
    meters: Meters
    discs: Discs
    labels: tuple[Label, ...]

    @property
    def limits_current(self) -> bool:
        return self.grid.study.flow_limit == "current"

    def objective(self, x: Floats) -> float:
        return float(sum(row @ x**degree for degree, row in enumerate(self.costs)))

    def points(self, x: Floats) -> list[Point]:
        return [copy.point(x) for copy in self.copies]


@frozen(eq=False)
class Duals:
    """Multipliers by the `place` of a `Label`, in $/h per p.u.: positive at an upper limit."""

    columns: Floats
    rows: Floats
    ratings: Floats
    angles: Floats
    discs: Floats
    buses: Complexes
    """The marginal cost of active (real part) and reactive load at each stacked bus."""
