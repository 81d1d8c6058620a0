"""Plots of samples: how far their worst loadings spread, and what less risk costs."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccopf_dsl.errors import InputError
from ccopf_dsl.present.plots import style
from ccopf_dsl.present.plots.focus import view_of
from ccopf_dsl.results.answer import Answer, Status

if TYPE_CHECKING:
    import pandas as pd

_FAILING: style.Look = {"facecolor": style.RED, "edgecolor": "white", "hatch": "////", "linewidth": 0}


def spread(result: Answer, *, ax: Axes | None = None) -> Figure:
    """A histogram of each sample's highest loading in any of its states. Samples that fail, at any limit, stand out."""
    samples = view_of(result, None).worst.result.samples
    worst = np.array([max(state.worst_loading or 0 for state in one.states) for one in samples])
    if not worst.any():
        raise InputError("this result has no samples with a loading; give the study an uncertainty, and ratings")
    weights, fails = np.array([one.weight for one in samples]), np.array([one.fails for one in samples])
    weights, ax, below = 100 * weights / weights.sum(), style.axes(ax), 0.0
    # A sample at its rating, within the tolerance, belongs below the line.
    worst = np.where(fails, worst, np.minimum(worst, 100 - 1e-9))
    width = max(np.ptp(np.r_[worst[worst > 0], 100]), 1) / min(2 * np.sqrt(len(samples)) + 5, 40)
    edges = 100 + width * np.arange(np.floor((worst[worst > 0].min() - 100) / width), (worst.max() - 100) / width + 1)
    for label, chosen, look in (("secure", ~fails, style.AFTER), ("fails", fails, _FAILING)):
        heights = np.histogram(worst[chosen], edges, weights=weights[chosen])[0]
        ax.bar(edges[:-1] + width / 2, heights, 0.9 * width, below, label=label, **look)
        below = heights  # type: ignore[assignment]
    ax.axvline(100, label="limit", **style.LIMIT)
    style.frame(ax, x="highest loading in the sample, after any outage or none (%)", y="weight of samples (%)")
    return style.finish(ax, f"Samples that fail: {fails.sum():,} of {len(samples):,}")


def cost_of_risk(table: "pd.DataFrame", *, ax: Axes | None = None) -> Figure:
    """Cost against risk, from the table that `sweep` gives over `risk`. A cross marks a result that is not secure."""
    results = [one for one in getattr(table, "result", ()) if isinstance(one, Answer) and one.cost is not None]
    points = sorted(
        (
            100 * one.study.uncertainty.risk,
            one.objective if one.study.objective == "expected-cost" else one.cost,
            one.status,
        )
        for one in results
        if one.study.uncertainty
    )
    if not points:
        raise InputError("cost_of_risk: give the table that `sweep` returns, for studies with costs and an uncertainty")
    ax, (risks, costs), secure = (
        style.axes(ax),
        np.array([one[:2] for one in points], float).T,
        [one[2] == Status.SECURE for one in points],
    )
    ax.plot(risks[secure], costs[secure], marker="o", color=style.BLUE, label="secure at that risk")
    style.mark_broken(ax, np.delete(risks, secure), np.delete(costs, secure))
    if len(alone := {round(one.forecast_cost, 2) for one in results if one.price_of_uncertainty and one.forecast_cost}):
        ax.axhline(min(alone), label="secure for the forecast alone", **style.LIMIT)
    ax.ticklabel_format(axis="y", useOffset=False)
    style.frame(ax, x="risk allowed (%)", y="cost ($/h)")
    return style.finish(ax, "Cost against risk")
