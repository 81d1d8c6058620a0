"""A network as MATPOWER's tables, with the same physics in MATPOWER wherever it can be had."""

from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.demand import load_parts
from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import listed
from ccopf_dsl.errors import notify
from ccopf_dsl.files.matpower.case import Case
from ccopf_dsl.files.matpower.columns import COLUMNS, INPUT_WIDTH, NETWORK_TABLE, NONE, PQ, PV, REF
from ccopf_dsl.files.matpower.costs import cost_table
from ccopf_dsl.files.matpower.elements import COPIED, CURVE, RATINGS, read_fields
from ccopf_dsl.files.matpower.extras import extras_of
from ccopf_dsl.files.matpower.loads import is_tied_load, tied_ratio

_HAIR = 1e-9
"""Keeps a true 0 apart from a 0 to which MATPOWER gives a meaning of its own."""
_BAND = 1e-4
"""Half the width, in MVAr, of the capability curve that stands for a fixed power factor."""


def case_fields(network: Network) -> dict[str, Any]:
    """The fields of the `mpc` struct, for `render_case`. Every table has the network's rows, in order."""
    buses, _, generators, dc_lines = network.tables
    numbers = _bus_numbers(buses)
    fields: dict[str, Any] = {
        "version": "2",
        "baseMVA": float(network.base_mva),
        "bus": _buses(network, numbers),
        "gen": _generators(network, numbers),
        "branch": _branches(network, numbers),
    }
    costs, q_costs, dc_costs = generators.values("cost"), generators.values("q_cost"), dc_lines.values("cost")
    if any(costs + q_costs):
        fields["gencost"] = cost_table(costs + q_costs if any(q_costs) else costs)
    if len(dc_lines):
        fields["dcline"] = _dc_lines(network, numbers)
    if any(dc_costs):
        fields["dclinecost"] = cost_table(dc_costs)
    extras = extras_of(network, read_fields(Case(network.name, fields)))
    for table, own in NETWORK_TABLE.items():
        if any(names := getattr(network.tables, own).values("name")):
            fields[f"{table}_name"] = [[str(name)] for name in names]
    return fields | ({"ccopf": extras} if extras else {})


def _bus_numbers(buses: Table) -> Ints:
    """Each bus's id where MATPOWER takes it, and otherwise the next free number."""
    numbers = np.array([id if isinstance(id, int) and 0 < id < 2**31 else 0 for id in buses.ids])
    unnumbered = numbers == 0
    numbers[unnumbered] = numbers.max() + 1 + np.arange(unnumbered.sum())
    return numbers


def _assemble(table: str, own: Table, **given: Any) -> Floats:
    columns = {column: own[field] for field, column in COPIED[table].items()} | given
    matrix = np.zeros((len(own), INPUT_WIDTH[table]))
    for column, values in columns.items():
        matrix[:, COLUMNS[table].index(column)] = values
    return matrix


def _buses(network: Network, numbers: Ints) -> Floats:
    buses, branches = network.tables.buses, network.tables.branches
    topology = Topology.of(network)
    # MATPOWER has no shunts at branch ends, so those of closed branches join their buses'.
    shunts = {}
    for column, part in (("GS", "g"), ("BS", "b")):
        inside_tap = branches[f"{part}_from"] / branches["tap"] / branches["tap"]
        at_from = np.bincount(topology.f, np.where(topology.closed, inside_tap, 0), len(buses))
        at_to = np.bincount(topology.t, np.where(topology.closed, branches[f"{part}_to"], 0), len(buses))
        shunts[column] = buses[f"{part}_shunt"] + (at_from + at_to) * network.base_mva
    # It has no voltage-dependent loads either, but their constant-impedance part is a shunt.
    _, current, impedance = np.add(*load_parts(network.buses)).T
    shunts = {"GS": shunts["GS"] + impedance.real, "BS": shunts["BS"] - impedance.imag}
    shunts |= {"PD": buses["p_load"] - impedance.real, "QD": buses["q_load"] - impedance.imag}
    if at := [buses.ids[row] for row in np.flatnonzero(current)]:
        notify(f"bus {listed(at)}: MATPOWER takes constant-current load as constant power; mpc.ccopf keeps its law")
    area, zone = (np.nan_to_num(buses[field]).round().clip(-(2**53), 2**53) for field in ("area", "zone"))
    return _assemble(
        "bus", buses, BUS_I=numbers, BUS_TYPE=bus_types(network, topology), BUS_AREA=area, ZONE=zone, **shunts
    )


def bus_types(network: Network, topology: Topology) -> Ints:
    buses, generators = network.tables.buses, network.tables.generators
    on, at = buses.flags("in_service"), buses.rows(generators.values("bus"))
    running, holds = generators.flags("in_service") & on[at], generators.flags("holds_voltage")

    def has(chosen: Mask) -> Mask:
        return np.bincount(at[chosen], minlength=len(buses)) > 0

    types = np.where(np.where(has(running), has(running & holds), has(holds)), PV, PQ)
    types[buses.flags("reference")] = REF
    # MATPOWER needs a reference in each island. As in a study, the bus with the most capacity serves.
    island = topology.islands(topology.closed)
    capacity = np.bincount(at[running], np.maximum(generators["p_max"][running], 0), len(buses))
    candidates = np.flatnonzero(has(running) & ~np.isin(island, island[(types == REF) & on]))
    ranked = candidates[np.argsort(-capacity[candidates], kind="stable")]
    types[ranked[np.unique(island[ranked], return_index=True)[1]]] = REF
    return np.where(on, types, NONE)


def _ends(network: Network, lines: Table, numbers: Ints) -> dict[str, Any]:
    rows = network.tables.buses.rows
    return {
        "F_BUS": numbers[rows(lines.values("from_bus"))],
        "T_BUS": numbers[rows(lines.values("to_bus"))],
        "BR_STATUS": lines.flags("in_service"),
    }


def _branches(network: Network, numbers: Ints) -> Floats:
    branches = network.tables.branches
    low, high = np.maximum(branches["angle_min"], -360), np.minimum(branches["angle_max"], 360)
    return _assemble(
        "branch",
        branches,
        **_ends(network, branches, numbers),
        **{column: np.where(np.isinf(branches[field]), 0, branches[field]) for field, column in RATINGS.items()},
        TAP=np.where((branches["tap"] == 1) & (branches["shift"] == 0), branches["transformer"], branches["tap"]),
        ANGMIN=low,
        ANGMAX=np.where((low == 0) & (high == 0), _HAIR, high),
    )


def _generators(network: Network, numbers: Ints) -> Floats:
    generators = network.tables.generators
    at = network.tables.buses.rows(generators.values("bus"))
    # MATPOWER takes a bus's voltage from any of its generators, so those that hold none repeat their neighbour's.
    holds = generators.flags("holds_voltage")
    holding, held = holds & generators.flags("in_service"), np.full(len(numbers), np.nan)
    # It has no remote regulation either, so a plant that regulates another bus holds its own as the case has it.
    regulated = generators.linked("regulated_bus", network.tables.buses)
    remote = (regulated >= 0) & (regulated != at)
    vm = np.where(remote, network.tables.buses["vm"][at], generators["vm"])
    if ids := [generators.ids[row] for row in np.flatnonzero(remote & holding)]:
        message = f"generator {listed(ids)} regulates a remote bus, but in MATPOWER it will hold its own"
        notify(message)
    held[at[holding]] = vm[holding]
    curves = np.array([_curve(generator) for generator in network.generators], dtype=float).reshape(-1, len(CURVE))
    return _assemble(
        "gen",
        generators,
        GEN_BUS=numbers[at],
        VG=np.where(holds | np.isnan(held[at]), vm, held[at]),
        MBASE=network.base_mva,
        GEN_STATUS=generators.flags("in_service"),
        PMAX=[_HAIR if is_tied_load(g) and not _follows_load_rule(g) else g.p_max for g in network.generators],
        RAMP_10=generators["ramp"] * 10,
        RAMP_30=generators["ramp"] * 30,
        **dict(zip(CURVE, curves.T, strict=True)),
    )


def _follows_load_rule(generator: Generator) -> bool:
    ratio = generator.q_per_p
    tied = ratio is not None and is_tied_load(generator) and ratio == tied_ratio(generator)
    return tied and abs(generator.q - (ratio or 0) * generator.p) < 1e-7  # MATPOWER checks the set-points too.


def _curve(generator: Generator) -> tuple[float, ...]:
    curve, ratio = generator.capability, generator.q_per_p
    fixed_anyway = ratio == generator.q_min == generator.q_max == 0
    if ratio is not None and not fixed_anyway and not _follows_load_rule(generator):
        if curve is None:
            return 0, 1, -_BAND, _BAND, ratio - _BAND, ratio + _BAND
        message = f"generator {generator.id} has a capability curve, so MATPOWER will not fix its power factor"
        notify(message)
    if curve is None:
        return (0,) * len(CURVE)
    low, high = sorted([(curve.p1, curve.q1_min, curve.q1_max), (curve.p2, curve.q2_min, curve.q2_max)])
    return low[0], high[0], *low[1:], *high[1:]


def _dc_lines(network: Network, numbers: Ints) -> Floats:
    lines = network.tables.dc_lines
    delivered = lines["p"] * (1 - lines["loss1"]) - lines["loss0"]
    return _assemble("dcline", lines, **_ends(network, lines, numbers), PT=delivered)
