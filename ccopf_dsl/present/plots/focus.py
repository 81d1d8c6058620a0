"""Which state a plot shows, and which of its elements break or rest against a limit."""

import re

from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.present import binding
from ccopf_dsl.present.numbers import counted
from ccopf_dsl.present.threshold import Given
from ccopf_dsl.present.view import Node, View, once
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import Verdict


def view_of(result: Answer, threshold: Given = None) -> View:
    if not isinstance(result, Answer):
        raise InputError(f"a plot needs a Result, not a {type(result).__name__}; give what solve() or check() returns")
    return View(result, threshold)


def ranked(view: View) -> list[Node]:
    """The outages to list, most severe first; those that pass go by shadow price, lost load and then voltage move."""
    places: dict[Node, int] = {}
    for node, limit in binding.ranked(view):
        if limit.kind != "coupling":
            places.setdefault(node, len(places))
    failing = {node.name for node in view.failing}
    others = [node for node in view.outages if node.listed and node.name not in failing]
    others.sort(
        key=lambda node: (
            not node.state.solved,
            places.get(node, len(places)),
            -node.state.lost_load,
            -voltage_move(node),
        )
    )
    return [*view.listed_failing, *once(others)]


def place(named: str) -> str:
    """Of a name such as "line 5 (A to B 138 kV)": "A–B". Empty if it holds only ids, which the plot has already."""
    words = re.sub(r",? ?[\d./]+ kV", "", named.partition(" (")[2].removesuffix(")"))
    is_named = re.search(r"[^\W\d]", re.sub(r"\bbus \S+|\b(to|at|more)\b", "", words))
    return words.replace(" to ", "–").removeprefix("at ") if is_named else ""


def state_lines(node: Node) -> tuple[str, str]:
    """Such as "543: line 549", and below that "A–B"."""
    what, comma, where = place(node.label).partition(", ")
    return (f"{node.name}: {what}", where) if comma else (node.name, what)


def voltage_move(node: Node) -> float:
    return abs(node.state.largest_vm_move.amount) if node.state.largest_vm_move else 0.0


def chosen(view: View, which: str | Outage | None) -> Node:
    """The state asked for, or else the one that most needs a look and has a steady state to show."""
    tree = view.worst
    if which is not None:
        return tree.nodes[tree.result.state(which).name]
    if tree.base.state.verdict != Verdict.SECURE and (tree.base.shown or not tree.base.state.solved):
        return tree.base
    return next((node for node in ranked(view) if node.state.solved), tree.base)


def before_and_after(node: Node) -> list[Node]:
    """The state's parent, if it has one; then the state itself, if it was solved."""
    if not (nodes := [one for one in (node.parent, node) if one is not None and one.state.solved]):
        result = node.tree.result
        reason = result.reason or f"state {node.name} is {node.state.verdict}"
        raise InputError(f"this {result.status} result has no voltages or outputs to plot: {reason}")
    return nodes


def broken(node: Node, noun: str, *kinds: str) -> list[Id]:
    """The ids of the buses, branches or generators with a violation of one of these kinds, the worst first."""
    return list(dict.fromkeys(v.id for v in node.shown if v.kind in kinds and v.element == f"{noun} {v.id}"))


def unmarked(nodes: list[Node], *kinds: str) -> str:
    """A line that counts the violations, of these kinds or of all, which the threshold leaves unmarked; or empty."""
    hidden = [v for node in nodes for v in node.state.violations if v.kind in kinds or not kinds if not node.reaches(v)]
    return hides(len(hidden), "violation")


def hides(count: int, noun: str, plural: str = "") -> str:
    return f"\nthe threshold hides {counted(count, noun, plural)}" * bool(count)
