"""The search where the balance has a price, against the extensive form and against arithmetic."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from searches import BY_CUTS

from ccopf_dsl import Branch, Bus, Generator, Network, Outage, Penalty, PiecewiseLinear, SameDispatch, Study, Thermal
from ccopf_dsl.solve.search.watch import representatives

PRICE = PiecewiseLinear([(0, 0), (2, 2_000), (52, 252_000), (53, 1_252_000)])
RULE = SameDispatch(balance="capacity", voltage="switch", areas="affected")


def keeps_hard_limits(result):
    priced = {"flow", "current", "p_balance", "q_balance"}
    return all(state.solved and {one.kind for one in state.violations} <= priced for state in result.states)


@pytest.mark.filterwarnings("ignore:.*already out of service")
@pytest.mark.parametrize("names", [("MILL-CITY", "SOUTH-1"), ("NORTH-CITY", "PORT-FARM")])
def test_screening_agrees_with_the_extensive_form(names):
    study = Study.from_go(Path(__file__).parents[2] / "scenarios" / "go_six_buses")
    study = study.replace(contingencies=[one for one in study.contingencies if one.name in names])
    whole = study.solve()
    screened = study.solve(_options=BY_CUTS)
    assert keeps_hard_limits(screened) and screened.objective == approx(whole.objective, rel=1e-3)


def town(load, *, rating=None, spare_x=0.02, buses=260):
    """Two lines feed bus 2, and short ones without losses lead on to the buses that share its load."""
    homes = range(3, buses + 1)
    return Network(
        buses=[Bus(1, reference=True), Bus(2), *(Bus(k, p_load=load / len(homes)) for k in homes)],
        branches=[
            Branch("main", 1, 2, x=0.02, rating=rating),
            Branch("spare", 1, 2, x=spare_x, rating=rating),
            *(Branch(k, 2, k, x=0.01) for k in homes),
        ],
        generators=[Generator(k, 1, p_max=200, q_min=-300, q_max=300, cost=Thermal(beta=10)) for k in (1, 2)],
    )


def solved(grid, *outages, **options):
    penalty = Penalty(flow=PRICE, balance=PRICE, base_weight=0.5)
    result = Study(grid, outages, RULE, penalty=penalty).solve(workers=1, _options=BY_CUTS, **options)
    assert keeps_hard_limits(result)
    return result


def test_an_overload_is_traded_for_small_mismatches_at_many_buses():
    # Each MVA beyond the rating costs 1,000 $/h, as the first 2 of the overload or of some bus's mismatch.
    result = solved(town(180, rating=100), Outage(branch="main"))
    assert result.states[1].penalty == approx(80 * 1000, rel=2e-3)
    assert result.objective == approx(180 * 10 + 80 * 1000, rel=2e-3)


def test_what_the_units_cannot_cover_is_spread_over_the_buses():
    assert solved(town(300), Outage(generator=1)).states[1].penalty == approx(100 * 1000, rel=2e-3)


def test_a_state_with_no_power_flow_gets_a_response_within_its_limits():
    grid = town(300, spare_x=0.5, buses=22)
    assert Study(grid, Outage(branch="main"), RULE).check().states[1].verdict == "collapsed"
    # With 1.1 p.u. at both ends the spare line carries at most 242 MW. Doing without it costs 15 MW at 20 buses.
    assert 58 * 1000 < solved(grid, Outage(branch="main")).states[1].penalty < 20 * PRICE(15)


def test_the_base_state_pays_where_its_limits_leave_no_other_way():
    result = solved(town(230, rating=100))
    assert result.base_penalty == approx(0.5 * 30 * 1000, rel=2e-3)


def test_with_no_time_at_all_the_answer_is_still_complete():
    result = solved(town(180, rating=100), Outage(branch="main"), Outage(generator=1), time_limit=1e-6)
    assert result.stopped == "time limit" and np.isfinite(result.objective)


def test_representatives_keep_the_total_cost_and_the_costliest_states():
    costs = 1000 / np.arange(1, 3001)
    responses = {
        k: SimpleNamespace(cost=cost, limits=np.array([k % 3]), excess=np.ones(1)) for k, cost in enumerate(costs)
    }
    counts = representatives(SimpleNamespace(responses=responses), list(responses), 150)
    assert len(counts) <= 150 and sum(counts.values()) == 3000 and all(counts[k] == 1 for k in range(9))
    assert sum(costs[k] * count for k, count in counts.items()) == approx(costs.sum(), rel=0.02)
