"""The conformance suite: what every backend must do.

It must leave the program unchanged, answer "stopped" when its budget is spent, call only a feasible point "optimal",
give any multipliers by the sign rule of `Solution`, and claim no bound above a secure cost. It refuses a study in
`refusal()`, before solving, and names another backend.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import isclose
from typing import Any

import numpy as np
from hypothesis import HealthCheck, Phase, given, settings

from ccopf_dsl.arrays import Floats
from ccopf_dsl.errors import BackendError
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.problem import whole_study
from ccopf_dsl.solve.backend import Backend, Budget, Solution
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.registry import backend_names, usable_backend
from ccopf_dsl.study import TOLERANCE, Result, Study
from ccopf_dsl.testing.assertions import assert_secure
from ccopf_dsl.testing.strategies import flat_start, studies
from ccopf_dsl.testing.worked import Worked, worked_studies

_CLOSE = 1e-4
_SEEDED = settings(
    derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), phases=[Phase.generate, Phase.shrink]
)


def assert_conforms(backend: str | Backend, *, examples: int = 10) -> dict[str, str]:
    """Runs the suite on a backend, given by name or as an object, and reports every failed check at once.

    The backend must solve studies with known answers and `examples` seeded random ones, heed its
    budget, and keep to the contract of `Solution` in every call. It may refuse a study through
    `refusal`, except the simplest. Returns the reason for each refusal, by the name of the check.
    """
    __tracebackhide__ = True
    watched, refused = _Watched(usable_backend(backend)), {}
    checks = dict(_checks(watched, examples))
    failures: dict[str, Exception] = {}
    for position, (name, check) in enumerate(checks.items()):
        try:
            check()
        except BackendError as refusal:
            refused[name] = str(refusal)
            if position == 0:
                failures[name] = refusal
        except Exception as error:
            failures[name] = error
    if failures:
        lines = [f'backend "{watched.name}" fails {len(failures)} of {len(checks)} checks']
        lines += [f"{name}: {error or type(error).__name__}" for name, error in failures.items()]
        raise AssertionError("\n  ".join(lines)) from ExceptionGroup("the failed checks", list(failures.values()))
    return refused


def _checks(backend: Backend, examples: int) -> Iterator[tuple[str, Callable[[], None]]]:
    worked = list(worked_studies())
    for one in worked:
        yield one.name, partial(_known_answer, backend, one)
    yield "spent budget", partial(_stops, backend, worked[1].study)
    if examples:
        yield "random studies", partial(_random_studies, backend, examples)


def _need(condition: object, message: str) -> None:
    """An `assert` that `python -O` keeps."""
    __tracebackhide__ = True
    if not condition:
        raise AssertionError(message)


def _near(what: str, found: float | None, due: float) -> None:
    close = found is not None and isclose(found, due, rel_tol=_CLOSE, abs_tol=_CLOSE)
    _need(close, f"the {what} is {found}, and should be {due:.6g}")


def _known_answer(backend: Backend, worked: Worked) -> None:
    result = worked.study.solve(backend)
    _need(result.status == worked.status, f"the status is {result.status}, and should be {worked.status}")
    _near("total violation", result.total_violation, worked.total_violation)
    if worked.cost is not None:
        _near("cost", result.cost, worked.cost)
    if worked.objective is not None:
        _near("objective", result.objective, worked.objective)
    if worked.price is not None:
        _near("price at the last bus", float(result.prices.p[-1]) if result.prices else None, worked.price)
    if worked.status == "secure":
        _secure_with_true_bound(result)


def _secure_with_true_bound(result: Result) -> None:
    assert_secure(result)
    dropped = [notice for notice in result.notices if notice.startswith("the bound is left out")]
    _need(not dropped, "the bound exceeds the cost of a secure dispatch")


def _stops(backend: Backend, study: Study) -> None:
    budget = Budget(interrupted=True)
    program = Optimiser(backend, budget, TOLERANCE).admit(whole_study(Grid.of(study)))
    outcome = backend.solve(program, budget).outcome
    _need(outcome == "stopped", f'with no time left the outcome is "{outcome}"; poll budget.spent() and say "stopped"')


def _random_studies(backend: Backend, examples: int) -> None:
    refusals, taken = [], []

    @settings(_SEEDED, max_examples=examples)
    @given(studies(max_buses=4, max_outages=2))
    def solves(study: Study) -> None:
        try:
            result = study.replace(network=flat_start(study.network)).solve(backend)
        except BackendError as refusal:
            refusals.append(refusal)
            return
        taken.append(study)
        _secure_with_true_bound(result)
        cost, known = result.cost or 0.0, study.check().cost or 0.0
        _need(cost <= known + _CLOSE * (1 + abs(known)), f"the cost is {cost}, and the set-points cost only {known}")

    solves()
    if not taken:
        raise refusals[0]


class _Watched(Backend):
    """Passes every call on to a backend, and holds its answers to the contract."""

    def __init__(self, backend: Backend) -> None:
        formulation = getattr(backend, "formulation", None)
        _need(
            formulation in ("polar", "qcqp"), f'{backend.name}: formulation is {formulation!r}; say "polar" or "qcqp"'
        )
        self.backend = backend
        vars(self)["formulation"] = formulation

    @property
    def name(self) -> str:
        return self.backend.name

    @property
    def global_solver(self) -> str | None:
        return self.backend.global_solver

    def refusal(self, program: Any) -> str | None:
        reason = self.backend.refusal(program)
        others = set(backend_names()) - {self.name}
        _need(not reason or any(name in reason for name in others), f"the refusal {reason!r} names no other backend")
        return reason

    def solve(self, program: Any, budget: Budget) -> Solution:
        solution = self._call(self.backend.solve, program, budget)
        _need(solution is not None, "solve() gave None; return a Solution")
        return solution

    def search(self, program: Any, budget: Budget) -> Solution | None:
        return self._call(self.backend.search, program, budget)

    def _call(self, method: Callable[[Any, Budget], Any], program: Any, budget: Budget) -> Any:
        before = {name: getattr(program, name).copy() for name in ("start", "lower", "upper", "row_lower", "row_upper")}
        try:
            solution = method(program, budget)
        except BackendError as error:
            raise AssertionError(f"it gave up while solving ({error}); refuse beforehand, in refusal()") from error
        for name, values in before.items():
            _need(np.array_equal(values, getattr(program, name)), f"it changed program.{name}; work on a copy")
        if solution is not None:
            _keeps_contract(program, solution, polar=self.formulation == "polar")
        return solution


def _keeps_contract(program: Any, solution: Solution, *, polar: bool) -> None:
    _need(isinstance(solution, Solution), f"it returned {solution!r}; return a Solution")
    outcome, x = solution.outcome, solution.x
    _need(outcome in ("optimal", "infeasible", "stopped", "failed"), f"{outcome!r} is not one of Solution's outcomes")
    _need(x is not None or outcome != "optimal", 'the outcome is "optimal" with no point')
    if x is None:
        return
    _need(np.shape(x) == program.start.shape, f"x has shape {np.shape(x)}, for {len(program.start)} variables")
    if outcome != "optimal":
        return
    rows = program.constraints(x) if polar else program.rows(x)
    excess = np.r_[program.lower - x, x - program.upper, program.row_lower - rows, rows - program.row_upper].max()
    _need(excess <= TOLERANCE, f'the outcome is "optimal" at a point that breaks a constraint by {excess:.2g}')
    if polar and solution.row_multipliers is not None and solution.bound_multipliers is not None:
        _stationary(program, x, solution.row_multipliers, solution.bound_multipliers)


def _stationary(program: Any, x: Floats, rows: Floats, bounds: Floats) -> None:
    row, column = program.jacobian_pattern
    gradient, pulls = program.gradient(x), program.jacobian(x) * rows[row]
    residual = abs(gradient + np.bincount(column, pulls, len(x)) + bounds).max()
    scale = 1 + max(abs(gradient).max(), abs(pulls).max(initial=0.0))
    _need(residual <= 1e-2 * scale, f"the multipliers miss the sign rule of Solution by {residual:.2g}")
