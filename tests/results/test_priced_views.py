"""Objectives, controls, shedding and penalties, in text and in tables."""

import csv
import re

import pytest
from priced_samples import LINE, compensator, corrected, hosting, priced, priced_in_base, shed_twice, tapped
from pytest import approx
from result_samples import pair, secured

from ccopf_dsl import Branch, Bus, Generator, Network, Outage, Penalty, Result, Shedding, Study, Violation, output
from ccopf_dsl.present import wording


def written(result, folder, name):
    result.write_tables(folder)
    with (folder / f"{name}.csv").open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def figures(text, label):
    return [float(figure) for figure in re.findall(r"\d+\.\d+", re.search(rf"\n  {label}  .*", text)[0])]


def test_the_first_line_says_what_is_shed():
    for text in (shed_twice().summary(), shed_twice().explain()):
        assert text.splitlines()[0].endswith(
            "It sheds 100 MW of load before any outage, and 100 MW more after the outage."
        )
        assert re.search(r"in every state +100 MW +100 MW at bus 2\n +after branch:1 +100 MW more", text)
        assert figures(text, "Objective") == approx([153_000, 3000, 150_000], rel=1e-4)
    assert shed_twice().shed_table().to_numpy().tolist() == [
        [name, 2, approx(100, abs=0.01)] for name in ("base", "branch:1")
    ]


def test_shedding_that_is_allowed_and_unused_is_not_claimed():
    result = Study(pair(local=100), LINE, shedding=Shedding(1000)).solve()
    assert "sheds" not in result.summary()
    assert result.shed_table().empty


def test_a_check_that_sheds_is_more_than_power_flows():
    text = Study(pair(x=0.001), LINE, shedding=Shedding(100, "after")).check().summary()
    assert text.splitlines()[0].endswith("It sheds 40 MW of load after the outage.")
    assert "Nothing was optimised" not in text


def test_a_plain_study_mentions_none_of_it():
    assert not re.search("Objective|Controls|Shed|priced", secured().summary() + secured().explain())
    assert secured().control_table().empty


def test_priced_violations_get_their_own_words_and_advice():
    text = priced().explain()
    assert text.startswith("insecure: The best dispatch found fails the outage, by priced limits only.")
    assert "line 2 (bus 1 to bus 2) is at 167% of 60 MVA (priced)" in text
    assert figures(text, "Objective") == approx([1100, 1000, 100], abs=0.01)
    assert "raise their price" in text
    assert not re.search("certify|reinforcement|could not tell", text)
    assert priced().state_table().loc["branch:1", ["penalty", "weight"]].tolist() == approx([200, 0.5], abs=0.01)


def test_a_priced_base_state_is_no_nearest_point():
    text = priced_in_base().explain()
    assert text.startswith("insecure: The best dispatch found breaks 2 priced limits in the base state.")
    assert "nearest" not in text
    assert "the base state pays most, 100.00 $/h" in text


def test_a_price_does_not_reach_the_base_state_without_its_weight():
    result = Study(pair(rating=40), penalty=Penalty(flow=5)).check()
    assert result.violation_table().priced.tolist() == [False, False]
    assert "(priced)" not in result.summary()


def test_an_unpriced_violation_comes_before_a_larger_priced_one():
    grid = pair(x=0.001).with_generators(1, p=100)
    result = Study(grid, LINE, limits=[output(1) <= 99], penalty=Penalty(flow=5)).check()
    assert re.search(r"branch:1 .*: limit .* is 1 MW above its bound of 99 MW, and 1 more", result.summary())
    assert "priced limits only" not in result.summary()


def test_a_maximum_has_an_upper_bound_and_gains(tmp_path):
    text = hosting().explain()
    assert figures(text, "Objective") == approx([60], abs=0.01)
    assert re.search(r"no secure dispatch has an objective above (60\.0|59\.99)\d* MW", text)
    assert "easing it gains 1 MW per MVA" in text
    assert not re.search("cheaper|lower the cost", text)
    (row,) = written(hosting(), tmp_path, "summary")
    assert [float(row[name]) for name in ("objective (MW)", "bound (MW)", "cost ($/h)")] == approx(
        [60, 60, 1800], rel=1e-4
    )
    assert row["proved_by"] == "the SOC relaxation"
    assert "shadow_price (MW per unit)" in written(hosting(), tmp_path, "binding")[0]
    assert "price (MW per MW)" in written(hosting(), tmp_path, "buses")[0]


def test_settings_stand_beside_the_cases_own(tmp_path):
    text = tapped().summary()
    assert re.search(r"tap +branch 8 +[\d.]+ +0\.978 +0\.9 to 1\.1 +p\.u\.", text)
    assert re.search(r"shunt +bus 9 +[\d.]+ +19 +0 to 40 +MVAr", text)
    assert figures(text, "Without steps")[0] == approx(tapped().continuous_objective, abs=1e-4)
    assert not re.search("Corrective|certify", text + tapped().explain())
    assert [float(row["given"]) for row in written(tapped(), tmp_path, "controls")] == [0.978, 0.969, 0.932, 19]
    assert "shunt (MVAr)" in written(tapped(), tmp_path, "buses")[0]


def test_a_corrective_move_counts_from_the_base_state():
    before, after = corrected().control_table().itertuples()
    assert (before.state, after.state, before.given) == ("base", "branch:3", 1)
    assert before.value < -0.2
    assert after.value == approx(0, abs=0.01)
    assert (before.move, after.move) == approx((before.value - 1, after.value - before.value))
    assert re.search(r"after branch:3 +shift of branch 1 moves from -0\.\d+ to \S+ degrees", corrected().summary())


@pytest.mark.parametrize("sample", [shed_twice, priced, tapped, corrected])
def test_a_stored_result_reads_the_same(sample):
    assert Result.from_json(sample().to_json()).explain() == sample().explain()


@pytest.mark.parametrize(("name", "heading"), [("=1+1", "'=1+1 (@ohm)"), ("loading", "loading_setting (@ohm)")])
def test_a_users_control_may_have_any_name(name, heading, tmp_path):
    result = Study(pair(), controls=[compensator(name, "@ohm")]).solve()
    assert re.search(rf"{re.escape(name)} +branch 1 .* 0\.01 to 0\.03 +@ohm", result.summary())
    assert {heading, "loading (%)"} <= set(written(result, tmp_path, "branches")[0])
    assert written(result, tmp_path, "controls")[0]["unit"] == "'@ohm"


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("x_c_max", "above its maximum x_c setting"),
        ("tap_min", "below its minimum tap setting"),
        ("tap_step", "below its nearest tap step"),
        ("shed_max", "above its maximum shedding"),
    ],
)
def test_the_limits_of_controls_have_words(kind, words):
    assert words in wording.violation_text(Violation(kind, "x", 0.05, "p.u.", 1, 0.95, 1.0, 0.05))


def test_a_collapse_names_the_buses_without_a_source():
    grid = Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=10)],
        branches=[Branch(1, 1, 2, x=0.1)],
        generators=[Generator(1, 1)],
    )
    result = Study(grid, [Outage(generator=1)]).check()
    assert "no source is left that can hold the voltage of buses 1, 2" in result.summary()
    assert result.state_table().starved_buses.tolist() == [(), (1, 2)]
