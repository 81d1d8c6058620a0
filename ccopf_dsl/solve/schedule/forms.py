"""The form of a whole schedule, as the search sees it: one joint base state, and then the others."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, fields, frozen

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.links import Links
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.form import ExtensiveForm, StateVariables
from ccopf_dsl.formulate.linked import by_period
from ccopf_dsl.formulate.options import StateOptions
from ccopf_dsl.formulate.problem import schedule_form
from ccopf_dsl.formulate.requirements.cuts import Cuts
from ccopf_dsl.formulate.requirements.periods import StoreVariables
from ccopf_dsl.solve.optimiser import Attempt


@frozen(eq=False, kw_only=True)
class JointForm(ExtensiveForm):
    links: Links
    ramps: Ints
    """The linear rows, by pair of periods and by unit."""
    stores: StoreVariables
    listed: tuple[StateVariables, ...]
    """The base states as one, then the others in the order asked."""

    @classmethod
    def of(
        cls, periods: Sequence[ExtensiveForm], links: Links, cuts: Mapping[int, Cuts], others: Sequence[StateOptions]
    ) -> "JointForm":
        form, ramps, stores = schedule_form(periods, links, cuts)
        bases = [one for one in form.states if one.parent is None]
        base = evolve(
            bases[0], columns={name: np.concatenate([one[name] for one in bases]) for name in bases[0].columns}
        )
        by_name = {one.state.name: one for one in form.states}
        given = {field.name: getattr(form, field.name) for field in fields(ExtensiveForm)}
        return cls(
            **given,
            links=links,
            ramps=ramps,
            stores=stores,
            listed=(base, *(by_name[one.state.name] for one in others)),
        )

    @property
    def base(self) -> StateVariables:
        return self.listed[0]

    def points(self, x: Floats) -> list[Point]:
        return [variables.point(x) for variables in self.listed]

    def around(self, state: State, x: Floats) -> tuple[Grid, Point]:
        return self.parts[state.period].grid, self._bases[state.period].point(x)

    @cached_property
    def _bases(self) -> list[StateVariables]:
        return [one for one in self.states if one.parent is None]


def period_attempts(attempt: Attempt) -> Iterator[Attempt]:
    """What an attempt at a joint form says of each period's own."""
    form = attempt.form
    edges = np.cumsum([len(part.lower) for part in form.parts])
    duals = [None] * len(edges) if attempt.duals is None else by_period(form, attempt.duals)
    for part, x, own in zip(form.parts, np.split(attempt.x, edges), duals, strict=False):
        yield evolve(attempt, form=part, x=x, duals=own)
