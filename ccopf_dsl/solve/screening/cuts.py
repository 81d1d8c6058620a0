"""The rows of screening: which limits get one, and their linearisation at a base point."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from ccopf_dsl.arrays import Floats
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.form import Label
from ccopf_dsl.formulate.requirements.cuts import Cuts, FreeMoves
from ccopf_dsl.solve.loading import FAMILIES, family_of, family_starts, movable
from ccopf_dsl.solve.responses import Response, determined_by_flow
from ccopf_dsl.solve.run import Proposal, Run
from ccopf_dsl.solve.screening.rows import Chosen, Detail, Rows, state_rows
from ccopf_dsl.solve.tuning import BATCH, MOVE_TERMS, NEAR, ROW_TERMS, TIE_WEIGHT
from ccopf_dsl.solve.workers import ExpandedStudy

_MOST_WITH_MOVES = 20
"""A state with moves has dense rows, and mending its worst limits mends most of the others."""

T = TypeVar("T")
Key = tuple[int, int]
"""A state's position, and the number of one of its limits."""


class Forecast(NamedTuple):
    """What rows say of another base point."""

    excess: Floats
    """By how much each limit is passed; negative within it."""
    prices: Floats
    """What a p.u. of that adds to the objective; 0 where it has no price."""
    violation: float
    """The total, over the limits that have no price."""
    proposals: dict[int, Proposal]


NO_ROWS = Forecast(np.zeros(0), np.zeros(0), 0.0, {})


@frozen(eq=False)
class Linearisation:
    """Limits linearised at one base point."""

    grid: Grid
    keys: list[Key]
    cuts: Cuts
    margin: Floats
    """How far inside its limit each row aims, so that its error does not end up outside."""
    moves: dict[int, Chosen]
    """By state."""

    def forecast(self, point: Point, values: Floats) -> Forecast:
        """At another base point, with these values of the moves that were variables."""
        grid, cuts, proposals, first = self.grid, self.cuts, {}, 0
        value = cuts.jacobian @ np.r_[grid.vector(point), values] + cuts.offset
        value = np.where(cuts.disc, abs(value), value.real)
        excess, worst = np.maximum(value - cuts.upper, cuts.lower - value) - self.margin, np.zeros(len(self.keys))
        np.maximum.at(worst, cuts.group, excess * (cuts.weight == 0))
        for k, (moves, free, tranches) in self.moves.items():
            middle, end = first + len(free), first + len(free) + len(tranches.now)
            proposals[k] = Proposal(moves, moves.carried(grid, point), tranches.mismatch(values[middle:end]))
            proposals[k].values[free], first = values[first:middle], end
        violation = worst.sum() + sum(
            one.excess(grid, point, own) @ (one.fine == 0) for one, own, _ in proposals.values()
        )
        prices = cuts.weight.astype(float)
        prices[prices > 0] *= [grid.prices[cuts.labels[k].family.name].rises[0] for k in np.flatnonzero(prices)]
        return Forecast(excess, prices, float(violation), proposals)


def by_period(run: Run, items: Iterable[tuple[int, T]]) -> dict[int, list[tuple[int, T]]]:
    """Of items that begin with a state's position."""
    groups, states = defaultdict(list), run.expanded.states
    for item in items:
        groups[states[item[0]].period].append(item)
    return groups


def worst_per_limit(responses: Mapping[int, Response], known: Iterable[Key], most: int, floor: float) -> list[Key]:
    """For each limit that is passed by more than `floor`, the `most` states that pass it furthest, if not yet known.

    Every state pays for a priced limit, so all that pass one are chosen.
    """
    if not responses:
        return []
    responses = {k: one if one.by_flow else one.worst(_MOST_WITH_MOVES) for k, one in responses.items()}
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


def linearised(
    run: Run, point: Point, responses: Mapping[int, Response], keys: Iterable[Key], counts: Mapping[int, float]
) -> dict[int, Linearisation]:
    """For each period that has rows. A state with moves also gets a row for each limit that binds them.

    A state in `counts` counts that many times.
    """
    grid, states = run.expanded.grid, run.expanded.states
    # A state that pays for its moves passes no limit, and still pulls on the base state.
    paying = (k for k, one in responses.items() if one.cost and not determined_by_flow(grid, states[k]))
    limits: dict[int, list[int]] = defaultdict(list, {k: [] for k in paying})
    for k, limit in sorted(keys):
        limits[k].append(limit)
    work = [(k, responses[k].point, np.array(limits[k], int)) for k in limits if responses[k].point is not None]
    count = max(sum(map(len, limits.values())), 1)
    each = max(count // run.periods, 1)
    # A state with moves brings a few more rows, for the limits that bind them.
    most_moves = max(MOVE_TERMS // (each + 4 * len(work) // run.periods), 30)
    detail = Detail(int(np.clip(ROW_TERMS / each, 20, 120)), most_moves, run.tolerance, run.on_steps)
    size = max(int(len(work) * min(BATCH / grid.size / count, 1 / 4 if grid.size * count > BATCH / 4 else 1)), 1)
    pieces = run.in_batches(partial(state_rows, detail), point, work, "linearising", size=size)
    groups = by_period(run, ((piece.keys[0][0], piece) for piece in pieces if piece.keys))
    return {
        t: _assembled(run, *run.around(own[0][0], point), [piece for _, piece in own], counts)
        for t, own in groups.items()
    }


def _assembled(
    run: Run, expanded: ExpandedStudy, point: Point, pieces: list[Rows], counts: Mapping[int, float]
) -> Linearisation:
    grid, states = expanded.grid, expanded.states
    kept = [key for piece in pieces for key in piece.keys]
    values, lower, upper = (np.concatenate([np.zeros(0), *(one.sides[k] for one in pieces)]) for k in range(3))
    moves = {k: pair for piece in pieces for k, pair in piece.moves.items()}
    each = [one.variables(k, counts.get(k, 1.0)) for k, one in moves.items()]
    free = FreeMoves(
        *(np.concatenate([np.zeros(0, int), *(one[n] for one in each)]) for n in range(len(FreeMoves._fields)))
    )
    here = np.r_[grid.vector(point), free.now]
    by_base = sparse.vstack([sparse.csr_array((0, len(grid.leverage))), *(one.by_base for one in pieces)])
    by_moves = sparse.block_diag([np.zeros((0, 0)), *(block for one in pieces for block in one.by_moves)])
    jacobian = sparse.csr_array(sparse.hstack([by_base, by_moves], format="csr"))

    family = family_of(grid, np.array([limit for _, limit in kept], int))
    starts = family_starts(grid)
    labels = [
        _label(grid, states[k], FAMILIES[f], limit - starts[f]) for (k, limit), f in zip(kept, family, strict=True)
    ]
    # The two ends of a branch share their excess, so that the worse one counts.
    groups: dict[tuple[str, str, bytes], int] = {}
    group = [groups.setdefault((one.state, one.family.name, one.elements.tobytes()), len(groups)) for one in labels]
    disc, priced = family == FAMILIES.index("rating"), np.isin(np.array(FAMILIES)[family], list(grid.prices))
    weight = priced * np.array([grid.study.weight(states[k].outage) * counts.get(k, 1.0) for k, _ in kept])
    scale = np.where(family < FAMILIES.index("tie_p"), 1, TIE_WEIGHT)
    margin = np.minimum(scale * run.tolerance / 2, (upper - lower) / 4)
    lower, upper = lower + margin, upper - margin
    # Of a range, only the nearer side gets a row, unless the other is within reach too.
    above, below = upper - values, values - lower
    far = (np.maximum(above, below) > 2 * NEAR * scale) & ~disc
    lower, upper = np.where(far & (below > above), -np.inf, lower), np.where(far & (below < above), np.inf, upper)
    ids = np.array([(k << 32) + limit for k, limit in kept], int)
    by_limits = sparse.csr_array(sparse.vstack([one.by_limits for one in pieces]))
    cuts = Cuts(
        jacobian,
        values - jacobian @ here,
        lower,
        upper,
        disc,
        np.array(group, int),
        labels,
        weight,
        free,
        ids,
        by_limits,
    )
    return Linearisation(grid, kept, cuts, margin, moves)


def _label(grid: Grid, state: State, name: str, position: int) -> Label:
    family = grid.families[name.removeprefix("tie_")]
    if name.startswith("tie_"):
        family = evolve(family.called(name, "coupling"), per_unit=family.per_unit * TIE_WEIGHT)
    if family.table == "units":
        units = state.energised.slack_units if name == "tie_p" else movable(state, name)
        # The row of a slack bus is the power balance of the moves, and no limit of the user's.
        family = family.called(name) if name == "tie_p" else family
        return Label(state.name, family, np.flatnonzero(units & (grid.unit_bus == position)))
    return Label(state.name, family, np.array([position % len(grid.tap) if name == "rating" else position]))
