"""What a network's file lists by name and the network holds only in sums, or not at all. Companion files need it."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

from attrs import field, frozen

from ccopf_dsl.describe.values import Id


def is_renewable(kind: object) -> bool:
    """Whether a file's word for a unit's type or fuel, such as "PV" or "wind", means sun or wind."""
    return isinstance(kind, str) and bool(
        re.search(r"solar|wind|photovolt|(?<![a-z])(pv|w[pst1-4]|wka)\b", kind.lower())
    )


class Part(NamedTuple):
    """A load or a shunt of the file, in service or not, in MVA: `load` as P + jQ, and `shunt` as G + jB."""

    kind: Literal["load", "shunt", "switched shunt"]
    bus: Id
    id: str
    in_service: bool
    load: complex = 0j
    shunt: complex = 0j


class MultiSectionLine(NamedTuple):
    """Branches in a row, from the first bus to the last, that one breaker at each end switches together."""

    id: str
    buses: tuple[Id, ...]


class Applied(NamedTuple):
    """A `setting` of a user's control, which took an element's `parameter` from `before` to `after`."""

    setting: float
    parameter: str
    before: float
    after: float


@frozen(repr=False)
class Inventory:
    """`owners` is by bus, and `machine_mva`, each machine's own base, by generator.

    `solved` says that the buses' voltages are a solution that the file saved, with which `check` compares its own.
    `applied` is what users' controls did to a dispatched network, by the control's name and the element's id.
    `overridden` is what a .rop, .inl or .mon file set, by table, field and id. A copy of the .raw file leaves that out.
    `renewables` are the generators that the file marks as solar or wind.
    """

    parts: tuple[Part, ...] = ()
    multi_section_lines: tuple[MultiSectionLine, ...] = ()
    owners: Mapping[Id, int] = field(factory=dict)
    machine_mva: Mapping[Id, float] = field(factory=dict)
    solved: bool = False
    applied: Mapping[str, Mapping[Id, Applied]] = field(factory=dict)
    overridden: Mapping[tuple[str, str], Mapping[Id, object]] = field(factory=dict)
    renewables: tuple[Id, ...] = ()
