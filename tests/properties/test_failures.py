"""A wrong point never passes the check, and an impossible study is never called secure."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from properties.outside import examples, judge
from properties.roles import judged_mva

from ccopf_dsl import Limit, Outage, Redispatch, SameDispatch, SamePhasors, SameVoltages, output
from ccopf_dsl.testing import assert_coupled, assert_feasible, studies


def corrupted(result, position, quantity, row, by):
    state = result.states[position]
    values = getattr(state.operating, quantity).copy()
    values[row] += by
    wrong = attrs.evolve(state, stored=attrs.evolve(state.operating, **{quantity: values}))
    return attrs.evolve(result, states=(*result.states[:position], wrong, *result.states[position + 1 :]))


@examples(10)
@given(studies(outages=["branch", "generator"], max_islands=1, max_buses=4, max_outages=1), st.sampled_from([1, -1]))
def test_the_check_catches_any_one_wrong_number(study, sign):
    result, network = study.solve(), study.network
    assert_feasible(result)
    sizes = {"vm": 1e-3, "va": 0.1, "p": 1e-4 * network.base_mva, "q": 1e-4 * network.base_mva}
    for position, state in enumerate(result.states):
        for quantity, size in sizes.items():
            buses = network.buses if quantity in ("vm", "va") else [network.bus(g.bus) for g in network.generators]
            for row, bus in enumerate(buses):
                with pytest.raises(AssertionError, match=r"\n  .*: (bus|generator) ") as caught:
                    assert_feasible(corrupted(result, position, quantity, row, sign * size))
                named = f"bus {bus.id} ", f"generator {network.generators[row].id} " if quantity in "pq" else "bus "
                assert any(f"{state.name}: {name}" in str(caught.value) for name in named)
        with pytest.raises(AssertionError, match="bus"):
            assert_feasible(corrupted(result, position, "vm", 0, np.nan))


STRICT_RULES = [
    SameDispatch(),
    SameDispatch("capacity", "switch"),
    SameDispatch("participation", "free"),
    SameVoltages(),
    SamePhasors(),
    Redispatch(share=0.05),
]


@examples(10)
@given(studies(max_buses=5, max_outages=1))
def test_the_check_of_a_rule_agrees_with_the_manual_on_points_found_under_another(study):
    result = study.solve()
    outages = [outage.replace(coupling=None) for outage in study.contingencies]
    for rule in STRICT_RULES:
        relabelled = attrs.evolve(result, study=study.replace(contingencies=outages, coupling=rule))
        # The two add up their tolerances differently, so they may part only over a breach of about that size.
        if passes(assert_coupled, relabelled, tolerance=1e-6):
            judge(relabelled)
        if not passes(assert_coupled, relabelled, tolerance=1e-4):
            assert not passes(judge, relabelled), rule


def passes(assertion, *arguments, **options):
    try:
        assertion(*arguments, **options)
    except AssertionError:
        return False
    return True


@examples(10)
@given(studies(max_buses=5, max_outages=1), st.sampled_from([1.01, 2, 50]))
def test_more_load_than_generation_is_infeasible(study, factor):
    network = study.network
    load = factor * sum(max(unit.p_max, 0) for unit in network.generators) + network.base_mva / 100
    result = study.replace(network=network.with_buses(network.buses[-1].id, p_load=load)).solve()
    assert result.status == "infeasible"
    assert result.base.violations and result.explain()


@examples(10)
@given(studies(max_buses=5, max_outages=1, islands="drop"))
def test_losing_every_generator_collapses_and_spoils_nothing_else(study):
    blackout = Outage(generator=[unit.id for unit in study.network.generators if unit.in_service], name="blackout")
    result = study.replace(contingencies=[*study.contingencies, blackout]).solve()
    assert result.status == "insecure"
    assert [state.verdict == "secure" for state in result.states] == [True, True, False]
    assert result.state("blackout").verdict == "collapsed"


@examples(10)
@given(studies(outages="generator", max_buses=5, max_outages=1))
def test_a_limit_that_an_outage_must_break_gives_insecure(study):
    (lost,) = study.contingencies[0].generators
    p = study.network.generator(lost).p
    needed = Limit(output(lost), at_least=p / 2) if p >= 0 else Limit(output(lost), at_most=p / 2)
    result = study.replace(limits=[*study.limits, needed.named("needed")]).solve()
    # Violations are weighed on 100 MVA, or on the load if that is less, whatever the file's base.
    least = abs(p / 2) / judged_mva(study.network.replace(base_mva=100))
    assert result.base.verdict == "secure"
    assert result.status == "insecure" or least < 2e-5
    assert result.total_violation == pytest.approx(least, rel=1e-3, abs=3e-5)
