"""A study, and the verbs that take it through every step."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from attrs import evolve, frozen

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.values import is_number, need_choice
from ccopf_dsl.errors import BackendError, refuse
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.formulate.objective import need_costs
from ccopf_dsl.present.assemble import assemble
from ccopf_dsl.present.operating import Prices
from ccopf_dsl.present.result import Result, Status
from ccopf_dsl.solve.backend import Backend, Budget
from ccopf_dsl.solve.bounds.outages import Relaxation, bound_study
from ccopf_dsl.solve.interrupts import budget_of
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.powerflow.own import own_flow
from ccopf_dsl.solve.prices import Binding, binding_limits, nodal_prices, with_duals
from ccopf_dsl.solve.registry import BUILT_IN, usable_backend
from ccopf_dsl.solve.responses import COLLAPSED, is_last_word, measured
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.screening.diagnosis import diagnose
from ccopf_dsl.solve.search import Findings, search
from ccopf_dsl.solve.workers import Scene, workers_for

if TYPE_CHECKING:
    from ccopf_dsl.formulate.exports.matrices import Form, Matrices

TOLERANCE = 1e-5


@frozen
class Study(Description):
    """A network, the `contingencies` that it must survive, and the `coupling` rule that holds after each.

    `limits` are your own linear limits. `flow_limit` says whether ratings bound "mva" or "current".
    After an outage, ratings are `emergency_rating` ("B", "C" or a factor) and voltage limits are
    `emergency_voltage` p.u. wider. Buses that an outage cuts off go dead (`islands="drop"`), or such
    outages are listed unsolved ("skip"). `Study(network)` alone is a plain OPF.
    """

    def solve(
        self,
        backend: str | Backend = BUILT_IN,
        *,
        time_limit: float | None = None,
        certify: Relaxation | None = None,
        tolerance: float = TOLERANCE,
        cluster: Any = None,
    ) -> Result:
        """The cheapest secure dispatch found or, failing that, the one of least violation.

        After `time_limit` seconds, or Ctrl-C, the best point so far is checked and returned. `certify`
        adds a bound from the "soc" or "sdp" relaxation. `tolerance` is that of the check, in p.u.
        `cluster` is a Dask client or scheduler address for the outage work.
        """
        refuse(_options(tolerance, time_limit, certify))
        with budget_of(math.inf if time_limit is None else time_limit) as budget:
            optimiser = Optimiser(usable_backend(backend), budget, tolerance)
            if certify is not None:
                from ccopf_dsl.solve.bounds.certify import missing

                if reason := missing(certify):
                    raise BackendError(reason)
            scene = Scene(self)
            need_costs(scene.grid, scene.base)
            with workers_for(scene, cluster) as workers:
                return _solved(Run(workers, optimiser), certify)

    def check(self, *, tolerance: float = TOLERANCE, cluster: Any = None) -> Result:
        """The power flow of the case's own set-points, and each outage's response to it. Nothing is dispatched."""
        refuse(_options(tolerance))
        with budget_of(math.inf) as budget, workers_for(Scene(self), cluster) as workers:
            return _checked(Run(workers, Optimiser(Backend(), budget, tolerance)))

    def to_pyomo(self) -> Any:
        """The study's QCQP as a Pyomo `ConcreteModel`, indexed by state name and id: `model.p["base", 2]` is in MW."""
        from ccopf_dsl.formulate.exports.pyomo_study import study_model

        return study_model(Grid.of(self))

    def from_pyomo(self, model: Any, *, tolerance: float = TOLERANCE) -> Result:
        """The checked result at the values of a model from `to_pyomo`. Constraints added to it are not checked."""
        from ccopf_dsl.formulate.exports.pyomo_study import model_points

        refuse(_options(tolerance))
        return self._judged(model_points(Grid.of(self), model), "pyomo", tolerance)

    def matrices(self, form: "Form" = "hermitian") -> "Matrices":
        """The paper's (C, c, A, a, B, b), "complex", "hermitian" or "real", for linear costs and current limits."""
        from ccopf_dsl.formulate.exports.matrices import study_matrices

        return study_matrices(Grid.of(self), form)

    def _judged(self, points: Sequence[Point], backend: str, tolerance: float = TOLERANCE) -> Result:
        """The result at points found elsewhere: the base state's, then that of each outage that is not skipped."""
        optimiser, scene = Optimiser(Backend(), Budget(), tolerance), Scene(self)
        pairs = zip(scene.solvable, points[1:], strict=True)
        responses = {k: measured(scene.system, scene.states[k], points[0], point) for k, point in pairs}
        with workers_for(scene, None) as workers:
            result = assemble(Run(workers, optimiser), points[0], responses, backend=backend)
        return evolve(result, seconds=optimiser.budget.elapsed())


Result.study_class = Study


def _options(tolerance: float, time_limit: float | None = None, certify: str | None = None) -> Iterator[str]:
    if not is_number(tolerance) or tolerance <= 0:
        yield f"tolerance is {tolerance!r}; give a number of p.u. above 0, such as 1e-5"
    if time_limit not in (None, math.inf) and not (is_number(time_limit) and time_limit > 0):
        yield f"the time limit is {time_limit!r}; give a number of seconds above 0"
    if certify is not None:
        yield from need_choice("solve", "certify", certify, ("soc", "sdp"))


def _checked(run: Run) -> Result:
    scene = run.scene
    point = own_flow(scene.grid, scene.base, run.optimiser.notices)
    if point is None:
        reason = "the power flow of the case's own set-points found no steady state; `solve` looks for better ones"
        result = assemble(run, None, {}, no_point=Status.INFEASIBLE, backend="check", reason=reason)
    else:
        # A state that a power flow fixes is solved as it is checked. The others may need a better response first.
        flows = run.flows(
            point, [k for k in scene.solvable if not is_last_word(scene.grid, scene.states[k], COLLAPSED)]
        )
        flows |= run.improved(point, flows, run.open_questions(flows))
        result = assemble(run, point, {k: flows.get(k) for k in scene.solvable}, backend="check")
    return evolve(result, seconds=run.optimiser.budget.elapsed())


def _solved(run: Run, relaxation: Relaxation | None) -> Result:
    found, budget = search(run), run.optimiser.budget
    best = found.best
    prices, binding = _priced(run, best)
    if best is not None and best.failing:
        found.alone = diagnose(run, best)
    if relaxation is not None:
        bound_study(run, found, binding, relaxation)
    result = assemble(
        run,
        best.point if best else found.nearest,
        best.responses if best else {},
        alone=found.alone,
        prices=prices,
        binding=tuple(binding),
        plain_cost=found.plain_cost,
        reason=found.reason,
        backend=run.optimiser.backend.name,
    )
    return evolve(_bounded(result, found), seconds=budget.elapsed())


def _priced(run: Run, best: Candidate | None) -> tuple[Prices | None, list[Binding]]:
    """Where limits had to be broken, multipliers would only echo the penalty on that."""
    if best is None or any(best.responses[k].point for k in best.failing):
        return None, []
    attempt = with_duals(run.optimiser, best.attempt)
    if attempt is None or attempt.duals is None:
        run.optimiser.notices.append("the solver gave no multipliers for this point, so there are no prices")
        return None, []
    prices = nodal_prices(attempt.stack, attempt.duals)
    return Prices(prices.real, prices.imag), binding_limits(attempt, attempt.duals)


def _bounded(result: Result, found: Findings) -> Result:
    """The result with the bound, unless a checked point contradicts that."""
    if found.bound is None:
        return result
    if result.status == Status.SECURE and result.cost is not None:
        if found.bound > result.cost + 1e-4 * (1 + abs(result.cost)):
            notice = "the bound is left out: this dispatch is cheaper, within the check's tolerance"
            return evolve(result, notices=(*result.notices, notice))
        return evolve(result, bound=min(found.bound, result.cost))
    return evolve(result, proven=True) if found.bound == math.inf else evolve(result, bound=found.bound)
