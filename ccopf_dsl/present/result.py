"""The checked answer to a study."""

from enum import StrEnum

from attrs import field, frozen

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import suggestion
from ccopf_dsl.errors import InputError
from ccopf_dsl.present.operating import Prices
from ccopf_dsl.present.state import StateResult
from ccopf_dsl.solve.prices import Binding


class Status(StrEnum):
    SECURE = "secure"
    """Every solved state passed the check."""
    INSECURE = "insecure"
    """The base state passed, and some outage did not."""
    INFEASIBLE = "infeasible"
    """No base state within limits was found."""
    FAILED = "failed"
    """The solver stopped with no usable point."""


@frozen(kw_only=True, unsafe_hash=False)
class Result:
    status: Status
    cost: float | None
    """Of the base state, in $/h. None without a point, or without costs."""
    bound: float | None = None
    """A proven lower bound on the cost of any secure dispatch."""
    proven: bool = False
    """Whether it is proven that no secure dispatch exists."""
    plain_cost: float | None = None
    """The cost of the plain OPF, with no outages."""
    backend: str
    """The backend's name, or "check" for a power flow of the case's own set-points."""
    seconds: float
    tolerance: float
    reason: str = ""
    """Why the run failed or was cut short; otherwise empty."""
    notices: tuple[str, ...] = ()
    states: tuple[StateResult, ...] = field(repr=False)
    """The base state, then the contingencies in the order asked."""
    prices: Prices | None = field(default=None, repr=False)
    binding: tuple[Binding, ...] = field(default=(), repr=False)
    """The limits that the dispatch rests against, the dearest first. Empty if limits had to be broken."""
    study: Description = field(repr=False)

    @property
    def base(self) -> StateResult:
        return self.states[0]

    def state(self, which: str | Outage) -> StateResult:
        """The state with this name, such as "branch:5", or the one after this outage."""
        name = which.label if isinstance(which, Outage) else which
        for state in self.states:
            if state.name == name:
                return state
        raise InputError(f"there is no state {name!r}; {suggestion(name, [state.name for state in self.states[:20]])}")

    @property
    def total_violation(self) -> float:
        """The sum, over post-outage states, of every excess over a limit, in p.u. and radians."""
        return sum(state.total_violation for state in self.states[1:])

    @property
    def gap(self) -> float | None:
        """The most by which a secure cost can exceed the global optimum, as a share of that cost."""
        if self.status != Status.SECURE or self.cost is None or self.bound is None:
            return None
        return max(self.cost - self.bound, 0.0) / max(abs(self.cost), 1e-9)

    @property
    def price_of_security(self) -> float | None:
        """What the dispatch costs beyond the plain OPF's, in $/h."""
        return None if self.cost is None or self.plain_cost is None else self.cost - self.plain_cost
