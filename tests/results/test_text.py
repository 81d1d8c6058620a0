import re

import pytest
from attrs import evolve
from result_samples import odd, odd_study, overloaded, pair, secured, short_of_power

from ccopf_dsl import InputError, Outage, Study, Violation
from ccopf_dsl.present import verdict, wording


def test_the_summary_of_a_secure_result():
    text = str(secured())
    assert text.startswith("secure: ")
    assert re.search(r"Price of security +800\.\d\d \$/h \(80\.0\d%\) above the plain OPF's 1000\.00", text)
    assert re.search(r"line 2 \(bus 1 to bus 2\) is at its rating after branch:1 .*saves 20 \$/h per MVA", text)
    assert re.search(r"\n  2 +2 +40\.00 ", text)
    assert repr(secured().summary()) == text


@pytest.mark.parametrize("sample", [secured, overloaded, short_of_power, odd])
def test_only_a_bound_is_called_proven(sample):
    assert "proven" not in (sample().summary() + sample().explain()).lower()
    assert "local" in verdict.certainty_text(sample())


def test_a_bound_and_a_proof_are_told():
    bounded = evolve(secured(), bound=0.99 * secured().cost, proved_by="Gurobi")
    assert "Proven within 1% of the global optimum by Gurobi" in bounded.summary()
    assert "Proven within 0.124% " in evolve(bounded, bound=(1 - 0.001231) * bounded.cost).summary()
    assert "Proven: no secure dispatch exists" in evolve(overloaded(), proven=True).explain()


def test_an_explanation_ranks_collapse_first_and_names_the_limit():
    text = odd().explain()
    assert "fails 2 of 4 outages, 1 with no steady state" in text
    assert re.search(r"1\. branch:4 \(bus 2 to bus 4\).*\n +collapsed", text)
    assert re.search(r"2\. branch:1 .*\n +line a\+b \(bus inf to bus 2\) is at 1\d\d% of 90 MVA", text)
    assert re.search(r"cuts off bus é, losing 5 MW of load and [\d.]+ MW of generation \(generator 2\)", text)
    assert "... and 1 more" in odd().explain(most=1)
    with pytest.raises(InputError, match="most is 0"):
        odd().explain(0)


@pytest.mark.parametrize(
    ("alone", "words"),
    [
        ("securable", "conflicts with other outages"),
        ("not securable", "no dispatch was found that secures it, even alone"),
        ("proven not securable", "proven: no dispatch secures it"),
        (None, "not tried alone"),
    ],
)
def test_an_outage_alone(alone, words):
    result = overloaded()
    assert words in evolve(result, states=(result.base, evolve(result.states[1], alone=alone))).explain()


def test_an_infeasible_base_state_shows_its_nearest_point():
    text = short_of_power().explain()
    assert "At the nearest point\n  generator" in text
    assert "the load is 400 MW, and the capacity 300 MW" in text


def test_a_check_claims_no_search():
    text = odd_study().check().explain()
    assert "Nothing was optimised" in text
    assert not re.search("alone|local|nearest|best", text)


def test_a_check_tells_what_an_outage_adds_to_a_broken_base_state():
    text = Study(pair(rating=40), [Outage(branch=1)]).check().explain()
    assert re.search(r"line 2 \(bus 1 to bus 2\) is at 250% of 40 MVA \(125% before the outage\)", text)


def test_thousands_of_outages_stay_short():
    result = overloaded()
    many = evolve(result, states=(result.base, *(evolve(result.states[1], name=f"n{k}") for k in range(3000))))
    assert "fails 3,000 of 3,000 outages" in many.summary()
    assert len(many.summary().splitlines()) < 45
    assert len(many.explain().splitlines()) < 45


def test_names_cannot_steer_the_terminal():
    for text in (overloaded().summary(), overloaded().explain()):
        assert r"red\x1b[31m\r\nline" in text
        assert text.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("kind", "value", "limit", "words"),
    [
        ("vm_min", 0.9, 0.95, "x is at 0.900 p.u., below its limit of 0.95"),
        ("limit", 0.9, 0.95, "x is 0.05 p.u. below its bound of 0.95 p.u."),
        ("limit", 1.0, 0.95, "x is 0.05 p.u. above its bound of 0.95 p.u."),
        ("coupling", -0.05, 0.0, "x breaks its coupling rule by 0.05 p.u."),
    ],
)
def test_a_violation_in_words(kind, value, limit, words):
    assert wording.violation_text(Violation(kind, "x", 0.05, "p.u.", 1, value, limit, 0.05)) == words
