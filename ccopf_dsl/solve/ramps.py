"""Gives the solver only the ramp limits that may bind.

Each one joins two periods' networks, and a factorisation slows with the square of their number.
"""

from copy import copy

import numpy as np
from attrs import evolve
from numpy.lib.stride_tricks import sliding_window_view

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.expand.links import Links
from ccopf_dsl.formulate.form import BOUNDS, ExtensiveForm
from ccopf_dsl.solve.optimiser import Attempt, Optimiser

_WELL_USED, _PERIODS_AROUND, _SPARE = 0.1, 2, 1.5


def with_ramps_as_needed(
    optimiser: Optimiser, form: ExtensiveForm, links: Links, near: Attempt | None, enforced: Mask | None, few: int
) -> tuple[Attempt, Mask]:
    """An answer within every ramp limit, and the limits that had to be enforced, by pair of periods and by unit."""
    limit = links.intervals[1:, None] * links.ramp / form.grid.base_mva
    ramps = form.positions("ramp")[-limit.size :].reshape(limit.shape)
    enforced = np.zeros(ramps.shape, bool) if enforced is None else enforced
    while True:
        rows = copy(form.rows)
        rows.lower, rows.upper = rows.lower.copy(), rows.upper.copy()
        rows.lower[ramps[~enforced]], rows.upper[ramps[~enforced]] = -np.inf, np.inf
        attempt = optimiser.run(evolve(form, blocks=form.blocks | {rows.name: rows}), near)
        moved = abs(rows.matrix[ramps.ravel()] @ attempt.x).reshape(ramps.shape)
        if not (attempt.feasible and (~enforced & (moved > limit + optimiser.tolerance / 10)).any()):
            return attempt, enforced
        # The first limits move the answer too far for its multipliers to help.
        form, near = evolve(form, start=attempt.x, warm=True), attempt if enforced.any() else None
        enforced = enforced | _likely_to_bind(attempt, links, moved / limit, few)


def _likely_to_bind(attempt: Attempt, links: Links, use: Floats, few: int) -> Mask:
    """The ramp limits that are well used, those close in time to a broken one, and those of the units next in merit."""
    passed = np.pad(use > 1, ((_PERIODS_AROUND,) * 2, (0, 0)))
    likely = (use > _WELL_USED) | sliding_window_view(passed, 2 * _PERIODS_AROUND + 1, axis=0).any(axis=2)
    if attempt.duals is not None:
        outputs = np.array([one["p"][links.ramped] for one in attempt.form.states if one.parent is None])
        # The multiplier of a unit's bound says how far the price must move before the unit does.
        reluctance, limit = abs(attempt.duals[BOUNDS][outputs]), links.ramp
        order = np.argsort(np.where(likely, np.inf, np.minimum(reluctance[1:], reluctance[:-1])), axis=1, kind="stable")
        needed = np.cumsum(limit[order], axis=1) - limit[order] < _SPARE * (np.maximum(use - 1, 0) @ limit)[:, None]
        needed[:, :few] = True
        likely[np.nonzero(needed)[0], order[needed]] = True
    return likely
