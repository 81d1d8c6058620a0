"""What the check of a schedule's links adds to its periods' results: violations, stores, totals and notices."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from attrs import evolve

from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.describe.values import listed
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.schedule import StoreResult, Total
from ccopf_dsl.results.state import StateResult, Verdict
from ccopf_dsl.results.status import status_of
from ccopf_dsl.verify.schedule import LinkCheck
from ccopf_dsl.verify.violation import Violation


def with_links(check: LinkCheck, t: int, period: Answer) -> Answer:
    """A state that keeps no arrays is a power flow's, in which no store moves."""
    base, *after = period.states
    states = [
        _with(base, check.base(t)),
        *(_with(one, check.after(t, one.stored)) if one.stored else one for one in after),
    ]
    return evolve(period, states=tuple(states), status=status_of(period.study, states)) if base.solved else period


def _with(state: StateResult, found: Iterable[Violation]) -> StateResult:
    if not (more := tuple(found)):
        return state
    violations = sorted((*state.violations, *more), key=attrgetter("per_unit"), reverse=True)
    return evolve(state, verdict=Verdict.VIOLATED, violations=tuple(violations))


def store_results(schedule: ScheduleDescription, check: LinkCheck, periods: Sequence[Answer]) -> Iterator[StoreResult]:
    buses = schedule.study.network.tables.buses
    for k, store in enumerate(schedule.stores):
        prices = [one.prices.p[buses.position[store.bus]] if one.prices else np.nan for one in periods]
        value = float(check.p[:, k] * schedule.durations @ prices)
        series: dict[str, Any] = {
            "p": check.p[:, k],
            "q": check.q[:, k],
            "energy": check.energy[1:, k],
            "initial": float(check.energy[0, k]),
        }
        yield StoreResult(id=store.id, value=value if np.isfinite(value) else None, saved=None, **series)


def totals(schedule: ScheduleDescription, check: LinkCheck, periods: Sequence[Answer]) -> Iterator[Total]:
    prices = {one.id: one.shadow_price for period in periods for one in period.binding if one.kind == "total"}
    slack = 0.0 if any(period.prices for period in periods) else None
    for limit, value in zip(schedule.limits, check.totals, strict=True):
        yield Total(limit.label, value, limit.own_unit, prices.get(limit.label, slack))


def ramp_notices(schedule: ScheduleDescription, periods: Sequence[Answer]) -> Iterator[str]:
    """For each unit whose ramp limit is broken: when, and the rate that it would need."""
    labels, broken = schedule.profile.labels, defaultdict(list)
    for t, period in enumerate(periods):
        for one in (one for one in period.base.violations if one.kind == "ramp"):
            broken[one.id].append((f"from {labels[t - 1]} to {labels[t]}", abs(one.value) / one.limit))
    for id, own in broken.items():
        ramp = schedule.study.network.generator(id).ramp
        needed = f"this schedule needs {ramp * max(ratio for _, ratio in own):.4g} MW a minute, and it has {ramp:g}"
        yield f"generator {id} cannot ramp fast enough {listed([when for when, _ in own])}: {needed}"


def period_notices(schedule: ScheduleDescription, periods: Sequence[Answer]) -> Iterator[str]:
    """Each once, with its periods unless all have it."""
    names = defaultdict(list)
    for name, period in zip(schedule.profile.labels, periods, strict=True):
        for notice in period.notices:
            names[notice].append(name)
    return (notice if len(own) == len(periods) else f"at {listed(own)}: {notice}" for notice, own in names.items())
