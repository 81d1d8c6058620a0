"""The individual loads of a bus, and the generation beside them that is not dispatched."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from attrs import evolve, field, frozen

from ccopf_dsl.describe.values import Id, Value, is_id, need_numbers, plain_id
from ccopf_dsl.errors import refuse

ACTIVE, REACTIVE = ("p", "p_current", "p_impedance"), ("q", "q_current", "q_impedance")


@frozen(repr=False)
class Load(Value):
    """One of a bus's `loads`. At V p.u. it draws p + p_current × V + p_impedance × V² MW, and MVAr likewise.

    Its three parts are scaled, shed and lost together, and the MW that results give for it are those at 1 p.u.
    With `embedded` it is generation that is not dispatched, so its MW are negative. No load factor touches it,
    and it is never shed.

    Where closed switches join several buses into one busbar, `section` is the bus that the load is connected to.
    Profiles, outages and results name it by that bus.
    """

    id: Id = field(default="", converter=plain_id)
    p: float = field(default=0.0, kw_only=True)
    q: float = field(default=0.0, kw_only=True)
    p_current: float = field(default=0.0, kw_only=True)
    q_current: float = field(default=0.0, kw_only=True)
    p_impedance: float = field(default=0.0, kw_only=True)
    q_impedance: float = field(default=0.0, kw_only=True)
    embedded: bool = field(default=False, kw_only=True)
    section: Id | None = field(default=None, kw_only=True, converter=plain_id)

    def __attrs_post_init__(self) -> None:
        refuse(self._malformed())

    def _malformed(self) -> Iterator[str]:
        owner = f"Load {self.id}".strip()
        if not is_id(self.id):
            yield f"Load: id is {self.id!r}; give a whole number or text"
        if not (self.section is None or is_id(self.section)):
            yield f"{owner}: section is {self.section!r}; give the id of a bus, or None"
        faults = list(need_numbers(owner, **{name: getattr(self, name) for name in ACTIVE + REACTIVE}))
        yield from faults
        if not faults and self.embedded and self.nominal.real > 0:
            yield f"{owner} is embedded generation, and draws {self.nominal.real:g} MW; give negative MW"

    @property
    def parts(self) -> tuple[complex, complex, complex]:
        """The MVA of constant power, constant current and constant impedance, at 1 p.u."""
        return (
            complex(self.p, self.q),
            complex(self.p_current, self.q_current),
            complex(self.p_impedance, self.q_impedance),
        )

    @property
    def nominal(self) -> complex:
        """The MW + j MVAr that it draws at 1 p.u."""
        return sum(self.parts, 0j)

    def scaled(self, active: float, reactive: float) -> "Load":
        """A copy with its MW multiplied by one factor, and its MVAr by the other."""
        factors = dict.fromkeys(ACTIVE, active) | dict.fromkeys(REACTIVE, reactive)
        changes: dict[str, Any] = {name: getattr(self, name) * factor + 0.0 for name, factor in factors.items()}
        return evolve(self, **changes)


def totals(loads: Sequence[Load]) -> dict[str, float]:
    """The fields of a `Bus` that sum up these loads."""
    net = nominal(loads)
    return {"p_load": net.real, "q_load": net.imag, "p_embedded": 0.0 - nominal(loads, embedded=True).real}


def nominal(loads: Iterable[Load], *, embedded: bool | None = None) -> complex:
    """The MVA at 1 p.u. of all these loads, or only of those that are `embedded` or are not."""
    return sum((load.nominal for load in loads if embedded in (None, load.embedded)), 0j)


def resized(loads: Sequence[Load], wanted: complex, *, embedded: bool = False) -> list[Load]:
    """The same loads, with those that are `embedded`, or are not, scaled alike to draw `wanted` MVA at 1 p.u.

    If they draw no MW, or no MVAr, there is nothing to scale, and a load of constant power is added.
    """
    now, factors, missing = nominal(loads, embedded=embedded), [], []
    for has, wants in ((now.real, wanted.real), (now.imag, wanted.imag)):
        scalable = abs(has) > 1e-12
        factors.append(wants / has if scalable else 1.0)
        missing.append(0.0 if scalable or abs(wants) <= 1e-12 else wants)
    added = [Load(p=missing[0], q=missing[1], embedded=embedded)] if any(missing) else []
    return [load.scaled(*factors) if load.embedded == embedded else load for load in loads] + added
