"""Voltage-dependent loads, embedded generation and busbar sections, against a sweep that is written by hand."""

from pathlib import Path

import numpy as np
import pandapower.networks
import pytest
from feeder import LOADS, MILL, ROOFS, SHOP, TOWN, draws, feeder, sweep
from pytest import approx
from scipy.optimize import brentq, minimize_scalar

from ccopf_dsl import (
    Branch,
    Bus,
    Generator,
    InputError,
    Load,
    LoadChange,
    Notice,
    Outage,
    Result,
    Schedule,
    ScheduleResult,
    Shedding,
    Study,
    Thermal,
    maximize,
    n_minus_1,
    output,
    read_network,
    write_network,
)
from ccopf_dsl.cli import main

BACKENDS = ["extended", "ipopt", "pyomo:scip_direct"]


def assert_state(state, expected, tolerance=1e-6):
    source, *voltages = expected
    assert complex(*state.generators.loc[1, ["p", "q"]]) == approx(source, abs=100 * tolerance)
    assert [state.buses.vm[2], state.buses.vm[3]] == approx(voltages, abs=tolerance)


def test_each_part_follows_its_own_law_in_a_power_flow():
    result = Study(feeder(), n_minus_1(feeder())).check()
    assert result.status == "secure"
    for state, out in zip(result.states, (None, 1, 2, 3, 4), strict=True):
        assert_state(state, expected := sweep(out=out))
        assert complex(*state.buses.loc[3, ["p_load", "q_load"]]) == approx(draws(LOADS[3], expected[2]), abs=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_and_in_an_optimum(backend):
    result = Study(feeder(), Outage(branch=3)).solve(backend=backend)
    assert result.status == "secure"
    assert_state(result.base, sweep(), 1e-5)
    assert_state(result.state("branch:3"), sweep(out=3), 1e-5)


def test_the_dispatch_allows_for_the_loads_after_an_outage():
    """A dear unit at the far end runs just enough to hold its voltage after the worst outage."""
    grid = feeder(vm_min=0.99).with_added(Generator(2, 3, p_max=90, q_min=0, q_max=0, cost=Thermal(beta=50)))
    needed = max(brentq(lambda p, k=k: sweep(out=k, injected=lambda vm: p)[2] - 0.99, -50, 90) for k in (1, 3))
    result = Study(grid, n_minus_1(grid)).solve()
    assert result.status == "secure" and result.base.generators.p[2] == approx(needed, abs=0.02) and needed > 5


@pytest.mark.parametrize(
    ("change", "left", "mw"),
    [
        (LoadChange(3, 0.5), [MILL.scaled(0.5, 0.5), SHOP.scaled(0.5, 0.5), ROOFS], -20),
        (LoadChange(3, 0), [ROOFS], -40),
        (LoadChange(3, p=5, q=2), [*LOADS[3], Load(p=5, q=2)], 5),
        (LoadChange(3, 0, load="mill"), [SHOP, ROOFS], -35),
        ([LoadChange(3, 0, load="roofs"), LoadChange(3, 0, load="shop")], [MILL], -5),
    ],
)
def test_a_change_takes_every_part_and_leaves_generation(change, left, mw):
    study = Study(feeder(), Outage(change=change))
    for result in (study.check(), study.solve()):
        assert result.status == "secure" and result.states[1].load_change == approx(mw)
        assert_state(result.states[1], sweep(LOADS | {3: left}), 1e-5)


def test_a_load_is_lost_whole():
    state = Study(feeder(), Outage(branch=[3, 4])).check().states[1]
    assert (state.lost_load, state.lost_generation) == approx((40, 6))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_load_is_shed_whole(backend):
    grid = feeder({3: LOADS[3]}, vm_min=1.01)
    served = brentq(lambda share: sweep({3: LOADS[3]}, served=(1, share))[2] - 1.01, 0, 1)
    result = Study(grid, shedding=Shedding(price=1000)).solve(backend=backend)
    assert result.status == "secure" and result.base.shed_load == approx(40 * (1 - served), abs=2e-3)
    again = result.dispatched_network()
    assert again.bus(3).loads[0].p_impedance == approx(20 * served, abs=2e-3) and again.bus(3).loads[2] == ROOFS
    assert Study(again).check().base.buses.vm[3] == approx(1.01, abs=1e-5)


def test_shedding_after_an_outage():
    grid = feeder({3: LOADS[3]}, vm_min=1.0)
    served = brentq(lambda share: sweep({3: LOADS[3]}, out=3, served=(1, share))[2] - 1.0, 0, 1)
    result = Study(grid, Outage(branch=3), shedding=Shedding(price=1000, when="after")).solve()
    assert result.status == "secure" and result.states[1].shed_load == approx(40 * (1 - served), abs=5e-3)


def free_source():
    return feeder().with_buses(1, vm_min=0.9, vm_max=1.05)


@pytest.mark.parametrize("backend", BACKENDS)
def test_losses_leave_out_the_loads(backend):
    def losses(source):
        given, v2, v3 = sweep(source=source)
        return (given - draws(LOADS[2], v2) - draws(LOADS[3], v3)).real

    least = minimize_scalar(losses, bounds=(0.9, 1.05), options={"xatol": 1e-9}).fun
    assert Study(free_source(), objective="losses").solve(backend=backend).objective == approx(least, abs=1e-3)


@pytest.mark.parametrize("kind", ["soc", "sdp"])
@pytest.mark.parametrize("options", [{}, {"objective": "losses"}, {"shedding": Shedding(price=25)}])
def test_a_relaxation_stays_below_and_near(kind, options):
    result = Study(free_source().with_buses(3, vm_min=1.02 if "shedding" in options else 0.9), **options)
    result = result.solve(certify=kind)
    assert 0.9 * result.objective < result.bound <= result.objective * (1 + 1e-6)


def test_exports_hold_a_constant_impedance_and_refuse_a_constant_current(tmp_path, capsys):
    with pytest.raises(InputError, match=r"bus 2 draws a constant current.*to_pyomo"):
        Study(feeder()).matrices()
    case, whole = tmp_path / "feeder.m", tmp_path / "whole.m"
    with pytest.warns(Notice):
        write_network(feeder(), case)
    assert main(["export", str(case), "--to", str(whole)]) == 2
    assert "bus 2: a MATPOWER case cannot hold a constant-current load" in capsys.readouterr().err
    write_network(feeder({3: [MILL, ROOFS]}), case)
    assert main(["export", str(case), "--to", str(whole)]) == 0
    assert_state(Study(read_network(whole)).solve().base, sweep({3: [MILL, ROOFS]}), 1e-5)


def test_a_factor_leaves_generation_alone_and_says_so():
    low = feeder().with_load_scaled(0.1)
    assert_state((result := Study(low).check()).base, sweep(served=(0.1, 0.1)))
    assert any("6 MW at bus 3" in notice for notice in result.notices)
    both = feeder().with_load_scaled(0.5, embedded=0)
    assert_state(Study(both).check().base, sweep(LOADS | {3: [MILL, SHOP]}, served=(0.5, 0.5)))
    assert not both.notices and not feeder({2: [TOWN]}).with_load_scaled(0.5).notices


def test_sums_alone_still_describe_a_bus():
    bus = feeder({}).with_buses(3, p_load=14, q_load=8, p_embedded=6).with_load_scaled(0.5).bus(3)
    assert (bus.p_load, bus.q_load, bus.p_embedded, bus.loads) == (4, 4, 6, ())


def test_another_sum_scales_the_loads():
    bus = feeder().bus(3)
    assert (bus.p_load, bus.q_load, bus.p_embedded) == (34, 14.5, 6)
    assert bus.replace(p_load=74).loads == (MILL.scaled(2, 1), SHOP.scaled(2, 1), ROOFS)
    assert bus.replace(loads=[SHOP]).p_load == 5 and bus.replace(loads=[]) == Bus(3, vm_min=0.8)


def test_profiles():
    profile = {"load": [0.5, 1, 1], "load:3": [40, 10, 40], "embedded": [1, 1, 0]}
    result = Schedule(Study(feeder()), profile).solve()
    expected = sweep(served=(0.5, 1)), sweep(served=(1, 0.25)), sweep(LOADS | {3: [MILL, SHOP]})
    for period, one in zip(result.periods, expected, strict=True):
        assert_state(period.base, one, 1e-5)
    assert not any("not dispatched" in notice for notice in result.notices)
    assert any("not dispatched" in notice for notice in Schedule(Study(feeder()), {"load": [0.5]}).solve().notices)


def with_section():
    """The shop is connected at bus 4, which a closed switch joins to bus 3."""
    grid = feeder().with_added(Bus(4, busbar=3, vm_min=0.8), Branch("link", 3, 4, x=0.01))
    return grid.with_buses(3, loads=[MILL, SHOP.replace(section=4), ROOFS])


def test_a_section_keeps_its_own_load():
    outages = [Outage(change=LoadChange(4, 0)), Outage(change=LoadChange(3, 0)), Outage(bus=4)]
    base, shop, mill, whole = Study(with_section(), outages).check().states
    vm = sweep()[2]
    assert base.buses.p_load[[3, 4]].tolist() == approx([draws([MILL, ROOFS], vm).real, draws([SHOP], vm).real])
    assert_state(shop, sweep(LOADS | {3: [MILL, ROOFS]}))
    assert_state(mill, sweep(LOADS | {3: [SHOP, ROOFS]}))
    assert (whole.dead_buses, whole.lost_load, whole.verdict) == ((3, 4), 40, "secure")
    assert len(n_minus_1(with_section())) == 4

    period = Schedule(Study(with_section()), {"load:4": [10], "load:3": [17.5]}).solve().periods[0]
    assert_state(period.base, sweep(LOADS | {3: [MILL.scaled(0.5, 0.5), SHOP.scaled(2, 2), ROOFS]}), 1e-5)
    more = with_section().with_load_added(4, 3, 1)
    assert_state(Study(more).check().base, sweep(LOADS | {3: [*LOADS[3], Load(p=3, q=1)]}))


def test_a_written_case_reads_back_equal_and_an_edit_wins(tmp_path, capsys):
    file = tmp_path / "feeder.m"
    with pytest.warns(Notice, match="MATPOWER takes constant-current load as constant power"):
        write_network(with_section(), file)
    assert read_network(file) == with_section()
    assert main(["check", str(file), "--outage", "load:3#mill*0.5", "--json", str(tmp_path / "out.json")]) == 0
    assert Result.load(tmp_path / "out.json").state("load:3#mill*0.5").load_change == approx(-17.5)
    file.write_text(file.read_text().replace("\t2\t1\t22\t", "\t2\t1\t52\t"))
    assert read_network(file).bus(2).loads == (TOWN.scaled(2, 1),)


def test_stored_results(tmp_path):
    result = Study(with_section(), Outage(change=LoadChange(3, 0, load="mill"))).solve()
    result.save(tmp_path / "one.json")
    again = Result.load(tmp_path / "one.json")
    assert again.study == result.study and again.states[1].buses.equals(result.states[1].buses)


def test_a_schedule_from_when_the_load_factor_scaled_generation_opens_as_it_was_solved():
    """Its bus has 20 MW of load and 6 MW of embedded generation, and its factor is 0.5."""
    result = ScheduleResult.load(Path(__file__).parents[1] / "results" / "released" / "schedule-embedded.json")
    for one in (result, ScheduleResult.from_json(result.to_json())):
        base = one.periods[0].base
        assert (base.buses.p_load[2], -base.branches.p_to[1]) == approx((7, 7), abs=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_hosting_capacity_at_light_load_counts_the_pv_that_is_there():
    net = pandapower.networks.mv_oberrhein("generation")
    net.load["scaling"], net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 1.0, 0.9, 1.05
    grid = read_network(net).with_load_scaled(0.1).with_added(Generator("pv", 147, q_min=0, q_max=0))
    mw = Study(grid, objective=maximize(output("pv")), flow_limit="current").solve().objective
    net.load["scaling"] = 0.1
    pandapower.create_sgen(net, 147, mw)
    pandapower.runpp(net, numba=False)
    assert mw == approx(3.166, abs=1e-3) and net.res_bus.vm_pu.max() == approx(1.05, abs=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Load("a", p_current=np.nan), "Load a: p_current is nan; give a finite number"),
        (lambda: Load(p=3, embedded=True), "draws 3 MW; give negative MW"),
        (lambda: Bus(2, loads=[5]), "bus 2: loads holds 5"),
        (lambda: Bus(2, p_load=5, loads=[TOWN]), "its loads add up to 30; give only the loads"),
        (lambda: feeder({2: [Load(p=1, section=3)]}), "bus 2 has a load at section 3; give a bus whose busbar is 2"),
        (lambda: feeder().with_buses(3, busbar=9), "bus 3 has busbar 9, which is not in the bus table"),
        (lambda: Study(feeder(), Outage(change=LoadChange(2, 0, load="x"))), "bus 2 has no load 'x'; it has 'town'"),
        (lambda: Study(feeder({2: [ROOFS]}), Outage(change=LoadChange(2, 0))), "bus 2 has no load"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
