"""Studies with no secure dispatch."""

import pytest
from paper_network import thermal
from public_cases import agrees_with_pypower, pglib, shipped
from searches import BY_CUTS, EXTENSIVE

from ccopf_dsl import Branch, Bus, Generator, Network, Outage, Redispatch, SameVoltages, Study, Thermal, n_minus_1

polar = pytest.mark.parametrize("backend", ["extended", "ipopt"])


either_way = pytest.mark.parametrize("options", [EXTENSIVE, BY_CUTS], ids=["extensive form", "cuts"])


def two_buses(load, *, rating=None, local=0.0, price=10.0):
    """A cheap generator that feeds a load over two lines, and a local one of this capacity and price."""
    generators = [Generator(1, 1, p_max=1000, cost=Thermal(beta=1))]
    if local:
        generators.append(Generator(2, 2, p_max=local, cost=Thermal(beta=price)))
    return Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=load, vm_min=0.5)],
        branches=[Branch(1, 1, 2, x=0.1, rating=rating), Branch(2, 1, 2, x=0.5, rating=rating)],
        generators=generators,
    )


@polar
@either_way
@pytest.mark.parametrize(("network", "least"), [(pglib("case14_ieee"), 2.5619), (shipped("case30"), 0.5792)])
def test_least_total_violation(options, backend, network, least):
    result = Study(network, n_minus_1(network, islanding=False)).solve(backend, _options=options)
    assert (result.status, result.base.verdict) == ("insecure", "secure")
    assert result.total_violation == pytest.approx(least, rel=1e-3)
    agrees_with_pypower(result)


@polar
def test_a_collapse_does_not_spoil_the_other_outages(backend):
    network = pglib("case57_ieee")
    result = Study(network, n_minus_1(network, islanding=False)).solve(backend)
    (collapsed,) = [state for state in result.states if state.verdict == "collapsed"]
    assert (result.status, collapsed.alone) == ("insecure", "not securable")
    agrees_with_pypower(result)
    rest = [outage for outage in result.study.contingencies if outage.label != collapsed.name]
    assert result.total_violation == pytest.approx(Study(network, rest).solve().total_violation, rel=1e-3)


@either_way
def test_collapse_is_where_the_line_cannot_carry_the_load(options):
    # At unity power factor a line carries at most V²/2x, here 121 MW.
    outages = [Outage(branch=1), Outage(branch=2)]
    assert [s.verdict for s in Study(two_buses(125), outages).solve(_options=options).states] == [
        "secure",
        "collapsed",
        "secure",
    ]
    assert Study(two_buses(117), outages).solve(_options=options).status == "secure"


@either_way
def test_a_state_that_collapses_at_the_plain_optimum_is_saved_by_another_dispatch(options):
    result = Study(two_buses(400, local=400), Outage(branch=1)).solve(_options=options)
    assert result.status == "secure"
    # Between held voltages the weak line carries at most 1.1²/0.5 p.u.
    assert 230 < result.base.generators.p[1] <= 242.001


@either_way
@pytest.mark.parametrize("price", [1e2, 1e7])
def test_security_is_bought_at_any_price(options, price):
    result = Study(two_buses(100, rating=90, local=50, price=price), Outage(branch=2)).solve(_options=options)
    assert result.status == "secure"
    assert 10 <= result.base.generators.p[2] < 10.2


@either_way
def test_outages_that_conflict_are_told_from_those_that_fail_alone(options):
    network = pglib("case14_ieee")
    result = Study(network, n_minus_1(network, islanding=False)).solve(_options=options)
    failing = [state for state in result.states if state.verdict != "secure"]
    assert {state.alone for state in failing} == {"securable", "not securable"}
    for state in failing:
        alone = Study(network, Outage(branch=state.branches_out)).solve("ipopt")
        assert (alone.status == "secure") == (state.alone == "securable")
    assert result.price_of_security == pytest.approx(result.cost - 2178.1, abs=0.1)
    assert not result.proven


@polar
def test_more_load_than_generation(backend):
    result = Study(two_buses(100).with_generators(1, p_max=60), Outage(branch=2)).solve(backend)
    (violation,) = result.base.violations
    assert result.status == "infeasible"
    assert (violation.kind, violation.element, violation.amount) == ("p_max", "generator 1", pytest.approx(40))


def test_load_with_no_source_is_never_dropped_in_silence():
    network = two_buses(100)
    result = Study(network.replace(buses=[*network.buses, Bus(3, p_load=7)])).solve()
    (violation,) = result.base.violations
    assert result.status == "infeasible"
    assert (violation.kind, violation.element, violation.amount) == ("p_balance", "bus 3", pytest.approx(7))


def test_losing_the_only_generator_collapses():
    result = Study(two_buses(100), [Outage(generator=1), Outage(branch=2)]).solve()
    assert [state.verdict for state in result.states] == ["secure", "collapsed", "secure"]


@polar
def test_a_redispatch_that_is_too_small_is_named(backend):
    network = two_buses(100, local=100).with_generators(2, p_min=30)
    result = Study(network, Outage(generator=2), Redispatch(mw=10)).solve(backend)
    (violation,) = result.states[1].violations
    assert result.status == "insecure"
    assert (violation.kind, violation.id, violation.amount) == ("coupling", 1, pytest.approx(20, abs=0.01))


@polar
def test_equal_voltages_in_too_many_states_suggest_a_tolerance(backend):
    outages = [Outage(branch=branch) for branch in (1, 3, 5, 10, 13, 16)]
    result = Study(thermal(), outages, SameVoltages(0)).solve(backend)
    assert (result.status, result.base.verdict) == ("insecure", "secure")
    assert any("tolerance" in notice for notice in result.notices)
