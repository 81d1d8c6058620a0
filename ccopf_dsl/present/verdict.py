"""A whole result in a sentence: its verdict, how certain that is, and what security costs."""

import math

from ccopf_dsl.present import objective
from ccopf_dsl.present.controls import corrective_moves
from ccopf_dsl.present.shedding import shed_text, shedding_states
from ccopf_dsl.present.wording import counted, failing_states, is_check, losing_states, money, number
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.state import Verdict


def headline(result: Answer) -> str:
    """What the status means here, and whether load is lost or shed. It does not repeat the status."""
    shed = shed_text(result)
    return _meaning(result) + _lost_text(result) + (f" It {shed}." if shed else "")


def _lost_text(result: Answer) -> str:
    if not (losing := losing_states(result)):
        return ""
    most = f"{'up to ' * (len(losing) > 1)}{number(losing[0].lost_load)} MW"
    return f" {counted(len(losing), 'outage cuts', 'outages cut')} off {most} of load."


def _meaning(result: Answer) -> str:
    if result.status == Status.FAILED:
        return "The solver stopped with no usable point."
    if result.status == Status.INFEASIBLE:
        return _infeasible_headline(result)
    verdicts = [state.verdict for state in result.states[1:]]
    skipped, collapsed = verdicts.count(Verdict.SKIPPED), verdicts.count(Verdict.COLLAPSED)
    checked, failing = len(verdicts) - skipped, collapsed + verdicts.count(Verdict.VIOLATED)
    subject = "The dispatch" if result.status == Status.SECURE else "The best dispatch found"
    subject = "The case's own dispatch" if is_check(result) else subject
    if broken := len(result.base.violations):
        subject += f" breaks {counted(broken, 'priced limit')} in the base state"
        subject += ", and" * bool(checked)
    if failing:
        which = "the outage" if checked == 1 else f"{failing:,} of {checked:,} outages"
        text = f"{subject} fails {which}" + (f", {collapsed:,} with no steady state" if collapsed else "")
        if priced := sum(objective.only_priced(result, state) for state in result.states[1:]):
            text += f", {'' if priced == failing else f'{priced:,} of them '}by priced limits only"
    elif broken:
        text = subject + " none after an outage" * bool(checked)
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
    study = result.study
    if is_check(result) and (shedding_states(result) or corrective_moves(result)):
        return "The base state is the case's own. What is shed or moved after an outage was found locally."
    if is_check(result):
        return "Nothing was optimised: these are power flows of the case's own set-points."
    if result.proven:
        return f"Proven: no secure dispatch exists, by {result.proved_by}."
    if result.bound is not None and not result.proved_by:
        bound = objective.amount(study, result.bound)
        return f"Found locally. Backend {result.backend} claims a bound of {bound}, which is unchecked."
    if result.gap is not None and result.bound is not None:
        gap = f"{max(math.ceil(1e5 * result.gap - 1e-6), 1) / 1000:g}%"  # Rounded up, so that it stays true.
        beats = f"has an objective {'above' if objective.is_maximised(study) else 'below'}"
        beats = "costs less than" if objective.is_only_cost(study) else beats
        floor = f"no secure dispatch {beats} {objective.amount(study, result.bound)}"
        return f"Proven within {gap} of the global optimum by {result.proved_by}: {floor}."
    if result.status == Status.SECURE:
        return f"Found locally, with no bound: a {objective.better(study)} secure dispatch is not ruled out."
    would = f"Its objective would be at {'most' if objective.is_maximised(study) else 'least'}"
    would = "It would cost at least" if objective.is_only_cost(study) else would
    floor = "" if result.bound is None else f" {would} {objective.amount(study, result.bound)}."
    if all(
        objective.only_priced(result, s) for s in [result.base, *failing_states(result)] if s.verdict != Verdict.SECURE
    ):
        return f"Found locally, with priced limits free to break: a secure dispatch is not ruled out.{floor}"
    return f"The search was local: a secure dispatch is not ruled out.{floor}"


def share_text(extra: float, plain_cost: float) -> str:
    """Empty where the plain OPF costs so little that a percentage would mean nothing."""
    return f"{extra / plain_cost:z.2%}" if plain_cost > 0 and abs(extra) <= 3 * plain_cost else ""


def price_text(result: Answer) -> str:
    """The cost beside the plain OPF's, as in "256.61 $/h (4.78%) above the plain OPF's 5371.50 $/h"; or empty."""
    extra, plain_cost = result.price_of_security, result.plain_cost
    if extra is None or plain_cost is None or len(result.states) == 1:
        return ""
    if abs(extra) < 0.005:
        return "none in generation" if objective.pays(result) else "none, since the plain OPF costs the same"
    share = f" ({share})" if (share := share_text(abs(extra), plain_cost)) else ""
    text = f"{money(abs(extra))}{share} {'above' if extra > 0 else 'below'} the plain OPF's {money(plain_cost)}"
    return text + ", in generation alone" * objective.pays(result)
