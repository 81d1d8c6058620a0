"""Each recipe runs alone, on public names, and gives the answer to its question."""

import re
import shutil
from pathlib import Path

import pandapower as pp
import pytest

import ccopf_dsl

ROOT = Path(__file__).parents[1]
RECIPES = dict(
    re.findall(r"^## (.*?)\n.*?^```python\n(.*?)^```", (ROOT / "docs/recipes.md").read_text("utf-8"), re.S | re.M)
)


@pytest.fixture
def run(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    monkeypatch.chdir(tmp_path)

    def names(title):
        exec(RECIPES[title], namespace := {})
        return namespace

    return names


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_is_short_and_public(title):
    source = RECIPES[title]
    (imported,) = re.findall(r"^from ccopf\S* import (.*)", source, re.M)
    assert set(imported.split(", ")) <= {*ccopf_dsl.__all__, "plots"}
    assert "._" not in source
    assert len([line for line in source.splitlines() if line]) <= 11


@pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice")
def test_every_failing_outage_of_the_utility_case_has_a_remedy(run):
    today = run("N-1 of a utility case")["today"]
    failing = [state for state in today.states if state.verdict != "secure"]
    assert failing
    assert all(state.remedy.verdict == "secure" for state in failing)
    assert failing[0].name in Path("n-1.html").read_text("utf-8")


def test_at_its_hosting_capacity_pandapower_finds_the_feeder_at_its_voltage_limit(run):
    names = run("A feeder's hosting capacity")
    net = names["case33bw"]()
    net.load.scaling = 0.3
    for bus, mw in names["table"].objective.items():
        net.sgen.in_service = False
        pp.create_sgen(net, bus, mw)
        pp.runpp(net, numba=False)
        assert net.res_bus.vm_pu.max() == pytest.approx(1.1, abs=1e-5)


def test_the_least_redispatch_moves_less_than_the_cheapest(run):
    names = run("The least redispatch")
    before, after = names["before"], names["after"]
    assert (before.status, after.status) == ("insecure", "secure")
    assert names["moves"].change.abs().sum() == pytest.approx(after.objective, abs=1e-3)
    cheapest = names["study"].replace(objective="cost").solve()
    assert after.objective <= (cheapest.base.generators.p - before.base.generators.p).abs().sum()


def test_only_doing_nothing_is_no_fix(run):
    assert run("The cheapest fix")["table"].status.tolist() == ["insecure", "secure", "secure", "secure"]


def test_the_day_costs_what_ipopts_extensive_form_does(run):
    day = run("A battery's day")["day"]
    assert (day.status, day.cost) == ("secure", pytest.approx(119471.391, rel=2e-6))
    assert day.store("b1").value > 0
