"""What a contingency changes in the circuit besides opening branches: it closes some, or alters loads and shunts."""

from typing import NamedTuple

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.describe.changes import LoadChange
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.expand.grid import Grid


class Demand(NamedTuple):
    """What each bus draws in one state, as the fields of `Grid` with these names do in the base state."""

    load: Complexes
    relief: Complexes
    shunt: Complexes
    """With nothing of a susceptance that is `controlled`: that adds to it."""
    controlled: Mask
    sheddable: Floats

    @classmethod
    def of(cls, grid: Grid) -> "Demand":
        controlled = np.zeros(grid.size, bool)
        for setting in grid.settings:
            controlled |= setting.adjustable if setting.parameter == "b_shunt" else False
        shunt = np.where(controlled, grid.shunt.real, grid.shunt)
        return cls(grid.load, grid.relief, shunt, controlled, grid.consumption)


@frozen(eq=False)
class Changes:
    """Only the `buses` that differ are kept, since a list may change thousands, one at a time."""

    closing: Ints
    buses: Ints
    at_buses: Demand

    @classmethod
    def of(cls, grid: Grid, outage: Outage, live: Mask) -> "Changes":
        """`live` are the buses that stay energised."""
        before = Demand.of(grid)
        buses, branches, topology = grid.study.network.tables.buses, grid.study.network.tables.branches, grid.topology
        (load, _, shunt, controlled, sheddable), mva = (part.copy() for part in before), grid.base_mva
        for change in outage.changes:
            at = buses.position[change.bus]
            if isinstance(change, LoadChange):
                embedded = buses["p_embedded"][at] / mva
                load[at] = change.factor * (load[at] + embedded) - embedded + complex(change.p, change.q) / mva
                left = load[at].real + embedded
                sheddable[at] = left if sheddable[at] > 0 and left * mva > 1e-9 else 0.0
            else:
                shunt[at] = change.factor * shunt[at] + complex(change.g, change.b) / mva
                controlled[at] &= change.factor != 0
        closing = branches.rows(outage.closes)
        closing = closing[live[topology.f[closing]] & live[topology.t[closing]]]
        for k in closing:
            g_from, b_from, g_to, b_to = branches.elements[k].idle_shunts or (0, 0, 0, 0)
            shunt[topology.f[k]] -= complex(g_from, b_from) / mva
            shunt[topology.t[k]] -= complex(g_to, b_to) / mva
        relief = 1 + 1j * load.imag / np.where(sheddable > 0, sheddable, np.inf)
        rows = np.flatnonzero((load != before.load) | (shunt != before.shunt) | (controlled != before.controlled))
        return cls(closing, rows, Demand(*(part[rows] for part in (load, relief, shunt, controlled, sheddable))))

    def __bool__(self) -> bool:
        return bool(len(self.closing) or len(self.buses))

    def applied(self, before: Demand) -> Demand:
        after = Demand(*(part.copy() for part in before))
        for whole, part in zip(after, self.at_buses, strict=True):
            whole[self.buses] = part
        return after
