"""PV buses that give way at their reactive limits, for a batch of outages and with no new factorisation.

Every PV bus stays pinned in the Jacobian, and its set-point becomes the unknown. With S = dQ/dV among those buses, each
step finds the changes w for which q + S·w is within its range, and w is 0 unless q is at the matching limit. An outage
changes S by a term of low rank, as it does the Jacobian.
"""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.powerflow.triangular import ManySolver

# Active sets are padded to a multiple of this, so that a few calls solve them all.
_BLOCK = 12
_PASSES = 8
_AT_LIMIT = 1e-9


@frozen(eq=False)
class ReactiveSensitivity:
    """Of the base state."""

    buses: Ints
    slots: Ints
    pinning: Floats
    by_voltage: Floats
    """S."""
    response: Floats
    """Of every slot, to each set-point."""

    @classmethod
    def of(cls, solver: ManySolver, pv_buses: Mask, pinning: Floats) -> "ReactiveSensitivity":
        buses = np.flatnonzero(pv_buses)
        slots, each = len(pv_buses) + buses, np.arange(len(buses))
        response, by_voltage = np.empty((len(pinning), len(buses)), np.float32), np.empty((len(buses),) * 2)
        for some in np.array_split(each, max(len(each) // 128, 1)):
            right = np.zeros((len(pinning), len(some)))
            right[slots[some], np.arange(len(some))] = pinning[slots[some]]
            response[:, some] = moved = solver.solve(right)
            # What a pin yields is the reactive power that it takes.
            by_voltage[:, some] = right[slots] - pinning[slots, None] * moved[slots]
        return cls(buses, slots, pinning[slots], by_voltage, response)


class Switching:
    """Arrays have a row per state and a column per PV bus. A state's S is the base state's + left·right."""

    def __init__(
        self,
        base: ReactiveSensitivity,
        regulation: Sequence[Regulation],
        switching: Sequence[Mask],
        left: Floats,
        right: Floats,
    ) -> None:
        self.base, self.left, self.right = base, left, right
        self.may = np.array([mask[base.buses] for mask in switching])
        limits = np.array([one.reactive_range()[:, base.buses] for one in regulation])
        self.lower, self.upper = np.where(self.may, limits[:, 0], -np.inf), np.where(self.may, limits[:, 1], np.inf)
        self.side = np.zeros(self.may.shape, np.int8)
        self._set_point, self._scale = regulation[0].scheduled.vm[base.buses], abs(base.by_voltage.diagonal()) + 1

    def residual(self, vm: Floats, q: Floats) -> Floats:
        """In p.u. of power: 0 where a bus holds within its range, or has drifted the right way from a limit."""
        return q - np.clip(q - self._scale * (vm - self._set_point) * self.may, self.lower, self.upper)

    def moves(self, vm: Floats, q: Floats) -> Floats:
        """How far each voltage should move from `vm`, at which its bus would give `q`."""
        now, todo = (vm - self._set_point) * self.may, np.arange(len(q))
        held, moved = q - self._times(todo, now), np.zeros(q.shape)
        for _ in range(_PASSES):
            side, lower, upper = self.side[todo], self.lower[todo], self.upper[todo]
            w = moved[todo] = self._at_limits(todo, np.where(side > 0, upper, lower) - held[todo])
            given = held[todo] + self._times(todo, w)
            reached = (given > upper + _AT_LIMIT).astype(np.int8) - (given < lower - _AT_LIMIT)
            self.side[todo] = turned = np.where(side == 0, reached, side * (side * w <= 0))
            if not len(todo := todo[(turned != side).any(axis=1)]):
                break
        return moved - now

    def keep(self, going: Mask) -> None:
        for name in ("left", "right", "may", "lower", "upper", "side"):
            setattr(self, name, getattr(self, name)[going])

    def _times(self, states: Ints, w: Floats) -> Floats:
        return w @ self.base.by_voltage.T + (self.left[states] @ (self.right[states] @ w[:, :, None]))[:, :, 0]

    def _at_limits(self, states: Ints, lacking: Floats) -> Floats:
        """The w that gives each bus at a limit what it is lacking, and is 0 at the others."""
        active, w = self.side[states] != 0, np.zeros(lacking.shape)
        width = active.shape[1]
        sizes = np.minimum(-(-active.sum(axis=1) // _BLOCK) * _BLOCK, width)
        order = np.argsort(~active, axis=1, kind="stable")
        for size in np.unique(sizes[sizes > 0]).tolist():
            rows = np.flatnonzero(sizes == size)[:, None]
            buses = order[rows[:, 0], :size]
            used, each = active[rows, buses], np.arange(size)
            matrices = self.base.by_voltage.take(buses[:, :, None] * width + buses[:, None, :])
            matrices += self.left[states[rows], buses] @ self.right[states[rows], :, buses].transpose(0, 2, 1)
            # A padding row says that its w is 0.
            matrices[~used] = 0
            matrices[:, each, each] += ~used
            try:
                found = np.linalg.solve(matrices, np.where(used, lacking[rows, buses], 0)[:, :, None])[:, :, 0]
            except np.linalg.LinAlgError:
                found = np.full(used.shape, np.nan)
            w[rows, buses] = np.where(used, found, 0)
        return w
