"""Keeps stores from charging and discharging at once.

The form allows both, which wastes energy. An optimum does so only where energy is worth nothing or less, and it matters
only if the store, run at its net output, would overflow. Then each period that does so is given one direction.
"""

import numpy as np
from attrs import define, evolve

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.formulate.form import ExtensiveForm
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.schedule.forms import JointForm
from ccopf_dsl.solve.schedule.ramps import RampOptimiser
from ccopf_dsl.solve.tuning import COST_GAIN, PATIENCE

_LEVELS = 240
"""Of stored energy, among which a store that takes prices as given plans its day."""


@define
class OneWayOptimiser(RampOptimiser):
    def run(self, form: ExtensiveForm, near: Attempt | None = None) -> Attempt:
        return self._one_way(super().run(form, near))

    def search(self, form: ExtensiveForm) -> Attempt | None:
        """The bound holds all the more for stores that go one way."""
        found = super().search(form)
        if found is None or (attempt := self._one_way(found)) is found:
            return found
        return evolve(attempt, solution=evolve(attempt.solution, bound=found.solution.bound))

    def _one_way(self, relaxed: Attempt) -> Attempt:
        form = relaxed.form
        if not isinstance(form, JointForm) or not self._wasting(form, relaxed).any():
            return relaxed
        best = self._directed(form, relaxed, _filling(form, relaxed.x))
        dearer = best.objective > relaxed.objective + COST_GAIN * (1 + abs(relaxed.objective))
        if dearer and relaxed.duals is not None:
            # At a negative price it pays to waste energy by turns, which the net outputs do not show.
            other = self._directed(form, relaxed, _at_prices(form, relaxed.duals[form.rows.name][form.stores.rows]))
            best = other if other.beats(best) else best
        return best

    def _directed(self, form: JointForm, attempt: Attempt, charging: Mask) -> Attempt:
        """Waste that is stopped in some periods may move to others; in the end all have a direction."""
        stores, upper, directed = form.stores, form.upper.copy(), np.zeros(charging.shape, bool)
        for left in range(PATIENCE, 0, -1):
            if not (wasting := self._wasting(form, attempt)).any():
                break
            if directed.any():
                charging = np.where(directed, charging, _filling(form, attempt.x))
            directed |= wasting if left > 1 else wasting.any(axis=0)
            upper[np.where(charging, stores.discharge, stores.charge)[directed]] = 0
            attempt = super().run(evolve(form, upper=upper.copy(), start=np.minimum(attempt.x, upper), warm=True))
        return attempt

    def _wasting(self, form: JointForm, attempt: Attempt) -> Mask:
        """By period and store: where it does both, if it would overflow without that."""
        charge, discharge = (attempt.x[columns] * form.grid.base_mva for columns in form.stores[:2])
        both, allowed, links = np.minimum(charge, discharge), self.tolerance / 4 * form.grid.base_mva, form.links
        overflows = (links.energy(charge - both, discharge - both) > links.capacity + allowed).any(axis=0)
        return overflows & (both > 1e-3 * both.max(axis=0)) & attempt.feasible


def _filling(form: JointForm, x: Floats) -> Mask:
    """Where the energy rises. With these directions it can take the same course, at a lower intake."""
    return form.links.gain * x[form.stores.charge] >= form.links.drain * x[form.stores.discharge]


def _at_prices(form: JointForm, prices: Floats) -> Mask:
    """Where each store would charge, if it could not move these prices: by dynamic programming over its energy."""
    links, charging = form.links, np.zeros(prices.shape, bool)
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
