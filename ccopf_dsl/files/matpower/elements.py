"""MATPOWER's tables as the fields of buses, branches, generators and DC lines."""

from typing import Any, TypeAlias

import numpy as np

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.elements import Branch, Bus, Capability, DCLine, Generator
from ccopf_dsl.files.matpower.case import Case
from ccopf_dsl.files.matpower.columns import NO_RATING, NONE, PQ, PV, REF
from ccopf_dsl.files.matpower.costs import read_costs

Fields: TypeAlias = dict[str, list[Any]]
"""For each field of an element, its value in every row."""
Columns: TypeAlias = dict[str, Floats]

KINDS: dict[str, Any] = {"bus": Bus, "branch": Branch, "gen": Generator, "dcline": DCLine}
# The fields that are a column as it stands.
COPIED = {
    "bus": {
        **{"p_load": "PD", "q_load": "QD", "g_shunt": "GS", "b_shunt": "BS"},
        **{"vm": "VM", "va": "VA", "base_kv": "BASE_KV", "vm_max": "VMAX", "vm_min": "VMIN"},
    },
    "branch": {"r": "BR_R", "x": "BR_X", "b": "BR_B", "tap": "TAP", "shift": "SHIFT"},
    "gen": {
        **{"p": "PG", "q": "QG", "vm": "VG", "p_min": "PMIN", "p_max": "PMAX", "q_min": "QMIN", "q_max": "QMAX"},
        **{"ramp": "RAMP_AGC", "participation": "APF"},
    },
    "dcline": {
        **{"p": "PF", "vm_from": "VF", "vm_to": "VT", "p_min": "PMIN", "p_max": "PMAX"},
        **{"q_from_min": "QMINF", "q_from_max": "QMAXF", "q_to_min": "QMINT", "q_to_max": "QMAXT"},
        **{"loss0": "LOSS0", "loss1": "LOSS1"},
    },
}
RATINGS = {"rating": "RATE_A", "rating_b": "RATE_B", "rating_c": "RATE_C"}
CURVE = ("PC1", "PC2", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX")


def read_fields(case: Case) -> dict[str, Fields]:
    """The fields of the elements of each table. Findings and notices are added to `case`."""
    bus = case.columns("bus")
    return {
        "bus": _buses(case, bus),
        "branch": _branches(case, case.columns("branch")),
        "gen": _generators(case, case.columns("gen"), bus["BUS_I"][bus["BUS_TYPE"] == PQ]),
        "dcline": _dc_lines(case, case.columns("dcline")),
    }


def _buses(case: Case, bus: Columns) -> Fields:
    kind = bus["BUS_TYPE"]
    message = "has type {}; give 1 (load), 2 (generator), 3 (reference) or 4 (out of service)"
    case.notice_rows("bus", kind == 0, "the type is 0, so any generator there holds its voltage, as at type 2")
    case.refuse_rows("bus", ~np.isin(kind, (0, PQ, PV, REF, NONE)), kind, message)
    for column in ("BASE_KV", "BUS_AREA", "ZONE"):
        _default(case, "bus", bus, column, ~np.isfinite(bus[column]), "is not a number")
    unlimited = (bus["VMAX"] == 0) & (bus["VMIN"] == 0)
    case.notice_rows("bus", unlimited, "VMIN and VMAX are 0, which is read as no limit")
    bus["VMAX"] = np.where(unlimited, np.inf, bus["VMAX"])
    return _common(case, "bus", bus) | {
        "id": _whole(case, "bus", bus, "BUS_I"),
        "area": _whole(case, "bus", bus, "BUS_AREA"),
        "zone": _whole(case, "bus", bus, "ZONE"),
        "reference": (kind == REF).tolist(),
        "in_service": (kind != NONE).tolist(),
    }


def _branches(case: Case, branch: Columns) -> Fields:
    inverted = branch["TAP"] < 0
    case.notice_rows("branch", inverted, "a negative TAP is read as a positive one with 180° more shift")
    branch["SHIFT"] = np.where(inverted, branch["SHIFT"] + 180, branch["SHIFT"])
    unity = (branch["TAP"] == 1) & (branch["SHIFT"] == 0)
    branch["TAP"] = np.where(branch["TAP"] == 0, 1, abs(branch["TAP"]))
    low, high = branch["ANGMIN"], branch["ANGMAX"]
    free = (low == 0) & (high == 0)
    return {
        **_common(case, "branch", branch),
        **_ends(case, "branch", branch),
        **_ratings(case, branch),
        "transformer": unity.tolist(),
        "angle_min": np.where(free | (low <= -360), -np.inf, low).tolist(),
        "angle_max": np.where(free | (high >= 360), np.inf, high).tolist(),
    }


def _ratings(case: Case, branch: Columns) -> Fields:
    ratings: dict[str, Floats] = {}
    for field, column in RATINGS.items():
        _default(case, "branch", branch, column, np.isnan(branch[column]), "is not a number")
        case.notice_rows("branch", branch[column] < 0, f"{column} is negative; as in MATPOWER, its size counts")
        mva = abs(branch[column])
        # An infinite emergency rating falls back to A, so "no limit" above a finite A stays a huge number.
        unlimited = np.where(np.isfinite(ratings["rating"]), NO_RATING, np.inf) if ratings else np.inf
        ratings[field] = np.where(mva == 0, np.inf, np.where(mva >= NO_RATING, unlimited, mva))
    return {field: mva.tolist() for field, mva in ratings.items()}


def _generators(case: Case, gen: Columns, load_buses: Floats) -> Fields:
    for column in ("RAMP_AGC", "RAMP_10", "RAMP_30", "APF"):
        _default(case, "gen", gen, column, ~(gen[column] >= 0), "is negative or not a number")
    slower = np.where(gen["RAMP_10"] > 0, gen["RAMP_10"] / 10, gen["RAMP_30"] / 30)
    gen["RAMP_AGC"] = np.where(gen["RAMP_AGC"] > 0, gen["RAMP_AGC"], slower)
    count = len(gen["GEN_BUS"])
    costs = read_costs(case, "gencost", count, blocks=2)
    return _common(case, "gen", gen) | {
        "bus": _whole(case, "gen", gen, "GEN_BUS"),
        "in_service": _status(case, "gen", gen["GEN_STATUS"]),
        "holds_voltage": (~np.isin(gen["GEN_BUS"], load_buses)).tolist(),
        "capability": _capabilities(case, gen),
        "cost": costs[:count],
        "q_cost": costs[count:],
    }


def _capabilities(case: Case, gen: Columns) -> list[Capability | None]:
    curves = np.column_stack([gen[column] for column in CURVE])
    usable = np.isfinite(curves).all(axis=1) & (gen["PC1"] != gen["PC2"])
    unusable = ~usable & np.nan_to_num(curves[:, :2]).any(axis=1)
    case.notice_rows("gen", unusable, "the capability curve is left out: it needs finite numbers and PC1 ≠ PC2")
    return [Capability(*curve) if used else None for curve, used in zip(curves.tolist(), usable, strict=True)]


def _dc_lines(case: Case, line: Columns) -> Fields:
    costs = read_costs(case, "dclinecost", len(line["F_BUS"]), blocks=1)
    return _common(case, "dcline", line) | _ends(case, "dcline", line) | {"cost": costs}


def _common(case: Case, table: str, columns: Columns) -> Fields:
    count = len(next(iter(columns.values())))
    fields = {field: columns[column].tolist() for field, column in COPIED[table].items()}
    return fields | {"id": list(range(1, count + 1)), "name": case.names(f"{table}_name", count)}


def _ends(case: Case, table: str, columns: Columns) -> Fields:
    return {
        "from_bus": _whole(case, table, columns, "F_BUS"),
        "to_bus": _whole(case, table, columns, "T_BUS"),
        "in_service": _status(case, table, columns["BR_STATUS"]),
    }


def _status(case: Case, table: str, status: Floats) -> list[bool]:
    odd = ~np.isin(status, (0, 1)) & (table != "gen")  # Any sign is usual for a generator.
    case.notice_rows(table, odd, "the status is neither 0 nor 1; above 0 is read as in service")
    case.refuse_rows(table, np.isnan(status), status, "has status {}; give 1 (in service) or 0")
    return list((status > 0).tolist())


def _whole(case: Case, table: str, columns: Columns, column: str) -> list[Any]:
    values = columns[column]
    whole = (abs(values) <= 2**53) & (values == np.floor(values))
    case.refuse_rows(table, ~whole, values, f"has {column} {{}}; give a whole number")
    return list(np.where(whole, values, -1 - np.arange(len(values))).astype(np.int64).tolist())


def _default(case: Case, table: str, columns: Columns, column: str, unusable: Mask, cause: str) -> None:
    case.notice_rows(table, unusable, f"{column} {cause}, and is read as 0 (not given)")
    columns[column] = np.where(unusable, 0, columns[column])
