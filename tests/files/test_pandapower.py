"""Reading pandapower networks. The expected values are those of pandapower's own power flow and OPF."""

import copy
import json
import random
import sys
import warnings
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest
from files.pandapower_nets import (
    ADDITIONS,
    assert_same_voltages,
    change,
    fuse,
    noticed,
    old_net,
    small_net,
    todays_net,
    unshift,
)
from pytest import approx

from ccopf_dsl import InputError, Outage, Study, read_network


@pytest.fixture
def net():
    return small_net()


@pytest.mark.parametrize(
    "name",
    ["example_simple", "example_multivoltage", "case14", "create_cigre_network_hv", "mv_oberrhein"],
)
def test_examples_as_objects_and_as_json(name, tmp_path):
    net = getattr(examples, name)()
    saved, grid = pp.to_json(net), read_network(net)
    (tmp_path / "net.json").write_text(saved, encoding="utf-16")
    assert_same_voltages(net, grid, read_network(tmp_path / "net.json"))


def test_the_net_is_left_as_it_is(net):
    fuse(net)
    saved = pp.to_json(net)
    read_network(net)
    assert pp.to_json(net) == saved


def test_ids_join_table_and_index(net):
    grid = read_network(net)
    assert [bus.id for bus in grid.buses] == [10, 11, 20, 21, 30, "trafo3w_0"]
    assert [b.id for b in grid.branches] == ["line_7", "line_8", "trafo_0", *(f"trafo3w_0_{s}v" for s in "hml")]
    after = Study(grid, contingencies=[Outage(branch="line_8")]).check().states[1]
    net.line.loc[8, "in_service"] = False
    pp.runpp(net, numba=False)
    assert list(after.buses.vm)[:5] == approx(list(net.res_bus.vm_pu), abs=1e-6)


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize(
    ("kind", "percent", "degree"),
    [("Ratio", 1.5, np.nan), ("Ratio", 1.5, 60), ("Symmetrical", 2, 90), ("Ideal", np.nan, 2), ("Ideal", 2, np.nan)],
)
def test_tap_changers(net, side, kind, percent, degree):
    tap = {"side": side, "pos": -2.0, "neutral": 1.0, "changer_type": kind, "step_percent": percent}
    change(
        net, "trafo", **{f"tap{k}_{key}": v for k in ("", "2") for key, v in (tap | {"step_degree": degree}).items()}
    )
    change(net, "trafo", leakage_resistance_ratio_hv=0.3, leakage_reactance_ratio_hv=0.8)
    assert_same_voltages(net)


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize(("at_star", "degree"), [(False, 30.0), (True, 30.0), (True, np.nan)])
def test_three_winding_taps(net, side, at_star, degree):
    change(
        net, "trafo3w", tap_side=side, tap_pos=4.0, tap_at_star_point=at_star, tap_step_degree=degree, loss_side=side
    )
    assert_same_voltages(net)


@pytest.mark.parametrize("ideal", [False, True])
def test_columns_of_pandapower_2(net, ideal):
    change(net, "trafo", tap_pos=3.0, tap_changer_type="Ideal" if ideal else "Ratio")
    change(net, "load", const_z_p_percent=40.0, const_z_q_percent=40.0)
    old = copy.deepcopy(net)
    old.trafo = old.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=ideal)
    old.load = old.load.drop(columns=["const_z_p_percent", "const_z_q_percent"]).assign(const_z_percent=40.0)
    assert_same_voltages(net, read_network(old))


def test_characteristic_tables(net):
    tests = {f"vk{r}{side}_percent": v for r, v in (("", 13.0), ("r", 0.5)) for side in ("", "_hv", "_mv", "_lv")}
    steps = {"id_characteristic": 0, "step": [1, 2]}
    net["trafo_characteristic_table"] = pd.DataFrame(steps | {"voltage_ratio": [1, 1.04], "angle_deg": [0, 2]} | tests)
    net["shunt_characteristic_table"] = pd.DataFrame(steps | {"q_mvar": [-1.0, -3.5], "p_mw": [0.0, 0.1]})
    for table in ("trafo", "trafo3w"):
        change(
            net, table, tap_pos=2.0, tap_dependency_table=True, id_characteristic_table=0, tap_changer_type="Tabular"
        )
    pp.create_shunt(net, 21, 0, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    assert_same_voltages(net)


@pytest.mark.parametrize("name", ADDITIONS)
def test_elements(net, name):
    if "svc" in name or name == "tcsc":  # pandapower starts these flat, which fails behind a phase shift
        unshift(net)
    ADDITIONS[name](net)
    assert_same_voltages(net)


def test_fixed_injections_are_load(net):
    pp.create_sgen(net, 20, 5, 2)
    grid = read_network(net)
    assert [unit.id for unit in grid.generators] == ["ext_grid_0"]
    assert (grid.bus(20).p_load, grid.bus(20).q_load) == (-5, -2)


@pytest.mark.parametrize("piecewise", [False, True])
def test_opf_has_the_same_optimum(net, piecewise):
    unshift(net)
    change(net, "bus", min_vm_pu=0.9, max_vm_pu=1.1)
    change(net, "line", max_loading_percent=[100.0, 30.0])
    limits = {"controllable": True, "min_p_mw": 0, "max_p_mw": 30, "min_q_mvar": -5, "max_q_mvar": 5}
    pp.create_gen(net, 21, 5, **limits)
    pp.create_load(net, 20, 5, **limits)
    if piecewise:
        pp.create_pwl_cost(net, 0, "ext_grid", [[-100, 0, 20], [0, 100, 40]])
        pp.create_pwl_cost(net, 0, "gen", [[0, 10, 10], [10, 30, 30]])
        pp.create_pwl_cost(net, 3, "load", [[-30, 30, -35]])
    else:
        pp.create_poly_cost(net, 0, "ext_grid", 40, cq2_eur_per_mvar2=0.1)
        pp.create_poly_cost(net, 0, "gen", 10, cp0_eur=7, cp2_eur_per_mw2=0.2)
        pp.create_poly_cost(net, 3, "load", -45)
    result = Study(read_network(net), flow_limit="current").solve()
    pp.runopp(net, init="pf", numba=False)
    assert result.status == "secure"
    assert result.cost == approx(net.res_cost, rel=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "curve",
    [
        pp.control.Characteristic,
        pp.control.SplineCharacteristic,
        partial(pp.control.SplineCharacteristic, interpolator_kind="Pchip"),
        partial(pp.control.SplineCharacteristic, kind="cubic"),
    ],
    ids=["linear", "quadratic", "pchip", "cubic"],
)
def test_spline_characteristics(net, curve, tmp_path):
    curve(net, np.array([-4, 0, 1, 5]), [9.0, 12.0, 12.5, 17.0])
    for table, column in (("trafo", "vk_percent"), ("trafo3w", "vk_mv_percent")):
        net[table] = net[table].drop(columns=["tap_dependency_table", "id_characteristic_table"])
        change(net, table, tap_pos=3.0, tap_dependent_impedance=True, **{f"{column}_characteristic": 0})
    pp.to_json(net, str(tmp_path / "net.json"))
    assert_same_voltages(net, read_network(net), read_network(tmp_path / "net.json"))


@pytest.mark.parametrize(("version", "sign"), [(1.4, 1), (1.5, 1), (1.5, -1), (1.6, -1)])
def test_nets_of_pandapower_1(tmp_path, version, sign):
    (tmp_path / "old.json").write_text(old_net(version, sign))
    grid = read_network(tmp_path / "old.json")
    unit = grid.generator("gen_0")
    assert (grid.base_mva, unit.p, unit.p_min, unit.p_max, unit.q_min, unit.q_max) == (2, 3, 1, 8, -4, 2)
    assert unit.cost(2) == approx(0.5 * 4 + 20 * 2 + 7)
    assert grid.generator("ext_grid_0").cost(2) == approx(60)
    assert_same_voltages(todays_net(), grid)


def test_limits_after_an_outage(net):
    unshift(net)
    pp.create_line_from_parameters(net, 10, 11, 30, 0.1, 0.4, 10, 0.05, index=9, max_loading_percent=100)
    net.trafo["in_service"] = False
    change(net, "bus", min_vm_pu=0.97, max_vm_pu=1.1)
    grid, outage = read_network(net), Outage(branch="line_7")
    net.line.loc[7, "in_service"] = False
    pp.runpp(net, numba=False)
    loading, lowest = net.res_line.loading_percent[9], net.res_bus.vm_pu.min()
    net.line.loc[7, "in_service"] = True
    assert {v.kind for v in Study(grid, outage, flow_limit="current").check().states[1].violations} >= {"current"}
    for margin, verdict in ((1, "secure"), (-1, "violated")):
        change(net, "bus", min_vm_nminus1_pu=lowest - 0.01)
        net.line.loc[9, "max_loading_percent_nminus1"] = loading + margin
        after = Study(read_network(net), outage, flow_limit="current").check().states[1]
        assert after.verdict == verdict
    assert read_network(net).bus(30).emergency_vm_min == lowest - 0.01


def test_what_cannot_be_modelled_is_named(net):
    pp.create_ssc(net, 11, 0, 5)
    pp.create_impedance(net, 10, 11, 0.01, 0.1, 50, xtf_pu=0.2)
    net.load.loc[1, "bus"] = 99
    with pytest.raises(InputError) as error:
        read_network(net)
    causes = ["impedance 0 differs by direction", "load 1 has bus 99", "ssc 0 cannot be modelled"]
    for cause, line in zip(causes, str(error.value).splitlines(), strict=True):
        assert line.startswith(cause)


def test_what_is_approximated_is_named(net):
    pp.create_load(net, 30, 1, const_i_p_percent=50.0, controllable=True)
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.set_user_pf_options(net, distributed_slack=True)
    grid = read_network(net)
    assert noticed(grid, "read as constant power", "load_3")
    assert noticed(grid, "controllers are not run")
    assert noticed(grid, "distributed_slack")


def test_nothing_that_a_file_names_is_loaded(net, tmp_path, monkeypatch):
    (tmp_path / "named_by_the_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    saved = json.loads(pp.to_json(net))
    saved["_object"]["extra"] = {"_module": "named_by_the_file", "_class": "Thing", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(saved))
    assert len(read_network(tmp_path / "net.json").buses) == 6
    assert "named_by_the_file" not in sys.modules


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[" * 100_000, "nested more than 64"),
        (json.dumps({"bus": {"_object": "[" * 100_000}}), "table bus: the JSON is nested"),
        ('{\n"bus": }', "line 2: this is not JSON"),
        ('{"format": "ccopf-result/1"}', "holds no pandapower network"),
        ('{"bus": 3}', "table bus"),
    ],
    ids=range(5),
)
def test_bad_json(tmp_path, text, cause):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_network(tmp_path / "net.json")


def test_damaged_cells_read_or_are_refused_by_name(net, tmp_path, rounds=80):
    for add in ADDITIONS.values():
        add(net)
    pp.create_pwl_cost(net, 0, "gen", [[0, 10, 10], [10, 30, 30]])
    pp.create_poly_cost(net, 0, "ext_grid", 40)
    saved = json.loads(pp.to_json(net))["_object"]
    tables = {key: saved[key] for key in saved if isinstance(net[key], pd.DataFrame) and len(net[key])}
    odd = [None, 0, -1, 21, 0.5, 1e308, -1e308, 1e-320, 10**400, np.inf, "x", True, [], {}, [[0, 10**400, 1]]]
    rng, path, refused = random.Random(4), tmp_path / "net.json", 0
    for _ in range(rounds):
        key = rng.choice(list(tables))
        frame = json.loads(tables[key]["_object"])
        for _ in range(rng.randint(1, 2)):
            cells = rng.choice([frame["index"], frame["columns"], *frame["data"] * 8])
            cells[rng.randrange(len(cells))] = rng.choice(odd)
        path.write_text(json.dumps(tables | {key: tables[key] | {"_object": frame}}))
        try:
            with warnings.catch_warnings(action="error"):
                read_network(path)
        except InputError as error:
            refused += 1
            assert all(finding.message.startswith(str(path)) for finding in error.findings)
    assert 0 < refused < rounds


def test_a_notice_says_that_buses_have_no_voltage_limits():
    net = examples.simple_four_bus_system()
    assert noticed(read_network(net), "any voltage", "(0, 1, 2, 3)")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    assert not noticed(read_network(net), "any voltage")
