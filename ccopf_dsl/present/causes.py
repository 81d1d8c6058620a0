"""Failing outages grouped by cause, and the settings that would help."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from ccopf_dsl.describe.coupling import SameDispatch
from ccopf_dsl.describe.nodes import emergency_of
from ccopf_dsl.present import shortfall
from ccopf_dsl.present.layout import columns, section
from ccopf_dsl.present.numbers import counted
from ccopf_dsl.present.view import Node, View
from ccopf_dsl.verify.violation import Violation

REACTIVE, ACTIVE = "only reactive limits of generators", "only active limits of generators"
UNITS, OVERLOADS, VOLTAGES = "only active and reactive limits of generators", "only overloads", "only voltage limits"
INHERITED, MIXED = "only limits that the base state breaks already", "limits of other or several kinds"
CARRIED = "only limits that an earlier outage breaks already"
UNCOVERED, COLLAPSED = "an imbalance that the units which may move cannot cover", "no steady state"
_CAUSES = {"q_min": REACTIVE, "q_max": REACTIVE, "p_min": ACTIVE, "p_max": ACTIVE}
_CAUSES |= {"flow": OVERLOADS, "current": OVERLOADS, "vm_min": VOLTAGES, "vm_max": VOLTAGES}
_FEW = 3
"""So few failures need no grouping."""
# A limit is seldom eased by more than these, even for minutes.
_MOST_RATING, _MOST_BAND = 1.3, 0.05


def grouped(view: View, *, shown: bool = False) -> dict[str, list[tuple[Node, list[Violation]]]]:
    """By cause, the most frequent first: each failing outage, and the violations that it adds or makes worse."""
    periods, groups = defaultdict(list), defaultdict(list)
    for node in view.failures:
        if node.listed or not shown:
            periods[node.name].append(node)
    for nodes in periods.values():
        own = [one for node in nodes for one in (node.added_shown if shown else node.added)]
        groups[_cause(nodes, own)].append((nodes[0], own))
    return dict(sorted(groups.items(), key=lambda pair: -len(pair[1])))


def _cause(nodes: list[Node], own: list[Violation]) -> str:
    worst, causes = nodes[0], {_CAUSES.get(kind, MIXED) for kind in {one.kind for one in own}}
    if any(node.state.shortfall for node in nodes):
        return UNCOVERED
    if not worst.state.solved:
        return COLLAPSED
    if not causes:
        return INHERITED if worst.parent is worst.tree.base else CARRIED
    return causes.pop() if len(causes) == 1 else UNITS if causes == {ACTIVE, REACTIVE} else MIXED


def _in_base(view: View) -> list[Violation]:
    return [one for tree in view.trees for one in tree.result.base.violations]


def main_cause(view: View) -> str:
    """Such as "532 of the 548 failures are only reactive limits of generators."; empty if none is behind half."""
    counts = {cause: len(members) for cause, members in grouped(view).items()}
    cause, total = next(iter(counts), MIXED), sum(counts.values())
    if total <= _FEW or cause == MIXED or 2 * counts[cause] < total:
        return ""
    text = f"{counts[cause]:,} of the {total:,} failures {'are' if cause.startswith('only') else 'have'} {cause}"
    if cause == INHERITED:
        broken = _in_base(view)
        reactive = sum(_CAUSES.get(one.kind) == REACTIVE for one in broken)
        if 2 * reactive > len(broken):
            text += f", {'mostly ' * (reactive < len(broken))}reactive limits of generators"
    return f"{text}."


def rows(view: View) -> list[tuple[str, str]]:
    """How many outages have each cause, and the elements that it is mostly about."""
    groups, found = grouped(view, shown=True), []
    for cause, members in groups.items():
        blamed = Counter(element for _, own in members for element in dict.fromkeys(one.element for one in own))
        examples = {one.element: one for _, own in members for one in own}
        most = [f"{view.names.element(examples[name])} in {n:,}" for name, n in blamed.most_common(2) if n > 1]
        found.append((f"{len(members):,}", cause + f": {', '.join(most)}" * bool(most)))
    return found if sum(map(len, groups.values())) > _FEW else []


def listing(view: View) -> list[str]:
    return section("Failing outages by cause", columns(rows(view), "><"))


def advice(view: View) -> list[str]:
    """Flags and arguments to paste, each only where some failures have the cause that it removes."""
    if view.study.stages:  # Each stage has its own rule and limits, so the study's flags would be refused.
        return [*shortfall.advice(view)]
    return [*shortfall.advice(view), *_rule_advice(view), *(() if _in_base(view) else _limit_advice(view))]


def _rule_advice(view: View) -> Iterator[str]:
    rule, (held, mw), found = view.study.coupling, shortfall.held_back(view), []
    # The command line joins two rules, so that both would hold.
    instead = " in place of your rule" * (rule != SameDispatch())
    # Participation factors may leave out the very units that have the room.
    if held and isinstance(rule, SameDispatch) and not view.study.network.tables.generators["participation"].any():
        found.append(held)
    elif held:
        yield f"{held} Try --coupling redispatch:mw={mw}{instead} (in Python, coupling=Redispatch(mw={mw}))."
    if isinstance(rule, SameDispatch):
        groups = grouped(view)
        holds, alone = rule.voltage == "hold", rule.balance == "reference"
        helped = {REACTIVE: holds, ACTIVE: alone, UNITS: holds and alone}
        if holds and view.is_check and any(_CAUSES.get(one.kind) == REACTIVE for one in _in_base(view)):
            found.append("Generators pass their reactive limits before any outage.")
        elif count := sum(len(groups.get(cause, ())) for cause in helped if helped[cause]):
            found.append(f"Only generators' limits fail in {counted(count, 'outage')}.")
    if found:
        why = "Real regulators give way at a reactive limit, and governors share an imbalance"
        yield f"{' '.join(found)} {why}: try --coupling automatic{instead} (in Python, coupling=Automatic())."


def trifles(view: View) -> Iterator[str]:
    """Where a limit that is broken already fills the lists."""
    serious = {
        node.name
        for node in view.failures
        if not node.state.solved or any(not node.before(v) or node.worsening(v) >= 1 for v in node.added)
    }
    if not view.threshold.given and (count := len(view.failing) - len(serious)) > _FEW:
        yield (
            f"{count:,} failing outages add less than 1% to limits that are broken already. To list only the others, "
            'add --threshold worsening=1 (in Python, threshold={"worsening": 1}).'
        )


def _limit_advice(view: View) -> Iterator[str]:
    study, groups = view.study, grouped(view)
    own_limits = {one.label for one in study.nodes if emergency_of(study, one) != emergency_of(study, None)}

    def can_pass(node: Node) -> bool:
        """Not if it keeps violations of its parent, or if the flag leaves its limits as they are."""
        return not (node.only_priced or (node.parent and node.parent.fails) or node.name in own_limits)

    worst = {cause: [own for node, own in groups.get(cause, ()) if can_pass(node)] for cause in (OVERLOADS, VOLTAGES)}
    branches, buses = study.network.tables.branches, study.network.tables.buses
    if study.emergency_rating == 1 and not (branches["emergency_rating"] > 0).any():
        needs = [max(one.value / one.limit for one in own) for own in worst[OVERLOADS]]
        yield from _eased("rating", needs, _MOST_RATING, "ratings")
    if not study.emergency_voltage and not ((buses["emergency_vm_min"] > 0) | (buses["emergency_vm_max"] > 0)).any():
        yield from _eased(
            "voltage", [max(one.amount for one in own) for own in worst[VOLTAGES]], _MOST_BAND, "voltages"
        )


def _eased(name: str, needs: list[float], most: float, limits: str) -> Iterator[str]:
    if within := [need for need in needs if need <= most]:
        value = f"{math.ceil(100 * max(within)) / 100:g}"
        yield (
            f"If emergency {limits} are allowed, --emergency-{name} {value} (in Python, emergency_{name}={value}) "
            f"lets {counted(len(within), 'more outage')} pass at this dispatch."
        )
