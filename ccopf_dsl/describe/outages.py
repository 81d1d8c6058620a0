"""Contingencies: the elements that go out together."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, Literal

from attrs import field, frozen

from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import Id, Value, as_ids, is_id, is_number, need_choice
from ccopf_dsl.errors import refuse


@frozen(kw_only=True, repr=False)
class Outage(Value):
    """One contingency: `Outage(branch=5)`, `Outage(generator=2)`, `Outage(branch=[5, 10], name="tower")`.

    `coupling` replaces the study's rule for this contingency alone. Its shed load and priced violations count
    `weight` times in the objective: by default 1 over the number of outages.
    """

    branches: tuple[Id, ...] = field(default=(), alias="branch", converter=as_ids)
    generators: tuple[Id, ...] = field(default=(), alias="generator", converter=as_ids)
    name: str = ""
    coupling: Coupling | None = None
    weight: float | None = None

    def __attrs_post_init__(self) -> None:
        refuse(self._malformed())

    @property
    def label(self) -> str:
        """The name of this contingency's state: its own, or else such as "branch:5+gen:2"."""
        parts = [f"branch:{id}" for id in self.branches] + [f"gen:{id}" for id in self.generators]
        return self.name or "+".join(parts)

    def __repr__(self) -> str:
        given: dict[str, Any] = {
            "branch": self.branches[0] if len(self.branches) == 1 else list(self.branches) or None,
            "generator": self.generators[0] if len(self.generators) == 1 else list(self.generators) or None,
            "name": self.name or None,
            "coupling": self.coupling,
            "weight": self.weight,
        }
        return f"Outage({', '.join(f'{key}={value!r}' for key, value in given.items() if value is not None)})"

    def areas(self, network: Network) -> frozenset[int]:
        """Those of the buses at which something is lost."""
        branches, generators = network.tables.branches, network.tables.generators
        lost = [branches.elements[branches.position[id]] for id in self.branches]
        buses = [end for branch in lost for end in (branch.from_bus, branch.to_bus)]
        buses += [generators.elements[generators.position[id]].bus for id in self.generators]
        return frozenset(network.buses[network.tables.buses.position[id]].area for id in buses)

    def _malformed(self) -> Iterator[str]:
        if not isinstance(self.name, str):
            yield f"Outage: name is {self.name!r}; give text"
        if not (self.branches or self.generators or self.name):
            yield "Outage: nothing goes out; give branch= or generator="
        if not isinstance(self.coupling, Coupling | None):
            yield f"outage {self.label}: coupling is {self.coupling!r}; give a rule, such as SameDispatch()"
        if self.weight is not None and not (is_number(self.weight) and self.weight > 0):
            yield f"outage {self.label}: weight is {self.weight!r}; give a number above 0"
        for noun, ids in (("branch", self.branches), ("generator", self.generators)):
            yield from (f"Outage: {noun} is {id!r}; give its id, a whole number or text" for id in ids if not is_id(id))
            for id, count in Counter(filter(is_id, ids)).items():
                if count > 1:
                    yield f"outage {self.label}: {noun} {id} is listed {count} times; list it once"

    def findings(self, network: Network) -> Iterator[str]:
        """Why this outage cannot happen on `network`, if it cannot."""
        owner = f"outage {self.label}"
        tables = network.tables
        for table, ids, ends in (
            (tables.branches, self.branches, ("from_bus", "to_bus")),
            (tables.generators, self.generators, ("bus",)),
        ):
            yield from table.unknown(owner, ids)
            for element in (table.elements[table.position[id]] for id in ids if id in table):
                attached = all(network.bus(getattr(element, end)).in_service for end in ends)
                if not (element.in_service and attached):
                    yield f"{owner}: {table.noun} {element.id} is already out of service; remove it from the list"


def n_minus_1(
    network: Network,
    kind: Literal["branches", "generators", "all"] = "branches",
    *,
    where: Callable[[Any], bool] = lambda element: True,
    islanding: bool = True,
) -> list[Outage]:
    """The single outage of each branch or generator in service for which `where(element)` is true.

    `islanding=False` leaves out the branches whose loss cuts buses off.
    """
    refuse(need_choice("n_minus_1", "kind", kind, ("branches", "generators", "all")))
    outages: list[Outage] = []
    if kind != "generators":
        topology = Topology.of(network)
        chosen = topology.closed if islanding else topology.closed & ~topology.bridges()
        outages += [Outage(branch=b.id) for b, on in zip(network.branches, chosen, strict=True) if on and where(b)]
    if kind != "branches":
        running = (g for g in network.generators if g.in_service and network.bus(g.bus).in_service)
        outages += [Outage(generator=g.id) for g in running if where(g)]
    return outages
