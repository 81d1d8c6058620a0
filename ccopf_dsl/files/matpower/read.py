"""The ways in which a MATPOWER case is kept."""

from collections.abc import Mapping
from typing import Any

from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.lookup import at
from ccopf_dsl.files.matlab.container import read_variables
from ccopf_dsl.files.matlab.program import Outcome, run
from ccopf_dsl.files.matpower.case import Case
from ccopf_dsl.files.matpower.columns import INPUT_WIDTH, LIBRARY
from ccopf_dsl.files.matpower.network import build
from ccopf_dsl.files.text import FilePath, as_path, read_text, shorten

_VERSION_1 = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")


def run_file(path: FilePath, notices: list[str] | None = None) -> tuple[Outcome, list[str]]:
    """The values that a `.m` file assigns, and the findings that left them whole."""
    outcome = run(read_text(path, notices), LIBRARY)
    findings = [at(path, refusal.line, refusal.message) for refusal in outcome.refusals]
    if not outcome.whole:
        raise InputError(findings)
    return outcome, findings


def read_m(path: FilePath) -> Network:
    notices: list[str] = []
    (outputs, variables, lines, *_), findings = run_file(path, notices)
    if len(outputs) > 1:  # Version 1 returns the tables by position, under any names.
        order = [field for field in _VERSION_1 if field != "areas" or len(outputs) != 5]
        named = {field: name for field, name in zip(order, outputs, strict=False) if name in variables}
        fields = {"version": "1"} | {field: variables[name] for field, name in named.items()}
        paths: dict[str, tuple[str, ...]] = {field: (name,) for field, name in named.items()}
    else:
        struct, fields = _case_among(path, {name: variables.get(name) for name in outputs} or variables, findings)
        paths = {field: (*struct, field) for field in fields}
    firsts = {place[:depth]: rows for place, rows in reversed(lines.items()) for depth in (1, 2)}
    found = {field: lines.get(place) or firsts.get(place, ()) for field, place in paths.items()}
    return build(Case(str(path), fields, found, findings, notices), as_path(path).stem)


def read_mat(path: FilePath) -> Network:
    fields = _case_among(path, read_variables(path), [])[1]
    return build(Case(str(path), fields), as_path(path).stem)


def from_pypower(case: Mapping[str, Any]) -> Network:
    return build(Case("the case dictionary", case), "network")


def _case_among(
    path: FilePath, variables: dict[str, Any], findings: list[str]
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The name of the struct that is the case, unless its tables stand alone; and its fields."""
    structs = [name for name, value in variables.items() if isinstance(value, dict)]
    cases = [name for name in structs if "bus" in variables[name]]
    if "mpc" in cases or len(cases) == 1:
        name = "mpc" if "mpc" in cases else cases[0]
        return (name,), variables[name]
    if cases:
        cause = f"the file holds several cases ({shorten(', '.join(cases))}); name the one to read mpc"
        raise InputError([*findings, at(path, None, cause)])
    if len(structs) == 1 and "bus" not in variables:
        return (structs[0],), variables[structs[0]]
    if "chgtab" in variables:
        cause = "this is a change table, not a network; give it as the outage list"
        raise InputError([*findings, at(path, None, cause)])
    tables = {name: value for name, value in variables.items() if not name.isupper() or name in ("A", "N", "H")}
    # As in MATPOWER, tables that stand alone are of version 1 unless the generators' is as wide as version 2's.
    wide = getattr(tables.get("gen"), "shape", (0, 0))[1] >= INPUT_WIDTH["gen"]
    return (), {"version": "2" if wide else "1"} | tables
