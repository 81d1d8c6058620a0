"""The objective in words: its name, its unit, its parts, and which violations it pays for."""

from typing import NamedTuple

from ccopf_dsl.describe.choices import Freedom
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.objectives import COSTS, Goal, sign_of, unit_of
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import StateResult
from ccopf_dsl.verify.costs import has_price
from ccopf_dsl.verify.violation import Violation

SHED, PRICED = "shed load", "priced violations"
_NAMES = {
    "cost": "cost of generation",
    "expected-cost": "expected cost of generation",
    "losses": "losses",
    "change": "change from the set-points",
}


class Part(NamedTuple):
    name: str
    value: float


def is_only_cost(study: Description) -> bool:
    """Whether the objective is the cost of generation and nothing more, so that it needs no mention."""
    return study.objective == "cost" and not (study.shedding or study.penalty or _prices_moves(study))


def _prices_moves(study: Description) -> bool:
    return any(Freedom.of(rule).priced for rule in study.rules)


def name(study: Description) -> str:
    """Of the objective before any price is added: "losses", or "output(2)"."""
    goal = study.objective
    return repr(goal.expression) if isinstance(goal, Goal) else _NAMES[goal]


def aim(study: Description) -> str:
    """Such as "least losses" and "greatest output(2)"."""
    return f"{'greatest' if is_maximised(study) else 'least'} {name(study)}"


def is_maximised(study: Description) -> bool:
    return sign_of(study.objective) < 0


def better(study: Description) -> str:
    return "cheaper" if study.objective in COSTS else "better"


def unit(study: Description, *, summed: bool = False) -> str:
    """If `summed`, over a schedule's hours."""
    own = unit_of(study.objective)
    return own if not summed else "$" if own == "$/h" else f"{own}h" if own.startswith("M") else f"{own} h"


def price_unit(study: Description, per: str) -> str:
    """Of a price for each MW or MVAr of load."""
    return f"$/{per}h" if study.objective in COSTS else f"{unit(study)} per {per}"


def figure(study: Description, value: float, grouping: str = "") -> str:
    """Money to the cent. Losses on a feeder, or a voltage, need more decimals."""
    return f"{value:z{grouping}.{2 if study.objective in COSTS or abs(value) >= 100 else 4}f}"


def amount(study: Description, value: float) -> str:
    return f"{figure(study, value)} {unit(study)}"


def parts(result: Answer) -> list[Part]:
    """They add up to the objective, so a price that is taken from a maximum is negative."""
    study, sign = result.study, sign_of(result.study.objective)
    if result.objective is None:
        return []
    weighted, paid = [(result.weight(state.name), state) for state in result.states], []
    if study.shedding:
        shed = result.base.shed_load + sum(weight * state.shed_load for weight, state in weighted[1:])
        paid.append(Part(SHED, sign * study.shedding.price * shed))
    if _prices_moves(study):
        paid.append(Part("redispatch", sign * sum(weight * state.redispatch_cost for weight, state in weighted)))
    if study.weight(None):
        paid.append(Part(f"{PRICED} in the base state", sign * result.base_penalty))
    if study.penalty and (study.contingencies or not study.weight(None)):
        paid.append(Part(PRICED + " after outages" * bool(study.weight(None)), sign * result.contingency_penalty))
    return [Part(name(study), result.objective - sum(part.value for part in paid)), *paid]


def pays(result: Answer) -> bool:
    """Whether shed load or broken limits add anything that shows."""
    return any(float(figure(result.study, part.value)) for part in parts(result)[1:])


def objective_text(result: Answer) -> str:
    """Such as "13.3933 MW, losses", or the sum of its parts."""
    study, (own, *paid) = result.study, parts(result)
    total = amount(study, result.objective or 0.0)
    if not paid:
        return f"{total}, {own.name}" + " (maximised)" * is_maximised(study)
    sign = "-" if is_maximised(study) else "+"
    terms = "".join(f" {sign} {figure(study, abs(part.value))} for {part.name}" for part in paid)
    return f"{total} = {figure(study, own.value)} {own.name}{terms}" + " (maximised)" * is_maximised(study)


def steps_text(result: Answer) -> str:
    """The continuous optimum beside a stepped one; or empty."""
    study, continuous = result.study, result.continuous_objective
    if continuous is None or result.objective is None:
        return ""
    loss = sign_of(study.objective) * (result.objective - continuous)
    size = amount(study, abs(loss))
    verdict = f"on steps it is {size} {'worse' if loss > 0 else 'better'}"
    return f"{amount(study, continuous)}; {verdict if float(figure(study, loss)) else 'the steps lose nothing'}"


def is_priced(result: Answer, state: StateResult, violation: Violation) -> bool:
    study = result.study
    return has_price(study.penalty, violation) and (state.parent is not None or study.weight(None) > 0)


def only_priced(result: Answer, state: StateResult) -> bool:
    """Whether the state breaks limits, and each of them has a price."""
    return bool(result.study.penalty and state.violations) and all(
        is_priced(result, state, one) for one in state.violations
    )
