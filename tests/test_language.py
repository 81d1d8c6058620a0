"""The language: validation, variants, outages, limits and costs. Nothing here is solved."""

import pickle
from math import inf, nan

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccopf_dsl import (
    Branch,
    Bus,
    DCLine,
    Generator,
    InputError,
    Limit,
    Network,
    Outage,
    PiecewiseLinear,
    Polynomial,
    PVBattery,
    Redispatch,
    SameDispatch,
    SameVoltages,
    Study,
    Thermal,
    cases,
    flow,
    n_minus_1,
    output,
    reactive_output,
    voltage,
)

GRID = cases.ieee14()


def assert_findings(build, *expected):
    """Exactly these findings, in any order, each known by a part of its text."""
    with pytest.raises(InputError) as caught:
        build()
    lines = str(caught.value).splitlines()
    assert len(lines) == len(expected), lines
    for part in expected:
        assert any(part in line for line in lines), (part, lines)


def test_a_network_reports_all_its_faults_at_once():
    assert_findings(
        lambda: Network(
            buses=[Bus(1, vm_min=1.2), Bus(2, p_load=nan), Bus(2), Bus(3, q_load="ten")],
            branches=[Branch(17, 1, 77, x=0.1), Branch(18, 1, 2), Branch(19, 1, 1, x=0.1, tap=0, rating=-5)],
            generators=[Generator("north", 9, p_min=5, p_max=1, cost=20)],
            dc_lines=[DCLine(1, 1, 3, loss1=1)],
            base_mva=0,
        ),
        "base is 0 MVA",
        "bus 1 has vm_min 1.2 above vm_max 1.1",
        "bus 2 has p_load nan",
        "bus 2 is listed twice",
        "bus 3 has q_load 'ten'",
        "branch 17 ends at bus 77, which is not in the bus table",
        "branch 18 has r = 0 and x = 0",
        "branch 19 has both ends at bus 1",
        "branch 19 has tap 0",
        "branch 19 has rating -5",
        "generator north is at bus 9",
        "generator north has p_min 5 above p_max 1",
        "generator north has cost 20",
        "DC line 1 has loss1 1",
    )


def test_a_study_reports_all_its_faults_at_once():
    assert_findings(
        lambda: Study(
            GRID,
            [Outage(branch=99), Outage(generator=6)],
            SameVoltages(buses=[15]),
            limits=[output(7) <= 1],
            flow_limit="curent",
            emergency_rating=0,
            emergency_voltage=-0.1,
        ),
        "the network has no branch 99; its branch ids are 1, 2, 3, ..., 20",
        "no generator 6",
        "no bus 15",
        "no generator 7",
        "did you mean 'current'?",
        "emergency_rating is 0",
        "emergency_voltage is -0.1",
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Network(buses=[]), "no bus in service"),
        (lambda: Network(buses=[Bus(1.5)]), "bus id 1.5 is neither a whole number nor text"),
        (lambda: Network(buses=[Generator(1, 1)]), "list only Bus values"),
        (lambda: Study("grid.m"), "read_network('grid.m')"),
        (lambda: Study(GRID, [5]), "Outage(branch=5)"),
        (lambda: Study(GRID, coupling=SameDispatch), "such as SameDispatch()"),
        (lambda: Outage(), "nothing goes out"),
        (lambda: Outage(branch=2.5), "branch is 2.5"),
        (lambda: Outage(branch=[5, 5]), "branch 5 is listed 2 times"),
        (lambda: Study(GRID, Outage(branch="5")), "no branch '5'"),
        (lambda: Study(GRID, [Outage(branch=5)] * 2), "outage branch:5 is listed 2 times"),
        (lambda: Study(GRID, [Outage(branch=[5, 6]), Outage(branch=[6, 5])]), "repeats branch:5+branch:6"),
        (lambda: Study(GRID, Outage(branch=5, name="base")), "belongs to the intact network"),
        (lambda: Study(GRID.with_branches(5, in_service=False), Outage(branch=5)), "branch 5 is already out"),
        (lambda: Study(GRID.with_buses(8, in_service=False), Outage(generator=5)), "generator 5 is already out"),
        (lambda: SameDispatch(voltage="swich"), "did you mean 'switch'?"),
        (lambda: SameDispatch(balance={1: 0}), "no participation factor is above 0"),
        (lambda: SameDispatch(balance={1: -1}), "balance of generator 1 is -1"),
        (lambda: Study(GRID, coupling=SameDispatch({9: 1})), "no generator 9"),
        (lambda: Study(GRID, coupling=SameDispatch("participation")), "no generator has a participation factor"),
        (lambda: SameVoltages(tolerance=-1), "tolerance is -1"),
        (lambda: Redispatch(), "give one, such as share=0.1"),
        (lambda: Redispatch(share=0.1, mw=5), "2 of share, mw and minutes"),
        (lambda: Study(GRID, coupling=Redispatch(minutes=10)), "no generator has a ramp rate"),
        (lambda: Study(GRID.with_generators(2, p_max=inf), coupling=Redispatch(share=0.1)), "generator 2 has no p_max"),
        (lambda: Study(GRID, Outage(branch=5, coupling=SameVoltages(buses=99))), "no bus 99"),
        (lambda: GRID.with_branches(21, rating=5), "no branch 21"),
        (lambda: GRID.with_branches(1, ratng=5), "did you mean 'rating'?"),
        (lambda: GRID.with_generators(1, p_min=1000), "generator 1 has p_min 1000 above p_max"),
        (lambda: GRID.with_load_scaled(-1), "factor is -1"),
        (lambda: n_minus_1(GRID, "branch"), "did you mean 'branches'?"),
        (lambda: Thermal(beta=nan), "beta is nan"),
        (lambda: PiecewiseLinear([(10, 0), (5, 1)]), "by rising MW"),
        (lambda: PiecewiseLinear([(10, 0)]), "at least two"),
        (lambda: PVBattery.from_uniform(5, 5, underestimate=1, overestimate=1), "high must be the greater"),
        (lambda: output(), "names no element"),
        (lambda: output(1) + "5", "give a finite number, or another quantity"),
        (lambda: output(1) * output(2), "limits are linear"),
        (lambda: 10 <= output(1) <= 20, "Limit(quantity, at_least=..., at_most=...)"),
        (lambda: Limit(output(1)), "it has no bound"),
        (lambda: Limit(output(1), at_least=2, at_most=1), "swap them"),
        (lambda: flow(1, end="both"), "end is 'both'"),
    ],
)
def test_a_mistake_is_named(build, message):
    assert_findings(build, message)


def test_a_variant_changes_only_what_it_names():
    pv = PVBattery(beta=40)
    variant = GRID.with_generators(4, cost=pv).with_branches(range(10, 14), rating=25).with_buses(14, p_load=20)
    assert [unit.id for unit in set(variant.generators) - set(GRID.generators)] == [4]
    assert variant.generator(4) == attrs.evolve(GRID.generator(4), cost=pv)
    assert [branch.id for branch in variant.branches if branch.rating == 25] == [10, 11, 12, 13]
    assert [bus.id for bus in set(variant.buses) - set(GRID.buses)] == [14]
    assert GRID.generator(4).cost != pv and cases.ieee14() == GRID
    assert variant.with_branches(10, rating=None).branch(10).rating == inf


def test_scaling_the_load():
    doubled = GRID.with_load_scaled(2)
    assert sum(bus.p_load for bus in doubled.buses) == pytest.approx(2 * 259.0)
    assert sum(bus.q_load for bus in doubled.buses) == pytest.approx(2 * 73.5)


def test_values_are_immutable_hashable_and_picklable():
    rule = SameDispatch({1: 2}) & Redispatch(mw={1: 5})
    study = Study(GRID, [Outage(branch=[5, 10])], rule, limits=[output(1) <= 100])
    parts = (study, GRID, GRID.bus(1), GRID.generator(1).cost, rule, *rule.rules, *study.contingencies, *study.limits)
    for value in parts:
        with pytest.raises(AttributeError):
            setattr(value, attrs.fields(type(value))[0].name, None)
        copy = pickle.loads(pickle.dumps(value))
        assert copy == value and hash(copy) == hash(value)


def test_a_value_keeps_no_hold_on_its_arguments():
    buses, factors = [Bus(1)], {1: 1.0}
    network, rule = Network(buses=buses), SameDispatch(factors)
    buses.append(Bus(2))
    factors[2] = 1.0
    assert len(network.buses) == 1 and rule == SameDispatch({1: 1.0})
    with pytest.raises(ValueError, match="read-only"):
        network.tables.buses["p_load"][0] = 5


def test_outages_are_named_after_their_elements():
    assert Outage(branch=np.array([5, 10]), generator=2).label == "branch:5+branch:10+gen:2"
    assert Outage(branch="north").branches == ("north",)
    assert Outage(branch=5, name="storm").label == "storm"


def test_a_contingency_may_have_its_own_rule():
    plain, own = Outage(branch=5), Outage(branch=10, coupling=SameVoltages())
    study = Study(GRID, [plain, own])
    assert (study.rule(plain), study.rule(own)) == (SameDispatch(), SameVoltages())


def test_n_minus_1():
    assert n_minus_1(GRID) == [Outage(branch=k) for k in range(1, 21)]
    assert n_minus_1(GRID, "generators") == [Outage(generator=k) for k in range(1, 6)]
    assert set(n_minus_1(GRID)) - set(n_minus_1(GRID, islanding=False)) == {Outage(branch=14)}
    assert n_minus_1(GRID, where=lambda branch: branch.tap != 1) == [Outage(branch=k) for k in (8, 9, 10)]
    without_bus_8 = n_minus_1(GRID.with_buses(8, in_service=False), "all")
    assert set(n_minus_1(GRID, "all")) - set(without_bus_8) == {Outage(branch=14), Outage(generator=5)}
    assert len(Study(GRID, [n_minus_1(GRID), Outage(generator=2)]).contingencies) == 21


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(1, 6), st.booleans()), min_size=4, max_size=10))
def test_islanding_branches_are_those_with_no_other_way_round(lines):
    branches = [Branch(k, a, (a + step) % 7, x=1, in_service=not off) for k, (a, step, off) in enumerate(lines)]

    def has_way_round(branch):
        others = [{b.from_bus, b.to_bus} for b in branches if b.in_service and b != branch]
        reached = {branch.from_bus}
        for _ in range(7):
            reached = reached.union(*(ends for ends in others if ends & reached))
        return branch.to_bus in reached

    network = Network(buses=map(Bus, range(7)), branches=branches)
    expected = tuple(Outage(branch=b.id) for b in branches if b.in_service and has_way_round(b))
    assert n_minus_1(network, islanding=False) == list(expected)


def terms(expression):
    return [attrs.astuple(term) for term in expression.terms]


def test_the_algebra_of_limits():
    assert output(2, 3) == output([2, 3]) == output(2) + output(3) == sum(output(k) for k in (2, 3))
    mixed = 2 * (flow(5) - flow(7, end="to")) - np.float64(0.5) * reactive_output(1)
    assert terms(mixed) == [(2, "p_from", 5), (-2, "p_to", 7), (-0.5, "q", 1)]
    assert (mixed <= 80) == Limit(mixed, at_most=80)
    assert (np.float64(1.0) <= voltage(4)) == Limit(voltage(4), at_least=1.0)
    assert (output(1) >= output(2)) == Limit(output(1) - output(2), at_least=0)


def test_limits_read_as_they_were_written():
    limit = output(2) - 2 * flow(5) <= 120
    assert limit.label == "output(2) - 2.0 * flow(5) <= 120"
    assert Limit(voltage("north"), at_least=1, at_most=1.05).label == "1 <= voltage('north') <= 1.05"
    assert limit.named("export").base_only() == Limit(limit.expression, at_most=120, states="base", name="export")


def test_costs():
    assert Thermal(2, 3, 5)(10) == 235
    assert PVBattery(2, 3, 5)(10) == 175
    assert Polynomial([1, 0, 2, 7])(10) == 1027
    curve = PiecewiseLinear([(0, 0), (10, 100), (10, 100), (20, 400)])
    assert [curve(p) for p in (-1, 5, 10, 15, 30)] == [-10, 50, 100, 250, 700]


@given(st.integers(0, 50), st.integers(1, 100), st.integers(0, 80), st.integers(0, 80), st.floats(0, 1))
def test_uniform_pv_cost_matches_monte_carlo(low, width, under, over, along):
    cost = PVBattery.from_uniform(low, low + width, underestimate=under, overestimate=over)
    scheduled, available = low + along * width, np.random.default_rng(0).uniform(low, low + width, 100_000)
    penalty = under * np.maximum(available - scheduled, 0) + over * np.maximum(scheduled - available, 0)
    # Four standard errors, and the worth of an event too rare for any sample to show.
    error = 4 * penalty.std() / np.sqrt(len(penalty)) + (under + over) * width * 1e-8
    assert cost(scheduled) == pytest.approx(penalty.mean(), abs=error + 1e-9)
