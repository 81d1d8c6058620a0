"""One state of a result."""

from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from attrs import field, frozen

from ccopf_dsl.describe.actions import Action as Action
from ccopf_dsl.describe.display import MOST_ROWS, html_table
from ccopf_dsl.errors import InputError
from ccopf_dsl.results.frames import Frames
from ccopf_dsl.verify.check import CheckedState
from ccopf_dsl.verify.check import Move as Move
from ccopf_dsl.verify.check import Verdict as Verdict
from ccopf_dsl.verify.circuit import Injection
from ccopf_dsl.verify.operating import Operating

if TYPE_CHECKING:
    import pandas as pd

MOST_STORED = 100_000
"""Past this many buses × states, a state that a power flow can find again keeps no arrays."""

FAILING = (Verdict.VIOLATED, Verdict.COLLAPSED)
Alone: TypeAlias = Literal["securable", "not securable", "proven not securable"]


ACTS_ON = {"open": "branches", "close": "branches", "shed": "buses"} | dict.fromkeys(
    ("output", "voltage", "reactive"), "generators"
)
"""The table of each action's element."""


@frozen(kw_only=True, unsafe_hash=False, repr=False)
class StateResult(CheckedState):
    """The base state, or the state after one contingency."""

    alone: Alone | None = None
    """For a failing outage: whether some dispatch survives it by itself. None if the search could not tell."""
    remedy: "Remedy | None" = None
    """With `remedies`: the mildest cure found for an outage that fails or loses load."""
    tried: tuple[str, ...] = ()
    """What was tried in vain: before the remedy, or in place of one."""
    stored: Operating | None = None
    """None if the state has no point, or if a large result leaves it to a power flow to find again."""
    _frames: Frames = field(eq=False)

    def __repr__(self) -> str:
        count = len(self.violations)
        facts = [self.verdict, *[f"{count:,} violation{'s' * (count > 1)}"] * bool(count)]
        facts += [f"highest loading {self.worst_loading:.1f}%"] if self.worst_loading else []
        facts += [
            f"{mw:.4g} MW {what}" for what, mw in (("cut off", self.lost_load), ("shed", self.shed_load)) if mw > 1e-6
        ]
        return f"<State {self.name!r}: {', '.join(facts)}>"

    def _repr_html_(self) -> str:
        rows = ((one.element, one.kind, one.value, one.limit, one.unit) for one in self.violations[:MOST_ROWS])
        facts = [("verdict", self.verdict), ("cost ($/h)", self.cost), ("highest loading (%)", self.worst_loading)]
        facts += [("load cut off (MW)", self.lost_load or None), ("load shed (MW)", self.shed_load or None)]
        cure = [("remedy", self.remedy.text)] if self.remedy else []
        return html_table(
            f"State {self.name}", (), [row for row in (*facts, *cure) if row[1] is not None]
        ) + html_table("Violations", ("element", "kind", "value", "limit", "unit"), rows, len(self.violations))

    @property
    def operating(self) -> Operating:
        if not self.solved:
            raise InputError(f"state {self.name} is {self.verdict} and has no voltages or outputs; test `solved` first")
        return self.stored or self._frames.repeat(self.name)

    @property
    def buses(self) -> "pd.DataFrame":
        """By bus id: vm and its limits (p.u.), va (degrees), load served (MW, MVAr), and the base state's prices."""
        return self._frames.of(self).buses(self, self.operating)

    @property
    def generators(self) -> "pd.DataFrame":
        """By generator id: bus, running, p (MW), q (MVAr) and their limits."""
        return self._frames.of(self).generators(self, self.operating)

    @property
    def storage(self) -> "pd.DataFrame":
        """Like `generators`, for the stores in a period of a schedule."""
        return self._frames.of(self).generators(self, self.operating, scheduled=True)

    @property
    def branches(self) -> "pd.DataFrame":
        """By branch id: ends, closed, flows into both ends (MW, MVAr), rating, loading (%), angle (degrees)."""
        return self._frames.of(self).branches(self, self.operating)

    @property
    def controls(self) -> "pd.DataFrame":
        """By control and element id: the setting, the case's own, the range, and their unit."""
        return self._frames.controls(self.operating)

    @property
    def devices(self) -> "pd.DataFrame":
        """By device name: bus, running, vm (p.u.), and the p (MW) and q (MVAr) that it injects."""
        import pandas as pd

        return pd.DataFrame(self.injections, columns=Injection._fields).set_index("name")

    @property
    def injections(self) -> list[Injection]:
        """The rows of `devices`."""
        return self._frames.of(self).injections(self, self.operating)

    @property
    def dc_lines(self) -> "pd.DataFrame":
        """By DC line id: ends, running, the MW taken and delivered, and the MVAr that each end injects."""
        return self._frames.of(self).dc_lines(self, self.operating)


@frozen(kw_only=True, unsafe_hash=False, repr=False)
class Remedy(StateResult):
    """The state after an outage and the `actions` that cure it, checked like any other."""

    kind: Literal["switch", "redispatch", "shed"]
    text: str = ""
    """What to do, in a sentence."""

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<Remedy for {self.name}: {self.text}>"

    def _repr_html_(self) -> str:
        rows = (one[:2] if one.action in ("open", "close") else one for one in self.actions[:MOST_ROWS])
        return html_table(f"Remedy for {self.name}", Action._fields, rows, len(self.actions))

    @property
    def redispatch(self) -> float:
        """The sum of every change of output, up or down, in MW."""
        return sum((abs(one.after - one.before) for one in self.actions if one.action == "output"), 0.0)


def branch_figures(state: StateResult) -> dict[str, Any]:
    """The columns of `state.branches` as arrays, so that a summary need not wait for pandas to load."""
    return state._frames.of(state).branch_figures(state, state.operating)
