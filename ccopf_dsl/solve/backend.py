"""What a backend is given, and what it gives back."""

import math
import time
from collections.abc import Callable
from typing import Any, ClassVar, Literal

from attrs import define, field, frozen

from ccopf_dsl.arrays import Floats


class OutOfTimeError(Exception):
    """The time ran out while a model was being built."""


def _silent(message: str) -> None:
    """Shows nothing."""


@define
class Budget:
    """How long a run may go on. Solvers poll `spent()` and then return the point that they have."""

    seconds: float = math.inf
    report: Callable[[str], None] = _silent
    """Shows a line of progress."""
    interrupted: bool = False
    started: float = field(factory=time.perf_counter)
    whole: "Budget | None" = None
    reserved: float = 0.0
    """The seconds that are kept for the check."""

    def elapsed(self) -> float:
        """The seconds since it started."""
        return time.perf_counter() - self.started

    def left(self) -> float:
        """The seconds that remain: none after Ctrl-C."""
        if self.whole is not None and self.whole.interrupted:
            self.interrupted = True
        return 0.0 if self.interrupted else max(self.seconds - self.reserved - self.elapsed(), 0.0)

    def spent(self) -> bool:
        """Whether the solver must stop now."""
        return self.left() <= 0

    def share(self, fraction: float) -> "Budget":
        """This part of the time that is left, which is also interrupted with the whole."""
        return Budget(fraction * self.left(), self.report, whole=self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process has its own clock and no terminal, so it gets only the time that is left."""
        return Budget, (self.left(),)


@frozen(eq=False)
class Solution:
    """One solver's answer. Nothing in it is believed until the check has passed it.

    Multipliers follow one sign rule: gradient + Jacobianᵀ·row_multipliers + bound_multipliers = 0,
    so each is positive at an upper bound and negative at a lower one.
    """

    outcome: Literal["optimal", "infeasible", "stopped", "failed"]
    """A local optimum; no feasible point found; interrupted, or at a limit of time or iterations; anything else."""
    x: Floats | None
    """The best or last point, in the program's own variables."""
    message: str = ""
    iterations: int = 0
    row_multipliers: Floats | None = None
    bound_multipliers: Floats | None = None
    bound: float | None = None
    """From `search`: a lower bound on the objective, or infinity if no point is feasible. See `global_solver`."""


class Backend:
    """A solver. Register a subclass under the entry-point group `ccopf_dsl.backends`.

    `formulation` says what `solve` receives: "polar" is an `Nlp`, and "qcqp" is a `Qcqp`. The text
    after a colon in a name, as in "pyomo:scip_direct", is the constructor's first argument.
    """

    __slots__ = ()
    formulation: ClassVar[Literal["polar", "qcqp"]]

    @property
    def name(self) -> str:
        """What results call it: by default its class's name, in lower case."""
        return type(self).__name__.lower()

    @property
    def global_solver(self) -> str | None:
        """The name of the global solver behind `search`. Without one, its bounds are shown as unchecked claims."""
        return None

    def missing(self) -> str | None:
        """What must be installed or licensed first, and how, in one line; None when ready."""
        return None

    def describe(self) -> str:
        """The version and licence of a ready backend, in a few words."""
        return ""

    def refusal(self, program: Any) -> str | None:
        """Why this backend cannot take `program`, naming one that can; None if it can."""
        return None

    def solve(self, program: Any, budget: Budget) -> Solution:
        """Search locally from `program.start`. A study may call this many times."""
        raise NotImplementedError(f"{type(self).__name__} must define solve(program, budget)")

    def search(self, program: Any, budget: Budget) -> Solution | None:
        """Search globally for a better point than `program.start`, and a bound. Called at most once.

        A local solver leaves this as it is.
        """
        return None
