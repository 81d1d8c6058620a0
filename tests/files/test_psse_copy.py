"""A changed network in a copy of its .raw or .rawx file: it reads back the same, or a notice says what does not."""

import json
import warnings

import pytest
from attrs import fields
from files.psse_samples import MON, PLANNED, ROP, SUB, full, raw
from files.raw_versions import RAWX, by_version
from pytest import approx

from ccopf_dsl import Branch, Generator, Load, Notice, Study, read_monitored, read_network, write_network


@pytest.fixture
def copied(tmp_path):
    def copied(text, change, **companions):
        """The changed network, what its copy reads back as, and the notices of writing it."""
        suffix = ".rawx" if text.startswith("{") else ".raw"
        (original := tmp_path / f"grid{suffix}").write_text(text, encoding="utf-8")
        wanted = change(read_network(original, **companions))
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always", Notice)
            write_network(wanted, tmp_path / f"copy{suffix}", original=original)
        return wanted, read_network(tmp_path / f"copy{suffix}"), " ".join(str(one.message) for one in notices)

    return copied


@pytest.mark.parametrize("text", [by_version(33), by_version(34), by_version(36), json.dumps(RAWX)], ids=range(4))
@pytest.mark.parametrize(
    ("table", "id", "changes"),
    [
        ("branches", 1, {"rating": 77, "rating_b": None, "rating_c": 99.5}),
        ("branches", 1, {"r": 1.2345e-6, "x": 0.2, "b": 0, "g_from": 0.001, "b_to": 0.03, "in_service": False}),
        ("branches", 2, {"rating": 77, "rating_b": 88, "r": 0.002, "x": 0.11, "b_from": -0.004, "tap": 0.99}),
        ("branches", 2, {"in_service": False, "tap_range": (0.95, 1.05), "tap_step": 0.01}),
        ("generators", 2, {"p_min": 1, "p_max": 44, "q_min": -7, "q_max": 8, "q_share": 0.3, "regulated_bus": None}),
        ("generators", 2, {"in_service": False}),
        ("buses", 2, {"vm_min": 0.95, "vm_max": 1.04, "area": 7, "zone": 8, "g_shunt": 2, "p_load": 15}),
        ("buses", 2, {"emergency_vm_min": 0.85, "emergency_vm_max": 1.15, "in_service": True}),
        ("buses", 2, {"loads": (Load("1", p=5, q_current=2, p_impedance=3, q_impedance=4),)}),
    ],
)
def test_changed_data_go_into_the_copy(copied, text, table, id, changes):
    _, back, said = copied(text, lambda grid: getattr(grid, f"with_{table}")(id, **changes))
    element = getattr(back, table)[id - 1]
    for name, value in changes.items():
        expected = float("inf") if value is None and name == "rating_b" else value
        assert getattr(element, name) == (expected if name == "loads" else approx(expected))
    assert not said


@pytest.mark.parametrize(("cz", "r"), [(1, 0.001), (2, 0.002), (3, 9e4)])
def test_impedances_go_back_in_the_files_own_terms(copied, cz, r):
    pairs = ",".join(f"{r},{x},{mva}" for x, mva in ((0.2, 80), (0.3, 60), (0.4, 40)))
    units = f"1,2,0,'1',1,{cz}\n{r},0.1,70\n1.04\n0.97\n1,2,3,'2',1,{cz}\n{pairs}\n1.02\n1\n1"
    text = raw(bus="1,'A',230,3\n2,'B',115,1\n3,'C',20,1", transformer=units)
    wanted, back, said = copied(
        text, lambda grid: grid.with_branches([1, 3], r=0.004, x=0.15).with_branches(4, in_service=False)
    )
    for own, its in zip(wanted.branches, back.branches, strict=True):
        assert (its.r, its.x, its.tap, its.in_service) == approx((own.r, own.x, own.tap, own.in_service), abs=1e-10)
    assert not said


OTHER = {bool: lambda old: not old, float: lambda old: 0.5 if abs(old) == float("inf") else old + 0.01}
OTHER |= {str: lambda old: old + "X"}


@pytest.mark.parametrize(("table", "kind", "id"), [("branches", Branch, 4), ("generators", Generator, 2)])
def test_no_number_flag_or_name_is_lost_in_silence(copied, table, kind, id):
    for name in (one.name for one in fields(kind) if one.type in OTHER and one.name != "at_q_limit"):

        def change(grid, name=name):
            old = getattr(getattr(grid, table)[id - 1], name)
            new = {"angle_min": -0.5, "s_max": 999.0}.get(name) or OTHER[type(old)](old)
            return getattr(grid, f"with_{table}")(id, **{name: new})

        wanted, back, said = copied(full(), change)
        own, its = (getattr(getattr(grid, table)[id - 1], name) for grid in (wanted, back))
        assert its == approx(own) or name in said, name


def test_what_the_file_derives_from_a_voltage_is_named(copied):
    text = raw(bus="1,'A',230,3\n2,'B',230,1,1,1,1,0.98,-2", branch="1,2,'1',0,0.1", facts="'S',2,0,1,0,0,0.98,50")
    _, back, said = copied(text, lambda grid: grid.with_buses(2, vm=1.04))
    assert back.generator(2).q_max == approx(52) and "generator 2 reads back with another q_min or q_max" in said


@pytest.mark.parametrize(("highest_tap", "follows"), [(1.2, True), (1.01, False)])
def test_a_converters_tap_follows_its_voltage_as_far_as_it_can(copied, highest_tap, follows):
    link = f"'DC',1,10,200,500\n1,2,90,5,0,9,230,1,1,{highest_tap}\n2,2,90,15,0,9,230"
    wanted, back, said = copied(raw(two_terminal=link), lambda grid: grid.with_buses(1, vm=1.05))
    assert (back.dc_lines[0].q_from_min == approx(wanted.dc_lines[0].q_from_min)) == follows
    assert ("DC line 1 reads back with another q_from_min" in said) != follows


def test_a_power_factor_goes_into_the_copy(copied):
    def change(grid):
        return grid.with_generators(
            2, q_per_p=-0.75, q=-15, q_min=-float("inf"), q_max=float("inf"), holds_voltage=False
        )

    _, back, said = copied(by_version(33), change)
    assert back.generator(2).q_per_p == approx(-0.75) and not said


def test_scaled_and_added_load_keeps_its_parts_and_its_generation(copied):
    text = raw(34, load="2,'1',1,1,1,10,4,20,2,6,-4,1,1,0,6,1,1\n2,'2',1,1,1,-3,0")
    _, back, said = copied(text, lambda grid: grid.with_load_scaled(0.5))
    assert back.bus(2).loads[0] == Load("1", p=5, q=2, p_current=10, q_current=1, p_impedance=3, q_impedance=2)
    assert back.bus(2).p_embedded == 9 and not said
    _, back, said = copied(text, lambda grid: grid.with_load_added(2, 7, 1))
    assert (back.bus(2).p_load, back.bus(2).q_load) == approx((34, 10)) and not said


def test_a_rating_that_is_gone_is_named(copied):
    _, back, said = copied(full(), lambda grid: grid.with_branches(1, rating=None))
    assert back.branch(1).rating == float("inf") and "branch 1 has no rating in the network" in said


def test_what_companion_files_set_stays_in_them(copied, tmp_path):
    for name, text in (("a.mon", MON), ("a.sub", SUB), ("a.rop", ROP.replace("11, 200", "11, 150"))):
        (tmp_path / name).write_text(text)

    def monitored(grid):
        return read_monitored(tmp_path / "a.mon", Study(grid)).network.with_branches(4, rating=55)

    wanted, back, said = copied(PLANNED, monitored)
    assert wanted.branch(2).rating == float("inf") and not said
    assert back == read_network(tmp_path / "grid.raw").with_branches(4, rating=55)
    wanted, back, said = copied(full(), lambda grid: grid, costs=tmp_path / "a.rop")
    assert (wanted.generator(1).p_max, back.generator(1).p_max, said) == (150, 200, "")
