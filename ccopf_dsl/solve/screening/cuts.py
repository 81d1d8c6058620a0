"""The rows of screening: which limits get one, and their linearisation at a base point."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
from attrs import frozen
from scipy import sparse

from ccopf_dsl.arrays import Complexes, Floats, Ints, Sparse
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.form import Label
from ccopf_dsl.formulate.requirements.cuts import Cuts
from ccopf_dsl.solve.loading import FAMILIES, family_starts, movable
from ccopf_dsl.solve.responses import Response
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.screening.sensitivity import Sensitivity
from ccopf_dsl.solve.tuning import NEAR, ROW_TERMS
from ccopf_dsl.solve.workers import ExpandedStudy

Key = tuple[int, int]
"""A state's position, and the number of one of its limits."""


@frozen(eq=False)
class Linearisation:
    """Limits linearised at one base point."""

    grid: Grid
    keys: list[Key]
    cuts: Cuts
    margin: Floats
    """How far inside its limit each row aims, so that its error does not end up outside."""

    def excess(self, point: Point) -> Floats:
        """By how much each limit is estimated to be passed at another base point; negative within it."""
        cuts = self.cuts
        value = cuts.jacobian @ self.grid.vector(point) + cuts.offset
        value = np.where(cuts.disc, abs(value), value.real)
        return np.maximum(value - cuts.upper, cuts.lower - value) - self.margin

    def violation(self, excess: Floats) -> float:
        """The total of these excesses, over the limits that have no price."""
        worst = np.zeros(len(self.keys))
        np.maximum.at(worst, self.cuts.group, excess * (self.cuts.weight == 0))
        return float(worst.sum())


def worst_per_limit(responses: Mapping[int, Response], known: Iterable[Key], most: int, floor: float) -> list[Key]:
    """For each limit that is passed by more than `floor`, the `most` states that pass it furthest, if not yet known.

    Every state pays for a priced limit, so all that pass one are chosen.
    """
    if not responses:
        return []
    counts = [len(response.limits) for response in responses.values()]
    state, limit = np.repeat(list(responses), counts), np.concatenate([one.limits for one in responses.values()])
    excess = np.concatenate([response.excess for response in responses.values()])
    priced = np.concatenate([response.priced for response in responses.values()])
    # A small rating fails by less than the floor.
    small = np.repeat([not one.settled and one.excess.max(initial=0) <= floor for one in responses.values()], counts)
    new = ((excess > floor) | small) & ~np.isin((state << 32) + limit, [(k << 32) + number for k, number in known])
    order = np.flatnonzero(new)[np.lexsort((-excess[new], limit[new]))]
    chosen = order[(np.arange(len(order)) - np.searchsorted(limit[order], limit[order]) < most) | priced[order]]
    chosen = chosen[np.argsort(-excess[chosen], kind="stable")]
    return list(zip(state[chosen].tolist(), limit[chosen].tolist(), strict=True))


def linearised(run: Run, point: Point, responses: Mapping[int, Response], keys: Iterable[Key]) -> Linearisation:
    grid, states, here = run.expanded.grid, run.expanded.states, run.expanded.grid.vector(point)
    limits: dict[int, list[int]] = defaultdict(list)
    for k, limit in sorted(keys):
        limits[k].append(limit)
    work = [(k, responses[k].point, np.array(limits[k])) for k in limits if responses[k].point is not None]
    most_branches = int(np.clip(ROW_TERMS / max(sum(map(len, limits.values())), 1), 20, 120))
    rows = run.in_batches(partial(_rows, most_branches), point, work, "linearising", size=8)
    kept = [(k, limit) for k, *_ in rows for limit in limits[k]]
    jacobian = sparse.vstack([sparse.csr_array((0, len(here))), *(row[1] for row in rows)], format="csr")
    values, lower, upper = (np.concatenate([np.zeros(0), *(row[field] for row in rows)]) for field in (2, 3, 4))
    starts = family_starts(grid)
    labels = [_label(grid, starts, states[k], limit) for k, limit in kept]
    # The two ends of a branch share their excess, so that the worse one counts.
    groups: dict[tuple[str, str, bytes], int] = {}
    group = [groups.setdefault((one.state, one.family.name, one.elements.tobytes()), len(groups)) for one in labels]
    disc = np.array([label.family.name == "rating" for label in labels], bool)
    priced = np.array([label.family.name in grid.prices for label in labels], bool)
    weight = priced * np.array([grid.study.weight(states[k].outage) for k, _ in kept])
    margin = np.minimum(run.tolerance / 2, (upper - lower) / 4)
    lower, upper = lower + margin, upper - margin
    # Of a range, only the nearer side gets a row, unless the other is within reach too.
    above, below = upper - values.real, values.real - lower
    far = (np.maximum(above, below) > 2 * NEAR) & ~disc
    lower, upper = np.where(far & (below > above), -np.inf, lower), np.where(far & (below < above), np.inf, upper)
    cuts = Cuts(jacobian, values - jacobian @ here, lower, upper, disc, np.array(group, int), labels, weight)
    return Linearisation(grid, kept, cuts, margin)


def _rows(
    most_branches: int, expanded: ExpandedStudy, base: Point, piece: Sequence[tuple[int, Point, Ints]]
) -> list[tuple[int, Sparse, Complexes, Floats, Floats]]:
    rows = []
    for k, point, limits in piece:
        try:
            sensitivity = Sensitivity(expanded.around(base), expanded.states[k], point, most_branches)
        except RuntimeError:  # A singular Jacobian: the state is on the verge of collapse, and has no derivatives.
            continue
        loading = sensitivity.loading
        rows.append((k, *sensitivity.rows(limits), loading.lower[limits], loading.upper[limits]))
    return rows


def _label(grid: Grid, starts: Ints, state: State, limit: int) -> Label:
    number = int(np.searchsorted(starts, limit, side="right")) - 1
    family, position = grid.families[FAMILIES[number]], limit - starts[number]
    if family.table == "units":
        return Label(state.name, family, np.flatnonzero(movable(state, family.name) & (grid.unit_bus == position)))
    return Label(state.name, family, np.array([position % len(grid.tap) if family.name == "rating" else position]))
