"""What .rop and .inl files share: records that name a machine, and change it."""

import math
from typing import Any, TypeAlias

from attrs import evolve, fields

from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.lookup import Lookup
from ccopf_dsl.files.psse.records import File, Record
from ccopf_dsl.files.psse.statements import MOST_LINES
from ccopf_dsl.files.text import FilePath

Changes: TypeAlias = dict[Id, dict[str, Any]]


def opened(path: FilePath) -> File:
    file = File(path)
    if len(file.lines) > MOST_LINES:
        file.stop(0, f"the file passes the limit of {MOST_LINES:,} lines")
    return file


def changed(file: File, network: Network, changes: Changes) -> Network:
    file.refuse_faults()
    generators = [unit.replace(**changes.get(unit.id, {})) for unit in network.generators]
    return overriding(network, generators=generators, notices=file.notices)


def overriding(network: Network, *, notices: list[str], **tables: list[Any]) -> Network:
    """The network with a companion file's changes, which are marked so that a copy of the .raw file leaves them out."""
    overridden = {key: dict(values) for key, values in network.inventory.overridden.items()}
    for table, elements in tables.items():
        for old, new in zip(getattr(network, table), elements, strict=True):
            for name in (one.name for one in fields(type(new))) if old is not new else ():
                if getattr(old, name) != getattr(new, name):
                    overridden.setdefault((table, name), {})[new.id] = getattr(new, name)
    inventory = evolve(network.inventory, overridden=overridden)
    return network.replace(**tables, inventory=inventory, notices=[*network.notices, *notices])


def listed_generator(lookup: Lookup, record: Record, bus: str, unit: str, seen: set[Id]) -> Generator | None:
    number = record.whole(bus)
    if record.line in record.file.faulty_lines:
        return None
    try:
        generator = lookup.generator(number, record.text(unit, "1"))
    except InputError as error:
        record.file.fault(record.line, str(error))
        return None
    if generator.id in seen:
        record.fault(f"lists generator {generator.id}, at bus {generator.bus}, a second time; keep one line")
    seen.add(generator.id)
    return generator


def output_limits(record: Record, unit: Generator, mw: float) -> dict[str, float]:
    """The unit's limits within the record's PMIN and PMAX, which count `mw` each. Two zeros are no limits."""
    low, high = record.number("PMIN", -math.inf), record.number("PMAX", math.inf)
    if low == high == 0:
        return {}
    if low > high:
        if unit.in_service:
            record.fault(f"has PMIN {low:g} above PMAX {high:g}; correct one")
        return {}
    # Files round their figures, so a limit that agrees with the network's does not replace it.
    low, high = (
        own if math.isclose(given * mw, own, rel_tol=1e-4, abs_tol=min(0.01, abs(own) / 100)) else given * mw
        for given, own in ((low, unit.p_min), (high, unit.p_max))
    )
    p_min, p_max = max(low, unit.p_min), min(high, unit.p_max)
    if (p_min, p_max) == (unit.p_min, unit.p_max):
        return {}
    if p_min > p_max:
        if unit.in_service:
            own = f"generator {unit.id}, at bus {unit.bus}, runs from {unit.p_min:g} to {unit.p_max:g} MW"
            record.fault(f"allows {low:g} to {high:g} MW, but {own}; correct one")
        return {}
    if unit.in_service:
        record.file.note("output limits that are tighter than the network's replace them", f"generator {unit.id}")
    return {"p_min": p_min, "p_max": p_max}
