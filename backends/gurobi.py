"""Gurobi on the rectangular QCQP: its nonlinear barrier for a local optimum, then spatial branch and bound."""

import importlib.util
import math
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import islice
from typing import Any, ClassVar, Literal

import numpy as np
from attrs import evolve, field, frozen

from ccopf_dsl.arrays import Floats
from ccopf_dsl.errors import BackendError, InputError, install_line, refuse
from ccopf_dsl.formulate.quadratic.qcqp import Qcqp, Terms
from ccopf_dsl.solve.backend import Backend, Budget, Solution

from .searching import (
    DEFAULT_SECONDS,
    FEASIBLE,
    allowed_seconds,
    as_pairs,
    best_of,
    bound_below,
    faulty_options,
    own_seconds,
    search_seconds,
)

# What the licence that comes with gurobipy takes, once a constraint is quadratic.
_FREE_VARIABLES, _FREE_CONSTRAINTS = 200, 2000
_LOCAL = {"OptimalityTarget": 1, "NLBarPFeasTol": 1e-8, "NLBarIterLimit": 500, "Threads": 1}
_WARM = {"NLBarInitMu": 1e-2, "NLBarStartPush": 1e-4}
_GLOBAL = {"NonConvex": 2, "DualReductions": 0}
_POLL_SECONDS = 0.002

_thread = threading.local()


@frozen
class Gurobi(Backend):
    """`time_limit` is the seconds of global search in a run with no limit of its own; 0 keeps every run local.

    `options` are Gurobi parameters, such as `{"MIPGap": 1e-3, "Threads": 4}`.
    """

    formulation: ClassVar[Literal["polar", "qcqp"]] = "qcqp"
    time_limit: float = DEFAULT_SECONDS
    options: tuple[tuple[str, Any], ...] = field(default=(), converter=as_pairs, kw_only=True)

    def __attrs_post_init__(self) -> None:
        refuse(faulty_options(self))

    @property
    def global_solver(self) -> str:
        return "Gurobi"

    def missing(self) -> str | None:
        if importlib.util.find_spec("gurobipy") is None:
            return f'gurobipy is not installed; {install_line("gurobi")}, or use backend="extended"'
        import gurobipy

        if gurobipy.gurobi.version() < (13,):
            return f"gurobipy {_version()} has no local solver; pip install --upgrade gurobipy"
        try:
            with _environment():
                return None
        except BackendError as error:
            return str(error).removeprefix('backend "gurobi": ')

    def describe(self) -> str:
        licence = f"free licence, up to {_FREE_VARIABLES} variables" if _size_limited() else "full licence"
        return f"Gurobi {_version()}, {licence}"

    def refusal(self, program: Qcqp) -> str | None:
        for noun, count, most in (
            ("variables", len(program.lower), _FREE_VARIABLES),
            ("constraints", sum(1 for _ in program.sides()), _FREE_CONSTRAINTS),
        ):
            if count > most and _size_limited():
                return f'this study has {count} {noun} and the free licence allows {most}; use backend="ipopt"'
        return None

    def solve(self, program: Qcqp, budget: Budget) -> Solution:
        with _model(program, budget, dict(self.options)) as model:
            return model.descend(program.start, warm=program.warm)

    def search(self, program: Qcqp, budget: Budget) -> Solution | None:
        seconds = search_seconds(budget, allowed_seconds(self.time_limit, own_seconds(self.options, "TimeLimit")))
        if not self.time_limit or seconds <= 0 or budget.spent():
            return None
        with _model(program, budget, dict(self.options)) as model:
            return model.branch(seconds)


@contextmanager
def _model(program: Qcqp, budget: Budget, options: dict[str, Any]) -> Iterator["_Model"]:
    import gurobipy

    try:
        with _environment() as environment, gurobipy.Model(env=environment) as model:
            yield _Model(model, program, budget, options)
    except gurobipy.GurobiError as error:
        raise BackendError(f'backend "gurobi": {_reason(error)}; use backend="extended"') from error


class _Model:
    """A program in Gurobi's memory."""

    def __init__(self, model: Any, program: Qcqp, budget: Budget, options: dict[str, Any]) -> None:
        import gurobipy

        self.gurobi: Any = gurobipy
        self.model, self.program, self.budget, self.options = model, program, budget, options
        self.parameters = {name.lower() for name in dir(gurobipy.GRB.Param) if not name.startswith("_")}
        self.x = model.addMVar(len(program.lower), lb=program.lower, ub=program.upper).tolist()
        model.setObjective(self._expression(next(iter(program.cost))))
        for _, terms, sense, bound in program.sides():
            (model.addQConstr if terms.factor else model.addLConstr)(self._expression(terms), sense, bound)
        model.update()

    def descend(self, start: Floats, *, warm: bool) -> Solution:
        """The barrier's answer from `start`. One that fails is tried again, in ways that fail on different programs."""
        attempts: list[dict[str, Any]] = [_WARM, {}] if warm else [{}, _WARM]
        attempts.append({"NLBarInitMu": 100.0, "Presolve": 0})
        # Gurobi 13 has no say in how the barrier starts, which makes some attempts the same.
        known = (tuple(pair for pair in each.items() if pair[0].lower() in self.parameters) for each in attempts)
        found = []
        for settings in map(dict, dict.fromkeys(known)):
            found.append(self._barrier(start, settings))
            if found[-1].outcome in ("optimal", "stopped"):
                break
        best = min(found, key=self._merit)
        outcome = "stopped" if found[-1].outcome == "stopped" else best.outcome
        return evolve(best, outcome=outcome, iterations=sum(one.iterations for one in found))

    def branch(self, seconds: float) -> Solution:
        program, model, status = self.program, self.model, self.gurobi.GRB.Status
        known: list[Floats | None] = [program.start] if program.violation(program.start) <= FEASIBLE else []
        if known:
            model.setAttr("Start", self.x, program.start.tolist())
        self._tighten()
        ended = self._optimize(_GLOBAL, seconds)
        nodes = int(self._attribute("NodeCount") or 0)
        if ended == status.INFEASIBLE and not known:
            return Solution(
                "infeasible", None, "the global search proved that no point is feasible", nodes, bound=math.inf
            )
        trusted = ended in (status.OPTIMAL, status.TIME_LIMIT, status.INTERRUPTED, status.NODE_LIMIT, status.WORK_LIMIT)
        bound = self._attribute("ObjBound") if trusted else None
        if (point := self._point()) is not None:
            # Branch and bound meets each product only within a tolerance, which admittances multiply.
            with _model(program, self.budget, self.options) as plain:
                known += [plain.descend(point, warm=True).x, point]
        best = best_of(program, known)
        bound = bound_below(program, bound, best)
        if ended == status.OPTIMAL and best is not None:
            return Solution("optimal", best, "the global search closed the gap", nodes, bound=bound)
        outcome: Any = "stopped" if trusted and ended != status.OPTIMAL else "failed"
        return Solution(outcome, best, f"the global search ended with {self._status_name(ended)}", nodes, bound=bound)

    def _tighten(self) -> None:
        """Add the program's implied constraints, as far as the licence has room."""
        room = _FREE_CONSTRAINTS - self.model.NumConstrs - self.model.NumQConstrs if _size_limited() else None
        for terms in islice(self.program.implied(self.program.start) or (), room):
            if terms.factor:
                self.model.addQConstr(self._expression(terms), ">", 0.0)

    def _barrier(self, start: Floats, settings: dict[str, Any]) -> Solution:
        status = self.gurobi.GRB.Status
        self.model.reset(1)
        self.model.setAttr("PStart", self.x, start.tolist())
        ended = self._optimize(_LOCAL | settings, self.budget.left())
        x = self._point()
        outcome: Any = "failed"
        if ended in (status.LOCALLY_OPTIMAL, status.OPTIMAL) and x is not None:
            outcome = "optimal" if self.program.violation(x) <= FEASIBLE else "failed"
        elif ended in (status.LOCALLY_INFEASIBLE, status.INFEASIBLE):
            outcome = "infeasible"
        elif ended in (status.TIME_LIMIT, status.WORK_LIMIT, status.INTERRUPTED):
            outcome = "stopped"
        elif ended == status.ITERATION_LIMIT and "nlbariterlimit" in map(str.lower, self.options):
            outcome = "stopped"  # Our own limit only ends one attempt.
        return Solution(outcome, x, self._status_name(ended), int(self._attribute("NLBarIterCount") or 0))

    def _optimize(self, settings: dict[str, Any], seconds: float) -> int:
        model, budget = self.model, self.budget
        model.resetParams()
        model.Params.OutputFlag = 0
        for name, value in (*settings.items(), *self.options.items()):
            if name.lower() not in self.parameters:
                raise InputError(f'backend "gurobi": there is no parameter {name!r}; see Gurobi\'s reference manual')
            try:
                model.setParam(name, value)
            except (self.gurobi.GurobiError, TypeError, ValueError):
                fault = f"the parameter {name} cannot be {value!r}"
                raise InputError(f'backend "gurobi": {fault}; see Gurobi\'s reference manual') from None
        model.Params.TimeLimit = min(seconds, model.Params.TimeLimit, 1e20)
        # In the foreground, Gurobi would take Ctrl-C for itself and say so on standard output.
        model.optimizeAsync()
        try:
            while model.Status == self.gurobi.GRB.Status.INPROGRESS and not budget.interrupted:
                time.sleep(_POLL_SECONDS)
        finally:
            if model.Status == self.gurobi.GRB.Status.INPROGRESS:
                model.terminate()
            model.sync()
        return int(model.Status)

    def _point(self) -> Floats | None:
        for attribute in ("X", "BarX"):
            try:
                x: Floats = np.array(self.model.getAttr(attribute, self.x))
            except self.gurobi.GurobiError:
                continue
            if np.isfinite(x).all():
                return np.minimum(np.maximum(x, self.program.lower), self.program.upper)
        return None

    def _attribute(self, name: str) -> float | None:
        try:
            return float(self.model.getAttr(name))
        except (self.gurobi.GurobiError, AttributeError):
            return None

    def _merit(self, solution: Solution) -> tuple[bool, float]:
        return solution.outcome != "optimal", math.inf if solution.x is None else self.program.violation(solution.x)

    def _status_name(self, code: int) -> str:
        status = self.gurobi.GRB.Status
        name = next((name for name in dir(status) if name.isupper() and getattr(status, name) == code), str(code))
        return f"Gurobi's status {name}"

    def _expression(self, terms: Terms) -> Any:
        x = self.x
        expression = self.gurobi.LinExpr(terms.slope, [x[k] for k in terms.column]) + terms.constant
        if terms.factor:
            expression = self.gurobi.QuadExpr(expression)
            expression.addTerms(terms.factor, [x[k] for k in terms.first], [x[k] for k in terms.second])
        return expression


@contextmanager
def _environment() -> Iterator[Any]:
    """An environment holds a licence until it is disposed of, so it lasts one call. Nested uses share it."""
    import gurobipy

    if hasattr(_thread, "environment"):
        yield _thread.environment
        return
    with ExitStack() as stack:
        try:
            environment = stack.enter_context(gurobipy.Env(empty=True))
            # Only one that is silenced before it starts prints no banner.
            environment.setParam("OutputFlag", 0)
            environment.start()
        except gurobipy.GurobiError as error:
            way_out = 'mend or unset GRB_LICENSE_FILE, or use backend="extended"'
            raise BackendError(f'backend "gurobi": no usable licence ({_reason(error)}); {way_out}') from error
        _thread.environment = environment
        stack.callback(delattr, _thread, "environment")
        yield environment


@cache
def _size_limited() -> bool:
    """Gurobi does not say which licence it has, so offer it a model that is just too large for the free one."""
    import gurobipy

    with _environment() as environment, gurobipy.Model(env=environment) as model:
        x = model.addVars(_FREE_VARIABLES + 1)
        model.addConstr(x[0] * x[0] <= 1)
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            return bool(error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED)
    return False


def _version() -> str:
    import gurobipy

    return ".".join(map(str, gurobipy.gurobi.version()))


def _reason(error: BaseException) -> str:
    return " ".join(str(error).split()).rstrip(".")
