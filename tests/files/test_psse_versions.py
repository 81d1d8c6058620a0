"""One small network, written out in the layout of each version and as .rawx, and damaged in many ways."""

import json
import re

import pytest
from files.psse_samples import full
from files.raw_versions import RAWX, by_version
from files.test_fuzz import ROUNDS, mutate_bytes, mutate_text, survive
from pytest import approx

from ccopf_dsl import InputError, Study, read_network


@pytest.fixture
def read(tmp_path):
    def read(text, name="grid.raw", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_network(tmp_path / name)

    return read


def test_the_fields(read):
    grid = read(by_version(33))
    bus, unit, (line, transformer) = grid.bus(2), grid.generator(2), grid.branches
    assert (bus.name, bus.p_load, bus.q_load, bus.b_shunt, bus.area, bus.zone, bus.va) == ("B", 30, 10, 9, 2, 3, -2)
    assert (bus.shunt_range, bus.shunt_step) == ((5, 13), 4)
    assert (unit.p, unit.p_max, unit.p_min, unit.vm, unit.regulated_bus, unit.q_share) == (20, 50, 5, 1.01, 2, 0.6)
    assert (line.x, line.rating, line.rating_c, line.b_to) == (0.1, 100, 120, 0.004)
    assert (transformer.tap, transformer.x, transformer.tap_range) == (1.05, 0.08, (0.9, 1.1))
    assert transformer.tap_step == approx(0.0125)


@pytest.mark.parametrize("version", [23, 26, *range(29, 37)])
@pytest.mark.parametrize("stated", [True, False])
def test_every_version_with_or_without_its_number(read, version, stated):
    grid = read(by_version(version, stated=stated))
    assert grid == read(by_version(33))
    assert any("names no version" in notice for notice in grid.notices) != stated


def test_a_version_in_the_headers_comment(read):
    grid = read(by_version(29, stated=False).replace("100.0", "100.0 / PSS/E-29.5 MON, JAN 05", 1))
    assert grid == read(by_version(33)) and not any("names no version" in notice for notice in grid.notices)


def test_lines_of_defaults(read):
    assert read(by_version(33).replace("0, 100.0, 33", ",,,,,").replace("\n1,0\n", "\n,,\n")) == read(by_version(33))


def test_an_old_file_with_blanks_between_its_fields(read):
    buses = "1 'A' 110 3 0 0 1 1 1.02 0 1 /* [a] */\n2 'B' 110 1 0 0 1 1 1.0 0 1"
    machine = "1 '1' 0 0 200 -200 1.02 0 100 0 1 0 0 1 1 100 300 0 1 1"
    sections = [buses, "2 '1' 1 1 1 30 10 0 0 0 0 1", machine, "1 2 '1' 0.01 0.1 0 0 0 0 0 0 0 0 1 0 1 1"]
    grid = read("0 100.0\n\n\n" + "\n0\n".join(sections) + "\n0" * 13)
    assert Study(grid).check().base.buses.vm[2] == approx(1.0067, abs=5e-5)


@pytest.mark.parametrize("indent", [None, 1])
def test_rawx(read, indent):
    assert read(json.dumps(RAWX, indent=indent), "grid.rawx") == read(by_version(35))


def test_rawx_with_three_windings_tables_and_converters(read):
    def table(**values):
        return {"fields": list(values), "data": [list(values.values())]}

    windings = {"x1_2": 0.2, "x2_3": 0.3, "x3_1": 0.4, "windv1": 1.05, "tab1": 7, "wdg2rate1": 70}
    converters = {"ibus1": 1, "type1": 1, "dcset1": 200, "ibus2": 2, "type2": 2, "dcset2": 10, "smax2": 26}
    tables = {
        "transformer": table(ibus=1, jbus=2, kbus=3, **windings),
        "impcor": {"fields": ["itable", "tap", "refact", "imfact"], "data": [[7, 0.9, 0.8, 0], [7, 1.1, 1.2, None]]},
        "vscdc": table(name="V", mdc=1, rdc=0, **converters),
    }
    grid = read(json.dumps({"network": RAWX["network"] | tables}), "grid.rawx")
    assert [arm.x for arm in grid.branches[1:]] == approx([0.165, 0.05, 0.25]) and grid.branch(3).rating == 70
    assert (grid.dc_lines[0].p, grid.dc_lines[0].q_to_max) == approx((10, 24))


def test_a_switching_device_takes_its_ratings_from_its_set(read):
    text = by_version(36, rating_sets="'SF6 ','BREAKERS',400,450,500", switching="1,2,'@1',0.0001,'sf6',0,1,1,2,'BRK'")
    device = read(text).branch(2)
    assert (device.rating, device.rating_c, device.in_service, device.name) == (400, 500, False, "BRK")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1" + by_version(33)[1:], "line 1: this is a change file"),
        (json.dumps(RAWX).replace("[0, 100", "[1, 100"), "line 1: this is a change file"),
        (json.dumps(RAWX, indent=1)[:900], r"line \d+: this is not JSON"),
        (json.dumps(RAWX, indent=1).replace("30,\n     10", '"much", 10'), r"line [1-9]\d+: the load has PL much"),
        ('{"bus": []}', "this is no .rawx file"),
        ('{"network": ' + "[" * 100_000, "nested too deeply|not JSON"),
    ],
    ids=range(6),
)
def test_refusals(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize("version", [23, 30, 33, 36, "rawx"])
@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-16"),
        (lambda text: text.replace("\n", "\r"), "utf-8-sig"),
        (str.swapcase, "cp1252"),
        (lambda text: text.replace(",", ";"), "utf-8"),
        (lambda text: text.replace(",", "\t"), "utf-8"),
    ],
)
def test_as_people_save_it(read, version, change, encoding):
    text = json.dumps(RAWX, indent=1) if version == "rawx" else by_version(version, stated=False)
    changed = text if version == "rawx" and "," not in change(text) else change(text)
    ours, theirs = read(text), read(changed, encoding=encoding)
    assert (ours.branches, ours.generators) == (theirs.branches, theirs.generators)
    assert [bus.replace(name=bus.name.upper()) for bus in theirs.buses] == list(ours.buses)


def test_a_name_with_an_apostrophe_before_a_blank(read):
    assert read(by_version(33).replace("'B'", "'26' DROP '")).bus(2).name == "26' DROP"


EVERYTHING = full(
    35,
    two_terminal="'DC',1,10,50,500\n1,2,90,5,0.1,3,230,1,1,1.1,0.9,0.01,0,0,0,0,'1',2\n2,2,90,15,0,3,230",
    vsc="'V',1,4\n2,2,1,98,1.03,500,1,0,120,900,1,60,-50\n1,1,2,200,0.9,500,1",
    multi_terminal="'MT',1,1,1,1\n3,2\n1,1\n1,2",
    facts="'F',2,3,1,5,1,1.0,50",
    gne="'G','MODEL',1,2,1,1,0\n1,1,2\n0\n0",
    induction="4,'1',1,1,2,1,1,1,1,1,10,0,2,3",
)
EXTREMES = ["0", "-1", "2", "3", "1e308", "-1e308", "1e-308", "1e154", "999999999", "0.5", "-0.0", "nan"]


def other_numbers(rng, text):
    return re.sub(r"[\d.]+", lambda found: rng.choice(EXTREMES) if rng.random() < 0.006 else found[0], text).encode()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("damage", [mutate_text, other_numbers, lambda rng, text: mutate_bytes(rng, text.encode())])
@pytest.mark.parametrize("suffix", ["raw", "rawx"])
def test_a_damaged_file_is_read_or_refused(tmp_path, damage, suffix):
    texts = [EVERYTHING] * 3 + [by_version(version, stated=False) for version in (23, 26, 30, 36)]
    texts = texts if suffix == "raw" else [json.dumps(RAWX)]
    survive(tmp_path / f"a.{suffix}", lambda rng: damage(rng, rng.choice(texts)), read_network, ROUNDS // 2)
