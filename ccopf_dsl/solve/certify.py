"""A proven lower bound on a study's cost, from a convex relaxation."""

from importlib.util import find_spec
from typing import Literal

from attrs import frozen

from ccopf_dsl.formulate.stack import Stack
from ccopf_dsl.solve.backend import Budget


@frozen
class Certificate:
    bound: float | None
    """In $/h. Infinity proves that no point is feasible; None is no bound, and `note` says why."""
    note: str


def missing(kind: str) -> str | None:
    """What must be installed first, and how, in one line; None when ready."""
    if find_spec("clarabel") is None:
        return f"certify={kind!r} needs the conic solver Clarabel; run: pip install 'ccopf-dsl[certify]'"
    return None


def lower_bound(stack: Stack, kind: Literal["soc", "sdp"], budget: Budget) -> Certificate:
    """A bound on the objective of a stack with hard limits, valid whatever the solver's tolerance."""
    return Certificate(None, f"no bound: the {kind.upper()} relaxation is not built yet")
