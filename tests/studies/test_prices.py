"""Nodal and shadow prices against finite differences, and users' own limits."""

import pytest
from ccopf_backends.gurobi import Gurobi
from public_cases import pglib
from searches import BY_CUTS, EXTENSIVE

from ccopf_dsl import Automatic, Outage, Redispatch, Study, cases, flow, n_minus_1, output, voltage

CASE14, CASE5 = cases.ieee14(), pglib("case5_pjm")
STEP = 0.02


@pytest.fixture(params=["extended", "ipopt", "screened"])
def solve(request):
    backend, options = ("extended", BY_CUTS) if request.param == "screened" else (request.param, None)
    return lambda study: study.solve(backend, _options=options)


def slope(variant, step=STEP):
    """The central difference of the cost of `variant(change)`, on the extensive form."""
    above, below = (variant(change).solve("ipopt", _options=EXTENSIVE).cost for change in (step, -step))
    return (above - below) / (2 * step)


def shadow_price(result, kind, id):
    return sum(limit.shadow_price for limit in result.binding if (limit.kind, limit.id) == (kind, id))


@pytest.mark.parametrize(
    "study",
    [
        Study(CASE5, n_minus_1(CASE5)),
        Study(CASE5, n_minus_1(CASE5), Redispatch(share=0.1)),
        Study(CASE14, Outage(branch=10)),
    ],
)
def test_nodal_prices(solve, study):
    buses = solve(study).base.buses
    for bus in study.network.buses[1:4]:
        for field, price in (("p_load", buses.price), ("q_load", buses.q_price)):

            def variant(change, bus=bus, field=field):
                return study.replace(network=study.network.with_buses(bus.id, **{field: getattr(bus, field) + change}))

            assert price[bus.id] == pytest.approx(slope(variant), rel=2e-3, abs=5e-3)


def test_gurobi_results_have_prices_too():
    study = Study(CASE14, Outage(branch=10))
    prices = study.solve(Gurobi(time_limit=0)).base.buses.price
    assert list(prices) == pytest.approx(list(study.solve("ipopt").base.buses.price), rel=1e-3)


@pytest.mark.parametrize("flow_limit", ["mva", "current"])
def test_the_shadow_price_of_a_rating_after_an_outage(solve, flow_limit):
    study = Study(CASE5, n_minus_1(CASE5), flow_limit=flow_limit)
    result = solve(study)
    dearest = next(limit for limit in result.binding if limit.kind in ("flow", "current"))
    rating = CASE5.branch(dearest.id).rating
    saved = -slope(lambda change: study.replace(network=CASE5.with_branches(dearest.id, rating=rating + change)))
    assert dearest.state != "base"
    assert shadow_price(result, dearest.kind, dearest.id) == pytest.approx(saved, rel=2e-3)


def test_the_shadow_prices_of_reactive_and_voltage_limits(solve):
    study = Study(CASE14, Outage(branch=10))
    result = solve(study)
    by_q = slope(lambda change: study.replace(network=CASE14.with_generators(4, q_max=24 + change)))
    by_vm = slope(lambda change: study.replace(network=CASE14.with_buses(1, vm_max=1.06 + change)), 1e-4)
    assert shadow_price(result, "q_max", 4) == pytest.approx(-by_q, rel=5e-3) != 0
    assert shadow_price(result, "vm_max", 1) == pytest.approx(-by_vm, rel=5e-3) != 0


@pytest.mark.parametrize(
    ("limit", "bound", "value", "step"),
    [
        (lambda mw: output(1, 2) <= mw, 160, lambda state: state.generators.p[[1, 2]].sum(), STEP),
        (lambda mw: flow(3) + flow(4) + flow(5) <= mw, 120, lambda state: state.branches.p_from[[3, 4, 5]].sum(), STEP),
        (lambda pu: -voltage(14) <= pu, -1.028, lambda state: -state.buses.vm[14], 1e-5),
    ],
)
def test_a_users_limit_binds_in_the_worst_state(solve, limit, bound, value, step):
    def study(change=0):
        return Study(CASE14, [Outage(branch=2), Outage(branch=7)], limits=[limit(bound + change).named("mine")])

    result = solve(study())
    assert result.status == "secure"
    assert max(map(value, result.states)) == pytest.approx(bound, rel=2e-5)
    assert shadow_price(result, "limit", "mine") == pytest.approx(-slope(study, step), rel=5e-3)


def test_a_limit_may_apply_to_the_base_state_alone():
    result = Study(CASE14, Outage(branch=2), limits=[(flow(1) <= 100).base_only()]).solve()
    assert result.status == "secure"
    assert result.base.branches.p_from[1] <= 100.001 < result.states[1].branches.p_from[1]


def test_a_unit_that_has_stopped_binds_at_the_limit_where_it_is():
    """Generator 4 idles, and has no share of the fall in losses after branch 9 is lost."""
    grid = CASE14.with_branches([11, 12, 13], rating=25)
    study = Study(grid, n_minus_1(grid, "all"), Automatic(), unsecurable="set-aside")
    result = study.solve()
    assert result.base.generators.p[4] == pytest.approx(0, abs=1e-4)
    for limit in (limit for limit in result.binding if limit.kind[:2] in ("p_", "q_")):
        unit = result.state(limit.state).generators.loc[limit.id]
        assert unit[limit.kind[0]] == pytest.approx(unit[limit.kind], abs=0.1)
    eased = study.replace(network=grid.with_generators(4, p_min=-0.1)).solve()
    assert shadow_price(result, "p_min", 4) == pytest.approx((result.cost - eased.cost) / 0.1, rel=0.05)
