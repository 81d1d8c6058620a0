"""The first screen: the verdict, the key figures, what to do next, and what breaks or binds."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ccopf_dsl.present import binding, causes, fixes, objective, risk, shedding, shortfall, summary, wording
from ccopf_dsl.present.advice import next_steps
from ccopf_dsl.present.numbers import percent
from ccopf_dsl.present.schedule import listings
from ccopf_dsl.present.verdict import certainty_text, headline, leading_status, price_text, share_text
from ccopf_dsl.present.view import View
from ccopf_dsl.results.answer import Status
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
    def __init__(self, view: View) -> None:
        result, study = view.result, view.study
        self.name, self.status, self.notices = study.network.name, leading_status(view), result.notices
        self.scope = summary.scope(view) + (
            [one.name for one in study.stages] or [type(study.coupling).__name__]
        ) * bool(view.outages)
        self.scope += ["power flow check"] if view.is_check else [] if view.outages or study.samples else ["plain OPF"]
        self.scope += [] if study.objective == "cost" else [objective.aim(study)]
        self.headline, self.cause, self.remarks = headline(view), causes.main_cause(view), summary.remarks(view)
        self.reason = "" if view.is_check and not result.stopped else result.reason
        self.certainty = certainty_text(view)
        own = [Tile(*one) for one in listings.tiles(view.schedule)] if view.schedule else _study_tiles(view)
        self.tiles = [*_shortfall_tiles(view), *own, *_tiles(view)]
        self.steps = next_steps(view)
        self.findings = _findings(view)


def _shortfall_tiles(view: View) -> Iterator[Tile]:
    for first, *rest in shortfall.sides(view):
        mw = first.state.shortfall.mw if first.state.shortfall else 0
        note = f"the worst of {len(rest) + 1:,} outages" if rest else f"after {first.name}{first.tree.at}"
        yield Tile("Generation short" if mw > 0 else "Generation in surplus", wording.number(abs(mw)), "MW", note)


def _study_tiles(view: View) -> Iterator[Tile]:
    result, study, unit = view.worst.result, view.study, objective.unit(view.study)
    if not result.base.solved:
        return
    if result.objective is not None and not objective.is_only_cost(study):
        own, *paid = objective.parts(result)
        note = " and ".join(f"{objective.figure(study, abs(part.value), ',')} for {part.name}" for part in paid)
        note = f"{'after' if objective.is_maximised(study) else 'with'} {note}" if paid else own.name
        yield Tile("Objective", objective.figure(study, result.objective, ","), unit, note)
    if result.continuous_objective is not None:
        continuous = objective.figure(study, result.continuous_objective, ",")
        yield Tile("Without steps", continuous, unit, "the continuous optimum")
    extra, plain, compared = result.price_of_security, result.plain_cost, bool(price_text(view))
    if result.cost is None:
        yield Tile("Cost", "none", note="the case has no costs")
    else:
        where = "at the nearest point" if view.is_nearest else "of the base state"
        yield Tile("Cost", f"{result.cost:z,.2f}", "$/h", f"plain OPF: {plain:z,.2f}" if compared else where)
    if compared and extra is not None and result.status == Status.SECURE and not objective.pays(result):
        share = share_text(extra, plain or 0.0)
        yield Tile("Price of security", f"{extra:z,.2f}", "$/h", f"{share} of the plain OPF's cost" * bool(share))
    if result.risk is not None:
        failing = sum(one.fails for one in result.samples)
        yield Tile(
            "Samples that fail", f"{failing:,}", f"of {len(result.samples):,}", risk.share(result.risk.probability)
        )
    verdicts = Counter(node.state.verdict for node in view.outages)
    if checked := verdicts.total() - verdicts[Verdict.SKIPPED]:
        others = [f"{verdicts[v]:,} {v}" for v in Verdict if verdicts[v] and v != Verdict.SECURE]
        yield Tile("Outages within limits", f"{verdicts[Verdict.SECURE]:,}", f"of {checked:,}", ", ".join(others))
    if not (view.losing or any(state.worst_loading for state in result.states)):
        generated = result.base.operating.p[: len(study.network.generators)].sum()
        yield Tile("Generation", f"{generated:z,.1f}", "MW", "in the base state")


def _tiles(view: View) -> Iterator[Tile]:
    if nodes := shedding.shedding_nodes(view):
        first = nodes[0]
        note = "after the worst outage" if first.parent and nodes[1:] else shedding.when_text(first)
        yield Tile("Shed load", wording.number(first.state.shed_load), "MW", note)
    if losing := view.losing:
        note = f"the worst of {len(losing):,} outages" if losing[1:] else f"after {losing[0].name}{losing[0].tree.at}"
        yield Tile("Load cut off", wording.number(losing[0].state.lost_load), "MW", note)
    if highest := (worst := max(view.nodes, key=lambda node: node.state.worst_loading or 0)).state.worst_loading:
        note = "after the worst outage" if worst.parent else "in the base state"
        yield Tile("Highest loading", percent(highest), note=note + worst.tree.at)


def _findings(view: View) -> Findings | None:
    items, note = fixes.fixes(view)
    if items:
        return Findings(fixes.TITLE, items, note)
    if limits := binding.ranked(view):
        lines, more = [("", binding.text(*pair)) for pair in limits[:_MOST_FINDINGS]], len(limits) - _MOST_FINDINGS
        return Findings("What binds", lines, f"and {wording.counted(more, 'more binding limit')}" * (more > 0))
    return None
