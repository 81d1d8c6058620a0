"""The master problem of screening: the base state, a few whole states, and one row for each limit that matters."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from ccopf_dsl.arrays import Complexes, Floats, Ints, Sparse
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.ledger import Meaning, Table
from ccopf_dsl.formulate.member import Cuts
from ccopf_dsl.formulate.stack import NONE, Stack
from ccopf_dsl.solve.loading import FAMILIES, family_starts, movable
from ccopf_dsl.solve.responses import Response
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.screening.sensitivity import Sensitivity
from ccopf_dsl.solve.workers import Scene

Key = tuple[int, int]
"""A state's position, and the number of one of its limits."""

_STATES_PER_PIECE = 8
_REACH = 0.1
# The branches that all rows together may involve: the fewer the rows, the more exact each can be.
_TERMS = 6000
# A voltage set-point moves reactive power about ten times as much as itself.
_VOLTAGE_SCALE = 10.0
_TABLES: dict[str, Table] = {"vm": "buses", "rating": "branches", "angle": "branches", "linear": "linear"}


@frozen(eq=False)
class Model:
    """Limits linearised at one base point."""

    keys: list[Key]
    cuts: Cuts
    margin: Floats
    """How far inside its limit each row aims, so that its error does not end up outside."""

    def excess(self, point: Point) -> Floats:
        """By how much each limit is estimated to be passed at another base point; negative within it."""
        cuts = self.cuts
        value = cuts.slopes @ _quantities(point) + cuts.offset
        value = np.where(cuts.disc, abs(value), value.real)
        return np.maximum(value - cuts.upper, cuts.lower - value) - self.margin

    def violation(self, point: Point) -> float:
        """The estimated total violation of these limits."""
        worst = np.zeros(len(self.keys))
        np.maximum.at(worst, self.cuts.group, self.excess(point))
        return float(worst.sum())


def worst_per_limit(responses: Mapping[int, Response], known: Iterable[Key], most: int, floor: float) -> list[Key]:
    """For each limit that is passed by more than `floor`, the `most` states that pass it furthest, if not yet known."""
    if not responses:
        return []
    state = np.repeat(list(responses), [len(response.limits) for response in responses.values()])
    limit = np.concatenate([response.limits for response in responses.values()])
    excess = np.concatenate([response.excess for response in responses.values()])
    overloaded = np.isin(state, [k for k, response in responses.items() if response.overloaded])
    new = ((excess > floor) | overloaded) & ~np.isin((state << 32) + limit, [(k << 32) + number for k, number in known])
    order = np.flatnonzero(new)[np.lexsort((-excess[new], limit[new]))]
    chosen = order[np.arange(len(order)) - np.searchsorted(limit[order], limit[order]) < most]
    chosen = chosen[np.argsort(-excess[chosen], kind="stable")]
    return list(zip(state[chosen].tolist(), limit[chosen].tolist(), strict=True))


def linearised(run: Run, point: Point, responses: Mapping[int, Response], keys: Iterable[Key], penalty: float) -> Model:
    grid, states = run.scene.grid, run.scene.states
    limits: dict[int, list[int]] = defaultdict(list)
    for k, limit in sorted(keys):
        limits[k].append(limit)
    work = [(k, responses[k].point, np.array(limits[k])) for k in limits if responses[k].point is not None]
    pieces = [work[first : first + _STATES_PER_PIECE] for first in range(0, len(work), _STATES_PER_PIECE)]
    most_branches = int(np.clip(_TERMS / max(sum(map(len, limits.values())), 1), 20, 120))
    rows = [part for piece in run.workers.map(partial(_rows, most_branches), point, pieces) for part in piece]
    kept = [(k, limit) for k, *_ in rows for limit in limits[k]]
    slopes = sparse.vstack([sparse.csr_array((0, len(_quantities(point)))), *(row[1] for row in rows)], format="csr")
    values, lower, upper = (np.concatenate([np.zeros(0), *(row[field] for row in rows)]) for field in (2, 3, 4))
    starts = family_starts(grid)
    meanings = [_meaning(grid, starts, states[k], limit) for k, limit in kept]
    # The two ends of a branch share their excess, so that the worse one counts.
    groups: dict[tuple[int, str, bytes], int] = {}
    group = [
        groups.setdefault((k, m[1], m[3].tobytes()), len(groups)) for (k, _), m in zip(kept, meanings, strict=True)
    ]
    disc = np.array([meaning[1] == "rating" for meaning in meanings], bool)
    margin = np.minimum(run.tolerance / 2, (upper - lower) / 4)
    lower, upper = lower + margin, upper - margin
    # Of a range, only the nearer side gets a row, unless the other is within reach too.
    far = np.maximum(upper - values.real, values.real - lower) > _REACH
    lower, upper = (
        np.where(far & ~disc & (values.real - lower > upper - values.real), -np.inf, lower),
        np.where(far & ~disc & (values.real - lower < upper - values.real), np.inf, upper),
    )
    offset = values - slopes @ _quantities(point)
    return Model(kept, Cuts(slopes, offset, lower, upper, disc, np.array(group, int), meanings, penalty), margin)


def set_points(base: State, point: Point) -> Floats:
    """The outputs and held voltages, scaled as `pulled` scales them."""
    return np.r_[point.p, _VOLTAGE_SCALE * point.vm[base.supply.regulated]]


def pulled(stack: Stack, point: Point, weight: float) -> Stack:
    """The stack with a cost on moving the set-points away from `point`, where its rows are accurate."""
    base, costs = stack.copies[0], stack.costs.copy()
    voltages = np.where(base.state.supply.regulated, base.vm, NONE)
    for columns, values, scale in ((base.p, point.p, 1.0), (voltages, point.vm, _VOLTAGE_SCALE**2)):
        columns, values = columns[columns != NONE], values[columns != NONE]
        costs[:3, columns] += weight * scale * np.array([values**2, -2 * values, np.ones(len(values))])
    return evolve(stack, costs=costs)


def _quantities(point: Point) -> Floats:
    return np.nan_to_num(np.concatenate([point.va, point.vm, point.p, point.q]))


def _rows(
    most_branches: int, scene: Scene, base: Point, piece: Sequence[tuple[int, Point, Ints]]
) -> list[tuple[int, Sparse, Complexes, Floats, Floats]]:
    rows = []
    for k, point, limits in piece:
        try:
            sensitivity = Sensitivity(scene.around(base), scene.states[k], point, most_branches)
        except RuntimeError:  # A singular Jacobian: the state is on the verge of collapse, and has no slopes.
            continue
        rows.append(
            (k, *sensitivity.rows(limits), sensitivity.loading.lower[limits], sensitivity.loading.upper[limits])
        )
    return rows


def _meaning(grid: Grid, starts: Ints, state: State, limit: int) -> Meaning:
    family = int(np.searchsorted(starts, limit, side="right")) - 1
    kind, position = FAMILIES[family], limit - starts[family]
    if kind in ("p", "q"):
        moving = movable(state) if kind == "p" else state.supply.regulating
        return state.name, kind, "units", np.flatnonzero(moving & (grid.unit_bus == position))
    return state.name, kind, _TABLES[kind], np.array([position % len(grid.impedance) if kind == "rating" else position])
