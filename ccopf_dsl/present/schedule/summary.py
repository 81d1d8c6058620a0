"""A schedule's result in one screen."""

from ccopf_dsl.present import objective
from ccopf_dsl.present.layout import Text, columns, joined, section
from ccopf_dsl.present.schedule import listings, wording
from ccopf_dsl.results.answer import Status
from ccopf_dsl.results.schedule import ScheduleAnswer

_MOST_ROWS = 10
_MOST_PERIODS = 50


def summary(result: ScheduleAnswer, *, notices: bool = True) -> Text:
    failures, losses, said = wording.failures(result), wording.losses(result), result.notices * notices
    return joined(
        [
            _verdict(result),
            section("What fails, the worst first", columns(failures[:_MOST_ROWS], "<<<"), len(failures) - _MOST_ROWS),
            _table("Stores", listings.stores(result), 2, _MOST_ROWS),
            _table("Curtailment", listings.curtailment(result), 1, _MOST_ROWS),
            _table("Periods", listings.periods(result), 2, _MOST_PERIODS),
            section("Lost load and generators", columns(losses[:_MOST_ROWS], "<<"), len(losses) - _MOST_ROWS),
            section("Notices", [f"  {one}" for one in said[:_MOST_ROWS]], len(said) - _MOST_ROWS, " in `notices`"),
            section("What to do next", [f"  - {step}" for step in wording.next_steps(result)]),
        ]
    )


def _verdict(result: ScheduleAnswer) -> list[str]:
    study, facts = result.schedule.study, [("Stopped", result.reason)] * bool(result.reason)
    nearest = ", with the nearest point where there is none within limits" * (result.status == Status.INFEASIBLE)
    if result.objective is not None and not objective.is_only_cost(study):
        facts.append(("Objective", wording.total(result, result.objective) + nearest))
    if result.cost is not None:
        facts.append(("Cost", f"{result.cost:z.2f} ${nearest}"))
    if result.status != Status.FAILED:
        facts.append(("Certainty", wording.certainty(result)))
    solvers = " with ".join(dict.fromkeys([result.backend, *result.solvers]))
    facts.append(("Schedule", f"{study.network.name}: {', '.join(wording.scope(result))}"))
    facts.append(("Run", f"{solvers}, {result.seconds:.2f} s, checked to {result.tolerance:g} p.u."))
    return [f"{result.status}: {wording.headline(result)}", *columns(facts, "<<")]


def _table(title: str, cells: listings.Columns, names: int, most: int) -> list[str]:
    """The first few columns are `names`, and the others figures."""
    rows = list(zip(*cells.values(), strict=True))
    lines = columns([list(cells), *rows[:most]], "<" * names + ">" * (len(cells) - names)) if rows else []
    return section(title, lines, len(rows) - most, " in the tables")
