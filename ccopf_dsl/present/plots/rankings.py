"""Bars that compare outages with each other, and results with each other."""

from collections.abc import Mapping
from itertools import cycle
from typing import Literal

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ccopf_dsl.describe.values import need_choice
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.present import objective
from ccopf_dsl.present.plots import style
from ccopf_dsl.present.plots.focus import hides, place, ranked, state_lines, view_of, voltage_move
from ccopf_dsl.present.shedding import shedding_nodes
from ccopf_dsl.present.threshold import Given
from ccopf_dsl.present.view import Node, View
from ccopf_dsl.present.wording import level_text, number
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.state import Verdict
from ccopf_dsl.verify.violation import EQUATIONS

_MOST_BARS = 12
_SERIES = [
    (style.SKY, ""),
    (style.ORANGE, "////"),
    (style.PALE, "...."),
    (style.GREEN, "\\\\\\\\"),
    (style.PINK, "xxx"),
]
_PRICED = "priced"
_VERDICTS: dict[str, style.Look] = {
    _PRICED: {"facecolor": style.ORANGE, "edgecolor": "white", "hatch": "...", "linewidth": 0},
    Verdict.COLLAPSED: {"facecolor": "white", "edgecolor": style.RED, "hatch": "////", "linewidth": 0.8},
    Verdict.VIOLATED: {"color": style.RED},
    Verdict.SECURE: {"color": style.BLUE},
}
_COSTLIEST: style.Look = {
    "marker": "D",
    "markersize": 5,
    "color": style.INK,
    "mec": "white",
    "mew": 0.6,
    "linestyle": "",
}


def severity(result: Answer, *, ax: Axes | None = None, threshold: Given = None) -> Figure:
    """The 12 worst outages: those that collapse, then by severity, each with its worst violation.

    If every outage passes, they are ranked by how far they move a voltage.
    """
    view = view_of(result, threshold)
    if not (checked := sum(node.state.verdict != Verdict.SKIPPED for node in view.outages)):
        raise InputError("this result has no solved outages to rank; give the study contingencies, and see its notices")
    failing, passing = view.failing, [node for node in ranked(view) if node.state.verdict == Verdict.SECURE]
    among = view.listed_failing if failing else sorted(passing, key=voltage_move, reverse=True)
    shown, ax = among[:_MOST_BARS], style.axes(ax, 4.2)
    kinds = [_PRICED if node.only_priced else node.state.verdict for node in shown]
    lengths = [_violation(node) if failing else voltage_move(node) for node in shown]
    longest = max(lengths, default=0) or 1e-3
    for row, (node, measured) in enumerate(zip(shown, lengths, strict=True)):
        length = measured if node.state.solved else longest
        ax.barh(row, length, 0.66, **_VERDICTS[kinds[row]])
        style.note(ax, _cause(node), (length, row), (4, 0), in_layout=False)

    style.name_rows(ax, [*map(state_lines, shown)])
    ax.set_xlim(0, (3.2 if any(place(node.label) for node in shown) else 1.85) * longest)
    ax.locator_params(axis="x", nbins=5)
    what = "severity, and the worst violation" if failing else "largest change in |V| (p.u.) and its bus"
    what += hides((len(failing) or checked) - len(among), "outage")
    if failing:
        ax.set_xticks([])  # Severity adds up powers and voltages, so it has no unit that a reader could use.
    style.frame(ax, x=what, y=f"top {len(shown)} of {len(among):,}" if len(shown) < len(among) else "", grid="x")
    keys = [Patch(label=verdict, **_VERDICTS[verdict]) for verdict in dict.fromkeys(kinds)]
    title = f"Outages that fail: {len(failing):,} of {checked:,}" if failing else "No outage fails"
    return style.finish(ax, title, keys)


def _violation(node: Node) -> float:
    """A priced imbalance is no part of the total violation, nor is a move beyond the rule, and each needs a bar."""
    return sum(v.per_unit for v in node.state.violations if v.kind not in EQUATIONS or node.is_priced(v))


def _cause(node: Node) -> style.Words:
    state = node.state
    if state.shortfall:
        return f"{number(abs(state.shortfall.mw))} MW {'short' if state.shortfall.mw > 0 else 'surplus'}"
    if state.verdict == Verdict.COLLAPSED:
        return "collapsed"
    if node.shown:
        worst = node.shown[0]
        what = style.short(worst.element.replace("generator", "gen", 1), 14)
        return f"{what}: {level_text(worst)}", style.short(place(node.tree.names.element(worst)), 22)
    return f"bus {style.short(state.largest_vm_move.id, 12)}" if state.largest_vm_move else ""


def costs(
    results: Mapping[str, Answer] | Mapping[str, Mapping[str, Answer]],
    *,
    quantity: Literal["cost", "objective"] = "cost",
    ax: Axes | None = None,
) -> Figure:
    """The cost of each result, from `{label: result}`, or in groups from `{group: {series: result}}`.

    A bar is the base state's cost, and a diamond that of the costliest state after an outage.
    A result that is not secure, or sheds load, says so. With `quantity="objective"` a bar is the whole objective.
    """
    refuse(need_choice("costs", "quantity", quantity, ("cost", "objective")))
    groups = _grouped(results)
    units = {objective.unit(result.study) for group in groups.values() for result in group.values()}
    if quantity == "objective" and len(units) > 1:
        raise InputError(f"costs: the objectives are in {' and '.join(sorted(units))}; give results of one unit")
    looks = dict(zip(dict.fromkeys(name for group in groups.values() for name in group), cycle(_SERIES)))
    ax = style.axes(ax, max(2.4, 1.4 + 0.3 * len(groups) * len(looks)))
    height, moved = 0.8 / len(looks), False
    for row, group in enumerate(groups.values()):
        for k, (name, (colour, hatch)) in enumerate(looks.items()):
            if name in group:
                y = row + (k - (len(looks) - 1) / 2) * height
                ax.barh(
                    y,
                    getattr(group[name], quantity) or 0,
                    0.9 * height,
                    facecolor=colour,
                    hatch=hatch,
                    ec=style.INK,
                    lw=0.5,
                )
                moved |= _label_cost(ax, group[name], quantity, y)

    ax.axvline(0, color=style.GREY, linewidth=0.8)
    style.name_rows(ax, list(groups))
    ax.set_ylim(len(groups) - 0.5, -0.5)
    ax.use_sticky_edges = ax.dataLim.x0 >= 0
    style.frame(ax, x="cost ($/h)" if quantity == "cost" else f"objective ({units.pop()})", grid="x")
    keys: list[Artist] = [
        Patch(facecolor=colour, hatch=hatch, edgecolor=style.INK, linewidth=0.5, label=style.text(name, 20))
        for name, (colour, hatch) in looks.items()
        if name != ""
    ]
    keys += [Line2D([], [], label="after an outage", **_COSTLIEST)] if moved else []
    return style.finish(ax, f"{quantity.capitalize()} of the dispatch", keys)


def _grouped(results: object) -> dict[str, Mapping[str, Answer]]:
    if not isinstance(results, Mapping) or not results:
        raise InputError('costs: give results by label, such as {"preventive": one, "corrective": other}')
    groups = {label: group if isinstance(group, Mapping) else {"": group} for label, group in results.items()}
    for label, group in groups.items():
        for result in group.values() or [None]:
            if not isinstance(result, Answer):
                raise InputError(f"costs: {label!r} holds a {type(result).__name__}; give a Result, or several by name")
    return groups


def _label_cost(ax: Axes, result: Answer, quantity: str, y: float) -> bool:
    """Writes the bar's cost in the margin, and says whether a cost after an outage was marked too."""
    if (value := getattr(result, quantity)) is None:
        words = f"no {quantity}"
    else:
        words = f"{value:z,.2f}" if quantity == "cost" else objective.figure(result.study, value, ",")
    words += ", sheds load" * bool(shedding_nodes(View(result)))
    words += "" if result.status == Status.SECURE else f", {result.status}"
    style.note(ax, words, (1, y), (4, 0), xycoords=("axes fraction", "data"), bbox=None)
    after = [state.cost for state in result.states[1:] if state.cost is not None and quantity == "cost"]
    if after:
        ax.plot([result.cost or 0, max(after)], [y, y], color=style.INK, linewidth=0.7)
        ax.plot(max(after), y, zorder=4, **_COSTLIEST)
    return bool(after)
