"""The limits that the dispatch rests against, and the one that sets its cost."""

import numpy as np

from ccopf_dsl.present import objective
from ccopf_dsl.present.numbers import number
from ccopf_dsl.present.view import Node, View
from ccopf_dsl.present.wording import limit_name
from ccopf_dsl.results.prices import Binding
from ccopf_dsl.results.state import branch_figures
from ccopf_dsl.verify.gauge import Gauge

_OF_THE_NETWORK = ("flow", "current", "limit", "total", "angle_min", "angle_max")
# Some unit or voltage is at a limit in any dispatch, so it comes before a branch only if it is worth far more.
_PREFERENCE = 10


def is_costly(view: View) -> bool:
    """Whether security has a price worth naming."""
    return any((tree.result.price_of_security or 0) > 1e-4 * abs(tree.result.cost or 0) for tree in view.trees)


def ranked(view: View) -> list[tuple[Node, Binding]]:
    """Each limit where it is worth most. Minimum outputs, the coupling rule and limits that save nothing come last.

    Where security has a price, the limits after an outage come first.
    """
    costly, scale = is_costly(view), Gauge(view.study.network, view.result.tolerance).scale

    def rank(pair: tuple[Node, Binding]) -> tuple[float, ...]:
        in_base, one = pair[0].parent is None, pair[1]
        worth = one.shadow_price * scale(one.unit) * (_PREFERENCE if one.kind in _OF_THE_NETWORK else 1)
        idle = one.kind == "shed_min", not worth, in_base and one.kind == "p_min"
        return *idle, costly and in_base, one.kind == "coupling", -worth

    first: dict[tuple[str, str], tuple[Node, Binding]] = {}
    for pair in sorted(((tree.nodes[one.state], one) for tree in view.trees for one in tree.result.binding), key=rank):
        first.setdefault((pair[1].element, pair[1].kind), pair)
    return list(first.values())


def where_text(node: Node, one: Binding) -> str:
    """Such as "line 5 (A to B) is at its rating after branch:2 (A to C)"."""
    verb = "is held by" if one.kind in ("coupling", "power_factor") else "is at"
    when = "over all periods" if one.kind == "total" else node.when
    return f"{node.tree.names.element(one)} {verb} its {limit_name(one.kind)} {when}"


def text(node: Node, one: Binding) -> str:
    study = node.tree.result.study
    effect = "gains" if objective.is_maximised(study) else "saves"
    if not one.shadow_price:
        return f"{where_text(node, one)}; easing it alone {effect} nothing, since another limit binds with it"
    saving = f"{number(one.shadow_price)} {objective.unit(study, summed=one.kind == 'total')} per {per_unit(one)}"
    return f"{where_text(node, one)}; easing it {effect} {saving}"


def per_unit(one: Binding) -> str:
    return {"degrees": "degree", "units": "unit of the limit"}.get(one.unit, one.unit)


def driver(view: View) -> tuple[str, str] | None:
    """A heading, and the element and the outage that set the cost. None where only the merit order does."""
    heading = "What sets the cost" if view.study.objective == "cost" else "What sets the objective"
    for node, one in ranked(view)[:1]:
        if one.kind in _OF_THE_NETWORK or node.parent is not None:
            return heading, text(node, one)
    if not is_costly(view) or any(tree.result.binding for tree in view.trees):
        return None
    # Where limits had to be broken there are no prices, so these limits cannot be ranked by what they cost.
    parts = []
    full = (node for node in view.outages if not node.fails and (node.state.worst_loading or 0) > 99.99)
    if (held := next(full, None)) is not None:
        row = int(np.nanargmax(branch_figures(held.state)["loading"]))
        branch = view.names.branch(view.study.network.tables.branches.ids[row])
        parts.append(f"keeps {branch} at its rating {held.when}")
    if (broken := next((node for node in view.failures if node.shown), None)) is not None:
        parts.append(
            f"keeps violations low, of which the worst is at {view.names.element(broken.shown[0])} {broken.when}"
        )
    return (heading, f"the dispatch {', and '.join(parts)}") if parts else None
