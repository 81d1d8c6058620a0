"""The actions that a remedy may take."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Mask
from ccopf_dsl.describe.network import Network, consumption
from ccopf_dsl.describe.outages import is_in_service, unclosable
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.ties import Aftermath, Coupling, Hold, Share, Tie, ties_of
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import Id, as_tuple, suggestion
from ccopf_dsl.errors import refuse

_TABLES = {"open": "branches", "close": "branches", "redispatch": "generators", "shed": "buses"}


@frozen(eq=False)
class Allowed:
    """The branches that may open or close, the generators that may move, and the buses that may shed load."""

    open: Mask
    close: Mask
    redispatch: Mask
    shed: Mask

    @classmethod
    def of(cls, network: Network, wanted: bool | str | Iterable[str]) -> "Allowed | None":
        """From True, for everything, or from words such as "switch", "shed" and "open:5". False gives None."""
        if isinstance(wanted, bool | np.bool_) and not wanted:
            return None
        (buses, branches, generators, _), closed = network.tables, Topology.of(network).closed
        on, closable = buses.flags("in_service"), np.zeros(len(branches), bool)
        closable[~closed] = [not any(unclosable(network, one)) for one in compress(network.branches, ~closed)]
        running = generators.flags("in_service") & on[generators.linked("bus", buses)]
        possible = {"open": closed, "close": closable, "redispatch": running, "shed": consumption(network) > 0}
        if isinstance(wanted, bool | np.bool_):
            return cls(**possible)
        chosen, words = {name: np.zeros(len(mask), bool) for name, mask in possible.items()}, as_tuple(wanted)
        faults = [fault for word in words for fault in _choose(network, word, possible, chosen)]
        refuse(
            faults if words else ["remedies: no action is listed; give True, or a list such as ['switch', 'shed:14']"]
        )
        return cls(**chosen)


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
    """A `rule` from which some `generators` are released. With all of them released, only DC lines stay tied."""

    rule: Coupling
    generators: Mask

    def ties(self, after: Aftermath) -> Sequence[Tie]:
        units = np.r_[self.generators, np.zeros(len(after.generators) - len(self.generators), bool)] & after.generators
        if (units == after.generators).all():
            return [Hold("p", after.dc_ends & ~after.balancing)]
        buses, generators = after.network.tables.buses, after.network.tables.generators
        own, named = (generators.linked(name, buses) for name in ("bus", "regulated_bus"))
        held = np.zeros(len(buses), bool)
        held[np.where(after.regulated[named] & (named >= 0), named, own)[(units & after.regulating)[: len(own)]]] = True
        return [
            evolve(tie, where=tie.where & ~(units if _of_units(tie) else held)) for tie in ties_of(self.rule, after)
        ]


def _of_units(tie: Tie) -> bool:
    return isinstance(tie, Share) or (isinstance(tie, Hold) and tie.quantity in ("p", "q"))
