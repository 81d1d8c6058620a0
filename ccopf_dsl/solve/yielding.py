"""A base state that may break ratings and the balance at a price seldom does, and is far quicker to solve without.

So on a large network each of those limits is hard until its multiplier comes near its price.
"""

import numpy as np
from attrs import evolve

from ccopf_dsl.formulate.form import NONE
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.tuning import PATIENCE

_NEAR_ITS_PRICE = 0.5


def plain_opf(run: Run) -> Attempt:
    grid, optimiser = run.expanded.grid, run.optimiser
    sizes = {"rating": len(grid.tap), "balance": grid.size}
    firm = {name: np.zeros(size, bool) for name, size in sizes.items() if name in grid.prices}
    if not (firm and grid.study.weight(None)):
        warm = None if run.start is None else optimiser.run(run.form([run.base(run.start)]))
        return warm if warm and warm.converged else optimiser.run(run.form([run.base()]))
    found = None
    if run.is_one_large_study:
        run.yielding = firm
        for _ in range(PATIENCE):
            attempt = optimiser.run(run.form([run.base(found.points[0] if found else None)]))
            if attempt.feasible and (found is None or attempt.beats(found)):
                found = attempt
            if not attempt.converged or attempt.duals is None:
                break
            if not let_yield(run, attempt):
                return attempt
    run.yielding = None
    attempt = optimiser.run(run.form([run.base(found.points[0] if found else None)]))
    if attempt.converged and attempt.duals is not None and run.is_one_large_study:
        run.yielding = firm
        let_yield(run, attempt)
    if not attempt.feasible and optimiser.budget.spent():
        # Any point within the bounds is an answer, once it pays for its mismatch.
        x = attempt.form.completed(np.clip(attempt.x, attempt.form.lower, attempt.form.upper))
        attempt = evolve(attempt, x=x, feasible=attempt.form.residual(x) <= run.tolerance / 2)
    return found if found and found.beats(attempt) else attempt


def let_yield(run: Run, attempt: Attempt) -> bool:
    """Softens the base state's limits whose multipliers call for it, and says whether any was past its price."""
    form, grid, duals, dear = attempt.form, run.expanded.grid, attempt.duals, False
    if run.yielding is None or duals is None:
        return False
    prices, bus = {"rating": np.zeros(len(grid.tap))}, form.states[0].bus
    for label, block, index in form.constraints:
        if (label.state, label.family.name, block) == ("base", "rating", form.ratings.name):
            prices["rating"][label.elements] = abs(duals[block][index])
    nodal = np.where(bus == NONE, 0, duals[form.buses.name][bus])
    prices["balance"] = np.maximum(abs(nodal.real), abs(nodal.imag))
    for name, soft in run.yielding.items():
        share = prices[name] / (grid.study.weight(None) * grid.prices[name].rises[0])
        dear |= bool((share[~soft] > 1).any())
        run.yielding = run.yielding | {name: soft | (share > _NEAR_ITS_PRICE)}
    return dear
