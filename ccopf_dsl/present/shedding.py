"""What load is shed, where and when."""

import numpy as np

from ccopf_dsl.describe.network import per_unit_mva
from ccopf_dsl.describe.values import Id, listed
from ccopf_dsl.present.numbers import counted, number
from ccopf_dsl.present.view import Node, Tree, View, once


def in_tree(tree: Tree) -> list[Node]:
    """The states that shed more than the check's tolerance: the base state, then the outages that shed most."""
    if not tree.result.study.shedding:
        return []
    least = tree.result.tolerance * per_unit_mva(tree.result.study.network)
    return sorted(
        (node for node in tree.nodes.values() if node.state.solved and node.state.shed_load > least), key=_rank
    )


def shedding_nodes(view: View) -> list[Node]:
    """The same, each in the period where it sheds most."""
    return once(sorted((node for tree in view.trees for node in in_tree(tree)), key=_rank))


def _rank(node: Node) -> tuple[bool, float]:
    return node.parent is not None, -node.state.shed_load


def by_bus(node: Node) -> list[tuple[Id, float]]:
    """The MW at each bus beyond the parent state's, the largest first."""
    at, ids = node.state.operating, node.tree.result.study.network.tables.buses.ids
    shed = np.where(np.isfinite(at.vm), at.shed - (node.parent.state.operating.shed if node.parent else 0), 0)
    # What stays as it was before the outage differs by the solver's rounding.
    rows = np.flatnonzero(shed > 1e-6 * node.state.shed_load)
    return [(ids[row], float(shed[row])) for row in rows[np.argsort(-shed[rows], kind="stable")]]


def when_text(node: Node) -> str:
    if node.parent is not None:
        return f"after {node.name}{node.tree.at}"
    return ("in every state" if len(node.tree.nodes) > 1 else "in the base state") + node.tree.at


def where_text(node: Node) -> str:
    """Such as "12 MW at bus 14, 3.5 MW at bus 9"."""
    return listed([f"{number(mw)} MW at {node.tree.names.bus(id)}" for id, mw in by_bus(node)], 3)


def shed_text(view: View) -> str:
    """Such as "sheds 5 MW of load before any outage, and up to 20 MW more after 3 outages"; or empty."""
    nodes = shedding_nodes(view)
    after, clauses = [node.state for node in nodes if node.parent is not None], []
    if len(after) < len(nodes):
        shed = [tree.result.base.shed_load for tree in view.trees]
        amount = f"{number(view.schedule.total(shed) or 0)} MWh" if view.schedule else f"{number(shed[0])} MW"
        clauses.append(f"{amount} of load" + " before any outage" * bool(view.outages))
    if after:
        most = "up to " * (len(after) * len(view.trees) > 1) + number(after[0].shed_load)
        which = "the outage" if len(view.worst.nodes) == 2 else counted(len(after), "outage")
        clauses.append(f"{most} MW {'more' if clauses else 'of load'} after {which}")
    return f"sheds {', and '.join(clauses)}" if clauses else ""
