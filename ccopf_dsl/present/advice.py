"""What to do next."""

import math
import re
from collections.abc import Iterator

from ccopf_dsl.describe.coupling import Automatic, SameDispatch, SameVoltages
from ccopf_dsl.describe.values import listed
from ccopf_dsl.present import binding, causes, objective, remedies, risk, shedding, wording
from ccopf_dsl.present.numbers import number
from ccopf_dsl.present.view import Node, View
from ccopf_dsl.results.answer import Status

_CERTIFY = 'add --certify soc (in Python, certify="soc")'
_WORTH_SAVING = 1e-3
"""Of the cost."""


def next_steps(view: View) -> list[str]:
    """What an engineer can do with this answer, the most useful first."""
    result, steps = view.result, []
    if result.stopped:
        longer = max(math.ceil(3 * result.seconds), 10)
        flag = f", such as --time-limit {longer} (in Python, time_limit={longer})" * (result.stopped == "time limit")
        loss = "not everything was checked" if view.is_check else "a better dispatch may exist"
        steps.append(f"The run was cut short, so {loss}: give it more time{flag}.")
    if result.status in (Status.SECURE, Status.INSECURE) and (nodes := shedding.shedding_nodes(view)):
        shed = f"{shedding.where_text(nodes[0])}, {shedding.when_text(nodes[0])}"
        steps.append(f"Shed load counts as no violation, so review it: {shed}.")
    steps += (by_cause := causes.advice(view))
    steps += [*risk.advice(view), *causes.trifles(view)]
    if cured := remedies.tally(view):
        steps.append(f"Review the remedies. {cured}")
    elif view.worst.result.base.solved and not (view.is_nearest or view.schedule):
        steps += _seek_remedies(view)
    if result.status == Status.SECURE:
        steps += _after_secure(view)
    elif view.is_check:
        steps += _after_check(view)
    elif result.status == Status.INSECURE:
        steps += _after_insecure(view, any("--coupling" in step for step in by_cause))
    elif result.status == Status.INFEASIBLE:
        steps += _after_infeasible(view)
    elif not steps:
        steps.append(
            "Try a backend from `ccopf backends`, and run `check` to see whether the set-points have a power flow."
        )
    if view.schedule and view.worst.result.status in (Status.INSECURE, Status.INFEASIBLE):
        worst = f"result.periods[{view.trees.index(view.worst)}]"
        steps.append(f"Look into the worst period, {view.worst.period} (in Python, {worst}.explain()).")
    return [re.sub(r"p\.u\.\.$", "p.u.", step) for step in steps]


def _after_secure(view: View) -> Iterator[str]:
    study = view.study
    if view.is_check:
        yield f"Run `solve` to see whether a {objective.better(study)} dispatch is secure too."
        return
    for node, limit in binding.ranked(view)[:1]:
        if limit.shadow_price:
            goal = "lower the cost" if study.objective == "cost" else "improve the objective"
            yield f"To {goal}, start here: {binding.where_text(node, limit)}."
    if view.result.bound is None and _can_be_certified(view):
        what = "cost" if objective.is_only_cost(study) else "objective"
        yield f"To learn how far the {what} can be from the global optimum, {_CERTIFY}."


def _can_be_certified(view: View) -> bool:
    study = view.study
    added = study.controls or study.penalty or study.samples or study.lists_actions
    return not (added or view.schedule or view.result.proven or any(one.generator_changes for one in study.nodes))


def _after_check(view: View) -> Iterator[str]:
    """No dispatch feeds a bus that has no source left."""
    if view.worst.base.fails or any(not node.state.starved_buses for node in view.failing):
        yield "Run `solve` in place of `check` to look for set-points that do better."


def _after_insecure(view: View, rule_advised: bool) -> Iterator[str]:
    failing, result = [node for node in view.failing if not node.only_priced], view.worst.result
    hopeless = [node for node in failing if node.state.alone in ("not securable", "proven not securable")]
    conflicting = [node for node in failing if node.state.alone == "securable"]
    if hopeless:
        names = _outages(hopeless)
        yield f"Plan a reinforcement or a remedial action for {names}: no dispatch found is enough, even alone."
        if view.study.unsecurable == "keep" and (result.price_of_security or 0) > _WORTH_SAVING * abs(result.cost or 0):
            yield (
                "To stop paying for outages that fail anyway, add --unsecurable set-aside "
                '(in Python, unsecurable="set-aside").'
            )
    if conflicting:
        names = "each of " * (len(conflicting) > 1) + _outages(conflicting)
        yield f"Decide which outages matter most: {names} can be secured alone, but at the expense of others."
    if unknown := [node for node in failing if node.state.alone is None]:
        each = "each" if unknown[1:] else "it"
        yield f"The search could not tell whether {_outages(unknown)} can be secured: solve a study of {each} alone."
    yield from _priced(view)
    if failing:
        yield from _looser_rule(view, bool(conflicting) and not rule_advised)
    if failing and view.result.bound is None and _can_be_certified(view):
        yield f"To try for a proof that no secure dispatch exists, {_CERTIFY}."


def _outages(nodes: list[Node]) -> str:
    """Bare numbers need their noun."""
    return f"outage{'s' * (len(nodes) > 1)} " * nodes[0].name.isdecimal() + listed([node.name for node in nodes])


def _priced(view: View) -> Iterator[str]:
    if (node := max(view.held, key=lambda node: node.paid)).paid > 0:
        where = node.label if node.parent else f"the base state{node.tree.at}"
        cost = objective.amount(view.study, node.paid)
        yield f"Review the priced violations: {where} pays most, {cost} by its weight."
        yield "To learn whether those limits can be kept, raise their price or solve without the penalty."


def _looser_rule(view: View, conflict: bool) -> Iterator[str]:
    """Moves after an outage resolve a conflict between outages, which each want another dispatch before it."""
    study, rule = view.study, view.study.coupling
    if isinstance(rule, SameVoltages) and rule.tolerance < 0.01 and rule.buses is None:
        wider = f"tolerance={max(10 * rule.tolerance, 1e-4):g}"
        yield (
            f"If voltages may move more after an outage, try --coupling same-voltages:{wider} in place of your rule "
            f"(in Python, coupling=SameVoltages({wider}))."
        )
    limited = all(math.isfinite(unit.p_max) for unit in study.network.generators if unit.in_service)
    if conflict and limited and not study.stages and isinstance(rule, SameDispatch | Automatic):
        instead = " in place of your rule" * (rule != SameDispatch())
        yield (
            f"If generators may move by 10% of their capacity after an outage, try --coupling redispatch:share=0.1"
            f"{instead} (in Python, coupling=Redispatch(share=0.1))."
        )
    named = [one for one in study.controls if isinstance(one, str)]
    if set(named) - set(study.corrective) and not any(stage.corrective for stage in study.stages):
        yield (
            f"If controls may move after an outage, add --corrective {','.join(named)} (in Python, corrective={named})."
        )


def _after_infeasible(view: View) -> Iterator[str]:
    base, network, shed = view.worst.base, view.worst.result.study.network, view.study.shedding
    load = sum(bus.p_load for bus in network.buses if bus.in_service)
    capacity = sum(unit.p_max for unit in network.generators if unit.in_service)
    if load > capacity and not (shed and shed.when != "after"):
        figures = f"the load{base.tree.at} is {number(load)} MW, and the capacity {number(capacity)} MW"
        yield f"Add generation or shed load: {figures}."
    if not shed and load > 0:
        yield (
            "To see how much load cannot be served, add --shedding price=1000,when=before "
            '(in Python, shedding=Shedding(1000, "before")).'
        )
    if base.shown:
        yield f"Check the data where the nearest point is worst: {wording.marked_text(base, base.shown[0])}."
    if _can_be_certified(view):
        yield f"To try for a proof that no dispatch exists, {_CERTIFY}."


def _seek_remedies(view: View) -> Iterator[str]:
    """Only a branch that is open can restore lost load."""
    flag, branches = "add --remedies (in Python, remedies=True)", view.study.network.tables.branches
    if any(not (node.only_priced or node.state.starved_buses) for node in view.failing):
        yield f"For the mildest cure of each failing outage, {flag}."
    elif view.losing and not branches.flags("in_service").all():
        yield f"To find the ties that restore lost load, {flag}."
