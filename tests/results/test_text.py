import re

import pytest
from attrs import evolve
from result_samples import odd, odd_study, overloaded, pair, secured, short_of_power

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    InputError,
    Outage,
    Redispatch,
    Schedule,
    Study,
    Violation,
    cases,
    maximize,
    output,
)
from ccopf_dsl.present import wording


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
    assert re.search("Certainty .*local", sample().summary())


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
        (None, "could not tell whether any dispatch secures it"),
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


def test_could_not_tell_is_neither_hopeless_nor_a_conflict(tmp_path):
    result = Study(pair(local=10), Outage(branch=1)).solve()
    result = evolve(result, states=(result.base, evolve(result.states[1], alone=None)))
    result.write_report(tmp_path / "page.html")
    result.write_tables(tmp_path)
    files = [(tmp_path / name).read_text("utf-8") for name in ("page.html", "states.csv")]
    for text in (result.summary(), result.explain(), result._repr_html_(), *files):
        assert "could not tell" in text
        assert not re.search("reinforcement|not securable|even alone|conflict|expense|set-aside", text)
    assert "could not tell" not in result.study.check().explain()


def test_the_first_screen_names_the_line_and_the_outage_that_set_the_cost():
    words = r"What sets the cost\S* +line 2 \(bus 1 to bus 2\) is at its rating after branch:1 .* saves 20 \$/h per MVA"
    assert re.search(words, secured().summary().split("\n\n")[0]) and re.search(words, secured()._repr_html_())
    day = Schedule(secured().study, {"hour": ["night", "noon"], "load": [0.5, 1]}).solve()
    assert re.search(words, str(day)) and "(bus 1 to bus 2) at noon; easing" in str(day)
    assert "What sets" not in Study(pair()).solve().summary()


def test_a_line_that_sets_the_cost_is_named_where_another_outage_fails():
    """Line 4 is overloaded whatever the dispatch, so there may be no prices."""
    grid = pair(local=100).with_added(Bus(3, p_load=10), *(Branch(k, 1, 3, x=0.01, rating=6) for k in (3, 4)))
    result = Study(grid, [Outage(branch=3), Outage(branch=1)]).solve()
    assert result.status == "insecure"
    assert re.search(r"What sets the cost .*line 2 \(bus 1 to bus 2\) .*at its rating after branch:1", result.summary())


def test_a_corrective_rule_s_largest_move_of_voltage_is_told():
    study = Study(cases.ieee14(), [Outage(branch=10), Outage(branch=3)], Redispatch(share=0.2))
    result = study.solve()
    moves = {one.name: one.buses.vm - result.base.buses.vm for one in result.states[1:]}
    name = max(moves, key=lambda name: moves[name].abs().max())
    bus = moves[name].abs().idxmax()
    assert re.search(
        rf"moved +up to {re.escape(f'{moves[name][bus]:+.4f}')} p.u., at bus {bus} .*after {name}", str(result)
    )
    assert "Voltages moved" in result._repr_html_() and "moved" not in str(study.replace(coupling=Automatic()).solve())


def test_another_objective_says_how_far_it_moved_the_dispatch():
    grid = pair(local=30).with_generators(1, p=95).with_generators(2, p=5)
    text = Study(grid, objective=maximize(output(2))).solve().summary()
    assert re.search(r"Dispatch moved +50 MW in all from the case's own set-points, most at generator \d .*25 MW", text)
    assert "Dispatch moved" not in Study(grid).solve().summary()
