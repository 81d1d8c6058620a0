"""MATPOWER change tables, where every change takes an element out of service."""

from typing import Any

from ccopf_dsl.describe.elements import Branch, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage, is_in_service
from ccopf_dsl.errors import InputError, notify
from ccopf_dsl.files.lists.collect import Collector
from ccopf_dsl.files.lookup import at
from ccopf_dsl.files.matpower.case import Case
from ccopf_dsl.files.matpower.columns import CHANGES, COLUMNS
from ccopf_dsl.files.matpower.read import run_file
from ccopf_dsl.files.text import FilePath, briefly

_WIDTH = CHANGES["CT_NEWVAL"]
_STATUS = {
    (CHANGES["CT_TBRCH"], COLUMNS["branch"].index("BR_STATUS") + 1): "branches",
    (CHANGES["CT_TGEN"], COLUMNS["gen"].index("GEN_STATUS") + 1): "generators",
}


def read_change_table(path: FilePath, network: Network, *, skip_invalid: bool = False) -> tuple[Outage, ...]:
    outcome, findings = run_file(path)
    name = outcome.outputs[0] if outcome.outputs else "chgtab"
    table = Case(str(path), outcome.variables).matrix(name)
    if table.shape[1] != _WIDTH:
        cause = (
            f"there is no change table; define chgtab with {_WIDTH} columns: label, prob, table, row, col, type, value"
        )
        raise InputError([*findings, at(path, None, cause)])
    collector = Collector(str(path), network, findings, skip=skip_invalid)
    idle = []
    for line, (label, _, *change) in zip(outcome.lines[name,], table.tolist(), strict=True):
        with collector.row(line, f"{label:.15g}"):
            if is_in_service(network, element := _element(network, *change)):
                collector.add(f"{label:.15g}", [element])
            else:
                idle.append(line)
    # MATPOWER's own tables list every generator, running or not, so this is no fault.
    if idle:
        lines = ", ".join(map(str, idle[:10])) + (f" and {len(idle) - 10} more" if idle[10:] else "")
        message = f"changes to elements that are already out of service are left out (line {lines})"
        notify(briefly(path, at(path, None, message)))
    return collector.outages()


def _element(network: Network, table: Any, row: float, column: Any, kind: float, value: float) -> Branch | Generator:
    opens = (kind in (CHANGES["CT_REP"], CHANGES["CT_REL"]) and value <= 0) or (kind, value) == (CHANGES["CT_ADD"], -1)
    if (table, column) not in _STATUS or not opens:
        raise InputError("this change is not an outage; only setting BR_STATUS or GEN_STATUS to 0 is read")
    own = getattr(network.tables, _STATUS[table, column])
    if not (row.is_integer() and 1 <= row <= len(own)):
        raise InputError(f"the {own.noun} table has no row {row:.15g}; give a row from 1 to {len(own)}")
    element: Branch | Generator = own.elements[int(row) - 1]
    return element
