"""Random networks before they have limits.

Everything is drawn as lists of small records that point at each other modulo the list's length, so
that Hypothesis can delete any record, and every optional feature shrinks to its absence.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any, NamedTuple, TypeVar

from attrs import frozen
from hypothesis import strategies as st

from ccopf_dsl.describe.costs import Cost, Thermal
from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id

T = TypeVar("T")


class Room(NamedTuple):
    """How far an element's limits lie from the known point, in p.u. of power. Infinite is no limit."""

    first: float = 1.0
    """A bus's lower voltage limit, a branch's rating, or a unit's P."""
    second: float = inf
    """A bus's upper voltage limit, a branch's angle, or a unit's Q."""
    slope: float | None = None
    """Of a generator's capability curve, if it has one."""


@frozen
class Sketch:
    """A network with loads and set-points but no limits, and the room to leave by table and id."""

    network: Network
    room: dict[tuple[str, Id], Room]


def steps(low: int, high: int, per_unit: int = 1) -> st.SearchStrategy[float]:
    """Whole multiples of 1 / `per_unit`, which read well in a counterexample."""
    return st.integers(low, high).map(lambda count: count / per_unit)


def seldom(usual: T, other: st.SearchStrategy[T], one_in: int = 3) -> st.SearchStrategy[T]:
    """Mostly `usual`, to which it also shrinks."""
    return _either(st.sampled_from([False] * (one_in - 1) + [True]), usual, other)


@st.composite
def _either(draw: st.DrawFn, unusual: st.SearchStrategy[bool], usual: T, other: st.SearchStrategy[T]) -> T:
    return draw(other) if draw(unusual) else usual


def _some(**fields: st.SearchStrategy[Any]) -> st.SearchStrategy[dict[str, Any]]:
    return seldom({}, st.fixed_dictionaries(fields), 4)


def _merged(*parts: st.SearchStrategy[dict[str, Any]]) -> st.SearchStrategy[dict[str, Any]]:
    return st.tuples(*parts).map(lambda drawn: {name: value for part in drawn for name, value in part.items()})


ROOM = st.sampled_from([1.0, 0.3, 0.1, 0.02])
_ANY_ROOM = st.sampled_from([inf, 1.0, 0.3, 0.1, 0.02])
_PLACE = st.integers(0, 99)
_OFF = seldom({}, st.just({"in_service": False}), 8)

_BUS = _merged(
    st.fixed_dictionaries({"p_load": steps(0, 60), "room": st.builds(Room, ROOM, ROOM)}),
    st.fixed_dictionaries({"q_load": steps(-10, 25), "vm": steps(-2, 4, 100).map(lambda rise: round(1 + rise, 2))}),
    _some(g_shunt=steps(0, 5), b_shunt=steps(-15, 15)),
)
_BRANCH = _merged(
    st.fixed_dictionaries({"x": steps(2, 25, 100), "r": steps(0, 8, 100), "b": steps(0, 10, 100)}),
    st.fixed_dictionaries({"reversed": st.booleans(), "room": st.builds(Room, _ANY_ROOM, seldom(inf, ROOM))}),
    _some(tap=steps(-5, 5, 100).map(lambda off: round(1 + off, 2))),
    _some(shift=steps(-5, 5)),
    _some(g_from=steps(0, 2, 100), b_from=steps(-3, 3, 100), g_to=steps(0, 2, 100), b_to=steps(-3, 3, 100)),
)
_DC_LINE = _merged(
    st.fixed_dictionaries({"p": steps(0, 20), "room": st.builds(Room, ROOM, st.sampled_from([0.0, 0.3]))}),
    _some(loss0=steps(0, 10, 10), loss1=steps(0, 5, 100)),
    _some(cost=st.builds(Thermal, beta=steps(0, 5))),
)
_IN_MW = ("p_load", "q_load", "g_shunt", "b_shunt", "p", "loss0")
_IDS: dict[str, Callable[[str, int], Id]] = {
    "rows": lambda noun, row: row + 1,
    "gaps": lambda noun, row: (37 * row) % 101 + 101 * (row // 101),
    "text": lambda noun, row: f"{noun} {row + 1}",
}


def _generators(costs: st.SearchStrategy[Cost]) -> st.SearchStrategy[dict[str, Any]]:
    room = st.builds(Room, ROOM, _ANY_ROOM, seldom(None, steps(-3, 3, 10), 8))
    return _merged(
        st.fixed_dictionaries({"cost": costs, "p": steps(1, 5), "room": room}),
        st.fixed_dictionaries({"ramp": steps(1, 5), "participation": steps(1, 3)}),
        seldom({}, st.fixed_dictionaries({"q_cost": st.builds(Thermal, alpha=steps(1, 5, 100))}), 8),
    )


@st.composite
def sketches(
    draw: st.DrawFn,
    min_buses: int,
    max_buses: int,
    costs: st.SearchStrategy[Cost],
    max_islands: int,
    max_dc_lines: int,
    meshed: bool,
) -> Sketch:
    generator = _generators(costs)
    # Each bus hangs on an earlier one, unless it starts an island, which takes a generator.
    root = st.tuples(_BUS, generator)
    leaf = st.tuples(_BUS, _BRANCH, _PLACE, seldom(None, generator, 6) if max_islands > 1 else st.none())
    bus, source = draw(root)
    draft = _Draft(draw(st.sampled_from(list(_IDS))), draw(seldom(100.0, st.sampled_from([10.0, 1000.0]), 5)))
    draft.start_island(bus, source)
    for bus, branch, place, source in draw(st.lists(leaf, min_size=min_buses - 1, max_size=max_buses - 1)):
        if source and draft.rows["branches"] and len(set(draft.island)) < max_islands:
            draft.start_island(bus, source)
        else:
            draft.hang(bus, branch, place)
    if meshed:
        draft.close_loop(*draw(st.tuples(_BRANCH, _PLACE, _PLACE)))
    for loop in draw(st.lists(st.tuples(_merged(_BRANCH, _OFF), _PLACE, _PLACE), max_size=max_buses)):
        draft.close_loop(*loop)
    for unit, place in draw(st.lists(st.tuples(_merged(generator, _OFF), _PLACE), max_size=max_buses // 2 + 1)):
        draft.add("generators", unit, bus=place % len(draft.island))
    lines = st.lists(st.tuples(_DC_LINE, _PLACE, _PLACE), max_size=max_dc_lines)
    for line, first, second in draw(lines):
        draft.add("dc_lines", line, **_two_of(range(len(draft.island)), first, second))
    if (place := draw(seldom(None, _PLACE, 5))) is not None:
        draft.add_reference(place, alone=not draw(seldom(False, st.just(True))))
    return draft.finish(angle=draw(seldom(0.0, steps(-180, 180), 5)))


def _two_of(buses: Sequence[int], first: int, second: int) -> dict[str, int]:
    one = first % len(buses)
    return {"from_bus": buses[one], "to_bus": buses[(one + 1 + second % (len(buses) - 1)) % len(buses)]}


class _Draft:
    """Elements as dictionaries that refer to buses by row, with powers on a base of 100 MVA."""

    def __init__(self, style: str, base_mva: float) -> None:
        self.name, self.base_mva = _IDS[style], base_mva
        self.rows: dict[str, list[dict[str, Any]]] = {"buses": [], "branches": [], "generators": [], "dc_lines": []}
        self.island: list[int] = []

    def add(self, table: str, fields: dict[str, Any], **more: Any) -> None:
        self.rows[table].append(fields | more)

    def start_island(self, bus: dict[str, Any], generator: dict[str, Any]) -> None:
        self.add("buses", bus, reference=True)
        self.add("generators", generator, bus=len(self.island))
        self.island.append(len(self.island))

    def hang(self, bus: dict[str, Any], branch: dict[str, Any], place: int) -> None:
        parent = place % len(self.island)
        self.add("buses", bus)
        self.add("branches", branch, from_bus=parent, to_bus=len(self.island))
        self.island.append(self.island[parent])

    def close_loop(self, branch: dict[str, Any], first: int, second: int) -> None:
        joined = [bus for bus, island in enumerate(self.island) if self.island.count(island) > 1]
        home = self.island[joined[first % len(joined)]]
        self.add("branches", branch, **_two_of([bus for bus in joined if self.island[bus] == home], first, second))

    def add_reference(self, place: int, *, alone: bool) -> None:
        """At any bus, even one with no generator, and in place of its island's first if `alone`."""
        bus = place % len(self.island)
        self.rows["buses"][self.island[bus]]["reference"] = not alone
        self.rows["buses"][bus]["reference"] = True

    def finish(self, angle: float) -> Sketch:
        self._dispatch()
        for bus in self.rows["buses"]:
            bus["va"] = angle
        room: dict[tuple[str, Id], Room] = {}
        tables: dict[str, Any] = {}
        for table, noun, kind in (
            ("buses", "node", Bus),
            ("branches", "line", Branch),
            ("generators", "unit", Generator),
            ("dc_lines", "link", DCLine),
        ):
            tables[table] = []
            for row, fields in enumerate(self.rows[table]):
                id = self.name(noun, row)
                room[table, id] = fields.pop("room")
                tables[table].append(kind(id, **self._as_given(fields)))
        return Sketch(Network(**tables, base_mva=self.base_mva), room)

    def _dispatch(self) -> None:
        """Generators split their island's load by the weight that they drew as `p`."""
        buses = self.rows["buses"]
        for island in set(self.island):
            load = sum(bus["p_load"] for bus, home in zip(buses, self.island, strict=True) if home == island)
            units = [unit for unit in self.rows["generators"] if self.island[unit["bus"]] == island]
            total = sum(unit["p"] for unit in units if unit.get("in_service", True))
            for unit in units:
                unit.update(p=round(load * unit["p"] / total, 1), vm=buses[unit["bus"]]["vm"])
        for line in self.rows["dc_lines"]:
            line.update(vm_from=buses[line["from_bus"]]["vm"], vm_to=buses[line["to_bus"]]["vm"])

    def _as_given(self, fields: dict[str, Any]) -> dict[str, Any]:
        if fields.pop("reversed", False):
            fields["from_bus"], fields["to_bus"] = fields["to_bus"], fields["from_bus"]
        ends = {end: self.name("node", fields[end]) for end in ("bus", "from_bus", "to_bus") if end in fields}
        powers = {name: round(fields[name] * self.base_mva / 100, 6) for name in _IN_MW if name in fields}
        return fields | ends | powers
