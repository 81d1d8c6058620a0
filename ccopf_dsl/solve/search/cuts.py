"""Which limits get a cut, and the cuts themselves: those limits linearised at a point of their states' parent."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.form import Label
from ccopf_dsl.formulate.requirements.cuts import Cuts, FreeRecourse
from ccopf_dsl.solve.backend import OutOfTimeError
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.loading import COUPLING_WEIGHTS, FAMILIES, family_of, family_starts, movable
from ccopf_dsl.solve.recourse import Proposal
from ccopf_dsl.solve.responses import Response, determined_by_flow
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.gradients import Detail, Gradients, Variables, chained, gradients
from ccopf_dsl.solve.search.noses import nose_gradients
from ccopf_dsl.solve.tree import Forest
from ccopf_dsl.solve.tuning import BATCH, NEAR

_MOST_WITH_RECOURSE = 20
"""A state with recourse has dense cuts, and mending its worst limits mends most of the others."""

Key = tuple[int, int]
"""A state's position, and the number of one of its limits."""


class Forecast(NamedTuple):
    """What the cuts predict at some point of the parent."""

    excess: Floats
    """By how much each limit is passed; negative within it."""
    past_bounds: float
    """The infeasibility of set-points that the recourse takes past their own limits."""
    proposals: dict[int, Proposal]


@frozen(eq=False)
class Linearisation:
    """The cuts of the children of one state."""

    grid: Grid
    keys: list[Key]
    cuts: Cuts
    margin: Floats
    """How far inside its limit each cut aims, so that the cut's own error does not end up outside."""
    variables: dict[int, Variables]
    """The recourse of each state that has any."""
    sides: Floats
    """+1 where a limit's upper end is the nearer, and −1 where the lower is."""

    @property
    def unpriced(self) -> Mask:
        return self.cuts.weight == 0

    def forecast(self, point: Point | None, values: Floats) -> Forecast:
        """The prediction at this point of the parent, with these values of the recourse variables."""
        assert point is not None, "a collapsed state's children have no cuts"
        grid, cuts, proposals, first = self.grid, self.cuts, {}, 0
        value = cuts.jacobian @ np.r_[grid.vector(point), values] + cuts.offset
        value = np.where(cuts.disc, abs(value), value.real)
        for k, (recourse, free, segments) in self.variables.items():
            middle, end = first + len(free), first + len(free) + len(segments.now)
            proposals[k] = Proposal(recourse, recourse.carried(grid, point), segments.mismatch(values[middle:end]))
            proposals[k].moves[free], first = values[first:middle], end
        proposals = {k: one for k, one in proposals.items() if not one.recourse.gives_way.any()}
        past = sum(one.excess(grid, point, moves) @ (one.fine == 0) for one, moves, _ in proposals.values())
        return Forecast(np.maximum(value - cuts.upper, cuts.lower - value) - self.margin, float(past), proposals)

    def worst(self, excess: Floats) -> Floats:
        """For each cut, the greatest excess in its group. The two ends of a branch are a group."""
        worst = np.full(len(excess), -np.inf)
        np.maximum.at(worst, self.cuts.group, excess)
        return worst[self.cuts.group]

    @property
    def counted(self) -> Mask:
        """Marks one cut of each unpriced group, so that the group counts once in the infeasibility."""
        return np.isin(np.arange(len(self.keys)), np.unique(self.cuts.group, return_index=True)[1]) & self.unpriced

    def excesses(self, responses: Mapping[int, Response]) -> Floats:
        """By how much these responses really pass each cut's limit; 0 if they do not."""
        states = {k for k, _ in self.keys}
        ids = np.concatenate([[-1], *((k << 32) + responses[k].limits for k in states)])
        excess, order = np.concatenate([[0.0], *(responses[k].excess for k in states)]), np.argsort(ids)
        at = order[np.searchsorted(ids, self.cuts.ids, side="right", sorter=order) - 1]
        return excess[at] * (ids[at] == self.cuts.ids)


def worst_per_limit(
    forest: Forest, responses: Mapping[int, Response], known: Iterable[Key], most: int, floor: float
) -> list[Key]:
    """For each limit that is passed by more than `floor`, the `most` states that pass it furthest and have no cut yet.

    Every state pays for a priced limit, so all that pass one are chosen. The worst come first.
    """
    if not responses:
        return []
    each = [one if one.by_flow else one.worst(_MOST_WITH_RECOURSE) for one in responses.values()]
    counts = [len(one.limits) for one in each]
    state, tree = np.repeat([list(responses), list(map(forest.base_of, responses))], counts, axis=1)
    limit, excess, priced = (
        np.concatenate([getattr(one, name) for one in each]) for name in ("limits", "excess", "priced")
    )
    # A branch with a small rating can fail by less than the floor, and still needs its cut.
    small = np.repeat([one.excess.max(initial=0) <= floor for one in each], counts)
    new = ((excess > floor) | small) & ~np.isin((state << 32) + limit, [(k << 32) + number for k, number in known])
    physical = (tree << 32) + limit
    order = np.flatnonzero(new)[np.lexsort((-excess[new], physical[new]))]
    rank = np.arange(len(order)) - np.searchsorted(physical[order], physical[order])
    chosen = order[(rank < most) | priced[order]]
    chosen = chosen[np.argsort(-excess[chosen], kind="stable")]
    return list(zip(state[chosen].tolist(), limit[chosen].tolist(), strict=True))


def needed_explicit(forest: Forest, with_cuts: Iterable[int], explicit: Iterable[int]) -> set[int]:
    """The states that have to be explicit for these. A cut passes only through states that a power flow determines."""
    needed = set[int]()
    for k in with_cuts:
        above = forest.ancestors([k])
        needed |= {one for one in above if not determined_by_flow(forest[one])}
        needed |= set() if determined_by_flow(forest[k]) else above
    return needed | forest.ancestors({*needed, *explicit})


def linearised(
    run: Run,
    at: Candidate,
    responses: Mapping[int, Response],
    keys: Iterable[Key],
    kinks: Iterable[Key],
    radius: float,
    fragile: Iterable[int],
) -> dict[int, Linearisation]:
    """The cuts, keyed by their nearest explicit ancestor. Each limit that binds a state's recourse also gets one.

    `responses` are those of the states that are not explicit.
    """
    forest, options, trees = run.forest, run.options, len(run.problem.bases)
    # A state that pays for its recourse may pass no limit, and yet its cost depends on its parent.
    paying = (k for k, one in responses.items() if one.cost and not determined_by_flow(forest[k]))
    limits: dict[int, list[int]] = defaultdict(list, {k: [] for k in paying})
    for k, limit in sorted(keys):
        limits[k].append(limit)
    places = defaultdict[int, list[int]](list)
    for k, place in sorted(kinks):
        # An output's kink needs the parent's variables, so it is left out unless the parent is explicit.
        places[k] += [place] * (place < 2 * forest.buses or forest[k].parent not in responses)
    work = {
        k: (point, np.array(limits[k], int), np.array(places[k], int)) for k in limits if (point := responses[k].point)
    }
    count = max(sum(map(len, limits.values())), 1)
    branches = int(np.clip(options.cut_terms * trees / count, 20, 120))
    variables = max(options.recourse_terms * trees // (count + 4 * len(work)), 30)
    share = min(BATCH / forest.buses / count, 1 / 4 if forest.buses * count > BATCH / 4 else 1)
    families: dict[int, list[Gradients]] = defaultdict(list)
    detail = Detail(branches, variables, run.tolerance, run.problem.on_steps, radius)
    task = partial(gradients, detail)
    found = run.each(task, at, work, "linearising", size=max(int(len(work) * share), 1), in_time=True)
    if len(found) < len(work):
        raise OutOfTimeError
    collapsed = {k: responses[k].point is None for k in fragile if k in responses and at.point(forest[k].parent)}
    noses = run.each(partial(nose_gradients, run.tolerance), at, collapsed, "linearising")
    for k, one in (*found.items(), *noses.items()):
        families[forest[k].parent] += [one] if one and one.keys else []
    while between := {k: (at.point(k), families.pop(k)) for k in [*families] if k in responses}:
        below = {k: item for k, item in between.items() if item[1]}
        for k, one in run.each(partial(chained, detail), at, below, "linearising").items():
            families[forest[k].parent] += [one] if one else []
    return {parent: _assembled(run, at, parent, own) for parent, own in families.items() if own}


def _assembled(run: Run, at: Candidate, parent: int, pieces: list[Gradients]) -> Linearisation:
    forest, grid, point = run.forest, run.forest[parent].grid, at.point(parent)
    assert point is not None, "a collapsed state's children have no cuts"
    keys = [key for piece in pieces for key in piece.keys]
    values, lower, upper = np.concatenate([one.sides for one in pieces], axis=1)
    variables = {k: own for piece in pieces for k, own in piece.variables.items()}
    free = _joined([one.in_form(k, at.counts.get(k, 1.0)) for k, one in variables.items()])
    by_recourse = sparse.block_diag([block for one in pieces for block in one.by_recourse])
    jacobian = sparse.csr_array(
        sparse.hstack([sparse.vstack([one.by_parent for one in pieces]), by_recourse], format="csr")
    )

    family, starts = family_of(grid, np.array([limit for _, limit in keys])), family_starts(grid)
    labels = [_label(forest[k], FAMILIES[f], limit - starts[f]) for (k, limit), f in zip(keys, family, strict=True)]
    # The two ends of a branch share their excess, so that the worse one counts.
    groups: dict[tuple[str, str, bytes], int] = {}
    group = [groups.setdefault((one.state, one.family.name, one.elements.tobytes()), len(groups)) for one in labels]
    disc, priced = family == FAMILIES.index("rating"), np.isin(np.array(FAMILIES)[family], list(grid.prices))
    scale = np.array([COUPLING_WEIGHTS[name[4:]] if name.startswith("tie_") else 1 for name in FAMILIES])[family]
    margin = np.minimum(scale * run.tolerance / 2, (upper - lower) / 4)
    lower, upper = lower + margin, upper - margin
    # Of a range, only the nearer side gets a cut, unless the other is within reach too.
    above, below = upper - values, values - lower
    far = (np.maximum(above, below) > 2 * NEAR * scale) & ~disc
    cuts = Cuts(
        jacobian=jacobian,
        offset=values - jacobian @ np.r_[grid.vector(point), free.now],
        lower=np.where(far & (below > above), -np.inf, lower),
        upper=np.where(far & (below < above), np.inf, upper),
        disc=disc,
        group=np.array(group),
        labels=labels,
        weight=priced * np.array([forest[k].weight * at.counts.get(k, 1.0) for k, _ in keys]),
        recourse=free,
        ids=np.array([(k << 32) + limit for k, limit in keys]),
        by_limits=sparse.csr_array(sparse.vstack([one.by_limits for one in pieces])),
    )
    return Linearisation(grid, keys, cuts, margin, variables, np.where(disc | (above < below), 1.0, -1.0))


def _joined(each: list[FreeRecourse]) -> FreeRecourse:
    fields = range(len(FreeRecourse._fields))
    return FreeRecourse(*(np.concatenate([np.zeros(0, int), *(one[n] for one in each)]) for n in fields))


def _label(state: State, name: str, position: int) -> Label:
    grid, quantity = state.grid, name.removeprefix("tie_")
    family = grid.families[quantity]
    if name != quantity:
        family = evolve(family.called(name, "coupling"), per_unit=family.per_unit * COUPLING_WEIGHTS[quantity])
    if family.table == "units":
        units = state.energised.slack_units if name == "tie_p" else movable(state, name)
        # The cut at a slack bus is the power balance of the recourse, and no limit of the user's.
        family = family.called(name) if name == "tie_p" else family
        return Label(state.name, family, np.flatnonzero(units & (grid.unit_bus == position)))
    return Label(state.name, family, np.array([position % len(grid.tap) if name == "rating" else position]))
