"""The report's tables. Each shows the rows that matter most, and counts the rest."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ccopf_dsl.present import (
    binding,
    causes,
    controls,
    loadings,
    objective,
    remedies,
    risk,
    shedding,
    sheet,
    shortfall,
    wording,
)
from ccopf_dsl.present.numbers import percent
from ccopf_dsl.present.plots.focus import ranked
from ccopf_dsl.present.schedule.listings import over_time
from ccopf_dsl.present.summary import device_rows
from ccopf_dsl.present.view import Node, View
from ccopf_dsl.results.schedule import ScheduleAnswer

_MOST_ROWS = 20
_MOST_PERIODS = 200
_MOST_VIOLATIONS = 3


class Listing(NamedTuple):
    title: str
    note: str
    columns: dict[str, str]
    """Each heading, and the kind of its cells: name, word, number, state, or prose (a list of lines)."""
    rows: Sequence[Sequence[object]]
    rest: str = ""


def details(view: View) -> list[Listing]:
    shared = (
        _causes,
        _base_violations,
        _stages,
        _sequels,
        _remedies,
        _shed,
        _recurring,
        _near_ratings,
        _binding,
        _outages,
        _losses,
    )
    if view.schedule:
        found = [*_over_time(view.schedule), *(part(view) for part in shared)]
    else:
        found = [part(view) for part in (_objective, _risk, *shared, _dispatch, _devices, _controls, _moves)]
    return [listing for listing in found if listing.rows]


def _over_time(result: ScheduleAnswer) -> Iterator[Listing]:
    for title, note, cells in over_time(result):
        kinds = {
            one[0].upper() + one[1:]: "number" if "(" in one else "state" if one == "status" else "name"
            for one in cells
        }
        rows = list(zip(*cells.values(), strict=True))
        yield Listing(title, note, kinds, rows[:_MOST_PERIODS], _rest(len(rows), _MOST_PERIODS))


def _rest(count: int, most: int = _MOST_ROWS) -> str:
    return f"{count - most:,} more are not shown." if count > most else ""


def _objective(view: View) -> Listing:
    result = view.worst.result
    study, parts = result.study, objective.parts(result)
    figures: list[tuple[str, float | None]] = [*parts, ("in all", result.objective)] if parts[1:] else []
    if result.continuous_objective is not None:
        figures = [*(figures or parts), ("without steps", result.continuous_objective)]
    rows = [(name, objective.figure(study, value, ",")) for name, value in figures if value is not None]
    note = f"The {objective.aim(study)}." + " Each outage's prices count by its weight." * bool(
        parts[1:] and study.contingencies
    )
    return Listing("The objective", note, {"Part": "name", f"Value ({objective.unit(study)})": "number"}, rows)


def _risk(view: View) -> Listing:
    rows, columns = risk.rows(view), {"Limit": "name", "Breaks in": "number", "By up to": "number"}
    note = "By the weight of the samples in which each breaks."
    return Listing(risk.TITLE, note, columns | {"Mostly after": "name"}, rows[:_MOST_ROWS], _rest(len(rows)))


def _shed(view: View) -> Listing:
    nodes = shedding.shedding_nodes(view)
    rows = [
        (shedding.when_text(node), wording.number(node.state.shed_load), [shedding.where_text(node)])
        for node in nodes[:_MOST_ROWS]
    ]
    note = "It counts as no violation. After an outage, what is shed beyond the state before it."
    return Listing(
        "Shed load", note, {"When": "name", "Shed (MW)": "number", "Where": "prose"}, rows, _rest(len(nodes))
    )


def _remedies(view: View) -> Listing:
    groups, rows = remedies.alike(view.worst), []
    for nodes in groups[:_MOST_ROWS]:
        state, lost, trouble, advice = remedies.story(nodes[0])
        rows.append((state.name, [f"loss of {lost}"] * bool(lost) + [trouble], [advice + remedies.others_text(nodes)]))
    columns = {"Outage": "name", "What happens": "prose", "What to do": "prose"}
    return Listing("Remedies", f"{remedies.tally(view)} Each is a checked state.", columns, rows, _rest(len(groups)))


def _stages(view: View) -> Listing:
    found = sheet.timelines(view.worst)
    rows = [
        (
            line.label * (not k),
            stage,
            sheet.loading_text(node),
            [sheet.to_do(node) or "no action"],
            [sheet.trouble(node)],
        )
        for line in found[:_MOST_ROWS]
        for k, (stage, node) in enumerate(line.stages.items())
    ]
    columns = {"Outage": "name", "By": "word", "Loading": "number", "What to do": "prose", "What breaks": "prose"}
    note = "Each loading is the highest of any branch, in % of that stage's rating."
    return Listing(f"What to do after an outage{view.worst.at}", note, columns, rows, _rest(len(found)))


def _sequels(view: View) -> Listing:
    found = sheet.sequels(view.worst)
    rows = [
        (
            *(
                one.first.label,
                [sheet.to_do(*one.first.stages.values()) or "none"],
                f"{one.failing:,} of {one.seconds:,}",
            ),
            *(one.worst_name, [sheet.trouble(one.worst) or "nothing"]),
        )
        for one in found[:_MOST_ROWS]
    ]
    columns = {
        "First outage": "name",
        "Adjustment": "prose",
        "Failing": "number",
        "Worst": "name",
        "It breaks": "prose",
    }
    note = "One adjustment after each first outage prepares for every second one."
    return Listing(f"Second outages{view.worst.at}", note, columns, rows, _rest(len(found)))


def _devices(view: View) -> Listing:
    rows, columns = device_rows(view), {"Device": "name", "Bus": "word"}
    columns |= dict.fromkeys(["P (MW)", "Q (MVAr)", "|V| (p.u.)"], "number")
    return Listing("Devices", "What each injects in the base state.", columns, rows[:_MOST_ROWS], _rest(len(rows)))


def _controls(view: View) -> Listing:
    every = controls.base_settings(view.worst.result)
    rows = [
        (one.element, one.control, *map(controls.figure, (one.value, one.given)), controls.range_text(one), one.unit)
        for one in controls.largest(every, _MOST_ROWS)
    ]
    columns = {"Element": "name", "Control": "word"} | dict.fromkeys(["Setting", "Case's own", "Range"], "number")
    note = "In the base state" + ("." if len(every) <= _MOST_ROWS else ", the largest moves first.")
    return Listing("Controls", note, columns | {"Unit": "word"}, rows, _rest(len(every)))


def _moves(view: View) -> Listing:
    every = controls.corrective_moves(view.worst.result)
    rows = [(one.state, [controls.move_text(one)]) for one in controls.largest(every, _MOST_ROWS)]
    note = "From the settings before the outage" + ("." if len(every) <= _MOST_ROWS else ", the largest first.")
    return Listing("Corrective moves of controls", note, {"Outage": "name", "Move": "prose"}, rows, _rest(len(every)))


def _base_violations(view: View) -> Listing:
    found = view.in_base
    rows = [([wording.marked_text(node, one) + node.tree.at],) for node, one in found[:_MOST_ROWS]]
    return Listing("Violations in the base state", "The worst first.", {"Violation": "prose"}, rows, _rest(len(found)))


def _causes(view: View) -> Listing:
    rows = [(count, [text]) for count, text in causes.rows(view)]
    note = "With the elements that take part most often."
    return Listing("Failing outages by cause", note, {"Outages": "name", "Cause": "prose"}, rows)


def _recurring(view: View) -> Listing:
    often, named = wording.recurring(view), view.names.element
    rows = [
        ([named(one)], wording.limit_name(one.kind), f"{count:,}", wording.level_text(one), [node.label])
        for count, one, node in often[:_MOST_ROWS]
    ]
    columns = {"Element": "prose", "Limit": "word", "Outages": "number", "At worst": "number", "After": "prose"}
    note = "One weak element often explains many failing outages."
    note += " A limit that is broken already counts where the outage makes it worse." * bool(view.in_base)
    return Listing("Limits that break most often", note, columns, rows, _rest(len(often)))


def _near_ratings(view: View) -> Listing:
    found = loadings.near_ratings(view)
    rows = [([view.names.element(one)], wording.level_text(one), [node.label]) for node, one in found[:_MOST_ROWS]]
    columns = {"Branch": "prose", "Loading": "number", "State": "prose"}
    return Listing("Branches near their ratings", "Each where it is loaded most.", columns, rows, _rest(len(found)))


def _binding(view: View) -> Listing:
    limits, named = binding.ranked(view), view.names.element
    rows = [
        ([named(b)], wording.limit_name(b.kind), [node.label], wording.number(b.shadow_price), binding.per_unit(b))
        for node, b in limits[:_MOST_ROWS]
    ]
    noun, verb = ("Gain", "gain") if objective.is_maximised(view.study) else ("Saving", "save")
    heading = f"{noun} ({objective.unit(view.study)})"
    columns = {"Element": "prose", "Limit": "word", "State": "prose", heading: "number", "Per": "word"}
    note = f"What easing each limit would {verb}, for a small step."
    return Listing("Binding limits", note, columns, rows, _rest(len(limits)))


def _outages(view: View) -> Listing:
    nodes, shed = ranked(view), {node for tree in view.trees for node in shedding.in_tree(tree)}
    rows = [
        (
            node.name + node.tree.at,
            node.state.verdict,
            [*_story(view, node), *[f"sheds {wording.number(node.state.shed_load)} MW"] * (node in shed)],
            "" if node.state.cost is None else f"{node.state.cost:z,.2f}",
            "" if node.state.worst_loading is None else percent(node.state.worst_loading),
        )
        for node in nodes[:_MOST_ROWS]
    ]
    hidden = Counter(node.state.verdict for node in nodes[_MOST_ROWS:])
    counts = ", ".join(f"{count:,} {verdict}" for verdict, count in hidden.items())
    columns = {"Outage": "name", "Verdict": "state", "What happens": "prose", "Cost ($/h)": "number"}
    columns |= {"Highest loading": "number"}
    rest = f"{hidden.total():,} more are not shown: {counts}." if hidden else ""
    note = "The most severe first" + ", each in its worst period" * bool(view.schedule)
    return Listing("Outages", f"{note}.", columns, rows, rest)


def _story(view: View, node: Node) -> Iterator[str]:
    state = node.state
    if lost := view.names.lost(node.name):
        yield f"loss of {lost}"
    if view.schedule and node.fails:
        yield f"fails at {wording.spans(view, view.failing_trees(node))}"
    if state.shortfall:
        yield shortfall.brief(node)
    for violation in node.shown[:_MOST_VIOLATIONS]:
        yield wording.marked_text(node, violation)
    if (more := len(node.shown) - _MOST_VIOLATIONS) > 0:
        yield f"and {wording.counted(more, 'smaller violation')}"
    if node.fails and not state.solved:
        yield wording.collapse_text(state)
    if state.alone is not None or node.only_priced or wording.is_undecided(node):
        yield wording.alone_text(node)
    limits = (limit for limit in node.tree.result.binding if limit.state == node.name and limit.kind != "coupling")
    if elements := list(dict.fromkeys(map(view.names.element, limits))):
        yield f"at a limit: {wording.listed(elements, 3)}"
    if loss := wording.loss_text(state):
        yield loss


def _losses(view: View) -> Listing:
    rows = [([node.label], [wording.loss_text(node.state)]) for node in view.cutting[:_MOST_ROWS]]
    columns = {"Outage": "prose", "What is lost": "prose"}
    note = "Load that an outage cuts off counts as no violation."
    return Listing("Lost load and generators", note, columns, rows, _rest(len(view.cutting)))


def _dispatch(view: View) -> Listing:
    result = view.worst.result
    columns = {"Generator": "name", "Bus": "word"}
    columns |= dict.fromkeys(["P (MW)", "Pmax (MW)", "Q (MVAr)", "|V| (p.u.)"], "number")
    if not result.base.solved:
        return Listing("Dispatch", "", columns, [])
    names, units, buses = view.names, result.base.generators.query("running"), result.base.buses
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
