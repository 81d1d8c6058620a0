"""Remedies in words."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve

from ccopf_dsl.present import shortfall, wording
from ccopf_dsl.present.layout import section
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.numbers import counted, number, percent
from ccopf_dsl.present.view import Node, Tree, View
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import Action, Remedy, StateResult, Verdict

_MOST_STEPS = 4
_KINDS = {"switch": "by switching", "redispatch": "by redispatch", "shed": "by shedding load"}


class Story(NamedTuple):
    state: StateResult
    lost: str
    trouble: str
    advice: str
    """What to do, or what was tried."""


def with_texts(result: Answer) -> Answer:
    """With each remedy's `text`."""
    names = Names(result.study)
    states = (
        evolve(state, remedy=evolve(state.remedy, text=_sentence(names, state, state.remedy)))
        if state.remedy
        else state
        for state in result.states
    )
    return evolve(result, states=tuple(states))


def _sentence(names: Names, state: StateResult, remedy: Remedy) -> str:
    text = instructions(names, remedy.actions)
    if (restored := state.lost_load - remedy.lost_load) > 1e-9:
        whole = f"{number(state.lost_load)} MW"
        text += f" to restore {f'{number(restored)} of the {whole} lost' if remedy.lost_load else f'all {whole}'}"
    elif remedy.lost_load:
        text += f"; {number(remedy.lost_load)} MW stay cut off"
    after = (
        f"highest loading is then {percent(remedy.worst_loading)}, and the lowest voltage"
        if remedy.worst_loading
        else "lowest voltage is then"
    )
    return f"{text[0].upper()}{text[1:].removesuffix('.')}. The {after} {np.nanmin(remedy.operating.vm):.3f} p.u."


def instructions(names: Names, actions: Sequence[Action]) -> str:
    verbs = dict.fromkeys(one.action for one in actions)
    return "; ".join(_steps(names, [one for one in actions if one.action == verb]) for verb in verbs)


def _steps(names: Names, actions: Sequence[Action]) -> str:
    """Of one kind: the largest by name, and a count of the others."""
    verb, shown = actions[0].action, actions[: _MOST_STEPS if len(actions) <= _MOST_STEPS else _MOST_STEPS - 1]
    rest = actions[len(shown) :]
    size = number(sum(abs(one.after - one.before) for one in rest))
    if verb in ("open", "close"):
        return f"{verb} {_and([names.branch(one.id) for one in actions])}"
    if verb == "fire":
        return _and([f"scheme {one.id!r} fires" for one in actions])
    if verb == "shed":
        parts = [f"{_exact(one.before - one.after)} MW at {names.bus(one.id)}" for one in shown]
        return "shed " + _and([*parts, *[f"{size} MW at {len(rest):,} more buses"] * bool(rest)])
    if verb == "output":
        parts = [
            f"{'raise' if one.after > one.before else 'lower'} {names.generator(one.id)} "
            f"by {number(abs(one.after - one.before))} MW to {_exact(one.after)} MW"
            for one in shown
        ]
        return _and([*parts, *[f"move {len(rest):,} more by {size} MW in all"] * bool(rest)])
    decimals, unit = (4, "p.u.") if verb == "voltage" else (0, "MVAr")
    if verb in ("voltage", "reactive"):
        parts = [f"{names.generator(one.id)} to {_exact(one.after, decimals)} {unit}" for one in shown]
    else:
        parts = [f"{verb} {one.id} to {_exact(one.after)}" for one in shown]
    return "set " + _and([*parts, *[f"{len(rest):,} more as the table of actions lists"] * bool(rest)])


def _exact(value: float, least_decimals: int = 0) -> str:
    """With every decimal, because this very figure is the one that was checked."""
    return np.format_float_positional(round(value, 11) + 0.0, min_digits=least_decimals).removesuffix(".")


def _and(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def sought(tree: Tree) -> list[Node]:
    """The states that a remedy was sought for: the failing ones, the worst first, then by the load that they lose."""
    nodes = [node for node in tree.nodes.values() if node.state.remedy or node.state.tried]
    nodes = [node for node in nodes if node.listed or node.state.lost_load > 0]
    return sorted(nodes, key=lambda node: (not node.fails, node.severity, -node.state.lost_load))


def story(node: Node) -> Story:
    state, more = node.state, len(node.shown) - 1
    trouble = [shortfall.brief(node)] * bool(state.shortfall) + [wording.collapse_text(state)] * (not state.solved)
    trouble += [wording.marked_text(node, one) for one in node.shown[:1]]
    trouble += [counted(more, "more limit is", "more limits are") + " broken"] * (more > 0)
    trouble += [f"{number(state.lost_load)} MW of load is cut off"] * (state.lost_load > 0)
    tried = "; ".join(state.tried)
    none = f"No remedy{tried.removeprefix('nothing')}." if tried.startswith("nothing") else ""
    advice = state.remedy.text if state.remedy else none or f"No remedy was found. Tried: {tried}."
    return Story(state, node.tree.names.lost(state.name), "; ".join(trouble), advice)


def tally(view: View) -> str:
    """Such as "9 of 10 failing outages have a remedy: 3 by switching and 6 by redispatch."; or empty."""
    states, sentences = [node.state for node in view.outages if node.state.remedy or node.state.tried], []
    if failing := [state for state in states if state.verdict != Verdict.SECURE]:
        kinds = Counter[str](state.remedy.kind for state in failing if state.remedy)
        ways = [f"{kinds[kind]:,} {words}" for kind, words in _KINDS.items() if kind in kinds]
        verb = "has" if 1 in (kinds.total(), len(failing)) else "have"
        share = f"{kinds.total():,} of {counted(len(failing), 'failing outage')}"
        sentences.append(f"{share} {verb} a remedy{f': {_and(ways)}' if ways else ''}.")
    if losing := [state for state in states if state.lost_load > 0]:
        restored = sum(state.remedy is not None and state.remedy.lost_load < state.lost_load for state in losing)
        sentences.append(f"Closing a branch restores lost load after {restored:,} of {counted(len(losing), 'outage')}.")
    return " ".join(sentences)


def alike(tree: Tree) -> list[list[Node]]:
    """Each outage that has a remedy alone, and together those for which the same was tried in vain."""
    groups: dict[object, list[Node]] = {}
    for node in sought(tree):
        groups.setdefault(node.name if node.state.remedy else node.state.tried, []).append(node)
    return list(groups.values())


def others_text(nodes: list[Node]) -> str:
    """What follows the advice for the first of a group."""
    names = wording.listed([node.name for node in nodes[1:]])
    return f" The same goes for {counted(len(nodes) - 1, 'more outage')}: {names}." * (len(nodes) > 1)


def listing(view: View, most: int = 5) -> list[str]:
    groups, lines = alike(view.worst), []
    for nodes in groups[:most]:
        _, _, trouble, advice = story(nodes[0])
        lines += [f"  {nodes[0].label}: {trouble}", f"    {advice}{others_text(nodes)}"]
    return section(
        "Remedies", lines, sum(map(len, groups[most:])), "; see remedy_table(), or remedies.csv from --tables"
    )
