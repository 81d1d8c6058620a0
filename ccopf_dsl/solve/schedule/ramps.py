"""Gives the solver only the ramp limits that may bind.

Each one ties two periods' networks together, and a factorisation slows with the square of their number.
"""

from copy import copy

import numpy as np
from attrs import define, evolve
from numpy.lib.stride_tricks import sliding_window_view

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.formulate.form import BOUNDS, ExtensiveForm
from ccopf_dsl.solve.optimiser import Attempt, Optimiser
from ccopf_dsl.solve.schedule.forms import JointForm

FEW = 35
"""Ramp limits between two periods. So few slow a factorisation by little."""
_WELL_USED, _PERIODS_AROUND, _SPARE = 0.1, 2, 1.5


@define
class RampOptimiser(Optimiser):
    watched: Mask | None = None
    """The limits that the solver gets, by pair of periods and by unit. None ever leaves."""

    def run(self, form: ExtensiveForm, near: Attempt | None = None) -> Attempt:
        if not isinstance(form, JointForm) or form.ramps.shape[1] <= FEW:
            return super().run(form, near)
        self.watched = np.zeros(form.ramps.shape, bool) if self.watched is None else self.watched
        limit = form.links.ramp / form.grid.base_mva
        while True:
            near = super().run(_with_ramps(form, np.where(self.watched, limit, np.inf)), near)
            moved = abs(form.rows.matrix[form.ramps.ravel()] @ near.x).reshape(form.ramps.shape)
            if not (near.feasible and (~self.watched & (moved > limit + self.tolerance / 10)).any()):
                return near
            likely = _likely_to_bind(form, near, moved / limit)
            # The first limits move the answer too far for its multipliers to help.
            form, near = evolve(form, start=near.x, warm=True), near if self.watched.any() else None
            self.watched |= likely


def _with_ramps(form: JointForm, limits: Floats) -> JointForm:
    rows = copy(form.rows)
    rows.lower, rows.upper = rows.lower.copy(), rows.upper.copy()
    rows.lower[form.ramps], rows.upper[form.ramps] = -limits, limits
    return evolve(form, blocks=form.blocks | {rows.name: rows})


def _likely_to_bind(form: JointForm, attempt: Attempt, use: Floats) -> Mask:
    """Those that are well used; those near one that is passed; and those of the units that will have to step in."""
    passed = np.pad(use > 1, ((_PERIODS_AROUND,) * 2, (0, 0)))
    likely = (use > _WELL_USED) | sliding_window_view(passed, 2 * _PERIODS_AROUND + 1, axis=0).any(axis=2)
    if attempt.duals is not None:
        limit, outputs = form.links.ramp, form.base["p"].reshape(len(form.parts), -1)[:, form.links.ramped]
        # The multiplier of a unit's bound says how far the price must move before the unit does.
        reluctance = abs(attempt.duals[BOUNDS][outputs])
        order = np.argsort(np.where(likely, np.inf, np.minimum(reluctance[1:], reluctance[:-1])), axis=1, kind="stable")
        needed = np.cumsum(limit[order], axis=1) - limit[order] < _SPARE * (np.maximum(use - 1, 0) @ limit)[:, None]
        needed[:, :FEW] = True
        likely[np.nonzero(needed)[0], order[needed]] = True
    return likely
