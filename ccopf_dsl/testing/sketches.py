"""Random networks before they have limits.

Everything is drawn as lists of small records that point at each other modulo the list's length, so
that Hypothesis can delete any record, and every optional feature shrinks to its absence.
"""

from collections.abc import Callable, Sequence
from math import ceil, floor, inf, isfinite, log10
from typing import Any, NamedTuple, TypeVar

from attrs import evolve, frozen
from hypothesis import strategies as st

from ccopf_dsl.describe.costs import Cost, Thermal
from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.loads import Load
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id

T = TypeVar("T")


class Room(NamedTuple):
    """How far an element's limits lie from the known point, per unit of the sketch's `mva`. Infinite is no limit."""

    first: float = 1.0
    """A bus's lower voltage limit, a branch's rating, or a unit's P."""
    second: float = inf
    """A bus's upper voltage limit, a branch's angle, or a unit's Q."""
    slope: float | None = None
    """Of a generator's capability curve, if it has one."""


def below(value: float, room: float, digits: int) -> float:
    """A round number `room` or more under `value`, whatever noise is in the last digits of that."""
    return round(floor(round((value - room) * 10**digits, 6)) / 10**digits, digits) if isfinite(room) else -inf


def above(value: float, room: float, digits: int) -> float:
    return round(ceil(round((value + room) * 10**digits, 6)) / 10**digits, digits) if isfinite(room) else inf


@frozen
class Sketch:
    """A network with loads and set-points, and the room to leave by table and id. Limits say only what a unit is."""

    network: Network
    room: dict[tuple[str, Id], Room]
    mva: float
    """The size of its powers, and the unit of `Room`. A low-voltage network's base MVA may be far more."""
    congested: bool = False
    """Whether the ratings of branches whose flow an outage raises leave next to no room."""

    @property
    def digits(self) -> int:
        """The decimals of a round power."""
        return 4 - round(log10(self.mva))

    def room_of(self, unit: Generator) -> Room:
        """A standby unit was not drawn, so it has the default."""
        return self.room.get(("generators", unit.id), Room(0.01 if self.congested else 1.0))

    def below(self, power: float, room: float) -> float:
        return below(power, room * self.mva, self.digits)

    def above(self, power: float, room: float) -> float:
        return above(power, room * self.mva, self.digits)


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
    seldom({}, st.fixed_dictionaries({"p_embedded": steps(1, 40)}), 6),
    # The shares of the load that are of constant current and of constant impedance.
    seldom({}, st.fixed_dictionaries({"shares": st.sampled_from([(0, 1), (1, 0), (0.25, 0.5), (0, 0)])}), 8),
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
_LOAD = {"p_min": -100.0, "p_max": 0.0, "participation": 0.0, "holds_voltage": False}
_NO_RANGE = {"q_min": 0.0, "q_max": 0.0}
# What a unit is, if no plain generator: at a PQ bus, without reactive range, a condenser, or a controllable load.
_ROLE = st.one_of(
    st.fixed_dictionaries({"holds_voltage": st.just(False), "q": steps(-5, 5)}),
    st.fixed_dictionaries({"holds_voltage": st.booleans(), "q": seldom(0.0, steps(-5, 5))}).map(_NO_RANGE.__or__),
    st.just({"p_max": 0.0, "participation": 0.0}),
    st.sampled_from([_LOAD | _NO_RANGE, _LOAD | {"q_per_p": 0.25}]),
)
# The size of the powers, the base MVA and the voltage level.
_SCALES = [(0.1, 100.0, 0.4), (10.0, 10.0, 0.0), (1000.0, 1000.0, 0.0), (0.1, 1.0, 0.4), (10.0, 100.0, 20.0)]
_IN_MW = (
    *("p_load", "q_load", "p_embedded", "g_shunt", "b_shunt", "loss0", "p", "q", "p_min", "p_max", "ramp"),
    *("q_from_min", "q_from_max", "q_to_min", "q_to_max"),
)
_ADMITTANCES = ("b", "g_from", "b_from", "g_to", "b_to")
_IDS: dict[str, Callable[[str, int], Id]] = {
    "rows": lambda noun, row: row + 1,
    "gaps": lambda noun, row: (37 * row) % 101 + 101 * (row // 101),
    "text": lambda noun, row: f"{noun} {row + 1}",
}


def _generators(costs: st.SearchStrategy[Cost]) -> st.SearchStrategy[dict[str, Any]]:
    room = st.builds(Room, ROOM, _ANY_ROOM, seldom(None, steps(-3, 3, 10), 8))
    return _merged(
        st.fixed_dictionaries({"cost": costs, "p": steps(1, 5), "p_max": st.just(100.0), "room": room}),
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
    feeders: bool,
    competitors: st.SearchStrategy[tuple[Cost, Cost]] | None,
) -> Sketch:
    """`meshed` networks have a loop, but for any `feeders`. Most are congested, if `competitors` draws two costs."""
    congested = competitors is not None and draw(st.sampled_from([False] + [True] * 19))
    generator = _generators(costs)
    # Each bus hangs on an earlier one, unless it starts an island, which takes a generator.
    root = st.tuples(_BUS, generator)
    leaf = st.tuples(_BUS, _BRANCH, _PLACE, seldom(None, generator, 6) if max_islands > 1 else st.none())
    bus, source = draw(root)
    feeder = feeders and draw(seldom(False, st.just(True), 5 if congested else 3))
    scale = draw(seldom((100.0, 100.0, 0.0), st.sampled_from(_SCALES), 2 if feeder else 3))
    draft = _Draft(draw(st.sampled_from(list(_IDS))), *scale, feeder=feeder)
    draft.start_island(bus, source)
    for bus, branch, place, source in draw(st.lists(leaf, min_size=min_buses - 1, max_size=max_buses - 1)):
        if source and draft.rows["branches"] and len(set(draft.island)) < max_islands:
            draft.start_island(bus, source)
        else:
            draft.hang(bus, branch, place)
    size = len(draft.island)
    if meshed and not feeder:
        draft.close_loop(*draw(st.tuples(_BRANCH, _PLACE, _PLACE)))
    for branch, first, second in draw(
        st.lists(st.tuples(_merged(_BRANCH, _OFF), _PLACE, _PLACE), max_size=1 if feeder else size)
    ):
        # A feeder's tie is open.
        draft.close_loop(branch | {"in_service": False} if feeder else branch, first, second)
    further = _merged(generator, seldom({}, _ROLE, 2), _OFF)
    for unit, place in draw(st.lists(st.tuples(further, _PLACE), max_size=size // 2 + 1)):
        draft.add("generators", unit, bus=place % size)
    # Drawn even if unused, so that a counterexample can shrink out of congestion with its other choices intact.
    further_units = [] if competitors is None else [draw(generator) | {"cost": cost} for cost in draw(competitors)]
    if congested:
        draft.add_competitors(further_units)
    lines = st.lists(st.tuples(_DC_LINE, _PLACE, _PLACE), max_size=max_dc_lines)
    for line, first, second in draw(lines):
        draft.add("dc_lines", line, **_two_of(range(len(draft.island)), first, second))
    if (place := draw(seldom(None, _PLACE, 5))) is not None:
        draft.add_reference(place, alone=not draw(seldom(False, st.just(True))))
    if infeed := draw(seldom(None, st.tuples(generator, _PLACE), 5)):
        draft.add("generators", infeed[0], bus=infeed[1] % len(draft.island))
        draft.add_reference(infeed[1], alone=False)
    return evolve(draft.finish(angle=draw(seldom(0.0, steps(-180, 180), 5))), congested=congested)


def _two_of(buses: Sequence[int], first: int, second: int) -> dict[str, int]:
    one = first % len(buses)
    return {"from_bus": buses[one], "to_bus": buses[(one + 1 + second % (len(buses) - 1)) % len(buses)]}


def _with_loads(bus: Any, current: float, impedance: float) -> Any:
    """The bus with the same MW and MVAr at 1 p.u., as individual loads. Embedded generation then gives MVAr too."""
    generation = Load("plant", p=-bus.p_embedded, q=round(-0.25 * bus.p_embedded, 10), embedded=True)
    whole = {"p": bus.p_load - generation.p, "q": bus.q_load - generation.q}
    shares = {"": 1 - current - impedance, "_current": current, "_impedance": impedance}
    parts = {name + law: round(mva * share, 10) + 0.0 for name, mva in whole.items() for law, share in shares.items()}
    return bus.replace(loads=[Load("town", **parts), *[generation] * bool(bus.p_embedded)])


class _Draft:
    """Elements as dictionaries that refer to buses by row, with powers on a base of 100 MVA."""

    def __init__(self, style: str, mva: float, base_mva: float, kv: float, *, feeder: bool) -> None:
        self.name, self.mva, self.base_mva, self.kv, self.feeder = _IDS[style], mva, base_mva, kv, feeder
        self.rows: dict[str, list[dict[str, Any]]] = {"buses": [], "branches": [], "generators": [], "dc_lines": []}
        self.island: list[int] = []

    def add(self, table: str, fields: dict[str, Any], **more: Any) -> None:
        self.rows[table].append(fields | more)

    def start_island(self, bus: dict[str, Any], generator: dict[str, Any]) -> None:
        self.add("buses", bus, reference=True)
        self.add("generators", generator, bus=len(self.island))
        self.island.append(len(self.island))

    def hang(self, bus: dict[str, Any], branch: dict[str, Any], place: int) -> None:
        # A feeder mostly goes on from its end, and now and then has a lateral.
        parent = len(self.island) - 1 if self.feeder and place % 4 < 3 else place % len(self.island)
        self.add("buses", bus)
        self.add("branches", branch, from_bus=parent, to_bus=len(self.island))
        self.island.append(self.island[parent])

    def close_loop(self, branch: dict[str, Any], first: int, second: int) -> None:
        joined = [bus for bus, island in enumerate(self.island) if self.island.count(island) > 1]
        home = self.island[joined[first % len(joined)]]
        self.add("branches", branch, **_two_of([bus for bus in joined if self.island[bus] == home], first, second))

    def add_competitors(self, generators: Sequence[dict[str, Any]]) -> None:
        """Units at the far end and the middle of the first island, with load to compete for and room to move.

        An outage costs nothing unless the units that it leaves have a choice of dispatch.
        """
        buses, units = [bus for bus, island in enumerate(self.island) if island == 0], self.rows["generators"]
        for unit, bus in zip(generators, (buses[-1], buses[len(buses) // 2]), strict=True):
            running = [one["bus"] for one in units if one["p_max"] and one.get("in_service", True)]
            if bus not in running or sum(map(buses.__contains__, running)) < 3:
                self.add("generators", unit, bus=bus)
        for unit in units:
            unit.update(room=unit["room"]._replace(first=1.0), ramp=unit["ramp"] / 10)
            bus = self.rows["buses"][unit["bus"]]
            bus["p_load"] = max(bus["p_load"], 10.0)

    def add_reference(self, place: int, *, alone: bool) -> None:
        """At any bus, even one with no generator, and in place of its island's first if `alone`."""
        bus = place % len(self.island)
        self.rows["buses"][self.island[bus]]["reference"] = not alone
        self.rows["buses"][bus]["reference"] = True

    def finish(self, angle: float) -> Sketch:
        if self.feeder:
            self._as_feeder()
        for bus in self.rows["buses"]:
            bus.update(va=angle, base_kv=self.kv, p_load=bus["p_load"] - bus.get("p_embedded", 0))
        self._dispatch()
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
                shares = fields.pop("shares", None)
                element = kind(id, **self._as_given(fields))
                tables[table].append(_with_loads(element, *shares) if shares else element)
        return Sketch(Network(**tables, base_mva=self.base_mva), room, self.mva)

    def _as_feeder(self) -> None:
        """Short cables with r from 1 to 5 times x, small loads, and one voltage set-point."""
        for branch in self.rows["branches"]:
            branch.update(x=branch["x"] / 10, r=branch["x"] / 10 * (1 + 50 * branch["r"]), b=branch["b"] / 10)
        for bus in self.rows["buses"]:
            bus.update({name: bus[name] / 4 for name in _IN_MW if name in bus}, vm=self.rows["buses"][0]["vm"])

    def _dispatch(self) -> None:
        """Generators split their island's load by the weight that they drew as `p`; a load takes 3 MW for each."""
        buses = self.rows["buses"]
        for island in set(self.island):
            load = sum(bus["p_load"] for bus, home in zip(buses, self.island, strict=True) if home == island)
            units = [unit for unit in self.rows["generators"] if self.island[unit["bus"]] == island]
            total = sum(unit["p"] for unit in units if unit.get("in_service", True) and unit["p_max"])
            for unit in units:
                p = max(load, 0) * unit["p"] / total if unit["p_max"] else -3 * unit["p"] * ("p_min" in unit)
                unit.update(p=round(p, 1) + 0.0, vm=buses[unit["bus"]]["vm"])
        for line in self.rows["dc_lines"]:
            line.update(vm_from=buses[line["from_bus"]]["vm"], vm_to=buses[line["to_bus"]]["vm"])
            q = 100 * line["room"].second
            line.update(q_from_min=-q, q_from_max=q, q_to_min=-q, q_to_max=q)

    def _as_given(self, fields: dict[str, Any]) -> dict[str, Any]:
        if fields.pop("reversed", False):
            fields["from_bus"], fields["to_bus"] = fields["to_bus"], fields["from_bus"]
        ends = {end: self.name("node", fields[end]) for end in ("bus", "from_bus", "to_bus") if end in fields}
        light = self.mva / self.base_mva
        factors = dict.fromkeys(_IN_MW, self.mva / 100) | dict.fromkeys(_ADMITTANCES, light)
        factors |= {"r": 1 / light, "x": 1 / light}
        return fields | ends | {name: round(fields[name] * by, 10) for name, by in factors.items() if name in fields}
