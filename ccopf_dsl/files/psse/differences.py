"""How a written .raw file reads back otherwise than its network. Every field of every element is compared."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from attrs import asdict

from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.loads import ACTIVE, REACTIVE
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id, is_number, listed

_CAUSE = "the file has no field for it, or derives it from a voltage, a ratio or an output that has changed"


def differences(network: Network, copied: Network) -> Iterator[str]:
    if network.base_mva != copied.base_mva:
        yield f"the copy keeps its base of {copied.base_mva:g} MVA, and its impedances"
    for own, its in zip(network.tables, copied.tables, strict=True):
        least, found = 1e-8 if own.name == "branches" else 1e-5, defaultdict[str, list[Id]](list)
        for wanted, read in zip(own.elements, its.elements, strict=True):
            if wanted != read and (wanted.in_service or read.in_service or not isinstance(read, DCLine)):
                ours, theirs = _figures(wanted), _figures(read)
                for name in (name for name in ours if name in theirs and not _close(ours[name], theirs[name], least)):
                    found[name].append(wanted.id)
        together = defaultdict(list)
        for name, ids in found.items():
            together[listed(ids)].append(name)
        for elements, names in together.items():
            yield f"{own.noun} {elements} reads back with another {' or '.join(names)}: {_CAUSE}"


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
    if isinstance(wanted, tuple) and isinstance(read, tuple) and len(wanted) == len(read):
        return all(_close(*pair, least) for pair in zip(wanted, read, strict=True))
    if is_number(wanted) and is_number(read):
        return math.isclose(wanted, read, rel_tol=1e-6, abs_tol=least)
    return bool(wanted == read)
