"""The first screen: the verdict, the key figures, what to do next, and what breaks or binds."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ccopf_dsl.present import causes, fixes, objective, shedding, wording
from ccopf_dsl.present.advice import next_steps
from ccopf_dsl.present.numbers import percent
from ccopf_dsl.present.verdict import certainty_text, headline, price_text, share_text
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.state import Verdict

_MOST_FINDINGS = fixes.MOST


class Tile(NamedTuple):
    label: str
    value: str
    unit: str = ""
    note: str = ""


class Findings(NamedTuple):
    title: str
    lines: Sequence[tuple[str, str]]
    """The start of each sentence, which stands out, and its rest."""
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
        self.headline, self.cause = headline(result), causes.main_cause(result)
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
    if compared and extra is not None and result.status == Status.SECURE and not objective.pays(result):
        share = share_text(extra, plain or 0.0)
        yield Tile("Price of security", f"{extra:z,.2f}", "$/h", f"{share} of the plain OPF's cost" * bool(share))
    verdicts, losing = Counter(state.verdict for state in result.states[1:]), wording.losing_states(result)
    if checked := verdicts.total() - verdicts[Verdict.SKIPPED]:
        others = [f"{verdicts[v]:,} {v}" for v in Verdict if verdicts[v] and v != Verdict.SECURE]
        yield Tile("Outages within limits", f"{verdicts[Verdict.SECURE]:,}", f"of {checked:,}", ", ".join(others))
    if losing:
        note = f"the worst of {len(losing):,} outages" if losing[1:] else f"after {losing[0].name}"
        yield Tile("Load cut off", wording.number(losing[0].lost_load), "MW", note)
    if (worst := max(result.states, key=lambda state: state.worst_loading or 0)).worst_loading:
        note = "in the base state" if worst is result.base else "after the worst outage"
        yield Tile("Highest loading", percent(worst.worst_loading), note=note)
    elif not losing:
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
    items, note = fixes.fixes(result)
    if items:
        return Findings(fixes.TITLE, items, note)
    if limits := wording.ranked_binding(result):
        lines = [("", wording.binding_text(result, limit)) for limit in limits[:_MOST_FINDINGS]]
        return Findings("What binds", lines, _more(len(limits), "more binding limit"))
    return None


def _more(count: int, noun: str) -> str:
    return f"and {wording.counted(count - _MOST_FINDINGS, noun)}" if count > _MOST_FINDINGS else ""
