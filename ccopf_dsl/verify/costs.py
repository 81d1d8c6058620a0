"""What a state's dispatch costs, and its priced violations."""

from collections.abc import Mapping
from itertools import zip_longest

import numpy as np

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
        """Of each point, in $/h; None if a generator that runs in it has no cost."""
        mw, each = np.hstack([at.p, at.q]) * self._sign, np.zeros((len(at.p), len(self._sign)))
        for coefficients in self._terms[::-1]:
            each *= mw
            each += coefficients
        if len(self._piecewise):
            each[:, self._piecewise] = (mw[:, self._piecewise, None] * self._lines[..., 0] + self._lines[..., 1]).max(2)
        totals = np.where(np.hstack([running, running]), each, 0.0).sum(axis=1)
        unknown = np.broadcast_to((self._unpriced & running).any(axis=1), len(totals))
        return [None if missing else total for total, missing in zip(totals.tolist(), unknown.tolist(), strict=True)]


_PRICED = {"flow": "flow", "current": "flow", "p_balance": "balance", "q_balance": "balance"}
_PRICED |= {
    f"{name}_{side}": field for name, field in (("vm", "voltage"), ("angle", "angle")) for side in ("min", "max")
}


def has_price(penalty: Penalty | None, violation: Violation) -> bool:
    return penalty is not None and _PRICED.get(violation.kind) in penalty.prices


def penalties(penalty: Penalty, excesses: Mapping[str, Floats]) -> Floats:
    """For each row, in $/h and before any weight. An excess counts even where it is too small to be a violation."""
    total = np.zeros(len(excesses["balance"]))
    for name, price in penalty.prices.items():
        amounts = excesses[name][at := np.nonzero(~(excesses[name] <= 0))]
        lines = price.lines if isinstance(price, PiecewiseLinear) else [(price, 0.0)]
        total += np.bincount(at[0], np.max([slope * amounts + start for slope, start in lines], axis=0), len(total))
    return total
