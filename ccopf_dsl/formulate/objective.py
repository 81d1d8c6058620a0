"""The generation cost of the base state, on a stack's columns."""

from collections.abc import Iterator

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.costs import Cost, PiecewiseLinear
from ccopf_dsl.describe.values import listed
from ccopf_dsl.errors import refuse
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.ledger import Ledger
from ccopf_dsl.formulate.stack import Copy


def need_costs(grid: Grid, base: State) -> None:
    network = grid.study.network
    running = base.supply.running[grid.is_generator]
    lacking = [g.id for g, on in zip(network.generators, running, strict=True) if on and g.cost is None]
    way_out = "add costs (a gencost table, --costs FILE, or cost=Thermal(...)), or use `check`, which needs none"
    refuse([f"{network.name}: there is no cost for generator {listed(lacking)}; {way_out}"] if lacking else [])


def priced(grid: Grid, state: State) -> Iterator[tuple[Cost, str, int, float]]:
    """Each cost in force, with the quantity and unit that it prices, and the MW per p.u. of that quantity."""
    network, running = grid.study.network, state.supply.running.tolist()
    for unit, generator in enumerate(network.generators):
        for quantity, cost in (("p", generator.cost), ("q", generator.q_cost)):
            if cost is not None and running[unit]:
                yield cost, quantity, unit, grid.base_mva
    for unit, line in enumerate(network.dc_lines, len(network.generators)):
        if line.cost is not None and running[unit]:
            yield line.cost, "p", unit, -grid.base_mva


def add_costs(ledger: Ledger, grid: Grid, base: Copy) -> Floats:
    """The coefficients of each power of each column. A piecewise cost adds a column above its lines."""
    terms: list[tuple[int, int, float]] = []
    segments: list[tuple[int, int, int, float, float]] = []
    for cost, quantity, unit, mw in priced(grid, base.state):
        column = getattr(base, quantity)[unit]
        if isinstance(cost, PiecewiseLinear):
            # Measured in p.u. at the steepest slope, the new column is as large as the others.
            scale = max(abs(slope * mw) for slope, _ in cost.lines) or 1.0
            (above,) = ledger.columns(np.array([cost(ledger.start[column] * mw) / scale]))
            terms.append((1, above, scale))
            lines = dict.fromkeys(cost.lines)
            segments += [(unit, above, column, slope * mw / scale, intercept / scale) for slope, intercept in lines]
        else:
            terms += [(k, column, c * mw**k) for k, c in enumerate(reversed(cost.coefficients)) if c]
    if segments:
        units, tops, columns, slopes, intercepts = map(np.array, zip(*segments, strict=True))
        each, meaning = np.arange(len(units)), (base.state.name, "cost", "units", units)
        ledger.rows([(each, tops, 1.0), (each, columns, -slopes)], intercepts, np.full(len(each), np.inf), meaning)  # type: ignore[arg-type]
    degrees, columns, coefficients = np.array(terms, float).reshape(-1, 3).T
    costs = np.zeros((max(int(degrees.max(initial=0)), 2) + 1, ledger.size))
    np.add.at(costs, (degrees.astype(int), columns.astype(int)), coefficients)
    return costs
