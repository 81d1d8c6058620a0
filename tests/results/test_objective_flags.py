"""The flags for objectives, controls, shedding and penalties."""

import re
from pathlib import Path

import pytest
from pytest import approx

from ccopf_dsl import Penalty, PiecewiseLinear, Result, Shedding, cases, maximize, output, read_network, write_network

SCRIPT = """from ccopf_dsl import *
grid = cases.ieee14().with_branches(8, tap_range=(0.95, 1.05), tap_step=0.025).with_buses(9, shunt_range=(0, 40))
study = Study(grid, objective="losses", controls=["taps", "shunts"], corrective=["taps"], shedding=Shedding(500))
"""


@pytest.fixture
def script(ccopf):
    Path("s.py").write_text(SCRIPT)


@pytest.mark.parametrize(
    ("flags", "field", "value"),
    [
        ("--objective change", "objective", "change"),
        ("--objective max-output:2", "objective", maximize(output(2))),
        ("--shedding price=1e3,when=after", "shedding", Shedding(1000, "after")),
        ("--shedding price=7", "shedding", Shedding(7, "both")),
        (
            "--penalty flow=5,voltage=6,balance=7,angle=8,base_weight=1",
            "penalty",
            Penalty(5, 7, 6, angle=8, base_weight=1),
        ),
        ("--penalty flow=2:1e+3+10:41000", "penalty", Penalty(PiecewiseLinear([(0, 0), (2, 1000), (10, 41000)]))),
        ("--corrective taps --tap-range 0.9:1.1", "controls", ("taps",)),
    ],
)
def test_spelling(study_of, flags, field, value):
    assert getattr(study_of(f"ieee14 {flags}"), field) == value


@pytest.mark.parametrize(
    ("flags", "controls", "corrective"),
    [
        ("", ("taps", "shunts"), ("taps",)),
        ("--controls shunts", ("shunts",), ()),
        ("--controls shunts+taps", ("shunts", "taps"), ("taps",)),
        ("--controls shunts,taps --controls taps --corrective shunts", ("shunts", "taps"), ("shunts",)),
    ],
)
def test_flags_replace_a_scripts_controls(study_of, script, flags, controls, corrective):
    study = study_of(f"s.py {flags}")
    assert (study.controls, study.corrective) == (controls, corrective)
    assert (study.objective, study.shedding, study.steps) == ("losses", Shedding(500), True)


def test_a_tap_range_is_for_transformers_that_have_none(study_of, script):
    study = study_of("s.py --tap-range 0.9:1.1 --no-steps")
    assert [study.network.branch(k).tap_range for k in (1, 8, 9)] == [None, (0.95, 1.05), (0.9, 1.1)]
    assert not study.steps


def test_flags_that_change_nothing_say_so(ccopf):
    assert "add --controls taps" in ccopf("check ieee14 --tap-range 0.9:1.1").err
    assert "has no controls" in ccopf("check ieee14 --no-steps").err
    grid = cases.ieee14()
    write_network(grid.with_branches(grid.transformers, tap_range=(0.9, 1.1)), "all.m")
    assert "a range of its own" in ccopf("check all.m --controls taps --tap-range 0.8:1.2").err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--objective loss", "did you mean 'losses'"),
        ("--objective cost:1", "no such objective"),
        ("--objective max-output", "name the generator"),
        ("--objective max-output:99", "generator 99"),
        ("--objective cost --objective losses", "given twice"),
        ("--controls tap", "did you mean 'taps'"),
        ("--controls taps,", "no control ''"),
        ("--controls taps", "--tap-range 0.9:1.1"),
        ("--corrective shunts", "shunt_range"),
        ("--tap-range 0.9", "LOW:HIGH"),
        ("--tap-range 0.9:inf", "LOW:HIGH"),
        ("--tap-range 1.1:0.9", "the low end first"),
        ("--shedding when=after", "give the price"),
        ("--shedding 1000", "no option '1000'"),
        ("--shedding price=nan", "above 0"),
        ("--shedding price=1,when=later", "'later'"),
        ("--penalty flows=1", "did you mean 'flow'"),
        ("--penalty flow=much", "'much'"),
        ("--penalty base_weight=1", "no limit has a price"),
        ("--penalty flow=1,base_weight=1:2", "base_weight"),
        ("--penalty flow=1:2+3", "EXCESS:COST"),
        ("--penalty flow=1:10+2:11", "ever more steeply"),
        ("--objective loss --penalty flow=0", "losses.*above 0"),
        ("--penalty flow=1 --certify soc", "cannot hold a penalty"),
    ],
)
def test_bad_flags_are_told(ccopf, flags, message):
    run = ccopf(f"solve ieee14 {flags}")
    assert (run.status, run.out) == (2, "")
    assert re.search(message, run.err, re.DOTALL)


def test_a_tap_range_needs_a_transformer(ccopf):
    run = ccopf("solve pair.m --controls taps --tap-range 0.9:1.1")
    assert (run.status, run.err.count("\n")) == (2, 1)
    assert "has no transformer" in run.err


def test_check_repeats_a_dispatch_with_settings_and_shed_load(ccopf):
    grid = cases.ieee14().with_load_scaled(3.2).with_buses(9, shunt_range=(0, 40), shunt_step=5)
    write_network(grid, "heavy.m")
    flags = "--controls taps,shunts --tap-range 0.9:1.1 --shedding price=1000"
    assert ccopf(f"solve heavy.m {flags} --json r.json --dispatch d.m").status == 0
    assert ccopf("check d.m --json c.json").status == 0
    solved, checked = (Result.load(name).base for name in ("r.json", "c.json"))
    assert solved.shed_load > 3.2 * 259 - 772.4
    assert read_network("d.m").branch(8).tap != grid.branch(8).tap
    for column in ("vm", "va", "p_load", "q_load"):
        assert checked.buses[column].tolist() == approx(solved.buses[column].tolist(), abs=1e-4)


def test_compare_shows_the_objective(ccopf):
    run = ccopf("compare weak.m --outage branch:1 --shedding price=100,when=after --backend extended")
    assert re.search(r"objective \(\$/h\) +cost.*\n +extended +secure +5000\.\d\d +1000\.00 .* sheds 40 MW", run.out)
    run = ccopf("compare pair.m --objective max-output:1 --backend extended")
    assert re.search(r"greatest output\(1\)\n.*objective \(MW\).*bound \(MW\).*\n +extended +secure +100\.0", run.out)


def test_an_export_holds_what_it_can_and_refuses_the_rest(ccopf, script):
    assert "cannot hold the steps" in ccopf("export s.py --to x.lp").err
    assert ccopf("export s.py --no-steps --to x.lp").status == 0
    assert "cannot hold the objective 'losses'" in ccopf("export ieee14 --objective losses --to x.m").err
