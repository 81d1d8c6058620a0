"""Outages that the units which may move cannot cover, in MW, and what would cover them."""

import math
from collections.abc import Iterator

from ccopf_dsl.present.numbers import counted, number
from ccopf_dsl.present.view import Node, View, once
from ccopf_dsl.verify.shortfall import Shortfall

# A move changes the losses, which the move must then cover too.
_MARGIN = 1.1


def _every(view: View) -> list[tuple[Node, Shortfall]]:
    """The largest first."""
    found = [(node, node.state.shortfall) for node in view.failures if node.state.shortfall]
    return sorted(found, key=lambda pair: -abs(pair[1].mw))


def sides(view: View) -> list[list[Node]]:
    """The outages that leave too little generation, then those that leave too much; each in its worst period."""
    both = (once(node for node, one in _every(view) if (one.mw > 0) == short) for short in (True, False))
    return [nodes for nodes in both if nodes]


def brief(node: Node) -> str:
    """Such as "the units that may move are 58.2 MW short"; or empty."""
    if (one := node.state.shortfall) is None:
        return ""
    mw = f"{'about ' * (not node.state.solved)}{number(abs(one.mw))} MW"
    return f"the units that may move {f'are {mw} short' if one.mw > 0 else f'leave a surplus of {mw}'}"


def detail(node: Node) -> str:
    """Such as "they must raise their output by 85.3 MW and have room for 27.1 MW under the coupling rule"."""
    if (one := node.state.shortfall) is None:
        return ""
    must = f"they must {'raise' if one.mw > 0 else 'lower'} their output by {number(abs(one.imbalance))} MW"
    room = f"{number(round(abs(one.imbalance - one.mw), 6))} MW"
    if one.reach is None:
        return f"{must} and have room for {room}; no rule would give them enough"
    return f"{must} and have room for {room} under the coupling rule"


def sentences(view: View) -> str:
    """For the first line, with a space before each."""
    found = (
        f" After {first.name}{first.tree.at} {brief(first)}" + f", the worst of {len(rest) + 1:,} outages" * bool(rest)
        for first, *rest in sides(view)
    )
    return "".join(f"{text}." for text in found)


def advice(view: View) -> Iterator[str]:
    """Where no rule would help."""
    study, lacking = view.study, [(node, one) for node, one in _every(view) if one.reach is None]
    if short := [(node, one) for node, one in lacking if one.mw > 0]:
        node, when = short[0][0], "both" if study.shedding else "after"
        if study.shedding and study.shedding.when != "before":
            yield f"Too little generation is left {node.when}: add some."
        else:
            price = f"{study.shedding.price:g}" if study.shedding else "1000"
            yield (
                f"Too little generation is left {node.when}. Add some or, to see how much load must go, try --shedding "
                f'price={price},when={when} (in Python, shedding=Shedding({price}, "{when}")).'
            )
    if surplus := [node for node, one in lacking if one.mw < 0]:
        yield f"Generators cannot go low enough {surplus[0].when}: trip one with that outage, or lower its p_min."


def held_back(view: View) -> tuple[str, int]:
    """A sentence on the outages where only the rule is in the way, and the MW that each unit needs to move."""
    own_rule = {outage.label for outage in view.study.nodes if outage.coupling is not None}
    held = [(node.name, one.reach) for node, one in _every(view) if one.reach is not None and node.name not in own_rule]
    if not held:
        return "", 0
    outages = counted(len({name for name, _ in held}), "outage")
    text = f"The generators have the room to cover {outages}, but the rule keeps them from using it."
    return text, math.ceil(_MARGIN * max(reach for _, reach in held))
