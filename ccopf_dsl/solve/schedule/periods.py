"""A schedule, expanded, and the workers that share the outage work of all its periods.

A *joint* point has each quantity of every period in turn. A state's position counts through all periods.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.expand.links import Links
from ccopf_dsl.expand.quantities import Point, Range
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.pools.machine import cores
from ccopf_dsl.solve.workers import ExpandedStudy, Task, Workers

T = TypeVar("T")
_NO_POINT = Point.of(dict.fromkeys(("vm", "va", "p", "q"), np.zeros(0)))
"""Each piece carries its own."""


def joint(points: Sequence[Point]) -> Point:
    names = ("vm", "va", "p", "q", *points[0].settings)
    return Point.of({name: np.concatenate([point[name] for point in points]) for name in names})


class ExpandedSchedule:
    """It stands in for an `ExpandedStudy`. The periods differ only in figures, so `grid` and `base` are the first's."""

    def __init__(self, schedule: ScheduleDescription) -> None:
        self.schedule, self.links = schedule, Links.of(schedule)
        self.count, self.outages = len(schedule.periods), len(schedule.study.contingencies)
        self._periods: dict[int, ExpandedStudy] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ExpandedSchedule, (self.schedule,)

    def __getattr__(self, name: str) -> Any:
        if name not in ("study", "grid", "base"):
            raise AttributeError(name)
        return getattr(self.period(0), name)

    def period(self, t: int) -> ExpandedStudy:
        if t not in self._periods:
            self._periods[t] = ExpandedStudy(self.schedule.periods[t])
        return self._periods[t]

    @cached_property
    def states(self) -> list[State]:
        """Each is named with its period."""
        names, seen = [], Counter[str]()
        for label in self.schedule.profile.labels:
            seen[label] += 1
            names.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
        return [
            evolve(state, name=f"{state.name} at {name}", period=t)
            for t, name in enumerate(names)
            for state in self.period(t).states
        ]

    @cached_property
    def solvable(self) -> list[int]:
        return [k for k, state in enumerate(self.states) if not state.skipped]

    def share(self, values: Floats, t: int) -> Floats:
        return values.reshape(self.count, -1)[t]

    def part(self, point: Point, t: int) -> Point:
        return Point.of({name: self.share(point[name], t) for name in ("vm", "va", "p", "q", *point.settings)})

    def of_period(self, by_state: Mapping[int, T], t: int) -> dict[int, T]:
        """By the position in that period's own study."""
        return {j: by_state[k] for j in range(self.outages) if (k := t * self.outages + j) in by_state}

    def store_outputs(self, point: Point) -> Floats:
        """In MW, by period and store."""
        mva = np.array([[self.period(t).grid.base_mva] for t in range(self.count)])
        return point.p.reshape(self.count, -1)[:, self.links.stores] * mva

    def sustainable(self, point: Point) -> list[Range | None]:
        """For each period, the MW to which its stores may move after an outage; None where no rule lets them."""
        study = self.schedule.study
        if not (len(self.links.stores) and any(study.rule(outage).moves_stores for outage in study.contingencies)):
            return [None] * self.count
        p = self.store_outputs(point)
        least, most = self.links.sustainable(self.links.energy(np.maximum(-p, 0), np.maximum(p, 0)))
        return list(map(Range, np.minimum(least, p), np.maximum(most, p)))


class PeriodView:
    """One period, as outage work sees an `ExpandedStudy`, but with the positions of the whole schedule.

    After an outage its stores are limited to what is `sustainable`.
    """

    def __init__(self, expanded: ExpandedSchedule, t: int, sustainable: Range | None) -> None:
        self._period, self.states = expanded.period(t), expanded.states
        if sustainable is not None:
            grid, stores = self._period.grid, expanded.links.stores
            lower, upper = (side.copy() for side in grid.emergency["p"])
            lower[stores] = np.maximum(lower[stores], sustainable.lower / grid.base_mva)
            upper[stores] = np.minimum(upper[stores], sustainable.upper / grid.base_mva)
            limits, own = (
                grid.emergency | {"p": Range(lower, upper)},
                slice(t * expanded.outages, (t + 1) * expanded.outages),
            )
            self.states = list(self.states)
            self.states[own] = [evolve(state, limits=limits) for state in self.states[own]]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._period, name)


class PeriodWorkers(Workers):
    """Each piece of work is of one period, and gets that period's study and its part of the joint point."""

    expanded: Any

    @property
    def lanes(self) -> int:
        """How many periods may be at work at once."""
        return 1 if self._pool_for(_NO_POINT, self.expanded.count) is None else self._count or cores()

    def each_period(
        self, task: Callable[[ExpandedStudy, Any], T], pieces: Mapping[int, Any], *, in_time: bool
    ) -> Iterator[T]:
        """task(the period's study, its piece). With `in_time` it ends as soon as the budget is spent."""
        stop = self._budget.spent if in_time else lambda: False
        return super()._answers(partial(_whole_period, task), _NO_POINT, list(pieces.items()), stop)

    def _answers(self, task: Task[T], point: Point, pieces: Sequence[Any], stop: Callable[[], bool]) -> Iterator[T]:
        expanded = self.expanded
        periods, sustainable = (
            [first_position(piece) // expanded.outages for piece in pieces],
            expanded.sustainable(point),
        )
        work = [(t, expanded.part(point, t), sustainable[t], piece) for t, piece in zip(periods, pieces, strict=True)]
        return super()._answers(partial(_in_period, task), _NO_POINT, work, stop)

    def _size(self) -> int:
        return self.expanded.grid.size * self.expanded.count

    def _prepared(self, point: Point) -> int:
        return self.expanded.count * max(self.expanded.outages, 1)


def first_position(piece: Any) -> int:
    """The position of a piece's first state. A piece is a position, or a collection that begins with one."""
    return int(piece) if isinstance(piece, int | np.integer) else first_position(next(iter(piece)))


def _in_period(task: Task[T], expanded: Any, _: Any, work: tuple[int, Point, Range | None, Any]) -> T:
    t, point, sustainable, piece = work
    return task(PeriodView(expanded, t, sustainable), point, piece)  # type: ignore[arg-type]


def _whole_period(task: Callable[[ExpandedStudy, Any], T], expanded: Any, _: Any, work: tuple[int, Any]) -> T:
    return task(expanded.period(work[0]), work[1])
