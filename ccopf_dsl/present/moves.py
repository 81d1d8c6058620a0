"""How far a corrective rule moved voltages, and how far another objective moved the dispatch."""

import numpy as np

from ccopf_dsl.describe.choices import Freedom
from ccopf_dsl.describe.objectives import COSTS
from ccopf_dsl.present.numbers import number
from ccopf_dsl.present.view import Node, View
from ccopf_dsl.results.state import Move


def voltage_text(view: View) -> str:
    """The largest move at any bus and, if that is another, the largest of a generator's set-point; or empty."""
    study, network = view.study, view.study.network
    rules = {outage.label: study.rule(outage) for outage in study.nodes}
    buses, generators = network.tables.buses, network.tables.generators
    holding = generators.flags("in_service") & generators.flags("holds_voltage")
    at = generators.linked("bus", buses)
    anywhere: list[tuple[Move, Node]] = []
    set_points: list[tuple[Move, Node]] = []
    for node in view.outages:
        state, parent = node.state, node.parent
        rule = rules.get(node.name, study.coupling)
        if parent is None or state.largest_vm_move is None or not Freedom.of(rule).sets_voltages:
            continue
        anywhere.append((state.largest_vm_move, node))
        # A state that is left to a power flow keeps its parent's set-points.
        if state.stored is not None and holding.any():
            moves = np.nan_to_num(state.stored.vm - parent.state.operating.vm)[at] * holding
            moves[generators.rows(state.generators_out)] = 0
            row = int(abs(moves).argmax())
            set_points.append((Move(generators.ids[row], float(moves[row])), node))
    if not anywhere:
        return ""
    move, node = max(anywhere, key=lambda pair: abs(pair[0].amount))
    text = f"up to {move.amount:+z.4f} p.u., at {view.names.bus(move.id)} {node.when}"
    own, node = max(set_points, key=lambda pair: abs(pair[0].amount), default=(move, node))
    if 5e-5 <= abs(own.amount) < abs(move.amount):
        text += f"; of a set-point, {own.amount:+.4f} p.u. at {view.names.generator(own.id)} {node.when}"
    return text


def dispatch_text(view: View) -> str:
    """From the case's own set-points, in the period where that is furthest; empty if the objective is the cost."""
    solved = [tree for tree in view.trees if tree.result.base.solved]
    if view.study.objective in COSTS or view.is_check or not solved:
        return ""
    buses, _, generators, _ = view.study.network.tables
    running = generators.flags("in_service") & ~generators.flags("scheduled")
    moves = [(tree.result.base.operating.p[: len(generators)] - generators["p"]) * running for tree in solved]
    tree, moved = max(zip(solved, moves, strict=True), key=lambda pair: abs(pair[1]).sum())
    row = int(abs(moved).argmax())
    text = f"{number(round(abs(moved).sum(), 4))} MW in all from the case's own set-points{tree.at}"
    if abs(moved[row]) >= 5e-5:
        text += f", most at {view.names.generator(generators.ids[row])}: {moved[row]:+.4g} MW"
    held = [unit for unit in generators.elements if unit.in_service and unit.holds_voltage]
    rows = buses.rows(unit.bus if unit.regulated_bus is None else unit.regulated_bus for unit in held)
    most = np.nan_to_num(abs(tree.result.base.operating.vm[rows] - [unit.vm for unit in held])).max(initial=0)
    return text + f"; voltages by up to {most:.4f} p.u." * bool(most >= 5e-5)
