"""Failing outages grouped by cause, and the settings that would help."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from ccopf_dsl.describe.coupling import SameDispatch
from ccopf_dsl.present import objective, wording
from ccopf_dsl.present.layout import columns, section
from ccopf_dsl.present.names import Names
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import StateResult
from ccopf_dsl.verify.violation import Violation

REACTIVE, ACTIVE = "only reactive limits of generators", "only active limits of generators"
UNITS, OVERLOADS, VOLTAGES = "only active and reactive limits of generators", "only overloads", "only voltage limits"
INHERITED, MIXED = "only limits that the base state breaks already", "limits of other or several kinds"
_CAUSES = {"q_min": REACTIVE, "q_max": REACTIVE, "p_min": ACTIVE, "p_max": ACTIVE}
_CAUSES |= {"flow": OVERLOADS, "current": OVERLOADS, "vm_min": VOLTAGES, "vm_max": VOLTAGES}
_FEW = 3
"""So few failures need no grouping."""
# A limit is seldom eased by more than these, even for minutes.
_MOST_RATING, _MOST_BAND = 1.3, 0.05


def grouped(result: Answer) -> dict[str, list[tuple[StateResult, list[Violation]]]]:
    """By cause, the most frequent first: each failing outage, and the limits that it adds to the base state's."""
    before, groups = {(one.element, one.kind) for one in result.base.violations}, defaultdict(list)
    for state in wording.failing_states(result):
        own = [one for one in state.violations if (one.element, one.kind) not in before]
        causes = {_CAUSES.get(one.kind, MIXED) for one in own} or {INHERITED if state.solved else "no steady state"}
        cause = causes.pop() if len(causes) == 1 else UNITS if causes == {ACTIVE, REACTIVE} else MIXED
        groups[cause].append((state, own))
    return dict(sorted(groups.items(), key=lambda pair: -len(pair[1])))


def main_cause(result: Answer) -> str:
    """Such as "532 of the 548 failures are only reactive limits of generators."; empty if none is behind half."""
    counts = {cause: len(members) for cause, members in grouped(result).items()}
    cause, total = next(iter(counts), MIXED), sum(counts.values())
    if total <= _FEW or cause == MIXED or 2 * counts[cause] < total:
        return ""
    text = f"{counts[cause]:,} of the {total:,} failures {'are' if cause.startswith('only') else 'have'} {cause}"
    if cause == INHERITED:
        reactive = sum(_CAUSES.get(one.kind) == REACTIVE for one in result.base.violations)
        if 2 * reactive > len(result.base.violations):
            text += f", {'mostly ' * (reactive < len(result.base.violations))}reactive limits of generators"
    return f"{text}."


def rows(result: Answer) -> list[tuple[str, str]]:
    """How many outages have each cause, and the elements that it is mostly about."""
    groups, names, found = grouped(result), Names(result.study), []
    for cause, members in groups.items():
        blamed = Counter(element for _, own in members for element in dict.fromkeys(one.element for one in own))
        examples = {one.element: one for _, own in members for one in own}
        most = [
            f"{names.element(examples[element])} in {count:,}" for element, count in blamed.most_common(2) if count > 1
        ]
        found.append((f"{len(members):,}", cause + f": {', '.join(most)}" * bool(most)))
    return found if sum(map(len, groups.values())) > _FEW else []


def listing(result: Answer) -> list[str]:
    return section("Failing outages by cause", columns(rows(result), "><"))


def advice(result: Answer) -> Iterator[str]:
    """Flags and arguments to paste, each only where some failures have the cause that it removes."""
    yield from rule_advice(result)
    if not result.base.violations:
        yield from _limit_advice(result)


def rule_advice(result: Answer) -> Iterator[str]:
    if isinstance(rule := result.study.coupling, SameDispatch):
        groups = grouped(result)
        holds, alone = rule.voltage == "hold", rule.balance == "reference"
        helped = {REACTIVE: holds, ACTIVE: alone, UNITS: holds and alone}
        count = sum(len(groups.get(cause, ())) for cause in helped if helped[cause])
        # The command line joins two rules, so that both would hold.
        instead = " in place of your rule" * (rule != SameDispatch())
        paste = f"try --coupling automatic{instead} (in Python, coupling=Automatic())."
        why = "Real regulators give way at a reactive limit, and governors share an imbalance"
        if (
            holds
            and wording.is_check(result)
            and any(_CAUSES.get(one.kind) == REACTIVE for one in result.base.violations)
        ):
            yield f"Generators pass their reactive limits before any outage. {why}: {paste}"
        elif count:
            yield f"Only generators' limits fail in {wording.counted(count, 'outage')}. {why}: {paste}"


def _limit_advice(result: Answer) -> Iterator[str]:
    study, groups = result.study, grouped(result)
    worst = {
        cause: [own for state, own in groups.get(cause, ()) if not objective.only_priced(result, state)]
        for cause in (OVERLOADS, VOLTAGES)
    }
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
            f"lets {wording.counted(len(within), 'more outage')} pass at this dispatch."
        )
