"""The first screen: the verdict, the key figures, what to do next, and what breaks or binds."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ccopf_dsl.present import causes, objective, shedding, wording
from ccopf_dsl.present.advice import next_steps
from ccopf_dsl.present.verdict import certainty_text, headline, price_text
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.state import Verdict

_MOST_FINDINGS = 4


class Tile(NamedTuple):
    label: str
    value: str
    unit: str = ""
    note: str = ""


class Findings(NamedTuple):
    title: str
    lines: list[tuple[str, str]]
    """A state's name, if the sentence does not give it, and the sentence."""
    more: str = ""


class Opening:
    def __init__(self, result: Answer) -> None:
        network = result.study.network
        self.name, self.status, self.notices = network.name, result.status, result.notices
        self.scope = [wording.counted(len(network.buses), "bus", "buses")]
        if outages := len(result.states) - 1:
            self.scope += [wording.counted(outages, "outage"), type(result.study.coupling).__name__]
        self.scope += ["power flow check"] if wording.is_check(result) else [] if outages else ["plain OPF"]
        self.scope += [] if result.study.objective == "cost" else [objective.aim(result.study)]
        self.headline = f"{headline(result)} {causes.main_cause(result)}".strip()
        self.reason = "" if wording.is_check(result) else result.reason
        self.certainty = "" if result.status == Status.FAILED else certainty_text(result)
        self.tiles = list(_tiles(result))
        self.steps = next_steps(result)
        self.findings = _findings(result)


def _tiles(result: Answer) -> Iterator[Tile]:
    if not result.base.solved:
        return
    yield from _objective_tiles(result)
    extra, plain, compared = result.price_of_security, result.plain_cost, bool(price_text(result))
    if result.cost is None:
        yield Tile("Cost", "none", note="the case has no costs")
    else:
        nearest = wording.is_nearest(result)
        note = f"plain OPF: {plain:z,.2f}" if compared else "at the nearest point" if nearest else "of the base state"
        yield Tile("Cost", f"{result.cost:z,.2f}", "$/h", note)
    if compared and extra is not None and not objective.pays(result):
        label = "Price of security" if result.status == Status.SECURE else "Paid so far"
        yield Tile(label, f"{extra:z,.2f}", "$/h", f"{extra / abs(plain):+z.2%} on plain OPF" if plain else "")
    verdicts = Counter(state.verdict for state in result.states[1:])
    if checked := verdicts.total() - verdicts[Verdict.SKIPPED]:
        others = [f"{verdicts[v]:,} {v}" for v in Verdict if verdicts[v] and v != Verdict.SECURE]
        yield Tile(
            "Outages passed", f"{verdicts[Verdict.SECURE]:,}", f"of {checked:,}", ", ".join(others) or "none fails"
        )
    if result.total_violation:
        yield Tile("Total violation", wording.number(result.total_violation), "p.u.", "over all outages")
    else:
        generated = result.base.operating.p[: len(result.study.network.generators)].sum()
        yield Tile("Generation", f"{generated:z,.1f}", "MW", "in the base state")


def _objective_tiles(result: Answer) -> Iterator[Tile]:
    study, unit = result.study, objective.unit(result.study)
    if result.objective is not None and not objective.is_only_cost(study):
        own, *paid = objective.parts(result)
        note = " and ".join(f"{objective.figure(study, abs(part.value), ',')} for {part.name}" for part in paid)
        note = f"{'after' if objective.is_maximised(study) else 'with'} {note}" if paid else own.name
        yield Tile("Objective", objective.figure(study, result.objective, ","), unit, note)
    if result.continuous_objective is not None:
        continuous = objective.figure(study, result.continuous_objective, ",")
        yield Tile("Without steps", continuous, unit, "the continuous optimum")
    if states := shedding.shedding_states(result):
        first = states[0]
        note = shedding.when_text(result, first) if first is result.base or not states[1:] else "after the worst outage"
        yield Tile("Shed load", wording.number(first.shed_load), "MW", note)


def _findings(result: Answer) -> Findings | None:
    failing = wording.failing_states(result)
    # What the base state pays for matters less than an outage that breaks a limit without a price.
    worse = objective.only_priced(result, result.base) and failing and not objective.only_priced(result, failing[0])
    if not worse and (found := wording.unpriced_first(result, result.base)):
        title = "What the nearest point breaks" if wording.is_nearest(result) else "What breaks in the base state"
        lines = [("", wording.marked_text(result, result.base, one)) for one in found[:_MOST_FINDINGS]]
        return Findings(title, lines, _more(len(found), "more violation"))
    if failing:
        lines = [(state.name, wording.failure_text(result, state)) for state in failing[:_MOST_FINDINGS]]
        return Findings("What breaks", lines, _more(len(failing), "more failing outage"))
    if limits := wording.ranked_binding(result):
        lines = [("", wording.binding_text(result, limit)) for limit in limits[:_MOST_FINDINGS]]
        return Findings("What binds", lines, _more(len(limits), "more binding limit"))
    return None


def _more(count: int, noun: str) -> str:
    return f"and {wording.counted(count - _MOST_FINDINGS, noun)}" if count > _MOST_FINDINGS else ""
