"""The samples in words and rows: how many fail, which limits carry the risk, and what the uncertainty costs."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ccopf_dsl.describe.nodes import BASE
from ccopf_dsl.describe.values import Id, listed
from ccopf_dsl.present.layout import columns, section
from ccopf_dsl.present.view import View
from ccopf_dsl.present.wording import counted, money, number
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.risk import Risk
from ccopf_dsl.results.state import StateResult, Verdict
from ccopf_dsl.verify.violation import Violation

TITLE = "Limits that carry the risk"
_COLLAPSE = Violation("collapse", "no steady state", float("nan"), "", "", 0.0, 0.0, 0.0)
_LIMITS = {"flow": "rating", "current": "rating", "vm_min": "lowest voltage", "vm_max": "highest voltage"}


class RiskyLimit(NamedTuple):
    """A limit that breaks in some samples. A collapse counts as one too."""

    kind: str
    element: str
    id: Id
    probability: float
    samples: int
    amount: float
    mean_amount: float
    """The most by which any state passes it, and the mean of that over the samples in which it breaks."""
    unit: str
    outage: str
    """The one after which it is most often at its worst; empty for a sample's own state."""
    state: str
    """In which it is passed furthest."""
    name: str


def risky_limits(view: View) -> list[RiskyLimit]:
    """The likeliest first."""
    result, found = view.worst.result, defaultdict[tuple[str, str], list[tuple[float, Violation, str, str]]](list)
    for sample in (sample for sample in result.samples if sample.fails):
        own, worst = sample.states[0].name, dict[tuple[str, str], tuple[Violation, StateResult]]()
        for state in sample.states:
            for one in [_COLLAPSE] if state.verdict == Verdict.COLLAPSED else state.violations:
                if one.per_unit > worst.setdefault((one.kind, one.element), (one, state))[0].per_unit:
                    worst[one.kind, one.element] = one, state
        for key, (one, state) in worst.items():
            found[key].append((sample.weight, one, state.name, state.name[len(own) + 1 :]))
    total, limits = sum(sample.weight for sample in result.samples), []
    for each in found.values():
        weight, (_, one, name, _) = sum(row[0] for row in each), max(each, key=lambda row: row[1].per_unit)
        mean, ((outage, _),) = (
            sum(w * v.amount for w, v, *_ in each) / weight,
            Counter(row[3] for row in each).most_common(1),
        )
        facts = weight / total, len(each), one.amount, mean, one.unit, outage, name, view.names.element(one)
        limits.append(RiskyLimit(one.kind, one.element, one.id, *facts))
    return sorted(limits, key=lambda one: (-round(one.probability, 12), one.element, one.kind))


def share(probability: float) -> str:
    return f"{100 * probability:.3g}%"


def risk_text(risk: Risk) -> str:
    return f"{share(risk.probability)} (95% interval: {share(risk.low)} to {share(risk.high)})"


def sentence(result: Answer) -> str:
    """For the first line, after what is said of the forecast; or empty."""
    if (uncertainty := result.study.uncertainty) is None or (risk := result.risk) is None:
        return ""
    failing, left = sum(one.fails for one in result.samples), len(uncertainty) - len(result.samples)
    text = f" {failing:,} of {counted(len(result.samples), 'sample')} {'fails' if failing == 1 else 'fail'}"
    if uncertainty.risk:
        side = "within" if uncertainty.allows(risk.probability) else "above"
        text += f" ({share(risk.probability)}), {side} the risk of {share(uncertainty.risk)}"
    return text + f", and {left:,} more went unchecked" * bool(left) + "."


def remarks(view: View) -> Iterator[tuple[str, str]]:
    result = view.worst.result
    if result.risk is not None:
        fitted = ", in the samples that the dispatch was fitted to, which flatter it" * (not view.is_check)
        fitted += "; --validate tries others" * bool(fitted and result.validation is None)
        yield "Risk", risk_text(result.risk) + fitted
    if result.validation is not None:
        yield "Validated risk", f"{risk_text(result.validation)}, in other samples"
    if (extra := result.price_of_uncertainty) is not None:
        alone = f"the {money(result.forecast_cost or 0)} of the dispatch that is secure for the forecast alone"
        yield "Price of uncertainty", f"{money(abs(extra))} {'above' if extra > -0.005 else 'below'} {alone}"
    if curtailed := sorted(result.curtailed or (), key=lambda one: -one.amount):
        yield "Curtailed for it", listed([f"{view.names.generator(id)} by {number(mw)} MW" for id, mw in curtailed], 3)
    elif result.curtailed is not None:
        yield "Curtailed for it", "no plant"


def rows(view: View) -> list[tuple[str, ...]]:
    """The limit, how often it breaks, by how much at most, and where."""
    return [
        (
            one.name + f", {_LIMITS.get(one.kind, one.kind)}" * (one.kind not in ("collapse", "limit")),
            share(one.probability),
            "" if one.kind == "collapse" else f"{number(one.amount)} {one.unit}",
            view.names.state(one.outage) if one.outage else "no outage",
        )
        for one in risky_limits(view)
    ]


def listing(view: View, most: int = 5) -> list[str]:
    every = rows(view)
    lines = columns([("limit", "breaks in", "by up to", "mostly after"), *every[:most]], "<>><") if every else []
    return section(TITLE, lines, len(every) - most, "; see risk_table()")


def is_too_high(result: Answer) -> bool:
    uncertainty = result.study.uncertainty
    return bool(uncertainty and result.risk and not uncertainty.allows(result.risk.probability))


def advice(view: View) -> Iterator[str]:
    result = view.worst.result
    if result.risk is None:
        return
    if is_too_high(result) and view.is_check:
        yield "To lower the risk, run `solve` with these samples among its own, and a --risk that you can accept."
    elif is_too_high(result) and not result.stopped:
        unnamed = all(state.parent != BASE or state.verdict == Verdict.SECURE for state in result.states)
        looser = "ease the limits that carry the risk" if unnamed else "let units move, with --sample-coupling"
        yield f"No dispatch was found with so little risk: allow more with --risk (in Python, risk=), or {looser}."
    if not view.is_check and result.validation is None:
        yield "To learn the true risk, try other days: add --validate FILE (in Python, result.monte_carlo(FILE).risk)."
