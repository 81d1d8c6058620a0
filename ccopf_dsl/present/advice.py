"""What to do next."""

import math
import re
from collections.abc import Iterator

from ccopf_dsl.describe.coupling import Automatic, SameDispatch, SameVoltages
from ccopf_dsl.describe.values import listed
from ccopf_dsl.present import causes, objective, remedies, shedding
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.wording import (
    binding_text,
    failing_states,
    is_check,
    is_nearest,
    losing_states,
    marked_text,
    number,
    ranked_binding,
    unpriced_first,
)
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.state import Verdict

SHED = (
    "To see how much load cannot be served, add --shedding price=1000,when=before "
    '(in Python, shedding=Shedding(1000, "before")).'
)
_CERTIFY = 'add --certify soc (in Python, certify="soc")'
_WORTH_SAVING = 1e-3
"""Of the cost."""


def next_steps(result: Answer) -> list[str]:
    """What an engineer can do with this answer, the most useful first."""
    steps = []
    if result.stopped:
        longer = max(math.ceil(3 * result.seconds), 10)
        flag = f", such as --time-limit {longer} (in Python, time_limit={longer})" * (result.stopped == "time limit")
        steps.append(f"The run was cut short, so a better dispatch may exist: give it more time{flag}.")
    if result.status in (Status.SECURE, Status.INSECURE) and (states := shedding.shedding_states(result)):
        shed = f"{shedding.where_text(result, states[0])}, {shedding.when_text(result, states[0])}"
        steps.append(f"Shed load counts as no violation, so review it: {shed}.")
    steps += causes.advice(result)
    if cured := remedies.tally(result):
        steps.append(f"Review the remedies. {cured}")
    elif result.base.solved and not is_nearest(result):
        steps += _seek_remedies(result)
    if result.status == Status.SECURE:
        steps += _after_secure(result)
    elif is_check(result):
        steps += _after_check(result)
    elif result.status == Status.INSECURE:
        steps += _after_insecure(result)
    elif result.status == Status.INFEASIBLE:
        steps += _after_infeasible(result)
    elif not steps:
        steps.append(
            "Try a backend from `ccopf backends`, and run `check` to see whether the set-points have a power flow."
        )
    return [re.sub(r"p\.u\.\.$", "p.u.", step) for step in steps]


def _after_secure(result: Answer) -> Iterator[str]:
    study = result.study
    if is_check(result):
        yield f"Run `solve` to see whether a {objective.better(study)} dispatch is secure too."
        return
    if limits := ranked_binding(result):
        goal = "lower the cost" if study.objective == "cost" else "improve the objective"
        yield f"To {goal}, start here: {binding_text(result, limits[0])}."
    if result.bound is None and _can_be_certified(result):
        what = "cost" if objective.is_only_cost(study) else "objective"
        yield f"To learn how far the {what} can be from the global optimum, {_CERTIFY}."


def _can_be_certified(result: Answer) -> bool:
    return not (result.study.controls or result.study.penalty)


def _after_check(result: Answer) -> Iterator[str]:
    """No dispatch feeds a bus that has no source left."""
    if result.base.verdict != Verdict.SECURE or any(not state.starved_buses for state in failing_states(result)):
        yield "Run `solve` in place of `check` to look for set-points that do better."


def _after_insecure(result: Answer) -> Iterator[str]:
    study = result.study
    failing = [state for state in failing_states(result) if not objective.only_priced(result, state)]
    hopeless = [state.name for state in failing if state.alone in ("not securable", "proven not securable")]
    conflicting = [state.name for state in failing if state.alone == "securable"]
    if hopeless:
        names = _outages(hopeless)
        yield f"Plan a reinforcement or a remedial action for {names}: no dispatch found is enough, even alone."
        if study.unsecurable == "keep" and (result.price_of_security or 0) > _WORTH_SAVING * abs(result.cost or 0):
            yield (
                "To stop paying for outages that fail anyway, add --unsecurable set-aside "
                '(in Python, unsecurable="set-aside").'
            )
    if conflicting:
        names = "each of " * (len(conflicting) > 1) + _outages(conflicting)
        yield f"Decide which outages matter most: {names} can be secured alone, but at the expense of others."
    yield from _priced(result)
    if failing:
        yield from _looser_rule(result, bool(conflicting))
    if failing and not result.proven and result.bound is None and _can_be_certified(result):
        yield f"To try for a proof that no secure dispatch exists, {_CERTIFY}."


def _outages(names: list[str]) -> str:
    """Bare numbers need their noun."""
    return f"outage{'s' * (len(names) > 1)} " * names[0].isdecimal() + listed(names)


def _priced(result: Answer) -> Iterator[str]:
    paid, state = max(
        (
            (weight * state.penalty, state)
            for weight, state in zip(objective.weights(result), result.states, strict=True)
        ),
        key=lambda pair: pair[0],
    )
    if paid > 0:
        where = "the base state" if state is result.base else Names(result.study).state(state.name)
        cost = objective.amount(result.study, paid)
        yield f"Review the priced violations: {where} pays most, {cost} by its weight."
        yield "To learn whether those limits can be kept, raise their price or solve without the penalty."


def _looser_rule(result: Answer, conflict: bool) -> Iterator[str]:
    """Moves after an outage resolve a conflict between outages, which each want another dispatch before it."""
    study, rule = result.study, result.study.coupling
    if isinstance(rule, SameVoltages) and rule.tolerance < 0.01 and rule.buses is None:
        wider = f"tolerance={max(10 * rule.tolerance, 1e-4):g}"
        yield (
            f"If voltages may move more after an outage, try --coupling same-voltages:{wider} in place of your rule "
            f"(in Python, coupling=SameVoltages({wider}))."
        )
    limited = all(math.isfinite(unit.p_max) for unit in study.network.generators if unit.in_service)
    if conflict and limited and isinstance(rule, SameDispatch | Automatic) and not any(causes.rule_advice(result)):
        instead = " in place of your rule" * (rule != SameDispatch())
        yield (
            f"If generators may move by 10% of their capacity after an outage, try --coupling redispatch:share=0.1"
            f"{instead} (in Python, coupling=Redispatch(share=0.1))."
        )
    named = [one for one in study.controls if isinstance(one, str)]
    if set(named) - set(study.corrective):
        yield (
            f"If controls may move after an outage, add --corrective {','.join(named)} (in Python, corrective={named})."
        )


def _after_infeasible(result: Answer) -> Iterator[str]:
    network = result.study.network
    load = sum(bus.p_load for bus in network.buses if bus.in_service)
    capacity = sum(unit.p_max for unit in network.generators if unit.in_service)
    shed = result.study.shedding
    if load > capacity and not (shed and shed.when != "after"):
        yield f"Add generation or shed load: the load is {number(load)} MW, and the capacity {number(capacity)} MW."
    if not shed and load > 0:
        yield SHED
    if result.base.violations:
        worst = marked_text(result, result.base, unpriced_first(result, result.base)[0])
        yield f"Check the data where the nearest point is worst: {worst}."
    if not result.proven and _can_be_certified(result):
        yield f"To try for a proof that no dispatch exists, {_CERTIFY}."


def _seek_remedies(result: Answer) -> Iterator[str]:
    """Only a branch that is open can restore lost load."""
    flag, branches = "add --remedies (in Python, remedies=True)", result.study.network.tables.branches
    if any(not (objective.only_priced(result, state) or state.starved_buses) for state in failing_states(result)):
        yield f"For the mildest cure of each failing outage, {flag}."
    elif losing_states(result) and not branches.flags("in_service").all():
        yield f"To find the ties that restore lost load, {flag}."
