"""What a threshold adds and hides: branches that are near their ratings, and a count of what is left out."""

import numpy as np

from ccopf_dsl.present.numbers import counted
from ccopf_dsl.present.view import Node, View, carried, once
from ccopf_dsl.results.state import branch_figures
from ccopf_dsl.verify.violation import Violation


def near_ratings(view: View) -> list[tuple[Node, Violation]]:
    """Under a threshold below 100%: each branch that reaches it within its rating, where it is loaded most."""
    least, ids = view.threshold.loading, view.study.network.tables.branches.ids
    found: dict[int, tuple[float, Node, Violation]] = {}
    for node in view.nodes if 0 < least < 100 else ():
        if (node.state.worst_loading or 0) < least:
            continue
        figures, broken = branch_figures(node.state), {one.element for one in node.state.violations}
        flows = carried(figures, view.study)
        for row in np.flatnonzero(figures["loading"] >= least).tolist():
            id, share = ids[row], figures["loading"][row] / 100
            one = Violation("flow", f"branch {id}", 0.0, "MVA", id, flows[row], flows[row] / share, 0.0)
            if one.element not in broken and node.reaches(one) and share > found.get(row, (0,))[0]:
                found[row] = share, node, one
    return [(node, one) for _, node, one in sorted(found.values(), key=lambda entry: -entry[0])]


def hidden_text(view: View) -> str:
    """How much the threshold keeps out of the lists; empty without one."""
    if not view.threshold.given:
        return ""
    total = sum(len(node.state.violations) for node in view.nodes)
    hidden = total - sum(len(node.shown) for node in view.nodes)
    text = f"{view.threshold} hides " + (f"{hidden:,} of {counted(total, 'violation')}" if total else "no violation")
    if outages := len(view.failing) - len(view.listed_failing):
        text += f", and with them {outages:,} of {counted(len(view.failing), 'failing outage')}"
    shown = {node.name for node in view.outages if node.fails or node.listed}
    if passing := len(once(view.outages)) - len(shown):
        text += f"; also {counted(passing, 'outage that passes', 'outages that pass')}"
    return f"{text}. Every verdict counts them all."
