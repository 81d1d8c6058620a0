"""States below other states. A study's outages are the children of its base state, and a `Node` can be anywhere."""

from typing import Any, NamedTuple, Protocol

from attrs import fields, frozen

from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage

BASE = "base"


class Emergency(NamedTuple):
    """The limits of a state after an outage, as a study's `emergency_rating` and `emergency_voltage` give them."""

    rating: str | float
    voltage: float


@frozen(kw_only=True, repr=False)
class Node(Outage):
    """A state that its rule couples to the state named `parent`, which is listed before it in the study.

    As an outage, it holds everything that has happened since the base state.
    """

    parent: str = BASE
    emergency: Emergency | None = None
    """Limits of its own, in place of the study's."""
    stage: str = ""
    """The name of its stage, if the study has any."""

    def __attrs_post_init__(self) -> None:
        """Nodes are made of outages that have been validated, and a study may have a million of them."""

    @classmethod
    def below(cls, parent: Outage, outage: Outage | None = None, **own: Any) -> "Node":
        """The state in which `outage` follows `parent`. With no outage it is a later stage, and needs a `name`."""
        if outage is not None:
            own = {"name": f"{parent.label}/{outage.label}", "coupling": outage.coupling, "weight": outage.weight} | own
        return cls(**cls.events_after(parent, outage), parent=parent.label, **own)

    @staticmethod
    def events_after(parent: Outage | None, outage: Outage | None, network: Network | None = None) -> dict[str, Any]:
        """Everything that has happened when `outage` has followed `parent`, as arguments of a node."""
        events = {}
        for name, alias in _EVENTS:
            before, now = getattr(parent, name, ()), getattr(outage, name, ())
            # A second loss of one of a branch's parallel circuits is a further circuit.
            events[alias] = before + (tuple(one for one in now if one not in before or name == "circuits"))
        if circuits := events["circuit"]:
            last = [id for id in circuits if network and circuits.count(id) >= network.branch(id).parallel]
            events["branch"] = tuple(dict.fromkeys([*events["branch"], *last]))
            events["circuit"] = tuple(id for id in circuits if id not in events["branch"])
        return events


_EVENTS = [(one.name, one.alias or one.name) for one in fields(Outage) if one.default == ()]


class _Study(Protocol):
    @property
    def emergency_rating(self) -> str | float: ...
    @property
    def emergency_voltage(self) -> float: ...


def parent_of(outage: Outage | None) -> str:
    return outage.parent if isinstance(outage, Node) else BASE


def emergency_of(study: _Study, outage: Outage | None) -> Emergency:
    own = outage.emergency if isinstance(outage, Node) else None
    return own or Emergency(study.emergency_rating, study.emergency_voltage)
