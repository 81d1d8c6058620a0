"""A study as a Pyomo model for users to extend, and the operating points that a solved model holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.describe.values import is_number
from ccopf_dsl.errors import InputError
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.formulate.additions import refuse_additions
from ccopf_dsl.formulate.exports.pyomo_model import Translation
from ccopf_dsl.formulate.form import NONE, StateVariables
from ccopf_dsl.formulate.quadratic.naming import named
from ccopf_dsl.formulate.quadratic.phasors import unwrapped
from ccopf_dsl.formulate.quadratic.qcqp import Name
from ccopf_dsl.formulate.quadratic.quadratics import affine
from ccopf_dsl.formulate.quadratic.rectangular import Rectangular, smooth_study, whole_qcqp

_POWERS = [f"{quantity}{end}" for quantity in "pq" for end in ("", "_dc_from", "_dc_to")]


def study_model(grid: Grid) -> Any:
    """The whole study's QCQP, with powers in MW and MVAr, and every quantity of every state under its own name."""
    _admit(grid)
    program = whole_qcqp(grid, frugal=False)
    scales = dict.fromkeys([*_POWERS, "metered_from", "metered_to"], grid.base_mva)
    translation = Translation(program, grid.study.network.name, scales)
    model, pyomo, tables = translation.model, translation.pyomo, grid.study.network.tables
    model.states = pyomo.Set(initialize=[variables.state.name for variables in program.form.states])
    for table in (tables.buses, tables.branches, tables.generators):
        model.add_component(table.name, pyomo.Set(initialize=table.ids, dimen=1))
    _spell_out(translation, program, scales)
    _add_flows(translation, program)
    return model


def model_points(grid: Grid, model: Any) -> list[Point]:
    """Each state's operating point, read from a solved model that `study_model` made.

    Every state is read from its own variables, so the check notices if the user has removed a coupling constraint.
    """
    if not hasattr(model, "component"):
        raise InputError(f"from_pyomo: {model!r} is not a Pyomo model; give the one that to_pyomo() returned")
    _admit(grid)
    points: list[Point] = []
    for variables in smooth_study(grid).states:
        voltage = _read(grid, model, variables, "v_re") + 1j * _read(grid, model, variables, "v_im")
        p, q = (np.nan_to_num(_read(grid, model, variables, kind)) / grid.base_mva for kind in "pq")
        angle, anchors, closed = (
            np.angle(voltage),
            variables.state.energised.anchors,
            np.flatnonzero(variables.state.closed),
        )
        wanted = (points[0] if points else grid.set_points()).va[anchors]
        angle[anchors] += 2 * np.pi * np.round((wanted - angle[anchors]) / (2 * np.pi))
        angle = unwrapped(grid, angle, anchors, closed, grid.topology.f[closed], grid.topology.t[closed])
        points.append(Point(abs(voltage), angle, p, q))
    return points


def _admit(grid: Grid) -> None:
    refuse_additions(grid.study, "a Pyomo model", takes=("objective", "penalty"))


def _read(grid: Grid, model: Any, variables: StateVariables, kind: str) -> Floats:
    """One quantity of a state in file order, with NaN for what is dead or out."""
    values = np.full(len(variables["p"] if kind in ("p", "q") else variables["vm"]), np.nan)
    for position, name in _names(grid, variables, kind):
        component, index = model.component(name.kind), (name.state, name.element)
        if component is None or index not in component:
            raise InputError(f"from_pyomo: the model has no {name}; give the one that this study's to_pyomo() returned")
        if not is_number(value := component[index].value):
            raise InputError(f"from_pyomo: {name} is {value!r}; solve the model and load its solution first")
        values[position] = value
    return values


def _names(grid: Grid, variables: StateVariables, kind: str) -> Iterator[tuple[int, Name]]:
    table, columns = ("units", variables["p"]) if kind in ("p", "q") else ("buses", variables["vm"])
    for position in np.flatnonzero(columns != NONE).tolist():
        yield position, named(grid, kind, variables.state.name, table, position)


def _spell_out(translation: Translation, program: Rectangular, scales: dict[str, float]) -> None:
    """Add a Pyomo variable for each quantity that the program fixes, or shares with another state, so users find it."""
    form, equations, known = program.form, program.equations, set(program.names)
    for variables in form.states:
        voltage = affine(equations.voltage[variables.bus[variables.bus != NONE]])
        columns = {"p": variables["p"], "q": variables["q"], "vm": variables["vm"]}
        forms = {kind: affine(equations.column[at[at != NONE]]) for kind, at in columns.items()}
        for kind, quadratics in (forms | {"v_re": voltage.real, "v_im": voltage.imag}).items():
            functions, names = quadratics.functions(), _names(form.grid, variables, kind)
            for (_, name), terms, start in zip(names, functions, functions(program.start), strict=True):
                if name not in known:
                    scale = scales.get(name.kind, 1.0)
                    variable = translation.variable(name, -np.inf, np.inf, start * scale)
                    held = name._replace(kind=f"held_{name.kind}")
                    translation.put(
                        held, translation.pyomo.Constraint, variable == translation.expression(terms, scale)
                    )


def _add_flows(translation: Translation, program: Rectangular) -> None:
    """Named expressions for the power that enters each branch end."""
    equations = program.equations
    flows = equations.power(np.arange(len(program.form.ends)))
    for quantity, part in (("p", flows.real), ("q", flows.imag)):
        for end, terms in zip(equations.naming.ends, part.functions(), strict=True):
            flow = translation.expression(terms, program.form.grid.base_mva)
            translation.put(end._replace(kind=f"{quantity}_{end.kind}"), translation.pyomo.Expression, flow)
