"""States below other states. A study's outages are the children of its base state, and a `Node` can be anywhere."""

from typing import Any, NamedTuple, Protocol, TypeAlias

from attrs import asdict, fields, frozen

from ccopf_dsl.describe.changes import EarlierChange, GeneratorChange
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.schemes import Scheme
from ccopf_dsl.describe.values import Id

BASE = "base"


class Emergency(NamedTuple):
    """The limits of a state after an outage, as a study's `emergency_rating` and `emergency_voltage` give them."""

    rating: str | float
    voltage: float


class Action(NamedTuple):
    """One step of a remedy, or one that leads to a stage.

    It is to "open" or "close" a branch; to change a generator's "output" (MW), "voltage" set-point (p.u.) or "reactive"
    output (MVAr) from `before` to `after`; or to "shed" load, so that a bus's MW go from the one to the other. In a
    stage a scheme may also "fire", with its name as `id`, and a control such as "tap" may move.
    """

    action: str
    id: Id
    before: float = 0.0
    after: float = 0.0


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
    schemes: tuple[Scheme, ...] = ()
    """Those that are armed in it."""
    actions: tuple[Action, ...] = ()
    earlier: tuple[Action, ...] = ()
    """What was switched or fired to reach it, and to reach its ancestors. A study's own nodes have none."""

    def __attrs_post_init__(self) -> None:
        """Nodes are made of outages that have been validated, and a study may have a million of them."""

    @classmethod
    def below(cls, parent: Outage, outage: Outage | None = None, **own: Any) -> "Node":
        """The state in which `outage` follows `parent`. With no outage it is a later stage, and needs a `name`."""
        if outage is not None:
            own = {"name": f"{parent.label}/{outage.label}", "coupling": outage.coupling, "weight": outage.weight} | own
        return cls(**joined(lasting(events_of(parent)), events_of(outage)), parent=parent.label, **own)


Events: TypeAlias = dict[str, Any]
"""Those arguments of an outage that say what happens."""


def events_of(outage: Outage | None) -> Events:
    return {alias: getattr(outage, name, ()) for name, alias in _EVENTS}


def lasting(events: Events) -> Events:
    """The same events, as a later state has them."""
    changes = (EarlierChange(**asdict(one)) if type(one) is GeneratorChange else one for one in events["change"])
    return events | {"change": tuple(changes)}


def joined(before: Events, now: Events, network: Network | None = None) -> Events:
    events = dict(before)
    for name in filter(now.get, now):
        # A second loss of one of a branch's parallel circuits is a further circuit.
        events[name] += tuple(one for one in now[name] if one not in before[name] or name == "circuit")
    if (circuits := events["circuit"]) or events["close"]:
        last = [id for id in circuits if network and circuits.count(id) >= network.branch(id).parallel]
        events["branch"] = tuple(dict.fromkeys([*events["branch"], *last]))
        events |= {
            name: tuple(id for id in events[name] if id not in events["branch"]) for name in ("circuit", "close")
        }
    return events


_EVENTS = [(one.name, one.alias or one.name) for one in fields(Outage) if one.default == ()]


class _Study(Protocol):
    @property
    def emergency_rating(self) -> str | float: ...
    @property
    def emergency_voltage(self) -> float: ...


def parent_of(outage: Outage | None) -> str:
    return outage.parent if isinstance(outage, Node) else BASE


def events_among(actions: tuple[Action, ...]) -> tuple[Action, ...]:
    """Those that change the network, rather than a set-point."""
    return tuple(one for one in actions if one.action in ("open", "close", "fire"))


def is_acted(outage: Outage | None) -> bool:
    """Whether something was switched or fired on the way to it."""
    return isinstance(outage, Node) and bool(outage.actions or outage.earlier)


def emergency_of(study: _Study, outage: Outage | None) -> Emergency:
    own = outage.emergency if isinstance(outage, Node) else None
    return own or Emergency(study.emergency_rating, study.emergency_voltage)
