"""A proven lower bound on a study's cost, from a convex relaxation."""

import math
from importlib.util import find_spec
from typing import Literal

from attrs import frozen

from ccopf_dsl.errors import install_line
from ccopf_dsl.formulate.form import ExtensiveForm
from ccopf_dsl.formulate.relaxation.cones import NoRelaxation
from ccopf_dsl.formulate.relaxation.program import relax
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.bounds.conic import Claim, solve_cones
from ccopf_dsl.solve.bounds.duality import proven_bound, proves_infeasible

# Clarabel's default comes first. A degenerate program that stalls with it often finishes with another value.
_REGULARISATIONS = (1e-8, 1e-6, 1e-10)
# A solve is accurate if the proven bound is within this share of the solver's own objective.
_ACCURACY = 1e-3


@frozen
class Certificate:
    bound: float | None
    """In $/h. Infinity proves that no point is feasible; None is no bound, and `note` says why."""
    note: str


def missing(kind: str) -> str | None:
    """A line that says how to install the conic solver; None if it is installed."""
    if find_spec("clarabel") is None:
        return f"the {kind.upper()} bound needs the conic solver Clarabel; {install_line('certify')}"
    return None


def lower_bound(form: ExtensiveForm, kind: Literal["soc", "sdp"], budget: Budget) -> Certificate:
    """A bound on the objective of a form with hard limits, valid whatever the solver's tolerance."""
    name = f"the {kind.upper()} relaxation"
    try:
        program = relax(form, kind)
    except NoRelaxation as reason:
        return Certificate(None, str(reason))
    status = ""
    for regularisation in _REGULARISATIONS:
        if budget.spent():
            break
        claim = solve_cones(program, budget, regularisation)
        if proves_infeasible(program, claim.multipliers):
            return Certificate(math.inf, f"{name} is infeasible, so it is proven that no secure dispatch exists")
        bound, status = proven_bound(program, claim.multipliers), claim.status
        if _accurate(claim, bound):
            return Certificate(bound, f"the bound is proven by {name}")
    if budget.spent():
        return Certificate(None, "it was interrupted" if budget.interrupted else "time ran out; raise the time limit")
    return Certificate(None, f"the solve was inaccurate (Clarabel: {status})" + ("; try soc" if kind == "sdp" else ""))


def _accurate(claim: Claim, bound: float) -> bool:
    # A cost near 0 gives no scale, so the cost of 0.01 p.u. at the largest price is added.
    size = abs(claim.objective) + 0.01 * claim.scale
    return claim.status in ("Solved", "AlmostSolved") and abs(claim.objective - bound) <= _ACCURACY * size
