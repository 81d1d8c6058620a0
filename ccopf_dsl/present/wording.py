"""The sentences that the summary, the explanation and the report share.

They hold users' names as given: escape them for a page, and pass them through `plain` for a terminal.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby

from ccopf_dsl.describe.values import listed as listed
from ccopf_dsl.present import objective, shortfall
from ccopf_dsl.present.numbers import counted as counted
from ccopf_dsl.present.numbers import money as money
from ccopf_dsl.present.numbers import number as number
from ccopf_dsl.present.numbers import percent
from ccopf_dsl.present.view import Node, Tree, View, is_overload
from ccopf_dsl.results.state import StateResult
from ccopf_dsl.verify.violation import EQUATIONS, Violation

_LIMITS = {
    "vm_min": "minimum voltage",
    "vm_max": "maximum voltage",
    "p_min": "minimum output",
    "p_max": "maximum output",
    "q_min": "minimum reactive output",
    "q_max": "maximum reactive output",
    "flow": "rating",
    "current": "current rating",
    "angle_min": "minimum angle difference",
    "angle_max": "maximum angle difference",
    "limit": "bound",
    "total": "bound",
    "capability": "capability curve",
    "s_max": "MVA rating",
    "volt_var": "volt-var curve",
    "power_factor": "power factor",
    "coupling": "coupling rule",
    "p_balance": "active power balance",
    "q_balance": "reactive power balance",
    "dc_loss": "loss equation",
    "shed_min": "minimum shedding",
    "shed_max": "maximum shedding",
    "ramp": "ramp limit",
    "energy_min": "least energy",
    "energy_max": "capacity",
    "backup_min": "sustainable output",
    "backup_max": "sustainable output",
}
_OF_A_CONTROL = {"min": "minimum {} setting", "max": "maximum {} setting", "step": "nearest {} step"}

UNKNOWN = "could not tell"
_ALONE = {
    "securable": "can be secured alone, so it conflicts with other outages",
    "not securable": "no dispatch was found that secures it, even alone",
    "proven not securable": "proven: no dispatch secures it, even alone",
    None: f"{UNKNOWN} whether any dispatch secures it",
}


def limit_name(kind: str) -> str:
    """The words for the `kind` of a violation or a binding limit."""
    control, _, side = kind.rpartition("_")
    return _LIMITS.get(kind) or (_OF_A_CONTROL[side].format(control) if side in _OF_A_CONTROL else kind)


def violation_text(violation: Violation) -> str:
    """Such as "branch 5 is at 125% of 25 MVA" and "generator 2 is 4 MW above its maximum output of 40 MW"."""
    kind, element, unit = violation.kind, violation.element, violation.unit
    amount = f"{number(violation.amount)} {unit}"
    if is_overload(violation):
        return f"{element} is at {level_text(violation)} of {number(violation.limit)} {unit}"
    if kind in ("vm_min", "vm_max"):
        side = "below" if kind == "vm_min" else "above"
        return f"{element} is at {level_text(violation)}, {side} its limit of {number(violation.limit)}"
    if kind in EQUATIONS or kind in ("coupling", "capability", "power_factor", "volt_var", "ramp"):
        return f"{element} breaks its {limit_name(kind)} by {amount}"
    below = kind.endswith("_min") or (
        (kind in ("limit", "total") or kind.endswith("_step")) and violation.value < violation.limit
    )
    side = "below" if below else "above"
    return f"{element} is {amount} {side} its {limit_name(kind)} of {number(violation.limit)} {unit}"


def level_text(violation: Violation) -> str:
    """How bad it is, in a few letters: "125%" of a rating, a voltage of "0.931 p.u.", or else "4 MW over"."""
    if is_overload(violation):
        return percent(100 * violation.value / violation.limit)
    if violation.kind in ("vm_min", "vm_max"):
        return f"{violation.value:.{3 if violation.amount > 1e-3 else 5}f} p.u."
    return f"{number(violation.amount)} {violation.unit} {'under' if violation.value < violation.limit else 'over'}"


def marked_text(node: Node, violation: Violation, *, priced: bool = True) -> str:
    """The violation with its element's name, and whether it has a price."""
    named = violation._replace(element=node.tree.names.element(violation))
    return violation_text(named) + " (priced)" * (priced and node.is_priced(violation))


def excess_by_unit(violations: Iterable[Violation]) -> dict[str, float]:
    """What `total_violation` adds up, apart for each unit."""
    totals = dict.fromkeys(("MVA", "MW", "MVAr"), 0.0)
    for one in violations:
        if one.kind not in EQUATIONS and one.kind != "coupling":
            unit = "MVA" if one.kind == "current" else one.unit
            totals[unit] = totals.get(unit, 0.0) + one.amount
    return totals


def excess_text(violations: Iterable[Violation]) -> str:
    """Their sum, such as "45 MVA, 310 MVAr, 0.03 p.u."; or empty."""
    return ", ".join(f"{number(total)} {unit}" for unit, total in excess_by_unit(violations).items() if total)


def is_undecided(node: Node) -> bool:
    """Whether a search left it open if some dispatch survives this failing outage."""
    searched = node.tree.result.backend not in ("check", "monte-carlo") and node.parent is not None
    return searched and node.fails and node.state.alone is None and not node.only_priced


def alone_text(node: Node) -> str:
    """Whether some dispatch survives this failing outage by itself; or else what it pays."""
    if node.only_priced:
        paid = objective.amount(node.tree.result.study, node.state.penalty)
        return f"breaks only priced limits, for {paid} before its weight"
    return _ALONE[node.state.alone]


def buses_text(ids: Sequence[object]) -> str:
    return f"{'buses' if ids[1:] else 'bus'} {listed(ids)}"


def collapse_text(state: StateResult) -> str:
    if state.starved_buses:
        return f"no source is left that can hold the voltage of {buses_text(state.starved_buses)}"
    return "no steady state was found"


def failure_text(node: Node) -> str:
    """The worst that happens in a failing state."""
    parts = [shortfall.brief(node), "" if node.state.solved else collapse_text(node.state)]
    if node.shown:
        more = len(node.shown) - 1
        parts.append(marked_text(node, node.shown[0]) + f", and {counted(more, 'more violation')}" * bool(more))
    return "; ".join(filter(None, [*parts, alone_text(node) * is_undecided(node)]))


def spans(view: View, trees: Iterable[Tree]) -> str:
    """The periods of these trees, such as "03:00, 17:00 to 20:00"."""
    runs = ([tree.period for tree in run] for inside, run in groupby(view.trees, set(trees).__contains__) if inside)
    return listed([run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs])


def failing_label(view: View, node: Node) -> str:
    """The outage and, in a schedule, all the periods in which it fails."""
    trees = view.failing_trees(node)
    return f"{view.names.state(node.name)} at {spans(view, trees)}, worst{node.tree.at}" if trees[1:] else node.label


def loss_text(state: StateResult) -> str:
    """What goes dead with the buses that an outage cuts off, and what it does to loads; empty if neither."""
    changed = f"changes the load by {number(state.load_change)} MW" if abs(state.load_change) > 1e-9 else ""
    if not state.dead_buses:
        return changed
    lost = [f"{number(state.lost_load)} MW of load"] if state.lost_load else []
    units = f"generator {listed(state.lost_generators)}" if state.lost_generators else ""
    if state.lost_generation > 1e-3 * max(state.lost_load, 1e-3):
        lost.append(f"{number(state.lost_generation)} MW of generation" + f" ({units})" * bool(units))
    elif units:
        lost.append(units)
    losing = f", losing {' and '.join(lost)}" if lost else ""
    return f"cuts off {buses_text(state.dead_buses)}{losing}" + f"; {changed}" * bool(changed)


def recurring(view: View) -> list[tuple[int, Violation, Node]]:
    """Limits that several outages break, or break further, the most frequent first: how many do, and the worst."""
    broken: dict[tuple[str, str], list[tuple[Violation, Node]]] = defaultdict(list)
    for node in view.failures:
        for one in node.added_shown:
            broken[one.element, one.kind].append((one, node))
    found = [
        (len({node.name for _, node in same}), *max(same, key=lambda pair: pair[0].per_unit))
        for same in broken.values()
    ]
    return sorted((each for each in found if each[0] > 1), key=lambda each: -each[0])
