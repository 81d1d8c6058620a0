"""Each recipe runs alone, on public names, and gives the answer to its question."""

import re
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

ROOT = Path(__file__).parents[1]
RECIPES = dict(
    re.findall(r"^## (.*?)\n.*?^```python\n(.*?)^```", (ROOT / "docs/recipes.md").read_text("utf-8"), re.S | re.M)
)


@pytest.fixture
def run(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    monkeypatch.chdir(tmp_path)

    def names(title):
        exec(RECIPES[title], namespace := {"__name__": "__main__"})
        return namespace

    return names


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_is_short_and_public(title):
    source = RECIPES[title]
    for module, imported in re.findall(r"^from (ccopf\S*) import (.*)", source, re.M):
        assert module in ("ccopf_dsl", "ccopf_dsl.extend", "ccopf_dsl.testing")
        assert set(imported.split(", ")) <= set(import_module(module).__all__)
    assert "._" not in source
    assert len([line for line in source.splitlines() if line]) <= 10


@pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice")
def test_every_failing_outage_of_the_utility_case_has_a_remedy(run):
    today = run("N-1")["today"]
    failing = [state for state in today.states if state.verdict != "secure"]
    assert failing
    assert all(state.remedy.verdict == "secure" for state in failing)
    assert failing[0].name in Path("n-1.html").read_text("utf-8")


def test_at_its_hosting_capacity_pandapower_finds_the_feeder_at_its_voltage_limit(run):
    names = run("Hosting capacity")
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
    assert before.compare(after).generators.change.abs().sum() == pytest.approx(after.objective, abs=1e-3)
    cheapest = names["study"].replace(objective="cost").solve()
    assert after.objective <= (cheapest.base.generators.p - before.base.generators.p).abs().sum()


def test_only_doing_nothing_is_no_fix(run):
    assert run("The cheapest fix")["table"].status.tolist() == ["insecure", "secure", "secure", "secure"]


def test_the_dispatch_for_uncertain_sun_keeps_its_risk_at_a_price(run):
    names = run("Uncertain sun")
    result = names["result"]
    assert result.status == "secure" and result.risk.probability <= 0.05 and result.price_of_uncertainty > 0
    assert names["fresh"].risk.low <= 0.05


def test_the_line_that_is_left_is_back_within_its_rating_after_half_an_hour(run):
    result = run("Two ratings")["result"]
    early, late = (result.state(f"branch:1@{stage}").branches.loc[2] for stage in ("1 min", "30 min"))
    assert result.status == "secure"
    assert np.hypot(late.p_from, late.q_from) < 120.01 < np.hypot(early.p_from, early.q_from) < 156.01


def test_each_first_outage_is_followed_by_the_two_others(run):
    result = run("N-1-1")["result"]
    assert result.status == "secure" and sum("/" in state.name for state in result.states) == 6


def test_the_transfer_ends_at_a_rating(run):
    found = run("Transfer")["found"]
    assert found.limit.kind == "flow"
    assert found.study.check().state(found.state).branches.loading[found.limit.id] == pytest.approx(100, abs=0.1)


def test_at_its_full_size_the_new_plant_breaks_the_limit_that_stops_its_transfer(run):
    names = run("Interconnection")
    found, new = names["found"], names["before"].diff(names["after"]).query("change == 'new'")
    assert 0 < found.mw < 90 and (found.state, found.limit.element) in zip(new.state, new.element, strict=True)


def test_the_feeders_battery_charges_at_noon_and_discharges_in_the_evening(run):
    day = run("A feeder's day")["result"]
    assert day.status == "secure" and day.store("b1").p[12] < 0 < day.store("b1").p[19]


def test_the_rated_line_is_why_the_price_is_high(run):
    assert run("Prices")["result"].why(14).element[0] == "branch 1"


def test_under_my_own_rule_only_small_units_move(run):
    result = run("My own rule")["result"]
    moves = result.state("branch:10").generators.p - result.base.generators.p
    assert result.status == "secure" and moves.loc[[1, 2]].abs().max() < 1e-3


def test_my_own_device_follows_its_droop(run):
    svc = run("My own device")["result"].state("branch:17").devices.loc["svc"]
    assert svc.q == pytest.approx(500 * (1 - svc.vm)) and svc.q > 0


def test_my_study_is_tested(run):
    assert run("Testing my study")["test_it_can_be_secured"].is_hypothesis_test
