"""The sentences that the summary, the explanation and the report share.

They hold users' names as given: escape them for a page, and pass them through `plain` for a terminal.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from ccopf_dsl.describe.values import listed as listed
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
}

_ALONE = {
    "securable": "can be secured alone, so it conflicts with other outages",
    "not securable": "no dispatch was found that secures it, even alone",
    "proven not securable": "proven: no dispatch secures it, even alone",
    None: "not tried alone",
}


def plain(text: object) -> str:
    """One line that a terminal shows as it is: whatever would steer it is spelled out, as in "\\x1b"."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def number(value: float) -> str:
    """About four significant digits, with no exponent for large values."""
    return f"{value:.1f}".removesuffix(".0") if abs(value) >= 100 else f"{value + 0.0:.4g}"


def money(cost: float) -> str:
    return f"{round(cost, 2) + 0.0:.2f} $/h"


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 outage" and "2,294 outages"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def limit_name(kind: str) -> str:
    """The words for the `kind` of a violation or a binding limit."""
    return _LIMITS.get(kind, kind)


def violation_text(violation: Violation) -> str:
    """Such as "branch 5 is 6.2 MVA above its rating of 25 MVA"."""
    kind, element, unit = violation.kind, violation.element, violation.unit
    amount = f"{number(violation.amount)} {unit}"
    if kind in EQUATIONS or kind in ("coupling", "capability", "power_factor"):
        return f"{element} breaks its {limit_name(kind)} by {amount}"
    below = kind.endswith("_min") or (kind == "limit" and violation.value < violation.limit)
    side = "below" if below else "above"
    return f"{element} is {amount} {side} its {limit_name(kind)} of {number(violation.limit)} {unit}"


def binding_text(binding: Binding) -> str:
    """Such as "branch 5 is at its rating after branch:2; easing it saves 3.1 $/h per MVA"."""
    where = "in the base state" if binding.state == "base" else f"after {binding.state}"
    verb = "is held by" if binding.kind in ("coupling", "power_factor") else "is at"
    saving = f"{number(binding.shadow_price)} $/h per {binding.unit.removesuffix('s')}"
    return f"{binding.element} {verb} its {limit_name(binding.kind)} {where}; easing it saves {saving}"


def alone_text(state: StateResult) -> str:
    """Whether some dispatch survives this failing outage by itself."""
    return _ALONE[state.alone]


def failure_text(state: StateResult) -> str:
    """The worst that happens in a failing state."""
    if not state.violations:
        return "collapsed: no steady state was found"
    more = len(state.violations) - 1
    return violation_text(state.violations[0]) + (f", and {counted(more, 'more violation')}" if more else "")


def loss_text(state: StateResult) -> str:
    """What goes dead with the buses that an outage cuts off; empty if none is."""
    if not state.dead_buses:
        return ""
    lost = [f"{number(state.lost_load)} MW of load"] if state.lost_load else []
    units = f"generator {listed(state.lost_generators)}" if state.lost_generators else ""
    if state.lost_generation > 1e-3 * max(state.lost_load, 1e-3):
        lost.append(f"{number(state.lost_generation)} MW of generation" + f" ({units})" * bool(units))
    elif units:
        lost.append(units)
    return f"cuts off bus {listed(state.dead_buses)}" + (f", losing {' and '.join(lost)}" if lost else "")


def failing_states(result: Answer) -> list[StateResult]:
    """The outages that fail, the worst first: collapsed ones, then by the sum of their violations in p.u."""
    failing = [state for state in result.states[1:] if state.verdict in (Verdict.VIOLATED, Verdict.COLLAPSED)]
    return sorted(failing, key=lambda state: (state.solved, -sum(v.per_unit for v in state.violations)))


def recurring(states: Sequence[StateResult]) -> list[tuple[int, Violation, str]]:
    """Limits that several states break, the most frequent first: how many do, the worst violation, and its state."""
    broken: dict[tuple[str, str], list[tuple[Violation, str]]] = defaultdict(list)
    for state in states:
        for violation in state.violations:
            broken[violation.element, violation.kind].append((violation, state.name))
    often = sorted((same for same in broken.values() if len(same) > 1), key=len, reverse=True)
    return [(len(same), *max(same, key=lambda pair: pair[0].per_unit)) for same in often]


def ranked_binding(result: Answer) -> list[Binding]:
    """Equipment before ties, and last the generators at their minimum, which nobody would pay to ease.

    Where security has a price worth naming, the limits after an outage come first.
    """
    dear = (result.price_of_security or 0) > 1e-4 * abs(result.cost or 0)

    def rank(limit: Binding) -> tuple[bool, ...]:
        in_base = limit.state == "base"
        return in_base and limit.kind == "p_min", limit.kind == "coupling", dear and in_base

    return sorted(result.binding, key=rank)


def is_check(result: Answer) -> bool:
    """Whether the result is of the case's own set-points, so that nothing was optimised."""
    return result.backend == "check"


def headline(result: Answer) -> str:
    """One sentence that says what the status means here. It does not repeat the status."""
    if result.status == Status.FAILED:
        return "The solver stopped with no usable point."
    if result.status == Status.INFEASIBLE:
        return _infeasible_headline(result)
    verdicts = [state.verdict for state in result.states[1:]]
    skipped, collapsed = verdicts.count(Verdict.SKIPPED), verdicts.count(Verdict.COLLAPSED)
    checked, failing = len(verdicts) - skipped, collapsed + verdicts.count(Verdict.VIOLATED)
    subject = (
        "The case's own dispatch" if is_check(result) else "The best dispatch found" if failing else "The dispatch"
    )
    if failing:
        which = "the outage" if checked == 1 else f"{failing:,} of {checked:,} outages"
        text = f"{subject} fails {which}" + (f", {collapsed:,} with no steady state" if collapsed else "")
    else:
        outages = "after the outage" if checked == 1 else f"after each of {checked:,} outages"
        text = f"{subject} meets every limit in the base state" + (f" and {outages}" if checked else "")
    return text + (f"; {counted(skipped, 'outage was', 'outages were')} skipped." if skipped else ".")


def _infeasible_headline(result: Answer) -> str:
    broken = counted(len(result.base.violations), "violation")
    if not is_check(result):
        found = "It is proven that no dispatch is secure" if result.proven else "No base state within limits was found"
        return f"{found}; the nearest point has {broken}." if result.base.solved else f"{found}."
    if not result.base.solved:
        return "The power flow of the case's own set-points found no steady state."
    failing = len(failing_states(result))
    after = f", and fails {failing:,} of {counted(len(result.states) - 1, 'outage')}" if failing else ""
    return f"The case's own dispatch has {broken} before any outage{after}."


def certainty_text(result: Answer) -> str:
    """What was only found locally, and what is proven."""
    if is_check(result):
        return "Nothing was optimised: these are power flows of the case's own set-points."
    if result.proven:
        return f"Proven: no secure dispatch exists, by {result.proved_by}."
    if result.bound is not None and not result.proved_by:
        return f"Found locally. Backend {result.backend} claims a bound of {money(result.bound)}, which is unchecked."
    if result.gap is not None and result.bound is not None:
        gap = f"{max(math.ceil(1e5 * result.gap - 1e-6), 1) / 1000:g}%"  # Rounded up, so that it stays true.
        floor = f"no secure dispatch costs less than {money(result.bound)}"
        return f"Proven within {gap} of the global optimum by {result.proved_by}: {floor}."
    if result.status == Status.SECURE:
        return "Found locally, with no bound: a cheaper secure dispatch is not ruled out."
    floor = "" if result.bound is None else f" It would cost at least {money(result.bound)}."
    return f"The search was local: a secure dispatch is not ruled out.{floor}"


def price_text(result: Answer) -> str:
    """The cost beside the plain OPF's, as in "256.61 $/h (4.78%) above the plain OPF's 5371.50 $/h"; or empty."""
    extra, plain_cost = result.price_of_security, result.plain_cost
    if extra is None or plain_cost is None or len(result.states) == 1:
        return ""
    if abs(extra) < 0.005:
        return "none, since the plain OPF costs the same"
    share = f" ({100 * abs(extra / plain_cost):.2f}%)" if plain_cost else ""
    return f"{money(abs(extra))}{share} {'above' if extra > 0 else 'below'} the plain OPF's {money(plain_cost)}"


def next_steps(result: Answer) -> list[str]:
    """What an engineer can do with this answer, the most useful first."""
    steps = []
    if result.stopped:
        steps.append("Give the run more time: it was cut short, so a better dispatch may exist.")
    if result.status == Status.SECURE:
        steps += _after_secure(result)
    elif is_check(result):
        steps += _after_check(result)
    elif result.status == Status.INSECURE:
        steps += _after_insecure(result)
    elif result.status == Status.INFEASIBLE:
        steps += _after_infeasible(result)
    elif not steps:
        steps.append("Try another backend, and run `check` to see whether the case's own set-points have a power flow.")
    return [re.sub(r"p\.u\.\.$", "p.u.", step) for step in steps]


def _after_secure(result: Answer) -> Iterator[str]:
    if is_check(result):
        yield "Run `solve` to see whether a cheaper dispatch is secure too."
        return
    if limits := ranked_binding(result):
        yield f"To lower the cost, start here: {binding_text(limits[0])}."
    if shedding := [state for state in result.states if state.solved and state.lost_load > 0]:
        worst = max(shedding, key=lambda state: state.lost_load)
        yield f"Lost load counts as no violation, so review it: {worst.name} {loss_text(worst)}."
    if result.bound is None:
        yield "To learn how far the cost can be from the global optimum, certify it (soc or sdp)."


def _after_check(result: Answer) -> Iterator[str]:
    if result.base.violations:
        yield f"Mend the base state first: {failure_text(result.base)}."
    elif failing := failing_states(result):
        yield f"Start with the worst outage, {failing[0].name}: {failure_text(failing[0])}."
    yield "Run `solve` to look for set-points that do better."


def _after_insecure(result: Answer) -> Iterator[str]:
    failing = failing_states(result)
    hopeless = [state for state in failing if state.alone in ("not securable", "proven not securable")]
    conflicting = [state.name for state in failing if state.alone == "securable"]
    if hopeless:
        names = listed([state.name for state in hopeless])
        yield f"Plan a reinforcement or a remedial action for {names}: no dispatch found is enough, even alone."
    if violated := [state for state in hopeless if state.solved] or [state for state in failing if state.solved]:
        yield f"Start with {violated[0].name}, after which {violation_text(violated[0].violations[0])}."
    if conflicting:
        names = f"each of {listed(conflicting)}" if conflicting[1:] else conflicting[0]
        yield f"Decide which outages matter most: {names} can be secured alone, but at the expense of others."
    yield from _looser_study(result, {state.violations[0].kind for state in failing if state.violations})
    if not result.proven and result.bound is None:
        yield "To try for a proof that no secure dispatch exists, certify the study (soc or sdp)."


def _looser_study(result: Answer, kinds: set[str]) -> Iterator[str]:
    study, allowed = result.study, []
    if kinds & {"flow", "current"} and study.emergency_rating == 1:
        allowed.append("emergency ratings")
    if kinds & {"vm_min", "vm_max"} and not study.emergency_voltage:
        allowed.append("an emergency voltage band")
    if kinds & {"q_min", "q_max"} and getattr(study.coupling, "voltage", None) == "hold":
        allowed.append("voltages that give way at a reactive limit (voltage=switch)")
    if kinds & {"p_min", "p_max"} and getattr(study.coupling, "balance", None) == "reference":
        allowed.append("balancing by all generators (balance=capacity)")
    if hasattr(study.coupling, "tolerance"):
        allowed.append("a wider voltage tolerance")
    if hasattr(study.coupling, "balance"):
        allowed.append("redispatch")
    if allowed:
        yield f"If your operating rules allow it after an outage, study {', or '.join(allowed)}."


def _after_infeasible(result: Answer) -> Iterator[str]:
    network = result.study.network
    load = sum(bus.p_load for bus in network.buses if bus.in_service)
    capacity = sum(unit.p_max for unit in network.generators if unit.in_service)
    if load > capacity:
        yield f"Add generation or shed load: the load is {number(load)} MW, and the capacity {number(capacity)} MW."
    if result.base.violations:
        yield f"Check the data where the nearest point is worst: {violation_text(result.base.violations[0])}."
    if not result.proven:
        yield "Try another backend, or certify the study (soc or sdp) for a proof that no dispatch exists."
