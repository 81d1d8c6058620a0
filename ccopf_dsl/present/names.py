"""Elements and outages as an operator would name them."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property

from ccopf_dsl.describe.demand import own_bus
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.nodes import BASE, parent_of
from ccopf_dsl.describe.uncertainty import Sample
from ccopf_dsl.describe.values import Id
from ccopf_dsl.results.prices import Binding, Congestion
from ccopf_dsl.verify.violation import Violation


class Names:
    def __init__(self, study: Description) -> None:
        self._study, self._network = study, study.network

    @cached_property
    def _transformers(self) -> set[Id]:
        return set(self._network.transformers)

    def is_sample(self, state: str) -> bool:
        return isinstance(self._study.locate(state)[1], Sample)

    def bus(self, id: Id) -> str:
        """Such as "bus 7 (CAMDEN 138 kV)"."""
        return _aside(*self._bus(id))

    def branch(self, id: Id) -> str:
        """Such as "line 336 (EASTOVER to CAMDEN 138 kV)"."""
        return _aside(*self._branch(id))

    def generator(self, id: Id) -> str:
        """Such as "generator 3 (at EASTOVER 13.8 kV)"."""
        return _aside(*self._generator(id))

    def element(self, one: Violation | Binding | Congestion) -> str:
        noun, tables = one.element.removesuffix(f" {one.id}"), self._network.tables
        table = {"bus": tables.buses, "branch": tables.branches, "generator": tables.generators}.get(noun)
        return getattr(self, noun)(one.id) if table is not None and one.id in table else one.element

    def lost(self, state: str) -> str:
        """What an outage takes out, such as "generator 3 at EASTOVER 13.8 kV"; empty if that is nothing."""
        return _first([_inline(*one) for one in self._lost(state)])

    def state(self, name: str) -> str:
        """Such as "outage 594 (generator 3 at EASTOVER 13.8 kV)" and "branch:5 (EASTOVER to CAMDEN 138 kV)"."""
        if self.is_sample(name):
            return name
        if (outage := self._study.locate(name)[1]) and not outage.name:
            return _aside(name, _first([where for _, where in self._lost(name) if where]))
        # A later stage loses nothing more, and is known by what its outage took out.
        while outage and not self._lost(outage.label) and parent_of(outage) != BASE:
            outage = self._study.locate(parent_of(outage))[1]
        return _aside(f"outage {name}" if name.isdecimal() else name, self.lost(outage.label) if outage else "")

    def _lost(self, state: str) -> list[tuple[str, str]]:
        """What the state has lost, and its parent still had."""
        if (outage := self._study.locate(state)[1]) is None:
            return []
        parent = self._study.locate(parent_of(outage))[1]

        def new(kind: str) -> Iterator[Id]:
            return (Counter(getattr(outage, kind)) - Counter(getattr(parent, kind, ()))).elements()

        lost = [*map(self._branch, new("branches")), *map(self._generator, new("generators"))]
        lost += [(f"a circuit of {what}", where) for what, where in map(self._branch, new("circuits"))]
        return [*lost, *map(self._bus, new("buses")), *((f"DC line {id}", "") for id in new("dc_lines"))]

    def _bus(self, id: Id) -> tuple[str, str]:
        bus = self._network.bus(id)
        return f"bus {id}", _at_level(_own(bus.name, id), bus.base_kv)

    def _branch(self, id: Id) -> tuple[str, str]:
        branch = self._network.branch(id)
        ends, noun = (branch.from_bus, branch.to_bus), "transformer" if id in self._transformers else "line"
        noun = "switch" if str(id).startswith("switch_") else noun
        where = _at_level(" to ".join(map(self._place, ends)), *(self._network.bus(end).base_kv for end in ends))
        return f"{noun} {id}", ", ".join(filter(None, [_own(branch.name, id), where]))

    def _generator(self, id: Id) -> tuple[str, str]:
        unit = self._network.generator(id)
        bus = own_bus(self._network.tables.buses, unit)
        where = _at_level(f"at {self._place(bus)}", self._network.bus(bus).base_kv)
        return f"generator {id}", " ".join(filter(None, [_own(unit.name, id), where]))

    def _place(self, id: Id) -> str:
        return _own(self._network.bus(id).name, id) or f"bus {id}"


def _own(name: str, id: Id) -> str:
    """A name that says more than the id."""
    text = " ".join(str(name or "").split())
    return "" if text.isdecimal() or text == str(id) else text


def _at_level(place: str, *kv: float) -> str:
    """Cases without base voltages give 0 or 1."""
    if min(kv) <= 0 or set(kv) == {1}:
        return place
    return f"{place}{',' * place[-1:].isdigit()} {'/'.join(f'{one:g}' for one in dict.fromkeys(kv))} kV".lstrip()


def _first(parts: list[str]) -> str:
    return "; ".join(parts[:2]) + f"; {len(parts) - 2:,} more" * (len(parts) > 2)


def _aside(what: str, where: str) -> str:
    return f"{what} ({where})" if where else what


def _inline(what: str, where: str) -> str:
    return f"{what}{',' * (not where.startswith('at '))} {where}" if where else what
