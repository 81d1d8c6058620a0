"""Property-based testing of studies and backends, on Hypothesis."""

from importlib.util import find_spec

from ccopf_dsl.errors import BackendError


class _Missing(BackendError, ModuleNotFoundError):
    """Also what `pytest.importorskip` and `except ImportError` expect."""


if find_spec("hypothesis") is None:
    raise _Missing('ccopf_dsl.testing needs hypothesis: pip install "ccopf-dsl[testing]"')

from ccopf_dsl.testing.assertions import assert_coupled, assert_feasible, assert_secure
from ccopf_dsl.testing.parts import costs, couplings, outages
from ccopf_dsl.testing.perturbations import perturbed
from ccopf_dsl.testing.script import scenario_script
from ccopf_dsl.testing.strategies import flat_start, networks, studies

__all__ = [
    "assert_coupled",
    "assert_feasible",
    "assert_secure",
    "costs",
    "couplings",
    "flat_start",
    "networks",
    "outages",
    "perturbed",
    "scenario_script",
    "studies",
]
