"""What becomes of a bus's loads when they are scaled, added to or changed by an outage."""

from collections.abc import Iterable, Mapping

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Complexes, Ints
from ccopf_dsl.describe.changes import LoadChange, ShuntChange
from ccopf_dsl.describe.elements import Bus, Generator
from ccopf_dsl.describe.loads import Load
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.values import Id


def load_parts(buses: Iterable[Bus]) -> tuple[Complexes, Complexes]:
    """The MVA that the loads draw at 1 p.u., and then the same of embedded generation.

    Each has a row for each bus. Column k is the part that is proportional to the voltage to the power k.
    """
    buses = list(buses)
    sums = np.array([(bus.p_load, bus.q_load, bus.p_embedded) for bus in buses], float).reshape(-1, 3)
    parts = np.zeros((2, len(buses), 3), complex)
    parts[0, :, 0], parts[1, :, 0] = sums[:, 0] + sums[:, 2] + 1j * sums[:, 1], -sums[:, 2]
    if listed := [(row, load) for row, bus in enumerate(buses) for load in bus.loads]:
        rows, kinds = np.array([(row, bool(load.embedded)) for row, load in listed]).T
        parts[:, rows] = 0
        np.add.at(parts, (kinds, rows), [load.parts for _, load in listed])
    return parts[0], parts[1]


def connected_at(bus: Bus, load: Load) -> Id:
    """The id by which profiles, outages and results name one of this bus's loads."""
    return bus.id if load.section is None else load.section


def holders(buses: Table, id: Id) -> list[int]:
    """The rows of the buses that may hold the loads connected at this one: its own, and last that of its busbar."""
    row = buses.position[id]
    busbar = buses.elements[row].busbar
    return [row] if busbar is None else [row, buses.position[busbar]]


def loads_at(buses: Table, id: Id) -> list[Load]:
    """The loads that are connected at this bus, with its embedded generation."""
    held = (buses.elements[row] for row in holders(buses, id))
    return [load for bus in held for load in bus.all_loads if connected_at(bus, load) == id]


def with_scaled_load(
    bus: Bus, factor: float, embedded: float = 1.0, *, unless: Mapping[Id, float] | None = None
) -> Bus:
    """A copy with its loads times `factor`, and its generation times `embedded`.

    `unless` has other factors, for the loads that are connected at some buses.
    """
    unless = unless or {}
    if not bus.loads:
        factor, generation = unless.get(bus.id, factor), bus.p_embedded * embedded
        p_load = bus.p_load * factor + (bus.p_embedded * factor - generation)
        return evolve(bus, p_load=p_load, q_load=bus.q_load * factor, p_embedded=generation)
    factors = (embedded if load.embedded else unless.get(connected_at(bus, load), factor) for load in bus.loads)
    return bus.replace(loads=[load.scaled(times, times) for load, times in zip(bus.loads, factors, strict=True)])


def with_more_load(bus: Bus, at: Id, p: float, q: float) -> Bus:
    """A copy with a further load of constant power, which is connected `at` this bus or at one of its sections."""
    if not (p or q):
        return bus
    if at == bus.id and not bus.loads:
        return evolve(bus, p_load=bus.p_load + p, q_load=bus.q_load + q)
    return bus.replace(loads=[*bus.all_loads, Load(p=p, q=q, section=None if at == bus.id else at)])


def changed_loads(buses: Table, changes: Iterable[LoadChange | ShuntChange]) -> dict[int, Bus]:
    """By row, each bus whose loads these changes alter, as they leave it."""
    changed: dict[int, Bus] = {}
    for change in (one for one in changes if isinstance(one, LoadChange)):
        rows = holders(buses, change.bus)
        for row in rows:
            changed[row] = _scaled(changed.get(row, buses.elements[row]), change)
        changed[rows[-1]] = with_more_load(changed[rows[-1]], change.bus, change.p, change.q)
    return changed


def _scaled(bus: Bus, change: LoadChange) -> Bus:
    if change.load is None or not bus.loads:
        return with_scaled_load(bus, 1.0, unless={change.bus: change.factor} if change.load is None else {})
    named = [(connected_at(bus, load), load.id) == (change.bus, change.load) for load in bus.loads]
    factors = (change.factor if is_named else 1.0 for is_named in named)
    return bus.replace(loads=[load.scaled(times, times) for load, times in zip(bus.loads, factors, strict=True)])


def whole_busbars(buses: Table, ids: Iterable[Id]) -> Ints:
    """The rows of these buses, and of all that closed switches join to them."""
    rows = buses.rows(ids)
    if not len(rows):
        return rows
    busbar = buses.linked("busbar", buses)
    busbar = np.where(busbar < 0, np.arange(len(buses)), busbar)
    return np.flatnonzero(np.isin(busbar, busbar[rows]))


def own_bus(buses: Table, generator: Generator) -> Id:
    """The generator's section, if it names one of the busbar that it is at, and else its bus."""
    row = None if generator.section is None else buses.position.get(generator.section)
    return buses.ids[row] if row is not None and buses.elements[row].busbar == generator.bus else generator.bus
