"""A rule's ties for one state, merged and in per unit."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.ties import Aftermath, Coupling, Hold, HoldUntilLimit, Share
from ccopf_dsl.errors import InputError


@frozen(eq=False)
class Ties:
    """How far each quantity may move from its base value: 0 if held, infinite if free."""

    p: Floats
    q: Floats
    vm: Floats
    va: Floats
    sharing: Mask
    """Units that follow a `Share`, by `weight`."""
    weight: Floats
    switching: Mask
    """Buses that follow a `HoldUntilLimit`."""
    determined: bool
    """Whether the ties are exactly those of a power flow, so that the base state fixes this one."""

    @property
    def piecewise(self) -> bool:
        """Whether a tie changes its form at a limit."""
        return bool(self.sharing.any() or self.switching.any())


def merge(rule: Coupling, after: Aftermath) -> Ties:
    running = after.generators | after.dc_ends
    alive = {"p": running, "q": running, "vm": after.live, "va": after.live}
    mva = after.network.base_mva
    per_unit = {"p": 1 / mva, "q": 1 / mva, "vm": 1.0, "va": np.pi / 180}
    reach = {quantity: np.full(len(mask), np.inf) for quantity, mask in alive.items()}
    sharing, weight, switching = np.zeros_like(running), np.zeros(len(running)), np.zeros_like(after.live)
    ties: Sequence[object] = rule.ties(after)
    for tie in ties:
        if isinstance(tie, Hold):
            within = np.where(tie.where & alive[tie.quantity], tie.within, np.inf) * per_unit[tie.quantity]
            reach[tie.quantity] = np.minimum(reach[tie.quantity], within)
        elif isinstance(tie, Share):
            if sharing.any():
                raise InputError(f"{rule!r} shares the imbalance in two ways; keep one `balance`")
            sharing = tie.where & running
            weight = np.where(sharing, tie.weights, 0.0)
        elif isinstance(tie, HoldUntilLimit):
            switching |= tie.where & after.regulated
        else:
            raise InputError(f"{rule!r} gave the tie {tie!r}; give Hold, Share or HoldUntilLimit values")
    switching &= reach["vm"] > 0

    held = reach["p"] == 0
    if sharing.any():
        outputs = np.array_equal(held, running & ~sharing) and np.isinf(reach["p"][sharing]).all()
    else:
        outputs = np.array_equal(held, running & ~after.balancing) and np.isinf(reach["p"][after.balancing]).all()
    voltages = np.array_equal(np.isfinite(reach["vm"]) | switching, after.regulated)
    voltages &= not reach["vm"][np.isfinite(reach["vm"])].any()
    rest = np.isinf(reach["q"]).all() and np.isinf(reach["va"]).all()
    return Ties(
        **reach,
        sharing=sharing,
        weight=weight / (weight.sum() or 1.0),
        switching=switching,
        determined=bool(outputs and voltages and rest),
    )
