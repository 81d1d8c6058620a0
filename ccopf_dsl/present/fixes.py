"""The few things behind most failures, in the order in which a planner would take them on."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ccopf_dsl.present import objective, wording
from ccopf_dsl.present.layout import section
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.numbers import counted, number
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import StateResult
from ccopf_dsl.verify.violation import Violation

MOST = 5
TITLE = "What to fix first"
_MOST_IN_BASE = 3

_REACTIVE = ("generators", "reactive limits")

_Breach = tuple[Violation, StateResult]


class Fix(NamedTuple):
    what: str
    when: str
    """The rest of the sentence."""


class Fixes(NamedTuple):
    items: list[Fix]
    note: str
    """How much of the trouble they account for."""


def fixes(result: Answer) -> Fixes:
    """What the base state breaks, then collapses, then the limits behind most failures, then the most load lost."""
    names, failing = Names(result.study), wording.failing_states(result)
    base, collapsed = list(_in_base(result, names)), [state for state in failing if not state.solved]
    collapses = [_collapse(result, names, collapsed)] if collapsed and result.base.solved else []
    limits = _ranked_limits(result, failing)
    losses = [_loss(names, state) for state in _unrestored(result)[:MOST]]
    room = MOST - len(collapses) - bool(losses)
    # What the base state chose to pay for matters less than a limit without a price.
    paid = objective.only_priced(result, result.base) and any(not objective.only_priced(result, s) for s in failing)
    base = [] if paid else base[: min(_MOST_IN_BASE, room - 1) if limits else room]
    limits = limits[: room - len(base)]
    items = [*base, *collapses, *(_limit(result, names, each) for each in limits), *losses][:MOST]
    involved = len({state.name for each in limits for _, state in each}) + len(collapsed)
    share = "all" if involved == len(failing) else f"{involved:,} of the"
    note = f"These take part in {share} {len(failing):,} failures."
    return Fixes(items, note if len(failing) > MOST and not base else "")


def listing(result: Answer) -> list[str]:
    items, note = fixes(result)
    lines = [f"  {k}. {what}{when}" for k, (what, when) in enumerate(items, 1)]
    return section(TITLE, lines + [f"  {note}"] * bool(lines and note))


def _in_base(result: Answer, names: Names) -> Iterator[Fix]:
    """One for each kind of limit."""
    found = wording.unpriced_first(result, result.base)
    counts, worst = Counter(one.kind for one in found), {one.kind: one for one in reversed(found)}
    where = "at the nearest point" if wording.is_nearest(result) else "in the base state"
    for kind, count in counts.items():
        others = f", the worst of {count:,} such violations" * (count > 1)
        yield Fix(wording.marked_text(result, result.base, worst[kind], names), f" {where}{others}")


def _collapse(result: Answer, names: Names, states: list[StateResult]) -> Fix:
    first, more = names.state(states[0].name), len(states) - 1
    if not more and (dark := states[0].starved_buses):
        load = f", with {number(states[0].lost_load)} MW of load" * (states[0].lost_load > 0)
        return Fix(f"{first} leaves no source", f" for {wording.buses_text(dark)}{load}")
    if not more:
        return Fix(f"{first} leaves no steady state", "")
    others = wording.listed([state.name for state in states[1:]], 3)
    return Fix(f"{len(states):,} outages leave no steady state", f": {first}, {others}")


def _ranked_limits(result: Answer, failing: list[StateResult]) -> list[list[_Breach]]:
    """Each next limit is the one that most outages break of those not yet accounted for.

    So one weak area does not fill the list with its neighbouring buses. Generators' reactive limits count as
    one, and account for nothing else: they are broken beside almost any other trouble.
    """
    before = {(one.element, one.kind) for one in result.base.violations}
    broken: dict[tuple[str, str], list[_Breach]] = defaultdict(list)
    for state in failing:
        for one in state.violations:
            if (limit := (one.element, one.kind)) not in before:
                broken[_REACTIVE if one.kind in ("q_min", "q_max") else limit].append((one, state))
    states = {limit: {state.name for _, state in each} for limit, each in broken.items()}
    size = {limit: sum(one.per_unit for one, _ in each) for limit, each in broken.items()}
    free = {limit: not objective.is_priced(result, each[0][1], each[0][0]) for limit, each in broken.items()}
    chosen: list[list[_Breach]] = []
    covered: set[str] = set()
    while states and len(chosen) < MOST:
        best = max(states, key=lambda limit: (free[limit], len(states[limit] - covered), size[limit]))
        own = states.pop(best)
        covered |= set() if best == _REACTIVE else own
        chosen.append(broken[best])
    return chosen


def _limit(result: Answer, names: Names, breaches: list[_Breach]) -> Fix:
    worst, state = max(breaches, key=lambda pair: pair[0].per_unit)
    when = f" after {names.state(state.name)}"
    outages, elements = len({one.name for _, one in breaches}), len({one.element for one, _ in breaches})
    if elements > 1:
        what = f"{elements:,} generators pass their reactive limits"
        most = f"{names.element(worst)}, by {number(worst.amount)} {worst.unit}"
        return Fix(what, f" after {counted(outages, 'outage')}; most of all {most}")
    when += f", the worst of {outages:,} outages" * (outages > 1)
    if worst.kind in ("flow", "current") and worst.limit > 0:
        step = 10.0 ** (math.floor(math.log10(worst.value)) - 2)
        when += f"; it needs {number(step * math.ceil(worst.value / step))} {worst.unit}"
    return Fix(wording.marked_text(result, state, worst, names), when)


def _unrestored(result: Answer) -> list[StateResult]:
    """Those that collapse are told as such."""
    losing = (state for state in wording.losing_states(result) if state.solved)
    return [state for state in losing if state.remedy is None or state.remedy.lost_load > 0]


def _loss(names: Names, state: StateResult) -> Fix:
    beyond = ", and no tie restores it all within limits" * bool(state.tried or state.remedy)
    return Fix(f"{number(state.lost_load)} MW of load is cut off", f" by {names.state(state.name)}{beyond}")
