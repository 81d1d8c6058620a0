"""What a state's dispatch costs, and its priced violations."""

from collections.abc import Mapping
from itertools import zip_longest

import numpy as np
from numpy.polynomial.polynomial import polyval

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.costs import PiecewiseLinear
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.objectives import Penalty
from ccopf_dsl.verify.operating import Stack
from ccopf_dsl.verify.violation import Violation


class Tariff:
    def __init__(self, network: Network) -> None:
        generators, lines = network.tables.generators, network.tables.dc_lines
        count = len(generators) + 2 * len(lines)
        is_generator = np.arange(count) < len(generators)
        # The quantities are every unit's P and then every unit's Q. A DC line pays for what it takes.
        no_more = [None] * len(lines)
        costs = generators.values("cost") + lines.values("cost") + no_more + generators.values("q_cost") + 2 * no_more
        self._sign = np.r_[np.where(is_generator, 1.0, -1.0), np.ones(count)]
        self._unpriced = is_generator & np.array([cost is None for cost in costs[:count]], bool)
        segments = {k: list(cost.lines) for k, cost in enumerate(costs) if isinstance(cost, PiecewiseLinear)}
        most = max(map(len, segments.values()), default=0)
        self._piecewise = np.array([*segments], int)
        self._lines = np.array([(own * most)[:most] for own in segments.values()], float).reshape(
            len(segments), most, 2
        )
        terms = [getattr(cost, "coefficients", ())[::-1] for cost in costs]
        self._terms = np.array([*zip_longest((0.0,), *terms, fillvalue=0.0)], float)[:, 1:]

    def costs(self, at: Stack, running: Mask) -> list[float | None]:
        """Of each point, in $/h; None if a running generator has no cost."""
        if (self._unpriced & running).any():
            return [None] * len(at.points)
        running, mw = np.concatenate([running, running]), np.hstack([at.p, at.q]) * self._sign
        each = polyval(mw, self._terms[:, None], tensor=False)
        pieces = mw[:, self._piecewise, None] * self._lines[..., 0] + self._lines[..., 1]
        each[:, self._piecewise] = pieces.max(axis=2, initial=-np.inf)
        return each.compress(running, axis=1).sum(axis=1).tolist()


_PRICED = {"flow": "flow", "current": "flow", "p_balance": "balance", "q_balance": "balance"}
_PRICED |= {
    f"{name}_{side}": field for name, field in (("vm", "voltage"), ("angle", "angle")) for side in ("min", "max")
}


def has_price(penalty: Penalty | None, violation: Violation) -> bool:
    return penalty is not None and _PRICED.get(violation.kind) in penalty.prices


def penalty_of(penalty: Penalty, excesses: Mapping[str, Floats]) -> float:
    """In $/h, before any weight. An excess counts even where it is too small to be a violation."""
    total = 0.0
    for name, price in penalty.prices.items():
        amounts = excesses[name][~(excesses[name] <= 0)]
        lines = price.lines if isinstance(price, PiecewiseLinear) else [(price, 0.0)]
        total += np.max([slope * amounts + intercept for slope, intercept in lines], axis=0).sum()
    return float(total)
