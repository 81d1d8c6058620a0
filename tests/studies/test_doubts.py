"""Likely slips get a notice, and odd corners get a right answer."""

import pytest
from public_cases import shipped

from ccopf_dsl import (
    Branch,
    Bus,
    Generator,
    InputError,
    Limit,
    Network,
    Outage,
    PiecewiseLinear,
    Redispatch,
    SameDispatch,
    SameVoltages,
    Study,
    Thermal,
    cases,
    flow,
)

GRID = cases.ieee14()
DENTED = PiecewiseLinear([(0, 0), (50, 2000), (80, 2100)])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"emergency_rating": 120}, "give the factor 1.2"),
        ({"emergency_rating": "B"}, "no branch has a rating B"),
        ({"emergency_voltage": 5}, "give 0.05"),
        ({"coupling": Redispatch(share=10) & SameVoltages(0.1)}, "give share=0.1"),
        ({"coupling": SameVoltages(buses=[])}, "restricts nothing"),
        ({"network": GRID.with_generators(3, cost=DENTED)}, "generator 3: the piecewise cost is not convex"),
    ],
)
def test_a_likely_slip_gets_a_notice(changes, words):
    study = Study(GRID, Outage(branch=5))
    assert study.solve().notices == ()
    (notice,) = study.replace(**changes).solve().notices
    assert words in notice


@pytest.mark.parametrize("backend", ["extended", "ipopt"])
@pytest.mark.parametrize("factor", [4, 50, 1000])
def test_any_excess_of_load_is_infeasible(backend, factor):
    result = Study(GRID.with_load_scaled(factor), Outage(branch=5)).solve(backend)
    assert result.status == "infeasible" and result.base.violations


def test_a_feeder_cut_at_its_head_says_why_it_collapses():
    result = Study(shipped("case33bw"), [Outage(branch=1), Outage(branch=17)]).solve()
    assert [state.verdict for state in result.states] == ["secure", "collapsed", "secure"]
    assert any("after branch:1 nothing can feed bus 2, 3" in n for n in result.notices)


@pytest.mark.parametrize("backend", ["extended", "ipopt"])
def test_prices_where_an_outage_leaves_a_generator_idle(backend):
    network = Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=50), Bus(3), Bus(4, p_load=20)],
        branches=[Branch(1, 1, 2, x=0.1), Branch(2, 1, 2, x=0.1), Branch(3, 3, 4, x=0.1)],
        generators=[Generator(1, 1, p_max=99, cost=Thermal(beta=10)), Generator(2, 3, p_max=50, cost=Thermal(beta=30))],
    )
    result = Study(network, [Outage(branch=1), Outage(branch=3), Outage(generator=1)]).solve(backend)
    assert list(result.base.buses.price) == pytest.approx([10, 10, 30, 30], abs=0.01)
    assert not any(limit.kind == "p_min" for limit in result.binding)


def test_limits_on_magnitudes_and_fractions():
    assert (abs(flow(1)) <= 100) == Limit(flow(1), at_least=-100, at_most=100)
    assert flow(1) / 2 == 0.5 * flow(1)
    with pytest.raises(InputError, match="write <= or >="):
        Study(cases.ieee14(), limits=flow(1) < 100)


def test_an_id_typed_as_text_gets_a_hint():
    with pytest.raises(InputError, match="text and numbers differ, so write 5"):
        Study(GRID, Outage(branch="5"))


@pytest.mark.parametrize("voltage", ["hold", "switch"])
def test_a_load_at_a_fixed_power_factor_holds_no_voltage(voltage):
    loads = [
        Generator(id, bus, p_min=-10, p_max=0, q_per_p=0.3, cost=Thermal(beta=100)) for id, bus in ((6, 14), (7, 2))
    ]
    network = GRID.replace(generators=[*GRID.generators, *loads])
    result = Study(network, Outage(branch=17), SameDispatch(voltage=voltage)).solve()
    after = result.states[1]
    assert result.status == "secure"
    assert list(after.generators.q[[6, 7]]) == pytest.approx([-3, -3], abs=1e-3)
    assert after.buses.vm[14] < result.base.buses.vm[14] - 0.01
