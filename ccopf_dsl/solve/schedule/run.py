"""A run over all periods of a schedule. Its base points are joint ones."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from attrs import define, evolve, field

from ccopf_dsl.expand.quantities import Point, Range, Setting
from ccopf_dsl.formulate.form import ExtensiveForm
from ccopf_dsl.formulate.options import StateOptions
from ccopf_dsl.formulate.problem import data_form, extensive_form
from ccopf_dsl.formulate.requirements.cuts import Cuts
from ccopf_dsl.solve.run import Pins, Run
from ccopf_dsl.solve.schedule.forms import JointForm
from ccopf_dsl.solve.schedule.periods import ExpandedSchedule, PeriodView, first_position, joint


@define
class LinkedRun(Run):
    given_up: dict[int, Point] = field(factory=dict)
    """The periods that have no base state within limits, each with the nearest point. They stay there."""

    @property
    def expanded(self) -> Any:
        expanded: ExpandedSchedule = self.workers.expanded  # type: ignore[assignment]
        return expanded

    @property
    def periods(self) -> int:
        return self.expanded.count

    @property
    def kept(self) -> list[int]:
        return [k for k in super().kept if k // self.expanded.outages not in self.given_up]

    @property
    def settings(self) -> list[Setting]:
        return list(
            map(_joint_setting, zip(*(self.expanded.period(t).grid.settings for t in range(self.periods)), strict=True))
        )

    def set_points(self) -> Point:
        return joint([self.expanded.period(t).grid.set_points() for t in range(self.periods)])

    def around(self, k: int, point: Point) -> tuple[Any, Point]:
        t = k // self.expanded.outages
        return PeriodView(self.expanded, t, None), self.expanded.part(point, t)

    def pins(self, k: int) -> Pins:
        return self._pins(self.pinned, k // self.expanded.outages)

    def pieces(self, items: Sequence[Any], size: int) -> list[Sequence[Any]]:
        periods = groupby(items, lambda item: first_position(item) // self.expanded.outages)
        return [piece for _, own in periods for piece in Run.pieces(self, list(own), size)]

    def form(
        self, states: Sequence[StateOptions], cuts: Mapping[int, Cuts] | None = None, **weights: Any
    ) -> ExtensiveForm:
        (base, *others), expanded, forms, cuts = states, self.expanded, [], cuts or {}
        own = defaultdict(list)
        for one in others:
            own[one.state.period].append(one)
        for t in range(self.periods):
            period = expanded.period(t)
            if t in self.given_up:
                forms.append(data_form(period.grid, StateOptions(period.base, self.given_up[t])))
                continue
            start = base.start and expanded.part(base.start, t)
            first = evolve(base, state=period.base, start=start, pinned=self._pins(base.pinned, t))
            forms.append(extensive_form(period.grid, [first, *own[t]], cuts=cuts.get(t), **weights))
        return JointForm.of(forms, expanded.links, cuts, others)

    def _pins(self, pinned: Any, t: int) -> Pins:
        return {name: self.expanded.share(values, t) for name, values in pinned.items()}


def _joint_setting(each: Sequence[Setting]) -> Setting:
    """One setting over the elements of all periods."""
    first, size = each[0], len(each[0].given)

    def joined(values: Any) -> Any:
        return np.concatenate([np.broadcast_to(one, size) for one in values])

    arrays = {
        name: joined(getattr(one, name) for one in each) for name in ("adjustable", "given", "origin", "per_unit")
    }
    ranges: dict[str, Any] = {
        name: Range(*map(joined, zip(*(getattr(one, name) for one in each), strict=True)))
        for name in ("before", "after")
    }
    if (control := first.control) is not None:
        figures: dict[str, Any] = {
            name: np.tile(getattr(control, name), len(each)) for name in ("low", "high", "given", "step")
        }
        control = control._replace(rows=(control.rows + size * np.arange(len(each))[:, None]).ravel(), **figures)
    return evolve(first, control=control, **arrays, **ranges)
