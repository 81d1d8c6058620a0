"""What every value of the language shares: ids, copies with changes, and checks of single numbers."""

import difflib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Self, TypeAlias

import attrs

from ccopf_dsl.describe.display import call_text
from ccopf_dsl.errors import refuse

Id: TypeAlias = int | str


class Value:
    """An immutable value whose variants are copies."""

    __slots__ = ()

    def __repr__(self) -> str:
        return call_text(self)

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed, validated like a new value."""
        this: Any = self
        known = [field.alias for field in attrs.fields(type(this)) if field.init]
        refuse(
            f"{type(self).__name__} has no field {name!r}; {suggestion(name, known)}"
            for name in changes
            if name not in known
        )
        copy: Self = attrs.evolve(this, **changes)
        return copy


def suggestion(word: object, known: Iterable[str]) -> str:
    """The way out of a misspelling: the nearest known word, or else all of them."""
    words = list(known)
    close = difflib.get_close_matches(str(word), words, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(words)}"


def listed(names: Sequence[object], most: int = 5) -> str:
    """Such as "1, 2, 3, 4, 5 and 7 more"."""
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def plain_id(value: Any) -> Any:
    """NumPy's integers become Python's, so that ids print and serialise plainly."""
    return int(value) if type(value) not in (int, str, bool) and isinstance(value, Integral) else value


def is_id(value: object) -> bool:
    return type(value) is int or (isinstance(value, int | str) and not isinstance(value, bool))


def as_tuple(given: Any) -> tuple[Any, ...]:
    """One thing, several, or None, as a tuple.

    A mapping with values counts as one thing, for the caller to refuse: to take its keys would drop them in silence.
    """
    if given is None:
        return ()
    if isinstance(given, Mapping) and any(value is not None for value in given.values()):
        return (given,)
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else (given,)


def as_ids(given: Id | Iterable[Id] | None) -> tuple[Id, ...]:
    return tuple(plain_id(one) for one in as_tuple(given))


def need_ids(owner: str, name: str, ids: Iterable[object]) -> Iterator[str]:
    yield from (f"{owner}: {name} is {id!r:.60}; give its id, a whole number or text" for id in ids if not is_id(id))


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def need_numbers(owner: str, least: float = -math.inf, /, **values: object) -> Iterator[str]:
    """A finding for each value that is not a finite number of at least `least`."""
    for name, value in values.items():
        if not is_number(value) or value < least:  # type: ignore[operator]
            floor = f" of at least {least:g}" if math.isfinite(least) else ""
            yield f"{owner}: {name} is {value!r}; give a finite number{floor}"


def need_choice(owner: str, name: str, value: object, choices: tuple[str, ...]) -> Iterator[str]:
    if not isinstance(value, str) or value not in choices:
        yield f"{owner}: {name} is {value!r}; {suggestion(value, choices)}"
