"""The coupling constraints of one state, merged and in per unit."""

from functools import lru_cache

import numpy as np
from attrs import field, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.choices import Freedom
from ccopf_dsl.describe.ties import Aftermath, Coupling, Hold, Share, ties_of
from ccopf_dsl.expand.grid import Grid


@frozen(eq=False)
class CouplingConstraints:
    reach: dict[str, Floats]
    """How far each quantity may move from its base value: 0 if held, infinite if free."""
    sharing: Mask
    """Units that follow a `Share`, by `weight`."""
    weight: Floats
    switching: Mask
    """Buses that follow a `HoldUntilLimit`."""
    determined: bool
    """Whether these constraints are exactly those of a power flow."""
    unbacked: bool = False
    """Whether what the shares cannot cover stays a mismatch."""
    adjusts: bool = False
    """Whether a control may move, or load be shed."""
    units: int | None = None
    """How many generators may move. The search sees to that, so the constraints are a relaxation."""
    tolls: dict[str, Floats] = field(factory=dict)
    """By quantity, what each p.u. of a move either way costs, before the state's weight."""

    @property
    def piecewise(self) -> bool:
        """Whether a constraint changes its form at a limit."""
        return bool(self.sharing.any() or self.switching.any())


def merge(rule: Coupling, after: Aftermath, grid: Grid) -> CouplingConstraints:
    running = after.generators | after.dc_ends
    sizes = {"units": len(running), "buses": grid.size, "branches": len(grid.tap)}
    reach = {name: np.full(sizes[quantity.table], np.inf) for name, quantity in grid.quantities.items()}
    freedom, tolls = Freedom.of(rule), {}
    for setting in grid.settings:
        reach[setting.name][setting.adjustable & (not setting.corrective or setting.name in freedom.withheld)] = 0
    sharing, weight, switching = np.zeros_like(running), np.zeros(len(running)), np.zeros_like(after.live)
    for tie in (ties := ties_of(rule, after)):
        if isinstance(tie, Hold):
            reach[tie.quantity] = np.minimum(reach[tie.quantity], tie.within * grid.quantities[tie.quantity].per_unit)
        elif isinstance(tie, Share):
            sharing, weight = sharing | tie.where, weight + tie.weights
        else:
            switching |= tie.where
    switching &= reach["vm"] > 0
    # A unit with no reactive range has no control to move, not even to lessen a violation.
    reach["q"][running & ~after.regulating & (grid.q_min == grid.q_max)] = 0

    if freedom.priced:
        prices = np.r_[freedom.prices(grid.study.network), np.zeros((~grid.is_generator).sum())]
        tolls["p"] = prices * grid.base_mva * (running & (reach["p"] > 0))

    covering = sharing if sharing.any() else after.balancing
    outputs = np.array_equal(reach["p"] == 0, running & ~covering) and np.isinf(reach["p"][covering]).all()
    voltages = np.array_equal(np.isfinite(reach["vm"]) | switching, after.regulated)
    voltages &= not reach["vm"][np.isfinite(reach["vm"])].any()
    fixed_q = running & ~after.regulating & ~grid.fixed_power_factor
    reactive = np.isinf(reach["q"][after.regulating]).all() and not reach["q"][fixed_q].any()
    return CouplingConstraints(
        reach={name: _compact(values) for name, values in reach.items()},
        sharing=sharing,
        weight=weight / (weight.sum() or 1.0),
        switching=switching,
        unbacked=grid.study.prices_balance and any(isinstance(tie, Share) and tie.alone for tie in ties),
        determined=bool(outputs and voltages and reactive and np.isinf(reach["va"]).all()),
        adjusts=any(one.corrective and one.name not in freedom.withheld for one in grid.settings),
        units=freedom.units,
        tolls=tolls,
    )


def _compact(values: Floats) -> Floats:
    """Thousands of states may each have an array that holds one figure throughout."""
    return _constant(values[0], len(values)) if len(values) and not np.count_nonzero(values != values[0]) else values


@lru_cache(64)
def _constant(value: float, size: int) -> Floats:
    return np.broadcast_to(value, size)
