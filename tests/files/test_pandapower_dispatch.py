"""Controls from a pandapower net, and the way back: `runpp` on the net that is handed back repeats the base state."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from files.pandapower_nets import ADDITIONS, change, noticed, old_net, small_net, unshift
from pytest import approx

from ccopf_dsl import InputError, Notice, Result, Shedding, Study, read_network, write_network
from ccopf_dsl.cli import main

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
