"""Ipopt, through cyipopt, with exact sparse first and second derivatives."""

import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
from attrs import field, frozen

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.errors import BackendError, install_line
from ccopf_dsl.formulate.nlp import Nlp
from ccopf_dsl.solve.backend import Backend, Budget, Solution

from .reduced import ACCEPTABLE, ALLOWANCE, Outcome, Reduced

Option = str | int | float

_DEFAULTS: dict[str, Option] = {
    "print_level": 0,
    "sb": "yes",
    # Or a file ipopt.opt in the working folder would override every option, the user's too.
    "option_file_name": "",
    "max_iter": 1000,
    "tol": 1e-8,
    # Most programs with every outage held hard have no solution, and Ipopt should say so early.
    "expect_infeasible_problem": "yes",
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": ACCEPTABLE,
    # `Reduced` has relaxed the bounds already, by amounts that the power balance can bear.
    "bound_relax_factor": 0.0,
}
_WARM: dict[str, Option] = {"mu_init": 1e-3, "bound_push": 1e-4, "bound_frac": 1e-3}
_OUTCOMES: dict[int, Outcome] = {
    0: "optimal",  # Solve_Succeeded
    1: "optimal",  # Solved_To_Acceptable_Level
    2: "infeasible",  # Infeasible_Problem_Detected
    5: "stopped",  # User_Requested_Stop
    6: "optimal",  # Feasible_Point_Found
    -1: "stopped",  # Maximum_Iterations_Exceeded
    -4: "stopped",  # Maximum_CpuTime_Exceeded
    -5: "stopped",  # Maximum_WallTime_Exceeded
}
_INVALID_OPTION = -12
_INTEGER_OPTION = re.compile(
    r"(iters?|iter_max|levels?|msglvl|steps|trigger|resets|soc_method|max_soc|variables|history|skipping|index|order"
    r"|size|amalgamation|flag|[ln]page|maxstore|nemin|fill|corrections|percent|scaling)$"
)
"""Ipopt cannot be asked for an option's type, and prints a complaint about a wrong one, so the name is the guide."""


@frozen
class Ipopt(Backend):
    """`options` are Ipopt's own: `Ipopt({"linear_solver": "ma57", "max_cpu_time": 10})`.

    An options file is read only if `option_file_name` names it.
    """

    formulation: ClassVar[Literal["polar", "qcqp"]] = "polar"
    options: Mapping[str, Option] = field(factory=dict, hash=False)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.options, Mapping):
            raise BackendError(f'backend "ipopt": give options as in Ipopt({{"tol": 1e-9}}), not as {self.options!r}')
        object.__setattr__(self, "options", dict(self.options))

    def missing(self) -> str | None:
        try:
            import cyipopt  # noqa: F401
        except (ImportError, OSError) as error:
            if not (isinstance(error, ModuleNotFoundError) and error.name == "cyipopt"):
                reason = " ".join(str(error).split())
                return f'cyipopt cannot be loaded ({reason}); reinstall it, or use backend="extended"'
            return f'needs cyipopt; {install_line("ipopt-wheels")}, or ".[ipopt]" if you have Ipopt'
        return None

    def describe(self) -> str:
        import cyipopt

        return f"Ipopt {'.'.join(map(str, cyipopt.IPOPT_VERSION))}, cyipopt {cyipopt.__version__}"

    def solve(self, program: Nlp, budget: Budget) -> Solution:
        if lacking := self.missing():
            raise BackendError(f'backend "ipopt" {lacking}')
        reduced = Reduced(program)
        if settled := reduced.settled():
            return settled
        calls = _Callbacks(reduced, budget)
        # Ipopt refuses more equalities than variables, and with as many it ignores the objective.
        crowded = np.count_nonzero(reduced.row_lower == reduced.row_upper) >= len(reduced.start)
        solution = self._run(calls, _WARM if program.warm else {}, widened=bool(crowded))
        if solution.outcome == "failed":
            solution = self._run(calls, {"mu_strategy": "adaptive"}, widened=True)
        return solution

    def _run(self, calls: "_Callbacks", tuning: dict[str, Option], *, widened: bool) -> Solution:
        """One run of Ipopt. `widened` turns equalities into narrow ranges, which may depend on each other."""
        import cyipopt

        reduced = calls.reduced
        allowance = widened * 5 * ALLOWANCE * (reduced.row_lower == reduced.row_upper)
        problem = cyipopt.Problem(
            n=len(reduced.start),
            m=len(allowance),
            problem_obj=calls,
            lb=reduced.lower,
            ub=reduced.upper,
            cl=reduced.row_lower - allowance,
            cu=reduced.row_upper + allowance,
        )
        # Ipopt scales by the steepest slope, so beside a large penalty its own test would pass a poor cost.
        accuracy = {"compl_inf_tol": float(np.clip(1e-7 * abs(reduced.objective(reduced.start)), 1e-6, 1e-4))}
        for name, value in {**_DEFAULTS, **accuracy, **tuning, **self.options}.items():
            _set_option(problem, name, value)
        with np.errstate(all="ignore"):
            x, info = problem.solve(reduced.start)
        if info["status"] == _INVALID_OPTION:
            raise BackendError(f'backend "ipopt": this build of Ipopt cannot run with the options {self.options}')
        outcome = _OUTCOMES.get(info["status"], "failed")
        duals = (info["mult_g"], info["mult_x_U"] - info["mult_x_L"]) if outcome == "optimal" else None
        x = x if np.isfinite(x).all() else reduced.start
        return reduced.solution(outcome, x, f"Ipopt: {info['status_msg'].decode()}", calls.iterations, duals)


def _set_option(problem: Any, name: str, value: object) -> None:
    """cyipopt takes an option's type from the value's exact class, and Ipopt converts nothing."""
    forms = [value]
    if isinstance(value, bool | np.bool_):
        forms = ["yes" if value else "no"]
    elif isinstance(value, Real):
        number = float(value)
        forms = [number, int(number)] if number.is_integer() else [number]
        if _INTEGER_OPTION.search(str(name)):
            forms.reverse()
    for form in forms:
        with suppress(TypeError, ValueError, OverflowError):
            problem.add_option(name, form)
            return
    raise BackendError(
        f'backend "ipopt": Ipopt does not accept the option {name}={value!r}; see its list of options and their ranges'
    )


class _Callbacks:
    """A program under the names that cyipopt looks for."""

    def __init__(self, reduced: Reduced, budget: Budget) -> None:
        self.reduced, self._budget, self.iterations = reduced, budget, 0
        self.objective, self.gradient = reduced.objective, reduced.gradient
        self.constraints, self.jacobian = reduced.constraints, reduced.jacobian

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self.reduced.jacobian_pattern

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self.reduced.hessian_pattern

    def hessian(self, x: Floats, multipliers: Floats, weight: float) -> Floats:
        return self.reduced.hessian(x, multipliers, weight)

    def intermediate(self, _mode: int, iteration: int, *_: Any) -> bool:
        self.iterations += iteration > 0
        return not self._budget.spent()
