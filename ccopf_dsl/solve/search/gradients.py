"""The gradients behind the cuts of some states. A worker computes them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve
from scipy import sparse

from ccopf_dsl.arrays import Complexes, Floats, Ints, Sparse
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.requirements.cuts import FreeRecourse
from ccopf_dsl.solve.correction import limits_to_linearise
from ccopf_dsl.solve.loading import COUPLING_WEIGHTS, FAMILIES, family_of, first_limits
from ccopf_dsl.solve.mismatch import PenaltySegments
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.recourse import Recourse
from ccopf_dsl.solve.responses import determined_by_flow, restored
from ccopf_dsl.solve.sensitivity import Chained, Piece, Sensitivity
from ccopf_dsl.solve.tree import Tree
from ccopf_dsl.solve.tuning import BATCH, NOISE

_NEGLIGIBLE = 1e-4


class Detail(NamedTuple):
    most_branches: int
    most_variables: int
    tolerance: float
    on_steps: bool
    radius: float


class Variables(NamedTuple):
    """A state's variables in the master problem: the `free` part of its `recourse`, and then its mismatch."""

    recourse: Recourse
    free: Ints
    segments: PenaltySegments

    def in_form(self, position: int, count: float) -> FreeRecourse:
        """These variables as the form takes them, with their prices multiplied by the `count` of states represented."""
        own, none = self.segments, np.zeros(len(self.segments.now), int)
        bought = none, own.now, none, own.most, none - np.inf, none + np.inf, own.price, none, none, none
        pairs = zip(FreeRecourse._fields, bought, strict=False)
        ids = (position << 32) + np.r_[self.recourse.at[self.free], -1 - np.arange(len(none))]
        both = FreeRecourse(
            **{name: np.r_[getattr(self.recourse, name)[self.free], more] for name, more in pairs}, ids=ids
        )
        return both._replace(price=both.price * count, fine=both.fine * count)


class Gradients(NamedTuple):
    keys: list[tuple[int, int]]
    sides: Floats
    """Each limit's value, its lower end and its upper end."""
    by_parent: Sparse
    by_limits: Sparse
    by_recourse: list[Sparse]
    """A block for each state."""
    variables: dict[int, Variables]


def gradients(
    detail: Detail, tree: Tree, flows: OutageFlows, work: Sequence[tuple[State, tuple[Point, Ints, Ints]]]
) -> list[Gradients | None]:
    """Each state comes with its point, its limits and its kinks. A state with a singular Jacobian gets no gradients.

    States with the same circuit are differentiated together. The first gets all their gradients, the others None.
    """
    states, limits = [state for state, _ in work], [own for _, (_, own, _) in work]
    recourse, pieces = list[Recourse | None](), []
    for number, point in enumerate(restored(flows, states, [point for _, (point, *_) in work], detail.tolerance)):
        state, own = states[number], None
        if not determined_by_flow(state):
            # The master problem can change a store's energy, so the range that the present energy allows is no limit.
            unlinked = evolve(state, limits=state.limits | {"p": tree.grid.emergency["p"]})
            own = Recourse.of(unlinked, flows.point, point, on_steps=detail.on_steps)
            # A state needs at least one cut to keep its recourse in the problem, so any voltage will do.
            wanted = limits_to_linearise(flows, state, own, limits[number])
            limits[number] = wanted if len(wanted) else np.flatnonzero(state.energised.live)[:1]
        elif len(at := work[number][1][2]):
            own, buses = Recourse.at_kinks(state, flows.point, point, at), at[at < 2 * tree.grid.size] - tree.grid.size
            limits[number] = np.union1d(limits[number], first_limits(tree.grid)["q"] + buses)
        recourse.append(own)
        pieces.append(Piece.of(flows, state, point, own, detail.radius))
    found: list[Gradients | None] = [None] * len(work)
    for system, group in flows.by_circuit([piece.regulation for piece in pieces]):
        own_pieces, own_limits = [pieces[k] for k in group], [limits[k] for k in group]
        found[group[0]] = _of_circuit(detail, flows, system, own_pieces, own_limits, [recourse[k] for k in group])
    return found


def chained(
    detail: Detail, tree: Tree, flows: OutageFlows, work: Sequence[tuple[State, tuple[Point, list[Gradients]]]]
) -> list[Gradients | None]:
    """Each state comes with its point and its children's gradients, which the chain rule carries to its parent."""
    found: list[Gradients | None] = []
    for state, (point, below) in work:
        rows = sparse.vstack([one.by_parent for one in below]).toarray()
        across = np.flatnonzero(rows.imag.any(axis=1))
        parts = Chained(flows, Piece.of(flows, state, point, None, detail.radius), np.r_[rows.real, rows.imag[across]])
        by_parent, by_limits = parts.by_base_and_limits(detail.most_branches)
        source = np.r_[np.arange(len(rows)), across]
        join = sparse.csr_array((np.where(np.arange(len(source)) < len(rows), 1, 1j), (source, np.arange(len(source)))))
        whole = Gradients(
            [key for one in below for key in one.keys],
            np.concatenate([one.sides for one in below], axis=1),
            join @ by_parent,
            by_limits[: len(rows)] + sparse.vstack([one.by_limits for one in below]),
            [block for one in below for block in one.by_recourse],
            {k: own for one in below for k, own in one.variables.items()},
        )
        found.append(whole if parts.regular.all() else None)
    return found


def _of_circuit(
    detail: Detail,
    flows: OutageFlows,
    system: System,
    pieces: list[Piece],
    limits: list[Ints],
    recourse: list[Recourse | None],
) -> Gradients:
    positions = [piece.regulation.state.position for piece in pieces]
    of, limit = np.repeat(np.arange(len(pieces)), [*map(len, limits)]), np.concatenate(limits)
    width = max((len(own.at) for own in recourse if own), default=0)
    at = np.array([np.resize(own.at, width) if own and len(own.at) else np.zeros(width, int) for own in recourse])
    chunks = np.array_split(np.arange(len(of)), min(-(-len(of) * system.grid.size // (2 * BATCH)), len(of)))
    parts = [_complex(detail, flows, system, pieces, of[rows], limit[rows], at) for rows in chunks]
    regular, sides, slopes = (np.concatenate([part[k] for part in parts]) for k in range(3))
    by_base, by_limits = (sparse.vstack([part[k] for part in parts], format="csr")[regular] for k in (3, 4))
    of, limit, sides, slopes = of[regular], limit[regular], sides[regular], slopes[regular]

    first, blocks, chosen, staying = np.searchsorted(of, np.arange(len(pieces) + 1)), [], {}, []
    for number, own in enumerate(recourse) if slopes.shape[1] else ():
        rows = slice(first[number], first[number + 1])
        if own is None:
            blocks.append(sparse.coo_array((rows.stop - rows.start, 0)))
            continue
        own_slopes = slopes[rows, : len(own.at)]
        own_slopes[abs(own_slopes) < _NEGLIGIBLE * system.grid.scaling[own.at]] = 0
        free = (
            np.arange(len(own.at))
            if own.gives_way.any()
            else _most_effective(flows, own, own_slopes, limit[rows], detail.most_variables)
        )
        state, by_mismatch = pieces[number].regulation.state, slopes[rows, width:]
        segments = PenaltySegments.of(flows, state, own.point, by_mismatch.real, sides[rows].T).bundled()
        bought = by_mismatch @ segments.placement if by_mismatch.shape[1] else by_mismatch
        blocks.append(sparse.coo_array(np.c_[own_slopes[:, free], bought]))
        chosen[positions[number]] = Variables(own, free, segments)
        own_slopes[:, free] = 0
        row, move = np.nonzero(own_slopes * own.stays)
        staying.append((own_slopes[row, move], rows.start + row, own.at[move], own.soft[move]))
    if staying:
        values, row, column, side = map(np.concatenate, zip(*staying, strict=True))
        by_base = by_base - sparse.csr_array((values, (row, column)), shape=by_base.shape)
        place = row, column + by_base.shape[1] * (side > 0)
        by_limits = by_limits + sparse.csr_array((values.real * (side != 0), place), shape=by_limits.shape)
    keys = list(zip(np.array(positions)[of].tolist(), limit.tolist(), strict=True))
    return Gradients(keys, sides.T, by_base, by_limits, blocks or [sparse.coo_array((len(of), 0))], chosen)


def _complex(
    detail: Detail, flows: OutageFlows, system: System, pieces: list[Piece], of: Ints, limits: Ints, at: Ints
) -> tuple[Floats, Floats, Complexes, Sparse, Sparse]:
    """The gradients of these limits. A rating's is complex, and rotated so that the present flow is real.

    Each state's recourse is `at` these entries of `Grid.vector`. Where the balance has a price, the slopes with
    respect to the recourse are followed by those with respect to each bus's mismatch.
    """
    rated = family_of(system.grid, limits) == FAMILIES.index("rating")
    source = np.repeat(np.arange(len(of)), 1 + rated)
    across = np.r_[False, source[1:] == source[:-1]]
    rows = Sensitivity(flows, system, pieces[of[0] : of[-1] + 1], of[source] - of[0], limits[source], across)
    join = sparse.csr_array((np.where(across, 1j, 1), (source, np.arange(len(source)))))
    slopes = np.take_along_axis(rows.by_set_points(), at[of[source]], axis=1) if at.size else np.zeros((len(source), 0))
    if "balance" in system.grid.prices:
        slopes = np.c_[slopes, rows.adjoint]
    sides = np.c_[rows.value, rows.lower, rows.upper][~across]
    by_base, by_limits = rows.by_base_and_limits(detail.most_branches)
    return rows.regular[~across], sides, join @ slopes, join @ by_base, by_limits[~across]


def _most_effective(flows: OutageFlows, recourse: Recourse, slopes: Complexes, limits: Ints, most: int) -> Ints:
    """The recourse variables with the most effect on these limits. Those that already cost something come first."""
    grid, family = flows.system.grid, family_of(flows.system.grid, limits)
    weight = np.select(
        [family == FAMILIES.index("tie_p"), family == FAMILIES.index("tie_vm")], [0, 10 / COUPLING_WEIGHTS["vm"]], 1
    )
    span = np.minimum(recourse.most - recourse.least, 1 / grid.scaling[recourse.at])
    paid = (recourse.price * recourse.now > NOISE) | (recourse.excess(grid, flows.point, recourse.now) > NOISE)
    effect = (abs(slopes) * weight[:, None]).max(axis=0, initial=0) * span + paid
    return np.sort(np.argsort(-effect, kind="stable")[: min(most, int((span > NOISE).sum()))])
