"""Views take a state of any depth against its own parent."""

import json
import re
from functools import cache

import pytest
from attrs import evolve
from pytest import approx

from ccopf_dsl import Branch, Bus, Generator, InputError, Network, Outage, Result, Study, plots

FIRST, SECOND, IDLE = "branch:1", "branch:1/branch:2", "branch:1/branch:4"


@cache
def deep():
    """Three circuits share 120 MW on ratings of 50, so one outage leaves 120% and a second 240%. Line 4 is idle."""
    grid = Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=120), Bus(3)],
        branches=[*(Branch(k, 1, 2, x=1e-3, rating=50) for k in (1, 2, 3)), Branch(4, 1, 3, x=0.1)],
        generators=[Generator(1, 1)],
    )
    singles = [Outage(branch=k) for k in (1, 2, 4)]
    result = Study(grid, singles).check()
    both = Study(grid, [Outage(branch=[1, k]) for k in (2, 4)]).check().states[1:]
    below = (evolve(state, name=name, parent=FIRST) for state, name in zip(both, (SECOND, IDLE), strict=True))
    return evolve(result, states=(*result.states, *below))


def test_parents_are_stored_and_older_files_get_the_base_state():
    data = json.loads(deep().to_json())
    assert [state["parent"] for state in data["states"]] == [None, "base", "base", "base", FIRST, FIRST]
    again = Result.from_json(deep().to_json())
    assert again == deep() and again.state(SECOND).branches.loading[3] == approx(240, abs=0.01)
    assert again.state_table().parent[SECOND] == FIRST
    data["states"][-1]["parent"] = "nowhere"
    with pytest.raises(InputError, match="does not follow its parent"):
        Result.from_json(json.dumps(data))
    data["states"] = [{key: value for key, value in state.items() if key != "parent"} for state in data["states"][:4]]
    assert [state.parent for state in Result.from_json(json.dumps(data)).states] == [None, "base", "base", "base"]


def test_text_compares_with_the_parent():
    text = deep().explain()
    assert re.search(r"1\. branch:1/branch:2 \(bus 1 to bus 2\)\n +line 3 .* 240% of 50 MVA \(120% before the", text)
    assert re.search(r"\n +1  only limits that an earlier outage breaks already", text)
    shown = deep().violation_table(threshold={"worsening": 39})
    assert set(shown.state) == {FIRST, "branch:2", SECOND}
    assert set(deep().violation_table(threshold={"worsening": 41}).state) == {SECOND}


def test_plots_compare_with_the_parent(tmp_path):
    before, after = plots.loading(deep(), SECOND).axes[0].containers
    assert [[bar.get_width() for bar in bars] for bars in (before, after)] == [
        approx([120, 120], abs=0.01),
        approx([240, 0], abs=0.01),
    ]
    deep().write_report(tmp_path / "page.html")
    assert f"outage {SECOND}" in (tmp_path / "page.html").read_text("utf-8")
