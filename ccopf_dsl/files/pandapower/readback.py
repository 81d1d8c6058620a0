"""Reading a written copy again, to tell the user of everything in which it differs from their network."""

import math
from collections.abc import Iterator
from typing import Any

import attrs

from ccopf_dsl.describe.elements import Bus, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import notify
from ccopf_dsl.files.pandapower.convert import drafted, network_of
from ccopf_dsl.files.pandapower.edits import Edits
from ccopf_dsl.files.pandapower.source import Source


def announce(edits: Edits, network: Network, written: Source) -> None:
    """Give the notices of the `edits`, and one for each field that does not read back as `network` has it."""
    # A switch that has been closed would fuse its buses, and their elements could no longer be compared.
    copy = network_of(drafted(written, unfused=edits.saved.tables.branches), network.name)
    for ours, theirs in zip(network.tables, copy.tables, strict=True):
        for element in ours.elements:
            id, place = (
                edits.renamed.get(element.id) if ours.name == "generators" else None,
                f"{ours.noun} {element.id}",
            )
            if (position := theirs.position.get(id or element.id)) is None:
                edits.remarks.add("added elements are left out of the copy, so runpp will differ", place)
                continue
            for field in _differing(edits, element, theirs.elements[position]):
                edits.remarks.add(f"the copy could not take the network's {field}, and reads back with another", place)
    if copy.base_mva != network.base_mva:
        edits.remarks.add("the copy keeps the net's base", f"{copy.base_mva:g} MVA")
    for notice in edits.remarks.notices:
        notify(notice)


def _differing(edits: Edits, ours: Any, theirs: Any) -> Iterator[str]:
    skipped = {"id", "name", *_not_data(edits, ours)}
    for name in attrs.fields_dict(type(ours)):
        compared = name not in skipped and (ours.id, name) not in edits.explained
        if compared and not _same(getattr(ours, name), getattr(theirs, name)):
            yield name
    if isinstance(ours, Bus) and not _same(_dependent_parts(ours), _dependent_parts(theirs)):
        yield "dependence of load on voltage"


def _not_data(edits: Edits, element: Any) -> tuple[str, ...]:
    """The fields that are results of a power flow, which a net keeps apart, or that the reader makes up."""
    row = edits.rows.get(element.id)
    if isinstance(element, Bus):
        return "vm", "va", "loads"
    if isinstance(element, Generator):
        balances = ("p",) if row and row.table in ("ext_grid", "xward", "svc") else ()
        return "at_q_limit", "section", "q" if element.holds_voltage else "vm", *balances
    # The reactance that stands for an ideal switch goes by the total load.
    is_switch = str(element.id).startswith(("switch_", "fused_")) and element.id in edits.saved.tables.branches
    ideal = is_switch and element.x == edits.saved.branch(element.id).x
    return ("x",) if ideal else ()


def _dependent_parts(bus: Bus) -> tuple[float, ...]:
    names = ("p_current", "q_current", "p_impedance", "q_impedance")
    return tuple(sum(getattr(load, name) for load in bus.loads) for name in names)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, int | float) and isinstance(b, int | float) and float in (type(a), type(b)):
        return math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-8)
    return bool(a == b)
