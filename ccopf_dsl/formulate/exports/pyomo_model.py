"""A QCQP as a Pyomo model: one indexed component for each kind of variable and row."""

import importlib.util
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats
from ccopf_dsl.errors import BackendError, install_line
from ccopf_dsl.formulate.quadratic.qcqp import Name, Qcqp, Terms

# A row without variables is a condition on the data alone. It counts as met to within this rounding error.
_ROUNDING = 1e-8


def pyomo_missing() -> str | None:
    return None if importlib.util.find_spec("pyomo") else f"Pyomo is not installed; {install_line('pyomo')}"


class Translation:
    """Builds `model`, the program in Pyomo.

    `scales` changes units: a model's variable of such a kind is the program's variable times that factor.
    """

    def __init__(self, program: Qcqp, title: str, scales: Mapping[str, float] | None = None) -> None:
        if reason := pyomo_missing():
            raise BackendError(reason)
        import pyomo.environ

        self.pyomo: Any = pyomo.environ
        self.program, self.model = program, self.pyomo.ConcreteModel(name=title)
        self._scales = [(scales or {}).get(name.kind, 1.0) for name in program.names]
        bounds = (array * self._scales for array in (program.lower, program.upper, program.start))
        self.x = [self.variable(*each) for each in zip(program.names, *bounds, strict=True)]
        self.model.cost = self.pyomo.Objective(expr=self.expression(next(iter(program.cost))))
        for name, terms, lower, upper in zip(
            program.row_names, program.rows, program.row_lower.tolist(), program.row_upper.tolist(), strict=True
        ):
            self.constraint(name, terms, lower, upper)

    def point(self) -> Floats:
        """The program's variables at the model's values."""
        return np.array([variable.value for variable in self.x], float) / np.array(self._scales)

    def variable(self, name: Name, lower: float, upper: float, value: float) -> Any:
        component, index = self._indexed(name, self.pyomo.Var, dense=False)
        variable = component[index]
        variable.bounds = _finite(lower), _finite(upper)
        variable.set_value(float(value), skip_validation=True)
        return variable

    def constraint(self, name: Name, terms: Terms, lower: float, upper: float) -> None:
        if terms.factor and -math.inf < lower < upper < math.inf:
            # Some solvers accept two-sided bounds only on linear rows, so a quadratic row becomes two constraints.
            self.constraint(name._replace(kind=f"{name.kind}_lower"), terms, lower, math.inf)
            self.constraint(name._replace(kind=f"{name.kind}_upper"), terms, -math.inf, upper)
            return
        body = self.expression(terms)
        if not terms.slope and not terms.factor:
            if lower - _ROUNDING <= terms.constant <= upper + _ROUNDING:
                return
            # Pyomo takes no constraint without a variable, and this one must still make the model infeasible.
            body = self.variable(name._replace(kind=f"{name.kind}_value"), *[terms.constant] * 3)
        self.put(
            name,
            self.pyomo.Constraint,
            body == lower + 0.0 if lower == upper else (_finite(lower), body, _finite(upper)),
        )

    def put(self, name: Name, kind: Any, value: Any) -> None:
        component, index = self._indexed(name, kind)
        component[index] = value

    def _indexed(self, name: Name, kind: Any, **options: Any) -> tuple[Any, tuple[Any, ...]]:
        """The Pyomo component for this kind of name, created if it is new, and the name's index in that component."""
        index = (name.state, name.element, name.part) if name.part else (name.state, name.element)
        if self.model.component(name.kind) is None:
            self.model.add_component(name.kind, kind(self.pyomo.Set(dimen=len(index)), **options))
        component = self.model.component(name.kind)
        component.index_set().add(index)
        return component, index

    def expression(self, terms: Terms, scale: float = 1.0) -> Any:
        x, unit = self.x, self._scales
        lines = (scale * slope / unit[k] * x[k] for slope, k in zip(terms.slope, terms.column, strict=True))
        curves = (
            scale * factor / (unit[i] * unit[j]) * (x[i] ** 2 if i == j else x[i] * x[j])
            for factor, i, j in zip(terms.factor, terms.first, terms.second, strict=True)
        )
        return self.pyomo.quicksum([*lines, *curves], scale * terms.constant)


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None
