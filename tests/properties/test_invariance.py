"""What must not change an answer: the backend, and checking it again."""

import numpy as np
import pytest
from ccopf_backends.gurobi import Gurobi
from hypothesis import given
from hypothesis import strategies as st
from properties.outside import assert_same_optimum, examples, judge, same_cost

from ccopf_dsl import PiecewiseLinear, PVBattery, Redispatch, Result, SameDispatch, SameVoltages, Thermal
from ccopf_dsl.testing import costs, perturbed, studies

SMOOTH_RULES = st.sampled_from([SameDispatch(), SameVoltages(0.02), Redispatch(share=0.2)])


@examples(20)
@given(studies(coupling=SMOOTH_RULES, costs=costs(Thermal, PVBattery, PiecewiseLinear), max_buses=4, max_outages=2))
def test_backends_agree(study):
    first = study.solve("extended")
    for backend in ("ipopt", Gurobi(time_limit=0)):
        result = study.solve(backend)
        judge(result)
        assert_same_optimum(first, result)


def stressed(study):
    """The study, or a variant that may well be insecure."""
    loaded = any(bus.p_load for bus in study.network.buses)
    variants = perturbed(study, load=(0.8, 1.3)) if loaded else st.just(study)
    return st.builds(lambda one, factor: one.replace(emergency_rating=factor), variants, st.sampled_from([1, 0.5, 0.2]))


@examples(20)
@given(studies(max_buses=5, max_outages=2).flatmap(stressed))
def test_checking_the_solved_set_points_repeats_the_verdicts(study):
    solved = study.solve()
    assert solved.status != "failed"
    assert Result.from_json(solved.to_json()) == solved
    if solved.status != "infeasible":
        checked = study.replace(network=solved.dispatched_network()).check()
        assert [state.verdict for state in checked.states] == [state.verdict for state in solved.states]
        assert checked.cost == same_cost(solved.cost, study)
        # Where a rule cannot be kept at all, the least breach of it is a local optimum, and need not repeat.
        if not any(violation.kind == "coupling" for state in solved.states for violation in state.violations):
            assert checked.total_violation == pytest.approx(solved.total_violation, rel=1e-2, abs=1e-4)
        np.testing.assert_allclose(checked.base.operating.vm, solved.base.operating.vm, atol=1e-5)
