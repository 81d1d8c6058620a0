"""The actions that a remedy may take."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from math import floor, log10
from typing import Any, TypeAlias

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Mask
from ccopf_dsl.describe.choices import Switching, parts
from ccopf_dsl.describe.coupling import Redispatch
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.network import Network, consumption, per_unit_mva
from ccopf_dsl.describe.nodes import Action as Action
from ccopf_dsl.describe.nodes import events_of, lasting
from ccopf_dsl.describe.objectives import Shedding
from ccopf_dsl.describe.outages import Outage, is_in_service, unclosable
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.ties import Aftermath, AllOf, Coupling, Hold, HoldUntilLimit, Share, Tie, ties_of
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import Id, as_tuple, suggestion
from ccopf_dsl.errors import refuse

_TABLES = {"open": "branches", "close": "branches", "redispatch": "generators", "shed": "buses"}

Wanted: TypeAlias = bool | str | Coupling | Iterable[str | Coupling]

SHED_PRICE = 100.0
"""The MW of redispatch that one MW of shedding counts as, at the least."""


def resolution(network: Network, action: str) -> float:
    """The last decimal of a step, unless a limit calls for more: 0.0001 p.u., which is 0.01 MW on 100 MVA."""
    return 1e-4 if action == "voltage" else 10.0 ** (floor(log10(per_unit_mva(network))) - 4)


def switched_by(outage: Outage, step: Action) -> Outage:
    """The outage, together with the opening or closing of one more branch."""
    if step.action == "close":
        return evolve(outage, close=(*outage.closes, step.id), name=outage.label)
    return evolve(outage, branch=(*outage.branches, step.id), name=outage.label)


def with_hard_limits(study: Description) -> Description:
    """The study that a redispatch must meet: no limit has a price, and load may be shed after an outage."""
    shedding = Shedding(SHED_PRICE, "after" if study.shedding is None or study.shedding.when == "after" else "both")
    return study.replace(shedding=shedding, penalty=None, islands="drop" if study.islands == "keep" else study.islands)


@frozen(eq=False)
class Allowed:
    """The branches that may open or close, the generators that may move, and the buses that may shed load."""

    open: Mask
    close: Mask
    redispatch: Mask
    shed: Mask
    rules: tuple[Coupling, ...] = ()
    """The `Redispatch` and `Switching` rules that limit those actions."""

    @property
    def most_switched(self) -> int:
        return min((one.most for one in self.rules if isinstance(one, Switching)), default=1)

    @classmethod
    def of(cls, network: Network, wanted: Wanted) -> "Allowed | None":
        """From True, for everything, or from rules and words such as "shed" and "open:5". False gives None."""
        if isinstance(wanted, bool | np.bool_) and not wanted:
            return None
        (buses, branches, generators, _), closed = network.tables, Topology.of(network).closed
        on, closable = buses.flags("in_service"), np.zeros(len(branches), bool)
        closable[~closed] = [not any(unclosable(network, one)) for one in compress(network.branches, ~closed)]
        running = generators.flags("in_service") & on[generators.linked("bus", buses)]
        running &= ~generators.flags("scheduled")
        # The link from a section to its busbar stands for closed switches that the network does not model.
        fused = buses.linked("busbar", buses)[branches.linked("to_bus", buses)] == branches.linked("from_bus", buses)
        possible = {"open": closed & ~fused, "close": closable, "redispatch": running, "shed": consumption(network) > 0}
        if isinstance(wanted, bool | np.bool_):
            return cls(**possible)
        chosen, words = {name: np.zeros(len(mask), bool) for name, mask in possible.items()}, as_tuple(wanted)
        rules = [part for word in words if isinstance(word, Coupling) for part in parts(word)]
        faults = [fault for rule in rules for fault in _allow(network, rule, possible, chosen)]
        for word in (word for word in words if not isinstance(word, Coupling)):
            faults += _choose(network, word, possible, chosen)
        refuse(
            faults if words else ["remedies: no action is listed; give True, or a list such as ['switch', 'shed:14']"]
        )
        return cls(**chosen, rules=tuple(rules))


def _allow(network: Network, rule: Coupling, possible: dict[str, Mask], chosen: dict[str, Mask]) -> Iterator[str]:
    if not isinstance(rule, Redispatch | Switching):
        yield f"remedies: {rule!r} allows no action; give Redispatch(...), Switching(...) or words such as 'shed'"
    elif faults := list(rule.findings(network)):
        yield from faults
    elif isinstance(rule, Redispatch):
        chosen["redispatch"] |= possible["redispatch"]
    elif rule.most:
        rows = slice(None) if rule.branches is None else network.tables.branches.rows(rule.branches)
        for name in ("open", "close"):
            chosen[name][rows] = possible[name][rows]


def _choose(network: Network, word: Any, possible: dict[str, Mask], chosen: dict[str, Mask]) -> Iterator[str]:
    if not isinstance(word, str):
        yield f"remedies: {word!r} is no action; give True, or a list such as ['open:5', 'close:21', 'redispatch']"
        return
    verb, colon, text = (part.strip() for part in word.partition(":"))
    if verb not in ("switch", *_TABLES):
        yield f"remedies: there is no action {verb!r}; {suggestion(verb, ['switch', *_TABLES])}"
        return
    verbs = ("open", "close") if verb == "switch" else (verb,)
    table: Table = getattr(network.tables, _TABLES[verbs[0]])
    id: Id = int(text) if text not in table and text.removeprefix("-").isdecimal() else text
    if colon and id not in table:
        yield from table.unknown(f"remedies: {word}", [id])
        return
    rows = table.position[id] if colon else slice(None)
    for name in verbs:
        chosen[name][rows] = possible[name][rows]
    if colon and not any(possible[name][rows] for name in verbs):
        element = table.elements[table.position[id]]
        cause = "has no load" if verb == "shed" else "is out of service"
        if verb == "close":
            cause = "is closed already" if is_in_service(network, element) else "cannot close"
        yield f"remedies: {word}: {table.noun} {id} {cause}; remove it from the list"


@frozen(eq=False)
class Released(Coupling):
    """A `rule` from which some `generators` are released. DC lines never are: a remedy has no step for them."""

    rule: Coupling
    generators: Mask

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        units = _over_units(self.generators, after) & after.generators
        ties: list[Tie] = [Hold("p", after.dc_ends & ~after.balancing)]
        if (by_converters := after.regulated & ~_held_by(after.generators, after)).any():
            unattended = Unattended(self.rule, self.generators).ties(after)
            ties += [evolve(tie, where=tie.where & by_converters) for tie in unattended if not _of_units(tie)]
        if (units == after.generators).all():
            return ties
        held, own = _held_by(units, after), ties_of(self.rule, after)
        return ties + [evolve(tie, where=tie.where & ~(units if _of_units(tie) else held)) for tie in own]


@frozen(eq=False)
class Unattended(Coupling):
    """What happens by itself under a `rule`: its governors and regulators act, and every other set-point stays.

    The released `generators` take no share of an imbalance, since their output is set by hand.
    """

    rule: Coupling
    generators: Mask

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        own = ties_of(self.rule, after)
        by_hand = _over_units(self.generators, after)
        shares = [evolve(tie, weights=tie.weights * ~by_hand) for tie in own if isinstance(tie, Share)]
        shares = [tie for tie in shares if tie.weights.any()]
        switching = [tie for tie in own if isinstance(tie, HoldUntilLimit)]
        held = np.all([after.regulated, *(~tie.where for tie in switching)], axis=0)
        covering = np.any([tie.where for tie in shares], axis=0) if shares else after.balancing
        return [
            *shares,
            *switching,
            Hold("vm", held),
            Hold("p", (after.generators & ~covering) | (after.dc_ends & ~after.balancing)),
            Hold("q", after.generators & ~after.regulating & np.isnan(after.column("q_per_p"))),
        ]


class RemedyRules:
    """Puts an outage under the rules of a redispatch. Each rule is made once, because others cache by its identity."""

    def __init__(self, study: Description, allowed: Allowed) -> None:
        self._study, self._allowed, self._known = study, allowed, dict[int, tuple[Coupling, Coupling]]()

    def released(self, outage: Outage) -> Outage:
        return self._under(outage, 0)

    def unattended(self, outage: Outage) -> Outage:
        return self._under(outage, 1)

    def _under(self, outage: Outage, which: int) -> Outage:
        """A remedy starts from outputs that any runback has moved already."""
        if id(rule := self._study.rule(outage)) not in self._known:
            # A stage's redispatch is what the units can do in its time, so a remedy cannot do more.
            limits = [*self._allowed.rules, *(parts(rule) if getattr(outage, "stage", "") else ())]
            released = [
                Released(rule, self._allowed.redispatch),
                *(one for one in limits if isinstance(one, Redispatch)),
            ]
            self._known.setdefault(id(rule), (AllOf(released), Unattended(rule, self._allowed.redispatch)))
        return evolve(
            outage, **lasting(events_of(outage)), name=outage.label, coupling=self._known[id(rule)][which], weight=1.0
        )


def _over_units(generators: Mask, after: Aftermath) -> Mask:
    return np.r_[generators, np.zeros(len(after.generators) - len(generators), bool)]


def _held_by(units: Mask, after: Aftermath) -> Mask:
    """The buses whose voltage a generator among these units regulates."""
    buses, generators = after.network.tables.buses, after.network.tables.generators
    own, named = (generators.linked(name, buses) for name in ("bus", "regulated_bus"))
    held = np.zeros(len(buses), bool)
    held[np.where(after.regulated[named] & (named >= 0), named, own)[(units & after.regulating)[: len(own)]]] = True
    return held


def _of_units(tie: Tie) -> bool:
    return isinstance(tie, Share) or (isinstance(tie, Hold) and tie.quantity in ("p", "q"))
