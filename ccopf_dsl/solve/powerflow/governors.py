"""The shared balance, for a batch of outages."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.powerflow.regulation import Regulation, fill


class Governors:
    """Arrays have a row per state. No state has more live islands than the base state."""

    def __init__(self, base: State, regulation: Sequence[Regulation]) -> None:
        grid = regulation[0].grid
        weight = np.array([one.state.tied.weight for one in regulation])
        units = np.flatnonzero(weight.any(axis=0))
        self.buses, at = np.unique(grid.unit_bus[units], return_inverse=True)
        self._per_bus = sparse.csr_array((np.ones(len(units)), (at, np.arange(len(units)))))
        p = np.array([one.scheduled.p[units] for one in regulation])
        self._weight, self._live = weight[:, units], np.array([one.state.energised.live for one in regulation])
        self._up, self._down = np.maximum(grid.p_max[units] - p, 0), np.maximum(p - grid.p_min[units], 0)
        island = base.energised.island
        self._islands = [(island == one, island[grid.unit_bus[units]] == one) for one in np.unique(island[self.buses])]

    def pick_up(self, lacking: Floats) -> Floats:
        """What the units add at each of `buses`, when every bus lacks this much; both have a column per state."""
        moves = np.zeros(self._weight.shape)
        for buses, units in self._islands:
            amount = np.einsum("ij,ji->j", lacking, self._live & buses)[:, None]
            room = np.where(amount >= 0, self._up, self._down)
            moves += np.sign(amount) * fill(abs(amount), self._weight * units, room)[0]
        return self._per_bus @ moves.T

    def keep(self, going: Mask) -> None:
        self._weight, self._live, self._up, self._down = (
            values[going] for values in (self._weight, self._live, self._up, self._down)
        )
