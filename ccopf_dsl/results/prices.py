"""What more load costs, and what easing a limit saves."""

from typing import NamedTuple

from attrs import field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.values import Id
from ccopf_dsl.verify.operating import ARRAY


@frozen(unsafe_hash=False)
class Prices:
    """The cost of one more MW ($/MWh) and one more MVAr ($/MVArh) of load at each bus; NaN if dead."""

    p: Floats = field(**ARRAY)
    q: Floats = field(**ARRAY)


class Binding(NamedTuple):
    """A limit that the dispatch rests against. Easing it by one `unit` saves `shadow_price` $/h."""

    state: str
    kind: str
    """As in `Violation`."""
    element: str
    shadow_price: float
    unit: str
    id: Id
