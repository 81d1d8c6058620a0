"""The paper's QCQP: the extended network in rectangular voltages, V = e + jf."""

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Complexes, Floats
from ccopf_dsl.errors import InputError
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import base_state
from ccopf_dsl.formulate.additions import refuse_additions
from ccopf_dsl.formulate.form import NONE, ExtensiveForm
from ccopf_dsl.formulate.problem import whole_study
from ccopf_dsl.formulate.quadratic.equations import Equations
from ccopf_dsl.formulate.quadratic.qcqp import Functions, Qcqp, numbered
from ccopf_dsl.formulate.quadratic.quadratics import Quadratics, affine, constants, scaled, square, stacked
from ccopf_dsl.formulate.requirements.objective import need_data


class Rectangular(Qcqp):
    """The `Qcqp` of a form. Each row is scaled so that violating it by ε violates its physical limit by about ε p.u.

    It has the same feasible points and cost as the polar program. Only the violation of a soft angle limit is
    approximate: to 0.05% up to 30°, or to first order if the range is wider than 180°.
    """

    form: ExtensiveForm
    equations: Equations

    def __init__(self, form: ExtensiveForm, *, frugal: bool = True) -> None:
        """With `frugal`, the program has as few variables as possible. Otherwise every |V| is one, which is easier to
        read.
        """
        equations = Equations(form, frugal=frugal)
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
            start=coordinates.variables(form.completed(form.start)),
            warm=form.warm,
            names=numbered(coordinates.names),
            row_names=numbered(name for block in names for name in block),
        )
        object.__setattr__(self, "form", form)
        object.__setattr__(self, "equations", equations)

    def variables(self, columns: Floats) -> Floats:
        """The point of this program that corresponds to these values of the form's variables."""
        return self.equations.coordinates.variables(columns)

    def columns(self, x: Floats) -> Floats:
        """The values of the form's variables at a point of this program."""
        return self.equations.coordinates.columns(x)

    def duals(self, x: Floats, row_multipliers: Floats, bound_multipliers: Floats) -> None:
        """None: this program's constraints differ from the form's, so their multipliers are not the form's prices."""

    def implied(self, x: Floats) -> Functions:
        """Valid inequalities for a global solver.

        Such a solver relaxes each product separately, and without these its relaxation lets lines generate power and
        exceed their ratings.
        """
        voltage = self.equations.voltage @ np.append(x, 1.0)
        return stacked([*self._passive_branches(voltage), *self._rated_power(voltage)]).functions()

    def _passive_branches(self, at: Complexes) -> list[Quadratics]:
        """|V₁ − r·V₂|² ≥ 0 on each branch, which is a tangent plane of the second-order cone relaxation.

        It is given for two values of r: the turns ratio, and the present V₁/V₂.
        """
        form, voltage = self.form, self.equations.voltage
        ratio = np.concatenate([form.grid.ratio[variables.branch != NONE] for variables in form.states])
        f, t = form.ends.near[: len(ratio)], form.ends.far[: len(ratio)]
        idle, now = voltage[f] - scaled(ratio, voltage[t]), scaled(at[t], voltage[f]) - scaled(at[f], voltage[t])
        return [square(idle), square(now)]

    def _rated_power(self, at: Complexes) -> list[Quadratics]:
        """Tangents of each hard rating: the component of S in any direction is at most the largest |S| allowed.

        They are given for three directions: that of the present flow, +P and −P.
        """
        form, equations = self.form, self.equations
        hard = form.ratings.excess == NONE
        rated, most = form.ends.both(form.ratings.branch[hard]), np.tile(form.ratings.rating[hard], 2)
        most *= np.where(form.network.limits_current[rated], form.upper[form.buses.vm[form.ends.near[rated]]], 1.0)
        scale = form.network.current_scale[rated]
        most = np.divide(most, scale, out=np.full(len(most), np.inf), where=scale > 0)
        rated, most = rated[most < np.inf], most[most < np.inf]
        flows, cap = equations.power(rated), affine(constants(most, equations.coordinates.width))
        now = np.angle(form.ends[rated].at(abs(at), np.angle(at)).power())
        return [cap - (flows * direction).real for direction in (np.exp(-1j * now), 1.0, -1.0)]


def whole_qcqp(grid: Grid, *, frugal: bool = True) -> Rectangular:
    """A study as one QCQP with hard limits, for export. It holds every state that is not skipped."""
    refuse_additions(grid.study, "a QCQP file or model", takes=("objective", "controls", "shedding", "penalty"))
    return Rectangular(smooth_study(grid), frugal=frugal)


def smooth_study(grid: Grid) -> ExtensiveForm:
    """The extensive form of a whole study. Raises InputError if a coupling rule is piecewise, and so not one QCQP."""
    need_data(grid, base_state(grid))
    form = whole_study(grid)
    for state in (variables.state for variables in form.states[1:]):
        if state.coupling.piecewise:
            option = "voltage='switch'" if state.coupling.switching.any() else "a shared balance"
            raise InputError(
                f"outage {state.name}: {option} changes its equations at a limit, so the study is not one QCQP; "
                "export it with voltage='hold' or 'free' and balance='reference', or use `solve`, which takes any rule"
            )
    return form
