"""Any solver that Pyomo drives, on the rectangular QCQP."""

import io
import logging
import math
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext, redirect_stdout
from importlib.metadata import version
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from attrs import evolve, field, frozen

from ccopf_dsl.describe.values import suggestion
from ccopf_dsl.errors import BackendError, InputError, install_line, refuse
from ccopf_dsl.formulate.exports.pyomo_model import Translation, pyomo_missing
from ccopf_dsl.formulate.quadratic.qcqp import Name, Qcqp
from ccopf_dsl.solve.backend import Backend, Budget, Solution

from .searching import (
    DEFAULT_SECONDS,
    FEASIBLE,
    allowed_seconds,
    as_pairs,
    best_of,
    bound_below,
    faulty_options,
    is_stationary,
    own_seconds,
    search_seconds,
)


class _Dialect(NamedTuple):
    """What Pyomo does not translate for a family of solvers."""

    seconds: str | None = None
    """The option for the time limit."""
    always: Mapping[str, Any] = {}
    first_point: Mapping[str, Any] | None = None
    """For a global solver, the options that stop it at its first feasible point."""


_DIALECTS = {
    # SCIP holds the interpreter while it runs, so a long log would fill Pyomo's pipe and hang.
    "scip": _Dialect("limits/time", {"display/verblevel": 0, "limits/gap": 1e-4}, {"limits/solutions": 1}),
    "gurobi": _Dialect("TimeLimit", {"NonConvex": 2, "DualReductions": 0}, {"SolutionLimit": 1}),
    "baron": _Dialect("MaxTime", {}, {"FirstFeas": 1}),
    "ipopt": _Dialect("max_cpu_time"),
}
# Solvers that are linear or need convex constraints, and one interface that passes only linear models.
_UNFIT = re.compile(r"(appsi_)?(cbc|cplex|glpk|highs|mosek)(_direct|_persistent)?|gurobi_direct_v2")
_SCIP = ("scip_direct", "scip_persistent")
_LIMITS = ("maxTimeLimit", "maxIterations", "maxEvaluations", "userInterrupt", "resourceInterrupt")
# Pyomo hands a global solver no starting point, so bounds keep it within this many p.u. of the start's voltages.
_NEARBY = 0.2
# One solve leaves most of the time for those that follow.
_SHARE = 1 / 3


@frozen
class Pyomo(Backend):
    """`solver` is a name that Pyomo's `SolverFactory` knows, and `options` are that solver's own.

    In a run with no time limit, a global solver gets `time_limit` seconds for each step. A time limit among the
    `options` holds too, and replaces that default.
    """

    formulation: ClassVar[Literal["polar", "qcqp"]] = "qcqp"
    solver: str = "scip_direct"
    time_limit: float = field(default=DEFAULT_SECONDS, kw_only=True)
    options: tuple[tuple[str, Any], ...] = field(default=(), converter=as_pairs, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.solver, str) or not self.solver:
            raise InputError(f'backend "pyomo": the solver is {self.solver!r}; give its name, such as "scip_direct"')
        refuse(faulty_options(self))
        if not self.time_limit:
            raise InputError(f'backend "{self.name}": time_limit is 0; give a number of seconds above 0')

    @property
    def name(self) -> str:
        return f"pyomo:{self.solver}"

    @property
    def global_solver(self) -> str | None:
        return None if self._dialect().first_point is None else self.solver

    def missing(self) -> str | None:
        if reason := pyomo_missing():
            return reason
        if _UNFIT.fullmatch(self.solver):
            return f"{self.solver} takes no nonconvex quadratic constraints, which AC power flow needs; {self._other()}"
        try:
            with self._driver() as driver:
                if not driver.available(exception_flag=True):
                    return self._absence("it is not available")
        except Exception as error:  # Each of Pyomo's interfaces fails in its own way.
            return self._absence(_reason(error))
        return None

    def describe(self) -> str:
        return f"Pyomo {version('pyomo')} with {self.solver}; pyomo:NAME picks another solver"

    def solve(self, program: Qcqp, budget: Budget) -> Solution:
        """A global solver stops at its first point that is a local optimum, looking near the start first."""
        first_point = self._dialect().first_point
        if first_point is None:
            return evolve(self._run(Translation(program, "study"), budget, budget.left(), {}), bound=None)
        seconds = budget.left() * _SHARE if math.isfinite(budget.seconds) else self._allowed()
        seconds = min(seconds, own_seconds(self.options, self._dialect().seconds) or math.inf)
        deadline, best, found = time.perf_counter() + seconds, None, None
        for radius, share, options in ((_NEARBY, 0.5, first_point), (math.inf, 1.0, first_point), (math.inf, 1.0, {})):
            left = share * (deadline - time.perf_counter())
            if left <= 0 or budget.spent():
                break
            found = self._run(_within(program, radius), budget, left, options)
            best = best_of(program, [best, found.x])
            if best is not None and (
                (found.outcome == "optimal" and radius == math.inf) or is_stationary(program, best)
            ):
                return Solution("optimal", best, found.message)
            if found.outcome == "infeasible" and radius == math.inf:
                break
        if best is None and not budget.spent():
            if found is not None and found.outcome in ("infeasible", "failed"):
                return Solution(found.outcome, None, found.message)
            return Solution("infeasible", None, f"{self.solver} found no feasible point within {seconds:.3g} s")
        return Solution("stopped", best, f"{self.solver} used its {seconds:.3g} s")

    def search(self, program: Qcqp, budget: Budget) -> Solution | None:
        started, seconds = time.perf_counter(), search_seconds(budget, self._allowed())
        if self._dialect().first_point is None or seconds <= 0:
            return None
        translation = Translation(program, "study")
        for k, terms in enumerate(program.implied(program.start) or ()):
            translation.constraint(Name("implied", "", k), terms, 0.0, math.inf)
        found = self._run(translation, budget, seconds - (time.perf_counter() - started), {})
        best = best_of(program, [program.start, found.x])
        return evolve(found, x=best, bound=bound_below(program, found.bound, best))

    def _run(self, translation: Translation, budget: Budget, seconds: float, extra: Mapping[str, Any]) -> Solution:
        from pyomo.contrib.solver.common.base import SolverBase
        from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

        dialect, model = self._dialect(), translation.model
        given = {name.lower() for name, _ in self.options}
        options = {name: value for name, value in {**dialect.always, **extra}.items() if name.lower() not in given}
        options, arguments, own = options | dict(self.options), {}, own_seconds(self.options, dialect.seconds)
        if math.isfinite(seconds) and dialect.seconds is not None:
            options = {name: value for name, value in options.items() if name.lower() != dialect.seconds.lower()}
            seconds = seconds if own is None else min(seconds, own)
            options[dialect.seconds] = max(seconds, 1e-3)
        elif math.isfinite(seconds):
            arguments["timelimit"] = math.ceil(seconds)
        try:
            with self._driver() as driver:
                if isinstance(driver, PersistentSolver):
                    driver.set_instance(model)
                results = driver.solve(model, load_solutions=False, options=options, **arguments)
                ended = str(results.solver.termination_condition)
                if solved := len(results.solution) > 0:
                    # Pyomo loads no point from a run that a limit ended, but every point is checked here anyway.
                    results.solver.status = translation.pyomo.SolverStatus.ok
                    model.solutions.load_from(results)
        except Exception as error:  # Each of Pyomo's interfaces fails in its own way.
            raise BackendError(f'backend "{self.name}": {self._failure(error)}') from error
        budget.interrupted |= ended in ("userInterrupt", "resourceInterrupt")
        x = translation.point() if solved else None
        outcome = _outcome(ended, x is not None and translation.program.violation(x) <= FEASIBLE)
        # Pyomo's older interfaces give the last objective as the bound of any continuous problem.
        proves = isinstance(driver, SolverBase) and dialect.first_point is not None
        bound = (math.inf if ended == "infeasible" else results.problem.lower_bound) if proves else None
        return Solution(outcome, x, f"{self.solver} ended with {ended}", bound=bound)

    @contextmanager
    def _driver(self) -> Iterator[Any]:
        import pyomo.environ

        # Left alone, these two use Gurobi's default environment, which keeps its licence until Python exits.
        managed = {"manage_env": True} if self.solver in ("gurobi_direct", "gurobi_persistent") else {}
        with _quiet():
            driver = pyomo.environ.SolverFactory(self.solver, **managed)
            with closing(driver) if managed else nullcontext():
                yield driver

    def _absence(self, reason: str) -> str:
        """Why Pyomo cannot start the solver. It takes a name that it does not know for an AMPL solver's executable."""
        from pyomo.opt import SolverFactory

        name = self.solver.partition(":")[0]
        if name in _SCIP and name not in SolverFactory:
            return f"Pyomo {version('pyomo')} has no {name}; pip install --upgrade pyomo"
        if name in _SCIP:
            return f"PySCIPOpt is not installed, or is too old; {install_line('pyomo')}"
        if name not in SolverFactory:
            fit = [known for known in SolverFactory if _family(known) and not _UNFIT.fullmatch(known)]
            return (
                f"Pyomo has no solver {name!r}, and finds no AMPL executable of that name on the PATH; "
                + suggestion(name, sorted(known for known in fit if not known.startswith("_")))
            )
        if name in ("scip", "ipopt", "ipopt_v2", "appsi_ipopt"):
            program, extra = ("scip", "pyomo") if name == "scip" else ("ipopt", "ipopt-wheels")
            return (
                f"Pyomo's {name} runs the executable {program}, which the extra {extra} does not bring; "
                f"put it on the PATH, or {self._other()}"
            )
        return f"Pyomo cannot start {name} ({reason}); see Pyomo's manual for what it needs, or {self._other()}"

    def _failure(self, error: Exception) -> str:
        """The solver's own words, and only such advice as fits them."""
        reason = _reason(error)
        if "licen" in reason.lower():
            way_out = "use a licence that covers this study"
        elif self.options:
            way_out = f"check the options {dict(self.options)} against its manual"
        elif _family(self.solver) is None:
            way_out = "check that it takes nonconvex quadratic constraints"
        else:
            way_out = "check its installation"
        return f"the solver failed ({reason}); {way_out}, or {self._other()}"

    def _other(self) -> str:
        """The nearest backend that works from pip's packages alone."""
        if self.solver in _SCIP:
            return 'use backend="extended"'
        family = _family(self.solver)
        return f'use backend="{family if family in ("ipopt", "gurobi") else "pyomo:scip_direct"}"'

    def _allowed(self) -> float:
        return allowed_seconds(self.time_limit, own_seconds(self.options, self._dialect().seconds))

    def _dialect(self) -> _Dialect:
        return _DIALECTS.get(_family(self.solver) or "", _Dialect())


def _family(solver: str) -> str | None:
    """SciPy's solvers are no SCIP."""
    return next((family for family in _DIALECTS if re.search(f"{family}(?!y)", solver.lower())), None)


def _reason(error: Exception) -> str:
    return " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__


def _within(program: Qcqp, radius: float) -> Translation:
    translation = Translation(program, "study")
    if math.isfinite(radius):
        lower, upper = (np.clip(program.start + step, program.lower, program.upper) for step in (-radius, radius))
        for name, variable, *bounds in zip(program.names, translation.x, lower.tolist(), upper.tolist(), strict=True):
            if name.kind in ("v_re", "v_im"):
                variable.bounds = bounds
    return translation


def _outcome(ended: str, feasible: bool) -> Literal["optimal", "infeasible", "stopped", "failed"]:
    if ended in ("optimal", "locallyOptimal", "globallyOptimal"):
        return "optimal" if feasible else "failed"
    if ended == "infeasible":
        return "infeasible"
    return "stopped" if ended in _LIMITS else "failed"


@contextmanager
def _quiet() -> Iterator[None]:
    """Pyomo and its solvers write to standard output, which belongs to the results."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with redirect_stdout(io.StringIO()):
            yield
    finally:
        logger.setLevel(level)
