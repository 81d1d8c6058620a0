"""Outages that cannot be secured even alone: kept, or set aside."""

import pytest
from public_cases import pglib

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    Generator,
    InputError,
    Network,
    Outage,
    Redispatch,
    Result,
    SameDispatch,
    Study,
    Thermal,
    n_minus_1,
    read_network,
    write_network,
)
from ccopf_dsl.cli import main

HOPELESS, SECURABLE = Outage(branch=1), Outage(branch=3)


def two_towns():
    """Each takes 100 MW over two lossless lines, and has a dear unit of 30 MW. One line carries 50 MW or 90 MW."""
    rated = [(1, 2, 200), (2, 2, 50), (3, 3, 200), (4, 3, 90)]
    return Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=100), Bus(3, p_load=100)],
        branches=[Branch(id, 1, to, x=0.001 if rating == 200 else 0.004, rating=rating) for id, to, rating in rated],
        generators=[
            Generator(1, 1, p_max=500, cost=Thermal(beta=1)),
            Generator(2, 2, p_max=30, q_min=0, q_max=0, cost=Thermal(beta=11)),
            Generator(3, 3, p_max=30, q_min=0, q_max=0, cost=Thermal(beta=11)),
        ],
    )


@pytest.mark.parametrize("backend", ["extended", "ipopt"])
@pytest.mark.parametrize(("choice", "local", "over"), [("keep", 30, 20), ("set-aside", 0, 50)])
def test_only_a_kept_outage_moves_the_dispatch(backend, choice, local, over):
    result = Study(two_towns(), [HOPELESS, SECURABLE], unsecurable=choice).solve(backend)
    assert [state.verdict for state in result.states] == ["secure", "violated", "secure"]
    assert (result.status, result.state("branch:1").alone) == ("insecure", "not securable")
    assert list(result.base.generators.p[[2, 3]]) == pytest.approx([local, 10], abs=0.01)
    assert result.state("branch:1").violations[0].amount == pytest.approx(over, abs=0.5)
    assert any("set aside" in notice and "branch:1" in notice for notice in result.notices) == (choice == "set-aside")


def test_the_outages_that_stay_have_their_prices():
    result = Study(two_towns(), [HOPELESS, SECURABLE], unsecurable="set-aside").solve()
    assert list(result.base.buses.price) == pytest.approx([1, 1, 11], abs=0.01)


def test_an_outage_that_is_set_aside_still_gets_its_best_response():
    result = Study(two_towns(), [HOPELESS, SECURABLE], Redispatch(mw=15), unsecurable="set-aside").solve()
    assert result.cost == pytest.approx(200, abs=0.01)
    assert result.state("branch:1").violations[0].amount == pytest.approx(35, abs=0.01)


def test_with_nothing_hopeless_the_choice_changes_nothing():
    result = Study(two_towns(), SECURABLE, unsecurable="set-aside").solve()
    assert (result.status, result.notices) == ("secure", ())
    assert result.cost == pytest.approx(190 + 110, abs=0.1)


@pytest.mark.parametrize("rule", [SameDispatch(), Automatic()], ids=repr)
def test_it_is_the_study_without_those_outages(rule):
    network = pglib("case57_ieee")
    study = Study(
        network, n_minus_1(network, islanding=False)[30:50], rule, emergency_rating=1.2, emergency_voltage=0.03
    )
    result = study.replace(unsecurable="set-aside").solve()
    aside = {state.name for state in result.states if state.alone == "not securable"}
    assert aside
    assert all(study.replace(contingencies=o).solve().status == "insecure" for o in outages(study, aside, True))
    assert result.cost == pytest.approx(
        study.replace(contingencies=outages(study, aside, False)).solve().cost, rel=1e-4
    )


def outages(study, names, among):
    return [outage for outage in study.contingencies if (outage.label in names) == among]


def test_every_failing_outage_of_a_large_network_is_tried_alone():
    network = pglib("case500_goc")
    plain = Study(network).solve().dispatched_network()
    study = Study(plain, n_minus_1(plain, islanding=False), Automatic(), emergency_rating=1.2, emergency_voltage=0.03)
    worst = {state.name for state in sorted(study.check().states, key=lambda state: -state.total_violation)[:3]}
    study = study.replace(contingencies=outages(study, worst, True), unsecurable="set-aside")
    one, two = (study.solve(workers=count) for count in (1, 2))
    failing = [state for state in one.states if state.verdict != "secure"]
    assert failing
    assert all(state.alone for state in failing)
    assert (two.cost, [state.alone for state in two.states]) == (one.cost, [state.alone for state in one.states])


def test_the_command_line_and_the_stored_result(tmp_path):
    case, stored = tmp_path / "towns.m", tmp_path / "result.json"
    write_network(two_towns(), case)
    main(["solve", str(case), "--outage", "branch:1", "--unsecurable", "set-aside", "--json", str(stored)])
    result = Result.load(stored)
    assert (result.study.unsecurable, result.study.network) == ("set-aside", read_network(case))
    assert result.cost == pytest.approx(200, abs=0.01)


def test_a_wrong_choice_names_the_right_ones():
    with pytest.raises(InputError, match=r"unsecurable.*'drop'.*set-aside"):
        Study(two_towns(), unsecurable="drop")
