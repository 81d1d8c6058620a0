"""States below other states. A study's outages are the children of its base state, and a `Node` can be anywhere."""

from typing import Any, Literal, NamedTuple, Protocol

from attrs import fields, frozen

from ccopf_dsl.describe.outages import Outage

BASE = "base"


class Emergency(NamedTuple):
    """The limits of a state after an outage, as a study's `emergency_rating` and `emergency_voltage` give them."""

    rating: Literal["B", "C"] | float
    voltage: float


@frozen(kw_only=True, repr=False)
class Node(Outage):
    """A state that its rule couples to the state named `parent`, which is listed before it in the study.

    As an outage, it holds everything that has happened since the base state.
    """

    parent: str = BASE
    emergency: Emergency | None = None
    """Limits of its own, in place of the study's."""

    @classmethod
    def below(cls, parent: Outage, outage: Outage | None = None, **own: Any) -> "Node":
        """The state in which `outage` follows `parent`. With no outage it is a later stage, and needs a `name`."""
        events: dict[str, Any] = {
            one.alias or one.name: tuple(dict.fromkeys(getattr(parent, one.name) + getattr(outage or parent, one.name)))
            for one in fields(Outage)
            if isinstance(getattr(parent, one.name), tuple)
        }
        if outage is not None:
            # A second loss of one of a branch's parallel circuits is a further circuit.
            events["circuit"] = parent.circuits + outage.circuits
            own = {
                "name": f"{parent.label}/{outage.label}",
                "coupling": outage.coupling,
                "weight": outage.weight,
                **own,
            }
        return cls(**events, parent=parent.label, **own)


class _Study(Protocol):
    @property
    def emergency_rating(self) -> Literal["B", "C"] | float: ...
    @property
    def emergency_voltage(self) -> float: ...


def parent_of(outage: Outage | None) -> str:
    return outage.parent if isinstance(outage, Node) else BASE


def emergency_of(study: _Study, outage: Outage | None) -> Emergency:
    own = outage.emergency if isinstance(outage, Node) else None
    return own or Emergency(study.emergency_rating, study.emergency_voltage)
