"""Ratings, switches and parallel circuits of a pandapower net. The loadings are those of its own power flow."""

import copy

import numpy as np
import pandapower as pp
import pytest
from files.pandapower_nets import assert_same_voltages, change, feeder, noticed, small_net, unshift
from pytest import approx

from ccopf_dsl import Outage, Redispatch, SameDispatch, Study, n_minus_1, read_network
from ccopf_dsl.cli import main


def checked(net, outages=(), **options):
    return Study(read_network(net), outages, flow_limit="current").check(**options)


def flowed(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-8)
    return net


@pytest.mark.parametrize(("side", "position"), [("hv", -4.0), ("hv", 6.0), ("lv", -4.0), ("lv", 6.0)])
def test_rated_current_goes_by_each_windings_voltage(side, position):
    net = small_net()
    for table in ("trafo", "trafo3w"):
        change(net, table, max_loading_percent=50.0, tap_side=side, tap_pos=position, tap_min=-4.0, tap_max=6.0)
    loading = checked(net).base.branches.loading / 2
    assert loading["trafo_0"] == approx(flowed(net).res_trafo.loading_percent[0], rel=1e-6)
    for x in ("hv", "mv", "lv"):
        rated = net.trafo3w[f"sn_{x}_mva"][0] / net.trafo3w[f"vn_{x}_kv"][0] / 3**0.5
        assert loading[f"trafo3w_0_{x}"] == approx(100 * net.res_trafo3w[f"i_{x}_ka"][0] / rated, rel=1e-6)


def test_a_solved_transformer_is_at_its_rated_current():
    net = feeder()
    change(net, "trafo", sn_mva=12.0, vn_hv_kv=115.0, vn_lv_kv=21.0)
    pp.create_sgen(net, 2, 0, controllable=True, min_p_mw=0, max_p_mw=9, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, 0, "sgen", 90)
    result = Study(read_network(net), flow_limit="current").solve()
    assert flowed(result.to_pandapower(net)).res_trafo.loading_percent[0] == approx(100, abs=1e-2)
    assert read_network(net).branch("trafo_0").rating == 12


@pytest.mark.parametrize("own", [np.nan, 100.0])
@pytest.mark.parametrize(("kind", "bus", "ka"), [("l", 2, 0.2), ("t", 0, 0.06), ("t", 1, 0.3)])
def test_a_switch_limits_its_line_or_transformer(kind, bus, ka, own):
    net, table = feeder(), {"l": "line", "t": "trafo"}[kind]
    change(net, "trafo", vn_lv_kv=21.0)
    change(net, table, max_loading_percent=own)
    pp.create_switch(net, bus, 0, kind, in_ka=ka)
    result = checked(net)
    assert result.base.branches.loading[f"{table}_0"] == approx(flowed(net).res_switch.loading_percent[0], rel=1e-6)
    assert result.status == "infeasible" and noticed(result, "in_ka", f"{table}_0")
    net.switch.loc[0, "in_ka"] = 2.0
    assert checked(net).status == "secure"


def test_a_switch_limits_a_winding_and_an_emergency_rating():
    net = small_net()
    pp.create_switch(net, 30, 0, "t3", in_ka=0.25)
    expected = 100 * flowed(net).res_trafo3w.i_lv_ka[0] / 0.25
    assert checked(net).base.branches.loading["trafo3w_0_lv"] == approx(expected, rel=1e-6)
    change(net, "trafo3w", max_loading_percent=10.0, max_loading_percent_nminus1=150.0)
    after = checked(net, Outage(branch="line_8")).states[1]
    net.line.loc[8, "in_service"] = False
    assert after.branches.loading["trafo3w_0_lv"] == approx(100 * flowed(net).res_trafo3w.i_lv_ka[0] / 0.25, rel=1e-6)


@pytest.mark.parametrize("ohms", [0.0, 0.02])
def test_a_switch_between_buses_has_its_rated_current(ohms):
    net = feeder()
    net.line.loc[1, "from_bus"] = pp.create_bus(net, 20)
    pp.create_switch(net, 2, 4, "b", z_ohm=ohms, in_ka=0.08)
    result = checked(net)
    assert_same_voltages(net)
    assert result.base.branches.loading["switch_0"] == approx(100 * net.res_line.i_from_ka[1] / 0.08, rel=1e-5)
    assert [violation.id for violation in result.base.violations] == ["switch_0"]


def test_a_bypassed_switch_and_a_rating_of_0_are_named():
    net = feeder()
    pp.create_switches(net, [2, 2], [pp.create_bus(net, 20)] * 2, "b")
    net.switch.loc[1, "in_ka"] = 0.1
    net.line.loc[1, "max_i_ka"] = 0.0
    grid = read_network(net)
    assert noticed(grid, "in_ka is not checked", "switch_1") and noticed(grid, "no flow limit", "line_1")


@pytest.mark.parametrize(("table", "circuits"), [("line", 2), ("line", 3), ("trafo", 2)])
def test_one_parallel_circuit_goes_at_a_time(table, circuits):
    net = feeder()
    net[table].loc[0, "parallel"] = circuits
    grid = read_network(net)
    after = checked(net, n_minus_1(grid)).state(f"circuit:{table}_0")
    assert checked(net, Outage(branch=f"{table}_0")).states[1].lost_load > 0 == after.lost_load
    net[table].loc[0, "parallel"] = circuits - 1
    assert after.branches.loading[f"{table}_0"] == approx(flowed(net)[f"res_{table}"].loading_percent[0], rel=1e-6)
    assert list(after.buses.vm) == approx(list(net.res_bus.vm_pu), abs=1e-6)


def test_a_double_circuit_on_the_command_line(tmp_path, capsys):
    net = feeder()
    net.line.loc[0, ["parallel", "max_i_ka"]] = 2, 0.2
    pp.to_json(net, file := str(tmp_path / "net.json"))
    assert main(["check", file, "--flow-limit", "current", "--outage", "branch:line_0"]) == 0
    net.line.loc[0, "parallel"] = 1
    for flags in (["--n-1", "branches"], ["--outage", "circuit:line_0"]):
        capsys.readouterr()
        assert main(["check", file, "--flow-limit", "current", "--workers", "1", *flags]) != 0
        assert f"{flowed(net).res_line.loading_percent[0]:.0f}%" in capsys.readouterr().out


@pytest.mark.parametrize(("ohms", "ka"), [(0.0, np.nan), (0.0, 0.4), (0.1, np.nan)])
def test_an_open_coupler_restores_load(ohms, ka):
    net = feeder()
    pp.create_line_from_parameters(net, 1, pp.create_bus(net, 20), 4, 0.2, 0.13, 230, 0.4)
    pp.create_switch(net, 4, 3, "b", closed=False, z_ohm=ohms, in_ka=ka)
    result = checked(net, [Outage(branch="line_0"), Outage(branch="line_0", close="switch_0")], remedies=True)
    _, cut_off, restored = result.states
    assert (cut_off.lost_load, restored.lost_load) == approx((7.5, 0))
    assert [(step.action, step.id) for step in cut_off.remedy.actions] == [("close", "switch_0")]
    net.switch.loc[0, "closed"], net.line.loc[0, "in_service"] = True, False
    assert list(restored.buses.vm) == approx(list(flowed(net).res_bus.vm_pu), abs=1e-6)


@pytest.mark.parametrize(("kind", "bus", "element", "branch"), [("t", 20, 0, "trafo_0"), ("t3", 21, 0, "trafo3w_0_mv")])
def test_a_transformers_open_switch_closes(kind, bus, element, branch):
    net = small_net()
    unshift(net)
    closed = flowed(copy.deepcopy(net))
    pp.create_switch(net, bus, element, kind, closed=False)
    after = checked(net, Outage(close=branch)).states[1]
    assert list(after.buses.vm[net.bus.index]) == approx(list(closed.res_bus.vm_pu), abs=1e-6)


@pytest.mark.parametrize("rule", [SameDispatch(), Redispatch(mw=0.5)], ids=repr)
def test_a_dispatch_keeps_a_closing_coupler_within_its_rating(rule):
    net = feeder()
    pp.create_line_from_parameters(net, 1, pp.create_bus(net, 20), 4, 0.2, 0.13, 230, 0.4)
    pp.create_switch(net, 4, 3, "b", closed=False, in_ka=0.15)
    pp.create_sgen(net, 2, 0, controllable=True, min_p_mw=0, max_p_mw=9, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, 0, "sgen", 90)
    result = Study(read_network(net), Outage(branch="line_0", close="switch_0"), rule, flow_limit="current").solve()
    net.sgen.loc[0, "p_mw"] = result.states[1].generators.p["sgen_0"]
    net.switch.loc[0, "closed"], net.line.loc[0, "in_service"] = True, False
    assert result.status == "secure" and flowed(net).res_line.i_to_ka[2] == approx(0.15, rel=1e-3)
