"""The extensive form: states side by side, as named blocks of variables and constraints.

Variables are *columns*. Everything is linear in them except the AC equations and the ratings, which each formulation
writes in its own coordinates. A quantity that a rule holds exactly shares its parent's column, and needs no constraint.
"""

from bisect import bisect
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, field, frozen

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Family, Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.blocks.auxiliary import Hinges, Products
from ccopf_dsl.formulate.blocks.balance import Meters, PowerBalance
from ccopf_dsl.formulate.blocks.block import Block
from ccopf_dsl.formulate.blocks.linear import AngleLimits, LinearRows
from ccopf_dsl.formulate.blocks.network import NONE as NONE
from ccopf_dsl.formulate.blocks.network import AcNetwork, AcPoint
from ccopf_dsl.formulate.blocks.ratings import Discs, Ratings
from ccopf_dsl.formulate.branches import Ends
from ccopf_dsl.formulate.options import StateOptions

BLOCKS: tuple[type[Block], ...] = (Hinges, Products, PowerBalance, Meters, Ratings, Discs, AngleLimits, LinearRows)
BOUNDS = "bounds"
"""Used in place of a block's name for the bounds of variables, which belong to no block."""


class Label(NamedTuple):
    """Identifies some variables or constraints by their state, their family, and the element of each."""

    state: str
    family: Family
    elements: Ints

    def at(self, which: Any) -> "Label":
        return self._replace(elements=self.elements[which])

    def called(self, name: str) -> "Label":
        """The label for auxiliary variables or constraints at the same elements. "{}" stands for the family's name."""
        return self._replace(family=self.family.called(name.format(self.family.name)))


class Variables(NamedTuple):
    label: Label
    columns: Ints


class Constraints(NamedTuple):
    label: Label
    block: str
    positions: Ints


class LimitSlopes(NamedTuple):
    """How the values of some constraints depend on limits other than their own. Only shadow prices need this.

    `slopes` has a row for each constraint, and three columns for each entry of `Grid.vector`: first come all the lower
    limits, then the upper limits, then the logarithms of the units' weights in sharing an imbalance.
    """

    block: str
    positions: Ints
    slopes: Sparse


@frozen(eq=False)
class StateVariables:
    """One state's variables in the form. Arrays are in file order, with NONE for elements that are dead or out."""

    options: StateOptions
    parent: "StateVariables | None"
    """The state that its coupling constraints refer to."""
    quantities: Mapping[str, Any]
    columns: dict[str, Ints]
    bus: Ints
    branch: Ints
    """Each element's index in the AC network of all states. A state that only supplies data has none."""
    meters: dict[int, int] = field(factory=dict)
    """The column of each metered branch end."""
    of_cuts: dict[str, Ints] = field(factory=dict)
    """For the cuts that stand for its children: the variables of the "recourse", and each cut's slack, "excess"."""

    @property
    def state(self) -> State:
        return self.options.state

    @property
    def is_data(self) -> bool:
        return bool((self.bus == NONE).all())

    def __getitem__(self, quantity: str) -> Ints:
        return self.columns[quantity]

    def label(self, family: Family, elements: Ints) -> Label:
        return Label(self.state.name, family, elements)

    def point(self, x: Floats) -> Point:
        values = {name: np.where(at == NONE, self.quantities[name].absent, x[at]) for name, at in self.columns.items()}
        return Point.of(values)


@frozen(eq=False)
class ExtensiveForm:
    """Minimise Σₖ costs[k]·xᵏ with lower ≤ x ≤ upper, within every block's constraints. Per unit."""

    grid: Grid
    states: tuple[StateVariables, ...]
    """The base state first."""
    lower: Floats
    upper: Floats
    start: Floats
    warm: bool
    costs: Floats
    """Row k holds each column's coefficient of xᵏ. There are three rows unless a cost is cubic or more."""
    base_costs: Floats
    """The part of `costs` that is the base state's objective, without shedding or penalties after outages."""
    violation: Floats
    """Each column's weight in the violation of limits that have no price."""
    network: AcNetwork
    blocks: dict[str, Any]
    variables: tuple[Variables, ...]
    constraints: tuple[Constraints, ...]
    limit_slopes: tuple[LimitSlopes, ...] = ()
    proximal: Floats | None = None
    """The proximal term in `costs`, if any. It only keeps a step short, so prices leave it out."""
    allowance: Floats | None = None
    """If given, a solver may stop at a point x whose objective is within allowance · x of the optimum."""
    parts: tuple["ExtensiveForm", ...] = ()
    """In a schedule, each period's form. Their variables and constraints come first, and then those that link them."""
    weight: float = 1.0
    """A period's length divided by the mean length. It is a factor in `costs`, but not in `base_costs`."""

    def weight_of(self, position: int) -> float:
        """The `weight` of the period that this state is in."""
        period = bisect(self.parts, position, key=lambda part: part.base.state.position)
        return self.parts[period - 1].weight if period else 1.0

    @property
    def base(self) -> StateVariables:
        return self.states[0]

    @property
    def buses(self) -> PowerBalance:
        return self.blocks[PowerBalance.name]

    @property
    def meters(self) -> Meters:
        return self.blocks[Meters.name]

    @property
    def ratings(self) -> Ratings:
        return self.blocks[Ratings.name]

    @property
    def angles(self) -> AngleLimits:
        return self.blocks[AngleLimits.name]

    @property
    def rows(self) -> LinearRows:
        return self.blocks[LinearRows.name]

    @property
    def ends(self) -> Ends:
        return self.network.ends

    def of(self, position: int) -> StateVariables:
        return self._by_position[position]

    @cached_property
    def _by_position(self) -> dict[int, StateVariables]:
        return {one.state.position: one for one in self.states}

    def columns(self, family: str) -> Ints:
        return np.concatenate([at for label, at in self.variables if label.family.name == family])

    def positions(self, family: str) -> Ints:
        """The indices of a family's constraints within their block."""
        return np.concatenate([at for label, _, at in self.constraints if label.family.name == family])

    def used_blocks(self) -> list[Block]:
        return [block for block in self.blocks.values() if len(block.lower)]

    def in_injections(self) -> Ints:
        """The columns that enter the power balance, themselves or through an auxiliary variable."""
        auxiliary = self.blocks[Products.name].second, self.blocks[Hinges.name].vm
        return np.concatenate([self.buses.p.indices, self.buses.q.indices, *auxiliary])

    def with_exact_corners(self, x: Floats) -> "ExtensiveForm | None":
        """The form to solve next if the answer x lies in a rounded corner of a device's curve, and otherwise None."""
        hinges = self.blocks[Hinges.name].exact_near(x)
        if hinges is None:
            return None
        return evolve(self, blocks=self.blocks | {Hinges.name: hinges}, start=x, warm=True)

    def objective(self, x: Floats) -> float:
        return _polynomial(self.costs, x)

    def damping_cost(self, x: Floats) -> float:
        return 0.0 if self.proximal is None else _polynomial(self.proximal, x)

    def base_objective(self, x: Floats) -> float:
        return _polynomial(self.base_costs, x)

    def points(self, x: Floats) -> list[Point]:
        return [variables.point(x) for variables in self.states]

    def completed(self, start: Floats) -> Floats:
        """The start, with each metered flow at its true value, and each slack just large enough for its limit."""
        at = AcPoint(self.network, start.copy())
        for block in self.used_blocks():
            block.complete(at)
        return at.x

    def residual(self, x: Floats) -> float:
        """The largest violation of any bound or constraint at x."""
        at = AcPoint(self.network, x)
        rows = [(block.lower, block.values(at), block.upper) for block in self.used_blocks()]
        excesses = (
            np.maximum(lower - value, value - upper) for lower, value, upper in [*rows, (self.lower, x, self.upper)]
        )
        return float(np.max([excess.max(initial=0.0) for excess in excesses]))

    def gaps(self, x: Floats) -> dict[str, Floats]:
        """By block, how far each constraint is from its nearer limit."""
        at = AcPoint(self.network, x)
        gaps = {block.name: block.gaps(at) for block in self.used_blocks()}
        return gaps | {BOUNDS: np.minimum(x - self.lower, self.upper - x)}


def _polynomial(coefficients: Floats, x: Floats) -> float:
    return float(sum(row @ x**degree for degree, row in enumerate(coefficients)))
