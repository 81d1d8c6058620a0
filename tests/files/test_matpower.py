"""What MATPOWER's tables mean, from .m and .mat files and from dictionaries."""

import codecs
import struct
import zlib
from math import inf

import numpy as np
import pytest
from case_texts import MATPOWER, OCTAVE, SMALL, case_findings, findings, read_case
from pypower.case9 import case9
from scipy.io import savemat

from ccopf_dsl import Capability, InputError, PiecewiseLinear, Polynomial, Thermal, read_network


def test_conventions(tmp_path):
    grid = read_case(tmp_path)
    assert [(bus.id, bus.reference, bus.va) for bus in grid.buses] == [(30, True, 5), (10, False, 0), (20, False, 0)]
    assert [(b.id, b.from_bus, b.tap, b.shift, b.rating, b.angle_min, b.angle_max) for b in grid.branches] == [
        (1, 30, 1, 0, 100, -inf, inf),
        (2, 10, 0.98, 2, inf, -inf, inf),
        (3, 20, 1, 3, inf, 0, 30),
        (4, 30, 1, 0, inf, -30, 30),
    ]
    assert [branch.in_service for branch in grid.branches] == [True, True, True, False]
    assert [g.cost for g in grid.generators] == [Thermal(0.01, 20, 5), PiecewiseLinear([(0, 0), (80, 2400)])]
    assert (grid.name, grid.notices) == ("grid", ())


@pytest.mark.parametrize(
    ("statement", "field", "expected"),
    [
        ("mpc.gen(2, 1) = 20", "holds_voltage", False),
        ("mpc.gen(2, 8) = -1", "in_service", False),
        ("mpc.gen(2, 17:19) = [2 50 90]", "ramp", 2),
        ("mpc.gen(2, 17:19) = [0 50 90]", "ramp", 5),
        ("mpc.gen(2, 19) = 90", "ramp", 3),
        ("mpc.gen(2, 21) = 0.4", "participation", 0.4),
        ("mpc.gen(2, 11:16) = [0 80 -50 50 -20 30]", "capability", Capability(0, 80, -50, 50, -20, 30)),
        ("mpc.gencost(2, :) = [2 0 0 2 7 1 99 99]", "cost", Thermal(0, 7, 1)),
        ("mpc.gencost(2, :) = [2 0 0 4 1 2 3 4]", "cost", Polynomial([1, 2, 3, 4])),
        ("mpc.gencost(4, 1:5) = [2 0 0 1 6]; mpc.gencost(3, 1) = 2", "q_cost", Thermal(0, 0, 6)),
        ("mpc.gencost = []", "cost", None),
        ("mpc.gen_name = {'a'; 'O''Hare; 50% \"B\"'}", "name", 'O\'Hare; 50% "B"'),
    ],
)
def test_generators(tmp_path, statement, field, expected):
    assert getattr(read_case(tmp_path, SMALL + statement).generator(2), field) == expected


def test_an_unlimited_emergency_rating_does_not_fall_back(tmp_path):
    branch = read_case(tmp_path, SMALL + "mpc.branch(1, 7) = Inf").branch(1)
    assert (branch.rating, branch.rating_b, branch.rating_c) == (100, 1e10, inf)


def test_a_curve_whose_points_coincide_is_a_constant(tmp_path):
    assert read_case(tmp_path, SMALL.replace("0 0 80 2400", "40 900 40 900")).generator(2).cost == Thermal(gamma=900)


def test_a_bus_of_type_0_lets_its_generator_hold_the_voltage(tmp_path):
    grid = read_case(tmp_path, SMALL.replace("10 2 20", "10 0 20"))
    assert grid == read_case(tmp_path) and "bus row 2: the type is 0" in grid.notices[0]


def test_dc_lines(tmp_path):
    extra = "mpc.dcline = [30 20 1 10 8.9 0 0 1.01 1 1 12 -5 6 -7 8 1 0.01]; mpc.dclinecost = [2 0 0 2 3 0]"
    (line,) = read_case(tmp_path, SMALL + extra).dc_lines
    assert (line.from_bus, line.to_bus, line.p, line.p_min, line.p_max) == (30, 20, 10, 1, 12)
    assert (line.q_from_min, line.q_from_max, line.q_to_min, line.q_to_max) == (-5, 6, -7, 8)
    assert (line.loss0, line.loss1, line.cost) == (1, 0.01, Thermal(0, 3, 0))


def test_dispatchable_loads(tmp_path):
    text = SMALL + "mpc.gen(2, [4 5 9 10]) = [0 -10 0 -40]"
    box, tied = read_case(tmp_path, text), read_case(tmp_path, text, constant_power_factor=True)
    assert (box.generator(2).q_per_p, tied.generator(2).q_per_p, tied.notices) == (None, 0.25, ())
    assert "constant_power_factor=True" in box.notices[0]
    with pytest.raises(InputError, match="generator 2, a dispatchable load"):
        read_case(tmp_path, text + "; mpc.gen(2, 4) = 5", constant_power_factor=True)


@pytest.mark.parametrize(
    ("statement", "notice"),
    [
        ("mpc.storage = [1 2 3]", "line 23: the field storage is not modelled"),
        ("mpc.A = sparse(1, 1, 1, 1, 10)", "the field A is not modelled"),
        ("mpc.branch(2, 6) = -50", "line 15: branch row 2: RATE_A is negative"),
        ("mpc.branch(2, 9) = -1", "180° more shift"),
        ("mpc.bus(:, 12:13) = 0", "bus rows 1, 2, 3: VMIN and VMAX are 0"),
        ("mpc.gen(1, 21) = NaN", "APF is negative or not a number"),
        ("mpc.gen(1, 11:12) = 5", "the capability curve is left out"),
        ("mpc.gencost(2, 4:10) = [3 0 0 40 2000 80 2400]", "not convex"),
        ("mpc.bus_name = {'only'}", "bus_name is left out"),
    ],
)
def test_nothing_changes_without_a_notice(tmp_path, statement, notice):
    (given,) = read_case(tmp_path, SMALL + statement).notices
    assert notice in given


def test_all_findings_come_at_once(tmp_path):
    text = SMALL.replace("10 2 20", "10 7 20").replace("20 10 0.02", "20 77 0.02").replace("2 0 0 3", "2 0 0 9")
    assert sorted(case_findings(tmp_path, text + "plot(1)")) == [
        "grid.m, line 16: branch 3 ends at bus 77, which is not in the bus table",
        "grid.m, line 20: row 1 of gencost: NCOST is 9 and 4 values follow; make them agree",
        'grid.m, line 23: cannot read the statement "plot(1)": only assignments of tables and arithmetic are read;'
        " run the file in MATPOWER and save it with savecase",
        "grid.m, line 6: row 2 of the bus table has type 7;"
        " give 1 (load), 2 (generator), 3 (reference) or 4 (out of service)",
    ]


def test_faulty_rows_are_each_named(tmp_path):
    text = SMALL.replace("0.98", "0,98").replace("1.01", "abc").replace("90 30", "9O 30")
    assert [finding.split(":")[0] for finding in case_findings(tmp_path, text)] == [
        f"grid.m, line {line}" for line in (7, 11, 15)
    ]


@pytest.mark.parametrize(
    "text",
    [
        SMALL.replace("mpc", "grid"),
        SMALL.replace(";\n", "\n") + "end\n",
        SMALL.partition("\n")[2],
        SMALL.replace("mpc.bus = [", "bus = [") + "mpc.bus = bus;",
    ],
)
def test_other_layouts(tmp_path, text):
    assert read_case(tmp_path, text) == read_case(tmp_path)


def test_version_1_has_results_in_place_of_angle_limits(tmp_path):
    text = SMALL.replace("function mpc", "function [baseMVA, bus, gen, branch, areas, gencost]").replace("mpc.", "")
    assert read_case(tmp_path, text) == read_case(tmp_path).with_branches([3, 4], angle_min=-inf, angle_max=inf)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings(tmp_path, encoding, line_end):
    text = SMALL + "mpc.bus_name = {\n'Zürich';\n'Cœur';\n'c';\n};"
    path = tmp_path / "réseau no 1.M"
    path.write_bytes(text.replace("\n", line_end).encode(encoding))
    grid = read_network(path)
    assert grid == read_case(tmp_path, text)
    assert bool(grid.notices) == (encoding == "cp1252")


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "folder.m").mkdir()
    (tmp_path / "grid.sav").write_text("x")
    (tmp_path / "binary.m").write_bytes(bytes(range(256)))
    (tmp_path / "cut.m").write_bytes(codecs.BOM_UTF16_LE + b"m\0p")
    (tmp_path / "empty.m").touch()
    with (tmp_path / "huge.m").open("wb") as file:
        file.truncate(2**28 + 1)
    causes = {
        "folder.m": "folder",
        "no.m": "no such file",
        "grid.sav": ".m, .mat, .raw, .rawx, .json",
        "huge.m": "256 MB",
    }
    for name, cause in (causes | {"binary.m": "binary", "cut.m": "UTF-16", "empty.m": "no baseMVA"}).items():
        assert cause in findings(tmp_path, read_network, tmp_path / name)[0].partition(": ")[2]
    with pytest.raises(InputError, match="not the path of a file"):
        read_network(14)


def test_shipped_programs():
    feeder = read_network(MATPOWER / "data/case33bw.m")
    assert feeder.bus(2).p_load == pytest.approx(0.1)
    assert feeder.branch(1).r == pytest.approx(0.0922 * 10 / 12.66**2)
    assert read_network(MATPOWER / "data/case533mt_hi.m").base_mva == 50 / 3


def test_an_if_block_is_followed(tmp_path):
    text = (MATPOWER / "data/case8387pegase.m").read_text(encoding="utf-8").replace("fixed = 0", "fixed = 1")
    assert max(generator.p_max for generator in read_case(tmp_path, text).generators) < inf


def test_pypower_dictionaries():
    case = case9()
    grid = read_network(case)
    assert (len(grid.branches), grid.bus(5).p_load, grid.generator(1).cost) == (9, 90, Thermal(0.11, 5, 150))
    assert read_network({key: np.asarray(value).tolist() for key, value in case.items()}) == grid
    with pytest.raises(InputError, match="bus is not a table"):
        read_network(case | {"bus": [[1, 2], [3]]})


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("in_struct", [False, True])
def test_mat_files(tmp_path, compressed, in_struct):
    names = [f"Bús {k}" for k in range(9)]
    case = case9() | {"bus_name": np.array(names, dtype=object)[:, None], "order": {"state": "e"}}
    savemat(tmp_path / "grid.mat", {"grid": case} if in_struct else case, do_compression=compressed)
    grid = read_network(tmp_path / "grid.mat")
    assert (grid, grid.notices) == (read_network(case9() | {"bus_name": names}), ())


def test_mat_files_from_octave(tmp_path):
    (tmp_path / "grid.mat").write_bytes(OCTAVE.encode())
    grid = read_network(tmp_path / "grid.mat")
    assert [(bus.p_load, bus.vm_max, bus.name) for bus in grid.buses] == [(0, 1.1, ""), (7, inf, "a\né")]
    assert (grid.generator(1).p_max, grid.branches) == (50, ())


def test_mat_files_that_cannot_be_read(tmp_path, monkeypatch):
    monkeypatch.setattr("ccopf_dsl.files.matlab.container.MOST_BYTES", 2**20)
    path, header = tmp_path / "grid.mat", b"MATLAB 5.0".ljust(124) + b"\0\1IM"
    nested = {"x": 1}
    for _ in range(40):
        nested = {"x": nested}
    savemat(path, nested)
    bomb = zlib.compress(bytes(2**21))
    for data, cause in (
        (path.read_bytes(), "nested past"),
        (path.read_bytes()[:300], "cut short"),
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM", "'-v7'"),
        (header + struct.pack("<II", 15, len(bomb)) + bomb, "unpacks to more"),
    ):
        path.write_bytes(data)
        assert cause in findings(tmp_path, read_network, path)[0]
