"""The sentences that the summary, the explanation and the report share.

They hold users' names as given: escape them for a page, and pass them through `plain` for a terminal.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from ccopf_dsl.describe.values import listed as listed
from ccopf_dsl.present import objective
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.numbers import counted as counted
from ccopf_dsl.present.numbers import money as money
from ccopf_dsl.present.numbers import number as number
from ccopf_dsl.present.numbers import percent
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.prices import Binding
from ccopf_dsl.results.state import StateResult, Verdict
from ccopf_dsl.verify.violation import EQUATIONS, Violation

# Control characters, line separators, the marks that reorder text, and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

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
    "capability": "capability curve",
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

_ALONE = {
    "securable": "can be secured alone, so it conflicts with other outages",
    "not securable": "no dispatch was found that secures it, even alone",
    "proven not securable": "proven: no dispatch secures it, even alone",
    None: "not tried alone",
}


def plain(text: object) -> str:
    """One line that a terminal shows as it is: whatever would steer it is spelled out, as in "\\x1b"."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def limit_name(kind: str) -> str:
    """The words for the `kind` of a violation or a binding limit."""
    control, _, side = kind.rpartition("_")
    return _LIMITS.get(kind) or (_OF_A_CONTROL[side].format(control) if side in _OF_A_CONTROL else kind)


def violation_text(violation: Violation) -> str:
    """Such as "branch 5 is at 125% of 25 MVA" and "generator 2 is 4 MW above its maximum output of 40 MW"."""
    kind, element, unit = violation.kind, violation.element, violation.unit
    amount = f"{number(violation.amount)} {unit}"
    if kind in ("flow", "current") and violation.limit > 0:
        return f"{element} is at {level_text(violation)} of {number(violation.limit)} {unit}"
    if kind in ("vm_min", "vm_max"):
        side = "below" if kind == "vm_min" else "above"
        return f"{element} is at {level_text(violation)}, {side} its limit of {number(violation.limit)}"
    if kind in EQUATIONS or kind in ("coupling", "capability", "power_factor", "ramp"):
        return f"{element} breaks its {limit_name(kind)} by {amount}"
    below = kind.endswith("_min") or ((kind == "limit" or kind.endswith("_step")) and violation.value < violation.limit)
    side = "below" if below else "above"
    return f"{element} is {amount} {side} its {limit_name(kind)} of {number(violation.limit)} {unit}"


def level_text(violation: Violation) -> str:
    """How bad it is, in a few letters: "125%" of a rating, a voltage of "0.931 p.u.", or else "4 MW over"."""
    if violation.kind in ("flow", "current") and violation.limit > 0:
        return percent(100 * violation.value / violation.limit)
    if violation.kind in ("vm_min", "vm_max"):
        return f"{violation.value:.{3 if violation.amount > 1e-3 else 5}f} p.u."
    return f"{number(violation.amount)} {violation.unit} {'under' if violation.value < violation.limit else 'over'}"


def marked_text(result: Answer, state: StateResult, violation: Violation, names: Names | None = None) -> str:
    """The violation with its element's name, and whether it has a price."""
    named = violation._replace(element=(names or Names(result.study)).element(violation))
    return violation_text(named) + " (priced)" * objective.is_priced(result, state, violation)


def excess_by_unit(violations: Iterable[Violation]) -> dict[str, float]:
    """What `total_violation` adds up, apart for each unit."""
    totals = dict.fromkeys(("MVA", "MW", "MVAr"), 0.0)
    for one in violations:
        if one.kind not in EQUATIONS and one.kind != "coupling":
            unit = "MVA" if one.kind == "current" else one.unit
            totals[unit] = totals.get(unit, 0.0) + one.amount
    return totals


def excess_text(states: Iterable[StateResult]) -> str:
    """Their sum beyond limits, such as "45 MVA, 310 MVAr, 0.03 p.u."; or empty."""
    totals = excess_by_unit(one for state in states for one in state.violations)
    return ", ".join(f"{number(total)} {unit}" for unit, total in totals.items() if total)


def unpriced_first(result: Answer, state: StateResult) -> list[Violation]:
    """The state's violations: those that nobody chose to pay for, then the others, each the worst first."""
    if not result.study.penalty:
        return list(state.violations)
    return sorted(state.violations, key=lambda one: objective.is_priced(result, state, one))


def binding_text(result: Answer, binding: Binding) -> str:
    """Such as "line 5 (A to B) is at its rating after branch:2 (A to C); easing it saves 3.1 $/h per MVA"."""
    names = Names(result.study)
    where = "in the base state" if binding.state == "base" else f"after {names.state(binding.state)}"
    verb = "is held by" if binding.kind in ("coupling", "power_factor") else "is at"
    effect = "gains" if objective.is_maximised(result.study) else "saves"
    saving = f"{effect} {number(binding.shadow_price)} {objective.unit(result.study)} per {per_unit(binding)}"
    return f"{names.element(binding)} {verb} its {limit_name(binding.kind)} {where}; easing it {saving}"


def per_unit(binding: Binding) -> str:
    return "degree" if binding.unit == "degrees" else binding.unit


def alone_text(result: Answer, state: StateResult) -> str:
    """Whether some dispatch survives this failing outage by itself; or else what it pays."""
    if objective.only_priced(result, state):
        return f"breaks only priced limits, for {objective.amount(result.study, state.penalty)} before its weight"
    return _ALONE[state.alone]


def buses_text(ids: Sequence[object]) -> str:
    return f"{'buses' if ids[1:] else 'bus'} {listed(ids)}"


def collapse_text(state: StateResult) -> str:
    if state.starved_buses:
        return f"no source is left that can hold the voltage of {buses_text(state.starved_buses)}"
    return "no steady state was found"


def failure_text(result: Answer, state: StateResult) -> str:
    """The worst that happens in a failing state."""
    if not state.violations:
        return collapse_text(state)
    more, worst = len(state.violations) - 1, unpriced_first(result, state)[0]
    return marked_text(result, state, worst) + (f", and {counted(more, 'more violation')}" if more else "")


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


def failing_states(result: Answer) -> list[StateResult]:
    """The outages that fail, the worst first: collapsed ones, then by their violations in p.u., priced ones last."""
    failing = [state for state in result.states[1:] if state.verdict in (Verdict.VIOLATED, Verdict.COLLAPSED)]

    def rank(state: StateResult) -> tuple[bool, bool, float]:
        return state.solved, objective.only_priced(result, state), -sum(v.per_unit for v in state.violations)

    return sorted(failing, key=rank)


def losing_states(result: Answer) -> list[StateResult]:
    """The outages that cut load off, the most first."""
    losing = (state for state in result.states[1:] if state.lost_load > 0 and state.verdict != Verdict.SKIPPED)
    return sorted(losing, key=lambda state: -state.lost_load)


def recurring(states: Sequence[StateResult]) -> list[tuple[int, Violation, str]]:
    """Limits that several states break, the most frequent first: how many do, the worst violation, and its state."""
    broken: dict[tuple[str, str], list[tuple[Violation, str]]] = defaultdict(list)
    for state in states:
        for violation in state.violations:
            broken[violation.element, violation.kind].append((violation, state.name))
    often = sorted((same for same in broken.values() if len(same) > 1), key=len, reverse=True)
    return [(len(same), *max(same, key=lambda pair: pair[0].per_unit)) for same in often]


def ranked_binding(result: Answer) -> list[Binding]:
    """Equipment before the coupling rule, and last the minimum of an output or of shedding, which nobody would ease.

    Where security has a price worth naming, the limits after an outage come first.
    """
    costly = (result.price_of_security or 0) > 1e-4 * abs(result.cost or 0)

    def rank(limit: Binding) -> tuple[bool, ...]:
        in_base = limit.state == "base"
        return limit.kind == "shed_min", in_base and limit.kind == "p_min", limit.kind == "coupling", costly and in_base

    return sorted(result.binding, key=rank)


def is_check(result: Answer) -> bool:
    """Whether the result is of the case's own set-points, so that nothing was optimised."""
    return result.backend == "check"


def is_nearest(result: Answer) -> bool:
    """Whether the base state is only the nearest to one within limits."""
    return result.status == Status.INFEASIBLE and not is_check(result)
