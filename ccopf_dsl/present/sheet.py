"""The operator's sheet: what to do by when after each outage, and what a second outage would then break."""

from collections import defaultdict
from typing import NamedTuple

from ccopf_dsl.describe.nodes import Action
from ccopf_dsl.present import wording
from ccopf_dsl.present.layout import columns, section
from ccopf_dsl.present.numbers import percent
from ccopf_dsl.present.remedies import instructions
from ccopf_dsl.present.rows import Rows
from ccopf_dsl.present.view import Node, Tree, View

_MOST_OUTAGES = 5


class Timeline(NamedTuple):
    """The states of one outage, by the name of their stage. Without stages it has one, with no name."""

    outage: str
    stages: dict[str, Node]

    @property
    def label(self) -> str:
        first = next(iter(self.stages.values()))
        lost = first.tree.names.lost(first.name)
        return self.outage + f" ({lost})" * bool(lost) + first.tree.at

    @property
    def urgency(self) -> tuple[bool, float, int]:
        actions = [one for node in self.stages.values() for one in node.state.actions]
        mw = sum(abs(one.after - one.before) for one in actions if one.action in ("output", "shed"))
        return any(node.fails for node in self.stages.values()), mw, len(actions)


def timeline(tree: Tree, name: str) -> Timeline:
    """Of the outage with this name, or of the one that this state belongs to. It has no stages if there is none."""
    study, (outage, _, stage) = tree.result.study, name.rpartition("@")
    outage = outage if stage in (one.name for one in study.stages + study.then_stages) else name
    found = (
        {one.name: node for one in stages if (node := tree.nodes.get(f"{outage}@{one.name}"))}
        for stages in (study.stages, study.then_stages)
    )
    return Timeline(outage, max(found, key=len) or ({"": tree.nodes[name]} if name in tree.nodes else {}))


def timelines(tree: Tree) -> list[Timeline]:
    """Of each outage that needs an action, and of each first outage that fails a stage. The most urgent come first."""
    staged = bool(tree.result.study.stages)
    firsts = {
        f"{one.label}@{stage.name}" for one in tree.result.study.contingencies for stage in tree.result.study.stages
    }
    nodes = (
        node for node in tree.nodes.values() if node.state.actions or (staged and node.fails and node.name in firsts)
    )
    found = {(line := timeline(tree, node.name)).outage: line for node in nodes}
    return sorted(found.values(), key=lambda line: line.urgency, reverse=True)


def to_do(*nodes: Node) -> str:
    """The actions that lead to these states, in words; empty if there are none."""

    def rounded(one: Action) -> Action:
        decimals = 3 if one.action in ("output", "reactive", "shed") else 5
        return one._replace(before=round(one.before, decimals), after=round(one.after, decimals))

    texts = (instructions(node.tree.names, [*map(rounded, node.state.actions)]) for node in nodes)
    return "; then ".join(filter(None, texts))


def trouble(node: Node) -> str:
    """The worst that is wrong in this state; empty if nothing is."""
    if not node.state.solved:
        return wording.collapse_text(node.state) if node.fails else "not solved"
    return wording.marked_text(node, node.state.violations[0]) if node.fails else ""


def loading_text(node: Node) -> str:
    return percent(node.state.worst_loading) if node.state.worst_loading else ""


def stage_rows(tree: Tree) -> Rows:
    rows = (
        (line.outage, stage, node.name, str(node.state.verdict), node.state.worst_loading, to_do(node), trouble(node))
        for line in timelines(tree)
        for stage, node in line.stages.items()
    )
    return Rows(["outage", "stage", "state", "verdict", "worst_loading", "actions", "breaks"], rows)


class Sequel(NamedTuple):
    """A first outage, and how its second outages fare."""

    first: Timeline
    seconds: int
    failing: int
    worst: Node

    @property
    def worst_name(self) -> str:
        last = [*self.first.stages.values()][-1]
        return timeline(last.tree, self.worst.name).outage.removeprefix(f"{last.name}/")


def sequels(tree: Tree) -> list[Sequel]:
    """For each first outage that has a second one, the worst first."""
    study, below, found = tree.result.study, defaultdict(list), []
    firsts = [timeline(tree, one.label) for one in study.contingencies] if study.then else []
    lasts: dict[str | None, Timeline] = {[*line.stages.values()][-1].name: line for line in firsts}
    second: dict[str | None, Node] = {}
    for node in tree.nodes.values() if firsts else ():
        if (parent := node.state.parent) in lasts or parent in second:
            second[node.name] = second.get(parent, node)
            below[second[node.name].state.parent].append(node)
    for last, nodes in below.items():
        failing = [node for node in nodes if node.fails]
        worst = min(failing, key=lambda node: node.severity, default=None)
        counts = (len({second[node.name] for node in among}) for among in (nodes, failing))
        found.append(Sequel(lasts[last], *counts, worst or max(nodes, key=lambda node: node.state.worst_loading or 0)))  # type: ignore[call-arg, arg-type]
    return sorted(found, key=lambda one: (not one.failing, one.worst.severity, -(one.worst.state.worst_loading or 0)))


def sequel_rows(tree: Tree) -> Rows:
    rows = (
        (
            *(one.first.outage, to_do(*one.first.stages.values()), one.seconds, one.failing, one.worst_name),
            *(str(one.worst.state.verdict), one.worst.state.worst_loading, trouble(one.worst), one.worst.name),
        )
        for one in sequels(tree)
    )
    return Rows(
        ["outage", "adjustment", "second_outages", "failing", "worst", "verdict", "worst_loading", "breaks", "state"],
        rows,
    )


def listing(view: View) -> list[str]:
    found, lines = timelines(view.worst), []
    for line in found[:_MOST_OUTAGES]:
        rows = [
            (stage, loading_text(node), "; but ".join(filter(None, [to_do(node) or "no action", trouble(node)])))
            for stage, node in line.stages.items()
        ]
        lines += [f"  {line.label}", *(f"  {row}" for row in columns(rows, "<><"))]
    title = f"What to do after an outage{view.worst.at}, and the highest loading in % of each stage's rating"
    return section(title, lines, len(found) - _MOST_OUTAGES, "; see stage_table()")


def sequel_listing(view: View) -> list[str]:
    found = sequels(view.worst)
    rows = [
        (one.first.outage, f"{one.failing:,} of {one.seconds:,}", one.worst_name, trouble(one.worst) or "nothing")
        for one in found[:_MOST_OUTAGES]
    ]
    lines = (
        columns([("first outage", "second outages that fail", "the worst", "it breaks"), *rows], "<><<") if rows else []
    )
    return section(f"Second outages{view.worst.at}", lines, len(found) - len(rows), "; see second_outage_table()")
