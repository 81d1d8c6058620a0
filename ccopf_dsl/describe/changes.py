"""What a contingency may do besides taking things out: change a bus's load or shunt, or a generator's output."""

import math
from collections.abc import Iterator

from attrs import field, frozen

from ccopf_dsl.describe.values import Id, Value, is_id, need_ids, need_numbers, plain_id
from ccopf_dsl.errors import refuse


@frozen
class LoadChange(Value):
    """The bus's load becomes `factor` times itself, plus `p` MW and `q` MVAr. `LoadChange(4, 0)` is its loss.

    The factor applies to every part of every load there, or of the one whose id is `load`. What is added is of
    constant power. Embedded generation stays, unless it is the `load` that is named.
    """

    bus: Id = field(converter=plain_id)
    factor: float = 1.0
    p: float = field(default=0.0, kw_only=True)
    q: float = field(default=0.0, kw_only=True)
    load: Id | None = field(default=None, kw_only=True, converter=plain_id)

    def __attrs_post_init__(self) -> None:
        refuse(_malformed(self, p=self.p, q=self.q))
        if not (self.load is None or is_id(self.load)):
            refuse([f"LoadChange: load is {self.load!r}; give the id of one of the bus's loads, or None for all"])

    @property
    def label(self) -> str:
        """Its part of an outage's name, such as "load:4*1.2" for a factor, or "load:4#A" for one load."""
        return _label(f"load:{self.bus}" + f"#{self.load}" * (self.load is not None), self, self.p, self.q)


@frozen
class ShuntChange(Value):
    """The bus's shunt becomes `factor` times itself, and then draws `g` MW and injects `b` MVAr more at 1 p.u.

    A shunt that a control sets can be lost whole, with a factor of 0, or added to.
    """

    bus: Id = field(converter=plain_id)
    factor: float = 1.0
    g: float = field(default=0.0, kw_only=True)
    b: float = field(default=0.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        refuse(_malformed(self, g=self.g, b=self.b))

    @property
    def label(self) -> str:
        """Its part of an outage's name, such as "shunt:9" for its loss."""
        return _label(f"shunt:{self.bus}", self, self.g, self.b)


@frozen(repr=False)
class GeneratorChange(Value):
    """The generator is run back by `p` MW, whichever sign that has, or is derated to `p_max` MW.

    In full, its output becomes `factor` times itself, less `p` and plus `rise` MW, and stops at its limits. It keeps
    that output in this state, and never again takes a share of an imbalance. A later stage may redispatch it.
    A unit that balances at the reference bus can only be derated, unless the rule shares the imbalance.
    """

    id: Id = field(converter=plain_id)
    p: float = 0.0
    p_max: float | None = None
    factor: float = field(default=1.0, kw_only=True)
    rise: float = field(default=0.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        faults = [*need_ids("GeneratorChange", "the generator", [self.id]), *need_numbers("GeneratorChange", p=self.p)]
        faults += need_numbers("GeneratorChange", 0, factor=self.factor, rise=self.rise)
        faults += need_numbers("GeneratorChange", p_max=self.p_max) if self.p_max is not None else ()
        if (self.p, self.p_max, self.factor, self.rise) == (0, None, 1, 0):
            faults.append(f"GeneratorChange: nothing changes at generator {self.id}; give a runback p, or p_max")
        refuse(faults)

    @property
    def added(self) -> float:
        return self.rise - abs(self.p)

    @property
    def highest(self) -> float:
        return math.inf if self.p_max is None else self.p_max

    @property
    def label(self) -> str:
        """Its part of an outage's name, such as "output:2-30MW" for a runback, or "output:2<50MW" for a derating."""
        moves = f"*{self.factor:g}" * (self.factor != 1) + f"{self.added:+g}MW" * bool(self.added)
        return f"output:{self.id}{moves}" + f"<{self.highest:g}MW" * (self.p_max is not None)


@frozen(repr=False)
class EarlierChange(GeneratorChange):
    """In a later state the output has moved already, and only the derating remains."""


def _malformed(change: LoadChange | ShuntChange, **added: float) -> Iterator[str]:
    owner = type(change).__name__
    if not is_id(change.bus):
        yield f"{owner}: bus is {change.bus!r}; give its id, a whole number or text"
    yield from need_numbers(owner, 0, factor=change.factor)
    yield from need_numbers(owner, **added)
    if change.factor == 1 and not any(added.values()):
        yield f"{owner}: nothing changes at bus {change.bus}; give a factor, 0 for a loss, or {' or '.join(added)}"


def _label(subject: str, change: LoadChange | ShuntChange, mw: float, mvar: float) -> str:
    """As `--outage` spells it: "load:4" for a loss, "load:4*1.5", "shunt:9-10MVAr"."""
    added = f"{mw:+g}MW" * bool(mw) + f"{mvar:+g}MVAr" * bool(mvar)
    return subject + f"*{change.factor:g}" * (change.factor != (1 if added else 0)) + added
