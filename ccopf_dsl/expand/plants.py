"""Whose voltage each plant holds. A *plant* is the units of one bus that regulate."""

from functools import cache, cached_property

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid


@frozen(eq=False, slots=False)
class Plants:
    """Arrays run over buses."""

    present: Mask
    target: Ints
    """The bus that the plant here regulates; where there is none, the bus itself."""
    weight: Floats
    """Its part in any change of the reactive power that its target asks for."""

    @classmethod
    def of(cls, grid: Grid, units: Mask, aims: Ints) -> "Plants":
        """A plant holds its own bus if the `aims` of its units differ."""
        present, target = grid.per_bus(units) > 0, np.arange(grid.size)
        bus, aim = grid.unit_bus[units], aims[units]
        if (aim == bus).all():
            # Thousands of states may each have their own plants.
            return cls(present, _each_bus(grid.size), present.view(np.int8))
        target[bus] = aim
        astray = bus[target[bus] != aim]
        target[astray] = astray
        share = np.zeros(grid.size)
        np.maximum.at(share, bus, grid.q_share[units])
        return cls(present, target, share).among(present)

    def among(self, present: Mask) -> "Plants":
        """Only these plants, which take over the parts of the others."""
        share = self.weight * present
        return Plants(present, self.target, share / np.where(present, self.total(share)[self.target], 1))

    @cached_property
    def regulated(self) -> Mask:
        return self.total(self.present) > 0

    @cached_property
    def grouped(self) -> Mask:
        """The plants that regulate a bus together with another."""
        return self.present & (self.total(self.present) > 1)[self.target]

    @cached_property
    def remote(self) -> Ints:
        """The plants that regulate another bus, and those that share their own with such a plant."""
        return np.flatnonzero(self.grouped | (self.present & (self.target != np.arange(len(self.target)))))

    def total(self, values: Floats | Mask) -> Floats:
        """Values of plants, summed at the buses that they regulate."""
        return np.bincount(self.target, values, len(self.target)).astype(float, copy=False)

    def drift(self, mode: Ints) -> Ints:
        """How each regulated bus goes when its plants are in these modes: 0 is held, +1 sags and −1 rises."""
        side: Ints = np.sign(self.total(mode)).astype(int) * (self.total(self.present & (mode == 0)) == 0)
        return side

    def behind(self, moved: Floats, free: Mask) -> Floats:
        """How far each plant is short of its part, when it has `moved` by this much reactive power.

        The parts are those that a `free` plant of its group shows, or else the one that has gone furthest.
        """
        at, level = np.flatnonzero(self.grouped), np.zeros(len(moved))
        own = moved[at] / self.weight[at]
        order = np.lexsort((abs(own), free[at]))
        level[self.target[at[order]]] = own[order]
        return np.where(self.grouped, self.weight * level[self.target] - moved, 0.0)


@cache
def _each_bus(size: int) -> Ints:
    buses = np.arange(size)
    buses.flags.writeable = False
    return buses
