"""A MATPOWER case as a `Network`."""

from itertools import repeat
from typing import Any

import attrs
import numpy as np

from ccopf_dsl.describe.inventory import Inventory, is_renewable
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.files.lookup import at, located
from ccopf_dsl.files.matpower.case import Case
from ccopf_dsl.files.matpower.columns import NETWORK_TABLE
from ccopf_dsl.files.matpower.elements import KINDS, Fields, read_fields
from ccopf_dsl.files.matpower.extras import apply_extras
from ccopf_dsl.files.matpower.loads import load_notices
from ccopf_dsl.files.text import briefly, shorten

REQUIRED = ("baseMVA", "bus", "gen", "branch")
_READ = {*REQUIRED, "version", "gencost", "dcline", "dclinecost", "ccopf", *(f"{table}_name" for table in KINDS)}
_DESCRIPTIONS = {"areas", "area", "gentype", "genfuel", "name", "description", "source_type", "source_version"}
_RESULTS = {"order", "et", "success", "iterations", "f", "x", "om", "mu", "var", "lin", "nle", "nli", "qdc", "raw"}


def build(case: Case, name: str) -> Network:
    """The network, or an `InputError` with every finding, those that `case` holds already among them."""
    if missing := [field for field in REQUIRED if field not in case.fields]:
        cause = f"the case has no {', '.join(missing)}; a MATPOWER case defines {', '.join(REQUIRED)}"
        raise InputError([*case.findings, at(case.source, None, cause)])
    base, fields = case.matrix("baseMVA"), read_fields(case)
    if base.size != 1:
        case.refuse("baseMVA", 0, "baseMVA is not one number")
    if case.findings and not fields["bus"]["id"]:
        refuse(case.findings)
    apply_extras(case, fields)
    _notice_unread(case)
    elements = {NETWORK_TABLE[table]: _elements(kind, fields[table]) for table, kind in KINDS.items()}
    if not elements["buses"]:
        raise InputError(case.at("bus", 0, "the bus table is empty; a network needs at least one bus"))
    try:
        network = Network(
            **elements,
            base_mva=base.item() if base.size == 1 else 100,
            name=name,
            inventory=Inventory(renewables=_renewables(case, fields["gen"]["id"])),
            notices=[
                briefly(case.source, one) for one in case.notices + load_notices(case.source, elements["generators"])
            ],
        )
    except InputError as error:
        lines = {NETWORK_TABLE[table]: case.lines.get(table, ()) for table in KINDS}
        raise InputError([*case.findings, *located(error.findings, case.source, lines)]) from None
    refuse(case.findings)
    return network


def _elements(kind: Any, fields: Fields) -> Any:
    """The values need no converting, so the slots are filled by column: several times faster than `kind(...)`."""
    elements = [kind.__new__(kind) for _ in fields["id"]]
    for field in attrs.fields(kind):
        fill = getattr(kind, field.name).__set__
        list(map(fill, elements, fields.get(field.name, repeat(field.default))))
    return elements


def _renewables(case: Case, ids: Any) -> tuple[Id, ...]:
    kinds = (
        np.ravel(cells) for name in ("genfuel", "gentype") if isinstance(cells := case.fields.get(name), np.ndarray)
    )
    return tuple({id: None for own in kinds for id, kind in zip(ids, own, strict=False) if is_renewable(kind)})


def _notice_unread(case: Case) -> None:
    for field, value in case.fields.items():
        empty = value is None or (isinstance(value, np.ndarray) and not value.size)
        if not (empty or field in _READ or field in _DESCRIPTIONS or field in _RESULTS):
            message = f"the field {shorten(str(field))} is not modelled, and is left out"
            case.notices.append(case.at(field, 0, message))
