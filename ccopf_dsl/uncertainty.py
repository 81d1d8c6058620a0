"""`Uncertainty`, as users meet it, and the ways to make its samples."""

from collections import Counter
from collections.abc import Mapping
from numbers import Integral
from typing import Any, Self

import numpy as np
from attrs import field, frozen

from ccopf_dsl.describe.coupling import Automatic
from ccopf_dsl.describe.distributions import quantile_function
from ccopf_dsl.describe.profile import Profile
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.describe.uncertainty import UncertaintyDescription
from ccopf_dsl.describe.values import listed
from ccopf_dsl.errors import InputError, refuse


def _samples(given: Any) -> Profile:
    from ccopf_dsl.files.profiles import as_samples

    return as_samples(given)


@frozen(repr=False)
class Uncertainty(UncertaintyDescription):
    """What may come in place of the forecast, which is the network itself.

    `samples` is the path of a .csv or .xlsx file, a DataFrame, or columns by name. It has a row for each sample: a
    label, a `weight` (equal by default), and any of `gen:ID` (available MW), `load` (a factor) and `load:BUS` (MW).
    With `errors`, the MW are added to the network's own. `capacity` gives the most MW that a plant can have, by its id.

    A sample's own state has normal limits, `coupling` ties it to the base state, and every outage happens in it too.
    Under a rule that keeps the dispatch, a plant that the samples name gives the same share of what is available as it
    does of its forecast (all of it, if that is 0), and takes no share of the sample's imbalance. Under a corrective
    rule it gives anything up to what is available. Which bus balances, and which side of a split lives, is as in the
    forecast; so a plant that is alone at the reference bus goes on balancing.

    A sample fails if its own state or any state below it does. The samples that fail may weigh at most `risk`.
    """

    samples: Profile = field(converter=_samples)
    coupling: Coupling = field(factory=Automatic)
    risk: float = 0.0

    @classmethod
    def from_history(cls, forecast: Any, actual: Any, **options: Any) -> Self:
        """A sample of each past hour's errors, from two tables with the same labels and columns.

        An error in MW is added to the network's own figure, and no plant has less than 0 MW. The column `load` may be
        in any unit, since its error is the ratio of the two. `options` are the other arguments of `Uncertainty`.
        """
        expected, came = _samples(forecast), _samples(actual)
        before, after = ({column.name: column for column in one.columns} for one in (expected, came))
        for noun, ours, theirs in (("row", expected.labels, came.labels), ("column", [*before], [*after])):
            if odd := [*((Counter(ours) - Counter(theirs)) | (Counter(theirs) - Counter(ours)))]:
                raise InputError(f"from_history: only one table has the {noun} {listed(odd)}; give both the same")
        place = {label: k for k, label in enumerate(came.labels)}
        rows, columns = [place[label] for label in expected.labels], []
        for name, column in before.items():
            said, seen = np.array(column.values), np.array(after[name].values)[rows]
            if not column.element and not said.all():
                raise InputError(f"{expected.origin.cell(int(abs(said).argmin()), name)}: give a forecast above 0")
            errors = said if name == "weight" else seen - said if column.element else seen / said
            columns.append(column._replace(values=tuple(errors.tolist())))
        return cls(
            expected.replace(columns=tuple(columns), notices=expected.notices + came.notices), errors=True, **options
        )

    @classmethod
    def draw(
        cls,
        distributions: Mapping[str, Any],
        count: int = 1000,
        *,
        correlation: Any = 0.0,
        seed: int = 0,
        **options: Any,
    ) -> Self:
        """`count` samples of SciPy distributions by column, as in `draw({"gen:4": beta(4, 2, scale=100)})`.

        `correlation` is that of a Gaussian copula: one figure for every pair of columns, or a matrix. What is drawn
        below 0 for a plant or a factor counts as 0. `options` are the other arguments of `Uncertainty`.
        """
        from scipy.special import ndtr

        if not isinstance(distributions, Mapping) or not distributions:
            raise InputError("draw: give SciPy distributions by column, such as {'gen:4': beta(4, 2, scale=100)}")
        quantiles = {name: ppf for name, one in distributions.items() if (ppf := quantile_function(one))}
        refuse(
            f"draw: {name} is {distributions[name]!r:.60}; give a SciPy distribution, such as norm(60, 10)"
            for name in distributions
            if name not in quantiles
        )
        refuse(
            f"draw: {name} is {value!r}; give a whole number of at least {least}"
            for name, value, least in (("count", count, 1), ("seed", seed, 0))
            if not isinstance(value, Integral) or value < least
        )
        size = len(quantiles)
        try:
            matrix = np.asarray(correlation, float) if np.ndim(correlation) else np.where(np.eye(size), 1, correlation)
            if not np.allclose(matrix.diagonal(), 1):
                raise ValueError
            normal = np.random.default_rng(seed).multivariate_normal(np.zeros(size), matrix, count, check_valid="raise")
        except (ValueError, TypeError, np.linalg.LinAlgError):
            wanted = f"a figure from {-1 / max(size - 1, 1):.2g} to 1, or a {size} by {size} correlation matrix"
            raise InputError(f"draw: correlation is {correlation!r:.60}; give {wanted}") from None
        drawn = {name: ppf(ndtr(column)) for (name, ppf), column in zip(quantiles.items(), normal.T, strict=True)}
        table, signed = _samples({"sample": range(1, count + 1), **drawn}), options.get("errors")
        columns = (
            one
            if one.element and (signed or one.kind == "load")
            else one._replace(values=tuple(max(v, 0.0) for v in one.values))
            for one in table.columns
        )
        return cls(table.replace(columns=tuple(columns)), **options)
