"""What the global solvers have in common: their options, how long they search, and what of an answer to keep."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.values import need_numbers
from ccopf_dsl.errors import InputError
from ccopf_dsl.formulate.quadratic.qcqp import Qcqp
from ccopf_dsl.solve.backend import Budget

FEASIBLE = 2e-6
"""How far a point may pass a row: well inside the check's tolerance."""
_EXACT, _BINDING = 5e-8, 1e-5
# Solvers write infinity as a large number.
_UNBOUNDED = 1e19
_LARGEST_DENSE = 2000
DEFAULT_SECONDS = 10.0


def search_seconds(budget: Budget, default: float) -> float:
    """The rest of a finite budget, less a little for refining, pricing and checking the point; else `default`."""
    if not math.isfinite(budget.seconds):
        return default
    return budget.left() - min(0.25 + 0.02 * budget.seconds, 2.0)


def own_seconds(options: Iterable[tuple[str, Any]], name: str | None) -> float | None:
    """The time limit among a user's options, where the solver calls it `name`. Most solvers ignore letter case."""
    for given, value in options:
        if name is not None and given.lower() == name.lower():
            try:
                return float(value)
            except (TypeError, ValueError):
                raise InputError(f"the solver's option {given} is {value!r}; give a number of seconds") from None
    return None


def allowed_seconds(time_limit: float, own: float | None) -> float:
    """For a run with no limit. The solver's `own` option replaces the default; of two limits, the shorter holds."""
    if own is None:
        return time_limit
    return own if time_limit == DEFAULT_SECONDS else min(own, time_limit)


def best_of(program: Qcqp, points: Iterable[Floats | None]) -> Floats | None:
    """The cheapest feasible point. Where ties are tight, a little slack buys a lot, so no point may win by that."""
    best, least, allowed = None, math.inf, FEASIBLE
    for x in points:
        if x is not None and (violation := program.violation(x)) <= allowed:
            cost = program.objective(x)
            if cost + 1e-5 * (1 + abs(cost)) < least:
                best, least, allowed = x, cost, max(violation, _EXACT)
    return best


def bound_below(program: Qcqp, bound: float | None, best: Floats | None) -> float | None:
    """A solver's bound, unless it is none at all or a feasible point refutes it by more than tolerances."""
    if bound is None or not bound > -_UNBOUNDED:
        return None
    if best is None:
        return bound if bound < _UNBOUNDED else math.inf
    cost = program.objective(best)
    return min(bound, cost) if bound <= cost + 1e-4 * (1 + abs(cost)) else None


def is_stationary(program: Qcqp, x: Floats) -> bool:
    """Whether the limits that bind at `x` balance the slope of the cost, as they do at a local optimum."""
    from scipy.optimize import nnls

    if len(x) > _LARGEST_DENSE:
        return False
    values, slope = np.r_[program.rows(x), x], program.cost.jacobian(x).toarray()[0]
    normals = np.vstack([program.rows.jacobian(x).toarray(), np.eye(len(x))])
    at_upper = values >= np.r_[program.row_upper, program.upper] - _BINDING
    at_lower = values <= np.r_[program.row_lower, program.lower] + _BINDING
    try:
        residual = nnls(np.vstack([normals[at_upper], -normals[at_lower], np.zeros(len(x))]).T, -slope)[1]
    except RuntimeError:
        return False
    return bool(residual <= 1e-4 * (1 + np.linalg.norm(slope)))


def as_pairs(given: Any) -> Any:
    return tuple(given.items()) if isinstance(given, Mapping) else given


def faulty_options(backend: Any) -> Iterator[str]:
    """What is wrong with a backend's `time_limit` and `options`."""
    owner, options = f'backend "{backend.name}"', backend.options
    if backend.time_limit != math.inf:
        yield from need_numbers(owner, 0, time_limit=backend.time_limit)
    if not isinstance(options, tuple) or not all(isinstance(o, tuple) and isinstance(o[0], str) for o in options):
        yield f"{owner}: options is {options!r}; give a mapping from the solver's option names to values"
