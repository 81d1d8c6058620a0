"""What became of each violation between two results."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.present.brief import Part
from ccopf_dsl.present.numbers import counted, number, percent
from ccopf_dsl.present.rows import Rows, csv_text
from ccopf_dsl.present.view import Node, Tree, View, is_overload
from ccopf_dsl.present.wording import limit_name
from ccopf_dsl.results.state import Verdict
from ccopf_dsl.verify.violation import Violation

_TITLES = {"new": "New violations", "worse": "Worse", "resolved": "Resolved", "better": "Better", "same": "The same"}
_COLLAPSE = Violation("collapsed", "", math.nan, "", "", math.nan, math.nan, math.inf)
_UNITS = {"loading_before": "%", "loading_after": "%"}


class Change(NamedTuple):
    period: str | None
    state: str
    kind: str
    element: str
    id: Id
    change: str
    before: float
    after: float
    unit: str
    amount_before: float
    amount_after: float
    loading_before: float
    loading_after: float
    name: str
    note: str


class Changes:
    """Those that reach the views' threshold, by kind of change and then the worst first."""

    def __init__(self, before: View, after: View) -> None:
        if bool(before.schedule) != bool(after.schedule):
            raise InputError("diff: only one of the two results is a schedule's; give two of a kind, or a period")
        self._views, self.hidden, found = (before, after), 0, []
        trees = [{tree.period: tree for tree in view.trees} for view in self._views]
        least, worsening = after.threshold
        for key in dict.fromkeys((node.tree.period, node.name) for node in after.held + before.held if node.fails):
            nodes = [_node(own.get(key[0]), key[1]) for own in trees]
            first, second = map(_violations, nodes)
            for limit in second | first:
                one, moved, size = _change(key, nodes, [first.get(limit), second.get(limit)])
                if np.fmax(one.loading_before, one.loading_after) < least or moved < worsening:
                    self.hidden += 1
                else:
                    found.append((list(_TITLES).index(one.change), -size, one))
        self.shown = [one for *_, one in sorted(found, key=lambda each: each[:2])]

    def table(self) -> Rows:
        first = 0 if self._views[0].schedule else 1
        return Rows(Change._fields[first:], (one[first:] for one in self.shown))

    def headline(self) -> str:
        counts = Counter(one.change for one in self.shown)
        lacking = {one[:2] for one in self.shown if one.note.startswith("not in")}
        parts = ", ".join(f"{count:,} {change}" for change, count in counts.items())
        text = f"Violations: {parts}." if counts else f"Neither result has a violation{' to show' * bool(self.hidden)}."
        return text + f" {counted(len(lacking), 'state is', 'states are')} in only one of the two." * bool(lacking)

    def parts(self, most: int) -> Iterator[Part]:
        """Each limit is one line, in its worst state."""
        limits: dict[str, dict[tuple[str, str], list[Change]]] = defaultdict(lambda: defaultdict(list))
        for one in self.shown:
            limits[one.change][one.element, one.kind].append(one)
        for change, own in limits.items():
            names, rows = self._views[change != "resolved"].names, []
            for one, *others in list(own.values())[:most]:
                limit = f"{one.name}, {limit_name(one.kind)}" if one.element else "no steady state"
                state = names.state(one.state) + f" at {one.period}" * bool(one.period)
                figures = map(_figure, (one.before, one.after), (one.loading_before, one.loading_after), [one.unit] * 2)
                rows.append((limit, state + f"; {one.note}" * bool(one.note), len(others) + 1, *figures))
            yield Part(_TITLES[change], ("limit", "worst state", "states", "before", "after"), rows, len(own), 2)


def write_table(changes: Changes, file: Path) -> None:
    if file.suffix.lower() == ".xlsx":
        from ccopf_dsl.present.workbook import workbook

        write_atomically(file, workbook([("diff", changes.table(), _UNITS)]))
    else:
        write_atomically(file, csv_text(changes.table(), _UNITS))


def _figure(value: float, loading: float, unit: str) -> str:
    return percent(loading) if not math.isnan(loading) else "-" if math.isnan(value) else f"{number(value)} {unit}"


def _node(tree: Tree | None, name: str) -> Node | None:
    """A fresh one, so that the tables of thousands of states are not all kept. A sample's state may be worked out."""
    known = tree is not None and (name in tree.nodes or tree.result.study.locate(name)[0] is not None)
    return Node(tree, tree.result.state(name)) if tree and known else None


def _violations(node: Node | None) -> dict[tuple[str, str, str], Violation]:
    found = () if node is None else [_COLLAPSE] if node.state.verdict == Verdict.COLLAPSED else node.state.violations
    return {(one.element, one.kind, one.unit): one for one in found}


def _change(
    key: tuple[str | None, str], nodes: list[Node | None], pair: list[Violation | None]
) -> tuple[Change, float, float]:
    """With how far it moved, in % of a rating or of 1 p.u., and its size in p.u. at worst."""
    (old, new), note = pair, ""
    one, owner = (new, nodes[1]) if new else (old, nodes[0])
    assert one is not None and owner is not None
    figures, change = np.full((2, 3), np.nan), "new" if new else "resolved"
    for side, (when, node, own) in enumerate(zip(("first", "second"), nodes, pair, strict=True)):
        if own is not None:
            figures[side] = own.value, own.amount, 100 * own.value / own.limit if is_overload(own) else np.nan
        elif node is None or node.state.verdict == Verdict.SKIPPED:
            note = f"not in the {when} result"
        elif not node.state.solved:
            # A collapse ends a violation, and is no cure of it.
            change, note = ("better", "worse")[side], f"collapsed in the {when} result"
        elif one is not _COLLAPSE:
            figures[side] = node.level(one), 0, node.figure(one, "loading") if is_overload(one) else np.nan
    if old and new:
        # Against another rating, a branch is worse off only if its loading is higher.
        earlier = old.amount * (new.limit / old.limit if is_overload(old) and is_overload(new) else 1)
        growth = (new.amount - earlier) * new.per_unit / new.amount
        least = max(node.tree.result.tolerance for node in nodes if node)
        change = "worse" if growth > least else "better" if growth < -least else "same"
    size = (one.limit if is_overload(one) else one.amount / one.per_unit) / 100
    moved = np.fmax.reduce(abs(figures[1] - figures[0]) / [size, size, 1])
    value, amount, loading = map(tuple, figures.T.tolist())
    cells = *key, one.kind, one.element, one.id, change, *value, one.unit, *amount, *loading
    row = Change._make((*cells, owner.tree.names.element(one), note))
    return row, float(moved), max(own.per_unit for own in pair if own)
