"""Which samples fail, and what that says about the days to come."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.uncertainty import CONFIDENCE
from ccopf_dsl.results.state import FAILING, StateResult


class Risk(NamedTuple):
    """The weight of the samples that fail, and the 95% interval for the chance that another such sample would.

    The interval is Clopper and Pearson's, and takes the samples to be independent. Unequal weights widen it.
    """

    probability: float
    low: float
    high: float


class Sampled(NamedTuple):
    """One sample that was checked."""

    weight: float
    states: list[StateResult]
    """Those that the result holds, its own first."""

    @property
    def fails(self) -> bool:
        return any(state.verdict in FAILING for state in self.states)


def by_sample(study: Description, states: Sequence[StateResult]) -> list[Sampled]:
    """`states` are all that a result holds."""
    own = defaultdict(list)
    for state in states[len(study.nodes) + 1 :] if study.samples else ():
        own[study.locate(state.name)[0] or 0].append(state)
    return [Sampled(study.weight(study.samples[number]), held) for number, held in own.items()]


def risk_of(samples: Sequence[Sampled]) -> Risk | None:
    if not samples:
        return None
    from scipy.special import betaincinv

    weights, fails = np.array([one.weight for one in samples]), [one.fails for one in samples]
    count, tail = weights.sum() ** 2 / (weights @ weights), (1 - CONFIDENCE) / 2
    share = round(float(weights[fails].sum() / weights.sum()), 14)
    failing, passing = count * share, count * (1 - share)
    low = betaincinv(failing, passing + 1, tail) if failing else 0.0
    return Risk(share, float(low), float(betaincinv(failing + 1, passing, 1 - tail) if passing else 1.0))
