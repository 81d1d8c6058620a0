"""One outage's loadings from stage to stage, against the ratings of each stage."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.errors import InputError
from ccopf_dsl.present import sheet
from ccopf_dsl.present.numbers import counted
from ccopf_dsl.present.plots import style
from ccopf_dsl.present.plots.focus import chosen, view_of
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import branch_figures

_LOOKS = [(style.BLUE, "o"), (style.ORANGE, "s"), (style.GREEN, "^")]


def timeline(result: Answer, outage: str | Outage | None = None, *, ax: Axes | None = None) -> Figure:
    """The three branches nearest to their ratings, from the base state through each stage of an outage.

    By default it is the outage that most needs action. Loadings are in % of the normal rating.
    """
    view = view_of(result)
    if outage is None:
        outage = next((line.outage for line in sheet.timelines(view.worst)), chosen(view, None).name)
    line = sheet.timeline(view.worst, outage.label if isinstance(outage, Outage) else str(outage))
    if not line.stages:
        raise InputError(f"timeline: there is no outage {outage!r}; give one of the study's, such as 'branch:5'")
    nodes = [[*line.stages.values()][-1]]
    while parent := nodes[0].parent:
        nodes.insert(0, parent)
    tables = [branch_figures(node.state) for node in nodes if node.state.solved]
    normal = (branches := result.study.network.tables.branches)["rating"]
    if not (tables and len(rated := np.flatnonzero(np.isfinite(normal)))):
        raise InputError("timeline: this result has no loadings to show; it needs a base state, and rated branches")
    own, ratings = (np.array([one[name][rated] for one in tables]) for name in ("loading", "rating"))
    limits, x, ax = 100 * ratings / normal[rated], np.arange(len(tables)), style.axes(ax)
    worst = np.argsort(-own[-len(line.stages) :].max(axis=0), kind="stable")[: len(_LOOKS)]
    for k, (colour, marker) in zip(worst, _LOOKS, strict=False):
        name, loadings = style.text(f"branch {branches.ids[rated[k]]}", 20), own[:, k] * limits[:, k] / 100
        ax.plot(x, loadings, color=colour, marker=marker, label=name)
        first = k == worst[0]
        if first or not np.allclose(limits[:, k], limits[:, worst[0]]):
            look: style.Look = style.LIMIT | ({"label": "limit"} if first else {"color": colour})
            ax.stairs(limits[:, k], np.r_[x, len(x)] - 0.5, baseline=None, **look)
        style.mark_broken(ax, x[broken := own[:, k] > 100.1], loadings[broken])
    names = ["before", *(node.name.rpartition("@")[2] for node in nodes[1:])]
    notes = [counted(len(node.state.actions), "action") if node.state.actions else "" for node in nodes]
    notes = [note if node.state.solved else node.state.verdict for note, node in zip(notes, nodes, strict=True)]
    ax.set_xticks(range(len(nodes)), [f"{style.text(a, 16)}\n{b}" for a, b in zip(names, notes, strict=True)])
    ax.set_xlim(-0.5, len(nodes) - 0.5)
    style.frame(ax, y="loading (% of the normal rating)")
    return style.finish(ax, f"Loading after {style.short(line.outage, 40)}")
