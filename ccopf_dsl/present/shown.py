"""The methods by which the result of a study, and that of a schedule, is shown. Each imports its view when called."""

from typing import TYPE_CHECKING, Any

from ccopf_dsl.errors import InputError
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.files.text import FilePath, as_path
from ccopf_dsl.present.threshold import Given
from ccopf_dsl.present.view import View

if TYPE_CHECKING:
    import pandas as pd


class Shown:
    __slots__ = ()

    def summary(self, *, threshold: Given = None) -> str:
        """The answer in one screen: verdict, cost, what binds or breaks, and the dispatch or the periods.

        Here and below, a `threshold` is the least loading in % that is worth showing, or that and the least worsening.
        """
        from ccopf_dsl.present.summary import summary

        return summary(self._view(threshold))

    def __str__(self) -> str:
        return str(self.summary())

    def explain(self, most: int = 10, *, threshold: Given = None) -> str:
        """The `most` worst outages with the limits that they break, what is proven, and what to do next."""
        from ccopf_dsl.present.explain import explanation

        if not isinstance(most, int) or most < 1:
            raise InputError(f"explain: most is {most!r}; give a whole number of outages, 1 or more")
        return explanation(self._view(threshold), most)

    def state_table(self) -> "pd.DataFrame":
        """One row for each state, by period if any, and name: verdict, cost, violation, moves, and what is lost."""
        return _indexed(self._table("states"), "state")

    def violation_table(self, *, threshold: Given = None) -> "pd.DataFrame":
        """One row for each violation in each state, and whether it is `priced`. `attrs["hidden"]` counts the rest."""
        frame, nodes = self._table("violations", threshold), self._view().held
        frame.attrs["hidden"] = sum(len(node.state.violations) for node in nodes) - len(frame)
        return frame

    def diff(self, after: "Shown", *, threshold: Given = None) -> "pd.DataFrame":
        """One row for each violation of this result or of `after`, by state and limit, with its figures in both.

        `change` is "new", "worse", "same", "better" or "resolved", by how far the limit is passed, in % for a rating.
        A collapse is a row of the kind "collapsed". `note` tells where the other result lacks the state, or has no
        steady state there. `attrs["hidden"]` counts the rows whose loading, or change, stays below the `threshold`.
        """
        from ccopf_dsl.present.changes import Changes

        if not isinstance(after, Shown):
            raise InputError(f"diff: {after!r:.60} is no result; give what `solve` or `check` returns")
        changes = Changes(self._view(threshold), after._view(threshold))
        frame = changes.table().frame()
        frame.attrs["hidden"] = changes.hidden
        return frame

    def binding_table(self) -> "pd.DataFrame":
        """One row for each binding limit, with its shadow price in the objective's unit per `unit`."""
        return self._table("binding")

    def control_table(self) -> "pd.DataFrame":
        """One row for each setting in the base state, then one for each corrective move after an outage."""
        return self._table("controls")

    def shed_table(self) -> "pd.DataFrame":
        """The MW shed at each bus in the base state, and beyond that after each outage."""
        return self._table("shed")

    def stage_table(self) -> "pd.DataFrame":
        """The operator's sheet: for each outage that needs it, a row for each stage with what to do and the loading."""
        return self._table("stages")

    def second_outage_table(self) -> "pd.DataFrame":
        """One row for each first outage: its adjustment, the worst second outage, and what that breaks."""
        return _indexed(self._table("second_outages"), "outage")

    def remedy_table(self, *, threshold: Given = None) -> "pd.DataFrame":
        """One row for each outage that a remedy was sought for: its kind and size, what to do, and what was tried."""
        return _indexed(self._table("remedies", threshold), "state")

    def action_table(self, *, threshold: Given = None) -> "pd.DataFrame":
        """One row for each step of each stage and each remedy, with the set-point or load before and after it."""
        return self._table("actions", threshold)

    def write_tables(self, folder: FilePath, *, threshold: Given = None) -> None:
        """Write tidy CSV files into `folder`, with units in their headers, in place of an earlier run's.

        A name that ends in .xlsx gives one workbook instead, with a sheet and a filter for each table.
        """
        from ccopf_dsl.present.tables import write_tables

        write_tables(self._view(threshold), as_path(folder))

    def write_report(self, path: FilePath, *, threshold: Given = None) -> None:
        """Write one self-contained HTML page: the verdict, what to do next, plots, tables and settings."""
        from ccopf_dsl.present.report import page

        write_atomically(as_path(path), page(self._view(threshold)))

    def _repr_html_(self) -> str:
        from ccopf_dsl.present.report import fragment

        return fragment(self._view())

    def _view(self: Any, threshold: Given = None) -> View:
        return View(self, threshold)

    def _table(self, name: str, threshold: Given = None) -> "pd.DataFrame":
        from ccopf_dsl.present.tables import table

        return table(self._view(threshold), name).frame()


def _indexed(frame: "pd.DataFrame", column: str) -> "pd.DataFrame":
    return frame.set_index(["period", column] if "period" in frame else column)
