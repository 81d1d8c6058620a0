"""A PSS/E .inl file: how generators share an imbalance. Its field 6 has two meanings, and nothing in it says which."""

from collections.abc import Iterator

from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.files.lookup import Lookup
from ccopf_dsl.files.psse.machines import Changes, changed, listed_generator, opened, output_limits
from ccopf_dsl.files.psse.records import File, Record, layout
from ccopf_dsl.files.text import FilePath

_FIELDS = layout("I ID H PMAX PMIN R")


def read_inl(path: FilePath, network: Network, *, competition: bool = False) -> Network:
    """The network with field 6 as each participation factor, as the GO Competition uses it.

    `competition` says that the file is known to be one of theirs, which lists every running unit and needs no notice.
    """
    file = opened(path)
    changes: Changes = {unit.id: {"participation": 0.0} for unit in network.generators}
    for record, unit in _units(file, network, whole=competition):
        changes[unit.id]["participation"] = _field_6(record, "participation factor", None)
    if not competition:
        remark = "field 6 is read as a participation factor, as in the GO Competition; in PSS/E it is a droop"
        file.note(remark, "for that, use droops= or --droops")
    return _shared(file, network, changes)


def read_droops(path: FilePath, network: Network) -> Network:
    """The network with field 6 as a governor's droop R, as in PSS/E: a machine's share is its own base over R."""
    file = opened(path)
    changes: Changes = {unit.id: {"participation": 0.0} for unit in network.generators}
    for record, unit in _units(file, network):
        droop = _field_6(record, "droop", 0.05)
        if droop > 1:
            record.fault(f"has the droop R {droop:g} p.u.; if these are factors, use participation= or --participation")
        if (mva := network.inventory.machine_mva.get(unit.id, 0.0)) <= 0:
            mva = unit.p_max if 0 < unit.p_max < 1e10 else network.base_mva
            file.note("machines without a base of their own take their capacity, or else the network's base", record)
        changes[unit.id] = {"participation": mva / droop if droop > 1e-12 else 0.0, **output_limits(record, unit, mva)}
    file.note("field 6 is read as a droop R, as in PSS/E", "each machine's participation factor is MBASE / R")
    return _shared(file, network, changes)


def _units(file: File, network: Network, *, whole: bool = False) -> Iterator[tuple[Record, Generator]]:
    lookup, seen = Lookup(network), set[Id]()
    while not file.finished:
        record = file.take("the unit", _FIELDS)
        if not record.ends_section and (unit := listed_generator(lookup, record, "I", "ID", seen)):
            yield record, unit
    if not (seen or file.findings):
        file.stop(0, "the file lists no generators")
    for unit in network.generators:
        if whole and unit.in_service and unit.id not in seen and not file.faulty_lines:
            file.fault(0, f"generator {unit.unit} at bus {unit.bus} runs, and has no record; add one")
        elif unit.in_service and unit.id not in seen:
            file.note("generators that are not listed have a participation factor of 0", f"generator {unit.id}")


def _field_6(record: Record, noun: str, default: float | None) -> float:
    if (value := record.number("R", default)) < 0:
        record.fault(f"has the {noun} R {value:g}; give 0 or more")
    return value


def _shared(file: File, network: Network, changes: Changes) -> Network:
    if not any(changes[unit.id]["participation"] for unit in network.generators if unit.in_service):
        file.note("no running generator takes a share of an imbalance", "field 6 is 0 throughout")
    return changed(file, network, changes)
