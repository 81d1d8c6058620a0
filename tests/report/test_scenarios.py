"""The scenario scripts, as the command line loads them and as their users run them.

Expected costs are from Ipopt on the polar extensive form, best of 8 starts. Those of the time frames are from the
backend "ipopt".
"""

import re
import runpy
import sys
from pathlib import Path

import pytest

from ccopf_dsl.cli import main

SCENARIOS = Path(__file__).parents[2] / "scenarios"
COSTS = {
    "comparison": 5628.114,
    "corrective": 6426.284,
    "day": -692.417,
    "paper": 5862.943,
    "photovoltaic": -692.417,
    "preventive": 5628.114,
    "sensitivity": 730.430,
    "time_frames": 8263.572,
    "uncertain_sun": 5809.17,  # Our own search's; studies/test_samples.py holds that to an extensive form.
}
PRINTED = {
    "comparison": [5371.50, 5457.31, 6426.28, -692.42, 1571.28],
    "corrective": [5457.31, 6426.28, 5715.57, -669.96, -686.69, 1571.28],
    "day": [87579.28, 961.27],
    "paper": [5862.94, 5371.50],
    "photovoltaic": [-692.45, 10.78],
    "preventive": [5628.11, 8392.50, 6643.11, 5837.07, 2.44],
    "sensitivity": [645.49, 1356.37, 1190.90, 136.59, 1078.97, 912.47, 730.43, 716.28, 2114.53],
    "time_frames": [8405.98, 8311.19, 8245.49],
    "uncertain_sun": [5782.33, 5809.17],
}
# 15.2507 MVAr, to one decimal.
ON_A_ROUNDING_EDGE = {"preventive": {15.2, 15.3}}
PICTURES = ["preventive-thermal", "preventive-pv", "corrective-thermal", "corrective-pv", "sensitivity", "costs"]
FILES = {
    "day": ["day.png"],
    "comparison": ["comparison.png"],
    "uncertain_sun": ["spread.png", "cost_of_risk.png"],
    "paper": ["paper.html", *(f"{name}.png" for name in PICTURES)],
}

# The GO Competition's answer is not secure, and is judged with its files.
SCRIPTS = sorted(set(SCENARIOS.glob("*.py")) - {SCENARIOS / "go_competition.py"})

each_script = pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)


@each_script
def test_the_command_line_solves_its_study_and_nothing_else(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["solve", str(script)]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("secure")
    assert float(re.search(r"Cost +(\S+)", printed)[1]) == pytest.approx(COSTS[script.stem], rel=1e-4)
    assert not list(tmp_path.iterdir())


@each_script
def test_it_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    numbers = [float(number) for number in re.findall(r"-?\d+\.\d+", printed)]
    for expected in PRINTED[script.stem]:
        assert pytest.approx(expected, rel=1e-4) in numbers
    if script.stem in ON_A_ROUNDING_EDGE:
        assert ON_A_ROUNDING_EDGE[script.stem] & set(numbers)
    files = FILES.get(script.stem, [])
    assert sorted(path.name for path in tmp_path.glob("out/*")) == sorted(files)
    assert all(str((tmp_path / "out" / name).resolve()) in printed for name in files[:1])
