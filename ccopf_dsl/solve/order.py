"""The search works on a study in one canonical order, whatever the order and the numbering of the user's.

Which local optimum a search reaches can turn on rounding errors, and those depend on the order of the rows. So elements
are sorted by what they are and what they are connected to. Ids only settle the order of elements that are alike.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.nodes import parent_of
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.uncertainty import WithPlants
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point

_NEIGHBOURHOOD = 4
"""Buses are told apart by what lies within this many branches of them."""


class Order(NamedTuple):
    """For each place in the canonical order, the row that the user gave."""

    buses: Ints
    branches: Ints
    units: Ints
    outages: Ints

    def as_given(self, grid: Grid, point: Point) -> Point:
        return Point.of({name: _placed(point[name], getattr(self, one.table)) for name, one in grid.quantities.items()})

    def canonical(self, grid: Grid, point: Point) -> Point:
        return Point.of({name: point[name][getattr(self, one.table)] for name, one in grid.quantities.items()})


def is_built_in(value: object) -> bool:
    value = value.rule if isinstance(value, WithPlants) else value
    return type(value).__module__.startswith("ccopf_dsl.") and all(map(is_built_in, getattr(value, "rules", ())))


def can_reorder(study: Description) -> bool:
    """A user's own rule, control or device may count on the order of the rows."""
    own = (
        *study.rules,
        *([study.uncertainty.coupling] if study.uncertainty else []),
        *(one for one in study.controls if not isinstance(one, str)),
        *study.devices,
    )
    return all(map(is_built_in, {id(one): one for one in own}.values()))


def reordered(study: Description) -> tuple[Description, Order]:
    network, (buses, branches, generators, lines) = study.network, study.network.tables
    ends, at = [branches.linked(end, buses) for end in ("from_bus", "to_bus")], generators.linked("bus", buses)
    # Per MVA, so that the base makes no difference.
    sizes = [np.log(1e-12 + abs(branches[name]) / network.base_mva) for name in ("x", "r")]
    of_branches = _hashed(*sizes, *(branches[name] for name in ("rating", "tap", "shift", "in_service")))
    costs = [unit.cost(1.0) - unit.cost(0.0) if unit.cost else 0.0 for unit in network.generators]
    limits = (generators[name] for name in ("p_max", "p_min", "q_max", "q_min", "in_service"))
    of_units = _hashed(np.array(costs, float), *limits)
    colours = _hashed(*(buses[name] for name in ("p_load", "q_load", "b_shunt", "vm_max", "reference")))
    np.add.at(colours, at, of_units)
    for _ in range(_NEIGHBOURHOOD):
        # Sums of whole numbers are exact, and so the same in any order.
        neighbours = _mixed(colours[ends[1]] + of_branches), _mixed(colours[ends[0]] - of_branches)
        np.add.at(colours, np.concatenate(ends), np.concatenate(neighbours))
    bus_rows = _sorted(buses, colours)
    place = np.argsort(bus_rows)
    rows = {
        "buses": bus_rows,
        "branches": _sorted(branches, place[ends[0]], place[ends[1]], of_branches),
        "generators": _sorted(generators, place[at], of_units),
        "dc_lines": _sorted(lines, *(place[lines.linked(end, buses)] for end in ("from_bus", "to_bus"))),
    }
    network = network.replace(**{name: _taken(getattr(network, name), own) for name, own in rows.items()})
    depth = {"base": 0}

    def key(outage: Outage) -> tuple[Any, ...]:
        depth[outage.label] = depth[parent_of(outage)] + 1
        places = (sorted(map(getattr(network.tables, name).position.get, getattr(outage, name))) for name in rows)
        return depth[outage.label], *places, outage.label

    lists = {name: sorted(getattr(study, name), key=key) for name in ("contingencies", "then")}
    canonical, given = study.replace(network=network, **lists), {one.label: k for k, one in enumerate(study.nodes)}
    outages = np.array([given[one.label] for one in canonical.nodes], int)
    dc_ends = len(generators) + np.r_[rows["dc_lines"], len(lines) + rows["dc_lines"]]
    order = Order(bus_rows, rows["branches"], np.r_[rows["generators"], dc_ends], outages)
    return canonical, order


def _hashed(*columns: Floats) -> Any:
    found = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        found = _mixed(found + (np.nan_to_num(column).clip(-1e9, 1e9) * 1e6).round().astype(np.int64).view(np.uint64))
    return found


def _mixed(values: Any) -> Any:
    """Spreads every bit over the whole word, so that different sums rarely agree."""
    values = (values + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return values ^ (values >> np.uint64(29))


def _sorted(table: Table, *keys: Any) -> Ints:
    return np.lexsort((np.array(list(map(str, table.ids)), str), *reversed(keys)))


def _placed(values: Floats, rows: Ints) -> Floats:
    placed = np.empty_like(values)
    placed[rows] = values
    return placed


def _taken(items: Sequence[Any], rows: Iterable[int]) -> list[Any]:
    return [items[row] for row in rows]
