"""A few states in place of the many that pay for the same limit."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ccopf_dsl.solve.run import Candidate

_BUSES = 1_500_000
_FEWEST, _MOST = 100, 300
"""In all the states that are watched; and the bounds on their number."""


class StandIns:
    """States are grouped by the limit that they pass furthest, and ranked by what they last cost.

    The costliest of a group stand for themselves. Further down, one stands for ever more of its neighbours in rank.
    """

    def __init__(self, buses: int, price: float) -> None:
        """`price` is what a p.u. of violation counts as."""
        self._most, self._price = int(np.clip(_BUSES // buses, _FEWEST, _MOST)), price
        self._seen: dict[int, tuple[int, int, float]] = {}
        """For each state that has ever cost: its limit, when it last cost, and how much."""
        self._passes = 0

    def chosen(self, candidate: Candidate) -> dict[int, float]:
        """The states to watch, each with the number of those that it stands for."""
        self._passes += 1
        for k, one in candidate.responses.items():
            if not one.settled:
                limit = int(one.limits[one.excess.argmax()]) if len(one.limits) else -1 - k
                self._seen[k] = limit, self._passes, one.cost + self._price * one.strain if one.point else np.inf
        groups = defaultdict(list)
        for k in sorted(self._seen, key=lambda k: self._seen[k][1:], reverse=True):
            groups[self._seen[k][0]].append(k)
        growth, weights = 0.0, dict.fromkeys(self._seen, 1.0)
        while len(weights) > self._most and growth < 2:
            growth = 2 * growth or 1 / 64
            weights = {k: size for group in groups.values() for k, size in self._thinned(group, growth).items()}
        costliest = sorted(weights, key=lambda k: weights[k] * self._seen[k][2], reverse=True)
        return {k: weights[k] for k in costliest[: 2 * self._most]}

    def forget(self, states: Iterable[int]) -> None:
        for k in states:
            del self._seen[k]

    def _thinned(self, group: list[int], growth: float) -> dict[int, float]:
        weights, first = {}, 0
        while first < len(group):
            alike = group[first : first + 1 + int(growth * first)]
            # Neighbours in rank are not alike if their costs are far apart.
            alike = [k for k in alike if self._seen[k][2] >= self._seen[alike[0]][2] / (2 + 8 * growth)]
            size = next((n for n, k in enumerate(alike) if k != group[first + n]), len(alike))
            weights[group[first + size // 2]], first = float(size), first + size
        return weights
