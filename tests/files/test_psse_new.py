"""Any network as a new .raw file, and new elements in a copy of one."""

import warnings

import pytest
from attrs import fields
from files.handed_over import MIXED
from files.psse_samples import full
from files.raw_versions import by_version
from pytest import approx

from ccopf_dsl import Branch, Bus, Generator, InputError, Notice, Study, cases, read_network, write_network
from ccopf_dsl.cli import main


@pytest.fixture
def written(tmp_path):
    def written(network, **options):
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always", Notice)
            write_network(network, tmp_path / "new.raw", **options)
        return read_network(tmp_path / "new.raw"), "\n".join(str(one.message) for one in notices)

    return written


def voltages(network):
    buses = Study(network).check().base.buses
    return approx([*buses.vm, *buses.va], abs=1e-7, nan_ok=True)


def test_the_power_flow_is_the_same(written):
    assert voltages(written(MIXED)[0]).expected == voltages(MIXED)


def test_controls_ratings_and_limits_are_kept(written, tmp_path):
    back, _ = written(MIXED)
    assert [bus.id for bus in back.buses] == [8, 9, 7, 10, 11, 12]
    assert (back.bus(9).name, back.bus(9).area, back.bus(9).emergency_vm_min) == ("plant", 7, 0.85)
    assert (back.bus(10).b_shunt, back.bus(10).shunt_range, back.bus(10).shunt_step) == (5, (-10, 20), (10, 5, 15))
    assert (back.bus(11).b_shunt, back.bus(11).shunt_range, back.bus(11).shunt_step) == (1.5, (0, 4), None)
    assert [(one.x, one.rating, one.rating_c, one.circuit) for one in back.branches[:2]] == [
        (0.1, 150, 200, circuit) for circuit in "12"
    ]
    assert [one.circuit for one in back.branches[2:4]] == ["A", "1"]
    tapped, shifter = back.branches[5:7]
    assert (tapped.tap_range, tapped.tap_step, shifter.shift_range, shifter.shift_step) == (
        (0.9, 1.1),
        0.02,
        (-9, 9),
        3,
    )
    assert "/ 0 O`Hare / north, 220 kV\n" in (tmp_path / "new.raw").read_text("utf-8")


def test_what_is_recast_or_left_out_is_said(written):
    _, said = written(MIXED)
    for words in (
        "DC lines are a machine at each end, held at the line's power (DC line link)",
        "stays when it opens (branch tx)",
        "QT and QB at their output (generator farm)",
        "constant-impedance load is a fixed shunt",
        "angle_max (branch 2)",
        "cost (generator grid)",
        "bus 0 as 8",
    ):
        assert words in said


def test_a_plain_case_reads_back_equal_and_in_silence(written):
    grid, _ = written(cases.ieee14())
    assert written(grid) == (grid, "")


def test_an_island_without_a_running_reference_gets_a_swing_bus(written):
    grid = cases.ieee14().with_generators(1, in_service=False)
    back, said = written(grid)
    assert [bus.id for bus in back.buses if bus.reference] == [2] and "swing at their largest plant" in said


def test_an_inverter_has_the_reactive_range_that_its_output_leaves(written):
    back, said = written(cases.ieee14().with_added(Generator("farm", 9, p=30, s_max=50)))
    farm = back.generators[-1]
    assert (farm.p_max, farm.q_min, farm.q_max, back.inventory.machine_mva[farm.id]) == (50, -40, 40, 50)
    assert "an inverter's MVA is its MBASE" in said


OTHER = {bool: lambda old: not old, float: lambda old: 0.5 if abs(old) == float("inf") else old + 0.01}


@pytest.mark.parametrize(("table", "kind"), [("buses", Bus), ("branches", Branch), ("generators", Generator)])
def test_no_number_or_flag_is_lost_in_silence(written, table, kind):
    plain, _ = written(cases.ieee14())
    for one in (one for one in fields(kind) if one.type in OTHER and one.name != "at_q_limit"):
        value = -0.5 if one.name == "angle_min" else OTHER[one.type](getattr(getattr(plain, table)[1], one.name))
        back, said = written(getattr(plain, f"with_{table}")(2, **{one.name: value}))
        assert said or getattr(getattr(back, table)[1], one.name) == approx(value), one.name


@pytest.mark.parametrize(
    "text", [full(33), full(35).replace("\n", "\r\n"), by_version(34), by_version(36)], ids=range(4)
)
def test_an_added_plant_joins_a_copy_of_the_file(written, tmp_path, text):
    (original := tmp_path / "grid.raw").write_bytes(text.encode())
    grid = read_network(original).with_added(
        Bus(900, base_kv=33, name="FARM", b_shunt=2, shunt_range=(0, 6), shunt_step=2, p_load=1),
        Branch("step-up", 900, 2, x=0.2, b_to=-0.01, tap=1.01, rating=60),
        Branch("third", 1, 2, x=0.3),
        Generator("farm", 900, p=30, p_max=40, q_min=-10, q_max=10),
        Generator("beside", 1, p=5, p_max=5, q_min=0, q_max=0, holds_voltage=False),
    )
    back, said = written(grid, original=original)
    rest = iter((tmp_path / "new.raw").read_bytes().splitlines(keepends=True))
    assert all(line in rest for line in text.encode().splitlines(keepends=True))
    assert back.bus(900).shunt_range == (0, 6) and "want of a field" not in said and "another" not in said
    ours, theirs = (Study(one).check().base.buses.vm.dropna() for one in (grid, back))
    assert sorted(theirs) == approx(sorted(ours), abs=1e-8)


def test_a_plant_makes_its_bus_one_of_type_2(written, tmp_path):
    (original := tmp_path / "grid.raw").write_text(full(), "utf-8")
    grid = read_network(original).with_added(Generator(4, 3, p_max=9, q_min=-9, q_max=9, unit="1"))
    assert written(grid, original=original) == (grid, "")


def test_the_command_line_writes_a_new_file_where_a_copy_will_not_do(tmp_path, capsys):
    (original := tmp_path / "grid.raw").write_text(by_version(30))
    grid = f"read_network({str(original)!r}).with_added(Generator('farm', 2, p=7, p_max=9))"
    (script := tmp_path / "study.py").write_text(f"from ccopf_dsl import *\nstudy = Study({grid})")
    main(["check", str(script), "--dispatch", str(new := tmp_path / "new.raw")])
    assert read_network(new).generators[-1].p == approx(7) and "is a new file, and no copy" in capsys.readouterr().err
    with pytest.raises(InputError, match=r"version 31 or later.*leave out original="):
        write_network(read_network(original).with_added(Bus(99)), new, original=original)
