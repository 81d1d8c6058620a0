"""What a contingency changes in the circuit besides opening branches: it closes some, takes circuits out of others, or
alters loads and shunts.
"""

from typing import NamedTuple

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.describe.changes import ShuntChange
from ccopf_dsl.describe.demand import changed_loads, load_parts
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.expand.devices import DeviceTerms
from ccopf_dsl.expand.grid import Grid


class Demand(NamedTuple):
    """What each bus draws in one state. Column k of `loads` and `embedded` is proportional to |V| to the power k."""

    loads: Complexes
    embedded: Complexes
    """What is neither scaled nor shed with the loads."""
    shunt: Complexes
    """Without the susceptance where that is `controlled`: the control's setting adds to it."""
    controlled: Mask
    sheddable: Floats
    """The active power of the loads at 1 p.u., which is what shedding is measured in."""
    devices: Complexes
    slopes: Complexes
    curvatures: Complexes
    """The polynomial of `DeviceTerms`, and what each of its corners adds."""

    @classmethod
    def of(cls, grid: Grid) -> "Demand":
        controlled = np.zeros(grid.size, bool)
        for setting in grid.settings:
            controlled |= setting.adjustable if setting.parameter == "b_shunt" else False
        shunt = np.where(controlled, grid.shunt.real, grid.shunt)
        polynomial, _, slopes, curvatures = grid.devices
        return cls(*grid.load_parts, shunt, controlled, grid.consumption, polynomial, slopes, curvatures)

    @property
    def net(self) -> Complexes:
        """The loads, the embedded generation and the devices below their first corner, in the same three columns."""
        return self.loads + self.embedded + self.devices

    @property
    def relief(self) -> Complexes:
        """How much of each column goes with each p.u. that is shed."""
        return self.loads / np.where(self.sheddable > 0, self.sheddable, np.inf)[:, None]


@frozen(eq=False)
class Changes:
    """Only the `buses` that differ are kept, since a list may change thousands, one at a time."""

    closing: Ints
    buses: Ints
    at_buses: Demand
    weakened: Ints
    """The branches that lose some of their parallel circuits."""
    circuit_shares: Floats
    """The share of its circuits that each of those keeps."""

    @classmethod
    def of(cls, grid: Grid, outage: Outage, live: Mask) -> "Changes":
        """`live` are the buses that stay energised."""
        before = Demand.of(grid)
        buses, branches, topology = grid.study.network.tables.buses, grid.study.network.tables.branches, grid.topology
        after, mva = Demand(*(part.copy() for part in before)), grid.base_mva
        shunt, changed = after.shunt, changed_loads(buses, outage.changes)
        at_loads, (loads, embedded) = np.array([*changed], int), load_parts(changed.values())
        after.loads[at_loads], after.embedded[at_loads], left = loads / mva, embedded / mva, loads.real.sum(axis=1)
        after.sheddable[at_loads] = np.where((before.sheddable[at_loads] > 0) & (left > 1e-9), left / mva, 0.0)
        for change in (one for one in outage.changes if isinstance(one, ShuntChange)):
            at = buses.position[change.bus]
            shunt[at] = change.factor * shunt[at] + complex(change.g, change.b) / mva
            after.controlled[at] &= change.factor != 0
        if grid.study.stops_device(outage):
            terms = DeviceTerms.of(grid.study, mva, outage.generators)
            after = after._replace(devices=terms.polynomial, slopes=terms.slopes, curvatures=terms.curvatures)
        closing = branches.rows(outage.closes)
        closing = closing[live[topology.f[closing]] & live[topology.t[closing]]]
        for k in closing:
            g_from, b_from, g_to, b_to = branches.elements[k].idle_shunts or (0, 0, 0, 0)
            shunt[topology.f[k]] -= complex(g_from, b_from) / mva
            shunt[topology.t[k]] -= complex(g_to, b_to) / mva
        differs = np.concatenate([(new != old).nonzero()[0] for new, old in zip(after, before, strict=True)])
        rows = np.bincount(differs).nonzero()[0]
        weakened, lost = np.unique(branches.rows(outage.circuits), return_counts=True)
        shares = 1 - lost / branches["parallel"][weakened]
        return cls(closing, rows, Demand(*(part[rows] for part in after)), weakened, shares)

    def __bool__(self) -> bool:
        return bool(len(self.closing) or len(self.buses) or len(self.weakened))

    def applied(self, before: Demand) -> Demand:
        after = Demand(*(part.copy() for part in before))
        for whole, part in zip(after, self.at_buses, strict=True):
            whole[self.buses] = part
        return after


def circuit_shares(grid: Grid, changes: Changes | None) -> Floats:
    """The share of each branch's parallel circuits that is left."""
    shares = np.ones(len(grid.tap))
    if changes is not None:
        shares[changes.weakened] = changes.circuit_shares
    return shares
