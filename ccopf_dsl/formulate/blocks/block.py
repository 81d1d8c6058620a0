"""The interface of a block of constraints."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.formulate.blocks.network import AcPoint, EndHessian, Entries


class Block:
    """Constraints of one kind, written in polar coordinates as rows lower ≤ values ≤ upper.

    One constraint may need several rows, as a rating does for the two ends of its branch. A subclass is constructed
    from the network and from the arrays named in `fields`, each of which has one entry for each constraint.
    """

    name: ClassVar[str]
    fields: ClassVar[dict[str, Any]]
    """The name and the element type of each array."""
    matrices: ClassVar[tuple[str, ...]] = ()
    """The names of sparse matrices that it also takes, with a row for each constraint and a column for each variable.
    """
    given: dict[str, Any]
    """The arguments that it was constructed from. Integer arrays hold indices of variables, except `branch` and `side`.
    """
    lower: Floats
    upper: Floats

    @property
    def constraint(self) -> Ints:
        """For each row, the constraint that it belongs to."""
        return np.arange(len(self.lower))

    def values(self, at: AcPoint) -> Floats:
        raise NotImplementedError

    def jacobian(self, at: AcPoint) -> Iterable[Entries]:
        raise NotImplementedError

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> Iterable[Entries]:
        """The second derivatives of multipliers · values, with each pair of variables listed once, in either order.

        Terms in the power at branch ends are not returned. Their weights are added to `ends`, which differentiates them
        once for all blocks.
        """
        return ()

    def complete(self, at: AcPoint) -> None:
        """Set the block's own variables in `at.x` so that its rows hold."""

    def per_limit(self, at: AcPoint) -> Floats:
        """How much each row's value falls when its limit rises by 1 p.u."""
        return np.ones(len(self.lower))

    def duals(self, at: AcPoint, multipliers: Floats) -> Floats:
        """The multiplier of each constraint, in $/h per p.u. It is positive at an upper limit."""
        return multipliers

    def gaps(self, at: AcPoint) -> Floats:
        """How far each constraint is from its nearer limit."""
        values = self.values(at)
        return np.minimum(values - self.lower, self.upper - values)
