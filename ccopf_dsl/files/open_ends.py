"""A branch that is open at one end, or has both ends on one busbar, acts as a shunt alone."""

import math

from ccopf_dsl.describe.elements import Branch


def idled(branch: Branch, mva: float, from_open: bool, to_open: bool) -> Branch:
    """The branch out of service, with `idle_shunts` for what it still draws. The caller adds those to its buses."""
    z = complex(branch.r, branch.x)
    y_from = complex(branch.g_from, branch.b_from + branch.b / 2)
    y_to = complex(branch.g_to, branch.b_to + branch.b / 2)
    if from_open and to_open:
        y = 0j
    elif to_open:
        y = (y_from + y_to / (1 + z * y_to)) / branch.tap**2
    elif from_open:
        y = y_to + y_from / (1 + z * y_from)
    else:
        # The square of the voltage across the series impedance, at 1 p.u.
        across = 1 + 1 / branch.tap**2 - 2 * math.cos(math.radians(branch.shift)) / branch.tap
        y = y_from / branch.tap**2 + y_to + (across / z if across else 0)
    held = (y.real * mva, y.imag * mva)
    idle = (*held, 0.0, 0.0) if to_open or branch.from_bus == branch.to_bus else (0.0, 0.0, *held)
    return branch.replace(in_service=False, idle_shunts=idle if y else None)
