"""A study's objective and its prices, per unit and as one to minimise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.costs import Cost, PiecewiseLinear, Thermal
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.objectives import COSTS, Goal, sign_of
from ccopf_dsl.expand.linear import LinearLimits, linear_form


class Price(NamedTuple):
    """Of an excess e, in $/h: Σ rise × max(e − kink, 0). The first kink is at 0."""

    kinks: Floats
    rises: Floats

    def __call__(self, excess: Floats) -> float:
        return float((np.maximum(excess[:, None] - self.kinks, 0) @ self.rises).sum())


@frozen(eq=False)
class Objective:
    """The base state's part. An *output* is a position among every unit's P and then every unit's Q."""

    terms: Floats
    """Rows of (output, degree, coefficient)."""
    lines: Floats
    """Rows of (output, slope, intercept): an output with any costs the highest of its lines."""
    expression: LinearLimits | None
    """A user's own, as one row."""
    per_load: float
    """What each p.u. of load served adds."""

    @classmethod
    def of(cls, study: Description, mva: float) -> "Objective":
        terms: list[tuple[int, int, float]] = []
        lines: list[tuple[int, float, float]] = []
        for cost, output, mw in _curves(study, mva):
            if isinstance(cost, PiecewiseLinear):
                lines += [(output, slope * mw, intercept) for slope, intercept in dict.fromkeys(cost.lines)]
            else:
                terms += [(output, k, c * mw**k) for k, c in enumerate(reversed(cost.coefficients)) if c]
        goal = study.objective
        expression = linear_form(study, goal.expression * sign_of(goal), mva) if isinstance(goal, Goal) else None
        arrays = (np.array(rows, float).reshape(-1, 3) for rows in (terms, lines))
        return cls(*arrays, expression, -mva * (goal == "losses"))  # type: ignore[call-arg, arg-type]


def _curves(study: Description, mva: float) -> Iterator[tuple[Cost, int, float]]:
    """Each curve, with its output and the MW per p.u. of that."""
    generators, lines = study.network.generators, study.network.dc_lines
    for k, unit in enumerate(generators):
        if study.objective in COSTS:
            costs = (unit.cost, k), (unit.q_cost, len(generators) + 2 * len(lines) + k)
            yield from ((cost, output, mva) for cost, output in costs if cost is not None)
        elif study.objective == "losses":
            yield Thermal(beta=1), k, mva
        elif study.objective == "change":
            yield PiecewiseLinear([(unit.p - 1, 1), (unit.p, 0), (unit.p + 1, 1)]), k, mva
    if study.objective in COSTS:
        yield from ((line.cost, k, -mva) for k, line in enumerate(lines, len(generators)) if line.cost is not None)


def prices(study: Description, mva: float) -> dict[str, Price]:
    """By family: of each priced limit, and of shed load."""
    families = {"flow": ("rating", mva), "balance": ("balance", mva), "voltage": ("vm", 1.0)}
    families["angle"] = "angle", 180 / np.pi
    found = {"shed": Price(np.zeros(1), np.array([study.shedding.price * mva]))} if study.shedding else {}
    for name, price in (study.penalty.prices if study.penalty else {}).items():
        family, scale = families[name]
        curve = price if isinstance(price, PiecewiseLinear) else PiecewiseLinear([(0, 0), (1, price)])
        kinks = np.unique([point[0] for point in curve.points])[:-1]
        rises = np.diff([0, *(slope for slope, _ in curve.lines)])
        found[family] = Price(kinks[rises > 0] / scale, rises[rises > 0] * scale)
    return found
