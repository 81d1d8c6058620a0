"""What a contingency may do to a bus besides cutting it off: change its load or its shunt."""

from collections.abc import Iterator

from attrs import field, frozen

from ccopf_dsl.describe.values import Id, Value, is_id, need_numbers, plain_id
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
