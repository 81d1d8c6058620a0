"""Views take a state of any depth against its own parent."""

import json
import re
from functools import cache

import pytest
from pytest import approx

from ccopf_dsl import Branch, Bus, Generator, InputError, Network, Outage, Redispatch, Result, Study, Thermal, plots
from ccopf_dsl.describe.nodes import Emergency, Node

FIRST, SECOND, IDLE = "branch:1", "branch:1/branch:2", "branch:1/branch:4"


@cache
def deep():
    """Three circuits share 120 MW on ratings of 50, so one outage leaves 120% and a second 240%. Line 4 is idle."""
    grid = Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=120), Bus(3)],
        branches=[*(Branch(k, 1, 2, x=1e-3, rating=50) for k in (1, 2, 3)), Branch(4, 1, 3, x=0.1)],
        generators=[Generator(1, 1)],
    )
    first, *others = (Outage(branch=k) for k in (1, 2, 4))
    below = [Node.below(first, others[0], emergency=Emergency(1.5, 0.02)), Node.below(first, others[1])]
    return Study(grid, [first, *others, *below]).check()


def test_parents_are_stored_and_older_files_get_the_base_state():
    data = json.loads(deep().to_json())
    assert [state["parent"] for state in data["states"]] == [None, "base", "base", "base", FIRST, FIRST]
    again = Result.from_json(deep().to_json())
    assert again == deep() and again.state(SECOND).branches.loading[3] == approx(240 / 1.5, abs=0.01)
    assert again.state_table().parent[SECOND] == FIRST
    data["states"][-1]["parent"] = "nowhere"
    with pytest.raises(InputError, match="not those of its study"):
        Result.from_json(json.dumps(data))
    data["states"] = [{key: value for key, value in state.items() if key != "parent"} for state in data["states"][:4]]
    del data["study"]["contingencies"][3:]
    assert [state.parent for state in Result.from_json(json.dumps(data)).states] == [None, "base", "base", "base"]


def test_text_compares_with_the_parent():
    text = deep().explain()
    assert re.search(
        r"1\. branch:1/branch:2 \(line 2, bus 1 to bus 2\)\n +line 3 .* 160% of 75 MVA \(120% before the", text
    )
    assert re.search(r"\n +1  only limits that an earlier outage breaks already", text)
    shown = deep().violation_table(threshold={"worsening": 39})
    assert set(shown.state) == {FIRST, "branch:2", SECOND}
    assert set(deep().violation_table(threshold={"worsening": 41}).state) == {SECOND}


def test_load_that_the_parent_has_lost_is_not_lost_again():
    spur = Outage(branch=4)
    grid = deep().study.network.with_buses(3, p_load=5)
    text = Study(grid, [spur, Node.below(spur, Outage(branch=1))]).check().summary()
    assert "1 outage cuts off 5 MW of load" in text and text.count("cuts off bus 3") == 1


def test_plots_compare_with_the_parent(tmp_path):
    before, after = plots.loading(deep(), SECOND).axes[0].containers
    assert [[bar.get_width() for bar in bars] for bars in (before, after)] == [
        approx([120, 120], abs=0.01),
        approx([240, 0], abs=0.01),
    ]
    deep().write_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert f"outage {SECOND}" in page and f"{SECOND} (rating 1.5, voltages 0.02 p.u. wider)" in page


def test_a_solved_tree_counts_moves_and_shortfalls_from_each_parent():
    """Two units of 30 MW trip in turn. The third may rise by 20 MW each time, and the first must be run down for it."""
    grid = Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=100)],
        branches=[Branch(1, 1, 2, x=0.01)],
        generators=[
            Generator("a", 2, p_max=30, cost=Thermal(beta=10)),
            Generator("b", 2, p_min=30, p_max=30, cost=Thermal(beta=10)),
            Generator("c", 1, p_max=200, cost=Thermal(beta=20)),
        ],
    )
    first = Outage(generator="a")
    result = Study(grid, [first, Node.below(first, Outage(generator="b"))], Redispatch(mw=20)).solve()
    table = result.state_table()
    assert list(table.verdict) == ["secure", "secure", "violated"]
    assert (table.largest_p_move["gen:a/gen:b"], table.shortfall["gen:a/gen:b"]) == approx((30, 10), abs=0.01)
    assert "After gen:a/gen:b the units that may move are 10 MW short" in result.summary()
    assert Result.from_json(result.to_json()).explain() == result.explain()
