"""The power that leaks through the paper's tie lines at the optimum of an extended network."""

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from ccopf_dsl.describe.description import Description
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.blocks.linear import LinearRows
from ccopf_dsl.formulate.exports.extended_network import QUANTITIES, ExtendedNetwork
from ccopf_dsl.formulate.form import NONE
from ccopf_dsl.formulate.problem import whole_study
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.optimiser import Attempt, Optimiser
from ccopf_dsl.solve.registry import BUILT_IN, usable_backend


@frozen
class Leak:
    """`str` of it is a line for the user."""

    cost: float | None
    """The local optimum with the tie lines, in $/h; None if none was found."""
    powers: tuple[tuple[str, complex], ...] = ()
    """For each tie line: its state, and the MW + j·MVAr that it takes from the base state."""

    def __str__(self) -> str:
        if self.cost is None:
            return "no optimum of the extended network was found, so the leak through its tie lines is unknown"
        if not self.powers:
            return "the study has no outage, so there is no tie line"
        state, power = max(self.powers, key=lambda leak: abs(leak[1]))
        total = sum(abs(leak) for _, leak in self.powers)
        return (
            f"at the optimum ({self.cost:.2f} $/h) the tie lines leak {total:.3g} MVA in all; "
            f"the one to {state} takes most: {power.real:.3g} MW and {power.imag:.3g} MVAr from the base state"
        )


def tie_line_leak(extended: ExtendedNetwork) -> Leak:
    attempt = optimum(extended, Budget())
    if not attempt.converged:
        return Leak(None)
    form, branches = attempt.form, extended.network.branches
    ties = np.arange(len(branches) - extended.tie_lines, len(branches))
    ends = form.ends[form.states[0].branch[ties]]
    powers = ends.at(attempt.x[form.buses.vm], attempt.x[form.buses.va]).power() * extended.network.base_mva
    return Leak(attempt.objective, tuple((branches[k].name, complex(s)) for k, s in zip(ties, powers, strict=True)))


def optimum(extended: ExtendedNetwork, budget: Budget) -> Attempt:
    """The plain OPF of the extended network with its linear constraints, as MATPOWER would pose it."""
    form = whole_study(Grid.of(Description(extended.network, flow_limit=extended.flow_limit), own_base=True))
    columns = np.concatenate([form.states[0][quantity] for quantity in QUANTITIES])
    present = np.flatnonzero(columns != NONE)
    moved = sparse.csr_array((np.ones(len(present)), (present, columns[present])), (len(columns), len(form.lower)))
    # A copy whose angles are tied has no reference, and must not be given one.
    free = np.isin(np.arange(len(form.lower)), form.states[0]["va"][~extended.network.tables.buses.flags("reference")])
    rows = LinearRows(
        form.network,
        matrix=sparse.vstack([form.rows.matrix, extended.rows @ moved], format="csr"),
        lower=np.r_[form.rows.lower, extended.lower],
        upper=np.r_[form.rows.upper, extended.upper],
        excess=np.full(len(form.rows.lower) + len(extended.lower), NONE),
    )
    lower, upper = np.where(free, -np.inf, form.lower), np.where(free, np.inf, form.upper)
    form = evolve(form, lower=lower, upper=upper, blocks=form.blocks | {rows.name: rows})
    return Optimiser(usable_backend(BUILT_IN), budget, tolerance=1e-5).run(form)
