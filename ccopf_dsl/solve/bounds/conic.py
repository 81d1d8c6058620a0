"""Hands a cone program to Clarabel."""

import math
from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from ccopf_dsl.arrays import Floats
from ccopf_dsl.formulate.relaxation.cones import ConeProgram, Cones
from ccopf_dsl.solve.backend import Budget


@frozen(eq=False)
class Claim:
    """The solver's answer, not yet checked. `duality` derives a proven bound from its multipliers."""

    status: str
    objective: float
    scale: float
    """The largest price, in $/h per p.u."""
    multipliers: Floats
    """The dual variables of the cones, in $/h. For an infeasible program they are a Farkas certificate."""


def solve_cones(program: ConeProgram, budget: Budget, regularisation: float) -> Claim:
    import clarabel

    matrix, lower, upper = program.matrix.tocsc(), program.lower, program.upper
    used = (np.diff(matrix.indptr) > 0) | (program.price != 0) | (program.curvature != 0)
    free, fixed = np.flatnonzero(used & (lower != upper)), np.where(lower == upper, lower, 0.0)
    identity = sparse.eye_array(len(free), format="csr")
    edges = np.r_[-lower[free], upper[free]]
    box = sparse.vstack([identity, -identity], format="csr")[np.isfinite(edges)]
    cones = [*program.cones, Cones("nonnegative", 1, box.shape[0])]
    # The solver's tolerances suit prices near 1.
    scale = float((abs(program.price) + program.curvature)[free].max(initial=0.0)) or 1.0

    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.static_regularization_constant = regularisation
    solver = clarabel.DefaultSolver(
        sparse.diags_array(2 * program.curvature[free] / scale, format="csc"),
        program.price[free] / scale,
        -sparse.vstack([matrix[:, free], box], format="csc"),
        np.r_[program.offset + matrix @ fixed, edges[np.isfinite(edges)]],
        [cone for group in cones for cone in _translated(clarabel, group)],
        settings,
    )
    solver.set_termination_callback(lambda info: budget.spent())
    solution = solver.solve()
    constant = program.constant + program.price @ fixed + program.curvature @ fixed**2
    multipliers = scale * np.array(solution.z)[: len(program.offset)]
    return Claim(str(solution.status), float(constant + scale * solution.obj_val), scale, multipliers)


def _translated(clarabel: Any, cones: Cones) -> list[Any]:
    kind, size, number = cones
    if kind == "second_order":
        return [clarabel.SecondOrderConeT(size)] * number
    if kind == "semidefinite":
        return [clarabel.PSDTriangleConeT(math.isqrt(2 * size))] * number
    return [(clarabel.ZeroConeT if kind == "zero" else clarabel.NonnegativeConeT)(number)]
