"""A result as tidy tables: pandas overviews, CSV files or a workbook. A schedule's rows start with their period.

In a CSV file, a name that starts with =, +, - or @ gets a leading apostrophe, and control characters are spelled out.
Files are UTF-8, with a byte-order mark only if they hold more than ASCII. Tables that only an earlier run had are known
by their headers and removed; no other file is touched.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ccopf_dsl.describe.description import Description
from ccopf_dsl.errors import notify
from ccopf_dsl.files.output import write_atomically, write_together
from ccopf_dsl.present import controls, objective, remedies, risk, shedding, sheet
from ccopf_dsl.present.loadings import hidden_text
from ccopf_dsl.present.rows import UNIT_OF, Rows, csv_text
from ccopf_dsl.present.schedule import tables as over_time
from ccopf_dsl.present.view import Node, Tree, View, is_overload
from ccopf_dsl.present.wording import UNKNOWN, excess_by_unit, is_undecided
from ccopf_dsl.results.frames import setting_column
from ccopf_dsl.results.state import MOST_STORED, StateResult

_ELEMENTS = {"buses": "bus", "generators": "generator", "branches": "branch", "dc_lines": "dc_line"}
_SHARED = ("summary", "notices", "states", "violations", "binding", "controls", "shed")
_OF_A_STUDY = {
    "remedies": "state,outage,trouble,kind,remedy,redispatch",
    "actions": "state,action,id,before,after,unit",
    "buses": "state,bus,vm,va,vm_min,vm_max",
    "generators": "state,generator,bus,running,p,q",
    "branches": "state,branch,from_bus,to_bus,closed,p_from",
    "dc_lines": "state,dc_line,from_bus,to_bus,running,p_from",
}
"""Each table's first columns, which tell it from a user's own file of that name."""
_OF_STAGES = {"stages": "outage,stage,state,verdict", "second_outages": "outage,adjustment,second_outages,failing"}
_DEVICES = "state,device,bus,running,vm,p,q"


def file_names(study: Description, *, schedule: bool, remedied: bool = False) -> list[str]:
    names = (
        *_SHARED,
        *(over_time.HEADERS if schedule else _OF_A_STUDY),
        *["devices"] * bool(study.devices),
        *["risk"] * bool(study.samples),
        *["remedies"] * (schedule and remedied),
        *["actions"] * (schedule and (remedied or study.lists_actions)),
        *["stages"] * study.lists_actions,
        *["second_outages"] * bool(study.then),
    )
    return [f"{name}.csv" for name in names]


def table(view: View, name: str) -> Rows:
    if view.schedule is None:
        return _OF_A_TREE[name](view.worst)
    if name in over_time.TABLES:
        return over_time.TABLES[name](view.schedule)
    rows = ((tree.period, *row) for tree in view.trees for row in _OF_A_TREE[name](tree).rows)
    return Rows(["period", *_OF_A_TREE[name](view.worst).columns], rows)


def _states(tree: Tree) -> Rows:
    names = "state verdict cost total_violation violations alone largest_p_move moved_generator largest_vm_move "
    names += "moved_bus lost_load lost_generators dead_buses branches_out generators_out lost_generation "
    names += "starved_buses shed_load penalty weight dc_lines_out branches_closed load_change "
    names += "worst_loading overload excess_p excess_q outage parent shortfall"
    return Rows(names.split(), map(_state_row, tree.nodes.values()))


def _state_row(node: Node) -> tuple[Any, ...]:
    state, weight = node.state, node.tree.result.weight(node.name)
    (generator, p), (bus, vm) = state.largest_p_move or (None, None), state.largest_vm_move or (None, None)
    total, alone = state.total_violation if state.solved else None, UNKNOWN if is_undecided(node) else state.alone
    verdict = state.name, str(state.verdict), state.cost, total, len(state.violations), alone
    out = state.lost_generators, state.dead_buses, state.branches_out, state.generators_out
    rest = state.shed_load, state.penalty, weight, state.dc_lines_out, state.branches_closed, state.load_change
    totals = excess_by_unit(state.violations)
    beyond = state.worst_loading, *(totals[unit] if state.solved else None for unit in ("MVA", "MW", "MVAr"))
    losses = state.lost_load, *out, state.lost_generation, state.starved_buses
    last = node.tree.names.lost(state.name), state.parent, state.shortfall and state.shortfall.mw
    return *verdict, p, generator, vm, bus, *losses, *rest, *beyond, *last


def _violations(tree: Tree) -> Rows:
    def rows() -> Iterator[tuple[Any, ...]]:
        named: dict[str, str] = {}
        for node in tree.nodes.values():
            for v in filter(node.reaches, node.state.violations):
                name = named.get(v.element) or named.setdefault(v.element, tree.names.element(v))
                figures = v.amount, v.value, v.limit, v.unit, v.per_unit
                loading = 100 * v.value / v.limit if is_overload(v) else None
                yield node.name, v.kind, v.element, v.id, *figures, node.is_priced(v), loading, name

    columns = "state kind element id amount value limit unit per_unit priced loading name"
    return Rows(columns.split(), rows())


def _binding(tree: Tree) -> Rows:
    named, limits = tree.names.element, tree.result.binding
    rows = ((one.state, one.kind, one.element, one.id, one.shadow_price, one.unit, named(one)) for one in limits)
    return Rows(("state", "kind", "element", "id", "shadow_price", "unit", "name"), rows)


def _controls(tree: Tree) -> Rows:
    settings = [*controls.base_settings(tree.result), *controls.corrective_moves(tree.result)]
    return Rows(controls.Setting._fields, settings)


def _shed(tree: Tree) -> Rows:
    rows = ((node.name, *at) for node in shedding.in_tree(tree) for at in shedding.by_bus(node))
    return Rows(("state", "bus", "shed"), rows)


def _remedies(tree: Tree) -> Rows:
    rows = []
    for state, lost, trouble, _ in map(remedies.story, remedies.sought(tree)):
        facts: tuple[Any, ...] = (None,) * 6
        if one := state.remedy:
            restored = state.lost_load - one.lost_load
            facts = one.kind, one.text, one.redispatch, one.shed_load, restored, one.worst_loading
        rows.append((state.name, lost, trouble, *facts, "; ".join(state.tried)))
    names = "state outage trouble kind remedy redispatch shed_load restored_load worst_loading tried"
    return Rows(names.split(), rows)


def _actions(tree: Tree) -> Rows:
    units = {"output": "MW", "shed": "MW", "voltage": "p.u.", "reactive": "MVAr"}
    study = tree.result.study
    units |= {one.control.name: one.control.unit for one in study.controlled()}
    steps = [(node.name, False, node.state.actions) for node in tree.nodes.values() if node.state.actions]
    steps += [(node.name, True, node.state.remedy.actions) for node in remedies.sought(tree) if node.state.remedy]
    rows = (
        (
            name,
            action,
            id,
            *((before, after, units[action]) if action in units else (None,) * 3),
            *[of_remedy] * study.lists_actions,
        )
        for name, of_remedy, actions in steps
        for action, id, before, after in actions
    )
    return Rows(("state", "action", "id", "before", "after", "unit", *["remedy"] * study.lists_actions), rows)


def _devices(tree: Tree) -> Rows:
    return Rows(_DEVICES.split(","), ((state.name, *one) for state in _detailed(tree) for one in state.injections))


def _summary(tree: Tree) -> Rows:
    result, names = tree.result, "status cost bound gap proven plain_cost price_of_security total_violation backend "
    names += "seconds tolerance reason objective continuous_objective proved_by solvers"
    facts = {name: getattr(result, name) for name in names.split()}
    parts = dict(objective.parts(result)[1:])
    facts |= {"aim": objective.aim(result.study), "shed_load": result.base.shed_load}
    facts |= {"for_shed_load": parts.get(objective.SHED), "for_violations": parts.get(objective.PRICED)}
    shortfalls = [state.shortfall.mw for state in result.states if state.shortfall]
    facts["shortfall"] = max(shortfalls, key=abs, default=None)
    if result.risk is not None:
        facts |= dict(zip(("risk", "risk_low", "risk_high"), result.risk, strict=True))
        facts |= {"validated_risk": result.validation and result.validation.probability}
        facts |= {"price_of_uncertainty": result.price_of_uncertainty}
    return Rows(list(facts), [list(facts.values())])


_OF_A_TREE: dict[str, Callable[[Tree], Rows]] = {
    "summary": _summary,
    "states": _states,
    "violations": _violations,
    "binding": _binding,
    "controls": _controls,
    "shed": _shed,
    "remedies": _remedies,
    "actions": _actions,
    "devices": _devices,
    "stages": sheet.stage_rows,
    "second_outages": sheet.sequel_rows,
    "risk": lambda tree: Rows(risk.RiskyLimit._fields, risk.risky_limits(View(tree.result))),
}


def _units(view: View, name: str) -> dict[str, str]:
    """Of each column of this table. Bounds and prices are in the objective's unit."""
    study, unit = view.study, objective.unit(view.study)
    own = ("bound", "objective", "continuous_objective", "penalty", "for_shed_load", "for_violations")
    units = UNIT_OF | dict.fromkeys(own, unit) | {"shadow_price": f"{unit} per unit"}
    units |= {"price": objective.price_unit(study, "MW"), "q_price": objective.price_unit(study, "MVAr")}
    if view.schedule:
        return units | over_time.units(study, name)
    chosen = [one.control for one in study.controlled()] if name in _ELEMENTS else []
    return units | {setting_column(control): control.unit for control in chosen if control.table == name}


def write_tables(view: View, path: Path) -> None:
    """Every table of the run is written, even an empty one, and those that only an earlier run had are removed."""
    detailed, added = [] if view.schedule else _detailed(view.worst), []
    if not view.schedule and len(detailed) < (solved := sum(node.state.solved for node in view.held)):
        added.append(
            f"the tables of buses, generators and branches hold {len(detailed)} of {solved:,} solved states: the base "
            "state, the worst outages and those that bind; in Python, result.state(name).buses gives any other"
        )
    where = "the sheets violations and remedies" if is_workbook(path) else "violations.csv and remedies.csv"
    hidden = [f"in {where}, the threshold of {hidden_text(view)}"] * view.threshold.given

    def content(name: str) -> tuple[Rows, dict[str, str]]:
        if name == "notices":
            return Rows(["notice"], [[notice] for notice in (*view.result.notices, *hidden, *added)]), {}
        return _element_rows(detailed, name) if name in _ELEMENTS else table(view, name), _units(view, name)

    remedied = any(node.state.remedy or node.state.tried for node in view.outages)
    files = [path / name for name in file_names(view.study, schedule=bool(view.schedule), remedied=remedied)]
    if is_workbook(path):
        from ccopf_dsl.present.workbook import workbook

        write_atomically(path, workbook((file.stem, *content(file.stem)) for file in files))
    else:
        known = [*(_OF_A_STUDY | _OF_STAGES | over_time.HEADERS | {"devices": _DEVICES}).items()]
        known += [(name, f"period,{header}") for name, header in known]
        others = ((path / f"{name}.csv", header) for name, header in (*known, ("risk", "kind,element,id,probability")))
        outdated = [file for file, header in others if file not in files and _has_header(file, header)]
        write_together(((file, csv_text(*content(file.stem))) for file in files), outdated)
    for notice in added:
        notify(notice)


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def _has_header(file: Path, header: str) -> bool:
    """Whether the file is one of our tables. That of a result with no point has two columns, and no rows."""
    try:
        if not file.is_file():
            return False
        with file.open(encoding="utf-8-sig", errors="replace") as stream:
            start = stream.read(1000)
    except OSError:
        return False
    first = start.partition("\n")[0]
    # Where a column has a unit, we write it.
    columns = (f"{name} \\([^,]*\\)" if name in UNIT_OF else f"{name}( \\([^,]*\\))?" for name in header.split(","))
    return bool(re.match(",".join(columns), first)) or start == f"state,{_ELEMENTS.get(file.stem)}\n"


def _detailed(tree: Tree) -> list[StateResult]:
    """The states whose every element is listed: all of a small study, and those that matter of a large one."""
    solved = [node for node in tree.nodes.values() if node.state.solved]
    most = max(MOST_STORED // len(tree.result.study.network.buses), 2)
    failing = (node.name for node in sorted(solved, key=lambda node: node.severity) if node.fails)
    chosen = set(list(dict.fromkeys([tree.base.name, *failing, *(one.state for one in tree.result.binding)]))[:most])
    return [node.state for node in solved if len(solved) <= most or node.name in chosen]


def _element_rows(states: Sequence[StateResult], table: str) -> Rows:
    # The base state comes first, and alone has every column.
    columns = list(getattr(states[0], table).columns) if states else []

    def rows() -> Iterator[tuple[Any, ...]]:
        for state in states:
            frame = getattr(state, table).reindex(columns=columns)
            yield from ((state.name, *row) for row in frame.itertuples(name=None))
            if frame.empty:
                return

    return Rows(["state", _ELEMENTS[table], *columns], rows())
