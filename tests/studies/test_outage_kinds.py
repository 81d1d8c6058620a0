"""Outages of buses and DC lines, closing, and changes of loads and shunts.

The expected state is the plain power flow of a network in which the same has been done by hand.
"""

import numpy as np
import pandapower as pp
import pytest
from pytest import approx
from searches import BY_CUTS

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    DCLine,
    Generator,
    InputError,
    LoadChange,
    Network,
    Outage,
    Penalty,
    Redispatch,
    Result,
    SameDispatch,
    Shedding,
    ShuntChange,
    Study,
    Thermal,
    cases,
    read_network,
)
from ccopf_dsl.cli import main, spelling

IEEE = cases.ieee14().with_generators(range(1, 6), q_min=-60, q_max=60)
GRID = IEEE.replace(
    branches=[*IEEE.branches, Branch(21, 1, 4, r=0.03, x=0.15, b=0.02, rating=70, in_service=False)],
    dc_lines=[DCLine(1, 1, 9, p=10, p_min=0, p_max=15, loss1=0.02)],
).with_branches([1, 2], rating=130)
KINDS = {
    "bus:12": lambda grid: grid.with_buses(12, in_service=False),
    "bus:7": lambda grid: grid.with_buses([7, 8], in_service=False),
    "dc_line:1": lambda grid: grid.replace(dc_lines=[]),
    "close:21": lambda grid: grid.with_branches(21, in_service=True),
    "branch:2+close:21": lambda grid: grid.with_branches(21, in_service=True).with_branches(2, in_service=False),
    "load:4": lambda grid: grid.with_buses(4, p_load=0, q_load=0),
    "load:14*1.5-2MW+1MVAr": lambda grid: grid.with_buses(14, p_load=14.9 * 1.5 - 2, q_load=5 * 1.5 + 1),
    "shunt:9": lambda grid: grid.with_buses(9, b_shunt=0),
    "shunt:4+5MW-10MVAr": lambda grid: grid.with_buses(4, g_shunt=5, b_shunt=-10),
}
OUTAGES = [spelling.outage(text, GRID) for text in KINDS]


def assert_as_by_hand(result):
    for state in result.states[1:]:
        expected = Study(KINDS[state.name](result.dispatched_network())).check().base
        columns = ["vm", "va", "p_load", "q_load"]
        np.testing.assert_allclose(state.buses[columns], expected.buses[columns], atol=2e-4, err_msg=state.name)
        np.testing.assert_allclose(state.branches.p_from, expected.branches.p_from, atol=1e-3, err_msg=state.name)
        assert list(state.branches.closed) == list(expected.branches.closed)


def test_check_and_its_stored_result():
    result = Study(GRID, OUTAGES).check()
    assert [state.name for state in result.states[1:]] == list(KINDS)
    again = Result.from_json(result.to_json())
    assert again.study == result.study
    assert_as_by_hand(again)
    lost = again.state("bus:7")
    assert (lost.dead_buses, lost.branches_out, lost.generators_out) == ((7, 8), (8, 14, 15), (5,))
    assert again.state("bus:12").lost_load == approx(6.1)
    assert (again.state("load:4").load_change, again.state("close:21").branches_closed) == (approx(-47.8), (21,))
    assert again.state("dc_line:1").dc_lines_out == (1,) and not again.state("dc_line:1").dc_lines.running[1]
    assert "load:4 changes the load by -47.8 MW" in " ".join(again.summary().split())


@pytest.fixture(scope="module")
def stacked():
    return Study(GRID, OUTAGES).solve()


def test_solve(stacked):
    assert stacked.status == "secure" and stacked.cost > Study(GRID).solve().cost + 1
    assert_as_by_hand(stacked)


@pytest.mark.parametrize("rule", [SameDispatch(), Automatic()], ids=["held", "automatic"])
def test_screening_finds_the_same(rule):
    study = Study(GRID.with_buses(9, shunt_range=(0, 30)), OUTAGES, rule, controls="shunts")
    whole = study.solve()
    screened = study.solve(_options=BY_CUTS)
    assert (screened.status, whole.status) == ("secure", "secure")
    assert screened.cost == approx(whole.cost, rel=2e-4)


def test_a_bound_and_a_corrective_rule(stacked):
    result = Study(GRID, OUTAGES, Redispatch(share=0.2)).solve(certify="soc")
    assert result.status == "secure" and result.bound <= result.cost < stacked.cost


def feeders():
    """Two feeders from bus 1, with an open tie between their ends."""
    lines = [Branch(k, f, t, r=0.01, x=0.02, rating=30) for k, (f, t) in enumerate([(1, 2), (2, 3), (1, 4)], 1)]
    return Network(
        buses=[Bus(1, reference=True), *(Bus(k, p_load=8, q_load=2) for k in (2, 3, 4))],
        branches=[*lines, Branch("tie", 3, 4, r=0.01, x=0.02, rating=12, in_service=False)],
        generators=[Generator(1, 1, p_max=99, cost=Thermal(beta=10))],
    )


def test_a_tie_feeds_what_would_be_cut_off_and_has_its_rating():
    outages = [Outage(branch=1), Outage(branch=1, close="tie"), Outage(bus=2, close="tie")]
    cut, fed, without = Study(feeders(), outages, islands="skip").check().states[1:]
    assert (cut.verdict, cut.dead_buses) == ("skipped", (2, 3))
    assert (fed.dead_buses, [v.element for v in fed.violations]) == ((), ["branch tie"])
    assert (without.verdict, without.dead_buses, without.lost_load) == ("secure", (2,), 8)


def test_where_islands_are_kept_only_the_bus_itself_goes():
    study = Study(feeders(), Outage(bus=2, close="tie"), islands="keep", penalty=Penalty(balance=1e4))
    after = study.solve().states[1]
    assert (after.verdict, after.dead_buses) == ("secure", (2,))


def test_a_tie_joins_two_islands():
    grid = feeders().with_branches(2, in_service=False)
    grid = grid.replace(generators=[*grid.generators, Generator(2, 3, p_max=20, cost=Thermal(beta=20))])
    result = Study(grid, Outage(generator=2, close="tie")).solve()
    assert result.status == "secure" and result.states[1].branches.p_from["tie"] == approx(-8, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "when", "before", "after"),
    [(LoadChange(4, 5), "after", 0, 10), (LoadChange(4, 4), "before", 2, 2), (LoadChange(4, 0), "both", 0, 0)],
)
def test_what_is_shed_is_of_the_changed_load(change, when, before, after):
    grid = feeders().with_buses([2, 3, 4], q_load=0).with_branches(3, r=0, x=1e-3)
    result = Study(grid, Outage(change=change), shedding=Shedding(100, when)).solve()
    assert result.status == "secure"
    assert [state.buses.shed[4] for state in result.states] == approx([before, after], abs=1e-2)


def test_load_shed_before_goes_with_a_load_that_is_lost():
    grid = feeders().with_branches(3, rating=4)
    result = Study(grid, Outage(change=LoadChange(4, 0)), shedding=Shedding(100, "before")).solve()
    assert result.status == "secure" and result.base.shed_load > 4
    assert (result.states[1].buses.p_load[4], result.states[1].shed_load) == (0, 0)


def test_closing_a_switch_of_a_pandapower_net():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 0, 1], [1, 2, 2], 8, 0.2, 0.1, 300, 0.3)
    pp.create_loads(net, [1, 2], 2, 0.5)
    pp.create_switch(net, 2, 2, "l", closed=False)
    after = Study(read_network(net), Outage(branch="line_1", close="line_2")).check().states[1]
    net.switch["closed"], net.line["in_service"] = True, [True, False, True]
    pp.runpp(net, numba=False)
    assert list(after.buses.vm) == approx(list(net.res_bus.vm_pu), abs=1e-6)


@pytest.mark.parametrize(
    ("outage", "cause"),
    [
        ({"close": 1}, "branch 1 is closed already"),
        ({"branch": 1, "close": 1}, "branch 1 is listed 2 times"),
        ({"bus": 99}, "no bus 99"),
        ({"dc_line": 2}, "no DC line 2"),
        ({"change": LoadChange(7, 0)}, "bus 7 has no load"),
        ({"change": [LoadChange(4, 0), LoadChange(4, 2)]}, "the load at bus 4 is listed 2 times"),
        ({"change": {4: 0}}, r"change holds \{4: 0\}; give a value such as LoadChange"),
        ({"change": ShuntChange(9, 0.5)}, "a control sets the shunt at bus 9"),
    ],
)
def test_what_cannot_happen_is_refused(outage, cause):
    with pytest.raises(InputError, match=cause):
        Study(GRID.with_buses(9, shunt_range=(0, 30)), Outage(**outage), controls="shunts")


def test_the_extended_case_has_each_states_own_circuit(tmp_path):
    (script := tmp_path / "s.py").write_text(
        "from ccopf_dsl import *\n"
        "grid = cases.ieee14().with_branches(3, in_service=False)\n"
        "study = Study(grid, Outage(close=3, change=[LoadChange(4, 2), ShuntChange(9, 0)]))"
    )
    assert main(["export", str(script), "--to", str(tmp_path / "x.m")]) == 0
    copy = read_network(tmp_path / "x.m")
    assert (copy.bus(104).p_load, copy.bus(109).b_shunt, copy.branch(23).in_service) == (approx(95.6), 0, True)
