"""How a written .raw file reads back otherwise than its network. Every field of every element is compared."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from attrs import asdict

from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.loads import ACTIVE, REACTIVE
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id, is_number, listed
from ccopf_dsl.files.psse.draft import Draft

_CAUSE = "the file has no field for it, or derives it from a voltage, a ratio or an output that has changed"
_BUS_FIELDS = ("bus", "from_bus", "to_bus", "regulated_bus")


def differences(network: Network, read: Draft, new: Mapping[tuple[str, int], Id]) -> Iterator[str]:
    """`new` has the ids of the elements with new records, by their table and line. The others are in file order."""
    copied, buses, renumbered = read.network(), dict[Any, Id](), list[str]()
    if not math.isclose(network.base_mva, copied.base_mva):
        yield f"the copy keeps its base of {copied.base_mva:g} MVA, and its impedances"
    for own, its in zip(network.tables, copied.tables, strict=True):
        changed, lost = defaultdict[str, list[Id]](list), defaultdict[str, list[Id]](list)
        added = {id for (table, _), id in new.items() if table == own.name}
        old = (id for id in own.ids if id not in added)
        for record, back in zip(read.records[own.name], its.elements, strict=True):
            if (id := new[place] if (place := (own.name, record.line)) in new else next(old, None)) is None:
                continue  # The reader has given a swing bus without machines a generator.
            buses |= {back.id: id} if own.name == "buses" else {}
            renumbered += [f"{own.noun} {id} as {back.id}"] * (back.id != id)
            for name in _unlike(own.elements[own.position[id]], back, buses, is_new=id in added):
                (lost if id in added else changed)[name].append(id)
        for elements, names in _together(changed).items():
            yield f"{own.noun} {elements} reads back with another {' or '.join(names)}: {_CAUSE}"
        if fields := [f"{', '.join(names)} ({own.noun} {ids})" for ids, names in _together(lost).items()]:
            yield f"left out or approximated, for want of a field: {'; '.join(fields)}"
    if renumbered:
        yield f"some ids change when it is read ({listed(renumbered, 3)}); a new record's comment has its id and name"


def _unlike(wanted: Any, back: Any, buses: Mapping[Any, Id], *, is_new: bool) -> list[str]:
    if wanted == back or (isinstance(back, DCLine) and not (wanted.in_service or back.in_service)):
        return []
    ours, theirs, least = _figures(wanted), _figures(back), 1e-8 if isinstance(back, Branch) else 1e-5
    theirs |= {name: buses.get(theirs[name]) for name in _BUS_FIELDS if name in theirs}
    compared = theirs.keys() - {"id", *["name"] * (is_new and not wanted.name)}
    return [name for name in ours if name in compared and not _close(ours[name], theirs[name], least)]


def _together(found: Mapping[str, list[Id]]) -> dict[str, list[str]]:
    """The fields that differ, by the list of their elements."""
    together = defaultdict(list)
    for name, ids in found.items():
        together[listed(ids)].append(name)
    return together


def _figures(element: Bus | Branch | Generator | DCLine) -> dict[str, Any]:
    """Its fields, without those that are only a starting point for a power flow."""
    figures = asdict(element, recurse=False)
    unused = []
    if isinstance(element, Bus):
        unused = ["loads", *["vm", "va"] * element.star_point]
        for name in ACTIVE[1:] + REACTIVE[1:]:
            figures[name] = sum(getattr(load, name) for load in element.loads)
        if element.emergency_vm_min is None:
            figures["emergency_vm_min"] = element.vm_min
        if element.emergency_vm_max is None:
            figures["emergency_vm_max"] = element.vm_max
    elif isinstance(element, Generator):
        unused = ["at_q_limit", "q" if element.holds_voltage else "vm", *["p"] * (element.unit == "swing")]
    elif isinstance(element, DCLine):
        unused = [f"vm_{end}" for end in ("from", "to") if figures[f"q_{end}_min"] == figures[f"q_{end}_max"]]
    return {name: value for name, value in figures.items() if name not in unused}


def _close(wanted: Any, read: Any, least: float) -> bool:
    if wanted == read:
        return True
    if isinstance(wanted, tuple) and isinstance(read, tuple) and len(wanted) == len(read):
        return all(_close(*pair, least) for pair in zip(wanted, read, strict=True))
    if is_number(wanted) and is_number(read):
        return math.isclose(wanted, read, rel_tol=1e-6, abs_tol=least)
    return False
