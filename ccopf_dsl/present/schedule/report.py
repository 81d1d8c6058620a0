"""A schedule's result as HTML, in the templates of a study's."""

from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace

from attrs import evolve

from ccopf_dsl.describe.values import listed
from ccopf_dsl.present import fixes, objective
from ccopf_dsl.present.numbers import number
from ccopf_dsl.present.report import environment
from ccopf_dsl.present.report.listings import Listing
from ccopf_dsl.present.report.opening import Findings, Tile
from ccopf_dsl.present.report.settings import settings
from ccopf_dsl.present.schedule import listings, wording
from ccopf_dsl.present.schedule.figures import Figures
from ccopf_dsl.results.answer import Status
from ccopf_dsl.results.schedule import ScheduleAnswer

_MOST_ROWS = 200


def page(result: ScheduleAnswer) -> str:
    from ccopf_dsl.present.report.figures import drawn
    from ccopf_dsl.present.schedule.plot import PANELS

    figures = Figures(result)
    plots = {name: partial(panel, figures) for name, panel in PANELS.items() if result.storage or name != "energy"}
    parts = {
        "figures": drawn(plots),
        "listings": [one for one in _listings(result) if one.rows],
        "settings": _settings(result),
    }
    return environment().get_template("page.html").render(opening=_opening(result), **parts)


def fragment(result: ScheduleAnswer) -> str:
    return environment().get_template("fragment.html").render(opening=_opening(result))


def _opening(result: ScheduleAnswer) -> SimpleNamespace:
    failures = wording.failures(result)
    lines = [(name, f" fails at {when}; {what}") for name, when, what in failures[: fixes.MOST]]
    more = f"and {len(failures) - len(lines):,} more" * (len(failures) > len(lines))
    return SimpleNamespace(
        name=result.schedule.study.network.name,
        status=result.status,
        notices=result.notices,
        scope=wording.scope(result),
        headline=wording.headline(result),
        cause="",
        reason=result.reason,
        certainty="" if result.status == Status.FAILED else wording.certainty(result),
        tiles=list(_tiles(result)),
        steps=wording.next_steps(result),
        findings=Findings(fixes.TITLE, lines, more) if lines else None,
    )


def _tiles(result: ScheduleAnswer) -> Iterator[Tile]:
    study, unit, count = result.schedule.study, wording.total_unit(result), len(result.periods)
    span = f"over {count * result.hours:g} h"
    if result.objective is not None and not objective.is_only_cost(study):
        yield Tile("Objective", objective.figure(study, result.objective, ","), unit, objective.aim(study))
    if result.cost is not None:
        yield Tile("Cost", f"{result.cost:z,.2f}", "$", span)
    yield Tile("Secure periods", f"{sum(one.status == Status.SECURE for one in result.periods):,}", f"of {count:,}")
    losing, most = wording.lost_load(result)
    if losing:
        yield Tile("Load cut off", number(most), "MW", "after the worst outage, in its worst period")
    values = [store.value for store in result.storage]
    if values and None not in values:
        yield Tile("Stores save", objective.figure(study, sum(filter(None, values)), ","), unit, "at the nodal prices")
    if result.cost is not None and (figures := Figures(result)).available:
        available = result.hours * sum(mw.sum() for mw in figures.available.values())
        yield Tile(
            "Curtailed", f"{result.hours * figures.all_curtailed.sum():,.1f}", "MWh", f"of {available:,.1f} available"
        )


def _listings(result: ScheduleAnswer) -> Iterator[Listing]:
    failures = [([name], when, [what]) for name, when, what in wording.failures(result)]
    kinds = {"State": "prose", "Periods": "word", "At its worst": "prose"}
    yield _cut(Listing("What fails", "The worst first.", kinds, failures))
    for title, note, cells in (
        ("Stores", "At nodal prices a store saves its output times the price at its bus.", listings.stores(result)),
        ("Curtailment", "Of the generators that have a profile.", listings.curtailment(result)),
        ("Periods", "Storage is positive when discharging. The price is the load's average.", listings.periods(result)),
    ):
        kinds = {
            one[0].upper() + one[1:]: "number" if "(" in one else "state" if one == "status" else "name"
            for one in cells
        }
        yield _cut(Listing(title, note, kinds, list(zip(*cells.values(), strict=True))))
    losses = [([name], [text]) for name, text in wording.losses(result)]
    yield _cut(
        Listing("Lost load and generators", "Each in its worst period.", {"Outage": "prose", "Effect": "prose"}, losses)
    )


def _cut(listing: Listing) -> Listing:
    more = len(listing.rows) - _MOST_ROWS
    return listing._replace(rows=listing.rows[:_MOST_ROWS], rest=f"{more:,} more are not shown." * (more > 0))


def _settings(result: ScheduleAnswer) -> dict[str, str]:
    schedule = result.schedule
    whole = evolve(result.periods[0], study=schedule.study, seconds=result.seconds, solvers=result.solvers)
    names = listed([one.name for one in schedule.profile.columns])
    own = {"Profile": f"{len(schedule.profile):,} periods of {result.hours:.4g} h: {names}"}
    for store in schedule.stores[:_MOST_ROWS]:
        least, most = store.p_range(result.hours)
        own[f"Store {store.id}"] = (
            f"bus {store.bus}, {store.energy:g} MWh, {-least:g} MW in at {100 * store.charge_efficiency:g}%, "
            f"{most:g} MW out at {100 * store.discharge_efficiency:g}%, "
            f"from {store.initial:g} to at least {store.least_final:g} MWh"
        )
    return own | settings(whole)
