"""The built-in solver: a sparse primal-dual interior-point method."""

from typing import ClassVar, Literal

import numpy as np
from attrs import frozen

from ccopf_dsl.errors import refuse
from ccopf_dsl.formulate.nlp import Nlp
from ccopf_dsl.solve.backend import Backend, Budget, Solution

from ..reduced import Reduced
from .phases import InteriorPointSolve


@frozen(kw_only=True)
class Extended(Backend):
    """`tolerance` is the relative accuracy of the cost; constraints hold to half of it, in p.u."""

    formulation: ClassVar[Literal["polar", "qcqp"]] = "polar"
    tolerance: float = 1e-7
    max_iterations: int = 1000

    def __attrs_post_init__(self) -> None:
        findings = []
        if not (isinstance(self.tolerance, float) and 0 < self.tolerance < 1):
            findings.append(f'backend "extended": tolerance is {self.tolerance!r}; give a number between 0 and 1')
        if not (isinstance(self.max_iterations, int) and self.max_iterations > 0):
            findings.append(f'backend "extended": max_iterations is {self.max_iterations!r}; give a positive integer')
        refuse(findings)

    def describe(self) -> str:
        return "built-in interior-point method"

    def solve(self, program: Nlp, budget: Budget) -> Solution:
        # A trial point may overflow; the line search then rejects it.
        with np.errstate(all="ignore"):
            reduced = Reduced(program)
            return reduced.settled() or InteriorPointSolve(reduced, budget, self.tolerance, self.max_iterations).solve()
