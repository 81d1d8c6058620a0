"""From a net's tables to a network."""

from collections import Counter
from collections.abc import Callable, Container
from functools import partial

from ccopf_dsl.describe.elements import Bus
from ccopf_dsl.describe.inventory import Inventory, is_renewable
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.start import with_start
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.files.pandapower import branches, injections, legacy, transformers
from ccopf_dsl.files.pandapower.controls import add_shunt_ranges
from ccopf_dsl.files.pandapower.costs import add_costs
from ccopf_dsl.files.pandapower.draft import Draft
from ccopf_dsl.files.pandapower.source import Cells, Row, Source, Tables

_ELEMENTS: dict[str, Callable[[Draft, Row], None]] = {
    "line": branches.add_line,
    "trafo": transformers.add_transformer,
    "trafo3w": transformers.add_three_windings,
    "impedance": branches.add_impedance,
    "tcsc": branches.add_series_compensator,
    "ext_grid": injections.add_external_grid,
    "gen": injections.add_generator,
    "sgen": injections.add_power,
    "load": injections.add_power,
    "storage": injections.add_power,
    "asymmetric_load": injections.add_phases,
    "asymmetric_sgen": injections.add_phases,
    "motor": injections.add_motor,
    "shunt": injections.add_shunt,
    "ward": injections.add_ward,
    "xward": injections.add_extended_ward,
    "svc": injections.add_compensator,
    "dcline": injections.add_dc_line,
}
_REFUSED = {
    "ssc": "replace it by a gen with p_mw 0",
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"), "replace the link by a dcline"),
}
TABLES = ("bus", "switch", "poly_cost", "pwl_cost", *legacy.COST_TABLES, *_ELEMENTS)
# Stored power-flow options that would change pandapower's answer, with the value that this reader assumes.
_ASSUMED = {
    "ac": True,
    "calculate_voltage_angles": True,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "neglect_open_switch_branches": False,
    "tdpf": False,
    "trafo_loading": "current",
}


def source_of(tables: Tables, settings: Cells) -> Source:
    if not legacy.is_old(tables, settings):
        return Source(tables, settings)
    source = Source(*legacy.upgraded(tables, settings), old=True)
    source.note("the net is from pandapower 1.x, so its powers are read in kW, with generation negative", "all tables")
    return source


def drafted(source: Source, unfused: Container[Id] = ()) -> Draft:
    _check_indices(source)
    draft = Draft(source, unfused)
    for table, add in _ELEMENTS.items():
        source.each(table, partial(add, draft))
    branches.add_switches(draft)
    for bus in injections.unevenly_dependent(draft):
        source.note("each load keeps its own dependence on voltage, where runpp takes the mean for the whole bus", bus)
    add_shunt_ranges(draft)
    add_costs(draft)
    _name_the_rest(source)
    refuse(dict.fromkeys(source.findings))
    _drop_unsupplied(draft)
    return draft


def network_of(draft: Draft, name: str) -> Network:
    source = draft.source
    units = [*source.rows("gen"), *source.rows("sgen")]
    network = Network(
        buses=[Bus(id, **fields) for id, fields in draft.buses.items()],
        branches=draft.branches,
        generators=draft.generators,
        dc_lines=draft.dc_lines,
        base_mva=source.mva,
        name=name,
        notices=source.remarks.notices,
        inventory=Inventory(renewables=tuple(row.id for row in units if is_renewable(row.cells.get("type")))),
    )
    return with_start(network)


def _check_indices(source: Source) -> None:
    if not source.rows("bus"):
        raise InputError("the net has no buses; add some")
    findings = []
    for table in TABLES:
        indices = [row.index for row in source.rows(table)]
        findings += [f"{table} index {i!r:.40} is no whole number; reindex it" for i in indices if type(i) is not int]
        counts = Counter(index for index in indices if type(index) is int)
        findings += [
            f"{table} {index} is listed twice; give each its own index" for index in counts if counts[index] > 1
        ]
    refuse(findings)


def _name_the_rest(source: Source) -> None:
    for table, rows in source.tables.items():
        if table in TABLES:
            continue
        for row in (row for row in rows if "in_service" in row.cells and row.on):
            if table in _REFUSED:
                row.fault(f"cannot be modelled; {_REFUSED[table]}, or take it out of service")
            elif table == "controller":
                source.note("controllers are not run, so taps and set-points stay as saved", row.id)
            else:
                source.note("elements that take no part in the AC network are left out", row.id)
    for option, assumed in _ASSUMED.items():
        if source.options.text(option, str(assumed)) != str(assumed):
            source.note("these user_pf_options are not applied", option)


def _drop_unsupplied(draft: Draft) -> None:
    """Take out the buses with no path to a slack, as pandapower does."""
    closed = [b for b in draft.branches if b.in_service and draft.live(b.from_bus) and draft.live(b.to_bus)]
    island = draft.groups([(branch.from_bus, branch.to_bus) for branch in closed])
    supplied = {island[id] for id, fields in draft.buses.items() if fields.get("reference") and draft.live(id)}
    for id, fields in draft.buses.items():
        if supplied and draft.live(id) and island[id] not in supplied:
            fields["in_service"] = False
            draft.source.note("buses with no path to an ext_grid or slack gen are out of service", id)
