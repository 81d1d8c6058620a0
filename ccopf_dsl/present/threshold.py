"""The least loading and the least worsening that are worth showing."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from ccopf_dsl.describe.values import is_number
from ccopf_dsl.errors import InputError

Given: TypeAlias = float | tuple[float, float] | Mapping[str, float] | None
"""A loading alone, a loading and a worsening, or either by name."""


class Threshold(NamedTuple):
    loading: float = 0.0
    """In % of a branch's rating."""
    worsening: float = 0.0
    """From the parent state, in % of a branch's rating, and for any other limit in % of 1 p.u."""

    @staticmethod
    def of(given: Given) -> "Threshold":
        named: dict[Any, Any] = {} if given is None else {"loading": given}
        if isinstance(given, Mapping):
            named = dict(given)
        elif isinstance(given, tuple | list) and len(given) == 2:
            named = dict(zip(Threshold._fields, given, strict=True))
        if not all(name in Threshold._fields and is_number(value) and value >= 0 for name, value in named.items()):
            raise InputError(
                f"threshold is {given!r:.60}; give a loading in %, such as 105, or a loading and a worsening, "
                'such as (105, 2) or {"worsening": 2}. Neither may be negative'
            )
        return Threshold(**{name: float(value) for name, value in named.items()})

    @property
    def given(self) -> bool:
        return any(self)

    def __str__(self) -> str:
        return " and ".join(f"{name} {value:g}%" for name, value in self._asdict().items() if value)
