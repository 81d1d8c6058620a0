"""What a .raw file says of its solution and its controls, and the way back into it."""

import json
import math

import pytest
from files.psse_samples import NINE_RATINGS, raw
from files.raw_versions import RAWX, by_version
from pytest import approx

from ccopf_dsl import InputError, Notice, Study, read_network, write_network
from ccopf_dsl.cli import main

MACHINE = "100,0,0.2,0,0,1,1,100,999,0"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "grid.raw").write_text(text)
        return read_network(tmp_path / "grid.raw")

    return read


def noticed(holder, words):
    return any(words in notice for notice in holder.notices)


def sagging(load=50):
    """With 40 MVAr to come through 0.1 p.u., v(1 − v) = 0.04."""
    return raw(
        bus="1,'A',230,3\n2,'B',230,2,1,1,1,0.958258,0,1.05,0.97,1.05,0.97",
        load=f"2,'1',1,1,1,50,{load}",
        generator=f"1,'1',0,41.742,999,-999,1\n2,'1',50,10,10,-10,1.0,0,{MACHINE}",
        branch="1,2,'1',0,0.1",
    )


def test_a_machine_saved_at_its_reactive_limit_stays_there(read):
    result = Study(read(sagging())).check()
    assert result.base.buses.vm[2] == approx(0.5 + math.sqrt(0.21)) and not result.notices
    assert [violation.kind for violation in result.base.violations] == ["vm_min"]


def test_it_takes_its_voltage_up_again_when_it_can(read):
    base = Study(read(sagging(load=5))).check().base
    assert (base.buses.vm[2], base.generators.q[2]) == approx((1, 5))


def test_a_remote_bus_is_held(read):
    text = raw(
        bus="1,'A',230,3\n2,'B',230,1\n3,'C',230,2",
        load="2,'1',1,1,1,50,50",
        generator=f"1,'1'\n3,'1',50,0,999,-999,1.03,2,{MACHINE}",
        branch="1,2,'1',0,0.1\n2,3,'1',0,0.1",
    )
    # Bus 3 sends 50 MW, and the 50 + 30.9 MVAr that the load and the line to bus 1 take.
    assert list(Study(read(text)).check().base.buses.vm) == approx([1, 1.03, abs(1.03 + 0.1j * (0.5 - 0.809j) / 1.03)])


def test_an_arm_without_impedance_does_not_lead_to_the_low_voltage_root(read):
    text = raw(
        bus="1,'A',230,3\n2,'B',230,1,1,1,1,1,-4\n3,'C',230,1,1,1,1,1,-4\n4,'D',230,1,1,1,1,1,-2",
        load="2,'1',1,1,1,120,40\n3,'1',1,1,1,80,30",
        generator="1,'1',0,0,999,-999,1.04",
        branch="1,4,'1',0,0.05\n1,2,'1',0,0.15\n1,3,'1',0,0.15",
        transformer="4,2,3\n0.01,0.1,100,0.02,0.2,100,0.03,0.3,100,1.0,0.0\n1\n1\n1",
    )
    grid = read(text)
    for network in (grid, grid.with_buses(5, vm=1, va=0)):
        assert Study(network).check().base.buses.vm[2] == approx(1.0003, abs=5e-5)


def solved(load="50,0", **sections):
    """50 MW through 0.1 p.u. at unity power factor: sin 2δ = 0.1, and v = cos δ."""
    angle = math.asin(0.1) / 2
    bus = f"1,'A',230,3\n2,'B',230,1,1,1,1,{math.cos(angle):.7f},{-math.degrees(angle):.6f}"
    return raw(**{"bus": bus, "load": f"2,'1',1,1,1,{load}", "branch": "1,2,'1',0,0.1"} | sections)


def test_a_difference_from_the_saved_solution_is_named_with_its_cause(read):
    assert not Study(read(solved())).check().notices
    (notice,) = Study(read(solved(load="50,20"))).check().notices
    assert "at 1 of 2 buses, by up to 0.0205 p.u., at bus 2 (0.9782 against 0.9987)" in notice
    assert "20.0 MVA unbalanced at bus 2" in notice
    assert noticed(Study(read(solved(generator="1,'1',0,0,99,-99,1.02"))).check(), "the set-point of bus 1 is not")


@pytest.mark.parametrize(
    "device",
    [
        {"multi_terminal": "'MT',1,1,1,1\n2,2\n1,1\n1,2"},
        {"gne": "'G','MODEL',1,2,0,0,0\n1"},
        {"induction": "2,'1',1,1,2,1,1,1,1,1,10,0,2,19"},
    ],
)
def test_a_device_without_a_model_draws_what_the_saved_voltages_give_it(read, device):
    grid = read(solved(load="30,-8", **device))
    assert (grid.bus(2).p_load, grid.bus(2).q_load) == approx((50, 0), abs=1e-3) and noticed(grid, "saved voltages")


def test_a_swing_bus_feeds_a_solved_case_without_machines(read):
    assert Study(read(solved(generator=""))).check().base.generators.p[1] == approx(50)


def test_a_unified_power_flow_controller_delivers_its_order(read):
    base = Study(read(solved(load="80,5", facts="'F',1,2,1,30,5,1.0,50"))).check().base
    assert base.buses.vm[2] == approx(math.cos(math.asin(0.1) / 2))


@pytest.mark.parametrize(("code", "ratio"), [(1, 1.05), (2, 241.5), (3, 241.5 / 220)])
def test_a_table_goes_by_the_ratio_per_unit_of_the_bus(read, code, ratio):
    unit = f"1,2,0,'1',{code}\n0,0.1\n{ratio},220,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,1\n,115"
    assert read(raw(transformer=unit, correction="1, 0.6,0.2, 1,1, 1.6,2.2")).branch(1).x == approx(0.11)


def test_tables_between_buses_follow_the_adjustable_winding(read):
    windings = [
        f"{t},0,0,0,0,0,{NINE_RATINGS}{cod},0,0,1.1,0.9,1.1,0.9,33,{tab}"
        for t, cod, tab in [(1.05, 1, 1), (1, 0, 0), (1, 0, 1)]
    ]
    unit = "\n".join(["1,2,3,'1',1,1,1,0,0,2,'',1,1,1,0,1,0,1,0,1,'',1", "0,0.1,100,0,0.1,100,0,0.1,100", *windings])
    text = raw(35, bus="1,'A',230,3\n2,'B',115\n3,'C',20", transformer=unit, correction="1,0.9,0.8,0,1.1,1.2,0,0,0,0")
    one, two, three = (arm.x for arm in read(text).branches)
    assert (one + two, two + three, three + one) == approx((0.11, 0.1, 0.11))


def converters(rating, mvar=90):
    return raw(
        bus="1,'A',230,3\n2,'B',230\n3,'C',230",
        load=f"3,'1',1,1,1,100,{mvar}",
        branch="1,2,'1',0,0.1\n1,3,'1',0,0.3",
        vsc=f"'V',1,0\n2,2,2,-100,1.0,0,0,0,{rating},1,100,-100\n3,1,1,300,1.0,0,0,0,{rating},1,100,-100",
    )


@pytest.mark.parametrize("rating", ["105,0", f"0,{105e3 / 230 / math.sqrt(3)}"])
def test_a_converters_rating_counts(read, rating):
    (violation,) = Study(read(converters(rating))).check().base.violations
    assert (violation.kind, violation.value, violation.limit) == (
        "q_max",
        approx(90),
        approx(math.sqrt(105**2 - 100**2)),
    )
    assert Study(read(converters("140,0"))).check().status == "secure"


def test_an_order_above_the_rating_is_a_violation(read):
    assert "p_min" in {violation.kind for violation in Study(read(converters("95,0", 10))).check().base.violations}


def link(capacitor, least):
    """1 kA at 500 kV, into an inverter with 540 kV at no load and 20 kV lost to overlap."""
    kv, reactance = 540 * math.pi / (3 * math.sqrt(2)) / 2, 20 * math.pi / 6
    inverter = f"2,2,90,{least},0,{reactance},{kv},1,1,1.1,0.9,0.01,0,0,0,'1',{capacitor}"
    return raw(two_terminal=f"'DC',2,0,1000,500\n1,2,90,5,0,0,{kv}\n{inverter}")


def test_overlap_and_commutating_capacitors(read):
    start, end = math.acos(520 / 540), math.acos(480 / 540)
    tangent = (2 * (end - start) + math.sin(2 * start) - math.sin(2 * end)) / (math.cos(2 * start) - math.cos(2 * end))
    assert read(link(0, 15)).dc_lines[0].q_to_max == approx(-500 * tangent)
    # An extinction angle of 20° leaves too little voltage, until capacitors help the valves to turn off.
    assert read(link(0, 20)).dc_lines[0].p == approx(540 * math.cos(math.radians(20)) - 20)
    helped = read(link(12, 20)).dc_lines[0]
    assert helped.p == approx(500) and helped.q_to_max == approx(-500 * tangent, rel=0.01)


@pytest.mark.parametrize(
    ("code", "control", "taps", "shifts"),
    [
        (1, "1,0,1.1,0.9,1.1,0.9,17", (0.9 / 1.25, 1.1 / 1.25, 0.01), None),
        (1, "-2,0,1.1,0.9,1.1,0.9,17", (0.9 / 1.25, 1.1 / 1.25, 0.01), None),
        (2, "1,0,253,207,1.1,0.9,17", (0.9 / 1.25, 1.1 / 1.25, 0.01), None),
        (3, "1,0,1.1,0.9,1.1,0.9,17", (0.72 * 220 / 230, 0.88 * 220 / 230, 0.01 * 220 / 230), None),
        (1, "3,0,30,-20,50,40,11", None, (-20, 30, 5)),
        (1, "0,0,1.1,0.9,1.1,0.9,17", None, None),
        (2, "1,0,1.1,0.9,1.1,0.9,17", None, None),
    ],
)
def test_ranges_and_steps_of_transformers(read, code, control, taps, shifts):
    unit = f"1,2,0,'1',{code}\n0,0.1\n,220,0,0,0,0,{control}\n{1.25 * 115 if code == 2 else 1.25}"
    one = read(raw(transformer=unit)).branch(1)
    assert (one.tap_range and (*one.tap_range, one.tap_step)) == (taps and approx(taps))
    assert (one.shift_range and (*one.shift_range, one.shift_step)) == (shifts and approx(shifts))


@pytest.mark.parametrize(
    ("modes", "blocks", "span", "step"),
    [
        ("1,0,1", "1,-10,3,10", (-7, 33), 10),
        ("1,0,1", "1,-20,2,10", (-17, 23), (20, 10, 10)),
        ("1,0,1", "1,10,1,25", (3, 38), (10, 25)),
        ("1,1,1", "1,10,1,25", (3, 38), (10, 15, 10)),
        ("1,1,1", "1,10,1,20", (3, 33), 10),
        ("1,0,1", "1,-15,1,40", (-12, 43), (15, 40)),
        ("2,0,1", "1,-10,3,10", (-7, 33), None),
        ("0,0,1", "3,10", None, None),
        ("1,0,0", "3,10", None, None),
    ],
)
def test_ranges_and_steps_of_switched_shunts(read, modes, blocks, span, step):
    bus = read(raw(fixed_shunt="2,'1',1,0,3", switched_shunt=f"2,{modes},1.05,0.95,0,100,'',0,{blocks}")).bus(2)
    assert (bus.shunt_range, bus.shunt_step) == (span, step)


def test_emergency_voltage_limits(read):
    one, two = read(raw(bus="1,'A',230,3,1,1,1,1,0,1.05,0.95,1.1,0.9\n2,'B',230,1,1,1,1,1,0,1.05,0.95")).buses
    assert (one.emergency_vm_min, one.emergency_vm_max, two.emergency_vm_min) == (0.9, 1.1, None)


def source(version):
    return json.dumps(RAWX, indent=1) if version == "rawx" else by_version(version)


@pytest.mark.parametrize("version", [23, 30, 33, 36, "rawx"])
def test_a_dispatch_with_its_controls_goes_back_into_the_file(tmp_path, version):
    original, copy = (tmp_path / f"{name}.{'rawx' if version == 'rawx' else 'raw'}" for name in ("grid", "copy"))
    original.write_text(source(version))
    result = Study(read_network(original), objective="losses", controls=["taps", "shunts"]).solve()
    wanted = result.dispatched_network()
    write_network(wanted, copy, original=original)
    again = Study(read_network(copy)).check()
    assert again.status == "secure" and not noticed(again, "differs")
    assert list(again.base.buses.vm) == approx(list(result.base.buses.vm), abs=1e-7)
    assert list(again.base.generators.q) == approx(list(result.base.generators.q), abs=1e-4)
    assert again.study.network.branch(2).tap == approx(wanted.branch(2).tap)
    assert again.study.network.bus(2).b_shunt == approx(wanted.bus(2).b_shunt)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("separator", [",", " , ", "\t", ";"])
def test_nothing_else_changes(tmp_path, encoding, separator):
    def saved(output, ratio, machine):
        text = by_version(33).replace("'1',20,", f"'1',{output},").replace("\n1.05,", f"\n{ratio},")
        text = text.replace("1,'1',0,0,90,-90,1.02,0,100.0,0,1,0,0,1.0,1,100,200,10", f"{machine} / l'été")
        return (text.replace(",", separator).replace("\n", "\r\n") + "\x1a").encode(encoding)

    (original := tmp_path / "grid.raw").write_bytes(saved(20, 1.05, "1,'1',0,0,90,-90"))
    grid = read_network(original).with_generators(2, p=22.5).with_generators(1, vm=1.03).with_branches(2, tap=0.95)
    write_network(grid, tmp_path / "copy.raw", original=original)
    added = ";" if separator == ";" else ","
    expected = saved(22.5, 0.95, "1,'1',0,0,90,-90@1.03").decode(encoding).replace("@", added).encode(encoding)
    assert (tmp_path / "copy.raw").read_bytes() == expected


def test_ratios_go_back_in_the_files_units_and_banks_onto_their_steps(read, tmp_path):
    shunts = "\n".join(f"2,1,0,1,1.05,0.95,0,100,'',0,{blocks}" for blocks in ("2,10", "1,30"))
    unit = "1,2,0,'1',2\n0,0.1\n230,0,0,0,0,0,1,0,253,207\n120.75"
    grid = read(raw(transformer=unit, switched_shunt=shunts, load="2,'1',1,1,1,30,9\n2,'2',1,1,1,10,3"))
    grid = grid.with_branches(1, tap=1.0, shift=5).with_buses(2, b_shunt=40, p_load=20, q_load=6)
    write_network(grid, tmp_path / "copy.raw", original=tmp_path / "grid.raw")
    text = (tmp_path / "copy.raw").read_text()
    assert all(part in text for part in ("\n241.5,0,5.0,", "'',10.0,2,10", "'',30.0,1,30", ",15.0,4.5\n", ",5.0,1.5\n"))


def test_what_the_copy_cannot_hold_is_said(read, tmp_path):
    grid, paths = read(solved()), {"path": tmp_path / "copy.raw", "original": tmp_path / "grid.raw"}
    with pytest.warns(Notice, match="branch 1 reads back with another angle_max"):
        write_network(grid.with_branches(1, angle_max=30), **paths)
    with pytest.raises(InputError, match="the shunt of bus 2 has changed, but the file has no shunt"):
        write_network(grid.with_buses(2, b_shunt=5), **paths)
    with pytest.raises(InputError, match="its branches are not those of the network"):
        write_network(grid.replace(branches=[]), **paths)


def test_the_command_line_moves_the_files_controls_and_writes_the_copy(tmp_path):
    (original := tmp_path / "grid.raw").write_text(by_version(34))
    flags = ["--objective", "losses", "--controls", "taps,shunts", "--dispatch", str(copy := tmp_path / "copy.raw")]
    assert main(["solve", str(original), *flags]) == main(["check", str(copy)]) == 0
    assert read_network(copy).generator(2).p != 20
