"""A dispatch, with its controls, in a copy of the .raw or .rawx file that its network came from."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id, listed
from ccopf_dsl.errors import InputError, notify, refuse
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.files.psse.copy import Copy
from ccopf_dsl.files.psse.draft import Draft
from ccopf_dsl.files.psse.raw import drafted
from ccopf_dsl.files.psse.records import File, Record
from ccopf_dsl.files.psse.shunts import Bank, combinations
from ccopf_dsl.files.text import FilePath, briefly

_SAME = 1e-9
_PLACES = {"buses": ("id",), "branches": ("id", "from_bus", "to_bus"), "generators": ("id", "bus"), "dc_lines": ("id",)}
# What a power flow of the copy depends on.
_CIRCUIT = {
    "buses": ("p_load", "q_load", "g_shunt", "b_shunt", "in_service"),
    "branches": ("r", "x", "b", "tap", "shift", "in_service"),
    "generators": ("p", "in_service", "holds_voltage"),
    "dc_lines": ("p", "q_from_min", "q_to_min", "in_service"),
}


def write_raw(network: Network, path: FilePath, original: FilePath) -> None:
    """Voltages, outputs, set-points, ratios, angles, shunts and loads become the network's, where they differ."""
    copy = Copy(original)
    draft = drafted(copy.file)
    saved = draft.network()
    for own, its in zip(network.tables, saved.tables, strict=True):
        if any(own.values(field) != its.values(field) for field in _PLACES[own.name]):
            cause = f"its {own.name.replace('dc_', 'DC ')} are not those of the network"
            raise InputError(f"{original}: {cause}; give the file that it was read from, or write a .m case")
    _voltages(copy, draft, saved, network)
    _sources(copy, draft, saved, network)
    unplaced = [*_transformers(copy, draft, saved, network), *_loads_and_shunts(copy, draft, saved, network)]
    refuse(f"{original}: {cause}; add one there, or write a .m case" for cause in unplaced)
    remarks = list(_differences(network, drafted(File(path, copy.lines())).network()))
    write_atomically(path, copy.content())
    for remark in remarks:
        notify(briefly(path, f"{path}: {remark}"))


def _set(copy: Copy, record: Record, old: object, new: object, **fields: str) -> None:
    for attribute, field in fields.items():
        if abs(getattr(new, attribute) - getattr(old, attribute)) > _SAME:
            copy.set(record, field, getattr(new, attribute))


def _voltages(copy: Copy, draft: Draft, saved: Network, network: Network) -> None:
    for record, old, new in zip(draft.records["buses"], saved.buses, network.buses, strict=True):
        if old.id in draft.star_points:
            _set(copy, draft.star_points[old.id], old, new, vm="VMSTAR", va="ANSTAR")
        else:
            _set(copy, record, old, new, vm="VM", va="VA")


def _sources(copy: Copy, draft: Draft, saved: Network, network: Network) -> None:
    for record, old, new in zip(draft.records["generators"], saved.generators, network.generators, strict=True):
        if record.noun == "the generator":
            _set(copy, record, old, new, p="PG", q="QG")
            if old.holds_voltage and record.text("DROOPNAME").upper() not in draft.droops:
                _set(copy, record, old, new, vm="VS")
        elif record.noun == "the FACTS device":
            _set(copy, record, old, new, vm="VSET")
    for (line, end), record in draft.converters.items():
        row = saved.tables.dc_lines.position[line]
        _set(copy, record, saved.dc_lines[row], network.dc_lines[row], **{f"vm_{end}": "ACSET"})


def _transformers(copy: Copy, draft: Draft, saved: Network, network: Network) -> Iterator[str]:
    for old, new in zip(saved.branches, network.branches, strict=True):
        if old.id in draft.windings:
            record, unit = draft.windings[old.id]
            _set(copy, record, old, new, shift="ANG")
            if abs(new.tap - old.tap) > _SAME:
                copy.set(record, "RATIO" if "RATIO" in record.layout else "WINDV", new.tap * unit)
        elif (new.tap, new.shift) != (old.tap, old.shift):
            yield f"branch {old.id} has a ratio or a shift, but the file has no transformer to hold it"


def _loads_and_shunts(copy: Copy, draft: Draft, saved: Network, network: Network) -> Iterator[str]:
    loads, shunts = defaultdict[Id, list[Record]](list), dict[Id, tuple[Record, str]]()
    for noun in ("bus", "load", "fixed shunt", "switched shunt"):
        for (record,) in draft.case.sections.get(noun, ()):
            if record.flag("STAT") and record.flag("STATUS"):
                bus = draft.bus(record, "I")
                loads[bus] += [record] * (noun == "load" or "PL" in record.layout)
                if "shunt" in noun or "BL" in record.layout:
                    shunts[bus] = record, "BINIT" if noun == "switched shunt" else "BL"
    for old, new in zip(saved.buses, network.buses, strict=True):
        for field, change in (("PL", new.p_load - old.p_load), ("QL", new.q_load - old.q_load)):
            if abs(change) > _SAME and not loads[old.id]:
                yield f"the load of bus {old.id} has changed, but the file has no load in service there"
                break
            if abs(change) > _SAME:
                _spread(copy, loads[old.id], field, change)
        if abs(change := new.b_shunt - old.b_shunt) <= _SAME:
            continue
        if banks := draft.banks.get(int(old.id)):
            _switch(copy, banks, change)
        elif old.id in shunts:
            record, field = shunts[old.id]
            copy.set(record, field, record.number(field, 0.0) + change)
        else:
            yield f"the shunt of bus {old.id} has changed, but the file has no shunt in service there"


def _spread(copy: Copy, loads: list[Record], field: str, change: float) -> None:
    """Each load changes by the same factor. A negative one is generation, which is not shed."""
    given = np.array([record.number(field, 0.0) for record in loads])
    weight = np.maximum(given, 0) if field == "PL" and given.max() > 0 else given
    weight = weight / weight.sum() if abs(weight.sum()) > _SAME else np.arange(len(loads)) == 0
    for record, value, part in zip(loads, given, weight, strict=True):
        if part:
            copy.set(record, field, float(value + part * change))


def _switch(copy: Copy, banks: list[Bank], change: float) -> None:
    """Each bank goes to one of its own steps, if some choice of them gives the sum. Otherwise they fill in turn."""
    wanted = sum(bank.saved for bank in banks) + change
    choices = combinations([bank.positions for bank in banks]) or {}
    values = next((list(taken) for total, taken in choices.items() if abs(total - wanted) < 1e-5), None)
    if values is None:
        values = [bank.saved for bank in banks]
        for k, bank in sorted(enumerate(banks), key=lambda pair: pair[1].positions is not None):
            values[k] = min(max(values[k] + wanted - sum(values), bank.low), bank.high)
        values[0] += wanted - sum(values)
    for bank, value in zip(banks, values, strict=True):
        if abs(value - bank.saved) > _SAME:
            copy.set(bank.record, "BINIT", value)


def _differences(network: Network, copied: Network) -> Iterator[str]:
    for own, its in zip(network.tables, copied.tables, strict=True):
        least = 1e-8 if own.name == "branches" else 1e-4
        differs = {name: ~np.isclose(own[name], its[name], rtol=1e-6, atol=least) for name in _CIRCUIT[own.name]}
        if fields := [name for name, where in differs.items() if where.any()]:
            ids = [own.ids[row] for row in np.flatnonzero(np.any(list(differs.values()), axis=0))]
            yield (
                f"{own.noun} {listed(ids)} reads back with another {' or '.join(fields)}, so the copy's power flow "
                "differs: in the file that follows the voltage or the ratio, or it is no part of a dispatch"
            )
