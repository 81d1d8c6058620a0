"""A whole result in a sentence: its verdict, how certain that is, and what security costs."""

import math

from ccopf_dsl.present import objective, risk, shortfall
from ccopf_dsl.present.controls import corrective_moves
from ccopf_dsl.present.shedding import shed_text, shedding_nodes
from ccopf_dsl.present.view import View
from ccopf_dsl.present.wording import counted, money, number, spans
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.state import Verdict

_OF_A_PERIOD = {
    Status.FAILED: "has no usable point",
    Status.INFEASIBLE: "has no base state within limits",
    Status.INSECURE: "breaks a limit in some state",
}


def leading_status(view: View) -> str:
    """Empty for a power flow that only breaks limits, since "infeasible" would suggest that it has no solution."""
    status = view.result.status
    return "" if view.is_check and status == Status.INFEASIBLE and view.worst.result.base.solved else status


def headline(view: View) -> str:
    """What the status means here, and whether power is short, or load lost or shed. It follows `leading_status`."""
    shed = shed_text(view)
    return (
        _meaning(view)
        + risk.sentence(view.worst.result)
        + shortfall.sentences(view)
        + _lost_text(view)
        + (f" It {shed}." if shed else "")
    )


def _lost_text(view: View) -> str:
    if not (losing := view.losing):
        return ""
    most = f"{'up to ' * (len(losing) * len(view.trees) > 1)}{number(losing[0].state.lost_load)} MW"
    return f" {counted(len(losing), 'outage cuts', 'outages cut')} off {most} of load."


def _meaning(view: View) -> str:
    result, count = view.worst.result, len(view.trees)
    if view.schedule and view.result.status != Status.SECURE:
        at = {status: [tree for tree in view.trees if tree.result.status == status] for status in _OF_A_PERIOD}
        faults = ", and ".join(f"{_OF_A_PERIOD[status]} at {spans(view, own)}" for status, own in at.items() if own)
        share = f"{sum(map(len, at.values())):,} of {counted(count, 'period')}"
        return f"The best schedule found fails in {share}: it {faults}."
    if result.status == Status.FAILED:
        return "The solver stopped with no usable point."
    if result.status == Status.INFEASIBLE:
        return _infeasible_headline(view, result)
    verdicts = [node.state.verdict for node in view.outages if node.tree is view.worst]
    skipped, collapsed = verdicts.count(Verdict.SKIPPED), verdicts.count(Verdict.COLLAPSED)
    checked, failing = len(verdicts) - skipped, collapsed + verdicts.count(Verdict.VIOLATED)
    subject = f"The {_noun(view)}" if result.status == Status.SECURE else "The best dispatch found"
    subject = _checked(view) if view.is_check else subject
    if broken := len(result.base.violations):
        subject += f" breaks {counted(broken, 'priced limit')} in the base state"
        subject += ", and" * bool(checked)
    if failing:
        which = "the outage" if checked == 1 else f"{failing:,} of {_outages(view, checked)}"
        text = f"{subject} fails {which}" + (f", {collapsed:,} with no steady state" if collapsed else "")
        if priced := sum(node.only_priced for node in view.failing):
            text += f", {'' if priced == failing else f'{priced:,} of them '}by priced limits only"
    elif broken:
        text = subject + " none after an outage" * bool(checked)
    else:
        outages = (
            "after the outage"
            if checked == 1
            else f"{'in' if _in_stages(view) else 'after'} each of {_outages(view, checked)}"
        )
        where = ["in its one period" if count == 1 else f"in all {count:,} periods"] * bool(view.schedule)
        where += [f"in the base state and {outages}"] * bool(checked)
        text = f"{subject} meets every limit {', '.join(where) or 'in the base state'}"
    text = f"As forecast, t{text[1:]}" if view.study.uncertainty else text
    return text + (f"; {counted(skipped, 'outage was', 'outages were')} skipped." if skipped else ".")


def _in_stages(view: View) -> bool:
    return len(view.study.stages) > 1 or bool(view.study.then)


def _outages(view: View, count: int) -> str:
    return f"{counted(count, 'state')} after an outage" if _in_stages(view) else counted(count, "outage")


def _checked(view: View) -> str:
    return "The case's own dispatch" if view.result.backend == "check" else "The dispatch"


def _noun(view: View) -> str:
    return "schedule" if view.schedule else "dispatch"


def _infeasible_headline(view: View, result: Answer) -> str:
    broken = counted(len(result.base.violations), "violation")
    if not view.is_check:
        found = "It is proven that no dispatch is secure" if result.proven else "No base state within limits was found"
        return f"{found}; the nearest point has {broken}." if result.base.solved else f"{found}."
    if not result.base.solved:
        return "The power flow of the case's own set-points found no steady state."
    failing = len(view.failing)
    after = f" It fails {failing:,} of {_outages(view, len(view.outages))}." if failing else ""
    limits = counted(len(result.base.violations), "limit")
    return f"{_checked(view)} solves, but its base state breaks {limits}, so the status is infeasible.{after}"


def amount(view: View, value: float) -> str:
    """Of the whole objective, which for a schedule is a sum over hours."""
    return f"{objective.figure(view.study, value)} {objective.unit(view.study, summed=bool(view.schedule))}"


def certainty_text(view: View) -> str:
    """What was only found locally, and what is proven; empty if there is no usable point."""
    result, study, noun = view.result, view.study, _noun(view)
    if result.status == Status.FAILED:
        return ""
    if result.backend == "monte-carlo":
        return "The dispatch was not optimised for these samples, only checked under them."
    if view.is_check and (
        any(node.state.actions for node in view.outages) or shedding_nodes(view) or corrective_moves(view.worst.result)
    ):
        return "The base state is the case's own. What is shed or moved after an outage was found locally."
    if view.is_check:
        return "Nothing was optimised: these are power flows of the case's own set-points."
    if result.proven:
        return f"Proven: no secure {noun} exists, by {result.proved_by}."
    bound = "" if result.bound is None else amount(view, result.bound)
    if bound and not result.proved_by:
        return f"Found locally. Backend {result.backend} claims a bound of {bound}, which is unchecked."
    if bound and result.status == Status.SECURE:
        gap = result.gap if isinstance(result, Answer) else None
        # Rounded up, so that it stays true.
        within = "" if gap is None else f" within {max(math.ceil(1e5 * gap - 1e-6), 1) / 1000:g}% of the global optimum"
        beats = f"has an objective {'above' if objective.is_maximised(study) else 'below'}"
        beats = "costs less than" if objective.is_only_cost(study) else beats
        return f"Proven{within} by {result.proved_by}: no secure {noun} {beats} {bound}."
    if result.status == Status.SECURE:
        return f"Found locally, with no bound: a {objective.better(study)} secure {noun} is not ruled out."
    would = f"Its objective would be at {'most' if objective.is_maximised(study) else 'least'}"
    would = "It would cost at least" if objective.is_only_cost(study) else would
    floor = f" {would} {bound}." * bool(bound)
    if study.penalty and all(node.only_priced for node in view.held if node.fails):
        return f"Found locally, with priced limits free to break: a secure {noun} is not ruled out.{floor}"
    return f"The search was local: a secure {noun} is not ruled out.{floor}"


def share_text(extra: float, plain_cost: float) -> str:
    """Empty where the plain OPF costs so little that a percentage would mean nothing."""
    return f"{extra / plain_cost:z.2%}" if plain_cost > 0 and abs(extra) <= 3 * plain_cost else ""


def price_text(view: View) -> str:
    """The cost beside the plain OPF's, as in "256.61 $/h (4.78%) above the plain OPF's 5371.50 $/h"; or empty."""
    result = view.worst.result
    extra, plain_cost = result.price_of_security, result.plain_cost
    if view.schedule or extra is None or plain_cost is None or not view.held[1:]:
        return ""
    if abs(extra) < 0.005:
        return "none in generation" if objective.pays(result) else "none, since the plain OPF costs the same"
    share = f" ({share})" if (share := share_text(abs(extra), plain_cost)) else ""
    text = f"{money(abs(extra))}{share} {'above' if extra > 0 else 'below'} the plain OPF's {money(plain_cost)}"
    return text + ", in generation alone" * objective.pays(result)
