"""The checked answer to a study."""

from enum import StrEnum
from typing import TYPE_CHECKING, ClassVar

from attrs import field, frozen

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import listed
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.files.text import FilePath, as_path
from ccopf_dsl.present.dispatch import dispatched
from ccopf_dsl.present.operating import Prices
from ccopf_dsl.present.state import StateResult
from ccopf_dsl.solve.prices import Binding

if TYPE_CHECKING:
    import pandas as pd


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

    study_class: ClassVar[type[Description]] = Description
    """What the study of a loaded result is built as. `Study` enters itself here, since it comes later in the flow."""

    @property
    def base(self) -> StateResult:
        return self.states[0]

    def state(self, which: str | Outage) -> StateResult:
        """The state with this name, such as "branch:5", or the one after this outage."""
        name = which.label if isinstance(which, Outage) else which
        for state in self.states:
            if state.name == name:
                return state
        raise InputError(f"there is no state {name!r}; the states are {listed([state.name for state in self.states])}")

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

    def summary(self) -> str:
        """The answer in one screen: verdict, cost, what binds or breaks, dispatch and states."""
        from ccopf_dsl.present.summary import summary

        return summary(self)

    def __str__(self) -> str:
        return str(self.summary())

    def explain(self, most: int = 10) -> str:
        """The `most` worst outages with the limits that they break, what is proven, and what to do next."""
        from ccopf_dsl.present.explain import explanation

        if not isinstance(most, int) or most < 1:
            raise InputError(f"explain: most is {most!r}; give a whole number of outages, 1 or more")
        return explanation(self, most)

    def state_table(self) -> "pd.DataFrame":
        """One row for each state, by name: verdict, cost, violation, largest moves, and what is lost."""
        from ccopf_dsl.present.tables import state_rows

        return state_rows(self).frame().set_index("state")

    def violation_table(self) -> "pd.DataFrame":
        """One row for each violation in each state."""
        from ccopf_dsl.present.tables import violation_rows

        return violation_rows(self).frame()

    def binding_table(self) -> "pd.DataFrame":
        """One row for each binding limit, with its shadow price in $/h per `unit`."""
        from ccopf_dsl.present.tables import binding_rows

        return binding_rows(self).frame()

    def dispatched_network(self) -> Network:
        """The network with the base state's outputs and voltages as its own set-points, which `check` repeats."""
        if not self.base.solved:
            raise InputError(f"this {self.status} result has no dispatch; test `result.base.solved` first")
        return dispatched(self.study.network, self.base.operating)

    def write_tables(self, folder: FilePath) -> None:
        """Write tidy CSV files into `folder`, with units in their headers."""
        from ccopf_dsl.present.tables import write_tables

        write_tables(self, as_path(folder))

    def write_report(self, path: FilePath) -> None:
        """Write one self-contained HTML page: the verdict, what to do next, plots, tables and settings."""
        from ccopf_dsl.present.report import page

        write_atomically(as_path(path), page(self))

    def _repr_html_(self) -> str:
        from ccopf_dsl.present.report import fragment

        return fragment(self)

    def to_json(self) -> str:
        """The result and its study, in the format ccopf-result/1."""
        from ccopf_dsl.present.storage import to_json

        return to_json(self)

    def save(self, path: FilePath) -> None:
        """Write `to_json()` to a file."""
        write_atomically(path, self.to_json())

    @staticmethod
    def from_json(text: str | bytes) -> "Result":
        """The result that `to_json` gave this text for. Nothing in it is executed."""
        from ccopf_dsl.present.storage import from_json

        return from_json(text, "the text")

    @staticmethod
    def load(path: FilePath) -> "Result":
        """The result that `save` or `--json` wrote to this file."""
        from ccopf_dsl.present.storage import load

        return load(as_path(path))
