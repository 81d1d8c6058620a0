"""What to do next."""

import re
from collections.abc import Iterator

from ccopf_dsl.describe.values import listed
from ccopf_dsl.present import causes, objective, remedies, shedding
from ccopf_dsl.present.wording import (
    binding_text,
    failing_states,
    failure_text,
    is_check,
    loss_text,
    number,
    ranked_binding,
    unpriced_first,
    violation_text,
)
from ccopf_dsl.results.answer import Answer, Status


def next_steps(result: Answer) -> list[str]:
    """What an engineer can do with this answer, the most useful first."""
    steps = []
    if result.stopped:
        steps.append("Give the run more time: it was cut short, so a better dispatch may exist.")
    if result.status in (Status.SECURE, Status.INSECURE) and (states := shedding.shedding_states(result)):
        shed = f"{shedding.where_text(result, states[0])}, {shedding.when_text(result, states[0])}"
        steps.append(f"Shed load counts as no violation, so review it: {shed}.")
    steps += causes.advice(result)
    if cured := remedies.tally(result):
        steps.append(f"Review the remedies. {cured}")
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
    if not cured and result.base.solved and any(not objective.only_priced(result, s) for s in failing_states(result)):
        steps.append("For the mildest cure of each failing outage, add --remedies (in Python, remedies=True).")
    return [re.sub(r"p\.u\.\.$", "p.u.", step) for step in steps]


def _after_secure(result: Answer) -> Iterator[str]:
    study = result.study
    if is_check(result):
        yield f"Run `solve` to see whether a {objective.better(study)} dispatch is secure too."
        return
    if limits := ranked_binding(result):
        goal = "lower the cost" if study.objective == "cost" else "improve the objective"
        yield f"To {goal}, start here: {binding_text(result, limits[0])}."
    if cutting := [state for state in result.states if state.solved and state.lost_load > 0]:
        worst = max(cutting, key=lambda state: state.lost_load)
        yield f"Lost load counts as no violation, so review it: {worst.name} {loss_text(worst)}."
    if result.bound is None and _can_be_certified(result):
        what = "cost" if objective.is_only_cost(study) else "objective"
        yield f"To learn how far the {what} can be from the global optimum, certify it (soc or sdp)."


def _can_be_certified(result: Answer) -> bool:
    return not (result.study.controls or result.study.penalty)


def _after_check(result: Answer) -> Iterator[str]:
    if result.base.violations:
        yield f"Mend the base state first: {failure_text(result, result.base)}."
    elif failing := failing_states(result):
        yield f"Start with the worst outage, {failing[0].name}: {failure_text(result, failing[0])}."
    yield "Run `solve` to look for set-points that do better."


def _after_insecure(result: Answer) -> Iterator[str]:
    every = failing_states(result)
    failing = [state for state in every if not objective.only_priced(result, state)]
    hopeless = [state for state in failing if state.alone in ("not securable", "proven not securable")]
    conflicting = [state.name for state in failing if state.alone == "securable"]
    if hopeless:
        names = listed([state.name for state in hopeless])
        yield f"Plan a reinforcement or a remedial action for {names}: no dispatch found is enough, even alone."
    if violated := [state for state in hopeless if state.solved] or [state for state in failing if state.solved]:
        yield f"Start with {violated[0].name}, after which {violation_text(unpriced_first(result, violated[0])[0])}."
    if conflicting:
        names = f"each of {listed(conflicting)}" if conflicting[1:] else conflicting[0]
        yield f"Decide which outages matter most: {names} can be secured alone, but at the expense of others."
    yield from _priced(result)
    if every:
        yield from _looser_study(result, {unpriced_first(result, state)[0].kind for state in every if state.violations})
    if not result.proven and result.bound is None and _can_be_certified(result):
        yield "To try for a proof that no secure dispatch exists, certify the study (soc or sdp)."


def _priced(result: Answer) -> Iterator[str]:
    paid, state = max(
        (
            (weight * state.penalty, state)
            for weight, state in zip(objective.weights(result), result.states, strict=True)
        ),
        key=lambda pair: pair[0],
    )
    if paid > 0:
        where = "the base state" if state is result.base else state.name
        worst = next(one for one in state.violations if objective.is_priced(result, state, one))
        cost = objective.amount(result.study, paid)
        yield f"Review the priced violations: {where} pays most, {cost} by its weight, as {violation_text(worst)}."
        yield "To learn whether those limits can be kept, raise their price or solve without the penalty."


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
    if len(study.corrective) < len(study.controls):
        allowed.append("corrective controls")
    if allowed:
        yield f"If your operating rules allow it after an outage, study {', or '.join(allowed)}."


def _after_infeasible(result: Answer) -> Iterator[str]:
    network = result.study.network
    load = sum(bus.p_load for bus in network.buses if bus.in_service)
    capacity = sum(unit.p_max for unit in network.generators if unit.in_service)
    shed = result.study.shedding
    if load > capacity and not (shed and shed.when != "after"):
        yield f"Add generation or shed load: the load is {number(load)} MW, and the capacity {number(capacity)} MW."
    if result.base.violations:
        worst = unpriced_first(result, result.base)[0]
        yield f"Check the data where the nearest point is worst: {violation_text(worst)}."
    if not result.proven:
        proof = ", or certify the study (soc or sdp) for a proof that no dispatch exists"
        yield f"Try another backend{proof * _can_be_certified(result)}."
