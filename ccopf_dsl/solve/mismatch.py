"""Where the balance has a price, a mismatch at any bus is one more recourse variable, and the last resort of any state.

A state's mismatch is a vector: the active power that each bus gets from nowhere, and then the reactive power.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.loading import mismatches
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.responses import COLLAPSED, Response, measured, responses_to
from ccopf_dsl.solve.tuning import NEAR, NOISE

_FEWEST, _MOST, _PER_LIMIT = 12, 300, 3
"""The fewest and the most buses that may take on a mismatch in one step, and how many more each limit adds."""
_WIDEST = 5.0
"""In p.u.: the width of the price's last segment."""
_ALIKE, _MOST_BUNDLES = 1.25, 8
"""The ratio of relief to price within which segments move as one, and the most such bundles on each side."""


class PenaltySegments(NamedTuple):
    """Variables from 0 to `most`, at a `price` each, whose product with `placement` is a state's mismatch."""

    placement: Sparse
    now: Floats
    most: Floats
    price: Floats
    relief: Floats
    """An estimate of how much each one relieves the limits. Only their ratios matter."""

    @classmethod
    def of(
        cls, flows: OutageFlows, state: State, point: Point, slopes: Floats, sides: Sequence[Floats]
    ) -> "PenaltySegments":
        """One for each segment of the price, at the buses that have a mismatch or where one relieves some limits most.

        `slopes` are those of the limits' values by the mismatch, and `sides` their values, lower and upper ends.
        """
        grid, (value, lower, upper) = flows.system.grid, sides
        if "balance" not in grid.prices:
            return cls(sparse.csr_array((2 * grid.size, 0)), *[np.zeros(0)] * 4)
        present = mismatches(flows.system, state, point)
        present[abs(present) < 2 * NOISE] = 0
        side, excess = np.where(value - upper > lower - value, 1, -1), np.maximum(value - upper, lower - value)
        side[lower == upper] = np.sign(present[: grid.size].sum()) or 1
        steepest = np.maximum(abs(slopes).max(axis=1, initial=0), NOISE)
        relief, needed = slopes * (-side / steepest)[:, None], excess / steepest
        overall = np.where(needed > -NEAR, np.maximum(needed, 0) + NEAR, NEAR / 100) @ relief

        kinks, rises = grid.prices["balance"]
        widths, prices = np.diff(kinks, append=kinks[-1] + _WIDEST), np.cumsum(rises) * state.weight
        count = int(np.clip((4 * needed.max(initial=0) + 2 * abs(present).sum()) / widths[0], _FEWEST, _MOST))
        best, own = _largest(overall, count), _largest(relief, _PER_LIMIT)
        # Each entry has a key for each sign. Only keys that are surely needed get the costliest segment.
        surely = _keys(np.take_along_axis(relief, own, axis=1), own).ravel()
        surely = np.union1d(surely, _keys(present[present != 0], np.flatnonzero(present)))
        keys = np.union1d(surely, _keys(overall[best], best))
        entry, sign = keys // 2, 2.0 * (keys % 2) - 1
        now = np.maximum(present[entry, None] * sign[:, None] - kinks, 0)
        now[:, :-1] = np.minimum(now[:, :-1], widths[:-1])
        expensive = np.arange(len(kinks)) >= max(len(kinks) - 1, 2)
        key, piece = np.nonzero(~expensive | np.isin(keys, surely)[:, None])
        placement = sparse.csr_array((sign[key], (entry[key], np.arange(len(key)))), shape=(len(present), len(key)))
        now = now[key, piece]
        return cls(placement, now, widths[piece] + now * (piece == len(kinks) - 1), prices[piece], overall @ placement)

    def bundled(self) -> "PenaltySegments":
        """Fewer segments, for the master problem: those with about the same relief for their price move together."""
        merit, parts = np.log(np.maximum(self.relief / self.price, 1e-300)) / np.log(_ALIKE), []
        used, left = self.now, np.where(self.relief > 0, self.most - self.now, 0)
        for amounts, direction in ((used, 1), (left, -1)):
            at = np.flatnonzero(amounts > NOISE)
            # Bundles are narrow next to the present margin, and wider further from it.
            apart = direction * merit[at] - (direction * merit[at]).min(initial=np.inf)
            rank = np.floor(3 * np.log1p(apart / 3)).astype(int)
            at, rank = (
                (at, np.minimum(rank, _MOST_BUNDLES))
                if direction > 0
                else (at[rank < _MOST_BUNDLES], rank[rank < _MOST_BUNDLES])
            )
            ranks, bundle = np.unique(rank, return_inverse=True)
            total = np.bincount(bundle, amounts[at], len(ranks)).astype(float)
            shares = sparse.csr_array((amounts[at] / total[bundle], (at, bundle)), shape=(len(amounts), len(ranks)))
            parts.append((shares, total * (direction > 0), total))
        shares = sparse.hstack([part[0] for part in parts], format="csr")
        now, most = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        return PenaltySegments(self.placement @ shares, now, most, self.price @ shares, self.relief @ shares)

    def mismatch(self, values: Floats) -> Floats | None:
        # An interior point stops just short of every bound.
        values = np.where(values > 10 * NOISE, values, 0)
        return self.placement @ values if values.any() else None


def _largest(values: Floats, count: int) -> Ints:
    """The positions of the `count` entries of largest magnitude, along the last axis."""
    count = min(count, values.shape[-1])
    return np.argpartition(-abs(values), count - 1, axis=-1)[..., :count]


def _keys(values: Floats, entries: Ints) -> Ints:
    return 2 * entries + (values > 0)


def unchanged_voltages(flows: OutageFlows, state: State) -> tuple[Point, Floats]:
    """The state at its parent's voltages, and the mismatch that it has there."""
    (plain,), live, parent = flows.regulation([state]), state.energised.live, flows.point
    point = evolve(plain.scheduled, vm=np.where(live, parent.vm, np.nan), va=np.where(live, parent.va, np.nan))
    return point, mismatches(flows.system, state, point)


def propped_up(flows: OutageFlows, state: State, tolerance: float) -> Response:
    """For a state whose power flow diverges: a response with the least share of the outage made up by a mismatch."""
    if state.energised.unsupplied.any():
        return COLLAPSED
    (plain,), (still, whole) = flows.regulation([state]), unchanged_voltages(flows, state)
    for part in () if state.split else np.r_[1 / 16, np.linspace(1 / 8, 1, 8)]:
        (found,) = responses_to(flows, [evolve(plain, mismatch=part * whole)], tolerance, thorough=False)
        if found.point is not None:
            return found
    return evolve(measured(flows.system, state, flows.point, still, tolerance), optimised=False, stalled=True)


def within_limits(flows: OutageFlows, state: State, response: Response, tolerance: float) -> Response:
    """The response with its voltages and outputs put back within their limits, at whatever mismatch that takes."""
    if (point := response.point) is None or response.passes:
        return response
    grid, energised = flows.system.grid, state.energised
    vm = point.vm if "vm" in grid.prices else np.clip(point.vm, *state.limits["vm"])
    p, q = (np.clip(point[name], *state.limits[name]) * energised.running for name in ("p", "q"))
    # A regulator lets its voltage go only at a reactive limit.
    held = energised.plants.target[grid.unit_bus]
    sag = np.where(energised.pv_units & state.coupling.switching[held], (flows.point.vm - vm)[held], 0)
    q = np.select([sag > NOISE, sag < -NOISE], [grid.q_max, grid.q_min], q)
    if not np.isfinite(q).all():
        return response
    found = measured(flows.system, state, flows.point, evolve(point, vm=vm, p=p, q=q), tolerance)
    return min(response, evolve(found, optimised=False, stalled=True), key=lambda one: one.rank)
