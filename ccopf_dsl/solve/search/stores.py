"""The choice of a store's direction: +1 to charge and −1 to discharge.

The form lets a store do both at once, which wastes energy. An optimum does that only where energy is worth nothing or
less, and it matters only if the store, run at its net output, would overflow. Only then is the direction a choice.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.formulate.requirements.periods import DIRECTION, link_rows, start_levels
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.choices import Choices

_MOST_NODES = 2000


def directions(run: Run, at: Candidate) -> Iterator[Choices]:
    links, attempt = run.forest.links, at.attempt
    if not (run.linked and links and len(links.stores) and attempt):
        return
    form, shape = attempt.form, (len(at.bases), len(links.stores))
    mva, start = form.grid.base_mva, start_levels(form, attempt.x)
    charge, discharge = (attempt.x[form.columns(name)].reshape(shape) * mva for name in ("charge", "discharge"))
    both = np.minimum(charge, discharge)
    levels = links.energy(charge - both, discharge - both, start) - run.tolerance / 4 * mva
    overflows = (levels > links.capacity).any(axis=0) | (levels[-1] > np.where(links.cyclic, start, links.most_final))
    if not (wasting := overflows & (both > 1e-3 * both.max(axis=0))).any():
        return
    # In the direction in which its energy changed, a store can reach the same levels with less intake.
    gained, drained = links.gain * charge, links.drain * discharge
    nearest, doubt = np.where(gained >= drained, 1.0, -1.0), np.minimum(gained, drained) / (gained + drained + 1e-12)
    arrays = np.where(wasting, [nearest, -nearest, doubt, nearest], np.nan)
    yield from (Choices(base, DIRECTION, *arrays[:, period]) for period, base in enumerate(at.bases))


def better_directions(relaxed: Candidate, tried: list[tuple[Run, Candidate]], best: Candidate) -> list[Choices]:
    """Directions that may beat the `best` schedule so far, by Benders decomposition. Empty if there are none.

    The master is a MILP over the links between the periods. In it, each period's cost lies above the tangents that the
    solves so far have given. If those costs are convex, as on a lossless network, the search ends at the optimum.
    """
    run, attempts = tried[0][0], [one.attempt for one in (relaxed, *(at for _, at in tried))]
    if not (run.linked and run.forest.links and len(run.forest.links.stores)) or run.budget.spent():
        return []
    unfixed = np.full(len(run.forest.links.stores), np.nan)
    fixed = np.array([[one.problem.fixed.get(k, {}).get(DIRECTION, unfixed) for k in best.bases] for one, _ in tried])
    chosen, known = np.isfinite(fixed).any(axis=0), [one for one in attempts if one and one.duals]
    if not (chosen.any() and known and known[0] is relaxed.attempt):
        return []
    charges, cost = _master(known, chosen.ravel(), run.budget.left())
    values = np.where(chosen, np.where(charges.reshape(chosen.shape), 1.0, -1.0), np.nan)
    promising = cost < best.objective - run.options.cost_tolerance * (1 + abs(best.objective))
    if not promising or any(np.array_equal(values, one, equal_nan=True) for one in fixed):
        return []
    return [Choices(base, DIRECTION, own, -own, 0 * own, own) for base, own in zip(best.bases, values, strict=True)]


def _master(attempts: list[Attempt], chosen: Mask, seconds: float) -> tuple[Mask, float]:
    """Where the stores charge, and the cost that the tangents predict. The first attempt has no direction fixed."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    form, (slopes, levels) = attempts[0].form, zip(*map(_tangents, attempts), strict=True)
    rows, periods, count = link_rows(form), len(form.parts), len(chosen)
    used = np.unique(form.rows.matrix[rows].indices)
    charge, discharge = (np.searchsorted(used, form.columns(name)) for name in ("charge", "discharge"))
    lower, upper, pick = form.lower[used], form.upper[used], sparse.eye_array(len(used), format="csr")
    # HiGHS has absolute tolerances, and prints a line whenever its presolve has broken one. So costs are scaled to 1.
    scale = max(abs(one).max() for one in slopes) or 1.0
    slopes, levels = (tuple(one / scale for one in each) for each in (slopes, levels))
    # The variables are the columns in the links, each period's cost, and 1 where a store charges.
    matrix = sparse.block_array(
        [
            [form.rows.matrix[rows][:, used], None, None],
            [sparse.vstack(slopes), sparse.vstack([sparse.eye_array(periods)] * len(slopes)), None],
            [-pick[charge], None, sparse.diags_array(upper[charge])],
            [-pick[discharge], None, -sparse.diags_array(upper[discharge])],
        ],
        format="csc",
    )
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    least = np.concatenate([form.rows.lower[rows], *levels, np.zeros(count), -upper[discharge]])
    most, free = np.r_[form.rows.upper[rows], np.full(len(least) - len(rows), np.inf)], np.full(periods, np.inf)
    found = milp(
        np.repeat([0.0, 1.0, 0.0], [len(used), periods, count]),
        integrality=np.r_[np.zeros(len(used) + periods), chosen],
        bounds=Bounds(np.r_[lower, -free, np.zeros(count)], np.r_[upper, free, np.ones(count)]),
        constraints=LinearConstraint(matrix, least, most),
        options={"mip_rel_gap": 1e-6, "node_limit": _MOST_NODES, "time_limit": seconds, "presolve": False},
    )
    return (chosen, np.inf) if found.x is None else (found.x[-count:] > 0.5, found.fun * scale)


def _tangents(attempt: Attempt) -> tuple[sparse.csr_array, Floats]:
    """For each period, cost + slopes · x ≥ level, where x are the columns in the links."""
    form, x, rows = attempt.form, attempt.x, link_rows(attempt.form)
    assert attempt.duals is not None
    matrix, ends = form.rows.matrix[rows], np.cumsum([len(part.lower) for part in form.parts])
    used = np.unique(matrix.indices)
    own = np.flatnonzero(used < ends[-1])
    place = np.searchsorted(ends, used[own], side="right"), own
    slopes = sparse.csr_array(
        ((attempt.duals[form.rows.name][rows] @ matrix)[used[own]], place), (len(ends), len(used))
    )
    costs = form.costs if form.proximal is None else form.costs - form.proximal
    each = np.polynomial.polynomial.polyval(x, costs, tensor=False)[: ends[-1]]
    return slopes, np.add.reduceat(each, np.r_[0, ends[:-1]]) + slopes @ x[used]
