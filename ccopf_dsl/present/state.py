"""One state of a result."""

from enum import StrEnum
from typing import TYPE_CHECKING, Literal, NamedTuple

from attrs import field, frozen

from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.present.frames import Frames
from ccopf_dsl.present.operating import Operating
from ccopf_dsl.verify.violation import Violation, total_violation

if TYPE_CHECKING:
    import pandas as pd

MOST_STORED = 100_000
"""Past this many buses × states, a state that a power flow can find again keeps no arrays."""


class Verdict(StrEnum):
    SECURE = "secure"
    VIOLATED = "violated"
    COLLAPSED = "collapsed"
    """No steady state was found."""
    SKIPPED = "skipped"


class Move(NamedTuple):
    """A change from the base state, in MW at a generator or in p.u. at a bus."""

    id: Id
    amount: float


@frozen(kw_only=True, unsafe_hash=False)
class StateResult:
    """The base state, or the state after one contingency."""

    name: str
    verdict: Verdict
    branches_out: tuple[Id, ...] = ()
    generators_out: tuple[Id, ...] = ()
    """Those that the contingency names, and those that it cuts off."""
    violations: tuple[Violation, ...] = ()
    """The worst first."""
    cost: float | None = None
    """Of this state's own dispatch, in $/h."""
    dead_buses: tuple[Id, ...] = ()
    lost_generators: tuple[Id, ...] = ()
    lost_load: float = 0.0
    """What goes dead with the buses that are cut off; the load is in MW."""
    balancing_buses: tuple[Id, ...] = ()
    """The buses that balance in place of a reference bus with no running generator."""
    largest_p_move: Move | None = None
    largest_vm_move: Move | None = None
    alone: Literal["securable", "not securable", "proven not securable"] | None = None
    """For a failing outage: whether some dispatch survives it by itself. None if that was not tried."""
    stored: Operating | None = field(default=None, repr=False)
    """None if the state has no point, or if a large result leaves it to a power flow to find again."""
    _frames: Frames = field(eq=False, repr=False)

    @property
    def solved(self) -> bool:
        return self.verdict in (Verdict.SECURE, Verdict.VIOLATED)

    @property
    def total_violation(self) -> float:
        """The sum of every excess over a limit, in p.u. and radians."""
        return total_violation(self.violations)

    @property
    def operating(self) -> Operating:
        if not self.solved:
            raise InputError(f"state {self.name} is {self.verdict} and has no voltages or outputs; test `solved` first")
        return self.stored or self._frames.recomputed(self.name)

    @property
    def buses(self) -> "pd.DataFrame":
        """By bus id: vm and its limits (p.u.), va (degrees), load (MW, MVAr), and in the base state the prices."""
        return self._frames.buses(self.name, self.operating)

    @property
    def generators(self) -> "pd.DataFrame":
        """By generator id: bus, running, p (MW), q (MVAr) and their limits."""
        return self._frames.generators(self.name, self.operating)

    @property
    def branches(self) -> "pd.DataFrame":
        """By branch id: ends, closed, flows into both ends (MW, MVAr), rating, loading (%), angle (degrees)."""
        return self._frames.branches(self.name, self.operating)

    @property
    def dc_lines(self) -> "pd.DataFrame":
        """By DC line id: ends, running, the MW taken and delivered, and the MVAr that each end injects."""
        return self._frames.dc_lines(self.name, self.operating)
