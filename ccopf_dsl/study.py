"""`Study` and `Result`, as users meet them. Each leads to the other, so they share this file; the work is elsewhere."""

import math
from collections.abc import Iterator
from numbers import Integral
from typing import TYPE_CHECKING, Any

from attrs import asdict, field, fields, frozen

from ccopf_dsl.describe.actions import Allowed, Wanted
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.display import given
from ccopf_dsl.describe.uncertainty import UncertaintyDescription
from ccopf_dsl.describe.values import Id, is_number, need_choice
from ccopf_dsl.errors import BackendError, InputError, refuse
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.files.text import FilePath, as_path
from ccopf_dsl.formulate.additions import refuse_additions
from ccopf_dsl.present.shown import Shown
from ccopf_dsl.present.threshold import Given, Threshold
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.storage import from_json, load, to_json
from ccopf_dsl.solve.backend import Backend, Budget
from ccopf_dsl.solve.bounds.outages import Relaxation
from ccopf_dsl.solve.conclusion import Repeat
from ccopf_dsl.solve.interrupts import budget_of
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.registry import BUILT_IN, usable_backend
from ccopf_dsl.solve.tuning import Options
from ccopf_dsl.solve.verbs import checked, judged, monte_carlo, run_of, solved, with_remedies
from ccopf_dsl.solve.warm import start_from
from ccopf_dsl.uncertainty import Uncertainty

if TYPE_CHECKING:
    import pandas as pd

    from ccopf_dsl.formulate.exports.matrices import Form, Matrices
    from ccopf_dsl.present.comparison import Comparison

TOLERANCE = 1e-5


def _uncertainty(given: Any) -> Any:
    """A stored result holds only the description."""
    return Uncertainty(**asdict(given, recurse=False)) if type(given) is UncertaintyDescription else given


@frozen(repr=False)
class Study(Description):
    """A network, the `contingencies` that it must survive, and the `coupling` rule that holds after each.

    `limits` are your own linear limits. `flow_limit` says whether ratings bound "mva", "current", or current on lines
    and MVA on transformers ("mixed"). After an outage, ratings are `emergency_rating` ("B", "C", a factor, or a
    time such as "10 min", which chooses among each branch's `temporary_ratings`) and
    voltage limits are `emergency_voltage` p.u. wider, where a bus has none of its own. Buses that an outage cuts off
    go dead (`islands="drop"`) or stay in at a priced mismatch ("keep"), or such outages are listed unsolved ("skip").
    An outage that cannot be secured even alone still moves the dispatch
    (`unsecurable="keep"`), or is only checked and reported ("set-aside"). `Study(network)` alone is a plain OPF.

    The `objective` is "cost", "losses", "change", or `minimize` or `maximize` of an expression. `controls` lists which
    of "taps", "shifts" and "shunts" are optimised, on their steps unless `steps` is false; they hold after an outage
    unless they are in `corrective` too. `shedding` and `penalty` let load be shed, and limits be broken, at a price.
    `devices` are your own equipment that answers to its voltage; see `extend.Device`.

    With an `uncertainty`, the network is the forecast, and the dispatch has to be secure in its samples too. The
    objective may then be "expected-cost": the weighted mean of the cost of generation in the samples' own states.

    With `stages`, each outage passes through a state for each `Stage`, and the stages give the rules and the limits.
    `then` lists second outages (N-1-1). Each follows the last stage of each first outage, unless all that it names is
    out or cut off already, and passes through `then_stages`: by default the first of `stages`.
    """

    uncertainty: Uncertainty | None = field(default=None, converter=_uncertainty, kw_only=True)

    @staticmethod
    def from_go(scenario: FilePath) -> "Study":
        """The problem of the GO Competition's Challenge 1, on the .raw, .rop, .inl and .con files in this folder."""
        from ccopf_dsl.files.go.scenario import problem

        return Study(**problem(scenario))

    def solve(
        self,
        backend: str | Backend = BUILT_IN,
        *,
        time_limit: float | None = None,
        certify: Relaxation | None = None,
        tolerance: float = TOLERANCE,
        cluster: Any = None,
        workers: int | None = None,
        remedies: Wanted = False,
        start: "Result | None" = None,
        _options: Options | None = None,
    ) -> "Result":
        """The best secure dispatch found, by default the cheapest; or, failing that, the one of least violation.

        After `time_limit` seconds, or Ctrl-C, the best point so far is checked and returned. `certify`
        adds a bound from the "soc" or "sdp" relaxation. `tolerance` is that of the check, in p.u.
        The outage work runs in at most `workers` threads or processes (by default one for each core; with 1, no
        other starts), or on `cluster`, a Dask client or scheduler address.

        `remedies` gives each outage that fails or loses load its mildest cure: one switching action, else the least
        redispatch, else the least shedding. A list such as ["open:5", "close", "shed"] allows only those actions.
        Rules in it, such as `Redispatch(minutes=10, units=2)` or `Switching([5, 7], most=2)`, allow theirs within those
        limits. Where no one kind will do, switching is combined with the others.
        `start` is the result of a similar study, from whose base state the search begins.
        """
        refuse([*option_faults(tolerance, time_limit, certify), *place_faults(workers, cluster)])
        if not isinstance(start, Answer | None):
            raise InputError(f"solve: start is {start!r:.60}; give the result of a similar study")
        allowed = Allowed.of(self.network, remedies)
        with budget_of(time_limit) as budget:
            optimiser = Optimiser(usable_backend(backend), budget, tolerance)
            if certify is not None:
                from ccopf_dsl.solve.bounds.certify import missing

                refuse_additions(
                    self, f"the {certify.upper()} relaxation", takes=("objective", "shedding", "units", "price")
                )
                if reason := missing(certify):
                    raise BackendError(reason)
            with run_of(self, optimiser, cluster, workers, _options) as run:
                point = start_from(run.forest.tree().grid, start) if start else None
                return worded(with_remedies(run, allowed, lambda: solved(run, certify, point).each[0]))

    def check(
        self,
        *,
        tolerance: float = TOLERANCE,
        cluster: Any = None,
        reactive_limits: bool = False,
        workers: int | None = None,
        remedies: Wanted = False,
        time_limit: float | None = None,
    ) -> "Result":
        """The power flow of the case's own set-points, and each outage's response to it. Nothing is dispatched.

        With `reactive_limits`, or a rule that switches voltages, a bus lets its voltage go at a reactive limit in the
        base state too. `workers`, `cluster` and `remedies` are as in `solve`; remedies are for the forecast's outages.
        `time_limit` ends the work on samples, corrective moves and remedies.
        """
        refuse([*option_faults(tolerance, time_limit), *place_faults(workers, cluster)])
        if reactive_limits not in (True, False):
            raise InputError(f"check: reactive_limits is {reactive_limits!r}; give True or False")
        allowed = Allowed.of(self.network, remedies)
        with budget_of(time_limit) as budget:
            optimiser = Optimiser(usable_backend(BUILT_IN), budget, tolerance)
            with run_of(self, optimiser, cluster, workers) as run:
                return worded(with_remedies(run, allowed, lambda: checked(run, reactive_limits)))

    def to_pyomo(self) -> Any:
        """The study's QCQP as a Pyomo `ConcreteModel`, indexed by state name and id: `model.p["base", 2]` is in MW."""
        from ccopf_dsl.formulate.exports.pyomo_study import study_model

        return study_model(Grid.of(self))

    def from_pyomo(self, model: Any, *, tolerance: float = TOLERANCE) -> "Result":
        """The checked result at the values of a model from `to_pyomo`. Constraints added to it are not checked."""
        from ccopf_dsl.formulate.exports.pyomo_study import model_points

        refuse(option_faults(tolerance))
        with run_of(self, Optimiser(Backend(), Budget(), tolerance)) as run:
            return _result(judged(run, model_points(run.forest.tree().grid, model), "pyomo"))

    def matrices(self, form: "Form" = "hermitian") -> "Matrices":
        """The paper's (C, c, A, a, B, b), "complex", "hermitian" or "real", for linear costs and current limits."""
        from ccopf_dsl.formulate.exports.matrices import study_matrices

        return study_matrices(Grid.of(self, own_base=True), form)


@frozen(kw_only=True, unsafe_hash=False, repr=False)
class Result(Answer, Shown):
    """The checked answer to a study, with the ways to show and store it."""

    def compare(self, other: "Result", *, threshold: Given = None) -> "Comparison":
        """What differs in `other`: as text, and as tables: `figures`, `states`, `generators`, `branches`, `buses`."""
        from ccopf_dsl.present.comparison import Comparison

        if not isinstance(other, Answer):
            raise InputError(f"compare: {other!r:.60} is no result; give what `solve` or `check` returns")
        return Comparison(self, other, Threshold.of(threshold))

    def monte_carlo(
        self, samples: Any, *, time_limit: float | None = None, cluster: Any = None, workers: int | None = None
    ) -> "Result":
        """The same dispatch, checked under other `samples`. Its `risk` is fair if the dispatch was not fitted to them.

        Samples from a file or a table get the rule and the risk of this study's own. So does an `Uncertainty`, unless
        it gives others than the defaults. After `time_limit` seconds or Ctrl-C, the risk is that of the samples
        checked by then. `workers` and `cluster` are as in `solve`.
        """
        refuse([*option_faults(self.tolerance, time_limit), *place_faults(workers, cluster)])
        if not self.base.solved:
            raise InputError(f"this {self.status} result has no dispatch; test `result.base.solved` first")
        other, own = samples if isinstance(samples, Uncertainty) else Uncertainty(samples), self.study.uncertainty
        other = other.replace(
            **{key: getattr(own, key) for key in ("coupling", "risk") if own and key not in given(other)}
        )
        with budget_of(time_limit) as budget:
            optimiser = Optimiser(usable_backend(BUILT_IN), budget, self.tolerance)
            with run_of(self.study.replace(uncertainty=other), optimiser, cluster, workers) as run:
                return _result(monte_carlo(run, self))

    def price_parts(self) -> "pd.DataFrame":
        """By bus id: its `price`, and the `energy`, `loss` and `congestion` that add up to it.

        Energy is the price at the reference bus of its island. Congestion is due to any limit, voltages included.
        """
        from ccopf_dsl.present.prices import parts

        return parts(self).frame().set_index("id")

    def why(self, bus: Id) -> "pd.DataFrame":
        """The limits behind the congestion in this bus's price: one row for each limit and state, with its `share`.

        A share is the limit's multiplier times its shift factor from the reference bus, with set-points held. The
        largest comes first. Beyond the network's 40 weightiest limits, a row of the kind "other" has the rest.
        """
        from ccopf_dsl.present.prices import shares

        return shares(self, bus).frame()

    def risk_table(self) -> "pd.DataFrame":
        """One row for each limit that breaks in a sample: how often, by how much, and after which outage."""
        return self._table("risk")

    def to_pandapower(self, net: Any) -> Any:
        """A copy of the pandapower `net` that the network was read from, at this dispatch and these controls."""
        from ccopf_dsl.files.pandapower import to_pandapower

        return to_pandapower(self.dispatched_network(), net)

    def write_go_solution(self, folder: FilePath, scenario: FilePath) -> None:
        """Write the GO Competition's solution1.txt and solution2.txt into `folder`, for the `scenario` solved."""
        from ccopf_dsl.results.go_solution import write_go_solution

        write_go_solution(self, folder, scenario)

    def to_json(self) -> str:
        """The result and its study, in the format ccopf-result/1."""
        return to_json(self)

    def save(self, path: FilePath) -> None:
        """Write `to_json()` to a file."""
        write_atomically(path, self.to_json())

    @staticmethod
    def from_json(text: str | bytes) -> "Result":
        """The result that `to_json` gave this text for. Nothing in it is executed."""
        return _result(from_json(text, "the text", Study, Repeat))

    @staticmethod
    def load(path: FilePath) -> "Result":
        """The result that `save` or `--json` wrote to this file."""
        return _result(load(as_path(path), Study, Repeat))


def _result(answer: Answer) -> Result:
    return Result(**{field.name: getattr(answer, field.name) for field in fields(Answer)})


def worded(answer: Answer) -> Result:
    if any(state.remedy for state in answer.states):
        from ccopf_dsl.present.remedies import with_texts

        answer = with_texts(answer)
    return _result(answer)


def option_faults(tolerance: float, time_limit: float | None = None, certify: str | None = None) -> Iterator[str]:
    if not is_number(tolerance) or tolerance <= 0:
        yield f"tolerance is {tolerance!r}; give a number of p.u. above 0, such as 1e-5"
    if time_limit not in (None, math.inf) and not (is_number(time_limit) and time_limit > 0):
        yield f"the time limit is {time_limit!r}; give a number of seconds above 0"
    if certify is not None:
        yield from need_choice("solve", "certify", certify, ("soc", "sdp"))


def place_faults(workers: object, cluster: Any) -> Iterator[str]:
    if workers is None:
        return
    if isinstance(workers, bool) or not isinstance(workers, Integral) or int(workers) < 1:
        yield f"workers is {workers!r}; give a whole number of workers, 1 or more"
    if cluster is not None:
        yield "workers counts the workers on this machine, and a Dask cluster has its own; give only one of the two"
