"""A point in the users' units, as the check and the results have it, and back."""

from collections.abc import Sequence

import numpy as np

from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.powerflow.compiled import stacked
from ccopf_dsl.solve.tuning import NOISE
from ccopf_dsl.verify.operating import Operating, Settings, Stack


def operating(state: State, point: Point) -> Operating:
    """The state's point in users' units."""
    return stack_of(state.grid, [state], [point]).point(0)


def stack_of(grid: Grid, states: Sequence[State], points: Sequence[Point]) -> Stack:
    at, distinct = stacked(points), {id(one.settings): one for one in points}
    if points and len((curves := grid.linear.volt_vars).units):
        at.q[:] = curves.added_to(at.q, at.vm, np.array([state.energised.running for state in states]))
    settings = {key: _settings(grid, one) for key, one in distinct.items()}
    np.multiply(at.va, 180 / np.pi, out=at.va)
    return Stack(
        at.vm, at.va, at.p * grid.base_mva, at.q * grid.base_mva, [settings[id(one.settings)] for one in points]
    )


def _settings(grid: Grid, point: Point) -> Settings:
    controls, shed = {}, np.zeros(0)
    for setting in grid.settings:
        values = setting.in_users_units(point[setting.name])
        if setting.control is not None:
            controls[setting.name] = values[setting.control.rows]
        else:
            # An interior point leaves a trace of shedding at every bus.
            shed = np.where(point[setting.name] > NOISE, values, 0.0)
    return Settings(controls, shed)


def per_unit(grid: Grid, at: Operating) -> Point:
    settings = {}
    for setting in grid.settings:
        values = at.shed
        if setting.control is not None:
            values = np.full(len(setting.given), np.nan)
            values[setting.control.rows] = at.controls[setting.name]
        settings[setting.name] = setting.in_per_unit(values)
    q = at.q / grid.base_mva
    q[grid.linear.volt_vars.units] = 0
    return Point(at.vm, np.radians(at.va), at.p / grid.base_mva, q, settings)
