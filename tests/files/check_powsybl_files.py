"""European files, and .raw files that we write, against the power flow of pypowsybl (OpenLoadFlow).

`make test` names this file to pytest. `make test-lowest` cannot: pypowsybl needs a newer pandas than we do.
"""

import io
import zipfile
from math import inf, sqrt

import pypowsybl as pp
import pytest
from files.handed_over import MIXED
from public_cases import shipped
from pytest import approx

from ccopf_dsl import (
    InputError,
    Outage,
    SameDispatch,
    Stage,
    Study,
    n_minus_1,
    read_contingencies,
    read_network,
    write_network,
)
from ccopf_dsl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice")

UCTE = """\
##C 2007.05.01
##N
##ZBE
BALPHA11 Alpha        0 3 400.00 0.00000 0.00000 -300.00 0.00000 0.00000 -900.00 900.000 -900.00
BBETA_11 Bêta         0 0        100.000 20.0000 0.00000 0.00000
BBETA_12              0 0        50.0000 10.0000 0.00000 0.00000
BBETA_2               0 0        80.0000 30.0000 0.00000 0.00000
##ZFR
FGAMMA11              0 2 405.00 200.000 50.0000 -150.00 0.00000 0.00000 -400.00 300.000 -300.00
##ZXX
XBE_FR11              0 0        0.00000 0.00000 0.00000 0.00000
XBE_NL11              0 0        40.0000 5.00000 0.00000 0.00000
##L
BALPHA11 BBETA_11 2 0 1.0000 10.000 100.0000   1000 North
BALPHA11 BBETA_11 1 0 1.5000 12.000 100.0000    800 South
BBETA_11 BBETA_12 1 2 0.0000 0.0000 0.000000   2000
BBETA_12 XBE_FR11 1 0 0.5000 5.0000 50.00000   1200
XBE_FR11 FGAMMA11 1 0 0.7000 7.0000 70.00000    900
BALPHA11 XBE_NL11 1 0 0.5000 6.0000 40.00000    900
##T
BBETA_11 BBETA_2  1 0 400.0 225.0 500.0 0.5000 30.000 -5.00000 1.0000    700
##R
BBETA_11 BBETA_2  1 1.250  8   2
"""


def their_voltages(grid, slacks):
    """In p.u. and degrees, by the id of each bus in the bus-breaker view. Reactive limits do not count."""
    buses = grid.get_bus_breaker_view_buses()
    settings = {"newtonRaphsonConvEpsPerEq": "1e-9", "generatorsWithZeroMwTargetAreNotStarted": "false"}
    settings |= {"slackBusSelectionMode": "NAME", "slackBusesIds": ",".join(buses.bus_id[slacks])}
    parameters = pp.loadflow.Parameters(
        use_reactive_limits=False,
        distributed_slack=False,
        read_slack_bus=False,
        component_mode=pp.loadflow.ComponentMode.ALL_CONNECTED,
        voltage_init_mode=pp.loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters=settings,
    )
    assert pp.loadflow.run_ac(grid, parameters)[0].status.name == "CONVERGED"
    buses = grid.get_bus_breaker_view_buses().dropna(subset="v_mag")
    return buses.v_mag / grid.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy(), buses.v_angle


def assert_same_voltages(network, grid):
    ours = Study(network).check().base.buses
    vm, va = their_voltages(grid, slacks := [bus.id for bus in network.buses if bus.reference])
    assert len(vm) > 1 and ours.vm[vm.index].to_dict() == approx(vm.to_dict(), abs=1e-8)
    if len(slacks) == 1:
        assert (ours.va[va.index] - ours.va[slacks[0]]).to_dict() == approx((va - va[slacks[0]]).to_dict(), abs=1e-6)


def noticed(network, *words):
    return all(any(one in notice for notice in network.notices) for one in words)


@pytest.mark.parametrize(
    "name",
    [
        "ieee300",
        "micro_grid_be_network",
        "micro_grid_nl_network",
        "four_substations_node_breaker_network",
        "metrix_tutorial_six_buses_network",
        "eurostag_tutorial_example1_with_tie_lines_and_areas",
    ],
)
def test_powsybls_own_networks(name, tmp_path):
    grid = getattr(pp.network, f"create_{name}")()
    grid.save(tmp_path / "grid.xiidm", "XIIDM")
    network = read_network(tmp_path / "grid.xiidm")
    grid.per_unit = True
    assert set(read_network(grid).branches) == set(network.branches) and grid.per_unit and noticed(network, "no costs")
    grid.per_unit = False
    assert_same_voltages(network, grid)
    write_network(network, tmp_path / "grid.m")
    assert read_network(tmp_path / "grid.m") == network


@pytest.mark.parametrize("side", [1, 2])
def test_branches_that_are_open_at_one_end(side):
    grid, opened = pp.network.create_micro_grid_be_network(), {f"connected{side}": False}
    grid.update_lines(id=grid.get_lines().index[0], **opened)
    grid.update_2_windings_transformers(id=grid.get_2_windings_transformers().index[1], **opened)
    grid.update_boundary_lines(id=grid.get_boundary_lines().index[0], connected=False)
    network = read_network(grid)
    assert noticed(network, "one end open")
    assert_same_voltages(network, grid)


@pytest.mark.parametrize(("kind", "field"), [("ratio", "tap"), ("phase", "shift")])
def test_tap_steps_are_the_files_positions(kind, field):
    grid = pp.network.create_micro_grid_be_network()
    changers = getattr(grid, f"get_{kind}_tap_changers")()
    id, changer = changers.index[0], changers.iloc[0]
    branch, settings = read_network(grid).branch(id), []
    for position in (changer.low_tap, changer.low_tap + 1, changer.high_tap - 1, changer.high_tap):
        getattr(grid, f"update_{kind}_tap_changers")(id=id, tap=position)
        settings.append(getattr(moved := read_network(grid).branch(id), field))
        assert getattr(moved, f"{field}_range") == approx(getattr(branch, f"{field}_range"))
    low, second, last_but_one, high = sorted(settings)
    steps = getattr(branch, f"{field}_step")
    first, last = (steps[0], steps[-1]) if isinstance(steps, tuple) else (steps, steps)
    assert (*getattr(branch, f"{field}_range"), first, last) == approx((low, high, second - low, high - last_but_one))


def test_an_optimum_is_at_positions_that_powsybl_can_take():
    grid = pp.network.create_eurostag_tutorial_example1_network()
    network = read_network(grid).with_buses("NLOAD", vm_min=1.05)
    result = Study(network.with_buses("NGEN", vm_max=1.02), objective="losses", controls="taps").solve()
    grid.update_ratio_tap_changers(id="NHV2_NLOAD", tap=2)
    assert result.base.branches.tap["NHV2_NLOAD"] == approx(read_network(grid).branch("NHV2_NLOAD").tap, abs=1e-9)


def test_current_limits_and_their_durations_serve_stages():
    grid = pp.network.create_eurostag_tutorial_example1_network()
    limits = [
        ("ONE", -1, 1000),
        ("ONE", 1200, 1300),
        ("ONE", 60, 2600),
        ("TWO", -1, 2000),
        ("TWO", 1200, 2600),
        ("TWO", 60, 5200),
    ]
    sides, seconds, amperes = map(list, zip(*limits, strict=True))
    grid.create_loading_limits(
        element_id=["NHV1_NHV2_2"] * 6,
        side=sides,
        name=list("abcdef"),
        type=["CURRENT"] * 6,
        value=amperes,
        acceptable_duration=seconds,
    )
    network, per_ampere = read_network(grid), sqrt(3) * 0.38
    line = network.branch("NHV1_NHV2_2")
    assert (line.rating, line.rating_b, line.rating_c) == approx([a * per_ampere for a in (1000, 1300, 2600)])
    assert line.current_scale == approx((1, 0.5)) and [minutes for minutes, _ in line.temporary_ratings] == [20, 1]
    stages = [Stage(time, SameDispatch(), rating=time) for time in ("1 min", "15 min", "1 h")]
    result = Study(network, Outage(branch="NHV1_NHV2_1"), stages=stages, flow_limit="current").check()
    grid.disconnect("NHV1_NHV2_1")
    their_voltages(grid, ["NGEN"])
    carried = grid.get_lines().i1["NHV1_NHV2_2"]
    loadings = [state.branches.loading["NHV1_NHV2_2"] for state in result.states[1:]]
    assert loadings == approx([100 * carried / limit for limit in (2600, 1300, 1000)])


def test_a_solution_saved_with_plants_at_their_reactive_limits():
    grid = pp.network.create_ieee14()
    grid.update_generators(id="B2-G", max_q=20)
    pp.loadflow.run_ac(grid, pp.loadflow.Parameters(distributed_slack=False))
    network = read_network(grid)
    assert [unit.id for unit in network.generators if unit.at_q_limit] == ["B2-G"]
    assert list(Study(network).check().base.buses.vm) == approx([bus.vm for bus in network.buses], abs=1e-5)


def test_ends_whose_limits_are_out_of_proportion():
    network = read_network(pp.network.create_eurostag_tutorial_example1_network())
    assert network.branch("NHV1_NHV2_1").rating == approx(500 * sqrt(3) * 0.38)
    assert network.branch("NGEN_NHV1").rating == inf and noticed(network, "lack voltage limits", "ratings are currents")


def test_ucte(tmp_path):
    (file := tmp_path / "case.uct").write_text(UCTE, "utf-8")
    network = read_network(file)
    assert_same_voltages(network, pp.network.load(file))
    assert [(bus.name, bus.area, bus.reference) for bus in network.buses if bus.id == "BALPHA11"] == [
        ("Alpha", 1, True)
    ]
    assert network.bus("BBETA_12").busbar == "BBETA_11" and noticed(network, "1 BE, 2 FR", "lack voltage limits")
    assert network.branch("BALPHA11 BBETA_11 2").name == "North" and len(n_minus_1(network)) == 5
    (listing := tmp_path / "list.csv").write_text("from,to,circuit\nBALPHA11,BBETA_11,1\nBBETA_11,BBETA_2,1")
    lost = [Outage(branch=id) for id in ("BALPHA11 BBETA_11 1", "BBETA_11 BBETA_2  1")]
    assert read_contingencies(listing, network) == lost
    (other := tmp_path / "CASE.UCT").write_text(UCTE.replace("\n", "\r\n"), "cp1252")
    assert read_network(other) == network
    flags = ["--outage", "branch:BALPHA11 BBETA_11 1", "--objective", "change", "--flow-limit", "current"]
    assert main(["solve", str(file), *flags, "--dispatch", str(tmp_path / "out.raw")]) == 0


def test_cgmes_however_it_is_packed(tmp_path):
    grid = pp.network.create_eurostag_tutorial_example1_network()
    (folder := tmp_path / "model").mkdir()
    grid.save(folder / "model", "CGMES")
    network = read_network(folder)
    assert_same_voltages(network, pp.network.load(folder))
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("__MACOSX/._model_EQ.xml", b"\0")
        for file in folder.iterdir():
            with zipfile.ZipFile(packed := io.BytesIO(), "w") as inner:
                inner.write(file, file.name)
            archive.writestr(f"model/{file.stem}.zip", packed.getvalue())
    assert read_network(tmp_path / "all.zip") == network
    assert main(["check", str(folder)]) in (0, 1)
    with pytest.raises(InputError, match=r"one folder or \.zip with its EQ, TP, SSH"):
        read_network(next(folder.glob("*EQ.xml")))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.xiidm", b"<html/>", "PowSyBl cannot read it"),
        ("a.uct", b"", "PowSyBl cannot read it"),
        ("a.uct", UCTE[:150].encode() + b"x\n##L\nnonsense", "PowSyBl cannot read it"),
        ("a.zip", b"PK\3\4", "cannot be unpacked"),
        ("a.zip", b"PK\5\6" + bytes(18), "PowSyBl cannot read it"),
    ],
)
def test_bad_files(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_network(tmp_path / name)


def test_a_detailed_dc_grid_is_refused():
    with pytest.raises(InputError, match="converter of a detailed DC grid"):
        read_network(pp.network.create_dc_detailed_vsc_symmetrical_monopole_network())


@pytest.mark.parametrize("network", [MIXED, shipped("case300"), shipped("case_RTS_GMLC")], ids=["mixed", "300", "RTS"])
def test_powsybl_reads_our_raw_files_to_the_same_voltages(network, tmp_path):
    write_network(network, tmp_path / "new.raw")
    back, ours = read_network(tmp_path / "new.raw"), Study(network).check().base.buses
    slacks = [f"B{bus.id}" for bus in back.buses if bus.reference]
    vm, va = their_voltages(pp.network.load(tmp_path / "new.raw"), slacks)
    order, turn = [f"B{bus.id}" for bus in back.buses], next(bus.va for bus in network.buses if bus.reference)
    assert list(vm.reindex(order)) == approx(list(ours.vm), abs=1e-7, nan_ok=True)
    assert list(va.reindex(order) + turn) == approx(list(ours.va), abs=1e-5, nan_ok=True)
