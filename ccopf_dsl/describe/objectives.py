"""What a study optimises, and the prices of shed load and of broken limits."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, TypeAlias

from attrs import field, frozen

from ccopf_dsl.describe.costs import PiecewiseLinear
from ccopf_dsl.describe.limits import Expression
from ccopf_dsl.describe.values import Value, is_number, need_choice, need_numbers
from ccopf_dsl.errors import InputError, refuse

COSTS = ("cost", "expected-cost")
NAMED = (*COSTS, "losses", "change")


@frozen(repr=False)
class Goal(Value):
    """What `minimize` and `maximize` give."""

    sense: Literal["minimize", "maximize"]
    expression: Expression

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.expression, Expression):
            raise InputError(f"{self.sense}: {self.expression!r} is not a quantity; use output(), flow() or voltage()")

    def __repr__(self) -> str:
        return f"{self.sense}({self.expression!r})"


Objective: TypeAlias = Literal["cost", "expected-cost", "losses", "change"] | Goal


def minimize(expression: Expression) -> Goal:
    """The least value of a linear expression in the base state: `minimize(flow(3, 4))`."""
    return Goal("minimize", expression)


def maximize(expression: Expression) -> Goal:
    """The greatest value of a linear expression in the base state: `maximize(output("farm"))`."""
    return Goal("maximize", expression)


def sign_of(objective: Objective) -> float:
    """The factor that turns the objective into one to minimise."""
    return -1.0 if isinstance(objective, Goal) and objective.sense == "maximize" else 1.0


def unit_of(objective: Objective) -> str:
    if isinstance(objective, Goal):
        return objective.expression.unit
    return "$/h" if objective in COSTS else "MW"


@frozen
class Shedding(Value):
    """Load may be shed at its power factor, for `price` $/MWh.

    `when` is "before" an outage (and then in every state), "after" it, or "both". What is shed after an outage
    counts by the outage's weight.

    Load shed before an outage stays shed. So if an outage leaves 4 MW of a bus's 10, at most 4 MW are shed before it,
    unless the outage leaves none. A bus with no load in the base state sheds none. A busbar's loads are shed in equal
    shares, listed under its first bus.
    """

    price: float
    when: Literal["before", "after", "both"] = "both"

    def __attrs_post_init__(self) -> None:
        refuse(need_choice("Shedding", "when", self.when, ("before", "after", "both")))
        if not is_number(self.price) or self.price <= 0:
            raise InputError(f"Shedding: price is {self.price!r}; give $/MWh above 0, such as 1000")


Price: TypeAlias = float | PiecewiseLinear | None


@frozen
class Penalty(Value):
    """Limits that may be broken at a price, in $/h: a number for each unit of excess, or a curve from (0, 0).

    The unit is the MVA of a `flow`, the MW or MVAr of a bus's `balance`, the p.u. of a `voltage` and the degree of an
    `angle`. Each outage counts by its weight. With a `base_weight`, the base state may break them too.
    """

    flow: Price = None
    balance: Price = None
    voltage: Price = None
    angle: Price = field(default=None, kw_only=True)
    base_weight: float | None = field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not self.prices:
            raise InputError("Penalty: no limit has a price; give one, such as flow=5000")
        weight = {} if self.base_weight is None else {"base_weight": self.base_weight}
        faults = [fault for name, price in self.prices.items() for fault in _price_faults(name, price)]
        refuse([*faults, *need_numbers("Penalty", 0, **weight)])

    @property
    def prices(self) -> dict[str, float | PiecewiseLinear]:
        given = {"flow": self.flow, "balance": self.balance, "voltage": self.voltage, "angle": self.angle}
        return {name: price for name, price in given.items() if price is not None}


def _price_faults(name: str, price: object) -> Iterator[str]:
    if not isinstance(price, PiecewiseLinear):
        if not is_number(price) or price <= 0:  # type: ignore[operator]
            yield f"Penalty: {name} is {price!r}; give a price above 0, or a PiecewiseLinear"
        return
    slopes = [slope for slope, _ in price.lines]
    if price.points[0] != (0, 0) or slopes[0] <= 0 or any(b < a * (1 - 1e-9) for a, b in pairwise(slopes)):
        yield f"Penalty: {name} has the points {price.points}; start at (0, 0), and rise ever more steeply"
