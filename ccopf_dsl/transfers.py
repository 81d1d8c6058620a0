"""Transfer capability, found by `check` alone, and so under any rule, stages or samples.

A check of every outage is the expensive step. So the transfer is first narrowed down on a few watched outages, and
then tried on the others. Only those that fail there can stop it sooner, so the next round has just them.
"""

import math
from collections.abc import Iterable, Mapping
from heapq import nlargest
from typing import Any

from attrs import frozen

from ccopf_dsl.describe.network import per_unit_mva
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.transfer import Shift, Side
from ccopf_dsl.errors import InputError
from ccopf_dsl.present.transfer import Existing, Transfer
from ccopf_dsl.results.state import StateResult, Verdict, branch_figures
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.interrupts import budget_of
from ccopf_dsl.study import TOLERANCE, Result, Study
from ccopf_dsl.verify.check import violations_of
from ccopf_dsl.verify.violation import Violation

_MOST_WATCHED, _MOST_SECANTS, _STRIDES = 12, 8, 4

_Broken = dict[tuple[str, str, str], Violation | None]
"""By state, element and kind. A state that has collapsed has no element, kind or violation."""


def transfer(
    study: Study,
    source: Side,
    sink: Side,
    *,
    tolerance: float = TOLERANCE,
    cluster: Any = None,
    reactive_limits: bool = False,
    workers: int | None = None,
) -> Transfer:
    """The most MW that can move from `source` to `sink`, each some generators' ids or an `area`.

    From the case's own dispatch, sources rise in proportion to their room below Pmax, and sinks fall in proportion to
    their room above Pmin. The transfer ends where some state collapses, or breaks a rating, a voltage limit or one of
    your own limits on a flow or a voltage, which that state kept at 0 MW. A limit that holds at two transfers is taken
    to hold between them. The other arguments are those of `Study.check`.
    """
    if not isinstance(study, Study):
        raise InputError(f"transfer: {study!r:.60} is no study; give one such as Study(grid, n_minus_1(grid))")
    options: dict[str, Any] = {"tolerance": tolerance, "reactive_limits": reactive_limits}
    if not (alone := _only(study, []).check(**options, workers=1).base).solved:
        raise InputError("transfer: the case's own set-points have no steady state; start from a dispatched_network()")
    units = study.network.tables.generators
    running = alone.generators["running"].reindex(units.ids, fill_value=False).to_numpy(bool)
    shift = Shift.of(study.network, source, sink, alone.operating.p[: len(units)], running)
    with budget_of(math.inf) as budget:
        start = study.check(**options, cluster=cluster, workers=workers)
        step = 10 ** math.floor(math.log10(per_unit_mva(study.network)) - 4)
        trials = _Trials(shift, broken(start), options, budget, step)
        level, candidates, failing, stop = math.ceil(min(shift.room) / step), study, None, _Broken()
        watched = _only(study, (one.name for one in nlargest(_MOST_WATCHED, start.states, key=_loading)))
        while failing != {}:
            level, found = trials.narrowed(watched, level, failing)
            stop, settled = found or stop, not level or watched.nodes == candidates.nodes
            failing = {} if settled else trials.new(candidates, level, cluster=cluster, workers=workers)
            candidates = _suspects(candidates, failing)
            watched = _only(study, (state for state, _, _ in _worst(failing)))
        key = next(iter(_worst(stop)), None)
        limit, state = key and stop[key], key and key[0]
        factor = trials.factor(_only(study, [state]), level + 1, state, limit) if state and limit else None
    existing = tuple(Existing(*one, state=key[0]) for key, one in trials.before.items() if one)
    collapsed = tuple(key[0] for key, one in trials.before.items() if not one)
    moved = study.replace(network=shift.by(mw := trials.mw(level)))
    return Transfer(mw, limit or None, state or None, factor, existing, collapsed, moved, shift, start.notices)


@frozen
class _Trials:
    """Checks at some `level` of the transfer, which counts steps of `step` MW."""

    shift: Shift
    before: _Broken
    options: dict[str, Any]
    budget: Budget
    step: float

    def mw(self, level: int) -> float:
        return min(round(level * self.step, 12), *self.shift.room)

    def check(self, study: Study, mw: float, **place: Any) -> Result:
        if self.budget.interrupted:
            raise KeyboardInterrupt
        return study.replace(network=self.shift.by(mw)).check(**self.options, **place or {"workers": 1})

    def new(self, study: Study, level: int, **place: Any) -> _Broken:
        return newly(broken(self.check(study, self.mw(level), **place)), self.before)

    def narrowed(self, study: Study, high: int, found: _Broken | None) -> tuple[int, _Broken]:
        """The last level up to `high` that breaks nothing, and what the next breaks. `found` is what `high` breaks."""
        low, estimate, count, top = 0, None, 0, high
        # A limit may break and hold again further on, above all where a scheme fires.
        strides = _STRIDES * (8 if study.schemes else 1)
        for high in () if found else sorted({top * k // strides for k in range(1, strides + 1)}):
            if found := self.new(study, high):
                break
            low = high
        if not found:
            return top, {}
        while high - low > 1:
            bisect = estimate is None or estimate < low or (count := count + 1) > _MOST_SECANTS
            level = (low + high) // 2 if bisect else min(max(estimate or 0, low + 1), high - 1)
            if now := self.new(study := _suspects(study, found), level):
                estimate, high, found = self._first_crossing(level, now, high, found), level, now
            else:
                low = level
        return low, found

    def _first_crossing(self, level: int, now: _Broken, high: int, found: _Broken) -> int | None:
        """By the secant through two levels at which a limit is broken."""
        pairs = ((one.per_unit, old.per_unit) for key, one in now.items() if one and (old := found.get(key)))
        steps = [(a - self.options["tolerance"]) * (high - level) / (b - a) for a, b in pairs if b > a]
        return math.floor(level - max(steps)) if steps else None

    def factor(self, study: Study, level: int, state: str, limit: Violation) -> float | None:
        """It is measured beyond the limit, since up to there a corrective rule would hold the flow at its rating."""
        span, values = 50 * self.step, []
        for mw in (self.mw(level), self.mw(level) + span):
            if not (own := self.check(study, mw).state(state)).solved:
                return None
            if limit.kind in ("flow", "current"):
                row, flows = study.network.tables.branches.position[limit.id], branch_figures(own)
                values.append(max(abs(flows[end][row]) for end in ("p_from", "p_to")))
            else:
                values += [one.value for one in own.violations if one[:2] == limit[:2]]
        return float((values[1] - values[0]) / span) if values[1:] else None


def _loading(state: StateResult) -> float:
    return state.worst_loading if state.worst_loading and state.worst_loading < 100 else 0.0


def broken(result: Result) -> _Broken:
    """The collapses, and the violations of the kinds that can stop a transfer."""
    own = {one.label for one in result.study.limits if any(t.measure not in ("p", "q") for t in one.expression.terms)}
    found: _Broken = {(state.name, "", ""): None for state in result.states if state.verdict == Verdict.COLLAPSED}
    for state in result.states:
        for one in violations_of(state, ("flow", "current", "vm_min", "vm_max", "limit")):
            if one.kind != "limit" or one.id in own:
                found[state.name, one.element, one.kind] = one
    return found


def newly(found: _Broken, before: _Broken) -> _Broken:
    """Those that held before, in a state that had not collapsed."""
    return {key: one for key, one in found.items() if key not in before and (key[0], "", "") not in before}


def _worst(found: Mapping[tuple[str, str, str], Violation | None]) -> list[tuple[str, str, str]]:
    """Each of the limits that are broken most, in its worst state. A collapse comes last."""
    worst: dict[tuple[str, str], tuple[str, str, str]] = {}
    for key in sorted(found, key=lambda key: -getattr(found[key], "per_unit", 0.0)):
        worst.setdefault(key[1:], key)
    return list(worst.values())[:_MOST_WATCHED]


def _suspects(study: Study, found: _Broken) -> Study:
    """With the outages that can fail at a smaller transfer. States below a collapse have not been checked."""
    unchecked = not all(found.values()) and (study.then or study.samples)
    return study if unchecked else _only(study, (state for state, _, _ in found))


def _only(study: Study, states: Iterable[str]) -> Study:
    """With just the outages that lead to these states, whose names are paths such as "branch:5@1 min/branch:7".

    Those that a scheme names have to stay in the study too.
    """
    paths, armed = f"/{'/'.join(set(states))}/", [one for one in study.schemes.values() if one.after]

    def needed(one: Outage) -> bool:
        return f"/{one.label}/" in paths or f"/{one.label}@" in paths or any(scheme.follows(one) for scheme in armed)

    first, then = ([*filter(needed, outages)] or outages[:1] for outages in (study.contingencies, study.then))
    return study.replace(contingencies=first, then=then)
