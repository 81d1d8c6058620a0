"""What a study sets beside its generators: controls, and shed load."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.errors import InputError
from ccopf_dsl.present.controls import Setting, base_settings, corrective_moves, figure
from ccopf_dsl.present.plots import style
from ccopf_dsl.present.plots.focus import before_and_after, chosen, state_lines, view_of
from ccopf_dsl.present.shedding import by_bus, shedding_nodes
from ccopf_dsl.present.wording import number
from ccopf_dsl.results.answer import Answer

_MOST_ROWS = 12
_GIVEN: style.Look = {"marker": "o", "markersize": 9, "markerfacecolor": "white", "color": style.GREY, "linestyle": ""}
_SET: style.Look = {"marker": "o", "markersize": 5.5, "color": style.BLUE, "linestyle": ""}
_AFTER: style.Look = {"marker": "^", "markersize": 7, "color": style.ORANGE, "mec": style.INK, "mew": 0.5, "ls": ""}


def controls(result: Answer, state: str | Outage | None = None, *, ax: Axes | None = None) -> Figure:
    """Each control's setting within its range, beside the case's own, and its corrective move after an outage.

    The outage is by default the one with the largest move. Of more than 12 settings it shows those that move most.
    """
    view = view_of(result)
    if not result.study.controls:
        raise InputError('this result has no controls to plot; give the study some, such as controls=["taps"]')
    moves = corrective_moves(result)
    node = chosen(view, state if state is not None else max(moves, key=lambda m: m.reach).state if moves else "base")
    before_and_after(node)
    after = node.state
    moved, every = {(m.control, m.id): m for m in moves if m.state == after.name}, base_settings(result)

    def reach(one: Setting) -> tuple[float, float]:
        return moved[one.control, one.id].reach if (one.control, one.id) in moved else 0.0, one.reach

    shown = every if len(every) <= _MOST_ROWS else sorted(every, key=reach, reverse=True)[:_MOST_ROWS]
    ax, rows = style.axes(ax, max(2.6, 1.5 + 0.27 * len(shown))), range(len(shown))
    ax.hlines(rows, 0, 100, color=style.PALE, linewidth=4)
    ax.plot([_place(one, one.given) for one in shown], rows, label="case's own", **_GIVEN)
    ax.plot([_place(one, one.value) for one in shown], rows, label="base state", zorder=4, **_SET)
    later = {row: moved[key] for row, one in enumerate(shown) if (key := (one.control, one.id)) in moved}
    if later:
        ax.plot([_place(one, one.value) for one in later.values()], list(later), label="after", zorder=3, **_AFTER)
    for row, one in enumerate(shown):
        words = figure(one.value) + (f" → {figure(later[row].value)}" if row in later else "")
        style.note(ax, f"{words} {style.short(one.unit, 10)}", (1, row), (4, 0), xycoords=("axes fraction", "data"))

    style.name_rows(ax, [f"{one.control}, {one.element}" for one in shown])
    some = f"top {len(shown)} of {len(every):,}" if len(shown) < len(every) else ""
    style.frame(ax, x="position in its range (%)", y=some, grid="x")
    outage = f",\noutage {style.short(after.name, 28)}" + ("" if after.solved else f" ({after.verdict})")
    return style.finish(ax, "Controls" + (" in the base state" if after.parent is None else outage))


def _place(setting: Setting, value: float) -> float:
    return 100 * (value - setting.low) / (setting.high - setting.low or 1.0)


def shedding(result: Answer, *, ax: Axes | None = None) -> Figure:
    """The load shed in the base state, and beyond that after the outages that shed most, each with its largest bus."""
    if not (states := shedding_nodes(view_of(result))):
        raise InputError("this result sheds no load, so there is nothing to plot")
    shown = states[:_MOST_ROWS]
    ax = style.axes(ax, max(2.6, 1.5 + 0.27 * len(shown)))
    for row, node in enumerate(shown):
        state = node.state
        ax.barh(row, state.shed_load, 0.66, **style.BEFORE if state.parent is None else style.AFTER)
        (bus, _), *others = by_bus(node)
        words = f"{number(state.shed_load)}: bus {style.short(bus, 12)}" + (f", {len(others):,} more" if others else "")
        style.note(ax, words, (state.shed_load, row), (4, 0), in_layout=False)
    style.name_rows(ax, [*map(state_lines, shown)])
    ax.set_xlim(0, 1.85 * max(node.state.shed_load for node in shown))
    beyond = "; after an outage, beyond the base state's" if shown[0].parent is None and shown[1:] else " and where"
    some = f"top {len(shown)} of {len(states):,}" if len(shown) < len(states) else ""
    style.frame(ax, x=f"MW shed{beyond}", y=some, grid="x")
    return style.finish(ax, "Shed load")
