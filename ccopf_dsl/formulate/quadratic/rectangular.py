"""The paper's QCQP: the extended network in rectangular voltages, V = e + jf."""

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Complexes, Floats
from ccopf_dsl.errors import InputError
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import base_state
from ccopf_dsl.formulate.builder import whole_study
from ccopf_dsl.formulate.objective import need_costs
from ccopf_dsl.formulate.quadratic.equations import Equations, power
from ccopf_dsl.formulate.quadratic.qcqp import Functions, Qcqp, numbered
from ccopf_dsl.formulate.quadratic.quadratics import Quadratics, affine, constants, scaled, square, stacked
from ccopf_dsl.formulate.stack import NONE, Stack


class Rectangular(Qcqp):
    """The `Qcqp` of a stack. Rows are scaled so that passing one by ε passes its limit by about ε p.u.

    It has the feasible points and the cost of the polar program. Only the excess over a soft angle
    limit is approximate: to 0.05% up to 30°, or to first order if the range is wider than 180°.
    """

    stack: Stack
    equations: Equations

    def __init__(self, stack: Stack, *, frugal: bool = True) -> None:
        """Unless `frugal`, every |V| is a variable, which reads better."""
        equations = Equations(stack, frugal=frugal)
        coordinates = equations.coordinates
        parts, lowers, uppers, names = zip(*equations.constraints(), strict=True)
        rows = stacked(parts).functions()
        lower, upper = coordinates.bounds()
        super().__init__(
            cost=equations.cost().functions(),
            rows=evolve(rows, constant=np.zeros(len(rows))),
            row_lower=np.concatenate(lowers) - rows.constant,
            row_upper=np.concatenate(uppers) - rows.constant,
            lower=lower,
            upper=upper,
            start=coordinates.variables(stack.start),
            warm=stack.warm,
            names=numbered(coordinates.names),
            row_names=numbered(name for block in names for name in block),
        )
        object.__setattr__(self, "stack", stack)
        object.__setattr__(self, "equations", equations)

    def variables(self, columns: Floats) -> Floats:
        """The point of this program at the stack's columns."""
        return self.equations.coordinates.variables(columns)

    def columns(self, x: Floats) -> Floats:
        """The stack's columns at a point of this program."""
        return self.equations.coordinates.columns(x)

    def implied(self, x: Floats) -> Functions:
        """A solver that relaxes each product on its own lets lines generate power and pass their ratings."""
        voltage = self.equations.voltage @ np.append(x, 1.0)
        return stacked([*self._passive_branches(voltage), *self._rated_power(voltage)]).functions()

    def _passive_branches(self, at: Complexes) -> list[Quadratics]:
        """|V₁ − r·V₂|² where r is the turns ratio, and where r is V₁/V₂ now: two tangents of the SOC relaxation."""
        stack, voltage = self.stack, self.equations.voltage
        ratio = np.concatenate([stack.grid.ratio[copy.branch != NONE] for copy in stack.copies])
        f, t = stack.ends.near[: len(ratio)], stack.ends.far[: len(ratio)]
        idle, now = voltage[f] - scaled(ratio, voltage[t]), scaled(at[t], voltage[f]) - scaled(at[f], voltage[t])
        return [square(idle), square(now)]

    def _rated_power(self, at: Complexes) -> list[Quadratics]:
        """The most |S| that a hard rating allows, less the part of S along its present direction, and along ±P."""
        stack, equations = self.stack, self.equations
        hard = stack.ratings.excess == NONE
        ends, most = stack.ends[stack.ends.both(stack.ratings.branch[hard])], np.tile(stack.ratings.rating[hard], 2)
        if stack.limits_current:
            most = most * stack.upper[stack.buses.vm[ends.near]]
        ends, most = ends[np.flatnonzero(most < np.inf)], most[most < np.inf]
        flows, cap = power(ends, equations.voltage), affine(constants(most, equations.coordinates.width))
        now = np.angle(ends.at(abs(at), np.angle(at)).power())
        return [cap - (flows * direction).real for direction in (np.exp(-1j * now), 1.0, -1.0)]


def whole_qcqp(grid: Grid, *, frugal: bool = True) -> Rectangular:
    """A study as one QCQP with hard limits, for export. It holds every state that is not skipped."""
    return Rectangular(smooth_study(grid), frugal=frugal)


def smooth_study(grid: Grid) -> Stack:
    """The stack of a whole study; raises InputError if that would leave a tie out."""
    need_costs(grid, base_state(grid))
    stack = whole_study(grid)
    for state in (copy.state for copy in stack.copies[1:]):
        if state.tied.piecewise:
            option = "voltage='switch'" if state.tied.switching.any() else "a shared balance"
            raise InputError(
                f"outage {state.name}: {option} changes its equations at a limit, so the study is not one QCQP; "
                "export it with voltage='hold' or 'free' and balance='reference', or use `solve`, which takes any rule"
            )
    return stack
