"""Contingencies: the elements that go out together, and whatever else changes with them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np
from attrs import field, fields, frozen

from ccopf_dsl.describe.changes import GeneratorChange, LoadChange, ShuntChange
from ccopf_dsl.describe.demand import loads_at
from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import Id, Value, as_ids, as_tuple, is_id, is_number, listed, need_choice
from ccopf_dsl.errors import refuse

# Each field of ids, with its table and its word in a label.
_IDS = {
    "branches": ("branches", "branch"),
    "circuits": ("branches", "circuit"),
    "generators": ("generators", "gen"),
    "buses": ("buses", "bus"),
    "dc_lines": ("dc_lines", "dc_line"),
    "closes": ("branches", "close"),
}


def _as_given(name: str) -> Any:
    def read(outage: "Outage") -> Any:
        values = getattr(outage, name)
        return values[0] if len(values) == 1 else values or None

    return property(read, doc=f"The one in `{name}`, or a tuple of several, or None.")


@frozen(kw_only=True, repr=False)
class Outage(Value):
    """One contingency: `Outage(branch=5)`, `Outage(generator=2)`, `Outage(branch=[5, 10], name="tower")`.

    A `bus` goes out with all that is attached to it, and with the other sections of its busbar. `close` is an open
    branch that closes, such as a feeder's tie, and `change` a `LoadChange`, `ShuntChange` or `GeneratorChange`.
    Each takes one or several. A `branch` goes with all its `parallel` circuits. `circuit` names a branch that loses one
    of them, or as many as it is listed; the others keep their share of its admittances and ratings.

    `coupling` replaces the study's rule for this contingency alone. Its shed load and priced violations count
    `weight` times in the objective: by default 1 over the number of outages.

    A branch that closes needs both its buses live in the base state. Islands that it joins keep their reference angles.
    """

    branches: tuple[Id, ...] = field(default=(), alias="branch", converter=as_ids)
    generators: tuple[Id, ...] = field(default=(), alias="generator", converter=as_ids)
    buses: tuple[Id, ...] = field(default=(), alias="bus", converter=as_ids)
    dc_lines: tuple[Id, ...] = field(default=(), alias="dc_line", converter=as_ids)
    closes: tuple[Id, ...] = field(default=(), alias="close", converter=as_ids)
    changes: tuple[Any, ...] = field(default=(), alias="change", converter=as_tuple)
    name: str = ""
    coupling: Coupling | None = None
    weight: float | None = None
    circuits: tuple[Id, ...] = field(default=(), alias="circuit", converter=as_ids)

    branch, circuit, generator, bus = map(_as_given, ("branches", "circuits", "generators", "buses"))
    dc_line, close, change = map(_as_given, ("dc_lines", "closes", "changes"))

    def __attrs_post_init__(self) -> None:
        refuse(
            f"Outage: change holds {one!r}; give a value such as LoadChange(4, 0) or ShuntChange(9, b=-10)"
            for one in self.changes
            if not isinstance(one, LoadChange | ShuntChange | GeneratorChange)
        )
        refuse(self._malformed())

    @cached_property
    def label(self) -> str:
        """The name of this contingency's state: its own, or else such as "branch:5+gen:2"."""
        return self.name or "+".join(
            [f"{word}:{id}" for name, (_, word) in _IDS.items() for id in getattr(self, name)]
            + [change.label for change in self.changes]
        )

    @property
    def events(self) -> tuple[frozenset[Any], ...]:
        """Equal for outages in which the same happens, whatever their names and order."""
        return (*(frozenset(Counter(getattr(self, name)).items()) for name in _IDS), frozenset(self.changes))

    @property
    def generator_changes(self) -> list[GeneratorChange]:
        return [one for one in self.changes if isinstance(one, GeneratorChange)]

    def __repr__(self) -> str:
        given = ((f.alias, getattr(self, f.name)) for f in fields(Outage))
        shown = (
            (key, value[0] if len(value) == 1 else list(value)) if isinstance(value, tuple) else (key, value)
            for key, value in given
            if value not in (None, (), "")
        )
        return f"Outage({', '.join(f'{key}={value!r}' for key, value in shown)})"

    def areas(self, network: Network) -> frozenset[int]:
        """Those of the buses at which something is lost or changed."""
        if len(every := network.tables.buses.distinct("area")) == 1 and (self.branches or self.generators):
            return every
        changed = (network.generator(one.id) if isinstance(one, GeneratorChange) else one for one in self.changes)
        buses = [*self.buses, *(one.bus for one in changed)]
        for name in ("branches", "circuits", "generators", "dc_lines"):
            table = getattr(network.tables, _IDS[name][0])
            buses += [bus for id in getattr(self, name) for bus in _buses(table.elements[table.position[id]])]
        return frozenset(network.buses[network.tables.buses.position[id]].area for id in buses)

    def _malformed(self) -> Iterator[str]:
        if not isinstance(self.name, str):
            yield f"Outage: name is {self.name!r}; give text"
        if not self.label:
            yield "Outage: nothing goes out; give branch= or generator=, or else bus=, dc_line=, close= or change="
        if not isinstance(self.coupling, Coupling | None):
            yield f"outage {self.label}: coupling is {self.coupling!r}; give a rule, such as SameDispatch()"
        if self.weight is not None and not (is_number(self.weight) and self.weight > 0):
            yield f"outage {self.label}: weight is {self.weight!r}; give a number above 0"
        weakened = [id for k, id in enumerate(self.circuits) if id not in self.circuits[:k]]
        named = {
            "branch": (*self.branches, *self.closes, *weakened),
            "generator": (*self.generators, *(one.id for one in self.generator_changes)),
            "bus": self.buses,
            "DC line": self.dc_lines,
            "the load at bus": [
                one.bus if one.load is None else f"{one.bus}#{one.load}"
                for one in self.changes
                if isinstance(one, LoadChange)
            ],
            "the shunt at bus": [one.bus for one in self.changes if isinstance(one, ShuntChange)],
        }
        for noun, ids in named.items():
            yield from (f"Outage: {noun} is {id!r}; give its id, a whole number or text" for id in ids if not is_id(id))
            for id, count in Counter(filter(is_id, ids)).items() if len(ids) > 1 else ():
                if count > 1:
                    yield f"outage {self.label}: {noun} {id} is listed {count} times; list it once"

    def findings(self, network: Network) -> Iterator[str]:
        """Why this outage cannot happen on `network`, if it cannot."""
        owner = f"outage {self.label}"
        for name, (home, _) in _IDS.items():
            table, ids = getattr(network.tables, home), getattr(self, name)
            yield from table.unknown(owner, ids)
            for element in (table.elements[table.position[id]] for id in ids if id in table):
                if name == "closes":
                    yield from (f"{owner}: branch {element.id} {cause}" for cause in unclosable(network, element))
                elif not is_in_service(network, element):
                    yield f"{owner}: {table.noun} {element.id} is already out of service; remove it from the list"
                elif name == "circuits" and self.circuits.count(element.id) >= element.parallel:
                    left = f"has parallel={element.parallel}, so none of its circuits would be left"
                    yield f"{owner}: branch {element.id} {left}; take it out as a branch"
        for change in self.changes:
            if isinstance(change, GeneratorChange):
                yield from _against_generator(owner, network, change)
            elif change.bus not in network.tables.buses:
                yield from network.tables.buses.unknown(owner, [change.bus])
            elif not (bus := network.bus(change.bus)).in_service:
                yield f"{owner}: bus {bus.id} is out of service, so nothing changes there; remove it from the list"
            elif isinstance(change, LoadChange) and change.load is not None:
                if change.load not in (ids := [load.id for load in loads_at(network.tables.buses, bus.id)]):
                    known = listed([repr(id) for id in dict.fromkeys(ids) if id != ""]) or "none with an id"
                    yield f"{owner}: bus {bus.id} has no load {change.load!r}; it has {known}"
            elif not any(_amounts(network, bus, change)):
                yield f"{owner}: bus {bus.id} has no {change.label.partition(':')[0]}; remove it from the list"


def _against_generator(owner: str, network: Network, change: GeneratorChange) -> Iterator[str]:
    if change.id not in network.tables.generators:
        yield from network.tables.generators.unknown(owner, [change.id])
    elif not is_in_service(network, unit := network.generator(change.id)):
        yield f"{owner}: generator {unit.id} is out of service, so its output cannot change; remove it from the list"
    elif change.highest < unit.p_min:
        yield f"{owner}: generator {unit.id} has a p_min of {unit.p_min:g} MW; derate it less, or take it out"


def _amounts(network: Network, bus: Bus, change: LoadChange | ShuntChange) -> tuple[object, ...]:
    if isinstance(change, LoadChange):
        own = (load for load in loads_at(network.tables.buses, bus.id) if not load.embedded)
        return change.p, change.q, *(part for load in own for part in load.parts)
    return bus.g_shunt, bus.b_shunt, bus.shunt_range, change.g, change.b


def _buses(element: Bus | Branch | Generator | DCLine) -> tuple[Id, ...]:
    if isinstance(element, Bus):
        return (element.id,)
    return (element.bus,) if isinstance(element, Generator) else (element.from_bus, element.to_bus)


def is_in_service(network: Network, element: Bus | Branch | Generator | DCLine) -> bool:
    """Whether it is, and so are its buses."""
    position = network.tables.buses.position
    return bool(element.in_service) and all(network.buses[position[bus]].in_service for bus in _buses(element))


def unclosable(network: Network, branch: Branch) -> Iterator[str]:
    if is_in_service(network, branch):
        yield "is closed already; remove it from close="
        return
    if branch.r == branch.x == 0 or branch.from_bus == branch.to_bus:
        yield "has no impedance or has both ends at one bus, so it cannot close; correct it"
    (buses, _, generators, lines), topology = network.tables, Topology.of(network)
    used = (buses["p_load"] != 0) | (buses["q_load"] != 0)
    for table, end in ((generators, "bus"), (lines, "from_bus"), (lines, "to_bus")):
        used[table.linked(end, buses)[table.flags("in_service")]] = True
    island = topology.islands(topology.closed)
    alive = np.isin(island, island[used]) & buses.flags("in_service")
    for bus in (bus for bus in _buses(branch) if not alive[buses.position[bus]]):
        yield f"cannot close onto bus {bus}, which is dead in the base state; feed that bus there"


def switched_together(network: Network) -> list[tuple[Id, ...]]:
    """The closed branches, each alone, but with those of a three-winding transformer together.

    The link from a busbar to one of its sections is left out: it stands for closed switches.
    """
    topology, star, ids = Topology.of(network), network.tables.buses.flags("star_point"), network.tables.branches.ids
    piece = np.select([star[topology.f], star[topology.t]], [topology.f, topology.t], -1 - np.arange(len(ids)))
    together = defaultdict(list)
    busbar = network.tables.buses.linked("busbar", network.tables.buses)
    real = topology.closed & (busbar[topology.t] != topology.f)
    for row, key in zip(np.flatnonzero(real).tolist(), piece[real].tolist(), strict=True):
        together[key].append(ids[row])
    return list(map(tuple, together.values()))


def n_minus_1(
    network: Network,
    kind: Literal["branches", "generators", "all"] = "branches",
    *,
    where: Callable[[Any], bool] = lambda element: True,
    islanding: bool = True,
) -> list[Outage]:
    """The single outage of each branch or generator in service for which `where(element)` is true.

    A three-winding transformer goes out whole, if that is true of any winding. A branch of `parallel` circuits loses
    one of them. `islanding=False` leaves out the branches whose loss cuts buses off.
    """
    refuse(need_choice("n_minus_1", "kind", kind, ("branches", "generators", "all")))
    outages: list[Outage] = []
    if kind != "generators":
        pieces, position = switched_together(network), network.tables.branches.position
        chosen = pieces if islanding else _redundant(network, pieces)
        for ids in chosen:
            if any(where(network.branches[position[id]]) for id in ids):
                several = len(ids) == 1 and network.branches[position[ids[0]]].parallel > 1
                outages.append(Outage(circuit=ids) if several else Outage(branch=ids))
    if kind != "branches":
        outages += [Outage(generator=g.id) for g in network.generators if is_in_service(network, g) and where(g)]
    return outages


def _redundant(network: Network, pieces: list[tuple[Id, ...]]) -> Iterator[tuple[Id, ...]]:
    topology, branches = Topology.of(network), network.tables.branches
    bridges, count = topology.bridges(), topology.islands(topology.closed).max()
    for piece in pieces:
        if len(piece) > 1:
            closed = topology.closed.copy()
            closed[branches.rows(piece)] = False
            if topology.islands(closed).max() == count + 1:  # The star point is always left alone.
                yield piece
        elif not bridges[row := branches.position[piece[0]]] or branches["parallel"][row] > 1:
            yield piece
