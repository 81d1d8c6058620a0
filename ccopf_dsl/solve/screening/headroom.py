"""Base voltages that rest on their emergency limits make nearly every outage need a corrective move.

A little headroom costs next to nothing, and spares most of those moves. The larger the study, the more it is worth.
"""

import numpy as np

from ccopf_dsl.expand.quantities import Range
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.run import Run

_LEAST, _MOST, _LARGE = 1e-4, 2e-3, 1e8
"""In p.u.; and the buses × states at which it is the most."""
_AFFORDABLE = 5e-4
"""As a share of the objective."""


def with_headroom(run: Run, plain: Attempt) -> Attempt:
    """The plain OPF once more, within narrower limits that `run` then keeps; or as it is, if those do not pay."""
    grid, (start,) = run.expanded.grid, plain.points
    normal, after = grid.normal["vm"], grid.emergency["vm"]
    room = _MOST * min(np.sqrt(grid.size * len(run.kept) / _LARGE), 1)
    while room >= _LEAST and "vm" not in grid.prices:
        most = (normal.upper - normal.lower) / 10
        lower = normal.lower + np.clip(after.lower + room - normal.lower, 0, np.minimum(room, most))
        upper = normal.upper - np.clip(normal.upper - after.upper + room, 0, np.minimum(room, most))
        if not ((start.vm < lower - room / 2) | (start.vm > upper + room / 2)).any():
            break
        run.voltages = Range(lower, upper)
        found = run.optimiser.run(run.form([run.base(start)]))
        if found.converged and (loss := found.objective - plain.objective) <= _AFFORDABLE * abs(plain.objective):
            run.optimiser.notices.append(
                f"base voltages keep {room:.1g} p.u. inside their emergency limits, so that fewer outages need a "
                f"corrective move; without outages, that adds {max(loss, 0):.2f} to the objective"
            )
            return found
        run.voltages, room = None, room / 4
    return plain
