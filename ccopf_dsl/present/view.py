"""A result as every view reads it: a row of trees of states, and what of them is worth showing.

A study has one tree, and a schedule one for each period. Each node is compared with its own parent.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.description import Description
from ccopf_dsl.present import objective
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.threshold import Given, Threshold
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.schedule import ScheduleAnswer
from ccopf_dsl.results.state import FAILING, StateResult, Verdict, branch_figures
from ccopf_dsl.verify.violation import Violation


def is_overload(one: Violation) -> bool:
    return one.kind in ("flow", "current") and one.limit > 0


def carried(branches: dict[str, Any], study: Description) -> Floats:
    """What a violation of each branch's rating would have as its value."""
    if study.flow_limit == "current":
        return np.multiply(branches["loading"] / 100, branches["rating"])
    return np.maximum(*(np.hypot(branches[f"p_{end}"], branches[f"q_{end}"]) for end in ("from", "to")))


class Node:
    """One state, in its tree."""

    def __init__(self, tree: "Tree", state: StateResult) -> None:
        self.tree, self.state, self.name = tree, state, state.name
        self.fails = state.verdict in FAILING
        self.only_priced = objective.only_priced(tree.result, state)

    @property
    def parent(self) -> "Node | None":
        return None if self.state.parent is None else self.tree.nodes[self.state.parent]

    @property
    def label(self) -> str:
        """Such as "branch:5 (A to B)", and in a schedule "branch:5 (A to B) at 18:00"."""
        return self.tree.names.state(self.name) + self.tree.at

    @property
    def when(self) -> str:
        if self.state.parent is None:
            return f"in the base state{self.tree.at}"
        return f"{'in sample' if self.tree.names.is_sample(self.name) else 'after'} {self.label}"

    def is_priced(self, one: Violation) -> bool:
        return objective.is_priced(self.tree.result, self.state, one)

    @property
    def paid(self) -> float:
        """What its priced violations add to the objective."""
        return self.state.penalty and self.state.penalty * self.tree.result.weight(self.name)

    @cached_property
    def severity(self) -> tuple[bool, bool, float]:
        """Least for the worst: collapses, then by violations in p.u., and last those that are only priced."""
        return self.state.solved, self.only_priced, -sum(one.per_unit for one in self.state.violations)

    @cached_property
    def shown(self) -> list[Violation]:
        """The violations that reach the threshold: those without a price, then the others, each the worst first."""
        found = list(
            filter(self.reaches, self.state.violations) if self.tree.threshold.given else self.state.violations
        )
        return sorted(found, key=self.is_priced) if self.tree.result.study.penalty else found

    @property
    def listed(self) -> bool:
        """Whether a list of states has anything to show of this one."""
        if self.fails:
            return bool(not self.state.solved or self.state.shortfall or self.shown)
        return not self.state.solved or (self.state.worst_loading or 0) >= self.tree.threshold.loading

    @cached_property
    def _broken(self) -> dict[tuple[str, str], Violation]:
        return {(one.element, one.kind): one for one in self.state.violations}

    def before(self, one: Violation) -> Violation | None:
        """The parent's violation of the same limit."""
        return None if (parent := self.parent) is None else parent._broken.get((one.element, one.kind))

    @cached_property
    def added(self) -> Sequence[Violation]:
        """The violations that are new, or worse than in the parent by more than the check's tolerance."""
        before, least = self.parent._broken if self.parent else {}, self.tree.result.tolerance
        pairs = ((one, before.get((one.element, one.kind))) for one in self.state.violations)
        return [one for one, old in pairs if old is None or _growth(one, old) * one.per_unit > least * one.amount]

    @cached_property
    def added_shown(self) -> Sequence[Violation]:
        return list(filter(self.reaches, self.added)) if self.tree.threshold.given else self.added

    def worsening(self, one: Violation) -> float:
        """From the parent state, in % of a branch's rating or of 1 p.u.; infinite in the base state."""
        if (parent := self.parent) is None:
            return np.inf
        size = one.limit if is_overload(one) else one.amount / one.per_unit
        if (old := self.before(one)) is not None:
            return 100 * _growth(one, old) / size
        if is_overload(one):  # The loading rises without the flow where one of a branch's parallel circuits is lost.
            flow, loading = parent.figure(one, "flow"), parent.figure(one, "loading")
            return float(np.fmax(100 * (one.value - flow) / size, 100 * one.value / size - loading))
        growth = _side(one) * (one.value - parent.level(one))
        return 100 * (one.amount if np.isnan(growth) else growth) / size

    def reaches(self, one: Violation) -> bool:
        """Written so that a NaN is shown."""
        loading, worsening = self.tree.threshold
        light = is_overload(one) and 100 * one.value / one.limit < loading
        return not (light or (worsening and self.worsening(one) < worsening))

    def figure(self, one: Violation, quantity: str) -> float:
        """This state's figure at the element of another state's violation; NaN if that is not known."""
        table, values = self._quantities.get(quantity, (None, None))
        known = table and one.element == f"{table.noun} {one.id}" and one.id in table
        return values[table.position[one.id]] if known else np.nan

    def level(self, one: Violation) -> float:
        """This state's figure for the `value` of another state's violation."""
        return self.figure(one, "flow" if is_overload(one) else one.kind.removesuffix("_min").removesuffix("_max"))

    @cached_property
    def _quantities(self) -> dict[str, tuple[Any, Any]]:
        study, at, branches = self.tree.result.study, self.state.operating, branch_figures(self.state)
        tables, flow = study.network.tables, carried(branches, study)
        return {
            "flow": (tables.branches, flow),
            "loading": (tables.branches, branches["loading"]),
            "angle": (tables.branches, branches["angle"]),
            "vm": (tables.buses, at.vm),
            "p": (tables.generators, at.p),
            "q": (tables.generators, at.q),
        }


def _growth(one: Violation, old: Violation) -> float:
    """The value counts as well as the excess, since a limit may be wider after an outage."""
    return max(_side(one) * (one.value - old.value), one.amount - old.amount)


def _side(one: Violation) -> int:
    """1 at an upper limit, and -1 at a lower one."""
    return 1 if one.value > one.limit else -1


class _Nodes(dict[str, Node]):
    """The states that a result holds, by name. Any other state is found again when it is asked for."""

    def __init__(self, tree: "Tree") -> None:
        super().__init__((state.name, Node(tree, state)) for state in tree.result.states)
        self._tree = tree

    def __missing__(self, name: str) -> Node:
        return Node(self._tree, self._tree.result.state(name))


class Tree:
    """A study's result, or one period's."""

    def __init__(self, result: Answer, period: str | None, names: Names, threshold: Threshold) -> None:
        self.result, self.period, self.names, self.threshold = result, period, names, threshold
        self.at = "" if period is None else f" at {period}"
        self.nodes = _Nodes(self)
        self.base = self.nodes[result.base.name]


class View:
    def __init__(self, result: Answer | ScheduleAnswer, threshold: Given = None) -> None:
        self.result, self.threshold = result, Threshold.of(threshold)
        self.schedule = result if isinstance(result, ScheduleAnswer) else None
        row = [(result, None)] if isinstance(result, Answer) else list(zip(result.periods, result.names, strict=True))
        self.study = row[0][0].study
        self.names = Names(self.study)
        self.trees = [Tree(one, period, self.names, self.threshold) for one, period in row]
        self.held = [node for tree in self.trees for node in tree.nodes.values()]
        self.nodes = self.held[: len(self.study.nodes) + 1] if self.study.uncertainty else self.held
        """Those of the forecast. The states in samples may fail within the risk, so `risk.py` speaks for them."""
        self.outages = [node for node in self.nodes if node.state.parent is not None]
        self.is_check = result.backend in ("check", "monte-carlo")
        """Whether the result is of given set-points, so that nothing was optimised."""
        self.is_nearest = result.status == Status.INFEASIBLE and not self.is_check
        """Whether a base state is only the nearest to one within limits."""

    @cached_property
    def worst(self) -> Tree:
        """The only tree, or that of the worst period."""

        def trouble(tree: Tree) -> tuple[bool, bool, float]:
            one = tree.result
            failing = one.status == Status.INFEASIBLE, one.status == Status.INSECURE
            return *failing, one.base.total_violation + one.total_violation

        return max(self.trees, key=trouble)

    @cached_property
    def failures(self) -> list[Node]:
        """Every outage that fails, in every period, the worst first."""
        return sorted((node for node in self.outages if node.fails), key=lambda node: node.severity)

    @cached_property
    def failing(self) -> list[Node]:
        """Each outage that fails, in its worst period."""
        return once(self.failures)

    @cached_property
    def listed_failing(self) -> list[Node]:
        return once(node for node in self.failures if node.listed)

    def failing_trees(self, node: Node) -> list[Tree]:
        """Those in which this state fails."""
        return [tree for tree in self.trees if tree.nodes[node.name].fails]

    @cached_property
    def cutting(self) -> list[Node]:
        """The outages that cut off more buses than their parents, or take more load away; the most load first."""
        stars, found = {bus.id for bus in self.study.network.buses if bus.star_point}, []
        for node in self.outages:
            state, parent = node.state, (node.parent or node).state
            lost = set(state.dead_buses) - set(parent.dead_buses) - stars or state.lost_load > parent.lost_load + 1e-9
            if state.verdict != Verdict.SKIPPED and (lost or state.load_change < parent.load_change - 1e-9):
                found.append(node)
        return once(sorted(found, key=lambda node: (-node.state.lost_load, -len(node.state.lost_generators))))

    @cached_property
    def losing(self) -> list[Node]:
        """Those of them after which load is cut off."""
        return [node for node in self.cutting if node.state.lost_load > 0]

    @cached_property
    def in_base(self) -> list[tuple[Node, Violation]]:
        """What is shown of the base state's violations, each limit in its worst period."""
        found = [(tree.base, one) for tree in self.trees for one in tree.base.shown]
        worst: dict[tuple[str, str], tuple[Node, Violation]] = {}
        for node, one in sorted(found, key=lambda pair: (pair[0].is_priced(pair[1]), -pair[1].per_unit)):
            worst.setdefault((one.element, one.kind), (node, one))
        return list(worst.values())


def once(nodes: Iterable[Node]) -> list[Node]:
    """Of the nodes that are one state in several periods, the first."""
    first: dict[str, Node] = {}
    for node in nodes:
        first.setdefault(node.name, node)
    return list(first.values())
