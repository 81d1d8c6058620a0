"""What the language needs of a SciPy distribution, or of samples that stand for one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.errors import InputError

_SEGMENTS = 1000
_TAIL = 1e-9
"""The probability that is left out at an end of a distribution that has no bound there."""


def quantile_function(distribution: Any) -> Callable[[Any], Floats] | None:
    """SciPy's two kinds of distribution name it differently. None for anything else."""
    return getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)


def expected_shortfall(owner: str, available: Any) -> tuple[Floats, Floats, float]:
    """Rising outputs P that span the available power W and 1 MW on each side; E[max(P − W, 0)] at each; and E[W]."""
    try:
        with np.errstate(all="raise", under="ignore", divide="ignore"):
            quantiles = quantile_function(available)
            mw, missing, mean = _of_distribution(available, quantiles) if quantiles else _of_samples(available)
        if not np.isfinite([*mw, *missing, mean]).all():
            raise ValueError
    except (TypeError, ValueError, IndexError, ArithmeticError):
        wanted = "a SciPy distribution of MW with a finite mean, such as beta(4, 2, scale=100), or an array of MW"
        raise InputError(f"{owner}: the available power is {available!r:.60}; give {wanted}") from None
    return np.r_[mw[0] - 1, mw, mw[-1] + 1], np.r_[missing[0], missing, missing[-1] + 1], mean


def _of_distribution(distribution: Any, quantiles: Callable[[Any], Floats]) -> tuple[Floats, Floats, float]:
    """The expected shortfall is the integral of the distribution function."""
    ends = np.array(distribution.support(), float)
    low, high = np.where(np.isfinite(ends), ends, quantiles(np.array([_TAIL, 1 - _TAIL])))
    mw = np.linspace(low, high, _SEGMENTS + 1)
    # Quantiles follow a narrow peak, and the steps of a discrete distribution.
    peak = np.unique(quantiles(np.linspace(0, 1, _SEGMENTS // 4)[1:-1]))
    mw = np.union1d(mw[abs(mw[:, None] - peak).min(axis=1) > 1e-6 * (high - low)], peak)
    (nodes, weights), halves = np.polynomial.legendre.leggauss(8), np.diff(mw)[:, None] / 2
    areas = (distribution.cdf(mw[:-1, None] + halves * (1 + nodes)) * halves) @ weights
    return mw, np.r_[0, areas.cumsum()], float(distribution.mean())


def _of_samples(samples: Any) -> tuple[Floats, Floats, float]:
    """The curve has a corner at each sample. Of very many, the first in each thousandth of their range are kept."""
    values = np.sort(np.asarray(samples, float).squeeze() + np.zeros(1))
    if values.ndim != 1:
        raise ValueError
    cells = np.floor((values - values[0]) / (np.ptp(values) or 1) * _SEGMENTS * (1 if len(values) > _SEGMENTS else 1e3))
    at = np.unique(cells, return_index=True)[1]
    return values[at], (at * values[at] - np.r_[0, values.cumsum()][at]) / len(values), float(values.mean())
