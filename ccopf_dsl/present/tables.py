"""A result as tidy tables: pandas overviews, and CSV files."""

import csv
import io
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ccopf_dsl.errors import Notice
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.present import controls, objective, remedies, shedding
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.wording import excess_by_unit, failing_states, plain
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.frames import setting_column
from ccopf_dsl.results.state import MOST_STORED, StateResult

if TYPE_CHECKING:
    import pandas as pd

_ELEMENTS = {"buses": "bus", "generators": "generator", "branches": "branch", "dc_lines": "dc_line"}
_WHOLE = ("summary", "notices", "states", "violations", "binding", "controls", "shed", "remedies", "actions")
FILES = tuple(f"{name}.csv" for name in (*_WHOLE, *_ELEMENTS))
"""Always all written, so that none is left over from an earlier run."""

_UNITS = {
    "p.u.": "vm vm_min vm_max total_violation largest_vm_move per_unit tolerance",
    "degrees": "va angle",
    "MW": "p p_min p_max p_load p_from p_to lost_load lost_generation largest_p_move shed shed_load load_change "
    "redispatch restored_load excess_p",
    "MVAr": "q q_min q_max q_load q_from q_to excess_q",
    "MVA": "rating overload",
    "%": "loading worst_loading",
    "$/h": "cost bound plain_cost price_of_security objective continuous_objective penalty",
    "$/MWh": "price",
    "$/MVArh": "q_price",
    "$/h per unit": "shadow_price",
}
_UNIT_OF = {name: unit for unit, names in _UNITS.items() for name in names.split()}


class Rows(NamedTuple):
    columns: Sequence[str]
    rows: Iterable[Sequence[Any]]

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        # Ids keep their type where some are missing, which pandas would otherwise turn into floats.
        frame = pd.DataFrame(list(self.rows), columns=list(self.columns), dtype=object)
        numeric = {name: float for name in self.columns if name in _UNIT_OF}
        ids = [name for name in self.columns if name.endswith(("_bus", "_generator"))]
        return frame.astype(numeric).infer_objects().assign(**{name: frame[name] for name in ids})


def state_rows(result: Answer) -> Rows:
    names = "state verdict cost total_violation violations alone largest_p_move moved_generator largest_vm_move "
    names += "moved_bus lost_load lost_generators dead_buses branches_out generators_out lost_generation "
    names += "starved_buses shed_load penalty weight dc_lines_out branches_closed load_change "
    names += "worst_loading overload excess_p excess_q outage"
    return Rows(names.split(), map(partial(_state_row, Names(result.study)), result.states, objective.weights(result)))


def _state_row(names: Names, state: StateResult, weight: float) -> tuple[Any, ...]:
    (generator, p), (bus, vm) = state.largest_p_move or (None, None), state.largest_vm_move or (None, None)
    total = state.total_violation if state.solved else None
    verdict = state.name, str(state.verdict), state.cost, total, len(state.violations), state.alone
    out = state.lost_generators, state.dead_buses, state.branches_out, state.generators_out
    rest = state.shed_load, state.penalty, weight, state.dc_lines_out, state.branches_closed, state.load_change
    totals = excess_by_unit(state.violations)
    beyond = state.worst_loading, *(totals[unit] if state.solved else None for unit in ("MVA", "MW", "MVAr"))
    losses = state.lost_load, *out, state.lost_generation, state.starved_buses
    return *verdict, p, generator, vm, bus, *losses, *rest, *beyond, names.lost(state.name)


def violation_rows(result: Answer) -> Rows:
    names, elements = Names(result.study), {v.element: v for state in result.states for v in state.violations}
    named = {element: names.element(one) for element, one in elements.items()}
    rows = (
        (
            state.name,
            v.kind,
            v.element,
            v.id,
            v.amount,
            v.value,
            v.limit,
            v.unit,
            v.per_unit,
            objective.is_priced(result, state, v),
            100 * v.value / v.limit if v.kind in ("flow", "current") and v.limit > 0 else None,
            named[v.element],
        )
        for state in result.states
        for v in state.violations
    )
    columns = "state kind element id amount value limit unit per_unit priced loading name"
    return Rows(columns.split(), rows)


def binding_rows(result: Answer) -> Rows:
    named = Names(result.study).element
    rows = (
        (one.state, one.kind, one.element, one.id, one.shadow_price, one.unit, named(one)) for one in result.binding
    )
    return Rows(("state", "kind", "element", "id", "shadow_price", "unit", "name"), rows)


def control_rows(result: Answer) -> Rows:
    return Rows(controls.Setting._fields, [*controls.base_settings(result), *controls.corrective_moves(result)])


def shed_rows(result: Answer) -> Rows:
    states = shedding.shedding_states(result)
    return Rows(("state", "bus", "shed"), [(one.name, *at) for one in states for at in shedding.by_bus(result, one)])


def remedy_rows(result: Answer) -> Rows:
    rows = []
    for state, lost, trouble, _ in remedies.stories(result, remedies.sought(result)):
        facts: tuple[Any, ...] = (None,) * 6
        if one := state.remedy:
            restored = state.lost_load - one.lost_load
            facts = one.kind, one.text, one.redispatch, one.shed_load, restored, one.worst_loading
        rows.append((state.name, lost, trouble, *facts, "; ".join(state.tried)))
    names = "state outage trouble kind remedy redispatch shed_load restored_load worst_loading tried"
    return Rows(names.split(), rows)


def action_rows(result: Answer) -> Rows:
    units = {"output": "MW", "shed": "MW", "voltage": "p.u.", "reactive": "MVAr"}
    rows = (
        (state.name, action, id, *((before, after, units[action]) if action in units else (None,) * 3))
        for state in remedies.sought(result)
        for action, id, before, after in (state.remedy.actions if state.remedy else ())
    )
    return Rows(("state", "action", "id", "before", "after", "unit"), rows)


def _summary_rows(result: Answer) -> Rows:
    names = (
        "status cost bound gap proven plain_cost price_of_security total_violation backend seconds tolerance reason "
    )
    names += "objective continuous_objective proved_by solvers"
    facts = {name: getattr(result, name) for name in names.split()}
    parts = dict(objective.parts(result)[1:])
    facts |= {"aim": objective.aim(result.study), "shed_load": result.base.shed_load}
    facts |= {"for_shed_load": parts.get(objective.SHED), "for_violations": parts.get(objective.PRICED)}
    return Rows(list(facts), [list(facts.values())])


def column_units(result: Answer) -> dict[str, str]:
    """Of each column. Bounds and prices are in the objective's unit."""
    study, unit = result.study, objective.unit(result.study)
    own = dict.fromkeys(
        ("bound", "objective", "continuous_objective", "penalty", "for_shed_load", "for_violations"), unit
    )
    prices = {"price": objective.price_unit(study, "MW"), "q_price": objective.price_unit(study, "MVAr")}
    return _UNIT_OF | own | prices | {"shadow_price": f"{unit} per unit"}


def write_tables(result: Answer, folder: Path) -> None:
    detailed, notices = _detailed(result), list(result.notices)
    if len(detailed) < (solved := sum(state.solved for state in result.states)):
        notices.append(
            f"the tables of buses, generators and branches hold {len(detailed)} of {solved:,} solved states: the base "
            "state, the worst outages and those that bind; in Python, result.state(name).buses gives any other"
        )
    tables = [
        _summary_rows(result),
        Rows(["notice"], [[notice] for notice in notices]),
        state_rows(result),
        violation_rows(result),
        binding_rows(result),
        control_rows(result),
        shed_rows(result),
        remedy_rows(result),
        action_rows(result),
    ]
    units = column_units(result)
    for name, table in zip(_WHOLE, tables, strict=True):
        write_atomically(folder / f"{name}.csv", csv_text(table, units))
    chosen = [one.control for one in result.study.controlled()]
    for name in _ELEMENTS:
        own = {setting_column(control): control.unit for control in chosen if control.table == name}
        write_atomically(folder / f"{name}.csv", csv_text(_element_rows(detailed, name), units | own))
    for notice in notices[len(result.notices) :]:
        warnings.warn(notice, Notice, stacklevel=3)


def _detailed(result: Answer) -> list[StateResult]:
    """The states whose every element is listed: all of a small study, and those that matter of a large one."""
    solved = [state for state in result.states if state.solved]
    most = max(MOST_STORED // len(result.study.network.buses), 2)
    if len(solved) <= most:
        return solved
    ranked = ["base", *(s.name for s in failing_states(result) if s.solved), *(one.state for one in result.binding)]
    chosen = set(list(dict.fromkeys(ranked))[:most])
    return [state for state in solved if state.name in chosen]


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


def csv_text(table: Rows, units: Mapping[str, str]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow([_text(f"{name} ({units[name]})" if name in units else name) for name in table.columns])
    writer.writerows(map(_cell, row) for row in table.rows)
    text = stream.getvalue()
    # Excel needs the byte-order mark to read accents, and other programs are better off without one.
    return text if text.isascii() else f"\ufeff{text}"


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return value + 0.0 if value - value == 0 else ""  # No value and no limit are both an empty cell.
    if isinstance(value, tuple):
        return _text(" ".join(map(str, value)))
    return _text(value) if isinstance(value, str) else value


@lru_cache(maxsize=65_536)
def _text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from reading a name as a formula."""
    return f"'{plain(text)}" if text.lstrip().startswith(tuple("=+-@")) else plain(text)
