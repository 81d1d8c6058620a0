"""The ways to name the ratings after an outage: a factor on the normal ones, "B", "C", or a time such as "10 min"."""

import re
from collections.abc import Iterator, Mapping
from math import inf
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.values import as_tuple, is_number

_MINUTES = {"s": 1 / 60, "min": 1.0, "h": 60.0}
_TIME = re.compile(r"(\d+\.?\d*) ?(s|min|h)")


def is_time(rating: str) -> bool:
    return bool(_TIME.fullmatch(rating))


def need_rating(owner: str, name: str, rating: Any) -> Iterator[str]:
    if not (rating in ("B", "C") or is_time(rating) if isinstance(rating, str) else is_number(rating) and rating > 0):
        yield f"{owner}: {name} is {rating!r}; give 'B', 'C' or a factor above 0, such as 1.2, or a time like '10 min'"


def named_ratings(branches: Table, name: str) -> Floats:
    """Each branch's MVA under "B", "C" or a time. NaN where it has no such rating, and so keeps its normal one."""
    if not (time := _TIME.fullmatch(name)):
        lettered = branches[f"rating_{name.lower()}"]
        return np.where(np.isinf(lettered), np.nan, lettered)
    needed = float(time[1]) * _MINUTES[time[2]] - 1e-9
    lasting = (
        [mva or inf for minutes, mva in own if minutes >= needed] for own in branches.values("temporary_ratings")
    )
    return np.array([max(ratings, default=np.nan) for ratings in lasting], float)


def as_pairs(given: Any) -> tuple[Any, ...]:
    """Temporary ratings as (minutes, MVA). No limit is None, which JSON can hold."""
    if type(given) is tuple and not given:
        return ()
    pairs = given.items() if isinstance(given, Mapping) else map(as_tuple, as_tuple(given))
    return tuple((pair[0], None) if pair[1:] == (inf,) else pair for pair in pairs)


def are_pairs(ratings: tuple[Any, ...]) -> bool:
    if any(len(pair) != 2 for pair in ratings):
        return False
    return all(is_number(time) and time >= 0 and (mva is None or (is_number(mva) and mva > 0)) for time, mva in ratings)
