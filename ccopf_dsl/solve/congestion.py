"""Why the price at a bus differs from the reference bus's: a share for each binding limit, and the rest for losses.

Move a MW of load from the reference bus to another, with every set-point held and the losses made up at the reference.
That presses on each limit by its shift factor, and the limit's share of the price is that times its multiplier.
"""

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Mask, Sparse
from ccopf_dsl.formulate.form import NONE, ExtensiveForm
from ccopf_dsl.solve.degeneracy import least_norm

_MOST_LIMITS = 40
"""Each takes a solve, and a stored number for each bus."""
# Weights for where the equations leave a choice: a dependent variable, one at a limit, and a decision variable.
_FREE, _LIMITED, _CHOSEN = 1e2, 1.0, 3e-2


def shares(
    form: ExtensiveForm, equations: Sparse, loads: Sparse, pressures: Sparse, bound: Mask
) -> tuple[Ints, Floats]:
    """The rows of `pressures` that matter, and by bus the share of each. One more row of shares sums the others.

    `equations` are gradients, and `loads` marks for each bus the equations that its load enters. A pressure is the
    gradient of a limit times its multiplier. `bound` marks the variables that are at a bound.
    """
    scaling = sparse.diags_array(mobility := _mobility(form, bound)).tocsr()[:, mobility > 0]
    matrix = sparse.hstack([equations @ scaling, _FREE * loads[form.base.state.energised.anchors].T])
    (rows, columns), pressures = matrix.shape, pressures @ scaling
    factor, own = least_norm(matrix, np.full(rows, 1e-10)), pressures.shape[1]
    # A few random patterns of load show which limits matter anywhere.
    patterns = loads.T @ np.random.default_rng(0).standard_normal((loads.shape[0], 4))
    felt = np.linalg.norm(pressures @ factor.solve(np.r_[np.zeros((columns, 4)), patterns])[:own], axis=1)
    chosen = np.argsort(-felt, kind="stable")[: min(_MOST_LIMITS, (felt > 1e-6 * felt.max(initial=0)).sum())]
    right = np.zeros((columns + rows, len(chosen) + 1), order="F")
    right[:own, :-1] = pressures[chosen].T.toarray()
    right[:own, -1] = pressures.sum(axis=0) - right[:own].sum(axis=1)
    return chosen, -(loads @ factor.solve(right)[columns:]).T


def _mobility(form: ExtensiveForm, bound: Mask) -> Floats:
    """Each variable's weight in the least-norm step; 0 if it is held. The arrays have a last entry for column NONE."""
    grid, bound = form.grid, np.append(bound, True)
    chosen, held = np.append(form.costs[1:].any(axis=0), False), np.append(form.lower == form.upper, True)
    decided = np.zeros(len(bound), bool)
    for one in reversed(form.states):
        energised, vm = one.state.energised, one["vm"]
        set_points = np.concatenate([at for name, at in one.columns.items() if name not in ("va", "vm", "q")])
        chosen[np.r_[set_points, one.of_cuts.get("recourse", NONE)]] = True
        held[set_points] |= one.parent is None
        # A regulator holds its voltage, unless its reactive output is at a limit and that voltage is not.
        target = energised.plants.target[grid.unit_bus]
        regulates = np.bincount(target, energised.pv_units & ~bound[one["q"]], grid.size) > 0
        decided[vm] = energised.pv_buses & (regulates | bound[vm])
    mobility = np.where(chosen, np.where(bound, _CHOSEN**2, _CHOSEN), np.where(bound, _LIMITED, _FREE))
    mobility[np.concatenate([one["vm"] for one in form.states])] = _FREE
    return np.asarray(mobility * ~(held | decided))[:-1]
