"""What an hour of generation costs, as a function of output in MW."""

from collections.abc import Iterable
from itertools import pairwise
from math import inf
from typing import Any, Self, TypeAlias

import numpy as np
from attrs import field, frozen

from ccopf_dsl.describe.distributions import expected_shortfall
from ccopf_dsl.describe.values import Value, as_tuple, need_numbers
from ccopf_dsl.errors import InputError, refuse


class _Smooth(Value):
    __slots__ = ()
    coefficients: tuple[float, ...]

    def __call__(self, p: float) -> float:
        """The cost in $/h of `p` MW."""
        total = 0.0
        for coefficient in self.coefficients:
            total = total * p + coefficient
        return total


@frozen
class Thermal(_Smooth):
    """αP² + βP + γ in $/h, with P in MW."""

    alpha: float = 0.0
    beta: float = 0.0
    gamma: float = 0.0

    def __attrs_post_init__(self) -> None:
        refuse(need_numbers("Thermal", alpha=self.alpha, beta=self.beta, gamma=self.gamma))

    @property
    def coefficients(self) -> tuple[float, ...]:  # type: ignore[override]
        """Of the polynomial, the highest order first."""
        return (self.alpha, self.beta, self.gamma)


@frozen
class PVBattery(_Smooth):
    """αP² − βP + γ in $/h, with P in MW: the expected cost of scheduling a PV plant with a battery.

    `low` and `high` bound the power that is available, as `from_uniform` sets them. They are no limits, and no part of
    the curve: an output outside them gets a notice.
    """

    alpha: float = 0.0
    beta: float = 0.0
    gamma: float = 0.0
    low: float = field(default=-inf, eq=False, repr=False)
    high: float = field(default=inf, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        ends = {name: mw for name, mw, none in (("low", self.low, -inf), ("high", self.high, inf)) if mw != none}
        refuse(need_numbers("PVBattery", alpha=self.alpha, beta=self.beta, gamma=self.gamma, **ends))

    @property
    def coefficients(self) -> tuple[float, ...]:  # type: ignore[override]
        """Of the polynomial, the highest order first."""
        return (self.alpha, -self.beta, self.gamma)

    @classmethod
    def from_uniform(cls, low: float, high: float, *, underestimate: float, overestimate: float) -> Self:
        """The expected penalty when the available power W is uniform between `low` and `high` MW.

        Scheduling P costs `underestimate` $/MWh on W − P when more is available, and `overestimate`
        on P − W when less is. The closed form holds for P in that range, so give the generator
        `p_min=low` and `p_max=high`.
        """
        owner = "PVBattery.from_uniform"
        refuse(need_numbers(owner, 0, low=low, high=high, underestimate=underestimate, overestimate=overestimate))
        if high <= low:
            raise InputError(f"{owner}: high is {high:g} MW and low is {low:g} MW; high must be the greater")
        width = high - low
        return cls(
            alpha=(underestimate + overestimate) / (2 * width),
            beta=(underestimate * high + overestimate * low) / width,
            gamma=(underestimate * high**2 + overestimate * low**2) / (2 * width),
            low=low,
            high=high,
        )

    @classmethod
    def from_distribution(
        cls, available: Any, *, underestimate: float, overestimate: float
    ) -> "Self | PiecewiseLinear":
        """The same expected penalty when the available MW follow a SciPy distribution, or are an array of samples.

        A uniform distribution gives `from_uniform`'s curve. Any other gives a `PiecewiseLinear` through exact values,
        which holds for every output. Its corners are at most a thousandth of the distribution's range apart.
        """
        owner = "PVBattery.from_distribution"
        refuse(need_numbers(owner, 0, underestimate=underestimate, overestimate=overestimate))
        mw, missing, mean = expected_shortfall(owner, available)
        low, high = mw[1].item(), mw[-2].item()
        if (
            len(mw) > 9
            and low >= 0
            and np.allclose(missing[1:-1] * 2 * (high - low), (mw[1:-1] - low) ** 2, 0, 1e-10 * high**2)
        ):
            return cls.from_uniform(low, high, underestimate=underestimate, overestimate=overestimate)
        # The expected surplus is the expected shortfall, plus the mean less the output.
        return PiecewiseLinear(np.c_[mw, overestimate * missing + underestimate * (missing + mean - mw)].tolist())


@frozen
class Polynomial(_Smooth):
    """A cost of any degree in $/h, with P in MW and the highest order first."""

    coefficients: tuple[float, ...] = field(converter=as_tuple)

    def __attrs_post_init__(self) -> None:
        refuse(need_numbers("Polynomial", **{f"term {k}": c for k, c in enumerate(self.coefficients, 1)}))


def _points(points: Iterable[Iterable[float]]) -> tuple[tuple[float, ...], ...]:
    return tuple(as_tuple(point) for point in as_tuple(points))


@frozen
class PiecewiseLinear(Value):
    """The maximum of the lines through consecutive (MW, $/h) points. A point may be repeated."""

    points: tuple[tuple[float, ...], ...] = field(converter=_points)

    def __attrs_post_init__(self) -> None:
        for k, point in enumerate(self.points, 1):
            if len(point) != 2:
                raise InputError(f"PiecewiseLinear: point {k} is {point}; give (MW, $/h) pairs")
            refuse(need_numbers(f"PiecewiseLinear, point {k}", power=point[0], cost=point[1]))
        refuse(
            f"PiecewiseLinear: {b} follows {a}; list the points by rising MW, with one cost at each"
            for a, b in pairwise(self.points)
            if b[0] <= a[0] and a != b
        )
        if not self.lines:
            raise InputError(f"PiecewiseLinear: the points are {self.points}; give at least two that differ")

    @property
    def lines(self) -> list[tuple[float, float]]:
        """The slope ($/MWh) and intercept ($/h) of each segment."""
        slopes = [((b[1] - a[1]) / (b[0] - a[0]), a) for a, b in pairwise(self.points) if a != b]
        return [(slope, a[1] - slope * a[0]) for slope, a in slopes]

    @property
    def is_convex(self) -> bool:
        """Whether the cost passes through every point, to within the rounding of typed figures."""
        return all(self(p) - cost <= 1e-6 * (1 + abs(cost)) for p, cost in self.points)

    def __call__(self, p: float) -> float:
        """The cost in $/h of `p` MW."""
        return max(slope * p + intercept for slope, intercept in self.lines)


Cost: TypeAlias = Thermal | PVBattery | Polynomial | PiecewiseLinear
