"""Voltages, dispatch and branch loading, before and after one outage."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import Id, need_choice
from ccopf_dsl.errors import refuse
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.plots import style
from ccopf_dsl.present.plots.focus import before_and_after, broken, chosen, hides, place, unmarked, view_of
from ccopf_dsl.present.threshold import Given
from ccopf_dsl.present.view import Node
from ccopf_dsl.results.answer import Answer

_NAMED_BUSES = 30
_MOST_BARS = 12


def voltages(
    result: Answer, state: str | Outage | None = None, *, ax: Axes | None = None, threshold: Given = None
) -> Figure:
    """Voltage magnitudes before and after an outage, by default the most severe, with their limits.

    Past 30 buses they are sorted by voltage, and the bus that moves most is named.
    """
    after = chosen(view_of(result, threshold), state)
    states = before_and_after(after)
    tables, ax = [one.state.buses for one in states], style.axes(ax)
    few = len(tables[0]) <= _NAMED_BUSES
    if not few:
        order = np.argsort(tables[0]["vm"].to_numpy(), kind="stable")[: tables[0]["vm"].count()]
        tables = [table.iloc[order] for table in tables]
    x, ids, vm = np.arange(len(tables[0])), tables[0].index, [table["vm"].to_numpy() for table in tables]
    dense = len(x) > style.MOST_MARKS

    hollow: style.Look = {"marker": "o", "markersize": 7.5, "markerfacecolor": "white"} if few else {"zorder": 3}
    ax.plot(x, vm[0], color=style.GREY if few else style.INK, lw=1.2, label=_labels(states)[0], **hollow)
    if len(states) > 1:
        size, width = (4, 1.2) if few else (3.2, 0)
        ax.plot(x, vm[1], "-s", color=style.BLUE, ms=size, mew=0, lw=width, label="after", rasterized=dense)
    widened = not tables[0][["vm_min", "vm_max"]].equals(tables[-1][["vm_min", "vm_max"]])
    for name, label in (("vm_min", "limit after" if widened else "limit"), ("vm_max", "_")):
        _voltage_limit(ax, tables[-1][name].to_numpy(), label)
    bad = np.array([ids.isin(broken(one, "bus", "vm_min", "vm_max")) for one in states])
    style.mark_broken(ax, np.nonzero(bad)[1], np.array(vm)[bad])

    if few:
        style.name_ticks(ax, (f"{id} {place(after.tree.names.bus(id))}".strip() for id in ids))
    else:
        # A few buses with far wider limits than the rest would flatten the curve.
        seen = np.concatenate([*vm, tables[-1][["vm_min", "vm_max"]].median()])
        low, high = seen[np.isfinite(seen)].min(), seen[np.isfinite(seen)].max()
        ax.set_ylim(low - 0.05 * (high - low) - 1e-3, high + 0.05 * (high - low) + 1e-3)
        _name_largest_move(ax, after.tree.names, ids.tolist(), vm[0], vm[-1])
    order_by = "in the base state" if states[0].parent is None else "before the outage"
    which = "bus" if few else f"{len(x):,} buses, by voltage {order_by}"
    style.frame(ax, x=which + unmarked(states, "vm_min", "vm_max"), y="|V| (p.u.)")
    ax.ticklabel_format(axis="y", useOffset=False)
    return style.finish(ax, _title("Voltages", after))


def _voltage_limit(ax: Axes, limit: Floats, label: str) -> None:
    """A dashed line at the limit that most buses have, and a dash for each bus with another."""
    usual = np.sort(limit)[len(limit) // 2]
    shared = (limit == usual).mean() > (0.99 if len(limit) <= _NAMED_BUSES else 0.5)
    if shared:
        ax.plot([-0.5, len(limit) - 0.5], [usual, usual], label=label, **style.LIMIT)
    if len(x := np.flatnonzero((limit != usual) | ~shared)):
        size, dense = 9 if len(limit) <= _NAMED_BUSES else 2, len(x) > style.MOST_MARKS
        ax.plot(x, limit[x], "_", color=style.INK, markersize=size, label="_" if shared else label, rasterized=dense)


def _name_largest_move(ax: Axes, names: Names, ids: Sequence[Id], before: Floats, after: Floats) -> None:
    k = int(np.nan_to_num(abs(after - before)).argmax())
    if abs(after[k] - before[k]) >= 5e-4:
        side = -1 if k > len(ids) / 2 else 1
        ax.plot([k, k], [before[k], after[k]], color=style.BLUE, linewidth=0.8)
        words = f"bus {style.short(ids[k], 16)}: {after[k] - before[k]:+.3f}", style.short(place(names.bus(ids[k])), 28)
        style.note(
            ax, words, (k, after[k]), (5 * side, 9 if after[k] > before[k] else -9), ha="left" if side > 0 else "right"
        )


def dispatch(
    result: Answer,
    state: str | Outage | None = None,
    *,
    quantity: Literal["p", "q"] = "p",
    ax: Axes | None = None,
    threshold: Given = None,
) -> Figure:
    """Active ("p") or reactive ("q") output before and after an outage, by default the most severe.

    Of more than 12 generators it shows those past a limit, then those that move most, then the largest.
    """
    refuse(need_choice("dispatch", "quantity", quantity, ("p", "q")))
    after = chosen(view_of(result, threshold), state)
    states = before_and_after(after)
    tables, ax = [one.state.generators for one in states], style.axes(ax)
    ids, limits = tables[0].index, [f"{quantity}_min", f"{quantity}_max"]
    output = np.array([table[quantity] for table in tables], float)
    bad = np.array([ids.isin(broken(one, "generator", *limits)) for one in states])
    running = np.flatnonzero(tables[0]["running"])
    moved = abs(output[-1] - output[0]).round(2)
    excess = (abs(output - np.clip(output, *tables[0][limits].to_numpy(float).T)) * bad).max(axis=0)
    rows = running if len(running) <= _MOST_BARS else _first(running, excess, moved, abs(output[0]))

    x = np.arange(len(rows))
    places = _side_by_side(len(states), len(rows))
    for at, values, label, look in zip(places, output[:, rows], _labels(states), _looks(states), strict=True):
        ax.bar(at, values, 0.76 / len(states), label=label, **look)
    style.mark_broken(ax, places[bad[:, rows]], output[:, rows][bad[:, rows]])
    for k in np.flatnonzero(~tables[-1]["running"].to_numpy(bool)[rows]):
        style.note(ax, "out", (places[-1, k], 0), (0, 4), ha="center", va="bottom", rotation=90)
    _output_limits(ax, tables[0][limits].to_numpy(float)[rows], abs(output[:, rows]).max(initial=0))

    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.set_xlim(-0.6, max(len(x), 1) - 0.4)
    style.name_ticks(ax, (f"{id} {place(after.tree.names.generator(id))}".strip() for id in ids[rows]))
    which = "most affected" if (bad.any(axis=0) | (moved > 0))[rows].all() else "most affected or largest"
    which = which if len(states) > 1 or bad.any() else "largest"
    some = "generator" if len(rows) == len(running) else f"the {len(rows)} {which} of {len(running):,} generators"
    style.frame(ax, x=some + unmarked(states, *limits), y="P (MW)" if quantity == "p" else "Q (MVAr)")
    return style.finish(ax, _title("Dispatch" if quantity == "p" else "Reactive output", after))


def _output_limits(ax: Axes, limits: Floats, largest: float) -> None:
    """A limit far beyond every output is left off, since it would flatten the bars."""
    near = abs(limits) <= 2 * largest
    if near.any():
        x = np.nonzero(near)[0]
        ax.hlines(limits[near], x - 0.45, x + 0.45, label="limit", zorder=3, **style.LIMIT)
    ax.use_sticky_edges = False


def loading(
    result: Answer, state: str | Outage | None = None, *, ax: Axes | None = None, threshold: Given = None
) -> Figure:
    """The 12 most loaded branches before and after an outage, by default the most severe.

    Loading is a share of the normal rating. If no branch is rated, it shows flows in MVA.
    """
    after = chosen(view_of(result, threshold), state)
    states = before_and_after(after)
    tables, ax = [one.state.branches for one in states], style.axes(ax, 4.2)
    ids, closed, out = tables[0].index, tables[0]["closed"].to_numpy(bool), ~tables[-1]["closed"].to_numpy(bool)
    ratings = np.array([table["rating"] for table in tables], float)
    rated = closed & np.isfinite(ratings).any(axis=0)
    own = _stress(tables, rated.any())
    bad = np.array([ids.isin(broken(one, "branch", "flow", "current")) for one in states])
    among = every = np.flatnonzero(rated if rated.any() else closed)
    if rated.any() and after.tree.threshold.given:
        among = every[(_reaching(own, ratings, after) | out | bad.any(axis=0))[every]]
    rows = _first(among, np.where(out | bad[0], own.max(axis=0), own[-1]))
    # Against each state's own rating, an emergency rating would make a rising flow seem to fall.
    allowed = _shares(ratings[:, rows], result.base.branches["rating"].to_numpy()[rows])
    values, places = own[:, rows] * allowed, _side_by_side(len(states), len(rows))

    for at, row, label, look in zip(places, values, _labels(states), _looks(states), strict=True):
        ax.barh(at, row, 0.76 / len(states), label=label, **look)
    if rated.any():
        ax.axvline(100, label="limit", **style.LIMIT)
    if len(y := np.flatnonzero(allowed[-1] != 1)):
        ax.vlines(100 * allowed[-1, y], y - 0.5, y + 0.5, color=style.INK, linewidth=1.4, label="limit after")
    style.mark_broken(ax, values[bad[:, rows]], places[bad[:, rows]])
    for k in np.flatnonzero(out[rows]):
        style.note(ax, "out", (values[0, k], k), (4, 0))

    ends = tables[0].iloc[rows][["from_bus", "to_bus"]].itertuples(name=None)
    style.name_rows(ax, [(f"{id} ({f}–{t})", place(after.tree.names.branch(id))) for id, f, t in ends])
    ax.margins(x=0.1)
    what = "loading (% of normal rating)" if rated.any() else "flow (MVA); no branch is rated"
    some = f", top {len(rows)} of {len(among):,}" if len(rows) < len(among) else " (buses)"
    style.frame(ax, x=what + hides(len(every) - len(among), "branch", "branches"), y=f"branch{some}", grid="x")
    return style.finish(ax, _title("Branch loading", after), columns=3 if len(y) and bad.any() else 4)


def _reaching(loadings: Floats, ratings: Floats, node: Node) -> Mask:
    """The branches whose loading, and its rise from the parent state, reach the threshold."""
    least, worsening = node.tree.threshold
    rise = loadings[-1] - loadings[0] / _shares(ratings[-1], ratings[0])
    return (loadings[-1] >= least) & ((rise >= worsening) | (not worsening) | (len(loadings) == 1))


def _stress(tables: Sequence[pd.DataFrame], rated: np.bool_ | bool) -> Floats:
    """Loading in % of each state's own rating, or else MVA at the worse end."""
    if rated:
        return np.nan_to_num(np.array([table["loading"] for table in tables], float))
    flows = np.array([table[["p_from", "p_to", "q_from", "q_to"]] for table in tables], float)
    return np.nan_to_num(np.hypot(flows[..., :2], flows[..., 2:]).max(axis=-1))


def _shares(ratings: Floats, of: Floats) -> Floats:
    both = np.isfinite(ratings) & np.isfinite(of)
    return np.divide(ratings, of, out=np.ones_like(ratings), where=both)


def _first(rows: Ints, *keys: Floats) -> Ints:
    """As many of `rows` as fit, by falling `keys`."""
    return rows[np.lexsort([-key[rows] for key in reversed(keys)])[:_MOST_BARS]]


def _side_by_side(series: int, count: int) -> Floats:
    return np.arange(count) + (np.arange(series)[:, None] - (series - 1) / 2) * 0.76 / series


def _labels(states: Sequence[Node]) -> list[str]:
    return ["before", "after"] if len(states) > 1 else ["before" if states[0].parent else "base state"]


def _looks(states: Sequence[Node]) -> list[style.Look]:
    return [style.BEFORE, style.AFTER][-len(states) :]


def _title(what: str, node: Node) -> str:
    if (state := node.state).parent is None:
        return f"{what} in the base state"
    outage = f"outage {style.short(state.name, 28)}" + ("" if state.solved else f" ({state.verdict})")
    title = f"{what}, {outage}" if len(what + outage) <= 36 else f"{what},\n{outage}"
    return f"{title}\n{style.short(place(node.label), 44)}"
