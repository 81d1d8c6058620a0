"""The parts of a price, and the shares of the limits behind its congestion, against new solves and power flows."""

import json

import pytest
from properties.test_prices_solved_again import RULES, ring, two_buses
from public_cases import pglib
from pytest import approx
from searches import EXTENSIVE, ONLY_CUTS

from ccopf_dsl import (
    Bus,
    Generator,
    InputError,
    Limit,
    Outage,
    Result,
    Schedule,
    Study,
    Thermal,
    cases,
    flow,
    write_network,
)
from ccopf_dsl.cli import main

OUTAGES = [Outage(branch=5), Outage(branch=6), Outage(generator=3)]


def test_with_no_losses_the_whole_difference_is_congestion():
    result = Study(two_buses(80, 100).with_branches([1, 2], r=0), Outage(branch=2)).solve()
    assert result.price_parts().loc[2].tolist() == approx([30, 10, 0, 20], abs=2e-3)
    assert result.why(2).iloc[0].tolist()[:5] == ["branch:2", "flow", "branch 1", 1, approx(20, abs=2e-3)]
    assert result.why(1).empty


def test_with_no_congestion_it_is_losses_and_each_island_has_its_own_energy():
    grid = cases.ieee14().with_generators(1, q_min=-50)
    grid = grid.with_added(Bus(20, reference=True, p_load=5), Generator(9, 20, cost=Thermal(beta=77)))
    parts = Study(grid).solve().price_parts()
    assert parts.congestion.abs().max() < 1e-3 < parts.loss[14]
    assert (parts.energy[14], parts.energy[20]) == approx((parts.price[1], 77))


def test_the_loss_part_is_the_marginal_loss_of_a_power_flow():
    result = Study(pglib("case30_ieee")).solve()
    parts, grid = result.price_parts(), result.dispatched_network()
    more = Study(grid.with_load_added(30, 0.01)).check().base.generators.p[1] - result.base.generators.p[1]
    assert parts.loss[30] == approx(parts.energy[30] * (more / 0.01 - 1), rel=0.02)
    assert parts.congestion[30] > 10


@pytest.mark.parametrize("method", [EXTENSIVE, ONLY_CUTS], ids=["extensive form", "cuts"])
@pytest.mark.parametrize("rule", ["automatic", "redispatch by MW"])
def test_a_share_is_what_more_load_would_not_cost_if_that_limit_made_room_for_it(rule, method):
    study, bus, step = Study(ring(1), OUTAGES, RULES[rule], emergency_rating=1.1), 3, 0.2
    result = study.solve(workers=1, _options=method)
    why, parts = result.why(bus), result.price_parts().loc[bus]
    assert why.share.sum() == approx(parts.congestion) and parts.price == approx(result.base.buses.price[bus])
    top, loaded = why.iloc[0], study.network.with_load_added(bus, step)
    # The shift factor, from two power flows that know nothing of multipliers.
    flows = (Study(grid, Outage(branch=6)).check().states[1].branches.loc[top.id] for grid in _both(result, bus, step))
    before, after = (abs(complex(one.p_from, one.q_from)) for one in flows)
    eased = loaded.with_branches(top.id, rating=loaded.branch(top.id).rating + (after - before) / 1.1)
    dearer, spared = (study.replace(network=grid).solve(workers=1, start=result).objective for grid in (loaded, eased))
    assert (top.state, top.kind) == ("branch:6", "flow") and top.share == approx((dearer - spared) / step, rel=0.05)


def _both(result, bus, step):
    return result.dispatched_network(), result.dispatched_network().with_load_added(bus, step)


def test_a_fixed_interchange_is_a_limit_too():
    study = Study(two_buses(500).with_branches(1, r=0), limits=Limit(flow(1), at_least=60, at_most=60, name="tie"))
    assert study.solve().why(2).iloc[0].tolist()[1:5] == ["limit", "limit tie", "tie", approx(20, abs=2e-3)]


def test_a_stored_result_and_a_period_answer_too():
    result = Study(ring(1), OUTAGES[1]).solve()
    assert Result.from_json(result.to_json()).why(3).equals(result.why(3))
    day = Schedule(result.study, {"hour": ["a", "b"], "load": [0.3, 1]}).solve(workers=1)
    assert day.period("b").why(3).share[0] == approx(result.why(3).share[0], rel=1e-3)
    old = json.loads(result.to_json())
    old["prices"] = {key: old["prices"][key] for key in "pq"}
    for ask, said in (
        (Result.from_json(Result.from_json(json.dumps(old)).to_json()).price_parts, "solve its study again"),
        (result.study.check().price_parts, "a check has no prices"),
        (lambda: result.why(99), "no bus 99"),
    ):
        with pytest.raises(InputError, match=said):
            ask()


def test_on_the_command_line(tmp_path, capsys):
    write_network(two_buses(80).with_branches(1, r=0), case := str(tmp_path / "two.m"))
    assert main(["solve", case, "--why", "2"]) == 0
    assert capsys.readouterr().out.endswith("20.00  line 1 (bus 1 to bus 2) at its rating in the base state\n")
    assert main(["solve", case, "--why", "3"]) == 2
