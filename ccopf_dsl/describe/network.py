"""A validated, immutable network, and its variants."""

import operator
from collections.abc import Iterable
from copy import copy
from itertools import islice
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from attrs import field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe import validation
from ccopf_dsl.describe.demand import holders, with_more_load
from ccopf_dsl.describe.demand import with_scaled_load as with_scaled_load
from ccopf_dsl.describe.display import values_table
from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.inventory import Inventory
from ccopf_dsl.describe.storage import Storage
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.values import Id, Value, as_ids, as_tuple, is_number, listed, need_numbers
from ccopf_dsl.errors import MOST_FINDINGS, Finding, refuse


class Tables(NamedTuple):
    buses: Table
    branches: Table
    generators: Table
    dc_lines: Table


_KINDS: dict[str, tuple[str, Any]] = {
    "buses": ("bus", Bus),
    "branches": ("branch", Branch),
    "generators": ("generator", Generator),
    "dc_lines": ("DC line", DCLine),
}


@frozen(kw_only=True, repr=False)
class Network(Value):
    """Buses, branches, generators and DC lines, with impedances per unit on `base_mva`.

    `notices` says what a reader approximated or left out; every result repeats them. Two networks
    are equal when their elements are, whatever their names and notices. `inventory` is what a reader keeps of the
    file's own loads, shunts and owners, for the files that go with it.
    """

    buses: tuple[Bus, ...] = field(converter=as_tuple)
    branches: tuple[Branch, ...] = field(default=(), converter=as_tuple)
    generators: tuple[Generator, ...] = field(default=(), converter=as_tuple)
    dc_lines: tuple[DCLine, ...] = field(default=(), converter=as_tuple)
    base_mva: float = 100.0
    name: str = field(default="network", eq=False)
    notices: tuple[str, ...] = field(default=(), converter=as_tuple, eq=False)
    inventory: Inventory = field(factory=Inventory, eq=False)
    tables: Tables = field(init=False, eq=False)

    def __attrs_post_init__(self) -> None:
        refuse(
            f"Network: {name} holds {element!r}; list only {kind.__name__} values there"
            for name, (_, kind) in _KINDS.items()
            for element in getattr(self, name)
            if not isinstance(element, kind)
        )
        tables = Tables(*(Table(name, noun, getattr(self, name)) for name, (noun, _) in _KINDS.items()))
        object.__setattr__(self, "tables", tables)
        whole = []
        if not is_number(self.base_mva) or self.base_mva <= 0:
            whole.append(f"the network's base is {self.base_mva!r} MVA; give a number above 0")
        if not tables.buses.flags("in_service").any():
            whole.append("the network has no bus in service; add one")
        found: list[str | Finding] = [*whole, *islice(validation.findings(*tables), MOST_FINDINGS)]
        refuse(found + [f"checking stopped after {MOST_FINDINGS} findings"] * (len(found) >= MOST_FINDINGS))

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(table)} {table.name}" for table in self.tables if len(table))
        return f"<Network {self.name!r}: {counts}>"

    def _repr_html_(self) -> str:
        return "".join(values_table(f"{self.name}, {table.name}", table.elements) for table in self.tables)

    def bus(self, id: Id) -> Bus:
        """The bus with this id."""
        return self.buses[self._rows(self.tables.buses, [id])[0]]

    def branch(self, id: Id) -> Branch:
        """The branch with this id."""
        return self.branches[self._rows(self.tables.branches, [id])[0]]

    def generator(self, id: Id) -> Generator:
        """The generator with this id."""
        return self.generators[self._rows(self.tables.generators, [id])[0]]

    def with_buses(self, ids: Id | Iterable[Id], /, **changes: Any) -> Self:
        """A copy with one bus or several changed: `grid.with_buses(14, p_load=20)`."""
        return self._with(self.tables.buses, ids, changes)

    def with_branches(self, ids: Id | Iterable[Id], /, **changes: Any) -> Self:
        """A copy with one branch or several changed: `grid.with_branches(range(10, 14), rating=25)`."""
        return self._with(self.tables.branches, ids, changes)

    def with_generators(self, ids: Id | Iterable[Id], /, **changes: Any) -> Self:
        """A copy with one generator or several changed: `grid.with_generators(4, cost=PVBattery(beta=40))`."""
        return self._with(self.tables.generators, ids, changes)

    def with_added(self, *elements: Bus | Branch | Generator | DCLine) -> Self:
        """A copy with more elements, each with a new id: `grid.with_added(Generator("farm", bus=9, p_max=40))`."""
        refuse(
            f"with_added: {one!r:.60} is no element; give a Bus, Branch, Generator or DCLine, or use with_load_added"
            for one in elements
            if not isinstance(one, Bus | Branch | Generator | DCLine)
        )
        new = {name: [one for one in elements if isinstance(one, kind)] for name, (_, kind) in _KINDS.items()}
        return self.replace(**{name: [*getattr(self, name), *added] for name, added in new.items()})

    def with_load_added(self, bus: Id, p: float, q: float = 0.0) -> Self:
        """A copy with `p` MW and `q` MVAr more load at a bus, of constant power."""
        refuse(need_numbers("with_load_added", p=p, q=q))
        buses, id = list(self.buses), self.bus(bus).id
        row = holders(self.tables.buses, id)[-1]
        buses[row] = with_more_load(buses[row], id, p, q)
        return self.replace(buses=buses)

    def with_load_scaled(self, factor: float, *, embedded: float | None = None) -> Self:
        """A copy with every load, active and reactive, multiplied by `factor`.

        Generation that is not dispatched is multiplied by `embedded`. By default it stays, and a notice says so.
        """
        times = 1.0 if embedded is None else embedded
        refuse(need_numbers("with_load_scaled", 0, factor=factor, embedded=times))
        notices = list(self.notices)
        if factor != 1 and embedded is None:
            notices += unscaled_generation(self, "with_load_scaled", "give embedded= to scale it")
        buses = [with_scaled_load(bus, factor, times) for bus in self.buses]
        return self.replace(buses=buses, notices=dict.fromkeys(notices))

    @property
    def transformers(self) -> list[Id]:
        """The ids of the branches that are marked as such, have a ratio or a shift, or join two voltage levels."""
        buses, branches = self.tables.buses, self.tables.branches
        start, end = (buses["base_kv"][branches.linked(side, buses)] for side in ("from_bus", "to_bus"))
        marked = branches.flags("transformer") | (branches["shift"] != 0)
        marked |= ((branches["tap"] != 1) | ((start != end) & (start * end > 0))) & ~branches.flags("line")
        return [branches.ids[row] for row in np.flatnonzero(marked)]

    @property
    def storage(self) -> list[Storage]:
        """The generators in service that have an `energy`, as a `Schedule` runs them."""
        return [
            Storage(
                g.id,
                g.bus,
                g.energy[1],
                g.p_max,
                charge_power=-g.p_min,
                initial=g.energy[0],
                q_min=g.q_min,
                q_max=g.q_max,
                s_max=g.s_max,
            )
            for g in self.generators
            if g.energy and g.in_service and self.bus(g.bus).in_service
        ]

    def _rows(self, table: Table, ids: Id | Iterable[Id]) -> list[int]:
        wanted = as_ids(ids)
        refuse(table.unknown(self.name, wanted))
        return [table.position[id] for id in wanted]

    def _with(self, table: Table, ids: Id | Iterable[Id], changes: dict[str, Any]) -> Self:
        own = attrs.fields_dict(_KINDS[table.name][1])
        refuse(
            f"{table.noun} {listed(as_ids(ids))}: {name} belongs to a {noun}, not a {table.noun}; use with_{home}"
            for name in changes
            for home, (noun, kind) in _KINDS.items()
            if name.endswith(("_range", "_step")) and name not in own and name in attrs.fields_dict(kind)
        )
        elements = list(table.elements)
        for row in self._rows(table, ids):
            elements[row] = elements[row].replace(**changes)
        return self.replace(**{table.name: elements})


def with_figures(network: Network, **elements: Iterable[Any]) -> Network:
    """A copy whose elements differ only in figures that are known to be valid. It is quick, since none is checked."""
    other, tables = copy(network), network.tables._asdict()
    for name, given in elements.items():
        if not all(map(operator.is_, own := tuple(given), getattr(network, name))):
            object.__setattr__(other, name, own)
            tables[name] = Table(name, tables[name].noun, own)
    object.__setattr__(other, "tables", Tables(**tables))
    return other


def unscaled_generation(network: Network, cause: str, way_out: str) -> list[str]:
    """The notice that a load factor leaves embedded generation alone, if the network has any."""
    held = [bus for bus in network.buses if bus.in_service and (bus.p_embedded or bus.loads)]
    at = [bus for bus in held if any(load.embedded and load.nominal for load in bus.all_loads)]
    amount = f"{sum(bus.p_embedded for bus in at):g} MW at bus {listed([bus.id for bus in at])}"
    return [f"{cause} scales loads, and not the generation that is not dispatched ({amount}); {way_out}"] if at else []


def consumption(network: Network) -> Floats:
    """The MW that each bus's own load takes, before embedded generation. A negative load is generation."""
    buses = network.tables.buses
    return np.maximum(buses["p_load"] + buses["p_embedded"], 0) * buses.flags("in_service")


def per_unit_mva(network: Network) -> float:
    """What powers are judged against: 100 MVA, or the total load where that is less. The file's base has no say."""
    buses, _, generators, _ = network.tables
    flexible = generators.flags("in_service") & (generators["p_max"] <= 0) & np.isfinite(generators["p_min"])
    load = consumption(network).sum() - generators["p_min"][flexible].sum()
    exported = -buses["p_load"][buses.flags("in_service")].sum()
    return float(min(load or exported or np.inf, 100))
