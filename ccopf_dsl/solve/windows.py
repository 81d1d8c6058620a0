"""A long schedule as a rolling horizon, so that its time grows with its length and its search's memory does not.

Each window starts from the stored energy and the outputs that the one before it left. Its last periods are only a look
ahead, and are solved again. Once a store has been both full and empty, nothing later can change what it did before. So
a window is kept up to such a period, and a window that has none is solved again at twice its length.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.expand.links import Links
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.tree import Forest
from ccopf_dsl.solve.verbs import Answers, solved, unsolved

_SHORTEST, _MOST_GROWTH = 168, 4
"""The periods in a window, and how many times as long it may become."""
_PROBE = 12
"""The periods that are timed first, under a time limit."""
_CYCLES = 6
"""A window lasts long enough to fill and empty each store, and to ramp each unit over its range, so many times."""


def solved_in_windows(
    schedule: ScheduleDescription,
    optimiser: Optimiser,
    run_of: Callable[[Forest, Optimiser], AbstractContextManager[Run]],
) -> Answers:
    """A schedule that is short, or that has a total, is one window."""
    links, count, budget = Links.of(schedule), len(schedule.profile), optimiser.budget
    ahead = int(np.ceil(_memory(schedule, links) / links.hours.mean()))
    size = max(_SHORTEST, _CYCLES * ahead)
    if not links or links.totals or count <= 2 * size or not optimiser.formulation.takes_cuts:
        with run_of(Forest(schedule), optimiser) as run:
            return solved(run)

    def solved_in(window: Links, seconds: float) -> tuple[Run, Answers]:
        own = evolve(optimiser, budget=Budget(seconds, budget.report, whole=budget), notices=[])
        with run_of(Forest(schedule, links=window), own) as run:
            return run, solved(run)

    # The seconds that a period needs for a dispatch that is checked, but not yet secured.
    least, began = 0.0, budget.elapsed()
    if np.isfinite(budget.seconds):
        solved_in(links.window(range(_PROBE), links.initial, links.before), 0.0)
        least = 1.3 * (budget.elapsed() - began) / _PROBE
    hopeless = least * count > 1.5 * budget.left()
    answers, level, before, start = list[Answer](), links.initial, links.before, None
    exact, longest = not links.cyclic.any(), _MOST_GROWTH * size
    while (first := len(answers)) < count and not (answers and budget.spent()):
        # Time is kept back so that every period gets a dispatch. If there is too little for that, fewer are secured.
        if hopeless:
            size = longest = int(np.clip(budget.left() / least / 4, 2 * _PROBE, size))
        window = links.window(range(first, first + size if count - first > 1.25 * size else count), level, before)
        run, found = solved_in(window, budget.left() - (not hopeless) * least * (count - first))
        p, level = _outputs(found.each), np.nan_to_num(level) if found.levels is None else found.levels
        mw = np.nan_to_num(p[:, links.stores])
        levels, kept = window.energy(np.maximum(-mw, 0), np.maximum(mw, 0), level).clip(0, links.capacity), len(p)
        if window.periods.stop < count and not budget.spent():
            kept = min(_settled(levels, links.capacity), size - ahead)
            if kept < size // 2 and size < longest and not run.budget.spent():
                size, level = 2 * size, window.initial
                continue
            if kept < size // 2:
                kept, exact = size - size // 4, False
        if start is None:
            start = level
            ends = np.where(links.cyclic, start, [links.final, links.capacity])
            links = evolve(links, final=ends[0], most_final=ends[1])
        answers += found.each[:kept]
        level, before = levels[kept], p[kept - 1, links.ramped]
        budget.report(f"{len(answers):,} of {count:,} periods solved")
    if not exact:
        notice = f"the schedule was solved {size} periods at a time; knowing more of the future, a store may do better"
        optimiser.notices.append(notice)
    answers += unsolved(evolve(run, optimiser=optimiser), [schedule.period(t) for t in range(len(answers), count)])
    return Answers(answers, None, "", start)


def _memory(schedule: ScheduleDescription, links: Links) -> float:
    """The most hours that a store takes to fill and empty, or a unit to ramp over its range."""
    units = schedule.study.network.tables.generators
    load = abs(schedule.study.network.tables.buses["p_load"]).sum()
    rates = np.array([links.gain * links.most_charge, links.drain * links.most_discharge])
    cycles = (links.capacity / np.where(rates > 0, rates, np.inf)).sum(axis=0)
    ranges = (units["p_max"] - units["p_min"])[links.ramped]
    return float(np.r_[cycles, np.where(np.isinf(ranges), load, ranges) / links.ramp, 0.0].max())


def _outputs(periods: list[Answer]) -> Floats:
    """By period and generator; NaN in a period that has no point."""
    count = len(periods[0].study.network.generators)
    return np.array([one.base.stored.p[:count] if one.base.stored else np.full(count, np.nan) for one in periods])


def _settled(levels: Floats, capacity: Floats) -> int:
    """The last period after which every store is still both full and empty at some time."""
    touches = np.hstack([levels <= 1e-4 * capacity, levels >= (1 - 1e-4) * capacity])
    return int((touches * np.arange(len(levels))[:, None]).max(axis=0).min(initial=len(levels)))
