"""A threshold keeps small things out of lists, plots and reports, says how many, and changes no verdict."""

import re
from functools import cache

import pytest
from priced_samples import priced_in_base, shed_twice
from result_samples import odd, pair, secured, short_of_power

from ccopf_dsl import (
    Branch,
    Bus,
    Generator,
    InputError,
    Network,
    Outage,
    Schedule,
    Study,
    Thermal,
    plots,
    write_network,
)

# Two lossless circuits feed each town. With one out, the other goes from half of this loading to all of it.
LOADS = {"a": 95, "b": 102, "c": 130}
GRID = Network(
    buses=[Bus(0, reference=True), *(Bus(town, p_load=mw) for town, mw in LOADS.items())],
    branches=[Branch(f"{town}{k}", 0, town, x=1e-3, rating=100) for town in LOADS for k in (1, 2)],
    generators=[Generator(1, 0, p_max=500, cost=Thermal(beta=10))],
)
STUDY = Study(GRID, [Outage(branch=f"{town}1") for town in LOADS])


@cache
def checked():
    return STUDY.check()


@pytest.mark.parametrize(
    ("threshold", "shown"),
    [(None, "bc"), (100, "bc"), (105, "c"), (131, ""), ({"worsening": 50}, "bc"), ((0, 52), "c"), ((101, 66), "")],
)
def test_lists_keep_what_reaches_it(threshold, shown):
    result = checked()
    table = result.violation_table(threshold=threshold)
    assert (list(table.id), table.attrs["hidden"]) == ([f"{town}2" for town in shown], 2 - len(shown))
    for text in (result.summary(threshold=threshold), result.explain(threshold=threshold)):
        assert text.split("\n")[0] == result.summary().split("\n")[0]
        assert sorted(set(re.findall(r"line (\w)2 ", text))) == list(shown)
        assert threshold is None or f"hides {2 - len(shown)} of 2 violations" in text


def test_below_100_it_lists_branches_near_their_ratings():
    near = checked().summary(threshold=60).partition("Branches near their ratings\n")[2].split("\n\n")[0]
    assert re.findall(r"line (\w+) .* is at (\d+)% ", near) == [("a2", "95"), ("c1", "65"), ("c2", "65")]
    assert re.findall(r"line (\w+) .* is at 65%", checked().summary(threshold=(60, 1))) == ["c1", "c2"]


def test_a_voltage_worsens_in_percent_of_one_per_unit_and_a_collapse_is_never_hidden():
    """V² - V + x Q = 0 gives 0.9472 p.u. with both lines, and 0.8873 with one."""
    grid = Network(
        buses=[Bus(1, reference=True), Bus(2, q_load=50, vm_min=0.9), Bus(3, p_load=100)],
        branches=[Branch(1, 1, 2, x=0.2), Branch(2, 1, 2, x=0.2), Branch(3, 1, 3, x=0.01), Branch(4, 1, 3, x=9)],
        generators=[Generator(1, 1)],
    )
    result = Study(grid, [Outage(branch=1), Outage(branch=3)]).check()
    assert [len(result.violation_table(threshold=(500, least))) for least in (5.9, 6.1)] == [1, 0]
    assert "leaves no steady state" in result.summary(threshold=(500, 500))


def test_plots_say_what_they_hide():
    ax = plots.severity(checked(), threshold=105).axes[0]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["branch:c1"]
    assert ax.get_title("left") == "Outages that fail: 2 of 3" and "hides 1 outage" in ax.get_xlabel()
    ax = plots.loading(checked(), "branch:c1", threshold=105).axes[0]
    assert sorted(tick.get_text()[:2] for tick in ax.get_yticklabels()) == ["c1", "c2"]
    assert "hides 4 branches" in ax.get_xlabel()
    assert "hides 1 violation" in plots.network(checked(), "branch:b1", threshold=105).axes[0].get_title("left")
    day = Schedule(STUDY, {"hour": ["night", "noon"], "load": [0.5, 1]}).solve()
    assert "hides 3 values" in plots.day(day, threshold=105).axes[3].get_xlabel()


def test_a_comparison_leaves_out_small_differences():
    other = STUDY.replace(network=GRID.with_buses("a", p_load=101).with_buses("c", p_load=90)).check()
    whole, text = repr(checked().compare(other)), repr(checked().compare(other, threshold={"loading": 105}))
    assert "branch:a1" in whole and "line a1" in whole
    assert "branch:a1" not in text and "branch:c1" in text and "line a1" not in text and "hides 7 differences" in text


@pytest.mark.parametrize("command", ["check", "solve", "schedule --profile day.csv", "compare --backend extended"])
def test_every_command_takes_it_and_keeps_its_exit_status(ccopf, tmp_path, command):
    write_network(GRID, "towns.m")
    (tmp_path / "day.csv").write_text("hour,load\nnoon,1\n")
    outputs = "--tables out --report page.html" * ("compare" not in command)
    run = ccopf(
        f"{command} towns.m --outage branch:b1 --outage branch:c1 --threshold loading=200,worsening=1 {outputs}"
    )
    assert run.status == 1 and "insecure" in run.out
    texts = [(tmp_path / name).read_text("utf-8") for name in ("page.html", "out/notices.csv") if outputs]
    for text in (run.out, *texts):
        assert "loading 200% and worsening 1% hides 2 of 2 violations" in text and "130% of" not in text
    assert not outputs or len((tmp_path / "out/violations.csv").read_text().splitlines()) == 1


@pytest.mark.parametrize("text", ["high", "-1", "nan", "1,2,3", "size=4", "loading=1,loading=2", "worsening="])
def test_a_bad_one_is_refused(ccopf, text):
    run = ccopf("check ieee14", f"--threshold={text}")
    assert run.status == 2 and "loading=105,worsening=2" in run.err
    with pytest.raises(InputError, match="such as 105"):
        checked().summary(threshold=text)


@pytest.mark.parametrize(
    "sample", [secured, short_of_power, odd, priced_in_base, shed_twice, lambda: Study(pair(x=50)).check()]
)
def test_any_result_can_be_shown_with_nothing_left_to_show(sample, tmp_path):
    result, threshold = sample(), (1000, 1000)
    result.write_report(tmp_path / "page.html", threshold=threshold)
    result.write_tables(tmp_path, threshold=threshold)
    for text in (result.explain(threshold=threshold), (tmp_path / "page.html").read_text("utf-8")):
        assert str(result).split("\n")[0].partition(": ")[2].replace("'", "&#39;") in text.replace("'", "&#39;")
        assert "1000% hides" in text and not re.search(r"is at \d+%", text)
