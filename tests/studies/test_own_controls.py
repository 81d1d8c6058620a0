"""A user's control that counts from the network's own value, on a network that it has already been applied to."""

import runpy
from pathlib import Path

from pytest import approx

from ccopf_dsl import Result, Study

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "series_compensator.py"))
STUDY, Compensator = EXAMPLE["study"], EXAMPLE["SeriesCompensator"]
X = STUDY.network.branch(2).x


def test_the_range_holds_however_often_the_dispatch_is_solved_again(tmp_path):
    first = result = STUDY.solve()
    setting = first.base.controls.value["compensation", 2]
    for _ in range(2):
        study = STUDY.replace(network=result.dispatched_network())
        assert study.check().base.branches.p_from[2] == approx(first.base.branches.p_from[2], abs=1e-3)
        result = study.solve()
        assert result.status == "secure" and result.cost == approx(first.cost)
        assert result.base.controls.value["compensation", 2] == approx(setting, abs=1e-4)
        assert result.dispatched_network().branch(2).x == approx(X * (1 - setting), abs=1e-5)
    result.save(tmp_path / "result.json")
    assert Result.load(tmp_path / "result.json").study.solve().cost == approx(first.cost)


def test_another_range_counts_from_the_bare_line_and_a_new_reactance_is_new_data():
    grid = STUDY.solve().dispatched_network()
    assert Study(grid).network.branch(2).x < 0.6 * X
    less = STUDY.replace(network=grid, controls=Compensator(2, most=0.1)).solve()
    assert less.dispatched_network().branch(2).x == approx(0.9 * X, abs=1e-5)
    longer = STUDY.replace(network=grid.with_branches(2, x=0.4), controls=Compensator(2, most=0.1)).solve()
    assert longer.dispatched_network().branch(2).x == approx(0.36, abs=1e-5)
