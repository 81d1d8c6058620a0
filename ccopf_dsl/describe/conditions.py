"""The comparison of a quantity with a threshold, which is what a scheme fires by."""

from typing import Any

from attrs import frozen

from ccopf_dsl.describe.values import need_numbers
from ccopf_dsl.errors import InputError, refuse


class Comparable:
    __slots__ = ()

    def __lt__(self, bound: float) -> "Condition":
        return Condition(self, False, bound)

    def __gt__(self, bound: float) -> "Condition":
        return Condition(self, True, bound)


@frozen(repr=False)
class Condition:
    """The subject is `above` the bound, or else below it."""

    subject: Any
    above: bool
    bound: float

    def __attrs_post_init__(self) -> None:
        refuse(need_numbers(f"a condition on {self.subject!r} (a limit has <= or >=)", bound=self.bound))

    def __repr__(self) -> str:
        return f"{self.subject!r} {'<>'[self.above]} {self.bound:g}"

    def __bool__(self) -> bool:
        raise InputError(f"{self!r} is one condition, and cannot be chained or joined to another")

    @property
    def expression(self) -> Any:
        """The linear quantity that the subject rises and falls with."""
        return getattr(self.subject, "expression", self.subject)
