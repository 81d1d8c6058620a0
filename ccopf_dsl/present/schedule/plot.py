"""The plot of a schedule: dispatch, stored energy, price and loading, over its periods."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccopf_dsl.arrays import Floats
from ccopf_dsl.errors import InputError
from ccopf_dsl.present import objective
from ccopf_dsl.present.plots import style
from ccopf_dsl.present.plots.focus import hides
from ccopf_dsl.present.schedule.figures import Figures
from ccopf_dsl.present.threshold import Given, Threshold
from ccopf_dsl.results.answer import Status
from ccopf_dsl.results.schedule import ScheduleAnswer

_COLOURS = (style.BLUE, style.SKY, style.GREEN, style.GREY, "#332288")
_SUN = (style.ORANGE, "#f0e442")
_MOST_TICKS = 8


def day(result: ScheduleAnswer, *, ax: Sequence[Axes] | None = None, threshold: Given = None) -> Figure:
    """A schedule's stacked dispatch, state of charge, price and worst loading, on four axes if you give them.

    Periods that are not secure are shaded. A panel with nothing to show, such as loading without ratings, says so.
    """
    if not isinstance(result, ScheduleAnswer):
        raise InputError(f"day: this is a {type(result).__name__}; give the result of Schedule(...).solve()")
    axes = style.stacked_axes([3, 1.4, 1.4, 1.4]) if ax is None else [*map(style.axes, np.array(ax, object).ravel())]
    if len(axes) != len(drawn := panels(result, Threshold.of(threshold))):
        raise InputError(f"day: ax has {len(axes)} axes; give {len(drawn)}, or leave it out")
    for one, (name, panel) in zip(axes, drawn.items(), strict=True):
        try:
            panel(ax=one)
        except InputError as error:
            one.set_axis_off()
            one.text(
                0, 0.5, f"No {name} plot: {error}.", transform=one.transAxes, fontsize=style.SMALL, color=style.GREY
            )
    return axes[0].figure.figure


def _dispatch(figures: Figures, ax: Axes) -> Figure:
    """Generators with a profile go on top, under what they curtail. Whatever consumes is below zero."""
    p, ids, sun = np.nan_to_num(figures.p), figures.generators, figures.available
    ranked = [
        k for k in np.argsort(-abs(p).sum(axis=0), kind="stable").tolist() if abs(p[:, k]).max() >= 1e-4 * abs(p).max()
    ]
    layers: list[tuple[Floats, dict[str, Any]]] = []
    for own, colours, rest in (
        ([k for k in ranked if ids[k] not in sun], _COLOURS, "others"),
        ([k for k in ranked if ids[k] in sun], _SUN, "others with a profile"),
    ):
        named = own if len(own) <= len(colours) else own[: len(colours) - 1]
        layers += [
            (p[:, k], {"label": f"gen {style.text(ids[k], 14)}", "color": c})
            for k, c in zip(named, colours, strict=False)
        ]
        if others := own[len(named) :]:
            layers.append(
                (
                    p[:, others].sum(axis=1),
                    {"label": f"{len(others):,} {rest}", "color": style.PALE if colours is _COLOURS else colours[-1]},
                )
            )
    if figures.result.storage:
        layers.append((np.nan_to_num(figures.storage), {"label": "storage", "color": style.PINK}))
    for name, values, colour in (("shed", figures.shed, style.RED), ("curtailed", figures.all_curtailed, style.ORANGE)):
        if (values := np.nan_to_num(values)).max() > 1e-4 * abs(p).max():
            layers.append((values, {"label": name, "facecolor": "white", "edgecolor": colour, "hatch": "////"}))
    edges, above, below = figures.edges, np.zeros(len(p)), np.zeros(len(p))
    for values, look in layers:
        start = np.where(values >= 0, above, below)
        ax.stairs(start + values, edges, baseline=start, fill=True, linewidth=0, **look)
        above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
    ax.stairs(figures.load, edges, baseline=None, color=style.INK, linewidth=1.3, label="load", zorder=3)
    ax.use_sticky_edges = False
    return _finished(figures, ax, "Dispatch", "MW")


def _energy(figures: Figures, ax: Axes) -> Figure:
    stores = [
        pair for pair in zip(figures.result.schedule.stores, figures.result.storage, strict=True) if pair[0].energy
    ]
    if not stores:
        raise InputError("there is no store")
    for k, (store, one) in enumerate(stores):
        colour = (style.PINK, *_COLOURS)[k % (len(_COLOURS) + 1)]
        label = style.text(store.id, 14) if k <= len(_COLOURS) else None
        ax.plot(
            figures.edges, 100 * np.r_[one.initial, one.energy] / store.energy, color=colour, label=label, linewidth=1.5
        )
    ax.set_ylim(-4, 104)
    return _finished(figures, ax, "State of charge", "%")


def _price(figures: Figures, ax: Axes) -> Figure:
    if np.isnan(figures.price).all():
        raise InputError("no period has prices")
    edges = figures.edges
    low, high = (extreme.reduce(figures.prices, axis=1) for extreme in (np.fmin, np.fmax))
    ax.fill_between(edges, np.r_[low, low[-1]], np.r_[high, high[-1]], step="post", color=style.PALE, label="all buses")
    ax.stairs(figures.price, edges, baseline=None, color=style.BLUE, linewidth=1.5, label="load's average")
    return _finished(figures, ax, "Price", objective.price_unit(figures.result.schedule.study, "MW"))


def _loading(figures: Figures, least: float, ax: Axes) -> Figure:
    if np.isnan(figures.loading).all():
        raise InputError(
            "no branch has a rating"
            if any(one.base.solved for one in figures.result.periods)
            else "no period is solved"
        )
    edges = figures.edges
    for values, label, colour in zip(
        figures.loading.T, ("base state", "after an outage"), (style.GREY, style.BLUE), strict=True
    ):
        if not np.isnan(values).all():
            shown = np.where(values >= least, values, np.nan)
            ax.stairs(shown, edges, baseline=None, color=colour, linewidth=1.5, label=label)
    ax.axhline(100, label="limit", **style.LIMIT)
    ax.set_ylim(min(max(np.nanmin(figures.loading), least), 90) - 3, max(np.nanmax(figures.loading), 100) + 3)
    return _finished(figures, ax, "Worst loading", "% of rating", hides(int((figures.loading < least).sum()), "value"))


def _finished(figures: Figures, ax: Axes, title: str, unit: str, note: str = "") -> Figure:
    result = figures.result
    count = len(result.names)
    failing = [
        (figures.edges[t], result.durations[t] / result.hours)
        for t, period in enumerate(result.periods)
        if period.status != Status.SECURE
    ]
    if failing:
        look: style.Look = {"color": style.RED, "alpha": 0.15, "linewidth": 0, "label": "not secure", "zorder": 4}
        ax.broken_barh(failing, (0, 1), transform=ax.get_xaxis_transform(), **look)
    widest = max(map(len, result.names))
    at = range(0, count, -(-count // (_MOST_TICKS if widest <= 6 else 4 if widest <= 11 else 3)))
    ax.set_xticks(figures.edges[at], [style.text(result.names[t], 16) for t in at])
    ax.set_xlim(0, count)
    style.frame(ax, x=note.strip(), y=unit)
    return style.finish(ax, title)


def panels(result: ScheduleAnswer, threshold: Threshold) -> dict[str, Callable[..., Figure]]:
    """Each draws on the `ax` that it is given."""
    figures = Figures(result)
    own = {"dispatch": _dispatch, "energy": _energy, "price": _price}
    drawn: dict[str, Callable[..., Figure]] = {name: partial(panel, figures) for name, panel in own.items()}
    return drawn | {"loading": partial(_loading, figures, threshold.loading)}
