"""Loads, fixed generation and costs of a pandapower net, against its own power flow and OPF."""

import copy

import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest
from files.pandapower_nets import assert_same_voltages, change, feeder, noticed
from pytest import approx

from ccopf_dsl import (
    Generator,
    LoadChange,
    Outage,
    Schedule,
    Shedding,
    ShuntChange,
    Study,
    maximize,
    output,
    read_contingencies,
    read_network,
    write_network,
)


def imported(net):
    """The MW that `runpp` takes from the grid."""
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net.res_ext_grid.p_mw.sum()


def scheduled_cost(net, **profile):
    result = Schedule(Study(read_network(net), flow_limit="current"), pd.DataFrame(profile)).solve()
    assert result.status == "secure"
    return result.cost


def with_load(net, index, mw):
    """At the same power factor."""
    net = copy.deepcopy(net)
    net.load.loc[index, "scaling"] = mw / net.load.p_mw[index]
    return net


def dependent_feeder():
    net = feeder()
    change(net, "load", const_z_p_percent=50.0, const_i_p_percent=20.0, const_z_q_percent=10.0, const_i_q_percent=60.0)
    return net


def sectioned_feeder():
    """Load 3 and an sgen are at bus 4, which a closed switch joins to bus 2."""
    net = feeder()
    pp.create_switch(net, 2, pp.create_bus(net, 20), "b")
    pp.create_load(net, 4, 1.5, 0.9)
    pp.create_sgen(net, 4, 0.4, -0.2)
    return net


def test_a_profile_scales_every_part_of_a_load():
    net, expected = dependent_feeder(), 0
    cost = scheduled_cost(net, load=[1, 0.4])
    for factor in (1, 0.4):
        change(net, "load", scaling=factor)
        expected += 50 * imported(net)
    assert cost == approx(expected, rel=1e-6)


def test_every_part_of_a_load_is_shed():
    net = dependent_feeder()
    net.line.loc[1, "max_i_ka"] = 0.03
    result = Study(read_network(net), flow_limit="current", shedding=Shedding(1000)).solve()
    back = result.to_pandapower(net)
    assert result.status == "secure" and result.base.shed_load == approx(net.load.p_mw[2] - back.load.p_mw[2])
    assert imported(back) == approx(result.base.generators.p.sum(), rel=1e-6)
    assert back.res_line.loading_percent[1] == approx(100, abs=1e-2)


def test_a_profile_leaves_an_sgen_alone():
    net = feeder()
    pp.create_sgen(net, 3, 2.5, -1.8)
    expected = sum(50 * imported(with_load(net, 2, mw)) for mw in (3, 0.5))
    assert scheduled_cost(net, **{"load:3": [3, 0.5]}) == approx(expected, rel=1e-6)


@pytest.mark.parametrize(("bus", "index"), [(4, 3), (2, 1)])
def test_each_section_of_a_busbar_has_its_own_load(bus, index):
    net = sectioned_feeder()
    expected = sum(50 * imported(with_load(net, index, mw)) for mw in (1, 2.5))
    assert scheduled_cost(net, **{f"load:{bus}": [1, 2.5]}) == approx(expected, rel=1e-6)
    base, after = Study(read_network(net), Outage(change=LoadChange(bus, 0))).check().states
    assert after.generators.p.sum() == approx(imported(with_load(net, index, 0)), rel=1e-6)
    imported(net)
    assert list(base.buses.p_load[[2, 4]]) == approx(list(net.res_bus.p_mw[[2, 4]]))


def test_a_generator_is_named_by_its_own_section(tmp_path):
    net = sectioned_feeder()
    pp.create_gens(net, [4, 2], 1, vm_pu=0.97)
    grid = read_network(net)
    assert list(Study(grid).check().base.generators.bus) == [0, 4, 2]
    assert Study(grid.with_generators("gen_0", bus=3)).check().base.generators.bus["gen_0"] == 3
    (tmp_path / "list.con").write_text("CONTINGENCY A\nREMOVE UNIT 1 FROM BUS 4\nEND\nEND\n")
    assert read_contingencies(tmp_path / "list.con", grid)[0].generators == ("gen_0",)
    write_network(grid, tmp_path / "case.m")
    assert read_network(tmp_path / "case.m") == grid


def test_each_section_has_its_own_shunt():
    net = sectioned_feeder()
    pp.create_shunt(net, 2, -0.7)
    pp.create_shunt(net, 4, -0.9, step=1, max_step=4)
    assert_same_voltages(net)
    result = Study(read_network(net), objective="losses", controls="shunts").solve()
    back = result.to_pandapower(net)
    assert back.shunt.step[1] > 1 and imported(back) == approx(result.base.generators.p.sum(), rel=1e-6)
    after = Study(read_network(net), Outage(change=ShuntChange(4, 0))).check().states[1]
    net.shunt.loc[1, "in_service"] = False
    assert after.generators.p.sum() == approx(imported(net), rel=1e-6)


def test_a_set_point_outside_its_buss_limits_is_named():
    net = feeder()
    assert not noticed(read_network(net), "outside")
    change(net, "ext_grid", vm_pu=1.12)
    assert noticed(read_network(net), "outside the voltage limits", "ext_grid_0")


def test_the_loss_of_a_section_takes_out_its_busbar():
    net = sectioned_feeder()
    after = Study(read_network(net), Outage(bus=4)).check().states[1]
    assert (after.lost_load, after.lost_generation) == approx((net.load.p_mw[1:].sum(), 0.4))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_hosting_capacity_of_oberrhein_at_low_load():
    net = examples.mv_oberrhein("generation")
    change(net, "load", scaling=1.0)
    change(net, "bus", min_vm_pu=0.9, max_vm_pu=1.05)
    plant = Generator("plant", 147, p_max=20, q_min=0, q_max=0, holds_voltage=False)
    grid = read_network(net).with_load_scaled(0.1)
    result = Study(grid.with_added(plant), objective=maximize(output("plant"))).solve()
    mw = result.base.generators.p["plant"]
    assert mw == approx(3.166, abs=1e-3)
    change(net, "load", scaling=0.1)
    assert_same_voltages(net, grid)
    pp.create_sgen(net, 147, mw)
    imported(net)
    assert net.res_bus.vm_pu.max() == approx(1.05, abs=1e-5)


def test_a_load_keeps_the_sign_of_its_quadratic_cost_and_says_so():
    net = feeder()
    pp.create_load(net, 0, 1, controllable=True, min_p_mw=0, max_p_mw=9, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, 3, "load", -80, cp2_eur_per_mw2=5)
    grid = read_network(net)
    # It is worth 80 − 10 P for each further MW, and the grid sells at 50.
    assert Study(grid).solve().base.generators.p["load_3"] == approx(-3, abs=1e-4)
    assert noticed(grid, "quadratic", "runopp", "load_3")
    net.poly_cost.loc[1, "cp2_eur_per_mw2"] = 0.0
    assert not noticed(read_network(net), "runopp")


@pytest.mark.parametrize("price", [8, -8])
@pytest.mark.parametrize("mw", [1, 0, -1])
def test_a_dc_line_has_the_optimum_of_runopp(mw, price):
    net = feeder()
    limits = {f"{end}_q_{side}_mvar": q for end, q in (("min", -0.5), ("max", 0.5)) for side in ("from", "to")}
    pp.create_dcline(net, 1, 3, mw, 0, 0, 1.0, 1.0, max_p_mw=2, **limits)
    pp.create_poly_cost(net, 0, "dcline", price)
    result = Study(read_network(net), flow_limit="current").solve()
    pp.runopp(net, init="flat", numba=False)
    assert result.cost == approx(net.res_cost, rel=1e-4)
    assert noticed(result, "turned round") == (mw <= 0)


def test_a_reversed_dc_line_is_priced_by_the_power_at_its_from_bus():
    net = feeder()
    pp.create_dcline(net, 1, 3, -2, 4, 0.1, 1.0, 0.96)
    pp.create_poly_cost(net, 0, "dcline", 8, cp0_eur=3, cp2_eur_per_mw2=2)
    result = Study(read_network(net)).check()
    grid_cost, mw = 50 * imported(net), net.res_dcline.p_from_mw[0]
    assert result.cost == approx(grid_cost + 2 * mw**2 + 8 * mw + 3)
    assert noticed(result, "losses of runpp") and noticed(result, "runopp turns")


def test_a_capability_curve_is_read_at_the_set_point():
    net = feeder()
    curve = {"id_q_capability_curve": 0, "p_mw": [0.0, 4.0], "q_min_mvar": [-1.0, -0.2], "q_max_mvar": [1.0, 0.2]}
    net["q_capability_curve_table"] = pd.DataFrame(curve)
    cells = {"id_q_capability_characteristic": 0, "curve_style": "straightLineYValues"}
    pp.create_gen(net, 3, 3, vm_pu=1.05, reactive_capability_curve=True, min_q_mvar=-9, max_q_mvar=9, **cells)
    grid = read_network(net)
    assert (grid.generator("gen_0").q_min, grid.generator("gen_0").q_max) == approx((-0.4, 0.4))
    assert noticed(grid, "capability curve", "gen_0")
