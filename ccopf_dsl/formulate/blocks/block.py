"""What every block of constraints offers."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.formulate.blocks.network import AcPoint, EndHessian, Entries


class Block:
    """Constraints of one kind, as polar rows: lower ≤ values ≤ upper. A constraint may take more than one row.

    A subclass is made from the network and its `fields`, which have an entry for each constraint.
    """

    name: ClassVar[str]
    fields: ClassVar[dict[str, Any]]
    """The type of each array."""
    matrices: ClassVar[tuple[str, ...]] = ()
    """Further fields, with a row for each constraint and a column for each variable."""
    given: dict[str, Any]
    """The fields and matrices that it was made from. Whole numbers are columns, but for a `branch` and a `side`."""
    lower: Floats
    upper: Floats

    @property
    def constraint(self) -> Ints:
        """The one that each row belongs to."""
        return np.arange(len(self.lower))

    def values(self, at: AcPoint) -> Floats:
        raise NotImplementedError

    def jacobian(self, at: AcPoint) -> Iterable[Entries]:
        raise NotImplementedError

    def hessian(self, at: AcPoint, multipliers: Floats, ends: EndHessian) -> Iterable[Entries]:
        """Each pair of variables once, in either order. What comes through the ends' power is added to `ends`."""
        return ()

    def complete(self, at: AcPoint) -> None:
        """Set the block's own variables in `at.x` so that its rows hold."""

    def per_limit(self, at: AcPoint) -> Floats:
        """How much each row's value falls when its limit rises by 1 p.u."""
        return np.ones(len(self.lower))

    def duals(self, at: AcPoint, multipliers: Floats) -> Floats:
        """For each constraint, in $/h per p.u. and positive at an upper limit."""
        return multipliers

    def gaps(self, at: AcPoint) -> Floats:
        """How far each constraint is from its nearer limit."""
        values = self.values(at)
        return np.minimum(values - self.lower, self.upper - values)
