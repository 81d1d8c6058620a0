"""A result in one screen."""

from heapq import nlargest

import attrs

from ccopf_dsl.describe.description import Description
from ccopf_dsl.present import causes, controls, fixes, objective, remedies, shedding, wording
from ccopf_dsl.present.layout import Text, columns, joined, section
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.numbers import percent
from ccopf_dsl.present.verdict import certainty_text, headline, price_text
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.state import Move, StateResult, Verdict

_MOST_ROWS = 10
_MOST_LINES = 5


def summary(result: Answer) -> Text:
    parts = [
        verdict,
        fixes.listing,
        _worst_outages,
        remedies.listing,
        costliest,
        shed_load,
        binding,
        dispatch,
        settings,
        corrective_moves,
        states,
        losses,
        notices,
    ]
    return joined(part(result) for part in parts)


def verdict(result: Answer) -> list[str]:
    network, facts = result.study.network, []
    if result.reason and not wording.is_check(result):
        facts.append(("Stopped", result.reason))
    nearest = " at the nearest point" * wording.is_nearest(result)
    if result.objective is not None and not objective.is_only_cost(result.study):
        facts.append(("Objective", objective.objective_text(result) + nearest))
    price, secure = price_text(result), result.status == Status.SECURE
    if result.cost is not None:
        beside = f", {price}" if price and not secure and not price.startswith("none") else ""
        facts.append(("Cost", wording.money(result.cost) + nearest + beside))
    if continuous := objective.steps_text(result):
        facts.append(("Without steps", continuous))
    if price and secure:
        facts.append(("Price of security", price))
    if total := wording.excess_text([result.base]):
        facts.append(("Beyond limits", total + (nearest or " in the base state")))
    elif total := wording.excess_text(result.states[1:]):
        several = sum(bool(state.violations) for state in result.states) > 1
        facts.append(("Beyond limits", total + ", summed over the outages" * several))
    if cause := causes.main_cause(result):
        facts.append(("Main cause", cause))
    if result.status != Status.SECURE and (first := next(causes.advice(result), "")):
        facts.append(("Advice", first))
    if cured := remedies.tally(result):
        facts.append(("Remedies", cured))
    if result.status != Status.FAILED:
        facts.append(("Certainty", certainty_text(result)))
    size = wording.counted(len(network.buses), "bus", "buses")
    outages = wording.counted(len(result.states) - 1, "outage")
    rule = f"{outages}, {_shortened(repr(result.study.coupling))}" if len(result.states) > 1 else "no outages"
    facts.append(("Study", f"{network.name}: {size}, {rule}{_options(result)}"))
    solvers = " with ".join(dict.fromkeys([result.backend, *result.solvers]))
    facts.append(("Run", f"{solvers}, {result.seconds:.2f} s, checked to {result.tolerance:g} p.u."))
    return [f"{result.status}: {headline(result)}", *columns(facts, "<<")]


def _options(result: Answer) -> str:
    """Those that are not the default."""
    study = result.study
    fields = (attrs.fields_dict(Description)[name] for name in ("flow_limit", "emergency_rating", "emergency_voltage"))
    return "".join(f", {f.name}={getattr(study, f.name)!r}" for f in fields if getattr(study, f.name) != f.default)


def _shortened(text: str) -> str:
    return text if len(text) <= 100 else f"{text[:97]}..."


def base_violations(result: Answer, most: int = _MOST_LINES) -> list[str]:
    found = wording.unpriced_first(result, result.base)
    title = "At the nearest point" if wording.is_nearest(result) else "In the base state"
    return section(
        title, [f"  {wording.marked_text(result, result.base, one)}" for one in found[:most]], len(found) - most
    )


def _worst_outages(result: Answer) -> list[str]:
    failing, names = wording.failing_states(result), Names(result.study)
    lines = [f"  {names.state(state.name)}: {wording.failure_text(result, state)}" for state in failing[:_MOST_LINES]]
    return section("Failing outages, the worst first", lines, len(failing) - len(lines), "; see explain()")


def costliest(result: Answer, most: int = _MOST_LINES) -> list[str]:
    study, total = result.study, result.contingency_penalty
    paid = [pair for pair in result.contingency_penalties.items() if float(objective.figure(study, pair[1]))]
    named = Names(study).state
    rows = [(named(name), objective.amount(study, value), f"{value / total:.1%}") for name, value in paid[:most]]
    return section("Outages that add most to the objective", columns(rows, "<>>"), len(paid) - len(rows))


def binding(result: Answer, most: int = _MOST_LINES) -> list[str]:
    ranked = wording.ranked_binding(result)
    return section(
        "Binding limits", [f"  {wording.binding_text(result, one)}" for one in ranked[:most]], len(ranked) - most
    )


def dispatch(result: Answer) -> list[str]:
    if not result.base.solved:
        return []
    at, (buses, _, generators, _) = result.base.operating, result.study.network.tables
    running = [row for row, unit in enumerate(generators.elements) if unit.in_service]
    shown = sorted(nlargest(_MOST_ROWS, running, key=lambda row: abs(at.p[row])))
    rows: list[tuple[object, ...]] = [("generator", "bus", "P (MW)", "Q (MVAr)", "|V| (p.u.)")]
    names = Names(result.study)
    for row in shown:
        unit = generators.elements[row]
        vm = at.vm[buses.position[unit.bus]]
        powers = f"{at.p[row]:z.2f}", f"{at.q[row]:z.2f}"
        rows.append((unit.id, names.bus(unit.bus).removeprefix("bus "), *powers, f"{vm:.4f}" if vm > 0 else "dead"))
    title = f"Dispatch: {at.p[: len(generators)].sum():z.2f} MW in all"
    return section(title, columns(rows, "<<>>>"), len(running) - len(shown), ", with smaller outputs")


def shed_load(result: Answer, most: int = _MOST_LINES) -> list[str]:
    found = shedding.shedding_states(result)
    more = " more" if found and found[0] is result.base else ""
    rows = [
        (
            shedding.when_text(result, state),
            f"{wording.number(state.shed_load)} MW{more * (state is not result.base)}",
            shedding.where_text(result, state),
        )
        for state in found[:most]
    ]
    return section("Shed load", columns(rows, "<<<"), len(found) - len(rows), "; see shed_table()")


def settings(result: Answer) -> list[str]:
    every = controls.base_settings(result)
    rows = [
        (one.control, one.element, *map(controls.figure, (one.value, one.given)), controls.range_text(one), one.unit)
        for one in controls.largest(every, _MOST_ROWS)
    ]
    lines = columns([("control", "element", "setting", "case's own", "range", "unit"), *rows], "<<>><<") if rows else []
    return section("Controls", lines, len(every) - len(rows), ", with smaller moves")


def corrective_moves(result: Answer) -> list[str]:
    every = controls.corrective_moves(result)
    rows = [(f"after {one.state}", controls.move_text(one)) for one in controls.largest(every, _MOST_LINES)]
    return section("Corrective moves of controls", columns(rows, "<<"), len(every) - len(rows), "; see control_table()")


def states(result: Answer) -> list[str]:
    outages = result.states[1:]
    if not any(state.solved for state in outages):
        return []
    title, shown = "States", list(outages)
    if len(outages) > _MOST_ROWS:
        passing = (state for state in outages if state.verdict == Verdict.SECURE)
        moving = nlargest(_MOST_ROWS, passing, key=lambda state: abs((state.largest_p_move or Move(0, 0)).amount))
        failing = wording.failing_states(result)
        title += ", the worst first" if failing else ", the largest moves first"
        shown = [*failing, *moving][:_MOST_ROWS]
    header = ("state", "verdict", "cost ($/h)", "highest loading", "largest move in P", "largest move in |V|")
    rows = [header, *map(_state_row, [result.base, *shown])]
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


def losses(result: Answer) -> list[str]:
    stars = {bus.id for bus in result.study.network.buses if bus.star_point}
    cutting = [
        state
        for state in result.states
        if (not stars.issuperset(state.dead_buses) or state.load_change < -1e-9) and state.verdict != Verdict.SKIPPED
    ]
    worst = nlargest(_MOST_LINES, cutting, key=lambda state: (state.lost_load, len(state.lost_generators)))
    names = Names(result.study)
    lines = [f"  {names.state(state.name)} {wording.loss_text(state)}" for state in worst]
    return section("Lost load and generators", lines, len(cutting) - len(lines))


def notices(result: Answer) -> list[str]:
    lines = [f"  {notice}" for notice in result.notices[:_MOST_ROWS]]
    return section("Notices", lines, len(result.notices) - len(lines), " in `notices`")
