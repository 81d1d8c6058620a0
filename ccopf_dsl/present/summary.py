"""A result in one screen."""

from heapq import nlargest

import attrs

from ccopf_dsl.describe.demand import own_bus
from ccopf_dsl.describe.description import Description
from ccopf_dsl.present import (
    binding,
    causes,
    controls,
    fixes,
    loadings,
    moves,
    objective,
    remedies,
    risk,
    shedding,
    sheet,
    wording,
)
from ccopf_dsl.present.advice import next_steps
from ccopf_dsl.present.layout import Text, columns, joined, section
from ccopf_dsl.present.numbers import percent
from ccopf_dsl.present.schedule import listings
from ccopf_dsl.present.verdict import amount, certainty_text, headline, leading_status, price_text
from ccopf_dsl.present.view import View
from ccopf_dsl.results.answer import Status
from ccopf_dsl.results.state import Move, StateResult, Verdict

_MOST_ROWS = 10
_MOST_LINES = 5
_MOST_PERIODS = 50


def summary(view: View) -> Text:
    lists = [verdict, fixes.listing, _worst_outages, risk.listing, sheet.listing, sheet.sequel_listing]
    lists += [near_ratings, remedies.listing, costliest, shed_load, binding_limits]
    last = [losses(view), notices(view), steps(view) if view.schedule else []]
    return joined([*(part(view) for part in lists), *figures(view), *last])


def figures(view: View) -> list[list[str]]:
    """The tables of a study's dispatch and states, or of a schedule's stores and periods."""
    if view.schedule is None:
        return [_dispatch(view), _devices(view), settings(view), corrective_moves(view), _states(view)]
    found = []
    for title, _, cells in listings.over_time(view.schedule):
        rows, most = list(zip(*cells.values(), strict=True)), _MOST_PERIODS if "period" in cells else _MOST_ROWS
        lines = columns([list(cells), *rows[:most]], "".join("<>"["(" in head] for head in cells)) if rows else []
        found.append(section(title, lines, len(rows) - most, " in the tables"))
    return found


def verdict(view: View) -> list[str]:
    result, study, one = view.result, view.study, view.worst.result
    nearest = (" at the nearest point" + " of each period without a solution" * bool(view.schedule)) * view.is_nearest
    facts = [("Stopped", "" if view.is_check and not result.stopped else result.reason)]
    if result.objective is not None and not objective.is_only_cost(study):
        whole = amount(view, result.objective) if view.schedule else objective.objective_text(one)
        facts.append(("Objective", whole + nearest))
    price, secure = price_text(view), result.status == Status.SECURE
    if result.cost is not None:
        beside = f", {price}" if price and not secure and not price.startswith("none") else ""
        facts.append(("Cost", f"{result.cost:z.2f} {'$' if view.schedule else '$/h'}{nearest}{beside}"))
    facts += [
        ("Without steps", "" if view.schedule else objective.steps_text(one)),
        ("Price of security", price * secure),
    ]
    facts += remarks(view)
    facts += [("Beyond limits", _excess_text(view, nearest)), ("Main cause", causes.main_cause(view))]
    facts += [("Advice", first) for first in causes.advice(view)[:1]]
    facts += [("Remedies", remedies.tally(view)), ("Certainty", certainty_text(view))]
    stages = "stages " + ", ".join(repr(stage.name) for stage in study.stages)
    rule = _shortened(stages if study.stages else repr(study.coupling)) if view.outages else "no outages"
    facts.append(("Study", f"{study.network.name}: {', '.join([*scope(view), rule])}{_options(study)}"))
    solvers = " with ".join(dict.fromkeys([result.backend, *result.solvers]))
    facts.append(("Run", f"{solvers}, {result.seconds:.2f} s, checked to {result.tolerance:g} p.u."))
    return [
        ": ".join(filter(None, [leading_status(view), headline(view)])),
        *columns([fact for fact in facts if fact[1]], "<<"),
    ]


def remarks(view: View) -> list[tuple[str, str]]:
    """By heading, what the first screens of the summary and of the report both say."""
    found = [*risk.remarks(view), binding.driver(view), ("Dispatch moved", moves.dispatch_text(view))]
    found += [("Voltages moved", moves.voltage_text(view)), ("Threshold", loadings.hidden_text(view))]
    return [one for one in found if one and one[1]]


def scope(view: View) -> list[str]:
    size, outages = wording.counted(len(view.study.network.buses), "bus", "buses"), len(view.study.contingencies)
    samples = [wording.counted(len(view.study.samples), "sample")] * bool(view.study.samples)
    seconds = [wording.counted(len(view.study.then), "second outage")] * bool(view.study.then)
    over_time = listings.scope(view.schedule) if view.schedule else []
    return [size, *over_time, *[wording.counted(outages, "outage")] * bool(outages), *seconds, *samples]


def _excess_text(view: View, nearest: str) -> str:
    periods = " and periods" * (len(view.trees) > 1)
    if total := wording.excess_text(one for tree in view.trees for one in tree.result.base.violations):
        return total + (nearest or " in the base state") + ", summed over the periods" * bool(periods)
    total = wording.excess_text(one for node in view.failures for one in node.state.violations)
    several = sum(bool(node.state.violations) for node in view.failures) > 1
    return total and total + f", summed over the outages{periods}" * several


def _options(study: Description) -> str:
    """Those that are not the default."""
    fields = (attrs.fields_dict(Description)[name] for name in ("flow_limit", "emergency_rating", "emergency_voltage"))
    return "".join(f", {f.name}={getattr(study, f.name)!r}" for f in fields if getattr(study, f.name) != f.default)


def _shortened(text: str) -> str:
    return text if len(text) <= 100 else f"{text[:97]}..."


def base_violations(view: View, most: int) -> list[str]:
    lines = [f"  {wording.marked_text(node, one)}{node.tree.at}" for node, one in view.in_base[:most]]
    return section("At the nearest point" if view.is_nearest else "In the base state", lines, len(view.in_base) - most)


def _worst_outages(view: View) -> list[str]:
    failing = view.listed_failing
    lines = [f"  {wording.failing_label(view, node)}: {wording.failure_text(node)}" for node in failing[:_MOST_LINES]]
    return section("Failing outages, the worst first", lines, len(failing) - len(lines), "; see explain()")


def near_ratings(view: View, most: int = _MOST_LINES) -> list[str]:
    found = loadings.near_ratings(view)
    lines = [f"  {wording.marked_text(node, one, priced=False)} {node.when}" for node, one in found[:most]]
    return section("Branches near their ratings", lines, len(found) - most)


def costliest(view: View, most: int = _MOST_LINES) -> list[str]:
    study, below = view.study, [node for node in view.held if node.parent]
    total = sum(node.paid for node in below)
    paying = [node for node in below if node.paid and float(objective.figure(study, node.paid))]
    rows = [
        (node.label, objective.amount(study, node.paid), f"{node.paid / total:.1%}")
        for node in nlargest(most, paying, key=lambda node: node.paid)
    ]
    return section("Outages that add most to the objective", columns(rows, "<>>"), len(paying) - len(rows))


def binding_limits(view: View, most: int = _MOST_LINES) -> list[str]:
    ranked = binding.ranked(view)
    return section("Binding limits", [f"  {binding.text(*pair)}" for pair in ranked[:most]], len(ranked) - most)


def _dispatch(view: View) -> list[str]:
    if not (base := view.worst.result.base).solved:
        return []
    at, (buses, _, generators, _) = base.operating, view.study.network.tables
    running = [row for row, unit in enumerate(generators.elements) if unit.in_service]
    shown = sorted(nlargest(_MOST_ROWS, running, key=lambda row: abs(at.p[row])))
    rows: list[tuple[object, ...]] = [("generator", "bus", "P (MW)", "Q (MVAr)", "|V| (p.u.)")]
    for row in shown:
        unit = generators.elements[row]
        vm = at.vm[buses.position[unit.bus]]
        powers = f"{at.p[row]:z.2f}", f"{at.q[row]:z.2f}"
        rows.append(
            (
                unit.id,
                view.names.bus(own_bus(buses, unit)).removeprefix("bus "),
                *powers,
                f"{vm:.4f}" if vm > 0 else "dead",
            )
        )
    title = f"Dispatch: {at.p[: len(generators)].sum():z.2f} MW in all"
    return section(title, columns(rows, "<<>>>"), len(running) - len(shown), ", with smaller outputs")


def device_rows(view: View) -> list[tuple[str, ...]]:
    """In the base state: name, bus, P, Q and |V|."""
    base = view.worst.result.base
    return [
        (one.name, view.names.bus(one.bus).removeprefix("bus "), f"{one.p:z.2f}", f"{one.q:z.2f}", f"{one.vm:.4f}")
        for one in (base.injections if base.solved and view.study.devices else ())
        if one.running
    ]


def _devices(view: View) -> list[str]:
    rows, header = device_rows(view), ("device", "bus", "P (MW)", "Q (MVAr)", "|V| (p.u.)")
    return section("Devices", columns([header, *rows[:_MOST_ROWS]], "<<>>>") if rows else [], len(rows) - _MOST_ROWS)


def shed_load(view: View, most: int = _MOST_LINES) -> list[str]:
    found = shedding.shedding_nodes(view)
    more = " more" if found and found[0].parent is None else ""
    rows = [
        (
            shedding.when_text(node),
            f"{wording.number(node.state.shed_load)} MW{more * (node.parent is not None)}",
            shedding.where_text(node),
        )
        for node in found[:most]
    ]
    return section("Shed load", columns(rows, "<<<"), len(found) - len(rows), "; see shed_table()")


def settings(view: View) -> list[str]:
    every = controls.base_settings(view.worst.result)
    rows = [
        (one.control, one.element, *map(controls.figure, (one.value, one.given)), controls.range_text(one), one.unit)
        for one in controls.largest(every, _MOST_ROWS)
    ]
    lines = columns([("control", "element", "setting", "case's own", "range", "unit"), *rows], "<<>><<") if rows else []
    return section(f"Controls{view.worst.at}", lines, len(every) - len(rows), ", with smaller moves")


def corrective_moves(view: View) -> list[str]:
    every, title = controls.corrective_moves(view.worst.result), f"Corrective moves of controls{view.worst.at}"
    rows = [(f"after {one.state}", controls.move_text(one)) for one in controls.largest(every, _MOST_LINES)]
    return section(title, columns(rows, "<<"), len(every) - len(rows), "; see control_table()")


def _states(view: View) -> list[str]:
    outages = [node.state for node in view.outages if node.listed]
    if not any(state.solved for state in outages):
        return []
    title, shown = "States", outages
    if len(outages) > _MOST_ROWS:
        passing = (state for state in outages if state.verdict == Verdict.SECURE)
        moving = nlargest(_MOST_ROWS, passing, key=lambda state: abs((state.largest_p_move or Move(0, 0)).amount))
        title += ", the worst first" if view.listed_failing else ", the largest moves first"
        shown = [*(node.state for node in view.listed_failing), *moving][:_MOST_ROWS]
    header = ("state", "verdict", "cost ($/h)", "highest loading", "largest move in P", "largest move in |V|")
    rows = [header, *map(_state_row, [view.worst.result.base, *shown])]
    if not any(row[3] for row in rows[1:]):
        rows = [row[:3] + row[4:] for row in rows]
    return section(title, columns(rows, f"<<{'>' * (len(rows[0]) - 4)}<<"), len(outages) - len(shown))


def _state_row(state: StateResult) -> tuple[str, ...]:
    p, vm = state.largest_p_move, state.largest_vm_move
    return (
        state.name,
        state.verdict,
        "" if state.cost is None else f"{state.cost:z.2f}",
        "" if state.worst_loading is None else percent(state.worst_loading),
        "" if p is None else f"{p.amount:+.2f} MW, generator {p.id}" if abs(p.amount) >= 0.005 else "none",
        "" if vm is None else f"{vm.amount:+.4f} p.u., bus {vm.id}" if abs(vm.amount) >= 5e-5 else "none",
    )


def losses(view: View) -> list[str]:
    lines = [f"  {node.label} {wording.loss_text(node.state)}" for node in view.cutting[:_MOST_LINES]]
    return section("Lost load and generators", lines, len(view.cutting) - len(lines))


def notices(view: View) -> list[str]:
    lines = [f"  {notice}" for notice in view.result.notices[:_MOST_ROWS]]
    return section("Notices", lines, len(view.result.notices) - len(lines), " in `notices`")


def steps(view: View) -> list[str]:
    return section("What to do next", [f"  - {step}" for step in next_steps(view)])
