"""A limit or equation that a state breaks."""

from collections.abc import Iterable
from typing import NamedTuple

from ccopf_dsl.describe.values import Id

EQUATIONS = frozenset({"p_balance", "q_balance", "dc_loss"})
"""The kinds which say that a point is no steady state at all."""


class Violation(NamedTuple):
    """`element` is `amount` `unit` past its `limit`, where it has the given `value`.

    `kind` is one of vm_min, vm_max, p_min, p_max, q_min, q_max, flow, current, angle_min, angle_max,
    limit (a user's own), capability, power_factor, coupling, p_balance, q_balance and dc_loss; or the name
    of a control, or shed, with _min, _max or _step. A schedule adds ramp, and energy and backup with _min or _max.
    For coupling, the value is the move from where the rule puts the quantity.
    """

    kind: str
    element: str
    """Such as "branch 5"."""
    amount: float
    unit: str
    id: Id
    value: float
    limit: float
    per_unit: float
    """The amount in p.u. or radians."""


def total_violation(violations: Iterable[Violation]) -> float:
    """The sum of every excess over a limit, in p.u. and radians."""
    return sum(v.per_unit for v in violations if v.kind not in EQUATIONS and v.kind != "coupling")
