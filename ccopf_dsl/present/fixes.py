"""The few things behind most failures, in the order in which a planner would take them on."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ccopf_dsl.present import shortfall, wording
from ccopf_dsl.present.layout import section
from ccopf_dsl.present.numbers import counted, number
from ccopf_dsl.present.view import Node, View, is_overload, once
from ccopf_dsl.verify.violation import Violation

MOST = 5
TITLE = "What to fix first"
_MOST_IN_BASE = 3

_REACTIVE = ("generators", "reactive limits")

_Breach = tuple[Violation, Node]


class Fix(NamedTuple):
    what: str
    when: str
    """The rest of the sentence."""


class Fixes(NamedTuple):
    items: list[Fix]
    note: str
    """How much of the trouble they account for."""


def fixes(view: View) -> Fixes:
    """Shortfalls, what the base state breaks, collapses, the limits behind most failures, and the most load lost."""
    failing, uncovered = view.listed_failing, shortfall.sides(view)
    shortfalls = [_shortfall(nodes) for nodes in uncovered]
    collapsed = once(node for node in view.failures if not (node.state.solved or node.state.shortfall))
    collapses = [_collapse(collapsed)] if collapsed else []
    limits = _ranked_limits(view)
    losses = [_loss(node) for node in _unrestored(view)[:MOST]]
    room = MOST - len(shortfalls) - len(collapses) - bool(losses)
    # What the base state chose to pay for matters less than a limit without a price.
    paid = view.worst.base.only_priced and not all(node.only_priced for node in failing)
    base = [] if paid else [*_in_base(view)][: max(min(_MOST_IN_BASE, room - 1), 1) if limits else room]
    limits = limits[: room - len(base)]
    items = [*shortfalls, *base, *collapses, *map(_limit, limits), *losses][:MOST]
    groups = [collapsed, *uncovered, *([node for _, node in each] for each in limits)]
    involved = len({node.name for nodes in groups for node in nodes})
    share = "all" if involved == len(failing) else f"{involved:,} of the"
    note = f"These take part in {share} {len(failing):,} failures{' shown' * view.threshold.given}."
    return Fixes(items, note if len(failing) > MOST and not base else "")


def listing(view: View) -> list[str]:
    items, note = fixes(view)
    lines = [f"  {k}. {what}{when}" for k, (what, when) in enumerate(items, 1)]
    return section(TITLE, lines + [f"  {note}"] * bool(lines and note))


def _shortfall(nodes: list[Node]) -> Fix:
    worst, others = nodes[0], f", the worst of {len(nodes):,} outages" * (len(nodes) > 1)
    return Fix(shortfall.brief(worst), f" {worst.when}{others}: {shortfall.detail(worst)}")


def _in_base(view: View) -> Iterator[Fix]:
    """One for each kind of limit."""
    counts, worst = Counter(one.kind for _, one in view.in_base), {pair[1].kind: pair for pair in view.in_base[::-1]}
    for kind, count in counts.items():
        node, one = worst[kind]
        where = f"at the nearest point{node.tree.at}" if view.is_nearest else node.when
        yield Fix(
            wording.marked_text(node, one), f" {where}" + f", the worst of {count:,} such violations" * (count > 1)
        )


def _collapse(nodes: list[Node]) -> Fix:
    first, more = nodes[0], len(nodes) - 1
    if not more and (dark := first.state.starved_buses):
        load = f", with {number(first.state.lost_load)} MW of load" * (first.state.lost_load > 0)
        return Fix(f"{first.label} leaves no source", f" for {wording.buses_text(dark)}{load}")
    if not more:
        return Fix(f"{first.label} leaves no steady state", "")
    others = wording.listed([node.name for node in nodes[1:]], 3)
    return Fix(f"{len(nodes):,} outages leave no steady state", f": {first.label}, {others}")


def _ranked_limits(view: View) -> list[list[_Breach]]:
    """Each next limit is the one that most outages break, or break further, of those not yet accounted for.

    So one weak area does not fill the list with its neighbouring buses. Generators' reactive limits count as
    one, and account for nothing else: they are broken beside almost any other trouble.
    """
    broken: dict[tuple[str, str], list[_Breach]] = defaultdict(list)
    for node in view.failures:
        # A shortfall stands for the unit that is driven beyond its range, and for any lesser trouble in that state.
        driven = (one.per_unit for one in node.state.violations if one.unit == "MW" and one.kind != "limit")
        told = max(driven, default=0.0) if node.state.shortfall else 0.0
        for one in node.added_shown:
            if not one.per_unit <= told:
                broken[_REACTIVE if one.kind in ("q_min", "q_max") else (one.element, one.kind)].append((one, node))
    states = {limit: {node.name for _, node in each} for limit, each in broken.items()}
    size = {limit: sum(one.per_unit for one, _ in each) for limit, each in broken.items()}
    free = {limit: not each[0][1].is_priced(each[0][0]) for limit, each in broken.items()}
    # Half of all outages worsen a limit that is broken already by a trifle, which must not hide their other troubles.
    new = {limit: {node.name for one, node in each if node.before(one) is None} for limit, each in broken.items()}
    chosen: list[list[_Breach]] = []
    covered: set[str] = set()
    while states and len(chosen) < MOST:
        best = max(states, key=lambda limit: (free[limit], len(states[limit] - covered), size[limit]))
        # Voltages that leave their band together have one cause, and one cure.
        along = [
            one for one in states if one[1] == best[1] and one[1].startswith("vm_") and states[one] <= states[best]
        ]
        states = {limit: own for limit, own in states.items() if limit != best and limit not in along}
        covered |= set() if best == _REACTIVE else new[best]
        chosen.append([breach for limit in along or [best] for breach in broken[limit]])
    return chosen


def _limit(breaches: list[_Breach]) -> Fix:
    worst, node = max(breaches, key=lambda pair: pair[0].per_unit)
    outages, elements = len({one.name for _, one in breaches}), len({one.element for one, _ in breaches})
    if elements > 1 and worst.unit == "MVAr":
        what = f"{elements:,} generators pass their reactive limits"
        most = f"{node.tree.names.element(worst)}, by {number(worst.amount)} {worst.unit}"
        return Fix(what, f" after {counted(outages, 'outage')}; most of all {most}")
    when = f" {node.when}" + f", the worst of {outages:,} outages" * (outages > 1)
    if elements > 1:
        when += f"; {counted(elements - 1, 'more bus is', 'more buses are')} past that limit too"
    if is_overload(worst):
        step = 10.0 ** (math.floor(math.log10(worst.value)) - 2)
        when += f"; it needs {number(step * math.ceil(worst.value / step))} {worst.unit}"
    return Fix(wording.marked_text(node, worst), when)


def _unrestored(view: View) -> list[Node]:
    """Those that collapse are told as such."""
    losing = (node for node in view.losing if node.state.solved)
    return [node for node in losing if node.state.remedy is None or node.state.remedy.lost_load > 0]


def _loss(node: Node) -> Fix:
    beyond = ", and no tie restores it all within limits" * bool(node.state.tried or node.state.remedy)
    return Fix(f"{number(node.state.lost_load)} MW of load is cut off", f" by {node.label}{beyond}")
