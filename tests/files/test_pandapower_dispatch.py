"""Controls from a pandapower net, and the way back: `runpp` on the net that is handed back repeats the base state."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from files.pandapower_nets import ADDITIONS, change, noticed, old_net, small_net, unshift
from pytest import approx

from ccopf_dsl import (
    Branch,
    Bus,
    Generator,
    InputError,
    Load,
    Notice,
    Result,
    Shedding,
    Study,
    Thermal,
    read_network,
    write_network,
)
from ccopf_dsl.cli import main
from ccopf_dsl.files.pandapower import to_pandapower

LIMITS = {"min_p_mw": 0.0, "max_p_mw": 8.0, "min_q_mvar": -3.0, "max_q_mvar": 3.0, "controllable": True}


@pytest.fixture
def net():
    net = small_net()
    change(net, "bus", min_vm_pu=0.9, max_vm_pu=1.08)
    for table in ("trafo", "trafo3w"):
        change(net, table, tap_min=-4.0, tap_max=6.0)
    return net


def assert_repeats(result, net):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    ours = result.base.buses.loc[list(net.bus.index)]
    theirs = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    np.testing.assert_allclose(ours.vm * np.exp(1j * np.radians(ours.va)), theirs, rtol=0, atol=1e-6)


def changed(before, after):
    tables = [key for key in before if isinstance(before[key], pd.DataFrame)]
    assert all(list(before[key].columns) == list(after[key].columns) for key in tables)
    return {f"{key}.{c}" for key in tables for c in before[key] if not before[key][c].equals(after[key][c])}


def test_ranges_and_steps(net):
    pp.create_shunt(net, 21, -2, step=1, max_step=3)
    pp.create_shunt(net, 21, 2, step=0, max_step=1)
    pp.create_shunt(net, 21, -0.5)
    pp.create_shunt(net, 30, -1, p_mw=0.01, step=1, max_step=3)
    change(net, "trafo3w", tap_changer_type="Ideal", tap_step_percent=np.nan, tap_step_degree=2.0)
    grid = read_network(net)
    neutral = 115 / 110 * 20 / 21
    assert grid.branch("trafo_0").tap_range == approx((neutral * (1 - 5 * 0.015), neutral * (1 + 5 * 0.015)))
    assert grid.branch("trafo_0").tap_step == approx(neutral * 0.015)
    arm = grid.branch("trafo3w_0_hv")
    assert (arm.shift_range, arm.shift_step, arm.tap_range) == (approx((-10, 10)), approx(2), None)
    assert (grid.bus(21).shunt_range, grid.bus(21).shunt_step) == ((-1.5, 6.5), 2)
    assert grid.bus(30).shunt_range is None and noticed(grid, "shunts with losses", "shunt_3")


def test_a_changer_that_moves_ratio_and_angle_has_no_range(net):
    change(net, "trafo", tap_step_degree=60.0)
    grid = read_network(net)
    assert (grid.branch("trafo_0").tap_range, grid.branch("trafo_0").shift_range) == (None, None)
    assert noticed(grid, "have no range", "trafo_0")


@pytest.mark.parametrize(
    ("side", "arm", "at_star", "steps"),
    [("hv", "hv", False, True), ("lv", "mv", False, True), ("lv", "hv", True, False), ("hv", "lv", True, False)],
)
def test_taps_and_shunts_go_back(net, side, arm, at_star, steps):
    change(net, "trafo", tap_side=side)
    change(net, "trafo3w", tap_side=arm, tap_at_star_point=at_star, tap_step_degree=0.0)
    pp.create_shunt(net, 21, -0.8, step=0, max_step=2)
    pp.create_shunt(net, 21, -0.8, step=6, max_step=6)
    pp.create_sgen(net, 30, 1, scaling=0.5, **LIMITS)
    result = Study(read_network(net), objective="losses", controls=["taps", "shunts"], steps=steps).solve()
    saved = pp.to_json(net)
    back = result.to_pandapower(net)
    assert pp.to_json(net) == saved
    assert_repeats(result, back)
    assert {"shunt.step", "sgen.p_mw"} < changed(net, back)
    assert changed(net, back) <= {"trafo.tap_pos", "trafo3w.tap_pos", "shunt.step", "sgen.p_mw", "sgen.q_mvar"}
    if steps:
        assert all(float(x).is_integer() for x in [*back.trafo.tap_pos, *back.trafo3w.tap_pos, *back.shunt.step])


@pytest.mark.parametrize(("side", "percent", "degree"), [("hv", np.nan, 0.5), ("lv", 1.0, np.nan)])
def test_phase_shifts_go_back(net, side, percent, degree):
    tap = {"tap_side": side, "tap_pos": 5.0, "tap_step_percent": percent, "tap_step_degree": degree}
    change(net, "trafo", tap_changer_type="Ideal", **tap)
    result = Study(read_network(net), objective="losses", controls="shifts").solve()
    back = result.to_pandapower(net)
    assert changed(net, back) == {"trafo.tap_pos"}
    assert_repeats(result, back)


@pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice")
@pytest.mark.parametrize(
    "name",
    ["fused buses", "second slack", "xward", "controllable load", "dcline", "reversed dcline", "controllable svc"],
)
def test_set_points_go_back(net, name):
    unshift(net)
    ADDITIONS[name](net)
    change(net, "ext_grid", controllable=True)
    result = Study(read_network(net), objective="losses").solve()
    assert_repeats(result, result.to_pandapower(net))


def test_shed_load_and_ranges_of_ones_own_go_back(net):
    change(net, "ext_grid", max_p_mw=20.0)
    change(net, "trafo", tap_side=None)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    grid = read_network(net).with_branches("trafo_0", tap_range=(0.9, 1.1)).with_buses(30, shunt_range=(1, 2))
    result = Study(grid, controls=["taps", "shunts"], steps=False, shedding=Shedding(100)).solve()
    with pytest.warns(Notice) as said:
        back = result.to_pandapower(net)
    assert [str(one.message)[-20:] for one in said] == [" (shunt 0 at bus 30)", "egree does (trafo_0)"]
    assert (back.load.p_mw * back.load.scaling).sum() < 20
    assert_repeats(result, back)


def test_the_command_line_writes_a_copy_of_the_file(net, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.create_gen(net, 21, 1, **LIMITS)
    pp.create_shunt(net, 30, -0.7, step=0, max_step=5)
    net["planner"] = "é"
    pp.to_json(net, "net.json")
    flags = "--objective losses --controls taps,shunts --no-steps --json r.json --dispatch out.json"
    assert main(["solve", "net.json", *flags.split()]) == 0
    before, after = pp.from_json("net.json"), pp.from_json("out.json")
    assert_repeats(Result.load("r.json"), after)
    assert changed(before, after) == {"gen.p_mw", "gen.vm_pu", "trafo.tap_pos", "trafo3w.tap_pos", "shunt.step"}
    assert (after.planner, after.std_types) == ("é", before.std_types)


@pytest.mark.parametrize("version", [1.4, 1.6])
def test_an_old_file_keeps_its_units(tmp_path, version):
    (old := tmp_path / "old.json").write_text(old_net(version, -1 if version > 1.5 else 1))
    result = Study(read_network(old), controls="taps").solve()
    write_network(result.dispatched_network(), tmp_path / "new.json", original=old)
    assert "p_mw" not in (tmp_path / "new.json").read_text()
    again = Study(read_network(tmp_path / "new.json")).check()
    assert list(again.base.buses.vm) == approx(list(result.base.buses.vm), abs=1e-6)
    assert again.cost == approx(result.cost)


def test_where_runpp_will_differ_is_said(net):
    net.load.loc[1, "const_z_p_percent"] = 60.0
    pp.create_sgen(net, 21, 3)
    result = Study(read_network(net)).check()
    assert noticed(result, "runpp takes the mean", "(21)")
    with pytest.warns(Notice, match=r"runpp will differ.*\(21\)"):
        result.to_pandapower(net)


def test_another_net_is_refused(net, tmp_path):
    result = Study(read_network(net)).check()
    pp.create_bus(net, 20, index=99)
    with pytest.raises(InputError, match="bus 99 is not in both the network and the net"):
        result.to_pandapower(net)
    with pytest.raises(InputError, match="give it as original="):
        write_network(result.dispatched_network(), tmp_path / "a.json")


@pytest.fixture(params=["net", "file"])
def written(request, tmp_path):
    """Writes a network back, and gives the net that pandapower then has, with the notices."""

    def write(grid, net):
        with warnings.catch_warnings(record=True, action="always") as said:
            if request.param == "net":
                back = to_pandapower(grid, net)
            else:
                pp.to_json(net, str(tmp_path / "net.json"))
                write_network(grid, tmp_path / "out.json", original=tmp_path / "net.json")
        back = back if request.param == "net" else pp.from_json(str(tmp_path / "out.json"))
        return back, [str(one.message) for one in said if one.category is Notice]

    return write


def test_an_unchanged_network_changes_nothing(net, written):
    for name in ("fused buses", "open line", "open coupler", "xward", "motor", "storage", "idle dcline", "shunt"):
        ADDITIONS[name](net)
    back, notices = written(read_network(net), net)
    assert notices == [] and read_network(back) == read_network(net)


def test_changed_limits_go_back(net, written):
    change(net, "line", max_loading_percent=90.0)
    pp.create_gen(net, 21, 1, **LIMITS)
    pp.create_load(net, 20, 1, **LIMITS)
    pp.create_switch(net, 20, 21, "b", z_ohm=1.0)
    grid = read_network(net).with_branches("line_7", rating=None).with_branches(["line_8", "switch_0"], rating=5)
    grid = grid.with_branches("trafo_0", rating=60, emergency_rating=100).with_buses(
        21, vm_max=1.03, emergency_vm_min=0.8
    )
    grid = grid.with_generators("gen_0", p_max=4, q_min=-np.inf).with_generators(["load_3", "ext_grid_0"], p_min=-5)
    back, notices = written(grid, net)
    assert notices == []
    assert list(back.line.max_loading_percent) == approx([np.nan, 500 / (3**0.5 * 20 * 0.4)], nan_ok=True)
    assert (back.trafo.max_loading_percent[0], back.trafo.max_loading_percent_nminus1[0]) == approx((75, 125))
    assert (back.bus.max_vm_pu[21], back.bus.min_vm_nminus1_pu[21]) == (1.03, 0.8)
    assert (back.gen.max_p_mw[0], back.load.max_p_mw[3], back.ext_grid.min_p_mw[0]) == (4, 5, -5)
    assert back.switch.in_ka[0] == approx(5 / 3**0.5 / 20) and np.isnan(back.gen.min_q_mvar[0])


def test_changed_loads_go_back(net, written):
    for name in ("motor", "ward", "sgen", "fused buses"):
        ADDITIONS[name](net)
    pp.create_load(net, 32, 2, 1)
    net.load.loc[0, "const_z_p_percent"] = 60.0
    grid = read_network(net).with_load_scaled(0.5).with_buses(20, loads=[Load(p=1, p_current=2, q_impedance=1)])
    grid = grid.with_buses(11, loads=[Load("load_0", p=1, p_current=3, q=1)])
    back, notices = written(grid, net)
    assert [notice[-18:] for notice in notices] == ["(load 4 at bus 20)"]
    assert list(back.load.p_mw[1:4]) == approx(list(net.load.p_mw[1:] / 2)) and back.sgen.equals(net.sgen)
    assert_repeats(Study(grid).check(), back)


def test_switching_and_added_generators_go_back(net, written):
    ADDITIONS["open coupler"](net)
    grid = read_network(net).with_branches("switch_0", in_service=True).with_branches("line_8", in_service=False)
    grid = grid.with_added(
        Generator("wind", 30, p=2, q=1, p_max=3, holds_voltage=False), Generator(7, 11, p=4, vm=1.01)
    )
    grid = grid.with_branches("line_7", x=grid.branch("line_7").x / 2)
    back, notices = written(grid, net)
    assert len(notices) == 1 and notices[0].endswith("(wind as sgen_0, 7 as gen_0)")
    assert_repeats(Study(grid).check(), back)


def test_what_cannot_go_back_is_named(net, written):
    grid = read_network(net).with_generators("ext_grid_0", cost=Thermal(beta=9), ramp=2)
    grid = grid.with_branches("trafo3w_0_mv", rating=10).with_branches("trafo_0", x=0.5, angle_max=20)
    grid = grid.with_added(Bus(99, p_load=1), Branch("spur", 21, 99, x=0.1))
    _, notices = written(grid, net)
    expected = [("added elements", "bus 99, branch spur"), ("'s rating,", "trafo3w_0_mv")]
    expected += [("'s x,", "trafo_0"), ("angle_max", "trafo_0"), ("cost", "ext_grid_0"), ("ramp", "ext_grid_0")]
    assert len(notices) == len(expected)
    assert all(any(what in notice and where in notice for notice in notices) for what, where in expected)
