"""Reading .raw files. Expected values are worked by hand, in kV and ohms where there is a transformer."""

import cmath
import math
from math import inf

import pytest
from files.psse_samples import NINE_RATINGS, full, raw
from pytest import approx

from ccopf_dsl import InputError, Load, Study, read_network


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "grid.raw"
        path.write_bytes(text.encode(encoding))
        return read_network(path)

    return read


def voltage(network, bus):
    row = Study(network).check().base.buses.loc[bus]
    return cmath.rect(row.vm, math.radians(row.va))


def noticed(network, words):
    return any(words in notice for notice in network.notices)


def test_fields(read):
    grid = read(full())
    assert [bus.id for bus in grid.buses] == [1, 2, 3, 4, 5, 6]
    assert [bus.name for bus in grid.buses[:2]] == ["O'HARE, A/B", "ÉCLUSE"]
    assert grid.bus(1).reference and not grid.bus(5).in_service
    assert (grid.bus(3).p_load, grid.bus(3).q_load, grid.bus(3).g_shunt, grid.bus(3).b_shunt) == (40, 10, 1, 10)
    line = grid.branch(1)
    assert (line.r, line.x, line.b, line.rating, line.rating_b, line.rating_c) == (0.01, 0.1, 0.02, 100, 110, 120)
    assert (line.g_from, line.b_from, line.g_to, line.b_to) == (0.001, 0.002, 0.003, 0.004)
    assert (grid.branch(2).to_bus, grid.branch(2).circuit, grid.branch(2).rating) == (2, "BL", inf)
    assert not grid.branch(3).in_service
    assert grid.branch(4).x == approx(0.11)  # the table's factor is 1.1 at a ratio of 1.05
    assert [arm.x for arm in grid.branches[4:]] == approx([0.15, 0.05, 0.25])
    units = [(g.id, g.unit, g.p_min, g.p_max, g.q_max, g.in_service) for g in grid.generators]
    assert units == [(1, "1", 10, 200, 90, True), (2, "A", 5, 50, 40, True), (3, "B", 5, 50, 40, False)]
    assert noticed(grid, "switched shunts stay")


@pytest.mark.parametrize("version", [32, 34, 35])
@pytest.mark.parametrize("comments", [True, False])
@pytest.mark.parametrize("leave_out", [(), ("system", "switching")])
def test_every_version_gives_the_same_network(read, version, comments, leave_out):
    assert read(full(version, comments=comments, leave_out=leave_out)) == read(full())


def test_version_34_with_the_windings_of_35(read):
    assert read(full(34).replace(f"{NINE_RATINGS}0,0,1.1", f"{NINE_RATINGS}0,0,0,1.1")) == read(full())


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-16"),
        (lambda text: text, "cp1252"),
        (lambda text: text.replace(",", " \t").replace("HARE \t", "HARE,"), "utf-8-sig"),
        (lambda text: "\n@! IC, SBASE\n" + text.replace("DATA\n", "DATA\n\n@! I, 'NAME\n"), "utf-8"),
        (lambda text: text.replace("3,'1 ',1,1,1,40,10", "3,,,,,4.0D+1 ,  10 / a comment, it's 'fine"), "utf-8"),
        (lambda text: text[: text.index("0 / END OF SWITCHED")] + "q\nanything", "utf-8"),
    ],
)
def test_as_people_save_it(read, change, encoding):
    assert read(change(full()), encoding) == read(full())


# One 50 MVA, 220/110 kV unit, tapped at 231 and 112.2 kV, in every code. On its own base, z = 0.006 + 0.08j.
RATIOS = {1: (231 / 230, 112.2 / 115), 2: (231, 112.2), 3: (1.05, 1.02)}
IMPEDANCES = {1: (0.012, 0.16), 2: (0.006, 0.08), 3: (300e3, abs(0.006 + 0.08j))}
# At 220 kV the core draws 0.3 MW and 0.4 MVAr: an exciting current of 1%.
CORES = {1: (0.003 * (230 / 220) ** 2, -0.004 * (230 / 220) ** 2), 2: (300e3, 0.01)}


@pytest.mark.parametrize("cw", RATIOS)
@pytest.mark.parametrize("cz", IMPEDANCES)
@pytest.mark.parametrize("cm", CORES)
def test_every_transformer_code(read, cw, cz, cm):
    (one, two), (r, x), (g, b) = RATIOS[cw], IMPEDANCES[cz], CORES[cm]
    unit = f"1,2,0,'1',{cw},{cz},{cm},{g},{b}\n{r},{x},50\n{one},220,30\n{two},110"
    base = Study(read(raw(transformer=unit, fixed_shunt="2,'1',1,40,-10"))).check().base

    source, load = cmath.rect(230 * 112.2 / 231, math.radians(-30)), 115**2 / (40 - 10j)
    current = source / ((0.006 + 0.08j) * 112.2**2 / 50 + load)
    assert cmath.rect(base.buses.vm[2], math.radians(base.buses.va[2])) == approx(current * load / 115, abs=1e-7)
    sent = source * current.conjugate() + (0.3 + 0.4j) * (230 / 220) ** 2
    assert complex(base.generators.p[1], base.generators.q[1]) == approx(sent, abs=1e-5)


THREE_BUSES = "1,'A',230,3\n2,'B',115\n3,'C',20"


def three_windings(status=1):
    return f"1,2,3,'1',2,2,1,0,0,2,'',{status}\n0,0.1,200,0,0.06,50,0,0.08,50\n230\n115\n21,0,150"


def test_three_windings_reproduce_their_pair_impedance_from_a_flat_file(read):
    grid = read(raw(bus=THREE_BUSES, transformer=three_windings(), fixed_shunt="3,'1',1,50,0"))
    load = 20**2 / 50
    expected = cmath.rect(21, math.radians(150)) * load / (load + 0.08j * 21**2 / 50) / 20
    assert voltage(grid, 3) == approx(expected, abs=1e-7)
    assert noticed(grid, "saved angles do not fit")


@pytest.mark.parametrize(("status", "running"), [(0, "000"), (1, "111"), (2, "101"), (3, "110"), (4, "011")])
def test_three_winding_status(read, status, running):
    grid = read(raw(bus=THREE_BUSES, transformer=three_windings(status)))
    assert "".join(str(int(arm.in_service)) for arm in grid.branches) == running


def test_a_long_complex_correction_table_by_angle(read):
    table = "4, -30,2,0, -20,2,0, -10,2,0, 0,1,0, 10,1,0, 20,1,0\n30,3,1, 0,0,0"
    unit = f"1,2,0\n0,0.1\n1,0,25,0,0,0,{NINE_RATINGS}-3,0,0,30,-30,0,0,33,4\n1"
    branch = read(raw(35, transformer=unit, correction=table)).branch(1)
    assert complex(branch.r, branch.x) == approx(0.1j * (2 + 0.5j))


def test_load_parts(read):
    loads = "2,'1',1,1,1,10,4,20,2,5,-3,1,1,0,6,1,1\n2,'2',1,1,1,0,0,0,0,0,0,1,1,0,50,50,0"
    grid = read(raw(34, bus="1,'A',230,3\n2,'B',230,1,1,1,1,0.95", load=loads))
    assert grid.bus(2).loads == (
        Load("1", p=10, q=4, p_current=20, q_current=2, p_impedance=5, q_impedance=3),
        Load("1 DGEN", p=-6, q=-1, embedded=True),
        Load("2"),
    )
    assert (grid.bus(2).g_shunt, grid.bus(2).b_shunt) == (0, 0)


def test_switching_devices_and_jumpers(read):
    devices = f"1,2,'@1',0.0001,70,0,0,{NINE_RATINGS}0,1,1,2,'BRK'\n1,2,'*2',0.0,0,0,0,{NINE_RATINGS}1"
    grid = read(raw(35, switching=devices, load="2,'1',1,1,1,50,20"))
    breaker = grid.branch(1)
    assert (breaker.circuit, breaker.name, breaker.rating, breaker.in_service) == ("@1", "BRK", 70, False)
    assert voltage(grid, 2) == approx(1, abs=1e-5)
    assert noticed(grid, "without impedance")


def test_machines(read):
    owners = "1,1,0,1,0,1,0,1"
    machines = f"1,'1',0,0,9,-9,1.05,2\n2,'W',40,0,99,-99,1,0,100,0,1,0,0,1,1,100,50,0,{owners},3,-0.8"
    grid = read(raw(bus="1,'A',230,3,1,1,1,1.07\n2,'B',230,2", generator=machines, branch="1,2,'1',0,0.1"))
    assert grid.generator(1).vm == 1.05 and grid.generator(1).regulated_bus is None and noticed(grid, "swing bus")
    wind = grid.generator(2)
    assert (wind.q, wind.q_per_p) == approx((-30, -0.75)) and not wind.holds_voltage


@pytest.mark.parametrize(("mode", "order"), [(1, 510), (1, -500), (2, 1000)])
def test_line_commutated_dc_line(read, mode, order):
    """1 kA through 10 ohms, to 500 kV. Each converter has 600 kV at no load."""
    kv = 600 * math.pi / (3 * math.sqrt(2)) / 2
    link = f"'DC',{mode},10,{order},500\n1,2,90,5,0,0,{kv}\n2,2,90,15,0,0,{kv}"
    (line,) = read(raw(two_terminal=link)).dc_lines
    assert (line.from_bus, line.to_bus, line.p, line.p_min, line.p_max, line.loss0) == approx((1, 2, 510, 510, 510, 10))
    assert (line.q_from_min, line.q_from_max) == approx([-510 * math.tan(math.acos(510 / 600))] * 2)
    assert (line.q_to_min, line.q_to_max) == approx([-500 * math.tan(math.acos(500 / 600))] * 2)


def test_a_vsc_line_joins_two_islands(read):
    """0.5 kA through 4 ohms, from 200 kV. Each converter loses 0.5 + 0.5 MW."""
    link = "'VSC',1,4\n2,2,1,98,1.03,500,1,0,0,0,1,60,-50\n1,1,1,200,1.0,500,1"
    buses = "1,'A',230,3\n2,'B',230,1\n3,'C',230,3"
    text = raw(bus=buses, generator="1,'1'\n3,'1'", load="3,'1',1,1,1,120", branch="2,3,'1',0,0.1", vsc=link)
    grid = read(text)
    base = Study(grid).check().base
    assert list(base.generators.p) == approx([101, 22])
    assert base.buses.vm[2] == approx(1.03)
    assert (grid.dc_lines[0].q_to_min, grid.dc_lines[0].q_to_max) == (-50, 60)


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ({"multi_terminal": "'MT',1,1,1,1\n1,2\n1,1\n1,2"}, "multi-terminal DC lines are left out"),
        ({"multi_section": "1,2,'&1',1,3"}, "multi-section"),
        ({"facts": "'F',2,0,1,0,0,1.0,50"}, "shunt FACTS"),
        ({"facts": "'F',1,2,1,30,0,1.0,0"}, "series FACTS"),
        ({"gne": "'G','MODEL',1,2,1,1,0\n1,1,2\n0\n0"}, "GNE devices are left out"),
        ({"induction": "2,'1',1,1,2,1,1,1,1,1,10,0,2,3"}, "induction machines"),
        ({"area": "1,1,50"}, "area interchange"),
    ],
)
def test_what_is_approximated_is_named(read, section, words):
    notice = read(raw(**section)).notices[0]
    assert words in notice and "(line " in notice


def test_all_findings_at_once_with_their_lines(read):
    text = raw(load="7,'1',1\n2,'1',1,1,1,ten", generator="1,'1',0,0,-5,5", branch="1,2,'1,0,0.1")
    with pytest.raises(InputError) as error:
        read(text)
    assert [line.split("grid.raw, ")[1] for line in str(error.value).splitlines()] == [
        "line 7: the load has I 7, which is not in the bus data",
        "line 8: the load has PL ten; give a number",
        "line 11: generator 1 has q_min 5.0 above q_max -5.0; correct one of them",
        "line 13: the branch has a quote that is never closed, at '1,0,0.1",
        "line 13: the branch has no X; give a number",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the file is empty"),
        ("My network\n" + full(), "line 1: this is no PSS/E header"),
        (raw(37), "line 1: the file is of version 37"),
        (full()[: full().index("1.05,0,0")], "ends in the middle of the transformer"),
        (full()[: full().index("2,'A '")], "cut short"),
        (full().replace("0 / END OF LOAD DATA\n", ""), "the fixed shunt data end here, but the load data should"),
        (raw(bus="1,'A',230,3\n1,'B'"), "line 5: the bus number 1 is listed twice"),
        (raw(bus="1,'A',230,3\n2", transformer="1,2,0,'1',2\n0,0.1\n230\n115"), "bus 2 has no base voltage"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
