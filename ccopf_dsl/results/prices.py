"""What more load costs, and what easing a limit saves."""

from typing import NamedTuple

import numpy as np
from attrs import evolve, field, frozen

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.describe.values import Id
from ccopf_dsl.verify.operating import ARRAY


@frozen(unsafe_hash=False)
class Congestion:
    """What one limit in one state adds to the price at each bus. The `kind` "other" sums all that are not listed."""

    state: str
    kind: str
    element: str
    id: Id
    shares: Floats = field(**ARRAY)


@frozen(unsafe_hash=False, repr=False)
class Prices:
    """The cost of one more MW ($/MWh) and one more MVAr ($/MVArh) of load at each bus; NaN if dead."""

    p: Floats = field(**ARRAY)
    q: Floats = field(**ARRAY)
    energy: Floats = field(default=(), **ARRAY)
    """For each bus, `p` at the reference bus of its island. Empty in a result that an older release stored."""
    congestion: tuple[Congestion, ...] = ()

    def at(self, rows: Ints) -> "Prices":
        """With the buses in this order."""
        congestion = tuple(evolve(one, shares=one.shares[rows]) for one in self.congestion)
        return Prices(self.p[rows], self.q[rows], self.energy[rows], congestion)

    def __repr__(self) -> str:
        return f"<Prices at {len(self.p):,} buses: p from {np.nanmin(self.p):z.4g} to {np.nanmax(self.p):z.4g}>"


class Binding(NamedTuple):
    """A limit that the dispatch rests against. Easing it by one `unit` saves `shadow_price` $/h.

    Each limit is listed once, and is eased in every state. A branch that binds together with another may save 0 alone.
    """

    state: str
    """The state in which the limit matters most."""
    kind: str
    """As in `Violation`."""
    element: str
    shadow_price: float
    unit: str
    id: Id
