"""Feeders, PV, flexible loads and several infeeds: who holds a voltage, who balances, and which side lives."""

import pytest
from ccopf_backends.gurobi import Gurobi
from ordinary import by_pypower, feeder, ring, square
from pytest import approx

from ccopf_dsl import (
    Branch,
    Bus,
    DCLine,
    Generator,
    Outage,
    Redispatch,
    SameDispatch,
    Study,
    Thermal,
    cases,
    n_minus_1,
    read_network,
    write_network,
)
from ccopf_dsl.cli import main

backends = pytest.mark.parametrize("backend", ["extended", "ipopt", Gurobi(time_limit=0)], ids=lambda b: str(b)[:8])
PV = Generator(3, 4, p_max=20, q_min=0, q_max=0, p=20, cost=Thermal())
PQ_UNIT = Generator(3, 4, p_max=20, q_min=-4, q_max=4, p=20, q=2, holds_voltage=False, cost=Thermal())
FLEXIBLE = Generator(3, 4, p_min=-30, p_max=0, q_min=-3, q_max=0, p=-30, holds_voltage=False, cost=Thermal(beta=200))
CONDENSER = Generator(3, 1, p_max=0, q_min=-50, q_max=50, vm=1.03, cost=Thermal())


@backends
@pytest.mark.parametrize("unit", [PV, PQ_UNIT, FLEXIBLE], ids=["unity", "pq", "load"])
def test_a_unit_that_holds_no_voltage_keeps_its_reactive_output(unit, backend):
    grid = square(unit)
    result = Study(grid, n_minus_1(grid)).solve(backend)
    assert result.status == "secure"
    assert result.base.generators.p[3] == approx(unit.p, abs=1e-3)
    for branch, state in enumerate(result.states[1:], 1):
        vm, outputs, _ = by_pypower(result.dispatched_network(), out=[branch], pv=[2])
        assert state.buses.vm.to_numpy() == approx(vm, abs=1e-5)
        assert state.generators.q.to_numpy() == approx(outputs.imag, abs=1e-2)


@pytest.mark.parametrize("voltage", ["hold", "switch", "free"])
def test_it_does_so_under_every_voltage_option(voltage):
    grid = square(PQ_UNIT).with_buses(4, vm_min=0.99)
    result = Study(grid, Outage(branch=5), SameDispatch("capacity", voltage)).check()
    assert result.states[1].generators.q[3] == approx(2)


@backends
def test_a_condenser_never_balances(backend):
    grid = square(CONDENSER)
    result = Study(grid, Outage(generator=1)).solve(backend)
    assert result.status == "secure"
    assert result.cost == approx(Study(grid).solve().cost, rel=1e-6)
    assert result.states[1].balancing_buses == (2,)
    assert result.states[1].generators.p[3] == approx(0, abs=1e-6)
    assert any("bus 2 balances" in notice for notice in result.notices)


@pytest.mark.parametrize("first", [True, False])
def test_in_check_one_generator_takes_the_imbalance(first):
    load = Generator(3, 1, p_min=-25, p_max=0, q_min=0, q_max=0, p=-25, vm=1.03)
    grid = square(load, Generator(4, 1, p_max=50, p=10, vm=1.03))
    expected = by_pypower(grid, pv=[2])[1].real
    grid = grid.replace(generators=[load, *(g for g in grid.generators if g is not load)]) if first else grid
    assert Study(grid).check().base.generators.p[[1, 2, 3, 4]].tolist() == approx(expected)
    assert expected[2:].tolist() == [-25, 10]


def test_a_slack_whose_limits_were_left_blank_still_balances():
    grid = square().with_generators(1, p_max=0).with_generators(2, p_max=55)
    assert Study(grid).check().base.generators.p.tolist() == approx(by_pypower(grid, pv=[2])[1].real)


@backends
def test_solve_fixes_one_angle_of_several_references(backend):
    grid = square().with_buses(2, reference=True, va=3)
    result = Study(grid).solve(backend)
    assert result.cost == approx(Study(square()).solve().cost, rel=1e-6)
    assert any("several references" in notice for notice in result.notices)


def test_check_holds_every_reference_and_so_repeats_a_solve():
    grid = square().with_buses(2, reference=True, va=-1)
    study = Study(grid, n_minus_1(grid))
    assert study.check().states[2].generators.p.tolist() == approx(by_pypower(grid, out=[2], slack=[1, 2])[1].real)
    solved = study.solve()
    again = study.replace(network=solved.dispatched_network()).check()
    assert again.states[2].generators.p.tolist() == approx(solved.states[2].generators.p.tolist(), abs=1e-3)


@pytest.mark.parametrize("verb", ["check", "solve"])
@pytest.mark.parametrize("rule", [SameDispatch(), SameDispatch("capacity", "switch"), Redispatch(mw=5)], ids=repr)
def test_the_substations_side_of_a_feeder_lives(rule, verb):
    result = getattr(Study(feeder(), n_minus_1(feeder()), rule), verb)()
    assert result.status == "secure"
    assert [state.lost_load for state in result.states[1:]] == approx([1.0, 0.8, 0.6, 0.4, 0.2])


def test_the_side_with_most_capacity_lives_only_if_it_can_hold_a_voltage():
    farm = Generator(2, 6, p_max=30, q_min=-1, q_max=1, p=0.5, vm=1.02)
    islanded = Study(feeder(farm), Outage(branch=2)).check().states[1]
    assert (islanded.dead_buses, islanded.balancing_buses) == ((1, 2), (6,))
    for follower in (farm.replace(holds_voltage=False), farm.replace(q_min=0, q_max=0)):
        state = Study(feeder(follower), Outage(branch=2)).check().states[1]
        assert (state.dead_buses, state.lost_generators, state.lost_generation) == ((3, 4, 5, 6), (2,), 0.5)


@backends
def test_each_side_that_keeps_a_reference_lives(backend):
    grid = feeder(Generator(2, 6, p_max=5, q_min=-2, q_max=2, vm=1.02, cost=Thermal(beta=80)))
    study = Study(grid.with_buses(6, reference=True), [Outage(branch=3), Outage(branch=[2, 4])])
    for result in (study.solve(backend), study.check()):
        assert [state.dead_buses for state in result.states] == [(), (), (3, 4)]
        assert result.states[1].generators.p[2] == approx(0.6, abs=1e-3)
        assert result.states[1].verdict == result.states[2].verdict == "secure"


def test_with_no_side_to_live_the_state_collapses():
    result = Study(feeder().with_buses(1, p_load=0), Outage(branch=1)).check()
    assert (result.states[1].verdict, result.states[1].lost_load) == ("collapsed", approx(1.0))


def test_pv_alone_cannot_carry_a_feeder():
    grid = feeder(Generator(2, 6, p_max=30, q_min=0, q_max=0, cost=Thermal()))
    assert Study(grid, Outage(generator=1)).solve().states[1].verdict == "collapsed"


def test_lost_load_and_generation_are_counted_apart(tmp_path):
    pump = Generator(2, 6, p_min=-0.3, p_max=0, q_min=0, q_max=0, p=-0.3, holds_voltage=False)
    grid = feeder(pump).with_buses(6, p_load=-0.5, p_embedded=1.5).with_buses(5, p_load=-0.2)
    write_network(grid, tmp_path / "spur.m")
    result = Study(read_network(tmp_path / "spur.m"), Outage(branch=4)).check()
    assert (result.states[1].lost_load, result.states[1].lost_generation) == approx((1.3, 1.7))
    assert "losing 1.3 MW of load and 1.7 MW of generation" in result.summary()


def test_an_island_that_loses_its_only_generator_is_named():
    grid, unit = square(), Generator(3, 5, p_max=30, cost=Thermal(beta=50))
    grid = grid.replace(buses=[*grid.buses, Bus(5, p_load=10)], generators=[*grid.generators, unit])
    result = Study(grid, Outage(generator=3)).solve()
    assert (result.states[1].verdict, result.states[1].starved_buses) == ("collapsed", (5,))
    assert any("after gen:3 nothing can feed bus 5 " in notice for notice in result.notices)


@pytest.mark.parametrize("base_mva", [0.001, 0.1, 100, 10_000])
def test_verdicts_do_not_depend_on_the_base(base_mva):
    grid = ring(base_mva)
    result = Study(grid, n_minus_1(grid)).check()
    loadings = [100 * by_pypower(ring(0.01), out=[k])[2].max() / 7e-3 for k in (1, 2, 3, 4)]
    assert [state.branches.loading.max() for state in result.states[1:]] == approx(loadings)
    assert [state.verdict for state in result.states[1:]] == ["violated", "secure", "secure", "violated"]


@backends
def test_a_low_voltage_ring_is_secured_on_any_base(backend):
    unit = Generator(2, 3, p_max=4e-3, q_min=0, q_max=0, cost=Thermal(beta=400))
    small, large = (Study(ring(base, unit), Outage(branch=1)).solve(backend) for base in (0.005, 100))
    assert large.status == "secure" and large.cost == approx(small.cost, rel=1e-5)
    network = large.dispatched_network()
    assert by_pypower(ring(0.01).replace(generators=network.generators), out=[1])[2].max() == approx(7e-3, rel=1e-4)


def test_no_secure_state_is_loaded_above_a_thousandth_over_its_rating():
    grid = square()
    spur = {"buses": [*grid.buses, Bus(5, p_load=5.02e-3)], "branches": [*grid.branches, Branch(6, 4, 5, x=0.1)]}
    study = Study(grid.replace(**spur).with_branches(6, rating=5e-3))
    assert [(v.kind, v.id) for v in study.check().base.violations] == [("flow", 6)]
    solved = study.solve()
    assert solved.status != "secure" or solved.base.branches.loading.max() <= 100.1


def test_a_set_point_out_of_reach_switches_in_the_base_state_too():
    unit = Generator(2, 3, p_max=4e-3, q_min=-2e-3, q_max=2e-3, vm=1.02)
    result = Study(ring(100, unit), Outage(branch=1), SameDispatch(voltage="switch")).check()
    vm, _, mva = by_pypower(ring(0.01, unit.replace(q=2e-3)), out=[1])
    assert (result.base.verdict, result.states[1].verdict) == ("secure", "violated")
    assert result.states[1].buses.vm.to_numpy() == approx(vm)
    assert result.states[1].branches.loading[4] == approx(100 * mva[3] / 7e-3)


def test_reactive_limits_in_check(tmp_path, capsys):
    grid = square().with_generators(2, q_max=5)
    assert Study(grid).check().status == "infeasible"
    result = Study(grid).check(reactive_limits=True)
    assert result.base.buses.vm.to_numpy() == approx(by_pypower(grid.with_generators(2, q=5))[0])
    write_network(grid, tmp_path / "grid.m")
    assert [main(["check", str(tmp_path / "grid.m"), *flag]) for flag in ([], ["--reactive-limits"])] == [1, 0]


def with_breakers(grid, bus, x):
    """The bus as three sections in a ring of breakers, with its load on one and a line on another."""
    moved = next(branch.id for branch in grid.branches if branch.from_bus == bus)
    old, sections = grid.bus(bus), [bus, "load side", "line side"]
    buses = [*grid.buses, old.replace(id="load side"), old.replace(id="line side", p_load=0, q_load=0)]
    breakers = [Branch(f"breaker {k}", sections[k], sections[k - 1], x=x) for k in range(3)]
    grid = grid.replace(buses=buses, branches=[*grid.branches, *breakers])
    return grid.with_buses(bus, p_load=0, q_load=0).with_branches(moved, from_bus="line side")


@pytest.mark.parametrize(("backend", "x"), [*(("extended", x) for x in (1e-7, 1e-8, 1e-9)), ("ipopt", 1e-8)])
@pytest.mark.parametrize(("grid", "bus"), [(square(), 3), (cases.ieee14(), 2)], ids=["town", "plant"])
def test_breakers_change_nothing(grid, bus, x, backend):
    outages = [Outage(branch=5), Outage(branch=4)]
    result, whole = Study(with_breakers(grid, bus, x), outages).solve(backend), Study(grid, outages).solve()
    assert result.status == "secure" and result.cost == approx(whole.cost, rel=1e-5)
    assert result.base.buses.price[bus] == approx(whole.base.buses.price[bus], rel=1e-3)


@backends
@pytest.mark.parametrize(("digits", "status"), [(5, "secure"), (2, "infeasible")])
def test_voltages_pinned_to_a_rounded_solution(digits, status, backend):
    grid = square()
    for bus, vm in enumerate(by_pypower(grid, pv=[2])[0].round(digits), 1):
        grid = grid.with_buses(bus, vm_min=vm, vm_max=vm)
    result = Study(grid).solve(backend)
    assert result.status == status
    assert {violation.kind for violation in result.base.violations} <= {"vm_min", "vm_max"}


def test_a_dc_line_that_runs_backwards_is_said_to_gain_power():
    link = DCLine(1, 4, 1, p_min=-60, p_max=60, loss1=0.05)
    result = Study(square().replace(dc_lines=[link])).solve()
    assert result.base.dc_lines.p_from[1] < 0
    assert any("DC line 1" in notice and "negative losses" in notice for notice in result.notices)
    assert not Study(square().replace(dc_lines=[link.replace(p_min=0)])).solve().notices
