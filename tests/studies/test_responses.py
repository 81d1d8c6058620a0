"""N-1 studies with each kind of outage and response. Costs are from a separate extensive form on Ipopt."""

import numpy as np
import pytest
from public_cases import agrees_with_pypower, pglib, shipped

from ccopf_dsl import Outage, Redispatch, SameDispatch, SameVoltages, Study, n_minus_1

CASE14, CASE5 = shipped("case14"), pglib("case5_pjm")
ALL14, ALL5 = n_minus_1(CASE14, islanding=False), n_minus_1(CASE5)
polar = pytest.mark.parametrize("backend", ["extended", "ipopt"])


@polar
@pytest.mark.parametrize(
    ("study", "cost"),
    [
        (Study(CASE14, ALL14, SameDispatch(voltage="free")), 8092.85),
        (Study(CASE14, Outage(branch=[5, 10])), 8103.07),
        (Study(CASE14, Outage(generator=2)), 8084.79),
        (Study(CASE14, Outage(generator=2), SameDispatch(balance="capacity")), 8082.90),
        (Study(CASE5, ALL5), 22917.13),
        (Study(CASE5, ALL5, emergency_rating=1.2), 21122.91),
        (Study(CASE5, ALL5, Redispatch(share=0.1)), 21340.06),
    ],
)
def test_costs(backend, study, cost):
    result = study.solve(backend)
    assert (result.status, result.cost) == ("secure", pytest.approx(cost, rel=1e-4))


@polar
def test_case14_survives_every_branch(backend):
    result = Study(CASE14, ALL14).solve(backend)
    assert result.status == "secure"
    # 9545.44 is a known secure cost, and freeing the voltages can only be cheaper than holding them.
    assert 8092.848 < result.cost <= 9545.44
    agrees_with_pypower(result)


@polar
def test_a_voltage_gives_way_only_at_its_reactive_limit(backend):
    result = Study(CASE14, ALL14, SameDispatch(voltage="switch")).solve(backend)
    assert result.status == "secure"
    assert 8092.848 <= result.cost < Study(CASE14, ALL14).solve(backend).cost
    moves = 0
    for state in result.states[1:]:
        for unit in state.generators.itertuples():
            rise = state.buses.vm[unit.bus] - result.base.buses.vm[unit.bus]
            if abs(rise) > 1e-5:
                assert unit.q == pytest.approx(unit.q_min if rise > 0 else unit.q_max, abs=1e-3)
                moves += 1
    assert moves


@polar
def test_an_islanded_generator_is_reported_lost(backend):
    result = Study(CASE14, Outage(branch=14)).solve(backend)
    state = result.state("branch:14")
    assert result.status == "secure"
    assert (state.lost_generators, state.generators_out, state.dead_buses, state.lost_load) == ((5,), (5,), (8,), 0)
    assert np.isnan(state.buses.vm[8]) and state.generators.p[5] == 0


def test_islanded_load_is_lost_and_no_violation():
    state = Study(CASE14, Outage(branch=[17, 20])).solve().states[1]
    assert (state.verdict, state.dead_buses, state.lost_load) == ("secure", (14,), pytest.approx(14.9, rel=1e-14))


def test_islanding_outages_can_be_skipped():
    result = Study(CASE14, [Outage(branch=14), Outage(branch=5)], islands="skip").solve()
    assert [state.verdict for state in result.states] == ["secure", "skipped", "secure"]
    assert any("branch:14" in notice for notice in result.notices)


def test_the_largest_remaining_generator_balances_for_a_lost_reference():
    result = Study(CASE14, Outage(generator=1)).solve()
    moved = result.states[1].generators.p - result.base.generators.p
    assert (result.status, result.states[1].balancing_buses) == ("secure", (2,))
    assert moved[2] > 0 and list(moved[[3, 4, 5]]) == pytest.approx([0, 0, 0], abs=1e-6)
    assert any("bus 2 balances" in notice for notice in result.notices)


def test_each_outage_may_have_its_own_rule():
    own = Outage(branch=10, coupling=SameVoltages(buses=[4, 5]) & Redispatch(mw=5))
    result = Study(CASE14, [Outage(branch=5), own]).solve()
    first, second = (state.generators.p - result.base.generators.p for state in result.states[1:])
    assert result.status == "secure"
    assert abs(first[[2, 3, 4, 5]]).max() < 1e-3 and abs(second).max() <= 5.001
    assert abs((result.states[2].buses.vm - result.base.buses.vm)[[4, 5]]).max() <= 1.1e-4


def test_check_shares_a_lost_generator_by_capacity():
    result = Study(CASE14, Outage(generator=2), SameDispatch(balance="capacity")).check()
    moved = (result.states[1].generators.p - result.base.generators.p)[[1, 3, 4, 5]]
    assert list(moved / moved[3]) == pytest.approx([3.324, 1, 1, 1])


def test_check_finds_the_redispatch_that_a_power_flow_does_not():
    network = Study(CASE5, ALL5, Redispatch(share=0.1)).solve().dispatched_network()
    assert Study(network, ALL5, Redispatch(share=0.1001)).check().status == "secure"
    assert Study(network, ALL5).check().status == "insecure"
