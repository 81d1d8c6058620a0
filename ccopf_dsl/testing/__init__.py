"""Property-based testing of studies and backends, on Hypothesis."""

from ccopf_dsl.testing import _requirements  # noqa: F401
from ccopf_dsl.testing.assertions import assert_coupled, assert_feasible, assert_secure
from ccopf_dsl.testing.conformance import assert_conforms
from ccopf_dsl.testing.parts import costs, couplings, outages
from ccopf_dsl.testing.perturbations import perturbed
from ccopf_dsl.testing.samples import uncertain_studies
from ccopf_dsl.testing.schedules import schedules, stores
from ccopf_dsl.testing.script import scenario_script
from ccopf_dsl.testing.stages import as_one_stage, staged_studies
from ccopf_dsl.testing.strategies import flat_start, networks, studies
from ccopf_dsl.testing.transfers import assert_transfer, transfer_sides
from ccopf_dsl.testing.twins import another_base, renumbered, reordered, reversed_lines, split_bus, split_unit

__all__ = [
    "another_base",
    "as_one_stage",
    "assert_conforms",
    "assert_coupled",
    "assert_feasible",
    "assert_secure",
    "assert_transfer",
    "costs",
    "couplings",
    "flat_start",
    "networks",
    "outages",
    "perturbed",
    "renumbered",
    "reordered",
    "reversed_lines",
    "scenario_script",
    "schedules",
    "split_bus",
    "split_unit",
    "staged_studies",
    "stores",
    "studies",
    "transfer_sides",
    "uncertain_studies",
]
