"""The order of rows, the base MVA and the way to the answer do not change it, even where limits must break."""

from random import Random

import pytest
from public_cases import pglib
from searches import BY_CUTS

from ccopf_dsl import Automatic, Branch, Bus, Generator, Network, Outage, Redispatch, Study, Thermal, n_minus_1
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.tuning import Options
from ccopf_dsl.testing.twins import _another_base, _reordered


def failing(result):
    return {state.name for state in result.states if state.verdict in ("violated", "collapsed")}


@pytest.mark.parametrize("rule", [Automatic(), Redispatch(share=0.1)], ids=["automatic", "redispatch"])
def test_an_insecure_study_and_its_twins_have_one_answer(rule):
    network = pglib("case24_ieee_rts")
    study = Study(network, n_minus_1(network), rule)
    result = study.solve()
    assert result.status == "insecure"
    twin = _another_base(_reordered(study, Random(1)), 3.7).solve()
    assert twin.cost == pytest.approx(result.cost, rel=1e-3)
    assert failing(twin) == failing(result)
    checked = study.replace(network=result.dispatched_network()).check()
    assert failing(checked) == failing(result)
    assert checked.total_violation == pytest.approx(result.total_violation, rel=1e-3)


def test_a_cut_brings_a_state_back_from_voltage_collapse():
    # A line of reactance x carries at most V²/2x to a bus with no reactive support: 121 MW here, and the load is 150.
    network = Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=150, vm_min=0.5)],
        branches=[Branch(1, 1, 2, x=0.1), Branch(2, 1, 2, x=0.5)],
        generators=[
            Generator(1, 1, p_max=1000, cost=Thermal(beta=1)),
            Generator(2, 2, p_max=100, q_min=0, q_max=0, cost=Thermal(beta=10)),
        ],
    )
    result = Study(network, Outage(branch=1), Automatic()).solve(_options=Options(extensive_size=0, explicit_size=0))
    assert result.status == "secure"
    assert 150 - 121 <= result.base.generators.p[2] < 150 - 110


def test_a_trial_that_is_cut_short_does_not_call_an_outage_hopeless():
    network = pglib("case14_ieee")
    study = Study(network, n_minus_1(network, islanding=False))
    told = {state.name: state.alone for state in study.solve(_options=BY_CUTS).states}
    hurried = study.solve(_options=Options(extensive_size=0, most_rounds=2))
    assert None in {state.alone for state in hurried.states if state.name in failing(hurried)}
    assert all(told[state.name] == state.alone for state in hurried.states if state.alone == "not securable")


def test_the_time_limit_holds_while_a_model_is_built(monkeypatch):
    from ccopf_dsl.formulate import problem

    built, add_state = [], problem.add_state
    monkeypatch.setattr(problem, "add_state", lambda *given: built.append(given) or add_state(*given))
    monkeypatch.setattr(Budget, "spent", lambda budget: len(built) >= 5)
    network = pglib("case14_ieee")
    result = Study(network, n_minus_1(network, islanding=False)).solve(time_limit=60)
    assert (result.stopped, result.base.verdict, len(built)) == ("time limit", "secure", 5)
