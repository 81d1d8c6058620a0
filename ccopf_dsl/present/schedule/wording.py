"""The sentences that a schedule's summary and its report share."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from ccopf_dsl.present import causes, objective, wording
from ccopf_dsl.present.advice import SHED
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.schedule.figures import Figures
from ccopf_dsl.present.wording import counted, listed, number
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.schedule import ScheduleAnswer
from ccopf_dsl.results.state import Verdict

_FAULTS = {
    Status.INSECURE: "breaks a limit in some state",
    Status.INFEASIBLE: "has no base state within limits",
    Status.FAILED: "has no usable point",
}


def total_unit(result: ScheduleAnswer) -> str:
    """Of the objective, over hours."""
    unit = objective.unit(result.schedule.study)
    return "$" if unit == "$/h" else f"{unit}h" if unit.startswith("M") else f"{unit} h"


def total(result: ScheduleAnswer, value: float) -> str:
    return f"{objective.figure(result.schedule.study, value)} {total_unit(result)}"


def spans(result: ScheduleAnswer, periods: list[int]) -> str:
    """Such as "03:00, 17:00 to 20:00"."""
    runs = ([result.names[t] for _, t in run] for _, run in groupby(enumerate(periods), lambda pair: pair[1] - pair[0]))
    return listed([run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs])


def headline(result: ScheduleAnswer) -> str:
    count, statuses = len(result.periods), [period.status for period in result.periods]
    if result.status == Status.SECURE:
        verdicts = [state.verdict for state in result.periods[0].states[1:]]
        skipped = verdicts.count(Verdict.SKIPPED)
        text = f"The schedule meets every limit in {'its one period' if count == 1 else f'all {count:,} periods'}"
        text += f", in the base state and after {counted(len(verdicts) - skipped, 'outage')}" * (
            len(verdicts) > skipped
        )
        text += f"; {counted(skipped, 'outage was', 'outages were')} skipped" * bool(skipped)
    else:
        at = {status: [t for t in range(count) if statuses[t] == status] for status in reversed(_FAULTS)}
        faults = [f"{_FAULTS[status]} at {spans(result, own)}" for status, own in at.items() if own]
        failing = count - statuses.count(Status.SECURE)
        text = f"The best schedule found fails in {failing:,} of {counted(count, 'period')}: it {', and '.join(faults)}"
    return f"{text}.{_lost_text(result)}{_shed_text(result)}"


def lost_load(result: ScheduleAnswer) -> tuple[int, float]:
    """How many outages ever cut load off, and the most MW."""
    losing = [state for period in result.periods for state in wording.losing_states(period)]
    return len({state.name for state in losing}), max((state.lost_load for state in losing), default=0.0)


def _lost_text(result: ScheduleAnswer) -> str:
    count, most = lost_load(result)
    return f" {counted(count, 'outage cuts', 'outages cut')} off up to {number(most)} MW of load." * bool(count)


def _shed_text(result: ScheduleAnswer) -> str:
    before = result.hours * sum(period.base.shed_load for period in result.periods)
    after = max((state.shed_load for period in result.periods for state in period.states[1:]), default=0.0)
    parts = [f"{number(before)} MWh of load"] * (before > 1e-3)
    parts += [f"up to {number(after)} MW after an outage"] * (after > 1e-3)
    return f" It sheds {', and '.join(parts)}." if parts else ""


def certainty(result: ScheduleAnswer) -> str:
    if result.proven:
        return f"Proven: no secure schedule exists, by {result.proved_by}."
    if result.bound is not None:
        bound = total(result, result.bound)
        if not result.proved_by:
            return f"Found locally. Backend {result.backend} claims a bound of {bound}, which is unchecked."
        return f"Proven by {result.proved_by}: no secure schedule does better than {bound}."
    if result.status == Status.SECURE:
        better = objective.better(result.schedule.study)
        return f"Found locally, with no bound: a {better} secure schedule is not ruled out."
    return "The search was local: a secure schedule is not ruled out."


def failures(result: ScheduleAnswer) -> list[tuple[str, str, str]]:
    """Each state that ever fails, the base state first: its name, those periods, and the worst that happens."""
    found = defaultdict(list)
    for t, period in enumerate(result.periods):
        base = [period.base] if period.base.verdict in (Verdict.VIOLATED, Verdict.COLLAPSED) else []
        for state in (*base, *wording.failing_states(period)):
            severity = sum(one.per_unit for one in state.violations) if state.solved else np.inf
            found[state.name].append((severity, t, state))
    rows, names = [], Names(result.schedule.study)
    for name in sorted(found, key=lambda name: (name != "base", -max(one[0] for one in found[name]))):
        _, t, state = max(found[name], key=lambda one: one[0])
        text = wording.failure_text(result.periods[t], state)
        text += f"; {wording.alone_text(result.periods[t], state)}" * (state.alone is not None)
        rows.append(
            (names.state(name), spans(result, [one[1] for one in found[name]]), f"at {result.names[t]}, {text}")
        )
    return rows


def losses(result: ScheduleAnswer) -> list[tuple[str, str]]:
    """The outages that cut buses off, each in the period where it loses the most load; the worst first."""
    rows, names = [], Names(result.schedule.study)
    for states in zip(*(period.states[1:] for period in result.periods), strict=True):
        t, state = max(enumerate(states), key=lambda pair: (pair[1].lost_load, pair[1].lost_generation))
        if state.dead_buses and state.verdict != Verdict.SKIPPED:
            rows.append(
                (-state.lost_load, names.state(state.name), f"{wording.loss_text(state)}, at {result.names[t]}")
            )
    return [row[1:] for row in sorted(rows)]


def curtailment(figures: Figures) -> Iterator[tuple[object, str, str, str]]:
    """By generator, the most first: the MWh available and curtailed, and the share."""
    hours = figures.result.hours
    for id in sorted(figures.curtailed, key=lambda id: -np.nansum(figures.curtailed[id])):
        available, lost = (hours * float(np.nansum(one[id])) for one in (figures.available, figures.curtailed))
        yield id, f"{available:.2f}", f"{lost:.2f}", f"{100 * lost / (available or 1):.1f}"


def scope(result: ScheduleAnswer) -> list[str]:
    study, periods = result.schedule.study, f"{counted(len(result.periods), 'period')} of {result.hours:.4g} h"
    outages = [counted(len(study.contingencies), "outage"), type(study.coupling).__name__] * bool(study.contingencies)
    stores = [counted(len(result.storage), "store")] * bool(result.storage)
    aim = [objective.aim(study)] * (study.objective != "cost")
    return [counted(len(study.network.buses), "bus", "buses"), periods, *stores, *outages, *aim]


def next_steps(result: ScheduleAnswer) -> list[str]:
    steps = []
    if result.stopped:
        steps.append("The run was cut short: give it more time, or solve fewer periods.")
    if failing := [
        t for t, period in enumerate(result.periods) if period.status in (Status.INSECURE, Status.INFEASIBLE)
    ]:
        t = max(failing, key=lambda t: _severity(result.periods[t]))
        worst = f"the worst period, {result.names[t]}"
        steps += [f"In {worst}: {step[0].lower()}{step[1:]}" for step in causes.advice(result.periods[t])]
        steps.append(f"Look into {worst} (in Python, result.periods[{t}].explain()).")
    if result.status == Status.INFEASIBLE and not result.schedule.study.shedding:
        steps.append(SHED)
    return steps


def _severity(period: Answer) -> tuple[bool, float]:
    return period.status == Status.INFEASIBLE, period.base.total_violation + period.total_violation


def cell(value: float | None, decimals: int = 2) -> str:
    return "" if value is None or value != value else f"{value:z.{decimals}f}"
