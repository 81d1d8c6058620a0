"""The second-order cone and semidefinite relaxations of a form."""

from typing import Literal

import numpy as np
from attrs import evolve
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.formulate.form import NONE, ExtensiveForm
from ccopf_dsl.formulate.relaxation import chordal
from ccopf_dsl.formulate.relaxation.angles import Sectors
from ccopf_dsl.formulate.relaxation.cones import ConeProgram, NoRelaxation, Sheet, times
from ccopf_dsl.formulate.relaxation.costs import convex_cost, irregular
from ccopf_dsl.formulate.relaxation.intervals import highest_floor, inequalities, propagate
from ccopf_dsl.formulate.relaxation.products import Graph, Products

_MOST_PAIRS = 200_000


def relax(form: ExtensiveForm, kind: Literal["soc", "sdp"]) -> ConeProgram:
    """A convex program whose optimum is at most the form's. Raises `NoRelaxation`."""
    if len(form.blocks["discs"].lower) or (np.r_[form.ratings.excess, form.angles.excess] != NONE).any():
        raise NoRelaxation("it takes hard limits only")
    sectors = Sectors.of(form)
    graph = sectors.within(Graph.of(form))
    if len(graph.first) > _MOST_PAIRS:
        raise NoRelaxation(f"the study is too large for it, with {len(graph.first):,} branches in all; drop outages")
    cliques = chordal.cliques(graph.first, graph.second) if kind == "sdp" else [np.c_[graph.first, graph.second]]
    for group in cliques:
        graph = graph.joining(*(group[:, side].ravel() for side in np.triu_indices(group.shape[1], 1)))

    # A cost on |V|², as in the losses beside a constant-impedance load, is linear in the relaxation's own variables.
    vm, costs = np.unique(form.buses.vm), form.costs.copy()
    on_squares, costs[2, vm] = costs[2, vm], 0.0
    form = evolve(form, costs=costs)

    sheet = Sheet(len(form.lower) + Products.count(graph) + len(irregular(form)))
    _columns(sheet, form)
    products = Products(sheet, form, graph, amplified=kind == "soc")
    for group in cliques:
        if group.shape[1] == 2:
            products.relax_pairs(graph.pair(*group.T))
        else:
            products.relax_cliques(group)
    _network(products, form)
    sectors.limit(products)
    _linear_rows(products, form)
    _hinges(sheet, form)
    _mccormick(sheet, form)
    _derive_bounds(sheet, form)
    price, curvature = convex_cost(sheet, form)
    price[products.square[vm]] += on_squares
    constraints = sheet.joined("zero", "nonnegative", "second_order", "semidefinite")
    box = sheet.lower, sheet.upper, sheet.least, sheet.most
    return ConeProgram(float(form.costs[0].sum()), price, curvature, *constraints, *box)


def _columns(sheet: Sheet, form: ExtensiveForm) -> None:
    """Add the form's own variables. Each |V| gets the tightest bounds that the form's linear rows imply."""
    lower, upper, vm = form.lower.copy(), form.upper.copy(), form.buses.vm
    least, most = propagate(*inequalities(form.rows.matrix, form.rows.lower, form.rows.upper), lower, upper)
    lower[vm], upper[vm] = least[vm], most[vm]
    sheet.variables(lower, upper, imposed=True)
    _need_bounds(sheet, form, vm)


def _balance(sheet: Sheet, form: ExtensiveForm, supply: Sparse, drawn: Sparse, load: Floats) -> None:
    """The power balance supply·x = drawn + load.

    An output that has no cost and appears nowhere else is eliminated, which turns its equation into a range. Such an
    output then needs no finite limits.
    """
    alone = np.bincount(supply.indices, minlength=len(form.lower)) == 1
    free = alone & (supply.sum(axis=0) == 1) & ~form.costs[1:].any(axis=0) & (abs(form.rows.matrix).sum(axis=0) == 0)
    free[form.buses.vm] = False
    rows = sheet.widened(supply @ sparse.diags_array(1.0 * ~free)) - drawn
    least, most = (supply @ np.where(free, side, 0.0) for side in (form.lower, form.upper))
    balanced = form.buses.balanced
    sheet.between(rows[balanced], (load - most)[balanced], (load - least)[balanced])
    # In the sum over all buses the flows cancel and the losses remain. That bounds the current of a short line that has
    # no rating.
    total = sparse.csr_array(np.ones((1, len(load)))) @ rows
    sheet.implied.append(inequalities(total, (load - most).sum(keepdims=True), (load - least).sum(keepdims=True)))


def _network(products: Products, form: ExtensiveForm) -> None:
    """Power balance, meters and ratings."""
    sheet, node, buses, ends = products.sheet, products.graph.node, form.buses, form.ends
    near, far, across = products.of(node[ends.near], node[ends.far])
    power = times(ends.yff.conj(), near) + times(ends.yft.conj(), across)

    each = np.arange(len(ends))
    drawn = sparse.csr_array((np.ones(len(ends)), (ends.near, each)), shape=(len(node), len(ends))) @ power
    drawn += times(buses.shunt.conj(), products.squares(node))
    _balance(sheet, form, buses.p, drawn.real, buses.load.real)
    _balance(sheet, form, buses.q, drawn.imag, buses.load.imag)
    sheet.between(power[form.meters.end].real - sheet.pick(form.meters.column), 0.0, 0.0)

    rated, ratings, current = ends.both(form.ratings.branch), np.tile(form.ratings.rating, 2), form.ratings.of_current
    if current.any():
        at, per_rating = rated[current], (form.ratings.current_scale / ratings)[current]
        own, yft = ends.yff[at] * per_rating, ends.yft[at] * per_rating
        mixed = times(2 * own * yft.conj(), across[at]).real
        sheet.between(times(abs(own) ** 2, near[at]) + times(abs(yft) ** 2, far[at]) + mixed, upper=1.0)
    if not current.all():
        loading = times(1 / ratings[~current], power[rated[~current]])
        sheet.second_order([times(0.0, loading.real), loading.real, loading.imag], [1.0, 0.0, 0.0])


def _linear_rows(products: Products, form: ExtensiveForm) -> None:
    """The form's linear rows.

    Each |V| that appears in them or in an injection is linked to the variable |V|²: it lies below the square root, and
    above the chord of the square root.
    """
    sheet, rows = products.sheet, form.rows.matrix
    sheet.between(sheet.widened(rows), form.rows.lower, form.rows.upper)
    named = np.intersect1d(form.buses.vm, np.r_[rows.indices, form.in_injections()])
    vm, square = sheet.pick(named), sheet.pick(products.square[named])
    low, high = sheet.lower[named], sheet.upper[named]
    sheet.second_order([square, square, 2 * vm], [1.0, -1.0, 0.0])
    sheet.between(times(low + high, vm) - square, lower=low * high)
    _squared_differences(products, *inequalities(rows, form.rows.lower, form.rows.upper), named)


def _squared_differences(products: Products, matrix: Sparse, limit: Floats, magnitudes: Ints) -> None:
    """Add each row a·|V| ≤ b·|V′| + limit again, squared.

    The link between |V| and |V|² alone is far looser than the tolerance of a rule that holds voltages.
    """
    two = np.diff(matrix.indptr) == 2
    columns, factors = matrix[two].indices.reshape(-1, 2), matrix[two].data.reshape(-1, 2)
    chosen = np.isin(columns, magnitudes).all(axis=1) & (factors.prod(axis=1) < 0)
    columns, factors, limit = columns[chosen], factors[chosen], limit[two][chosen]
    left, right, a, b = columns[factors > 0], columns[factors < 0], factors[factors > 0], -factors[factors < 0]
    pick, square = products.sheet.pick, products.square
    products.sheet.between(
        pick(square[left], a**2) - pick(square[right], b**2) - pick(right, 2 * b * limit), upper=limit**2
    )


def _hinges(sheet: Sheet, form: ExtensiveForm) -> None:
    """max(|V| − corner, 0) lies above its two straight pieces, and below its chord over the range of |V|."""
    block = form.blocks["hinges"]
    low, high, value, vm = sheet.lower[block.vm], sheet.upper[block.vm], sheet.pick(block.column), sheet.pick(block.vm)
    least, most = np.maximum(low - block.corner, 0), np.maximum(high - block.corner, 0)
    sheet.least[block.column], sheet.most[block.column] = least, most
    slope = (most - least) / np.where(high > low, high - low, 1.0)
    sheet.between(value, lower=0.0)
    sheet.between(value - vm, lower=-block.corner)
    sheet.between(value - times(slope, vm), upper=least - slope * low)


def _mccormick(sheet: Sheet, form: ExtensiveForm) -> None:
    """The McCormick envelope of each product of two columns, and the cone that a square lies in."""
    block = form.blocks["products"]
    column, root = (part[block.first == block.second] for part in (block.column, block.first))
    # Only the factor of a square can be negative. A volt-var curve's Q gets its range from the rows.
    sheet.second_order([sheet.pick(column), sheet.pick(column), sheet.pick(root, 2.0)], [1.0, -1.0, 0.0])
    if np.isinf(sheet.least[root]).any():
        sheet.least, sheet.most = propagate(*_linear_part(sheet), sheet.least, sheet.most)
    for bound in (sheet.least, sheet.least, sheet.most, sheet.most):  # Twice each, for the products of products.
        bound[block.column] = bound[block.first].clip(0) * bound[block.second]
    sheet.most[column] = np.maximum(sheet.least[root] ** 2, sheet.most[root] ** 2)
    for a, b, side in (
        (sheet.least, sheet.least, 1), (sheet.most, sheet.most, 1),
        (sheet.least, sheet.most, -1), (sheet.most, sheet.least, -1),
    ):  # fmt: skip
        x, y = a[block.first], b[block.second]
        beyond = sheet.pick(block.column) - sheet.pick(block.first, y) - sheet.pick(block.second, x)
        sheet.between(side * beyond, lower=-side * x * y)


def _linear_part(sheet: Sheet) -> tuple[Sparse, Floats]:
    rows, offset, cones = sheet.joined("zero", "nonnegative")
    equations = sum(cone.number for cone in cones if cone.kind == "zero")
    matrix, limit = inequalities(rows, -offset, np.where(np.arange(len(offset)) < equations, -offset, np.inf))
    matrices, limits = zip((matrix, limit), *sheet.implied, strict=True)
    return sparse.vstack(matrices, format="csr"), np.concatenate(limits)


def _derive_bounds(sheet: Sheet, form: ExtensiveForm) -> None:
    matrix, limit = _linear_part(sheet)
    sheet.least, sheet.most = propagate(matrix, limit, sheet.least, sheet.most)
    # The epigraph variable of a piecewise cost has no upper bound, but no optimum puts it above its highest line.
    priced = np.flatnonzero((form.costs[1] > 0) & ~form.costs[2:].any(axis=0))
    tops = priced[np.isinf(sheet.most[priced]) & ~np.isin(priced, np.r_[form.buses.p.indices, form.buses.q.indices])]
    sheet.most[tops] = highest_floor(matrix, limit, sheet.least, sheet.most)[tops]
    # A variable with a strictly convex quadratic cost needs no bounds for the proof.
    used = np.union1d(matrix.indices, np.flatnonzero(form.costs[1:].any(axis=0)))
    _need_bounds(sheet, form, np.union1d(np.setdiff1d(used, np.flatnonzero(form.costs[2] > 0)), irregular(form)))


def _need_bounds(sheet: Sheet, form: ExtensiveForm, columns: Ints) -> None:
    unbounded = columns[np.isinf(sheet.least[columns]) | np.isinf(sheet.most[columns])]
    for variables in form.states if len(unbounded) else ():
        for quantity, table, name in (("vm", "buses", "voltage"), ("p", "units", "P"), ("q", "units", "Q")):
            for position in np.flatnonzero(np.isin(variables[quantity], unbounded)):
                noun, id = form.grid.element(table, int(position))
                raise NoRelaxation(f"nothing bounds the {name} of {noun} {id}; give it finite limits")
