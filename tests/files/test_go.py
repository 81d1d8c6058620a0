"""Scenarios of the GO Competition, and their solution files, judged here from the competition's own definition."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from ccopf_dsl import InputError, Study
from ccopf_dsl.cli import main

SIX_BUSES = Path(__file__).parents[2] / "scenarios" / "go_six_buses"

# The scenario once more, apart from any reader. Branches: ends, impedance, charging, turns, magnetising, ratings.
LOAD, AREA = np.array([0, 0, 150 + 45j, 0, 70 + 25j, 3 + 1j]), np.array([1, 1, 1, 2, 2, 2])
BRANCHES = {
    "NORTH-MILL": (0, 1, 0.01 + 0.06j, 0.04, None, 0, (100, 115)),
    "NORTH-CITY": (0, 2, 0.012 + 0.08j, 0.06, None, 0, (100, 115)),
    "MILL-CITY": (1, 2, 0.01 + 0.07j, 0.05, None, 0, (110, 125)),
    "CITY-SOUTH": (2, 3, 0.015 + 0.09j, 0.05, None, 0, (80, 90)),
    "PORT-FARM": (4, 5, 0.03 + 0.1j, 0, None, 0, (20, 20)),
    "CITY-PORT": (2, 4, 0.003 + 0.12j, 0, 1.02 * np.exp(1j * np.radians(1)), 0.001 - 0.005j, (60, 72)),
    "SOUTH-PORT": (3, 4, 0.003 + 0.1j, 0, 0.99 / 1.01, 0, (70, 80)),
}
UNIT_BUS, LOST_UNIT = np.array([0, 1, 1, 3, 3, 4]), {"MILL-1": 1, "SOUTH-1": 3}
P_MIN, P_MAX = np.array([20, 10, 0, 10, 0, 0]), np.array([220, 70, 60, 90, 50, 0])
Q_MIN, Q_MAX = np.array([-40, -10, -5, -20, -10, 0]), np.array([80, 15, 10, 40, 20, 0])
CURVES = [([20, 120, 220], [500, 2000, 4000]), ([10, 70], [300, 2100]), ([0, 30, 60], [0, 1200, 2700])]
CURVES += [([10, 90], [250, 2250]), ([0, 50], [0, 3000])]


def rows(lines):
    buses = np.array([line.split(",")[1:] for line in lines[2:8]], float)
    return *buses.T, *np.array([line.split(",")[2:] for line in lines[10:16]], float).T


def penalty(name, vm, va, b, p, q):
    assert (b >= np.array([0, 0, -20, 0, 0, 0]) - 1e-3).all() and (b <= np.array([0, 0, 30, 0, 20, 0]) + 1e-3).all()
    assert (abs(vm - 1) <= (0.05 if name == "base" else 0.1) + 1e-5).all() and vm[2] >= 0.92 - 1e-5
    v, sizes = vm * np.exp(1j * np.radians(va)), []
    left = np.bincount(UNIT_BUS, p, 6) + 1j * np.bincount(UNIT_BUS, q, 6) - LOAD + 1j * b * vm**2
    left[2] -= (0.5 - 10j) * vm[2] ** 2
    for o, d, z, charging, turns, magnetising, ratings in (one for key, one in BRANCHES.items() if key != name):
        t, own = turns or 1, 1 / z + 0.5j * charging
        currents = (own / abs(t) ** 2 + magnetising) * v[o] - v[d] / z / np.conj(t), own * v[d] - v[o] / z / t
        powers = 100 * v[[o, d]] * np.conj(currents)
        left[[o, d]] -= powers
        sizes.append(max(abs(powers) - ratings[name != "base"] * (1 if turns else vm[[o, d]])))
    return np.interp([*sizes, *abs(left.real), *abs(left.imag)], [0, 2, 52, 1052], [0, 2e3, 252e3, 1e9 + 252e3]).sum()


def score(folder):
    """The cost, and the two penalties. Hard limits are asserted."""
    v0, _, _, p0, _ = base = rows((folder / "solution1.txt").read_text().splitlines())
    lines, penalties = (folder / "solution2.txt").read_text().splitlines(), {}
    for block in (lines[k : k + 22] for k in range(0, len(lines), 22)):
        name, (vm, va, b, _, q), on = block[2], rows(block[3:]), np.arange(6) != LOST_UNIT.get(block[2])
        ends = [UNIT_BUS[LOST_UNIT[name]]] if name in LOST_UNIT else list(BRANCHES.get(name, (2, 3))[:2])
        responds = np.isin(AREA[UNIT_BUS], AREA[ends])
        p = on * np.where(responds, np.clip(p0 + P_MAX * float(block[21]), P_MIN, P_MAX), p0)
        sag, up, down = (v0 - vm)[UNIT_BUS], on * Q_MAX - q, q - on * Q_MIN
        assert min(up.min(), down.min()) > -1e-3
        assert np.maximum(np.minimum(sag, up / 100), np.minimum(-sag, down / 100)).max() < 1e-5
        penalties[name] = penalty(name, vm, va, b, p, q)
    assert len(penalties) == 8
    cost = sum(np.interp(p, *curve) for p, curve in zip(p0, CURVES, strict=False))
    return cost, penalty("base", *base) / 2, sum(penalties.values()) / 16


@pytest.mark.parametrize("command", [["solve"], ["check"]])
def test_the_objective_is_the_score_of_the_solution_files(command, tmp_path, capsys):
    main([*command, str(SIX_BUSES), "--go-solution", str(tmp_path), "--json", str(tmp_path / "result.json")])
    result, said, parts = json.loads((tmp_path / "result.json").read_text()), capsys.readouterr(), score(tmp_path)
    assert result["objective"] == approx(sum(parts), rel=1e-7)
    assert [result[key] for key in ("cost", "base_penalty", "contingency_penalty")] == approx(parts, abs=1e-2)
    assert "is read as a scenario of the GO Competition" in said.err
    assert "Outages that add most to the objective" in said.out


@pytest.mark.filterwarnings("ignore:.*already out of service")
def test_the_script_states_the_same_problem(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["go_competition.py", str(SIX_BUSES)])
    study = runpy.run_path(str(SIX_BUSES.with_name("go_competition.py")), run_name="__main__")["study"]
    assert study == Study.from_go(SIX_BUSES) and "by priced limits only" in capsys.readouterr().out


def edited(tmp_path, suffix, old, new):
    folder = Path(shutil.copytree(SIX_BUSES, tmp_path / "scenario"))
    file = folder / f"case.{suffix}"
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))
    return folder


@pytest.mark.filterwarnings("ignore:.*already out of service")
def test_a_rating_of_0_prices_the_whole_flow(tmp_path):
    result = Study.from_go(edited(tmp_path, "raw", "0.0,20.0,0.0,20.0", "0.0,0.0,0.0,0.0")).replace(contingencies=[])
    # The farm takes 3 MW and 1 MVAr. Its first 2 MVA of overload, and of mismatch, cost 1,000 $/h each.
    assert 1000 * abs(3 + 1j) / 2 < result.solve().base_penalty < 1000 * 4 / 2


@pytest.mark.parametrize(
    ("suffix", "old", "new", "words"),
    [
        ("inl", "2,G2,0.0,60.0,0.0,60.0,0.0\n", "", "generator G2 at bus 2 runs, and has no record"),
        ("rop", "2,G2,0.0,3\n", "", "generator G2 at bus 2 runs, and has no cost"),
        ("con", "BUS 1 TO BUS 3", "BUS 1 TO BUS 6", "line 2: the network has no branch between buses 1 and 6"),
        ("raw", "6,'1',1,2", "7,'1',1,2", "line 14: the load has I 7, which is not in the bus data"),
        ("raw", "20.0,0.0,0.0,0.0,0.0,1", "20.0,0.0,0.0,0.0,0.0,0", "line 9: no closed branches join bus 6"),
        ("raw", "220.0,20.0", "10.0,20.0", "line 18: generator 1 has p_min 20.0 above p_max 10.0"),
    ],
)
def test_files_that_do_not_fit_each_other_are_refused(suffix, old, new, words, tmp_path):
    with pytest.raises(InputError, match=words):
        Study.from_go(edited(tmp_path, suffix, old, new))


def test_a_missing_file_is_named_unless_the_folder_above_has_it(tmp_path, capsys):
    folder = edited(tmp_path, "con", "CIRCUIT 2", "CIRCUIT 1")
    whole = Study.from_go(folder)
    (folder / "case.rop").rename(tmp_path / "away.rop")
    assert main(["solve", str(folder)]) == 2 and "this has no case.rop" in capsys.readouterr().err
    (tmp_path / "away.rop").rename(tmp_path / "case.rop")
    assert Study.from_go(folder) == whole


def test_a_solution_needs_a_scenario(tmp_path, capsys):
    assert main(["solve", "ieee14", "--go-solution", str(tmp_path)]) == 2
    assert "ieee14 is none" in capsys.readouterr().err
