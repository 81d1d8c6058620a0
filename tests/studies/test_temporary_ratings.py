"""Ratings that last for a time."""

from math import inf

import pytest
from pytest import approx

import ccopf_dsl as dsl
from ccopf_dsl import Branch, Bus, Generator, InputError, Network, Outage, Result, Stage, Study, Thermal
from ccopf_dsl.cli import main

# Cheap power crosses two lossless lines, so the rating of the one that is left bounds it.
GRID = Network(
    buses=[Bus(1, reference=True), Bus(2, p_load=200)],
    branches=[Branch(k, 1, 2, x=0.001, rating=110, temporary_ratings={20: 120, 5: 150, 0.5: inf}) for k in (1, 2)],
    generators=[Generator(1, 1, cost=Thermal(0, 10)), Generator(2, 2, cost=Thermal(0, 30), ramp=1)],
)


@pytest.mark.parametrize(
    ("time", "mw"), [("1 h", 110), ("20 min", 120), ("6min", 120), ("300 s", 150), ("1 min", 150), ("30 s", 200)]
)
def test_a_time_takes_the_highest_rating_that_lasts_so_long(time, mw):
    result = Study(GRID, Outage(branch=2), emergency_rating=time).solve()
    assert result.status == "secure" and result.base.generators.p[1] == approx(mw, abs=0.01)
    assert ("no branch has a rating that lasts 1 h" in " ".join(result.notices)) == (time == "1 h")


def test_each_stage_has_the_rating_of_its_time():
    stages = [
        Stage("first", dsl.SameDispatch(), rating="5 min"),
        Stage("later", dsl.SameDispatch(), rating="20 min"),
    ]
    result = Study(GRID.with_generators(2, p=70), Outage(branch=2), stages=stages).check()
    found = [(state.branches.rating[1], state.verdict) for state in result.states[1:]]
    assert found == [(150, "secure"), (120, "violated")]


def test_they_are_saved_and_written(tmp_path):
    case, saved = tmp_path / "grid.m", tmp_path / "result.json"
    dsl.write_network(GRID, case)
    assert main(["solve", str(case), "--outage", "branch:2", "--emergency-rating", "5min", "--json", str(saved)]) == 0
    result = Result.load(saved)
    assert result.study.network == GRID and result.state("branch:2").branches.rating[1] == 150


@pytest.mark.parametrize("given", [600, [(20, 600, 1)], {20: 0}, {-1: 600}, {"20 min": 600}, "B"])
def test_bad_ratings(given):
    with pytest.raises(InputError, match=r"branch 1 has temporary_ratings .*; give MVA by minutes"):
        GRID.with_branches(1, temporary_ratings=given)


def test_a_bad_time():
    with pytest.raises(InputError, match="rating is '5 days'; give"):
        Stage("late", dsl.SameDispatch(), rating="5 days")
