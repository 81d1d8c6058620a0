"""The formulations that a backend can ask for."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ccopf_dsl.errors import BackendError
from ccopf_dsl.formulate.breakers import across_breakers
from ccopf_dsl.formulate.form import ExtensiveForm
from ccopf_dsl.formulate.polar import Polar


class Formulation(NamedTuple):
    program: Callable[[ExtensiveForm], Any]
    """Builds the program that the backend receives. Its `columns` and `duals` map a solution back to the form."""
    takes_cuts: bool
    """Whether it can express cuts. If not, every state is explicit in the extensive form."""


def _rectangular(form: ExtensiveForm) -> Any:
    from ccopf_dsl.formulate.quadratic.rectangular import Rectangular

    return Rectangular(form)


_FORMULATIONS = {
    "polar": Formulation(lambda form: across_breakers(Polar(form)), takes_cuts=True),
    "qcqp": Formulation(_rectangular, takes_cuts=False),
}


def formulation(name: object) -> Formulation:
    if not isinstance(name, str) or name not in _FORMULATIONS:
        raise BackendError(f'its formulation is {name!r}; set it to "polar" or "qcqp"')
    return _FORMULATIONS[name]
