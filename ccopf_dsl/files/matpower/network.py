"""A MATPOWER case as a `Network`."""

from typing import Any

import numpy as np

from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.files.lookup import at, located
from ccopf_dsl.files.matpower.case import Case
from ccopf_dsl.files.matpower.columns import NETWORK_TABLE
from ccopf_dsl.files.matpower.elements import Fields, is_dispatchable_load, load_q_per_p, read_fields
from ccopf_dsl.files.text import shorten

REQUIRED = ("baseMVA", "bus", "gen", "branch")
_KINDS = {"bus": Bus, "branch": Branch, "gen": Generator, "dcline": DCLine}
_READ = {*REQUIRED, "version", "gencost", "dcline", "dclinecost", "ccopf", *(f"{table}_name" for table in _KINDS)}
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
    _notice_unread(case)
    try:
        network = Network(
            **{NETWORK_TABLE[table]: _elements(kind, fields[table]) for table, kind in _KINDS.items()},
            base_mva=base.item() if base.size == 1 else 100,
            name=name,
            notices=case.notices,
        )
    except InputError as error:
        lines = {NETWORK_TABLE[table]: case.lines.get(table, ()) for table in _KINDS}
        raise InputError([*case.findings, *located(error.findings, case.source, lines)]) from None
    refuse(case.findings)
    return network


def _elements(kind: type, fields: Fields) -> Any:
    names = list(fields)
    return [kind(**dict(zip(names, row, strict=True))) for row in zip(*fields.values(), strict=True)]


def _notice_unread(case: Case) -> None:
    for field, value in case.fields.items():
        empty = value is None or (isinstance(value, np.ndarray) and not value.size)
        if not (empty or field in _READ or field in _DESCRIPTIONS or field in _RESULTS):
            message = f"the field {shorten(str(field))} is not modelled, and is left out"
            case.notices.append(case.at(field, 0, message))


def with_load_rule(network: Network, source: str, constant_power_factor: bool) -> Network:
    """The network with MATPOWER's rule for dispatchable loads, or with a notice that it lacks the rule."""
    loads = {
        generator.id: load_q_per_p(generator.p_min, limits)
        for generator in network.generators
        if generator.in_service and generator.q_per_p is None
        if is_dispatchable_load(generator.p_min, generator.p_max, limits := (generator.q_min, generator.q_max))
    }
    if not loads:
        return network
    if not constant_power_factor:
        shown = ", ".join(map(str, list(loads)[:5])) + (f" and {len(loads) - 5} more" if len(loads) > 5 else "")
        message = (
            f"the dispatchable loads (generator {shown}) may take any power factor within their limits, as in PGLib;"
            " for MATPOWER's rule, read the case with constant_power_factor=True"
        )
        return network.replace(notices=[*network.notices, at(source, None, message)])
    cause = "has no constant power factor; give a finite PMIN, and 0 as either QMIN or QMAX"
    refuse(at(source, None, f"generator {id}, a dispatchable load, {cause}") for id in loads if loads[id] is None)
    return network.replace(
        generators=[g.replace(q_per_p=loads[g.id]) if g.id in loads else g for g in network.generators]
    )
