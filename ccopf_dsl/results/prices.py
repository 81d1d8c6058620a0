"""What more load costs, and what easing a limit saves."""

from typing import NamedTuple

import numpy as np
from attrs import field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.values import Id
from ccopf_dsl.verify.operating import ARRAY


@frozen(unsafe_hash=False, repr=False)
class Prices:
    """The cost of one more MW ($/MWh) and one more MVAr ($/MVArh) of load at each bus; NaN if dead."""

    p: Floats = field(**ARRAY)
    q: Floats = field(**ARRAY)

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
