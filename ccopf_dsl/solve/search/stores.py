"""The choice of a store's direction: +1 to charge and −1 to discharge.

The form lets a store do both at once, which wastes energy. An optimum does that only where energy is worth nothing or
less, and it matters only if the store, run at its net output, would overflow. Only then is the direction a choice.
"""

from collections.abc import Iterator

import numpy as np

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.expand.links import Links
from ccopf_dsl.formulate.requirements.periods import DIRECTION
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.choices import Choices

_LEVELS = 240
"""Of stored energy, among which a store that takes prices as given plans its day."""


def directions(run: Run, at: Candidate) -> Iterator[Choices]:
    links, attempt = run.forest.links, at.attempt
    if not (run.linked and links and len(links.stores) and attempt):
        return
    form, shape = attempt.form, (len(at.bases), len(links.stores))
    mva = form.grid.base_mva
    charge, discharge = (attempt.x[form.columns(name)].reshape(shape) * mva for name in ("charge", "discharge"))
    both = np.minimum(charge, discharge)
    overflows = (links.energy(charge - both, discharge - both) > links.capacity + run.tolerance / 4 * mva).any(axis=0)
    if not (wasting := overflows & (both > 1e-3 * both.max(axis=0))).any():
        return
    # If it goes the way that its energy went, a store can take the same course at a lower intake.
    gained, drained = links.gain * charge, links.drain * discharge
    nearest, doubt = np.where(gained >= drained, 1.0, -1.0), np.minimum(gained, drained) / (gained + drained + 1e-12)
    suggested = nearest
    if attempt.duals is not None:
        # At a negative price it pays to waste energy by turns, which the net outputs do not show.
        prices = attempt.duals[form.rows.name][form.positions("store_output")].reshape(shape)
        suggested = np.where(_charging_at(links, prices), 1.0, -1.0)
    arrays = np.where(wasting, [nearest, -nearest, doubt, suggested], np.nan)
    yield from (Choices(base, DIRECTION, *arrays[:, period]) for period, base in enumerate(at.bases))


def _charging_at(links: Links, prices: Floats) -> Mask:
    """Where each store would charge, if it could not move these prices: by dynamic programming over its energy."""
    charging = np.zeros(prices.shape, bool)
    for k, capacity in enumerate(links.capacity):
        levels = np.r_[np.linspace(0, capacity, _LEVELS + 1), links.initial[k], links.final[k]]
        rise = (levels - levels[:, None]) / links.hours
        output = np.where(rise > 0, -rise / links.gain[k], -rise / links.drain[k])
        barred = np.where((output > links.most_discharge[k]) | (-output > links.most_charge[k]), -np.inf, 0.0)
        worth, choices = np.where(levels >= links.final[k], 0.0, -np.inf), []
        for price in prices[::-1, k]:
            earned = price * output + barred + worth
            worth = earned.max(axis=1)
            choices.append(earned.argmax(axis=1))
        now = _LEVELS + 1
        for t, choice in enumerate(reversed(choices)):
            charging[t, k], now = rise[now, choice[now]] >= 0, choice[now]
    return charging
