"""The testing kit itself: what it draws, how it shrinks, and what it prints."""

import json
import re
import runpy
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from itertools import product
from math import inf
from pathlib import Path

import attrs
import pytest
from hypothesis import Phase, find, given, seed, settings
from hypothesis.errors import NoSuchExample
from properties.outside import SmallReactiveSteps, examples, judge
from properties.roles import Roles, judged_mva

from ccopf_dsl import (
    Bus,
    InputError,
    Network,
    Outage,
    Penalty,
    PiecewiseLinear,
    Polynomial,
    PVBattery,
    Redispatch,
    SameDispatch,
    SameVoltages,
    Shedding,
    Status,
    Study,
    Thermal,
    cases,
    output,
)
from ccopf_dsl.testing import (
    assert_coupled,
    assert_feasible,
    assert_secure,
    costs,
    couplings,
    networks,
    outages,
    perturbed,
    scenario_script,
    studies,
)

GRID = cases.ieee14().with_generators(4, cost=PVBattery(0.5, 30), p_min=10).with_branches([10, 11], rating=80)


def python(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)


def study_in(script):
    names = {}
    exec(script, names)
    return names["study"]


@examples(40)
@given(studies())
def test_a_drawn_study_is_secure_at_its_set_points_and_equals_its_script(study):
    judge(study.check())
    assert study_in(scenario_script(study)) == study


@examples(30)
@given(studies(additions=True, max_buses=5))
def test_a_study_with_additions_is_secure_at_its_set_points_and_equals_its_script(study):
    checked = study.check()
    assert_secure(checked)
    judge(checked)
    assert study_in(scenario_script(study)) == study


def additions(study):
    penalty, branches, buses = study.penalty or Penalty(flow=1), study.network.branches, study.network.buses
    return {
        **{name: study.objective == name for name in ("cost", "losses", "change")},
        **{sense: getattr(study.objective, "sense", "") == sense for sense in ("minimize", "maximize")},
        **{name: name in study.controls for name in ("taps", "shifts", "shunts")},
        **{when: bool(study.shedding) and study.shedding.when == when for when in ("before", "after", "both")},
        **{name: name in penalty.prices for name in ("balance", "voltage", "angle")},
        "corrective": bool(study.corrective),
        "held": bool(set(study.controls) - set(study.corrective)),
        "steps": any(b.tap_step or b.shift_step for b in branches) or any(bus.shunt_step for bus in buses),
        "unequal steps": any(isinstance(step, tuple) for b in branches for step in (b.tap_step, b.shift_step)),
        "steps ignored": not study.steps,
        "curve": any(isinstance(price, PiecewiseLinear) for price in penalty.prices.values()),
        "base weight": bool(penalty.base_weight),
        "weight": any(outage.weight for outage in study.contingencies),
    }


def test_every_addition_is_drawn():
    seen = Counter()

    @settings(max_examples=100, derandomize=True)
    @given(studies(additions=True, max_buses=3), studies(additions="objective", max_buses=3, max_outages=1))
    def collect(mixed, other):
        seen.update(additions(mixed))
        seen.update(additions(other))

    collect()
    assert [name for name, count in seen.items() if not count] == []


@examples(10)
@given(studies(max_buses=3))
def test_additions_are_drawn_only_when_asked(study):
    assert {name for name, drawn in additions(study).items() if drawn} == {"cost"}


@examples(10)
@given(studies(additions="penalty", objective="losses", corrective="taps", shedding=Shedding(7), max_buses=3))
def test_settings_fix_additions(study):
    assert (study.objective, study.shedding) == ("losses", Shedding(7))
    assert study.controls == study.corrective == ("taps",)
    assert study.penalty.prices


def oddities(network):
    buses, branches = network.buses, [branch for branch in network.branches if branch.in_service]
    units, roles = [unit for unit in network.generators if unit.in_service], Roles(network)
    ends = [frozenset((branch.from_bus, branch.to_bus)) for branch in branches]
    feeder = len(branches) == len(buses) - len(roles.islands) and all(b.r >= b.x for b in branches)
    references = {unit.bus for unit in roles.balancing}
    return {
        "tap": any(branch.tap != 1 for branch in branches),
        "shift": any(branch.shift for branch in branches),
        "rating": any(branch.rating < inf for branch in branches),
        "shunt": any(bus.b_shunt for bus in buses),
        "parallel": len(set(ends)) < len(ends),
        "shared bus": len({unit.bus for unit in units}) < len(units),
        "text ids": isinstance(buses[0].id, str),
        "DC line": bool(network.dc_lines),
        "islands": len(roles.islands) > 1,
        "several references": any(len(island & references) > 1 for island in roles.islands),
        "long radial feeder": feeder and len(buses) >= 8,
        "high r/x": feeder and any(branch.r > 3 * branch.x for branch in branches),
        "low voltage": buses[0].base_kv == 0.4 and 0 < judged_mva(network) < network.base_mva / 100,
        "embedded generation": any(bus.p_embedded for bus in buses),
        "constant current": any(one.p_current for bus in buses for one in bus.loads),
        "constant impedance": any(one.p_impedance for bus in buses for one in bus.loads),
        "no reactive range": any(unit.p_max > 0 and unit.q_min == unit.q_max for unit in units),
        "unit at a PQ bus": any(
            unit.p_max > 0 and unit.q_min < unit.q_max and not unit.holds_voltage for unit in units
        ),
        "condenser": any(unit.p_min == unit.p_max == 0 for unit in roles.holders),
        "controllable load": any(unit.p < 0 and unit.p_max == 0 for unit in units),
        "fixed power factor": any(unit.q_per_p for unit in units),
        **{
            kind.__name__: any(isinstance(unit.cost, kind) for unit in units)
            for kind in (Thermal, PVBattery, Polynomial, PiecewiseLinear)
        },
    }


@pytest.mark.parametrize("drawn", [networks(), studies().map(lambda study: study.network)], ids=["networks", "studies"])
def test_every_oddity_is_drawn(drawn):
    seen = Counter()

    def all_seen(network):
        seen.update(oddities(network))
        return all(seen.values())

    # Which examples come first depends on the version of Hypothesis, so this draws until it has seen them all.
    with suppress(NoSuchExample):
        find(drawn, all_seen, settings=settings(max_examples=400, derandomize=True, phases=[Phase.generate]))
    assert [name for name, count in seen.items() if not count] == []


def test_outages_change_the_cost_of_most_studies():
    changed = []

    @seed(1)
    @settings(max_examples=60, database=None)
    @given(studies())
    def collect(study):
        cost = pytest.approx(study.solve().cost, rel=1e-4)
        changed.append([study.replace(contingencies=study.contingencies[:k]).solve().cost != cost for k in (0, -1)])

    collect()
    by_all, by_the_last = (sum(column) / len(changed) for column in zip(*changed, strict=True))
    assert by_all >= 0.5 and by_the_last >= 0.2


def test_a_counterexample_shrinks_and_prints_as_a_script_that_runs(tmp_path):
    failing = []

    @settings(max_examples=50, derandomize=True, phases=[Phase.generate, Phase.shrink])
    @given(studies(max_buses=3, max_outages=1))
    def no_load_above_10_mw(study):
        if any(bus.p_load > 10 for bus in study.network.buses):
            failing.append(study)
            raise AssertionError

    with pytest.raises(AssertionError) as caught:
        no_load_above_10_mw()
    study, report = failing[-1], "\n".join(caught.value.__notes__)
    assert sorted(bus.p_load for bus in study.network.buses) == [0, 11]
    assert len(study.network.generators) == 1 and study.coupling == SameDispatch()
    assert len(report.splitlines()) < 50

    script = tmp_path / "counterexample.py"
    script.write_text(re.search("# -+ scenario script.*end of script -+", report, re.DOTALL).group())
    assert runpy.run_path(script)["study"] == study
    assert python(script).stdout.startswith("secure")
    assert python("-m", "ccopf_dsl", "solve", script, "--json", tmp_path / "result.json").returncode == 0
    assert json.loads((tmp_path / "result.json").read_text())["cost"] == pytest.approx(study.solve().cost)


def test_a_script_keeps_odd_text_and_a_users_own_rule():
    odd = 'it\'s "quoted"\n\\ é'
    study = Study(
        GRID.with_buses(1, name=odd, vm_max=inf),
        Outage(branch=5, name=odd, coupling=SmallReactiveSteps(3) & Redispatch(mw={2: 5})),
        SameVoltages(buses=4),
        limits=[(-output(1) <= 0).named(odd)],
    )
    assert study_in(scenario_script(study)) == study
    assert study_in(scenario_script(GRID)) == Study(GRID)


@given(outages(GRID), couplings(GRID))
def test_outages_and_rules_suit_a_users_network(outage, rule):
    assert Study(GRID, outage, rule).contingencies == (outage,)


def test_the_simplest_outage_of_each_kind():
    simplest = {kind: find(outages(GRID, kind), bool) for kind in ("branch", "islanding", "reference", "multiple")}
    assert [outage.label for outage in simplest.values()] == ["branch:1", "branch:14", "gen:1", "branch:1+branch:2"]


@given(perturbed(Study(GRID, Outage(branch=5)), load=(0.9, 1.2), pv=(0, 1), ratings=(0.5, 0.8)))
def test_perturbations_stay_in_range_and_touch_nothing_else(study):
    assert study.replace(network=GRID) == Study(GRID, Outage(branch=5))
    for old, new in zip(GRID.buses, study.network.buses, strict=True):
        assert 0.9 * old.p_load <= new.p_load <= 1.2 * old.p_load
        assert new.q_load * old.p_load == pytest.approx(old.q_load * new.p_load)
    for old, new in zip(GRID.branches, study.network.branches, strict=True):
        assert 0.5 * old.rating <= new.rating <= 0.8 * old.rating and new.replace(rating=old.rating) == old
    assert {unit.id for unit in set(study.network.generators) - set(GRID.generators)} <= {4}
    assert 0 <= study.network.generator(4).p_max <= 100


def tried(count, start, **ranges):
    """The load at bus 14, the available sunshine and one rating, of each variation that a test is given."""
    found = []

    @seed(start)
    @settings(max_examples=count, database=None)
    @given(perturbed(GRID, **ranges))
    def collect(network):
        found.append((network.bus(14).p_load, network.generator(4).p_max, network.branch(10).rating))

    collect()
    return found


@pytest.mark.parametrize("start", range(10))
def test_the_ends_of_the_ranges_come_first(start):
    ranges = {"load": (0.5, 1.5), "pv": (0.25, 1.25), "ratings": (0.75, 2)}
    ends = ([own * factor for factor in span] for own, span in zip((14.9, 100, 80), ranges.values(), strict=True))
    corners, found = list(product(*ends)), tried(50, start, **ranges)
    assert found[0] == (14.9, 100, 80)
    assert {corners[0], corners[-1]} <= set(found[:5])
    assert set(corners) <= set(found[:14])
    assert len(set(found) - set(corners)) > 10


@pytest.mark.parametrize("end", [0.8, 1.1])
def test_a_claim_that_is_false_only_at_an_end_fails(end):
    @settings(max_examples=5, derandomize=True)
    @given(perturbed(GRID, load=(0.8, 1.1)))
    def never_all_at_the_end(network):
        assert network != GRID.with_load_scaled(end)

    with pytest.raises(AssertionError):
        never_all_at_the_end()


def test_a_perturbation_shrinks_toward_the_original():
    assert find(perturbed(GRID, load=(0.5, 1.5), pv=(0, 1)), bool) == GRID
    found = find(perturbed(GRID, pv=(0, 1)), lambda network: network.generator(4).p_max < 60)
    assert found == GRID.with_generators(4, p_max=59)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: perturbed(GRID), "nothing varies"),
        (lambda: perturbed(GRID, load=0.1), r"load is 0.1; .* such as \(0.9, 1.1\)"),
        (lambda: perturbed(GRID, ratings=(0, 1)), "above 0"),
        (lambda: perturbed(cases.ieee14(), pv=(0, 1)), "no generator with a PVBattery cost"),
        (lambda: perturbed("grid.m", load=(1, 2)), "neither a Network nor a Study"),
        (lambda: studies(outages="branches"), "did you mean 'branch'"),
        (lambda: studies(additions="control"), "did you mean 'controls'"),
        (lambda: studies(max_bus=3), "no option 'max_bus'"),
        (lambda: networks(min_buses=5, max_buses=3), "buses range from 5 to 3"),
        (lambda: costs("thermal"), "choose from Thermal"),
        (lambda: outages(Network(buses=[Bus(1)]), "branch"), "has no outage of kind branch"),
    ],
)
def test_a_misused_strategy_says_so(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_assertions_read_the_numbers_and_not_the_status():
    result = Study(GRID, Outage(branch=10), SameVoltages(0.05)).solve()
    assert_secure(result)
    tighter = attrs.evolve(result, study=result.study.replace(network=GRID.with_branches(1, rating=1)))
    assert_coupled(tighter)
    with pytest.raises(AssertionError, match=r"branch:10: branch 1 passes its flow limit of 1 by [\d.]+ MVA"):
        assert_feasible(tighter)
    stricter = attrs.evolve(result, study=result.study.replace(coupling=SameVoltages()))
    assert_feasible(stricter)
    with pytest.raises(AssertionError, match=r"branch:10: bus \d+ moves .* and may move 0.0001"):
        assert_coupled(stricter)
    with pytest.raises(AssertionError, match="the status says otherwise"):
        assert_secure(attrs.evolve(result, status=Status.INSECURE))
    with pytest.raises(AssertionError, match=r"branch:10: it has no point \(missing\)"):
        assert_feasible(attrs.evolve(result, states=result.states[:1]))


def test_assertions_word_controls_and_shedding():
    grid = cases.ieee14().with_branches(8, tap_range=(0.95, 0.95))
    result = Study(grid, Outage(branch=10), controls="taps", shedding=Shedding(1, "before")).solve()
    assert_secure(result)

    def under(shedding=result.study.shedding, **tap):
        return attrs.evolve(result, study=result.study.replace(network=grid.with_branches(8, **tap), shedding=shedding))

    with pytest.raises(AssertionError, match=r"base: branch 8 passes its tap_min limit of 0.96 by 0.01 p.u."):
        assert_feasible(under(tap_range=(0.96, 1)))
    with pytest.raises(AssertionError, match=r"branch 8 has its tap at 0.95 p.u., between steps; the nearest is 0.94"):
        assert_feasible(under(tap_range=(0.9, 1), tap_step=0.04))
    with pytest.raises(AssertionError, match=r"base: bus \d+ sheds [\d.]+ MW, and may shed no more than 0"):
        assert_feasible(under(Shedding(1, "after")))
    after = attrs.evolve(result.states[1], stored=attrs.evolve(result.states[1].operating, controls={"tap": [0.97]}))
    with pytest.raises(AssertionError, match=r"branch:10: branch 8 moves 0.02 p.u. .* and may move 0"):
        assert_coupled(attrs.evolve(result, states=(result.base, after)))


def test_a_result_with_no_point_fails_every_assertion():
    result = Study(GRID.with_load_scaled(50)).check()
    for assertion in (assert_feasible, assert_coupled, assert_secure):
        with pytest.raises(AssertionError, match="base: no steady state"):
            assertion(result)


def test_hypothesis_is_optional():
    run = python(
        "-c",
        "import sys, ccopf_dsl\n"
        "assert 'hypothesis' not in sys.modules\n"
        "sys.modules['hypothesis'] = None\n"
        "try: import ccopf_dsl.testing\n"
        "except ImportError as error: print(error)",
    )
    assert (
        run.stdout == 'ccopf_dsl.testing needs hypothesis; in the clone of ccopf-dsl, run: pip install ".[testing]"\n'
    ), run.stderr


def test_the_example_test_file_passes():
    names = runpy.run_path(Path(__file__).parents[1] / "examples" / "test_my_study.py")
    tests = [test for name, test in names.items() if name.startswith("test_")]
    assert len(tests) == 3
    for test in tests:
        test()
