"""Users' own linear limits: `output(2, 3) <= 120`, `flow(5) + flow(7) <= 80`, `voltage(4) >= 1.0`."""

import math
from collections.abc import Iterator
from typing import Any, Literal, NoReturn, Self, TypeAlias

from attrs import evolve, field, frozen

from ccopf_dsl.describe.conditions import Comparable
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import (
    Id,
    Value,
    as_ids,
    as_tuple,
    is_number,
    need_choice,
    need_ids,
    need_numbers,
    plain_id,
)
from ccopf_dsl.errors import InputError, refuse

Measure: TypeAlias = Literal["p", "q", "vm", "p_from", "p_to"]

_SPELLING = {
    "p": "output({!r})",
    "q": "reactive_output({!r})",
    "vm": "voltage({!r})",
    "p_from": "flow({!r})",
    "p_to": "flow({!r}, end='to')",
}
# The fields of a limit that apply after an outage, each with its least value.
_AFTER_OUTAGE = {"emergency_at_least": -math.inf, "emergency_at_most": -math.inf, "rating_b": 0.0, "rating_c": 0.0}


@frozen
class Term:
    factor: float
    measure: Measure
    element: Id


@frozen(repr=False, order=False)  # or type checkers replace `<=` and `>=` with an ordering
class Expression(Comparable):
    """A weighted sum of named quantities, plus a constant. An element that is out contributes nothing."""

    terms: tuple[Term, ...] = field(converter=as_tuple)
    constant: float = 0.0
    hourly: float | None = None
    """In a `total`, the constant that is summed over the hours along with the terms. Otherwise None."""

    # Without this, a NumPy number on the left would try to broadcast over the expression.
    __array_ufunc__ = None

    @property
    def unit(self) -> str:
        """The unit of the first term, in which an excess is reported."""
        return {"q": "MVAr", "vm": "p.u."}.get(self.terms[0].measure, "MW")

    @property
    def size(self) -> float:
        """The largest factor. A limit is judged after dividing by it, so that its own unit makes no difference."""
        alike = (term for term in self.terms if (term.measure == "vm") == (self.unit == "p.u."))
        return max(abs(term.factor) for term in alike) or 1.0

    @property
    def is_total(self) -> bool:
        """Whether it is summed over the periods of a schedule."""
        return self.hourly is not None

    def findings(self, owner: str, network: Network, *, summed: bool = False) -> Iterator[str]:
        if self.is_total and not summed:
            yield f"{owner}: a total runs over periods, so only Schedule(limits=...) can take it"
        if summed and not self.is_total:
            yield f"{owner}: it is no total; write total(...), or give it to the Study, where it holds in every period"
        tables = network.tables
        homes = {"p": tables.generators, "q": tables.generators, "vm": tables.buses}
        for term in self.terms:
            yield from homes.get(term.measure, tables.branches).unknown(owner, [term.element])

    def __add__(self, other: "Expression | float") -> "Expression":
        if not isinstance(other, Expression):
            if not is_number(other):
                raise InputError(f"{self!r}: cannot add {other!r}; give a finite number, or another quantity")
            return evolve(self, constant=self.constant + other)
        if self.is_total != other.is_total:
            raise InputError(f"{self!r}: cannot add {other!r}, since only one is a total; put both inside total()")
        hourly = self.hourly if other.hourly is None else (self.hourly or 0.0) + other.hourly
        return Expression(self.terms + other.terms, self.constant + other.constant, hourly)

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Expression":
        refuse(need_numbers(f"{self!r} (limits are linear)", factor=factor))
        terms = [Term(term.factor * factor, term.measure, term.element) for term in self.terms]
        return Expression(terms, self.constant * factor + 0.0, self.hourly and self.hourly * factor)

    __rmul__ = __mul__

    def _not_linear(self, *_: Any) -> NoReturn:
        raise InputError(f"{self!r}: limits and objectives are linear; only add quantities, and scale them by numbers")

    __pow__ = __rpow__ = __rtruediv__ = __floordiv__ = __mod__ = __float__ = __round__ = _not_linear

    def __truediv__(self, divisor: float) -> "Expression":
        if not is_number(divisor) or not divisor:
            raise InputError(
                f"{self!r}: cannot divide by {divisor!r}; limits are linear, so give a number other than 0"
            )
        return self * (1 / divisor)

    def __abs__(self) -> "Magnitude":
        return Magnitude(self)

    def __neg__(self) -> "Expression":
        return self * -1

    def __sub__(self, other: "Expression | float") -> "Expression":
        return -(-self + other)

    def __rsub__(self, other: float) -> "Expression":
        return -self + other

    def __le__(self, bound: Any) -> "Limit":
        return Limit(self - bound, at_most=0) if isinstance(bound, Expression) else Limit(self, at_most=bound)

    def __ge__(self, bound: Any) -> "Limit":
        return Limit(self - bound, at_least=0) if isinstance(bound, Expression) else Limit(self, at_least=bound)

    def __repr__(self) -> str:
        parts = [
            ("- " if term.factor < 0 else "+ ")
            + ("" if abs(term.factor) == 1 else f"{abs(term.factor)} * ")
            + _SPELLING[term.measure].format(term.element)
            for term in self.terms
        ]
        text = " ".join(parts).removeprefix("+ ")
        return (f"total({text}{_added(self.hourly)})" if self.is_total else text) + _added(self.constant)


def _added(constant: float | None) -> str:
    return f" {'-' if constant < 0 else '+'} {abs(constant)}" if constant else ""


@frozen(order=False, repr=False)
class Magnitude(Comparable):
    """`abs(expression)`, which a limit can only bound from above."""

    expression: Expression

    def __repr__(self) -> str:
        return f"abs({self.expression!r})"

    def __le__(self, bound: float) -> "Limit":
        refuse(need_numbers(f"limit on abs({self.expression!r})", 0, bound=bound))
        return Limit(self.expression, at_least=-bound, at_most=bound)

    def _not_linear(self, *_: Any) -> NoReturn:
        raise InputError(f"abs({self.expression!r}) is not linear; it can only be bounded alone, as abs(...) <= 120")

    __ge__ = __neg__ = __add__ = __radd__ = __sub__ = __rsub__ = _not_linear
    __mul__ = __rmul__ = __truediv__ = __pow__ = _not_linear


def total(expression: Expression) -> Expression:
    """The sum over a schedule's periods of the expression in the base state, times their hours.

    `Schedule(limits=[total(output(1)) <= 2000])` is an energy contract in MWh, and
    `total(0.9 * output(1) + 0.4 * output(2)) <= 1500` an emission cap.
    """
    if not isinstance(expression, Expression) or expression.is_total:
        raise InputError(f"total: {expression!r} is not a quantity of one period; write as in total(output(1)) <= 2000")
    return Expression(expression.terms, 0.0, expression.constant)


def _total(name: str, measure: Measure, ids: tuple[Any, ...]) -> Expression:
    terms = [Term(1.0, measure, id) for group in ids for id in as_ids(group)]
    refuse(need_ids(f"{name}()", "an element", (term.element for term in terms)))
    if not terms:
        raise InputError(f"{name}() names no element; give at least one id")
    return Expression(terms)


def output(*generators: Any) -> Expression:
    """The total active output of these generators, in MW."""
    return _total("output", "p", generators)


def reactive_output(*generators: Any) -> Expression:
    """The total reactive output of these generators, in MVAr."""
    return _total("reactive_output", "q", generators)


def voltage(bus: Id) -> Expression:
    """The voltage magnitude of a bus, in p.u. A limit on it lapses in a state where the bus is dead."""
    refuse(need_ids("voltage()", "the bus", [plain_id(bus)]))
    return _total("voltage", "vm", (bus,))


def flow(*branches: Any, end: Literal["from", "to"] = "from") -> Expression:
    """The total active power, in MW, that enters these branches at their from ends (or to ends)."""
    refuse(need_choice("flow", "end", end, ("from", "to")))
    return _total("flow", "p_from" if end == "from" else "p_to", branches)


@frozen
class Limit(Value):
    """Bounds on an expression, in "all" states or the "base" state alone.

    Comparing an expression makes one too: `output(1, 2) <= 160`, or `abs(flow(3) + flow(4)) <= 120`.

    `emergency_at_least` and `emergency_at_most` replace those bounds after an outage. An interface may instead have
    a `rating_b` and a `rating_c`, as a branch has: after an outage, the one that the study's `emergency_rating`
    names bounds the expression in both directions.

    `unit`, such as "t", is what results call the unit of the bounds, and so of the excess and of the shadow price.
    """

    expression: Expression
    at_least: float = field(default=-math.inf, kw_only=True)
    at_most: float = field(default=math.inf, kw_only=True)
    states: Literal["all", "base"] = field(default="all", kw_only=True)
    name: str = field(default="", kw_only=True)
    emergency_at_least: float | None = field(default=None, kw_only=True)
    emergency_at_most: float | None = field(default=None, kw_only=True)
    rating_b: float | None = field(default=None, kw_only=True)
    rating_c: float | None = field(default=None, kw_only=True)
    unit: str = field(default="", kw_only=True, converter=str)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.expression, Expression):
            raise InputError(f"Limit: {self.expression!r} is not a quantity; use output(), flow() or voltage()")
        owner = f"limit on {self.expression!r}"
        sides = (("at_least", self.at_least, -math.inf), ("at_most", self.at_most, math.inf))
        given = {side: bound for side, bound, none in sides if bound != none}
        refuse([*need_numbers(owner, **given), *need_choice(owner, "states", self.states, ("all", "base"))])
        if not given:
            raise InputError(f"{owner}: it has no bound; give at_least or at_most")
        if self.at_least > self.at_most:
            raise InputError(f"{owner}: at_least {self.at_least} is above at_most {self.at_most}; swap them")
        for name, least in _AFTER_OUTAGE.items():
            if (bound := getattr(self, name)) is not None:
                refuse(need_numbers(owner, least, **{name: bound}))
                if self.states == "base" or self.expression.is_total:
                    raise InputError(f"{owner}: it lapses after an outage, so {name} never applies; leave one out")
        for low, high in (self.bounds(1.0), self.bounds("B"), self.bounds("C")):
            if low > high:
                raise InputError(f"{owner}: after an outage it runs from {low} down to {high}; correct one bound")

    def bounds(self, emergency_rating: str | float | None = None) -> tuple[float, float]:
        """The lower and upper bound: in the base state or, given the study's `emergency_rating`, after an outage."""
        if emergency_rating is None:
            return self.at_least, self.at_most
        rating = self.rating_b if emergency_rating == "B" else self.rating_c if emergency_rating == "C" else None
        low, high = (self.at_least, self.at_most) if rating is None else (-rating, rating)
        return (
            low if self.emergency_at_least is None else self.emergency_at_least,
            high if self.emergency_at_most is None else self.emergency_at_most,
        )

    def __bool__(self) -> bool:
        # Python would read `a <= x <= b` as `(a <= x) and (x <= b)`, and silently keep one side.
        raise InputError(f"limit {self.label}: for two bounds, write Limit(quantity, at_least=..., at_most=...)")

    @property
    def label(self) -> str:
        """What results call it: its name, or else its formula."""
        low = f"{self.at_least:g} <= " if math.isfinite(self.at_least) else ""
        high = f" <= {self.at_most:g}" if math.isfinite(self.at_most) else ""
        return self.name or f"{low}{self.expression!r}{high}"

    @property
    def own_unit(self) -> str:
        """Its `unit`, or else that of its quantities. With factors on those, it is not known to be in their unit."""
        expression = self.expression
        if self.unit or any(abs(term.factor) != 1 for term in expression.terms):
            return self.unit or "units"
        return expression.unit + ("" if not expression.is_total else " h" if expression.unit == "p.u." else "h")

    def named(self, name: str, unit: str = "") -> Self:
        """A copy that results call by this name and, if one is given, measure in this unit."""
        return self.replace(name=name, unit=unit or self.unit)

    def base_only(self) -> Self:
        """A copy that lapses after an outage."""
        return self.replace(states="base", **dict.fromkeys(_AFTER_OUTAGE))

    def findings(self, network: Network) -> Iterator[str]:
        return self.expression.findings(f"limit {self.label}", network)
