"""`Schedule` and `ScheduleResult`, as users meet them. The work is elsewhere."""

from functools import partial
from typing import TYPE_CHECKING, Any

from attrs import evolve, field, fields, frozen

from ccopf_dsl.describe.actions import Allowed, Wanted
from ccopf_dsl.describe.objectives import sign_of
from ccopf_dsl.describe.profile import Profile
from ccopf_dsl.describe.schedule import ScheduleDescription
from ccopf_dsl.describe.storage import Storage
from ccopf_dsl.describe.values import Id, as_tuple, listed
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.files.output import refuse_overwrite, write_atomically
from ccopf_dsl.files.text import FilePath, as_path
from ccopf_dsl.present.rows import Rows, csv_text
from ccopf_dsl.present.shown import Shown
from ccopf_dsl.results.answer import Answer, Status
from ccopf_dsl.results.schedule import ScheduleAnswer, StoreResult
from ccopf_dsl.results.storage import saved_bytes
from ccopf_dsl.solve.backend import Backend
from ccopf_dsl.solve.conclusion import Repeat
from ccopf_dsl.solve.interrupts import budget_of
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.registry import BUILT_IN, usable_backend
from ccopf_dsl.solve.remedies.search import remedied_periods
from ccopf_dsl.solve.schedule import concluded
from ccopf_dsl.solve.tree import Forest
from ccopf_dsl.solve.tuning import Options
from ccopf_dsl.solve.verbs import run_of
from ccopf_dsl.solve.windows import solved_in_windows
from ccopf_dsl.study import TOLERANCE, Result, Study, option_faults, place_faults, worded

if TYPE_CHECKING:
    import pandas as pd

PANDAPOWER_FILES = ("net.json", "set_points.csv")


def _profile(given: Any) -> Profile:
    from ccopf_dsl.files.profiles import as_profile

    return as_profile(given)


@frozen(repr=False)
class Schedule(ScheduleDescription):
    """A `study` in each period of a `profile`, linked by the generators' ramps and by `storage`.

    The profile is the path of a .csv or .xlsx file, a DataFrame, or columns by name. It has a row for each period: a
    label, then any of `load` and `embedded` (factors), `load:BUS` (MW), `gen:ID` (available MW), `price:ID` ($/MWh)
    and `hours`. Without that column a period lasts `hours`: by default what the labels show, or else 1. A ramp acts
    from the middle of one period to the middle of the next.

    Under a corrective rule a store may move after an outage, to an output that its energy can sustain for
    `backup_minutes`. `limits` bound totals over all the periods, as in `total(output(1)) <= 2000`.
    """

    study: Study
    profile: Profile = field(converter=_profile)
    storage: tuple[Storage, ...] = field(default=(), converter=as_tuple)
    hours: float | None = None

    def solve(
        self,
        backend: str | Backend = BUILT_IN,
        *,
        time_limit: float | None = None,
        savings: bool = False,
        tolerance: float = TOLERANCE,
        cluster: Any = None,
        workers: int | None = None,
        remedies: Wanted = False,
        _options: Options | None = None,
    ) -> "ScheduleResult":
        """The best schedule found that is secure in every period or, failing that, the one of least violation.

        With `savings` it is solved again without each store, to tell what that one `saved`. The rest is as in
        `Study.solve`.
        """
        refuse([*option_faults(tolerance, time_limit), *place_faults(workers, cluster)])
        if savings not in (True, False):
            raise InputError(f"solve: savings is {savings!r}; give True or False")
        Allowed.of(self.study.network, remedies)
        with budget_of(time_limit) as budget:
            solver = usable_backend(backend)

            def scheduled(schedule: Schedule) -> ScheduleAnswer:
                optimiser, place = (
                    Optimiser(solver, budget, tolerance),
                    partial(run_of, cluster=cluster, workers=workers, options=_options),
                )
                return concluded(schedule, solved_in_windows(schedule, optimiser, place), optimiser)

            answer = scheduled(self)
            for k, store in enumerate(self.stores if savings and answer.status == Status.SECURE else ()):
                without = None if budget.spent() else scheduled(self._without(store))
                answer = evolve(_with_saving(answer, k, without), seconds=budget.elapsed())
            if remedies:
                with run_of(Forest(self), Optimiser(solver, budget, tolerance), cluster, workers) as run:
                    periods = tuple(map(worded, remedied_periods(run, answer.periods, remedies)))
                answer = evolve(answer, periods=periods, seconds=budget.elapsed())
        return _result(answer)

    def _without(self, store: Storage) -> "Schedule":
        """It stays as one of no size, since limits and outages may name a network's own."""
        none = Storage(store.id, store.bus, 0.0, 0.0)
        return self.replace(storage=[none if one is store else one for one in self.stores])


@frozen(kw_only=True, unsafe_hash=False, repr=False)
class Period(Result):
    """The result of one period's study, in which each store is a `scheduled` unit."""

    name: str


@frozen(kw_only=True, unsafe_hash=False, repr=False)
class ScheduleResult(ScheduleAnswer, Shown):
    """The checked answer to a schedule, with the ways to show and store it."""

    periods: tuple[Period, ...] = field(repr=False)

    def period(self, name: str) -> Period:
        """The period with this label, such as "18:00"."""
        found = [period for period in self.periods if period.name == str(name)]
        if len(found) > 1:
            raise InputError(f"{len(found)} periods are called {name!r}; take one from `periods` by its position")
        if not found:
            raise InputError(f"there is no period {name!r}; the periods are {listed(self.names)}")
        return found[0]

    def store(self, id: Id) -> StoreResult:
        """The store's `p`, `q` and `energy` in each period, its `value` at the nodal prices, and what it `saved`."""
        for store in self.storage:
            if store.id == id:
                return store
        raise InputError(
            f"there is no store {id!r}; the stores are {listed([one.id for one in self.storage]) or 'none'}"
        )

    def period_table(self) -> "pd.DataFrame":
        """One row for each period: status, cost, load, generation, storage, curtailment, price and worst loading."""
        return self._table("periods").set_index("period")

    def dispatch_table(self) -> "pd.DataFrame":
        """The MW of each generator (columns) in each period's base state."""
        return self._wide("dispatch", "generator", "p")

    def price_table(self) -> "pd.DataFrame":
        """The nodal price of each bus (columns) in each period, in $/MWh; NaN where there is none."""
        return self._wide("prices", "bus", "price")

    def storage_table(self) -> "pd.DataFrame":
        """One row for each period and store: its output, its energy at the period's end, and the price at its bus."""
        return self._table("storage")

    def savings_table(self) -> "pd.DataFrame":
        """One row for each store: the energy that it took and gave, and what that saved."""
        return self._table("savings").set_index("store")

    def curtailment_table(self) -> "pd.DataFrame":
        """One row for each period and generator with a profile: the MW available, used and curtailed."""
        return self._table("curtailment")

    def set_points(self, net: Any) -> "pd.DataFrame":
        """For the `pandapowerNet` that the network came from: a row for each period, in pandapower's signs and units.

        The columns go by table, variable and index, so `.sgen.p_mw` has a column for each `sgen` that changes. Added
        units and stores have the indices that `to_pandapower` gives them. `soc_percent` is at the period's start.
        """
        import pandas as pd

        from ccopf_dsl.files.pandapower import series_of

        frame = pd.DataFrame(series_of(self.dispatched_networks(), net), pd.Index(self.names, name="period"))
        return frame.rename_axis(columns=["table", "variable", "index"])

    def to_pandapower(self, net: Any) -> Any:
        """A copy of that net with the added units and stores, and with controllers that hold the `set_points`.

        `pandapower.timeseries.run_timeseries(copy, range(len(result.periods)))` then replays the schedule.
        """
        from ccopf_dsl.files.pandapower import with_time_series

        return with_time_series(self.dispatched_networks(), net)

    def write_pandapower(self, folder: FilePath, original: FilePath) -> None:
        """Write net.json, a copy of the `original` file at the first period, and the `set_points` as set_points.csv."""
        from ccopf_dsl.files.pandapower import json_and_series

        text, series = json_and_series(self.dispatched_networks(), original)
        table = Rows(
            ["period", *(".".join(map(str, key)) for key in series)], zip(self.names, *series.values(), strict=True)
        )
        refuse_overwrite(paths := [as_path(folder) / name for name in PANDAPOWER_FILES], [original])
        for path, content in zip(paths, (text, csv_text(table, {})), strict=True):
            write_atomically(path, content)

    def to_json(self) -> str:
        """The result and its schedule, in the format ccopf-schedule/1."""
        from ccopf_dsl.results.stored_schedule import to_json

        return to_json(self)

    def save(self, path: FilePath) -> None:
        """Write `to_json()` to a file."""
        write_atomically(path, self.to_json())

    @staticmethod
    def from_json(text: str | bytes) -> "ScheduleResult":
        """The result that `to_json` gave this text for. Nothing in it is executed."""
        return _loaded(text, "the text")

    @staticmethod
    def load(path: FilePath) -> "ScheduleResult":
        """The result that `save` or `--json` wrote to this file."""
        return _loaded(saved_bytes(as_path(path)), str(path))

    def _wide(self, table: str, element: str, value: str) -> "pd.DataFrame":
        import pandas as pd

        rows = self._table(table)
        values = rows[value].to_numpy(float).reshape(len(self.periods), -1)
        ids = pd.Index(rows[element][: values.shape[1]], name=element)
        return pd.DataFrame(values, pd.Index(self.names, name="period"), ids)


def _with_saving(answer: ScheduleAnswer, k: int, without: ScheduleAnswer | None) -> ScheduleAnswer:
    """With what store k saved, or with a notice of why that is not known."""
    store = answer.storage[k]
    if without is None or without.stopped:
        notice = f"the run ended before the schedule was solved without store {store.id}"
    elif without.status != Status.SECURE:
        failing = [name for name, one in zip(answer.names, without.periods, strict=True) if one.status != Status.SECURE]
        notice = f"store {store.id} saves more than money: without it, nothing secure was found for {listed(failing)}"
    else:
        saved = sign_of(answer.schedule.study.objective) * ((without.objective or 0.0) - (answer.objective or 0.0))
        return evolve(answer, storage=(*answer.storage[:k], evolve(store, saved=saved), *answer.storage[k + 1 :]))
    return evolve(answer, notices=(*answer.notices, notice))


def _loaded(text: str | bytes, source: str) -> ScheduleResult:
    from ccopf_dsl.results.stored_schedule import from_json

    return _result(from_json(text, source, (Schedule, Study), Repeat))


def _result(answer: ScheduleAnswer) -> ScheduleResult:
    def facts(value: Any, kind: Any) -> dict[str, Any]:
        return {one.name: getattr(value, one.name) for one in fields(kind)}

    periods = tuple(
        Period(name=name, **facts(one, Answer)) for name, one in zip(answer.names, answer.periods, strict=True)
    )
    return ScheduleResult(**facts(evolve(answer, periods=periods), ScheduleAnswer))
