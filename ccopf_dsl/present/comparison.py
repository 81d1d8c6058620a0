"""Two results side by side."""

import math
from collections.abc import Generator, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import field, frozen

from ccopf_dsl.describe.network import per_unit_mva
from ccopf_dsl.present.brief import Brief, Part
from ccopf_dsl.present.changes import Changes
from ccopf_dsl.present.names import Names
from ccopf_dsl.present.numbers import counted, number
from ccopf_dsl.present.threshold import Threshold
from ccopf_dsl.present.view import View
from ccopf_dsl.results.answer import Answer

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = {
    "cost": "cost ($/h)",
    "objective": "objective",
    "generation": "generation (MW)",
    "shed_load": "shed load (MW)",
    "worst_loading": "highest loading (%)",
    "lowest_voltage": "lowest voltage (p.u.)",
    "failing": "failing outages",
    "lost_load": "most load lost (MW)",
}


def key_figures(result: Answer) -> dict[str, float]:
    """Of the base state, but for the last two; NaN for those that the result lacks."""
    base, figures = result.base, dict[str, float | None].fromkeys(_FIGURES)
    if base.solved:
        at, generators = base.operating, len(result.study.network.generators)
        figures |= {"cost": result.cost, "objective": result.objective, "generation": float(at.p[:generators].sum())}
        figures |= {"shed_load": base.shed_load, "worst_loading": base.worst_loading}
        figures["lowest_voltage"] = float(np.nanmin(at.vm))
    if checked := [state for state in result.states if state.verdict != "skipped"][1:]:
        figures |= {"failing": len(View(result).failing), "lost_load": max(state.lost_load for state in checked)}
    return {name: math.nan if value is None else value for name, value in figures.items()}


@frozen(repr=False)
class Comparison(Brief):
    """What differs between two results. Each table has `before` and `after`, empty where a result lacks that row."""

    before: Answer
    after: Answer
    threshold: Threshold = field(factory=Threshold)
    """What the text leaves out: outages with nothing to show, lightly loaded branches, and small changes."""

    @property
    def figures(self) -> "pd.DataFrame":
        """Cost, objective, the base state's generation, shedding, loading and voltage, and what outages do."""
        import pandas as pd

        return _changes(*(pd.Series(key_figures(one)) for one in (self.before, self.after)))

    @property
    def generators(self) -> "pd.DataFrame":
        """Each output in the base state, in MW, the largest `change` first."""
        return self._elements("generators", "p")

    @property
    def buses(self) -> "pd.DataFrame":
        """The same for voltages, in p.u."""
        return self._elements("buses", "vm")

    @property
    def branches(self) -> "pd.DataFrame":
        """The same for the MW that enter each branch at its from end."""
        return self._elements("branches", "p_from")

    @property
    def states(self) -> "pd.DataFrame":
        """The states whose verdict differs."""
        import pandas as pd

        old, new = ({state.name: str(state.verdict) for state in one.states} for one in (self.before, self.after))
        rows = [(name, old.get(name, ""), new.get(name, "")) for name in old | new if old.get(name) != new.get(name)]
        return pd.DataFrame(rows, columns=["state", "before", "after"]).set_index("state")

    def _elements(self, table: str, column: str) -> "pd.DataFrame":
        import pandas as pd

        bases = self.before.base, self.after.base
        frame = _changes(*(getattr(one, table)[column] if one.solved else pd.Series(dtype=float) for one in bases))
        return frame.sort_values("change", key=abs, ascending=False, na_position="first", kind="stable")

    @cached_property
    def _changes(self) -> Changes:
        return Changes(View(self.before, self.threshold), View(self.after, self.threshold))

    def _headline(self) -> str:
        return self._changes.headline()

    def _parts(self, most: int) -> Iterator[Part]:
        yield from self._changes.parts(most)
        hidden = self._changes.hidden
        if isinstance(self.before, Answer):  # The command line compares schedules too, by their violations alone.
            hidden += yield from self._differences(most)
        if self.threshold.given:
            yield Part("Threshold", ("",), [(f"{self.threshold} hides {counted(hidden, 'difference')}",)])

    def _differences(self, most: int) -> Generator[Part, None, int]:
        """It returns the number that the threshold hides."""
        head, states = ("", "before", "after", "change"), self.states
        figures = [(_FIGURES[name], *_cells(*row)) for name, *row in self.figures.dropna(how="all").itertuples()]
        yield Part("Results", head, [("status", self.before.status, self.after.status, ""), *figures])
        views = View(self.before, self.threshold), View(self.after, self.threshold)
        faint = {node.name for view in views for node in view.nodes if node.fails}
        faint -= {node.name for view in views for node in view.nodes if node.fails and node.listed}
        states, hidden = states[~states.index.isin(faint)], int(states.index.isin(faint).sum())
        verdicts = [
            (Names((self.after if new else self.before).study).state(name), old, new)
            for name, old, new in states[:most].itertuples()
        ]
        yield Part("Verdicts that differ", head[:3], verdicts, len(states))
        for title, noun, table, least in (
            ("Outputs that differ most (MW)", "generator", "generators", 5e-3),
            ("Flows that differ most (MW)", "branch", "branches", 5e-3),
            ("Voltages that differ most (p.u.)", "bus", "buses", 5e-5),
        ):
            frame, rows = getattr(self, table), []
            moved = frame[~(frame["change"].abs() < least)].dropna(how="all")
            faint_rows = moved.index.isin(self._faint(table, frame["change"].abs()))
            moved, hidden = moved[~faint_rows], hidden + int(faint_rows.sum())
            for id, *row in moved[:most].itertuples():
                study = (self.after if id in getattr(self.after.study.network.tables, table) else self.before).study
                rows.append((getattr(Names(study), noun)(id), *_cells(*row)))
            yield Part(title, head, rows, len(moved))
        return hidden

    def _faint(self, table: str, change: "pd.Series[float]") -> "pd.Index[Any]":
        """The elements that do not reach the threshold."""
        import pandas as pd

        least, worsening = self.threshold
        tables = [one.base.branches for one in (self.before, self.after) if one.base.solved]
        if table != "branches" or not tables:
            scale = 1 if table == "buses" else per_unit_mva(self.after.study.network)
            return change.index[100 * change / scale < worsening]
        loading, rating = (
            pd.concat([one[name] for one in tables], axis=1).max(axis=1) for name in ("loading", "rating")
        )
        return loading.index[
            (loading < least) | (100 * change[loading.index] / rating.replace(np.inf, np.nan) < worsening)
        ]


def _changes(before: "pd.Series[float]", after: "pd.Series[float]") -> "pd.DataFrame":
    import pandas as pd

    frame = pd.concat({"before": before, "after": after}, axis=1, sort=False)
    return frame.assign(change=frame["after"] - frame["before"])


def _cells(*values: float) -> list[str]:
    cells = ["-" if math.isnan(value) else number(round(value, 4)) for value in values]
    return [*cells[:2], "+" * (round(values[2], 4) > 0) + cells[2]]
