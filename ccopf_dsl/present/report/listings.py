"""The report's tables. Each shows the rows that matter most, and counts the rest."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ccopf_dsl.present import causes, controls, objective, remedies, shedding, wording
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.numbers import percent
from ccopf_dsl.present.plots.focus import ranked
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import StateResult, Verdict

_MOST_ROWS = 20
_MOST_VIOLATIONS = 3


class Listing(NamedTuple):
    title: str
    note: str
    columns: dict[str, str]
    """Each heading, and the kind of its cells: name, word, number, state, or prose (a list of lines)."""
    rows: Sequence[Sequence[object]]
    rest: str = ""


def details(result: Answer) -> list[Listing]:
    parts = (
        _objective,
        _causes,
        _base_violations,
        _remedies,
        _shed,
        _recurring,
        _binding,
        _outages,
        _losses,
        _dispatch,
        _controls,
        _moves,
    )
    return [listing for part in parts if (listing := part(result)).rows]


def _rest(count: int) -> str:
    return f"{count - _MOST_ROWS:,} more are not shown." if count > _MOST_ROWS else ""


def _objective(result: Answer) -> Listing:
    study, parts = result.study, objective.parts(result)
    figures: list[tuple[str, float | None]] = [*parts, ("in all", result.objective)] if parts[1:] else []
    if result.continuous_objective is not None:
        figures = [*(figures or parts), ("without steps", result.continuous_objective)]
    rows = [(name, objective.figure(study, value, ",")) for name, value in figures if value is not None]
    note = f"The {objective.aim(study)}." + " Each outage's prices count by its weight." * bool(
        parts[1:] and study.contingencies
    )
    return Listing("The objective", note, {"Part": "name", f"Value ({objective.unit(study)})": "number"}, rows)


def _shed(result: Answer) -> Listing:
    states = shedding.shedding_states(result)
    rows = [
        (shedding.when_text(result, state), wording.number(state.shed_load), [shedding.where_text(result, state)])
        for state in states[:_MOST_ROWS]
    ]
    note = "It counts as no violation. After an outage, what is shed beyond the base state's."
    return Listing(
        "Shed load", note, {"When": "name", "Shed (MW)": "number", "Where": "prose"}, rows, _rest(len(states))
    )


def _remedies(result: Answer) -> Listing:
    states = remedies.sought(result)
    rows = [
        (state.name, [f"loss of {lost}"] * bool(lost) + [trouble], [advice])
        for state, lost, trouble, advice in remedies.stories(result, states[:_MOST_ROWS])
    ]
    columns = {"Outage": "name", "What happens": "prose", "What to do": "prose"}
    return Listing("Remedies", f"{remedies.tally(result)} Each is a checked state.", columns, rows, _rest(len(states)))


def _controls(result: Answer) -> Listing:
    every = controls.base_settings(result)
    rows = [
        (one.element, one.control, *map(controls.figure, (one.value, one.given)), controls.range_text(one), one.unit)
        for one in controls.largest(every, _MOST_ROWS)
    ]
    columns = {"Element": "name", "Control": "word"} | dict.fromkeys(["Setting", "Case's own", "Range"], "number")
    note = "In the base state" + ("." if len(every) <= _MOST_ROWS else ", the largest moves first.")
    return Listing("Controls", note, columns | {"Unit": "word"}, rows, _rest(len(every)))


def _moves(result: Answer) -> Listing:
    every = controls.corrective_moves(result)
    rows = [(one.state, [controls.move_text(one)]) for one in controls.largest(every, _MOST_ROWS)]
    note = "From the base state's settings" + ("." if len(every) <= _MOST_ROWS else ", the largest first.")
    return Listing("Corrective moves of controls", note, {"Outage": "name", "Move": "prose"}, rows, _rest(len(every)))


def _base_violations(result: Answer) -> Listing:
    found = wording.unpriced_first(result, result.base)
    rows = [([wording.marked_text(result, result.base, one)],) for one in found[:_MOST_ROWS]]
    return Listing("Violations in the base state", "The worst first.", {"Violation": "prose"}, rows, _rest(len(found)))


def _causes(result: Answer) -> Listing:
    rows = [(count, [text]) for count, text in causes.rows(result)]
    note = "With the elements that take part most often."
    return Listing("Failing outages by cause", note, {"Outages": "name", "Cause": "prose"}, rows)


def _recurring(result: Answer) -> Listing:
    before, names = {(one.element, one.kind) for one in result.base.violations}, Names(result.study)
    often = [each for each in wording.recurring(result.states[1:]) if (each[1].element, each[1].kind) not in before]
    rows = [
        ([names.element(one)], wording.limit_name(one.kind), f"{count:,}", wording.level_text(one), [names.state(name)])
        for count, one, name in often[:_MOST_ROWS]
    ]
    columns = {"Element": "prose", "Limit": "word", "Outages": "number", "At worst": "number", "After": "prose"}
    note = "Of those that the base state keeps." if before else "One weak element often explains many failing outages."
    return Listing("Limits that break most often", note, columns, rows, _rest(len(often)))


def _binding(result: Answer) -> Listing:
    names = Names(result.study)
    rows = [
        (
            [names.element(b)],
            wording.limit_name(b.kind),
            [names.state(b.state)],
            wording.number(b.shadow_price),
            wording.per_unit(b),
        )
        for b in wording.ranked_binding(result)[:_MOST_ROWS]
    ]
    noun, verb = ("Gain", "gain") if objective.is_maximised(result.study) else ("Saving", "save")
    heading = f"{noun} ({objective.unit(result.study)})"
    columns = {"Element": "prose", "Limit": "word", "State": "prose", heading: "number", "Per": "word"}
    note = f"What easing each limit would {verb}, for a small step."
    return Listing("Binding limits", note, columns, rows, _rest(len(result.binding)))


def _outages(result: Answer) -> Listing:
    states, shed = ranked(result), {state.name for state in shedding.shedding_states(result)}
    names = Names(result.study)
    rows = [
        (
            state.name,
            state.verdict,
            [*_story(result, names, state), *[f"sheds {wording.number(state.shed_load)} MW"] * (state.name in shed)],
            "" if state.cost is None else f"{state.cost:z,.2f}",
            "" if state.worst_loading is None else percent(state.worst_loading),
        )
        for state in states[:_MOST_ROWS]
    ]
    hidden = Counter(state.verdict for state in states[_MOST_ROWS:])
    counts = ", ".join(f"{count:,} {verdict}" for verdict, count in hidden.items())
    columns = {"Outage": "name", "Verdict": "state", "What happens": "prose", "Cost ($/h)": "number"}
    columns |= {"Highest loading": "number"}
    rest = f"{hidden.total():,} more are not shown: {counts}." if hidden else ""
    return Listing("Outages", "The most severe first.", columns, rows, rest)


def _story(result: Answer, names: Names, state: StateResult) -> Iterator[str]:
    if lost := names.lost(state.name):
        yield f"loss of {lost}"
    for violation in wording.unpriced_first(result, state)[:_MOST_VIOLATIONS]:
        yield wording.marked_text(result, state, violation, names)
    if (more := len(state.violations) - _MOST_VIOLATIONS) > 0:
        yield f"and {wording.counted(more, 'smaller violation')}"
    if state.verdict == Verdict.COLLAPSED:
        yield wording.collapse_text(state)
    if state.alone is not None or objective.only_priced(result, state):
        yield wording.alone_text(result, state)
    limits = (limit for limit in result.binding if limit.state == state.name and limit.kind != "coupling")
    if elements := list(dict.fromkeys(map(names.element, limits))):
        yield f"at a limit: {wording.listed(elements, 3)}"
    if loss := wording.loss_text(state):
        yield loss


def _losses(result: Answer) -> Listing:
    cutting = [s for s in result.states if s.lost_load or s.lost_generators or s.lost_generation]
    cutting = [state for state in cutting if state.verdict != Verdict.SKIPPED]
    cutting.sort(key=lambda state: (state.lost_load, len(state.lost_generators)), reverse=True)
    names = Names(result.study)
    rows = [([names.state(state.name)], [wording.loss_text(state)]) for state in cutting[:_MOST_ROWS]]
    columns = {"Outage": "prose", "What is lost": "prose"}
    note = "Load that an outage cuts off counts as no violation."
    return Listing("Lost load and generators", note, columns, rows, _rest(len(cutting)))


def _dispatch(result: Answer) -> Listing:
    columns = {"Generator": "name", "Bus": "word"}
    columns |= dict.fromkeys(["P (MW)", "Pmax (MW)", "Q (MVAr)", "|V| (p.u.)"], "number")
    if not result.base.solved:
        return Listing("Dispatch", "", columns, [])
    names, units, buses = Names(result.study), result.base.generators.query("running"), result.base.buses
    units, count = units.assign(size=units["p"].abs()), len(units)
    shown = units if count <= _MOST_ROWS else units.nlargest(_MOST_ROWS, "size")
    rows = [
        [
            f"generator {id}",
            names.bus(bus).removeprefix("bus "),
            f"{p:z,.2f}",
            f"{p_max:z,.2f}".replace("inf", "none"),
            f"{q:z,.2f}",
            f"{buses['vm'].loc[bus]:.4f}",
        ]
        + ([objective.figure(result.study, buses["price"].loc[bus], ",")] if result.prices else [])
        for id, bus, p, p_max, q in shown[["bus", "p", "p_max", "q"]].itertuples(name=None)
    ]
    columns |= {f"Price ({objective.price_unit(result.study, 'MW')})": "number"} if result.prices else {}
    note = "In the base state" + ("." if count <= _MOST_ROWS else ", the largest outputs first.")
    return Listing("Dispatch", note, columns, rows, _rest(count))
