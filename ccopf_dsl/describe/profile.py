"""What changes from period to period: the load, the power that is available, prices, and the length."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from attrs import evolve, field, frozen

from ccopf_dsl.describe.costs import Thermal
from ccopf_dsl.describe.demand import holders, loads_at, with_more_load, with_scaled_load
from ccopf_dsl.describe.loads import Load, nominal
from ccopf_dsl.describe.network import Network, unscaled_generation, with_figures
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.values import Id, Value, is_number, listed

_LARGEST_FACTOR = 10
_NO_LOAD = 1e-12  # MW
_WANTED = {"load": "MW", "gen": "the available MW, 0 or more", "price": "$/MWh", "hours": "a length above 0"}


class Column(NamedTuple):
    kind: str
    """"load", "gen", "price", "hours", a sample's "weight", or "embedded" for generation that is not dispatched."""
    element: str
    """The id of a bus or a generator, as text; empty for a factor."""
    values: tuple[float, ...]

    @property
    def name(self) -> str:
        return f"{self.kind}:{self.element}" if self.element else self.kind


class Origin(NamedTuple):
    """Where a profile came from, so that a finding can name its cell."""

    source: str = "the profile"
    rows: tuple[str, ...] = ()
    """Such as "line 5": the header's, then each period's."""
    label_heading: str = ""

    def cell(self, period: int, heading: str) -> str:
        """Period −1 is the header."""
        row = self.rows[period + 1] if self.rows else f"row {period + 1}" * (period >= 0)
        return ", ".join(filter(None, (self.source, row, heading and f"column {heading}")))


@frozen(repr=False)
class Profile(Value):
    """A label for each period, and columns with a value for each."""

    labels: tuple[str, ...]
    columns: tuple[Column, ...]
    origin: Origin = field(default=Origin(), eq=False)
    notices: tuple[str, ...] = field(default=(), eq=False)
    ends: tuple[str, ...] = field(default=(), eq=False)
    """Where the labels are the periods' starts, and another column has their ends."""
    solved_hours: float | None = field(default=None, eq=False)
    """In a stored result, the length with which the periods were solved, whatever the labels now seem to show."""

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"<Profile: {len(self)} periods of {listed([column.name for column in self.columns])}>"

    def by_element(self, kind: str, network: Network) -> dict[Id, tuple[float, ...]]:
        """The values of each bus ("load") or generator ("gen", "price") that has a column."""
        table = _table(network, kind)
        own = {_id(one.element, table): one.values for one in self.columns if one.kind == kind and one.element}
        return {id: values for id, values in own.items() if id in table}

    @property
    def hours(self) -> tuple[float, ...]:
        """The column of the periods' lengths; empty if there is none."""
        return next((column.values for column in self.columns if column.kind == "hours"), ())

    def _fixed_plants(self, network: Network) -> dict[str, tuple[int, int, tuple[float, ...]]]:
        """The columns gen:ID that name embedded generation, each with its bus's row and its place among the loads."""
        table = network.tables.generators
        named = {
            c.element.casefold(): c for c in self.columns if c.kind == "gen" and _id(c.element, table) not in table
        }
        found = [
            (column.element, (row, k, column.values))
            for row, bus in enumerate(network.buses if named else ())
            for k, load in enumerate(bus.loads)
            if load.embedded and (column := named.get(str(load.id).casefold()))
        ]
        counts = Counter(name for name, _ in found)
        return {name: place for name, place in found if counts[name] == 1}

    def applied(self, network: Network, period: int) -> Network:
        """The network in this period. A bus or a fixed plant with a column of its own keeps its power factor."""
        table, generators = network.tables.buses, list(network.generators)
        factors = {"load": 1.0, "embedded": 1.0} | {c.kind: c.values[period] for c in self.columns if not c.element}
        wanted = {id: values[period] for id, values in self.by_element("load", network).items()}
        given = {id: nominal(loads_at(table, id), embedded=False).real for id in wanted}
        own = {id: mw / given[id] for id, mw in wanted.items() if abs(given[id]) > _NO_LOAD}
        buses = list(network.buses)
        if own or factors["load"] != 1 or factors["embedded"] != 1:
            buses = [with_scaled_load(bus, factors["load"], factors["embedded"], unless=own) for bus in buses]
        for id in (id for id in wanted if id not in own):
            row = holders(table, id)[-1]
            buses[row] = with_more_load(buses[row], id, wanted[id], 0.0)
        for id, values in self.by_element("gen", network).items():
            row, unit, mw = network.tables.generators.position[id], network.generator(id), values[period]
            generators[row] = evolve(unit, p_min=mw if 0 < unit.p_min == unit.p_max else min(unit.p_min, mw), p_max=mw)
        for row, k, values in self._fixed_plants(network).values():
            loads = list(buses[row].loads)
            loads[k] = _giving(network.buses[row].loads[k], values[period])
            buses[row] = buses[row].replace(loads=loads)
        for id, values in self.by_element("price", network).items():
            row = network.tables.generators.position[id]
            generators[row] = evolve(generators[row], cost=Thermal(beta=values[period]))
        return with_figures(network, buses=buses, generators=generators)

    def findings(self, network: Network) -> Iterator[str]:
        seen, fixed = set(), self._fixed_plants(network)
        for column in self.columns:
            table, header = _table(network, column.kind), self.origin.cell(-1, column.name)
            id, is_fixed = _id(column.element, table), column.kind == "gen" and column.element in fixed
            yield from table.unknown(header, [id] if column.element and not is_fixed else [])
            if (column.kind, id) in seen:
                yield f"{header}: it is given twice; keep one"
            seen.add((column.kind, id))
            if column.kind in ("gen", "price") and id in table and network.generator(id).energy:
                yield f"{header}: this generator is a store, whose power has no profile; delete the column"
            if len(column.values) != len(self):
                yield f"{header}: it has {len(column.values)} values for {len(self)} periods; give one for each"
            signed = column.kind in ("load", "price") and column.element
            wanted = "a factor, 0 or more" if column.name in ("load", "embedded") else _WANTED.get(column.kind)
            for k, value in enumerate(column.values[: len(self)]):
                if not is_number(value) or (value < 0 and not signed) or (column.kind, value) == ("hours", 0):
                    yield f"{self.origin.cell(k, column.name)}: {self.labels[k]} has {value!r}; give {wanted}"

    def doubts(self, network: Network) -> Iterator[str]:
        yield from self.notices
        for column in self.columns:
            if column.name == "load" and max(column.values) > _LARGEST_FACTOR:
                yield f"the column load is a factor, and reaches {max(column.values):g}; for MW at a bus, use load:BUS"
        factors = {column.kind: column.values for column in self.columns if not column.element}
        follows = "embedded" in factors or self._fixed_plants(network)
        if not follows and any(factor != 1 for factor in factors.get("load", ())):
            yield from unscaled_generation(network, "the column load", "a column embedded is the factor on that")
        for id, values in self.by_element("gen", network).items():
            if not (unit := network.generator(id)).in_service:
                yield f"generator {id} is out of service, so its profile goes unused"
            elif max(values) > unit.p_max and not 0 < unit.p_min == unit.p_max:
                yield f"generator {id} has up to {max(values):g} MW available, above its p_max of {unit.p_max:g} MW"
        for id in self.by_element("load", network):
            if not network.bus(id).in_service:
                yield f"bus {id} is out of service, so the load in its profile is not served"


def forecast_of(column: Column, network: Network) -> float:
    """The network's own MW of the column's bus or plant; 0 if it has none such."""
    table = _table(network, column.kind)
    if (id := _id(column.element, table)) not in table:
        places = Profile((), (column,))._fixed_plants(network).values()
        return -sum(network.buses[row].loads[k].nominal.real for row, k, _ in places)
    return nominal(loads_at(table, id), embedded=False).real if column.kind == "load" else network.generator(id).p_max


def _giving(plant: Load, mw: float) -> Load:
    if abs(plant.nominal.real) <= _NO_LOAD:
        return plant.replace(p=-mw, p_current=0.0, p_impedance=0.0)
    return plant.scaled(factor := -mw / plant.nominal.real, factor)


def _table(network: Network, kind: str) -> Table:
    return network.tables.buses if kind == "load" else network.tables.generators


def _id(text: str, table: Table) -> Id:
    """Digits are a whole number, unless the table has them as text. Letter case counts only where it must."""
    if text in table:
        return text
    if text.isascii() and text.removeprefix("-").isdigit() and len(text) < 100:
        return int(text)
    alike = [id for id in table.ids if str(id).casefold() == text.casefold()]
    return alike[0] if len(alike) == 1 else text
