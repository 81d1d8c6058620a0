"""What must not change an answer: ids, order, the backend, and checking it again."""

import numpy as np
import pytest
from ccopf_backends.gurobi import Gurobi
from hypothesis import given
from hypothesis import strategies as st
from properties.outside import examples, judge

from ccopf_dsl import PiecewiseLinear, PVBattery, Redispatch, Result, SameDispatch, SameVoltages, Thermal
from ccopf_dsl.testing import assert_secure, costs, perturbed, studies

SMOOTH_RULES = st.sampled_from([SameDispatch(), SameVoltages(0.02), Redispatch(share=0.2)])


def same_cost(cost, study):
    """To 0.01%, or to the worth of the check's tolerance where the cost is near zero."""
    return pytest.approx(cost, rel=1e-4, abs=1e-4 * study.network.base_mva)


def assert_same_optimum(first, second):
    # Under a negative price it pays to waste power, and each way round a loop is a local optimum of its own.
    if not any((result.prices.p < 1e-3).any() for result in (first, second)):
        assert second.cost == same_cost(first.cost, first.study), second.backend


def renumbered(network, names):
    def ends(line):
        return line.replace(from_bus=names[line.from_bus], to_bus=names[line.to_bus])

    return network.replace(
        buses=[network.bus(old).replace(id=new) for old, new in names.items()],
        branches=[ends(branch) for branch in reversed(network.branches)],
        generators=[unit.replace(bus=names[unit.bus]) for unit in reversed(network.generators)],
        dc_lines=[ends(line) for line in network.dc_lines],
    )


@examples(12)
@given(studies(coupling=SMOOTH_RULES, max_limits=0), st.data())
def test_renumbering_and_reordering_changes_nothing(study, data):
    order = data.draw(st.permutations([bus.id for bus in study.network.buses]))
    names = {old: f"node {k}" if k % 2 else 1000 - k for k, old in enumerate(order)}
    other = study.replace(network=renumbered(study.network, names), contingencies=study.contingencies[::-1])
    first, second = study.solve(), other.solve()
    assert_secure(second)
    assert_same_optimum(first, second)
    for state in first.states:
        twin = second.state(state.name)
        assert {names[bus] for bus in state.dead_buses} == set(twin.dead_buses)
        assert {names[bus] for bus in state.balancing_buses} == set(twin.balancing_buses)


@examples(10)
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


@examples(10)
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
