"""Generators that hold another bus's voltage. Steady states are compared with a power flow written out here."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import fsolve

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    Generator,
    InputError,
    Network,
    Notice,
    Outage,
    Result,
    SameDispatch,
    Study,
    Thermal,
    read_network,
    write_network,
)
from ccopf_dsl.verify.check import Verifier

LINES = [(1, 2, 0.1), (1, 2, 0.1), (2, 3, 0.08), (1, 3, 0.2), (4, 2, 0.1), (5, 2, 0.15), (5, 3, 0.4)]


def plants(first=200.0, second=200.0):
    """The plants at buses 4 and 5 hold bus 2 at 1.02 p.u., two to one, with these reactive limits."""
    loads = {2: (80, 30), 3: (60, 25)}
    buses = [Bus(k, p_load=loads.get(k, (0, 0))[0], q_load=loads.get(k, (0, 0))[1], vm_max=1.15) for k in range(1, 6)]
    remote = {"p": 30, "p_max": 60, "vm": 1.02, "regulated_bus": 2}
    return Network(
        buses=[buses[0].replace(reference=True), *buses[1:]],
        branches=[Branch(k, f, t, r=x / 10, x=x) for k, (f, t, x) in enumerate(LINES, 1)],
        generators=[
            Generator(1, 1, p_max=300, q_min=-200, q_max=200, vm=1.03, cost=Thermal(0.01, 20)),
            Generator(2, 4, q_min=-first, q_max=first, q_share=2, cost=Thermal(0.02, 21), **remote),
            Generator(3, 5, q_min=-second, q_max=second, cost=Thermal(0.02, 22), **remote),
        ],
    )


def by_hand(equations, out=()):
    """Voltages and MVAr, where `equations` gives two more of the voltages and the two plants' MVAr."""
    y = np.zeros((5, 5), complex)
    for k, (f, t, x) in enumerate(LINES, 1):
        y[np.ix_([f - 1, t - 1], [f - 1, t - 1])] += (k not in out) * np.array([[1, -1], [-1, 1]]) / (x / 10 + x * 1j)

    def state(x):
        v = np.r_[1.03, x[:4]] * np.exp(1j * np.r_[0, x[4:]])
        return abs(v), 100 * v * (y @ v).conj()

    def residual(x):
        vm, s = state(x)
        return [*(s.real[1:] - [-80, -60, 30, 30]), *(s.imag[1:3] + np.array([30, 25])), *equations(vm, *s.imag[3:])]

    vm, s = state(fsolve(residual, [1, 1, 1, 1, 0, 0, 0, 0], xtol=1e-12))
    return vm, s.imag[3:]


def same(state, expected):
    assert list(state.buses.vm) == approx(expected[0], abs=1e-6)
    assert list(state.generators.q)[1:] == approx(expected[1], abs=1e-3)


SHARED = lambda vm, first, second: (vm[1] - 1.02, first - 2 * second)  # noqa: E731


def test_plants_hold_the_remote_bus_by_their_shares_before_and_after_an_outage():
    result = Study(plants(), [Outage(branch=1), Outage(branch=4)]).check()
    assert result.status == "secure"
    for state, out in zip(result.states, [(), (1,), (4,)], strict=True):
        same(state, by_hand(SHARED, out))


def test_one_plant_stops_at_its_limit_and_the_other_holds_on():
    before, after = by_hand(SHARED)[1], by_hand(SHARED, [4])[1]
    limit = (before[0] + after[0]) / 2
    result = Study(plants(first=limit), Outage(branch=4), SameDispatch(voltage="switch")).check()
    assert result.status == "secure"
    same(result.states[1], by_hand(lambda vm, first, second: (vm[1] - 1.02, first - limit), [4]))


def test_the_voltage_sags_only_when_every_plant_is_at_its_limit():
    limits = by_hand(SHARED)[1] + 0.5
    result = Study(plants(*limits), Outage(branch=4), SameDispatch(voltage="switch")).check()
    assert result.status == "secure" and result.states[1].buses.vm[2] < 1.019
    same(result.states[1], by_hand(lambda vm, first, second: (first - limits[0], second - limits[1]), [4]))


def test_reactive_limits_in_the_base_state():
    base = Study(plants(first=5)).check(reactive_limits=True).base
    same(base, by_hand(lambda vm, first, second: (vm[1] - 1.02, first - 5)))


def test_the_plant_that_is_left_holds_the_bus_alone():
    after = Study(plants(), Outage(generator=2)).check().states[1]
    assert after.verdict == "secure" and after.buses.vm[2] == approx(1.02)


def test_a_plant_cut_off_from_its_bus_holds_its_own():
    grid = plants().with_generators(2, regulated_bus=None, vm=1.03).with_generators(3, regulated_bus=3)
    result = Study(grid, Outage(branch=[3, 4, 7])).check()
    after = result.states[1]
    assert result.base.buses.vm[3] == approx(1.02) and after.dead_buses == (3,)
    assert after.verdict == "secure" and after.buses.vm[5] == approx(result.base.buses.vm[5])


@pytest.mark.parametrize("verb", [Study.check, Study.solve])
def test_a_plant_whose_only_route_passes_a_regulated_bus_holds_its_own(verb):
    result = verb(Study(plants().with_generators(3, regulated_bus=3, vm=1.0), Outage(branch=7)))
    base, after = result.states
    assert result.status == "secure" and after.buses.vm[5] == approx(base.buses.vm[5])
    assert after.buses.vm[2] == approx(base.buses.vm[2]) and after.buses.vm[3] != approx(base.buses.vm[3], abs=1e-4)


def test_so_does_one_that_has_no_other_from_the_start():
    result = Study(plants().with_generators(3, regulated_bus=3).with_branches(7, in_service=False)).check()
    assert result.base.buses.vm[5] == approx(1) and "generator 3: no branches lead" in result.notices[0]


@pytest.mark.parametrize("rule", [SameDispatch(), SameDispatch(voltage="switch"), Automatic()])
def test_a_secure_dispatch_is_secure_in_a_power_flow(rule):
    grid = plants(first=22, second=40).with_buses([2, 3], vm_min=0.99, vm_max=1.04).with_branches([1, 2], rating=60)
    outages = [Outage(branch=k) for k in (1, 3, 4, 7)]
    result = Study(grid, outages, rule).solve()
    again = Study(result.dispatched_network(), outages, rule).check(tolerance=1e-4)
    assert result.status == again.status == "secure"
    for solved, checked in zip(result.states, again.states, strict=True):
        assert list(solved.buses.vm) == approx(list(checked.buses.vm), abs=1e-5)
        if rule == SameDispatch():
            moved = solved.generators.q - result.base.generators.q
            assert solved.buses.vm[2] == approx(result.base.buses.vm[2]) and moved[2] == approx(2 * moved[3], abs=1e-3)


@pytest.mark.parametrize("rule", [SameDispatch(), SameDispatch(voltage="switch")])
@pytest.mark.parametrize("wrong", [{"q_share": 3}, {"regulated_bus": 3}])
def test_the_check_refuses_a_state_that_regulates_otherwise(rule, wrong):
    outage = Outage(branch=4)
    grid = Study(plants()).check().dispatched_network().with_generators(3, **wrong)
    base, after = Study(grid.with_generators(3, vm=grid.bus(grid.generator(3).regulated_bus).vm), outage).check().states
    checked = Verifier(Study(plants(), outage, rule), 1e-5).after(outage, base.operating, after.operating)
    assert {violation.kind for violation in checked.violations} == {"coupling"}


def test_it_survives_a_result_file_and_a_matpower_case(tmp_path):
    grid = plants().with_generators(2, at_q_limit=True)
    assert Result.from_json(Study(grid).check().to_json()).study.network == grid
    with pytest.warns(Notice, match="generator 2, 3 regulates a remote bus"):
        write_network(grid, tmp_path / "plants.m")
    assert read_network(tmp_path / "plants.m") == grid


def test_an_unknown_bus_is_refused():
    with pytest.raises(InputError, match="generator 2 regulates bus 9, which is not in the bus table"):
        plants().with_generators(2, regulated_bus=9)
