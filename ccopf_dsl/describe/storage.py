"""Stores of energy, which link the periods of a schedule."""

from collections.abc import Iterator
from math import inf
from typing import Any, Self

from attrs import field, frozen

from ccopf_dsl.describe.values import Id, Value, is_id, is_number, need_numbers, plain_id
from ccopf_dsl.errors import refuse

_OPTIONAL = ("charge_power", "initial", "final", "backup_minutes")


def _rating(mva: float | None) -> float:
    return inf if mva is None else mva


def _level(mwh: Any) -> Any:
    return None if isinstance(mwh, str) and mwh == "free" else mwh


@frozen(repr=False)
class Storage(Value):
    """A battery of `energy` MWh that discharges at up to `power` MW, and charges at as much or at `charge_power`.

    It starts with `initial` MWh and ends with `final` or more, by default what it started with. With `initial="free"`
    (or None) the schedule chooses the level, and ends at that same level. Each hour it loses the share
    `self_discharge` of its energy. Each MWh that it discharges costs `cycle_cost`, which counts in the period's cost.

    Its reactive output is between `q_min` and `q_max` MVAr, and P² + Q² is at most `s_max` squared. That range is by
    default the whole circle or, without an `s_max`, 0. `backup_minutes` replaces the schedule's for this store.
    """

    id: Id = field(converter=plain_id)
    bus: Id = field(converter=plain_id)
    energy: float
    power: float
    charge_power: float | None = field(default=None, kw_only=True)
    charge_efficiency: float = field(default=1.0, kw_only=True)
    discharge_efficiency: float = field(default=1.0, kw_only=True)
    initial: float | None = field(default=0.0, kw_only=True, converter=_level)
    final: float | None = field(default=None, kw_only=True)
    q_min: float = field(default=None, kw_only=True)
    q_max: float = field(default=None, kw_only=True)
    s_max: float = field(default=inf, kw_only=True, converter=_rating)
    backup_minutes: float | None = field(default=None, kw_only=True)
    self_discharge: float = field(default=0.0, kw_only=True)
    cycle_cost: float = field(default=0.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        for name, widest in (("q_min", -inf), ("q_max", inf)):
            if getattr(self, name) is None:
                object.__setattr__(self, name, 0.0 if self.s_max == inf else widest)
        refuse([*self._malformed()] or self._crossed())

    def __repr__(self) -> str:
        return Value.__repr__(self).replace(
            ", q_min=0.0, q_max=0.0" if self.s_max == inf else ", q_min=-inf, q_max=inf", ""
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed. A reactive range that was the default stays the default."""
        default = (self.q_min, self.q_max) == ((0, 0) if self.s_max == inf else (-inf, inf))
        return Value.replace(
            self, **dict.fromkeys(("q_min", "q_max") if default and "s_max" in changes else ()) | changes
        )

    @property
    def least_final(self) -> float:
        return (self.initial or 0.0) if self.final is None else self.final

    def p_range(self, hours: float) -> tuple[float, float]:
        """In MW, negative when charging. Without a rating, it can fill or empty itself in one period."""
        charge = self.power if self.charge_power is None else self.charge_power
        return (
            -(charge if charge < inf else self.energy / self.charge_efficiency / hours),
            self.power if self.power < inf else self.energy * self.discharge_efficiency / hours,
        )

    def _malformed(self) -> Iterator[str]:
        owner = f"store {self.id}"
        for name in ("id", "bus"):
            if not is_id(value := getattr(self, name)):
                yield f"Storage: {name} is {value!r}; give a whole number or text"
        amounts: dict[str, Any] = {"energy": self.energy, "power": self.power, "cycle_cost": self.cycle_cost}
        amounts |= {name: value for name in _OPTIONAL if (value := getattr(self, name)) is not None}
        yield from need_numbers(owner, 0, **{k: v for k, v in amounts.items() if not ("power" in k and v == inf)})
        reactive = ("q_min", self.q_min, -inf), ("q_max", self.q_max, inf)
        yield from need_numbers(owner, **{name: value for name, value, none in reactive if value != none})
        for name in ("charge_efficiency", "discharge_efficiency"):
            if not (is_number(value := getattr(self, name)) and 0 < value <= 1):
                yield f"{owner}: {name} is {value!r}; give a share above 0 and at most 1, such as 0.95"
        if not (self.s_max == inf or (is_number(self.s_max) and self.s_max > 0)):
            yield f"{owner}: s_max is {self.s_max!r}; give MVA above 0, or None for no limit"
        if not (is_number(loss := self.self_discharge) and 0 <= loss < 1):
            yield f"{owner}: self_discharge is {loss!r}; give the share that it loses in an hour, such as 0.001"

    def _crossed(self) -> Iterator[str]:
        if self.initial is None and self.final is not None:
            yield f"store {self.id}: with a free initial level it ends where it began; leave final out"
        for name, value in (("initial", self.initial or 0), ("final", self.final or 0)):
            if value > self.energy:
                yield f"store {self.id}: {name} is {value:g} MWh, above its energy of {self.energy:g}; lower it"
        if self.q_min > self.q_max:
            yield f"store {self.id}: q_min {self.q_min:g} is above q_max {self.q_max:g}; correct one of them"
