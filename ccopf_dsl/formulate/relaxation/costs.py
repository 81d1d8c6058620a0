"""A convex underestimate of the form's cost."""

import numpy as np
from numpy.polynomial import Polynomial

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.formulate.form import ExtensiveForm
from ccopf_dsl.formulate.relaxation.cones import Sheet

_PIECES = 256


def irregular(form: ExtensiveForm) -> Ints:
    """The variables whose cost is not a convex quadratic."""
    return np.flatnonzero((form.costs[2] < 0) | form.costs[3:].any(axis=0))


def convex_cost(sheet: Sheet, form: ExtensiveForm) -> tuple[Floats, Floats]:
    """The linear and the quadratic cost coefficient of each variable.

    A cost that is not a convex quadratic is replaced by an epigraph variable above its convex envelope.
    """
    price, curvature = np.pad(form.costs[1:3], ((0, 0), (0, sheet.width - len(form.lower))))
    for column in irregular(form):
        cost, low, high = Polynomial([0.0, *form.costs[1:, column]]), sheet.least[column], sheet.most[column]
        slopes, intercepts = _envelope(cost, low, high)
        # Dividing the cost by its steepest slope makes the new variable about as large as the others.
        scale = abs(slopes).max() or 1.0
        edges = (np.outer([low, high], slopes) + intercepts) / scale
        above = sheet.variables(np.array([edges.min() - 1]), np.array([edges.max() + 1]), imposed=False)
        lines = sheet.pick(above.repeat(len(slopes))) - sheet.pick(np.full(len(slopes), column), slopes / scale)
        sheet.between(lines, lower=intercepts / scale)
        price[column] = curvature[column] = 0.0
        price[above] = scale
    return price, curvature


def _envelope(cost: Polynomial, low: float, high: float) -> tuple[Floats, Floats]:
    """The slopes and intercepts of lines that touch the cost from below, between `low` and `high`."""
    from scipy.optimize import isotonic_regression

    edges = np.linspace(low, high, _PIECES + 1)
    rises = np.diff(cost(edges)) / np.diff(edges) if high - low > 1e-6 else cost.deriv()(edges[:1])
    slopes = np.unique(isotonic_regression(rises).x)
    intercepts = []
    for slope in slopes:
        gap = (cost - Polynomial([0.0, slope])).trim()
        intercepts.append(gap(np.clip(np.r_[low, high, gap.deriv().roots().real], low, high)).min())
    rounding = 1e-12 * Polynomial(np.abs(cost.coef))(max(abs(low), abs(high)))
    return slopes, np.array(intercepts) - rounding
