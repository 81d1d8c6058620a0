"""No bound exceeds a secure cost."""

from hypothesis import HealthCheck, given, settings

from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.problem import whole_study
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.bounds.certify import lower_bound
from ccopf_dsl.testing import studies


@settings(max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(studies())
def test_no_bound_exceeds_a_secure_cost(study):
    cost = min(result.cost for result in (study.check(), study.solve()) if result.status == "secure")
    for kind in ("soc", "sdp"):
        # Not through `solve(certify=...)`, which would cap the bound at the cost.
        found = lower_bound(whole_study(Grid.of(study)), kind, Budget())
        assert found.bound is not None, found.note
        # A solver's point may pass its limits by a hair, which saves a little.
        assert found.bound <= cost + 1e-6 * abs(cost) + 1e-3
