"""Results speak an operator's language, and show briefly at the prompt and as tables in a notebook."""

import re
from functools import cache

import pytest
from attrs import evolve
from pytest import approx
from result_samples import MARKUP, odd_study, overloaded, pair, secured

import ccopf_dsl
from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    Generator,
    Network,
    Notice,
    Outage,
    Schedule,
    Storage,
    Study,
    Thermal,
    cases,
    n_minus_1,
    plots,
    read_contingencies,
    read_network,
    write_network,
)

TOWNS = Network(
    buses=[
        Bus(1, reference=True, name="EASTOVER", base_kv=138),
        Bus(2, p_load=95, name="CAMDEN 2", base_kv=138),
        Bus(3, p_load=5, name="MILL", base_kv=13.8),
    ],
    branches=[*(Branch(k, 1, 2, x=0.001, rating=80) for k in (1, 2)), Branch(3, 2, 3, x=0.001)],
    generators=[Generator(1, 1, p_max=200, cost=Thermal(beta=10))],
    name="towns",
)
SPUR = Study(TOWNS, Outage(branch=3))


@cache
def towns():
    return Study(TOWNS, [Outage(branch=1, name="594"), Outage(branch=2), Outage(branch=3)]).solve()


def test_elements_and_outages_have_names_ends_and_levels():
    for text in (towns().summary(), towns().explain(), towns()._repr_html_()):
        assert "outage 594 (line 1, EASTOVER to CAMDEN 2, 138 kV)" in text
        assert "line 2 (EASTOVER to CAMDEN 2, 138 kV) is at 125% of 80 MVA" in text
        assert "branch:3 (CAMDEN 2 to MILL 138/13.8 kV)" in text
    assert towns().state_table().outage["branch:3"] == "transformer 3, CAMDEN 2 to MILL 138/13.8 kV"
    assert list(towns().violation_table().loading) == approx([125, 125], abs=0.01)


def test_an_outage_of_several_elements_lists_their_ends():
    text = Study(TOWNS, Outage(branch=[1, 3])).check().summary()
    assert "branch:1+branch:3 (EASTOVER to CAMDEN 2, 138 kV; CAMDEN 2 to MILL 138/13.8 kV)" in text


def test_totals_keep_their_units_apart():
    assert re.search(r"Beyond limits +40 MVA, summed over the outages", towns().summary())
    short = Study(TOWNS.with_generators(1, p_max=90), Outage(branch=1)).check()
    assert re.search(r"Beyond limits +10 MW in the base state\n", short.summary())
    row = short.state_table().loc["branch:1"]
    assert [row.overload, row.excess_p, row.excess_q] == approx([20, 10, 0], abs=0.01)


def test_lost_load_stands_in_the_first_line():
    result = SPUR.solve()
    assert result.status == "secure" and result.summary().splitlines()[0].endswith("1 outage cuts off 5 MW of load.")
    assert "none fails" not in result._repr_html_() and "Load cut off" in result._repr_html_()
    day = Schedule(SPUR, {"hour": ["a", "b"], "load": [0.5, 1.2]}).solve()
    assert day.summary().splitlines()[0].endswith("1 outage cuts off up to 6 MW of load.")
    assert "cuts off" not in SPUR.replace(islands="skip").solve().summary().splitlines()[0]


def test_security_has_a_price_only_if_it_is_bought_and_a_share_only_of_a_real_cost():
    insecure = Study(pair(local=10), Outage(branch=1)).solve()
    assert re.search(r"Cost +1200\.0\d \$/h, 200\.0\d \$/h \(20\.0\d%\) above the plain OPF's", insecure.summary())
    assert not re.search("Price of security|Paid", insecure.summary() + insecure._repr_html_())
    free = evolve(secured(), plain_cost=0.01)
    assert re.search(r"Price of security +\d+\.\d\d \$/h above the plain OPF's 0\.01", free.summary())
    assert not re.search(r"\d{4}\.\d\d%", free._repr_html_())


def test_notices_name_a_file_without_its_folders(tmp_path):
    write_network(TOWNS, tmp_path / "towns.m")
    with (tmp_path / "towns.m").open("ab") as file:
        file.write(b"% \xe9\nmpc.reserves = 1;\n")
    grid = read_network(tmp_path / "towns.m")
    assert [notice.startswith("towns.m") for notice in grid.notices] == [True, True]
    (tmp_path / "list.csv").write_text("branch,colour\n1,red\n")
    with pytest.warns(Notice, match=r"^list\.csv: these columns"):
        read_contingencies(tmp_path / "list.csv", grid)


def test_objects_are_brief_at_the_prompt():
    grid = cases.ieee14()
    study = Study(grid, n_minus_1(grid), Automatic(), islands="skip")
    assert repr(study) == f"<Study of {grid.name!r}: 20 outages, coupling=Automatic(), islands='skip'>"
    assert repr(towns()) == "<Result of 'towns': insecure, 1000.00 $/h, 2 of 3 outages fail, up to 5 MW cut off>"
    assert repr(towns().state("594")) == "<State '594': violated, 1 violation, highest loading 125.0%>"
    assert repr(TOWNS.branch(3)) == "Branch(id=3, from_bus=2, to_bus=3, x=0.001)"
    schedule = Schedule(SPUR, {"hour": ["a", "b"], "load": [0.5, 1]}, Storage("b", 2, 10, 5))
    day = schedule.solve()
    for value in (schedule, day, day.periods[0], day.storage[0], secured().prices):
        assert len(repr(value)) < 120 and "\n" not in repr(value)
    assert all("<table>" in value._repr_html_() for value in (schedule, day.storage[0]))


def test_a_brief_element_is_still_the_call_that_makes_it():
    for table in (*odd_study().network.tables, *cases.ieee14().tables):
        for element in table.elements:
            assert eval(repr(element), {**vars(ccopf_dsl), "inf": float("inf")}) == element


def test_notebook_tables_are_short_and_keep_names_as_text():
    assert "the first 10 of 14" in cases.ieee14()._repr_html_()
    result = overloaded().study.check(remedies=True)
    state, network = result.state(MARKUP), TOWNS.with_buses(1, name=MARKUP)
    for value in (network, result.study, state, state.remedy, secured().compare(result)):
        assert "<table>" in (html := value._repr_html_()) and "&lt;script&gt;" in html and "<script" not in html


def _over_limits():
    """Town's one line is overloaded, and each of three spurs feeds a load that nothing else can."""
    names = {1: "HILL", 2: "TOWN", 3: "MILL", 4: "FARM", 5: "DOCK"}
    return Network(
        buses=[Bus(k, name=name, reference=k == 1, p_load=10 * (k > 1)) for k, name in names.items()],
        branches=[Branch(1, 1, 2, x=0.01, rating=30), *(Branch(k, 2, k, x=0.01) for k in (3, 4, 5))],
        generators=[Generator(1, 1)],
    )


def test_a_solved_base_state_breaks_a_limit_before_it_is_called_infeasible(tmp_path):
    result = Study(_over_limits()).check()
    result.write_report(page := tmp_path / "page.html")
    visible = re.sub(r"<style>.*?</style>|<[^>]*>", "", page.read_text("utf-8"), flags=re.S)
    assert result.status == "infeasible"
    for text in (str(result), result.explain(), repr(result), visible):
        assert 0 <= text.find("base state breaks") < text.find("infeasible")


def test_no_remedy_is_said_once():
    grid = _over_limits().with_branches(1, rating=100)
    text = str(Study(grid, [Outage(branch=k) for k in (3, 4, 5)]).check(remedies=True))
    assert text.count("No remedy") == 1 and "The same goes for 2 more outages: branch:4, branch:5." in text


def test_voltages_that_sag_together_are_one_line():
    grid = _over_limits().with_branches(1, x=0.5, rating=100).with_buses([2, 3, 4, 5], vm_min=0.985)
    text = str(Study(grid.with_added(Branch(2, 1, 2, x=0.5)), Outage(branch=2)).check())
    assert "3 more buses are past that limit too" in text and "\n  2. " not in text


def test_plots_name_places():
    result = Study(_over_limits().with_added(Branch(2, 1, 2, x=0.01, rating=30)), Outage(branch=2)).check()
    for plot, name in (("severity", "HILL–TOWN"), ("loading", "HILL–TOWN"), ("voltages", "DOCK"), ("dispatch", "HILL")):
        ax = getattr(plots, plot)(result).axes[0]
        assert any(name in label.get_text() for label in (*ax.get_xticklabels(), *ax.get_yticklabels()))
    assert any("HILL–TOWN" in text.get_text() for text in plots.network(result).axes[0].texts)
