"""The model builder: it hands out columns and rows, and keeps their labels."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.expand.changes import circuit_shares
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.objective import Price
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.blocks.block import Block
from ccopf_dsl.formulate.blocks.linear import LinearRows
from ccopf_dsl.formulate.blocks.network import AcNetwork
from ccopf_dsl.formulate.branches import Branches
from ccopf_dsl.formulate.form import (
    BLOCKS,
    BOUNDS,
    NONE,
    Constraints,
    ExtensiveForm,
    Label,
    LimitSlopes,
    StateVariables,
    Variables,
)

Terms = list[tuple[Ints, Ints, Floats | float]]
"""Entries of new rows, as (row, column, factor). An entry in column NONE is left out."""

# When the objective is left out, a priced mismatch still needs a small cost, or nothing would bound it.
_TOKEN_COST = 1e-3


class Soft(NamedTuple):
    """The charge for violating a soft constraint.

    With a `price`, `weight` × that price is added to the objective. With none, `weight` is added to the violation.
    """

    weight: Any
    price: Price | None = None


class ModelBuilder:
    """The form minimises `cost_weight` × the study's objective + `violation_price` × the violation."""

    def __init__(self, grid: Grid, cost_weight: float, violation_price: float) -> None:
        # All branches count as closed here. Each state then selects the ones that are closed in it.
        self.grid, self.branches = grid, Branches.of(grid, np.ones(len(grid.tap), bool))
        self.states: list[StateVariables] = []
        self.hinges: dict[tuple[int, float], int] = {}
        """The column of max(|V| − corner, 0), by the column of |V| and the corner."""
        self.limit_slopes: list[LimitSlopes] = []
        self.cost_weight, self._violation_price = cost_weight, violation_price
        # Rows: lower bound, upper bound, start. The array doubles as it fills.
        self._columns, self.size = np.zeros((3, 256)), 0
        self._variables: list[Variables] = []
        self._constraints: list[Constraints] = []
        self._parts: dict[tuple[str, str], list[Any]] = defaultdict(list)
        self._counts: dict[str, int] = defaultdict(int)

    @property
    def lower(self) -> Floats:
        return self._columns[0, : self.size]

    @property
    def upper(self) -> Floats:
        return self._columns[1, : self.size]

    @property
    def start(self) -> Floats:
        return self._columns[2, : self.size]

    def variables(self, label: Label, start: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Ints:
        """A new column for each element of the label."""
        first, self.size = self.size, self.size + len(label.elements)
        if self.size > self._columns.shape[1]:
            self._columns = np.pad(self._columns, ((0, 0), (0, self.size)))
        for row, values in enumerate((lower, upper, start)):
            self._columns[row, first : self.size] = values
        self._variables.append(Variables(label, np.arange(first, self.size)))
        return self._variables[-1].columns

    def bound(self, label: Label, columns: Ints, lower: Floats, upper: Floats) -> None:
        self.lower[columns], self.upper[columns] = lower, upper
        self.start[columns] = np.clip(self.start[columns], lower, upper)
        self.name(label, BOUNDS, columns)

    def constrain(self, block: type[Block], label: Label | None, **fields: Any) -> Ints:
        """Add constraints to a block, and return their positions in it."""
        index = self.append(block.name, **fields)
        if label is not None:
            self.name(label, block.name, index)
        return index

    def name(self, label: Label, block: str, index: Ints) -> None:
        if len(index):
            self._constraints.append(Constraints(label, block, index))

    def append(self, table: str, **fields: Any) -> Ints:
        """Add equally long arrays to a table, and return their positions in it."""
        index = self._counts[table] + np.arange(len(next(iter(fields.values()))))
        self._counts[table] += len(index)
        for name, values in fields.items():
            self._parts[table, name].append(values if np.ndim(values) else np.full(len(index), values))
        return index

    def enter(self, matrix: str, rows: Ints, columns: Ints, factors: Any) -> None:
        self.append(matrix, row=rows, column=columns, factor=factors)

    def cost(self, columns: Ints, coefficients: Any, degree: Any = 1, *, base: bool = True) -> None:
        """Add terms to the objective. `base` says whether they belong to the base state or to the outages."""
        self.enter(
            "base costs" if base else "outage costs", np.broadcast_to(degree, len(columns)), columns, coefficients
        )

    def soft(self, state: State, family: str, weight: float | None) -> Soft | None:
        """The charge for violating a family of limits in a state, or None if the limits are hard.

        The study's price applies if it has one. Otherwise a violation has this `weight`.
        """
        if family in self.grid.prices and (counted := state.weight):
            return Soft(counted, self.grid.prices[family]) if self.cost_weight or family == "balance" else Soft(0.0)
        return None if weight is None else Soft(weight)

    def excess(self, label: Label, soft: Soft | None, name: str = "excess_{}") -> Ints:
        """A slack variable for each soft constraint, or NONE for hard ones. A piecewise price adds one per segment."""
        if soft is None:
            return np.full(len(label.elements), NONE)
        columns = self.variables(label.called(name), 0.0, 0.0)
        if soft.price is None:
            self.enter("violation", 0 * columns, columns, soft.weight)
            return columns
        base, (kinks, rises) = label.state == "base", soft.price
        self.cost(columns, soft.weight * rises[0], base=base)
        self.enter("token", 0 * columns, columns, _TOKEN_COST)
        for kink, rise in zip(kinks[1:], rises[1:], strict=True) if self.cost_weight else ():
            beyond, each = self.variables(label.called(f"further_{name}"), 0.0, 0.0), np.arange(len(columns))
            self.cost(beyond, soft.weight * rise, base=base)
            self.rows(label.called(f"kink_{name}"), [(each, columns, 1.0)], -np.inf, kink, beyond)
        return columns

    def rows(self, label: Label, terms: Terms, lower: Any, upper: Any, excess: Ints | None = None) -> Ints:
        """lower − x[excess] ≤ Σ factor·x[column] ≤ upper + x[excess]. Returns the rows of each side, or NONE."""
        count = len(label.elements)
        index = np.full((3, count), NONE)
        if not count:
            return index
        row, column, factor = (np.concatenate(x) for x in zip(*(np.broadcast_arrays(*t) for t in terms), strict=True))
        row, column, factor = row[column != NONE], column[column != NONE], factor[column != NONE]
        lower, upper, none = np.broadcast_to(lower, count), np.broadcast_to(upper, count), np.full(count, np.inf)
        excess = np.full(count, NONE) if excess is None else excess
        soft = excess != NONE
        for side, chosen, low, high, sign in (
            (index[0], ~soft & (np.isfinite(lower) | np.isfinite(upper)), lower, upper, 0.0),
            (index[1], soft & np.isfinite(upper), -none, upper, -1.0),
            (index[2], soft & np.isfinite(lower), lower, none, 1.0),
        ):
            if chosen.any():
                bounds = {"lower": low[chosen], "upper": high[chosen], "excess": excess[chosen]}
                side[chosen] = self.constrain(LinearRows, label.at(chosen), **bounds)
                self.enter("matrix", side[row[chosen[row]]], column[chosen[row]], factor[chosen[row]])
                if sign:
                    self.enter("matrix", side[chosen], excess[chosen], sign)
        return index

    def differences(
        self, label: Label, first: Ints, second: Ints, lower: Any, upper: Any, soft: Soft | None = None
    ) -> None:
        """lower ≤ x[first] − x[second] ≤ upper."""
        if len(each := np.arange(len(first))):
            self.rows(label, [(each, first, 1.0), (each, second, -1.0)], lower, upper, self.excess(label, soft))

    def finish(self, *, warm: bool) -> ExtensiveForm:
        network, blocks = self._network(), {}
        for block in BLOCKS:
            fields = {name: self._joined(block.name, name, kind) for name, kind in block.fields.items()}
            matrices = {name: self._matrix(name, self._counts[block.name]) for name in block.matrices}
            blocks[block.name] = block(network, **fields, **matrices)  # type: ignore[call-arg]
            blocks[block.name].given = fields | matrices
        degrees = max(int(self._joined("base costs", "row", int).max(initial=0)), 2) + 1
        base, outages = (self._dense(name, degrees) for name in ("base costs", "outage costs"))
        violation, costs = self._dense("violation", 1)[0], self.cost_weight * (base + outages)
        costs[1] += self._violation_price * violation + (0 if self.cost_weight else self._dense("token", 1)[0])
        return ExtensiveForm(
            grid=self.grid,
            states=tuple(self.states),
            lower=self.lower.copy(),
            upper=self.upper.copy(),
            start=np.clip(self.start, self.lower, self.upper),
            warm=warm,
            costs=costs,
            base_costs=base,
            violation=violation,
            network=network,
            blocks=blocks,
            variables=tuple(self._variables),
            constraints=tuple(self._constraints),
            limit_slopes=tuple(self.limit_slopes),
        )

    def _network(self) -> AcNetwork:
        """The AC network of all states. A parameter whose variable is fixed enters it as a constant."""
        f, t, original = (self._joined("branches", name, int) for name in ("f", "t", "original"))
        branches = Branches(f, t, *self.branches[original].arrays()[2:])
        shares = np.ones(len(original))
        for one in (one for one in self.states if one.state.changes is not None):
            closed = one.branch != NONE
            shares[one.branch[closed]] = circuit_shares(self.grid, one.state.changes)[closed]
        branches = branches.thinned(shares)
        adjusted: dict[str, Ints] = {}
        for setting in (one for one in self.grid.settings if one.table == "branches"):
            columns = self._joined("branches", setting.name, int)
            at = np.flatnonzero(columns != NONE)
            branches = branches.adjusted(
                setting.parameter, at, np.clip(self.start, self.lower, self.upper)[columns[at]]
            )
            columns[at[self.lower[columns[at]] == self.upper[columns[at]]]] = NONE
            adjusted[setting.parameter] = np.maximum(columns, adjusted.get(setting.parameter, NONE))
        vm, va = (self._joined("buses", name, int) for name in ("vm", "va"))
        current, in_mva = self.grid.limits_current[original], self.grid.study.flow_limit != "current"
        scale = self.grid.current_scale.reshape(2, -1)[:, original]
        return AcNetwork(vm, va, branches, adjusted, current=current, current_scale=scale, excess_in_mva=in_mva)

    def _joined(self, table: str, name: str, kind: Any) -> Any:
        return np.concatenate([np.zeros(0, kind), *self._parts[table, name]])

    def _matrix(self, name: str, height: int) -> Sparse:
        where = self._joined(name, "row", int), self._joined(name, "column", int)
        return sparse.csr_array((self._joined(name, "factor", float), where), shape=(height, self.size))

    def _dense(self, name: str, height: int) -> Floats:
        flat = self._joined(name, "row", int) * self.size + self._joined(name, "column", int)
        return (
            np.bincount(flat, self._joined(name, "factor", float), height * self.size).reshape(height, self.size) + 0.0
        )


def spread(where: Any, values: Any) -> Ints:
    """An array as long as the mask `where`, with the values where that is true and NONE elsewhere."""
    whole = np.full(len(where), NONE)
    whole[where] = values
    return whole
