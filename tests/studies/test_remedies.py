"""Remedies, against hand calculations and PYPOWER's power flow."""

import json
import os
import re
import signal
from functools import cache

import numpy as np
import pytest
from public_cases import pglib, shipped
from pypower.api import ppoption, runpf
from pytest import approx

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    DCLine,
    Generator,
    InputError,
    Network,
    Outage,
    Penalty,
    Redispatch,
    Result,
    SameDispatch,
    SameVoltages,
    Shedding,
    Study,
    n_minus_1,
    write_network,
)
from ccopf_dsl.cli import main
from ccopf_dsl.describe.nodes import Emergency, Node
from ccopf_dsl.files.matpower.tables import case_fields
from ccopf_dsl.solve import switchings
from ccopf_dsl.solve.remedies import search, steps


def pypower(network):
    """Its voltages, and whether they and the flows are within limits; None if it diverges."""
    fields = case_fields(network)
    case = {name: np.array(fields[name], float) for name in ("bus", "gen", "branch")}
    flow, converged = runpf(case | {"version": "2", "baseMVA": network.base_mva}, ppoption(VERBOSE=0, OUT_ALL=0))
    if not converged:
        return None, False
    buses, lines, units = flow["bus"], flow["branch"], flow["gen"]
    loading = np.maximum(np.hypot(lines[:, 13], lines[:, 14]), np.hypot(lines[:, 15], lines[:, 16]))
    excesses = [buses[:, 7] - buses[:, 11], buses[:, 12] - buses[:, 7], (loading - lines[:, 5])[lines[:, 5] > 0] / 100]
    excesses += [
        abs(units[:, k] - np.clip(units[:, k], *units[:, ends].T)) / 100 for k, ends in ((1, [9, 8]), (2, [4, 3]))
    ]
    return buses[:, 7], np.concatenate(excesses).max() < 2e-5


def pair(local=100.0, load=80.0):
    """Two lossless circuits of 50 MVA carry the load, and a local generator stands idle."""
    return Network(
        buses=[Bus(1, reference=True, name="EASTOVER", base_kv=138), Bus(2, p_load=load, name="CAMDEN", base_kv=138)],
        branches=[Branch(k, 1, 2, x=0.001, rating=50) for k in (1, 2)],
        generators=[Generator(1, 1, p_max=200, p=load), Generator(2, 2, p_max=local, q_min=-50, q_max=50)],
    )


def cured(network, remedies=True, *rule, **options):
    return Study(network, Outage(branch=1), *rule, **options).check(remedies=remedies)


def test_the_least_redispatch_is_the_overload_down_and_up():
    result = cured(pair())
    remedy = result.states[1].remedy
    assert (result.status, remedy.kind, remedy.verdict) == ("insecure", "redispatch", "secure")
    assert remedy.redispatch == approx(60, abs=0.01) and list(remedy.generators.p) == approx([50, 30], abs=0.01)
    assert "generator 2 (at CAMDEN 138 kV) by 30 MW to 30 MW" in str(remedy)
    for text in (result.summary(), result.explain()):
        assert "line 2 (EASTOVER to CAMDEN 138 kV) is at 160% of 50 MVA" in text and remedy.text in text


def test_the_least_shedding_is_what_redispatch_cannot_cover():
    state = cured(pair(local=10)).states[1]
    assert (state.remedy.kind, state.remedy.shed_load) == ("shed", approx(20, abs=0.01))
    assert state.remedy.buses.p_load[2] == approx(60, abs=0.01)
    assert state.tried == ("redispatch with voltage set-points",)


def test_a_spare_circuit_comes_before_redispatch():
    grid = pair().replace(branches=[*pair().branches, Branch(3, 1, 2, x=0.001, rating=50, in_service=False)])
    remedy = cured(grid).states[1].remedy
    assert (remedy.kind, remedy.branches_closed, remedy.worst_loading) == ("switch", (3,), approx(80, abs=0.01))
    assert cured(grid, ["open", "redispatch"]).states[1].remedy.kind == "redispatch"


def test_a_weak_parallel_circuit_is_opened():
    strong = pair().with_branches([1, 2], rating=100)
    remedy = cured(strong.replace(branches=[*strong.branches, Branch(3, 1, 2, x=0.001, rating=30)])).states[1].remedy
    assert (remedy.kind, remedy.branches_out, remedy.branches.closed[3]) == ("switch", (1, 3), False)
    assert remedy.text.startswith("Open line 3 (EASTOVER to CAMDEN 138 kV). The highest loading is then 80%")


@pytest.mark.parametrize("rule", [SameDispatch(), Automatic(), Redispatch(mw=5), SameVoltages() & Redispatch(mw=1)])
@pytest.mark.parametrize(
    "options", [{}, {"penalty": Penalty(flow=1, balance=1e4), "islands": "keep"}, {"shedding": Shedding(1e3, "before")}]
)
def test_under_any_rule_and_price(rule, options):
    result = cured(pair(), True, rule, **options)
    assert list(result.states[1].remedy.generators.p) == approx([50, 30], abs=0.01)
    assert Result.from_json(result.to_json()) == result


@pytest.mark.parametrize("rule", [SameDispatch(), Automatic()])
def test_only_the_allowed_actions(rule):
    assert cured(pair(), ["redispatch:2"], rule).states[1].remedy.generators.p[2] == approx(30, abs=0.01)
    assert cured(pair(), "shed:2", rule).states[1].remedy.shed_load == approx(30, abs=0.01)
    result = cured(pair(), ["switch"], rule)
    assert result.states[1].remedy is None and "No remedy, since none of the allowed" in result.summary()


@pytest.mark.parametrize(
    ("remedies", "words"),
    [
        ([], "no action is listed"),
        (["opn:1"], "did you mean 'open'"),
        (["open:9"], "has no branch 9"),
        (["close:1"], "is closed already"),
        (["shed:1"], "has no load"),
        ([5], "5 is no action"),
    ],
)
def test_a_bad_list_is_refused(remedies, words):
    with pytest.raises(InputError, match=words):
        cured(pair(), remedies)


@pytest.mark.filterwarnings("ignore")
def test_a_feeder_is_restored_wherever_a_tie_can():
    grid = shipped("case33bw")
    ties = [branch.id for branch in grid.branches if not branch.in_service]
    result, restored = Study(grid, n_minus_1(grid)).check(remedies=True), 0
    for state in result.states[1:]:
        flows = {}
        for tie in ties:
            if (grid.branch(tie).from_bus in state.dead_buses) != (grid.branch(tie).to_bus in state.dead_buses):
                flows[tie] = pypower(
                    grid.with_branches(state.branches_out, in_service=False).with_branches(tie, in_service=True)
                )
        assert (state.remedy is not None) == any(within for _, within in flows.values()), state.name
        assert state.remedy or state.tried
        if state.remedy:
            voltages, within = flows[state.remedy.branches_closed[0]]
            assert within and state.remedy.lost_load == 0 and list(state.remedy.buses.vm) == approx(voltages, abs=1e-6)
            restored += 1
    assert restored > 10


@cache
def at_its_optimum(name):
    grid = Study(pglib(name)).solve().dispatched_network()
    return Study(grid, n_minus_1(grid, "all"), Automatic(), islands="skip")


@pytest.mark.filterwarnings("ignore")
def test_pypower_confirms_the_actions_as_listed():
    study = at_its_optimum("case30_ieee")
    result = study.check(remedies=True)
    failing = [state for state in result.states if state.verdict in ("violated", "collapsed")]
    assert {state.remedy.kind for state in failing if state.remedy} == {"switch", "redispatch", "shed"}
    assert ".. The" not in result.explain(100)
    for remedy in (state.remedy for state in failing if state.remedy and not state.generators_out):
        grid, buses = study.network.with_branches(remedy.branches_out, in_service=False), remedy.buses
        for action, id, before, after in remedy.actions:
            if action == "shed":
                grid = grid.with_buses(id, p_load=after, q_load=grid.bus(id).q_load * after / before)
        for unit in grid.generators:
            grid = grid.with_generators(unit.id, p=remedy.generators.p[unit.id], vm=buses.vm[unit.bus])
        voltages, within = pypower(grid)
        assert within and list(buses.vm) == approx(voltages, abs=1e-5), remedy.name


@pytest.mark.filterwarnings("ignore")
def test_the_printed_steps_alone_lead_to_a_secure_state():
    """PYPOWER gets the case's own set-points and the steps, and nothing else of the remedy."""
    study = at_its_optimum("case30_ieee").replace(coupling=SameDispatch())
    result = study.replace(contingencies=study.contingencies[:12]).check(remedies=["redispatch", "shed"])
    remedies = [state.remedy for state in result.states if state.remedy]
    assert len(remedies) > 8
    for remedy in remedies:
        grid = study.network.with_branches(remedy.branches_out, in_service=False)
        for action, id, before, after in remedy.actions:
            if action == "shed":
                grid = grid.with_buses(id, p_load=after, q_load=grid.bus(id).q_load * after / before)
            else:
                grid = grid.with_generators(id, **{"p" if action == "output" else "vm": after})
        assert pypower(grid)[1] and remedy.parent == remedy.name
        printed = {float(figure) for figure in re.findall(r" to ([-\d.]+) (?:MW|p\.u\.)", remedy.text)}
        assert printed and printed <= {one.after for one in remedy.actions}


def halved(found):
    return [one._replace(after=(one.before + one.after) / 2) for one in found]


def without(action, id):
    return lambda found: [one for one in found if one[:2] != (action, id)]


@pytest.mark.parametrize(
    "fault", [halved, without("output", 1), without("output", 2), without("shed", 2), lambda found: []]
)
@pytest.mark.parametrize("stage", ["rounded", "listed"])
def test_wrong_steps_are_not_shown_as_a_remedy(monkeypatch, fault, stage):
    assert len(cured(pair(local=10)).states[1].remedy.actions) == 3
    if stage == "rounded":
        right = steps.Steps.to
        monkeypatch.setattr(steps.Steps, "to", lambda *given: fault(right(*given)))
    else:
        # The state is that of the right steps, and only the list is wrong.
        right = steps.RemedyCheck.replayed
        monkeypatch.setattr(
            steps.RemedyCheck, "replayed", lambda *given: right(*given[:3], fault(given[3]), *given[4:])
        )
    assert cured(pair(local=10)).states[1].remedy is None


def test_a_unit_that_the_case_puts_outside_its_reactive_range_is_set_right():
    fixed = Generator(3, 2, p_max=0, q=20, q_min=0, q_max=0)
    remedy = cured(pair().replace(generators=[*pair().generators, fixed]), True, Redispatch(mw=10)).states[1].remedy
    assert remedy.kind == "redispatch" and ("reactive", 3, approx(20), 0) in remedy.actions


@pytest.mark.filterwarnings("ignore")
def test_a_utility_case_has_a_redispatch_without_reactive_limits_in_its_base_state():
    study = Study(shipped("case_ACTIVSg500"), Outage(branch=549), Redispatch(mw=10), emergency_rating=1.1)
    remedy = study.check(remedies=True, workers=1).states[1].remedy
    assert (remedy.kind, remedy.verdict) == ("redispatch", "secure")


def test_a_deep_state_is_cured_from_its_parent_and_within_its_own_limits():
    """First 5 MW of load and 10 MW of generation are lost, and two units share that. Then a circuit trips."""
    grid = pair(load=90)
    grid = grid.replace(
        buses=[*grid.buses, Bus(3, p_load=5)],
        branches=[*grid.branches, Branch(3, 1, 3, x=0.01)],
        generators=[*grid.generators, Generator(3, 2, p=10, p_max=10)],
    )
    first = Node(branch=3, generator=3, coupling=SameDispatch({1: 1, 2: 1}))
    second = Node.below(first, Outage(branch=1), emergency=Emergency(1.2, 0.0))
    result = Study(grid, [first, second]).check(remedies=True)
    remedy = result.state(second.label).remedy
    assert (remedy.parent, remedy.verdict, remedy.lost_load) == (second.label, "secure", 5)
    assert ("output", 2, approx(2.5, abs=0.01), approx(30, abs=0.02)) in remedy.actions
    assert Result.from_json(result.to_json()).state(second.label).remedy == remedy


def test_what_a_corrective_rule_moves_is_a_step_too():
    grid = pair(local=20)
    grid = grid.replace(generators=[*grid.generators, Generator(3, 2, p_max=50, q_min=-50, q_max=50)])
    remedy = cured(grid, ["redispatch:1", "redispatch:2"], Redispatch(mw=10)).states[1].remedy
    assert {one.id: one.after for one in remedy.actions if one.action == "output"} == approx(
        {1: 50, 2: 20, 3: 10}, abs=0.01
    )


def test_a_dc_line_keeps_its_schedule_and_its_voltage():
    grid = pair().with_generators(2, q_min=0, q_max=0)
    link = DCLine(1, 1, 2, p=5, p_min=0, p_max=50, q_to_min=-50, q_to_max=50)
    result = cured(
        grid.replace(dc_lines=[link]), ["redispatch:1", "redispatch:2"], SameVoltages(0.1) & Redispatch(mw=1)
    )
    remedy = result.states[1].remedy
    assert remedy.generators.p[2] == approx(25, abs=0.02)
    assert remedy.buses.vm[2] == approx(result.base.buses.vm[2], abs=1e-5)


def test_few_set_points_move_and_by_little():
    """The least sum of changes alone takes 14 to 16 steps here, and moves a voltage by 0.06 to 0.1 p.u."""
    study = at_its_optimum("case118_ieee")
    outages = [Outage(branch=31), Outage(branch=171), Outage(generator=45)]
    for state in study.replace(contingencies=outages).check(remedies=["redispatch"]).states[1:]:
        assert len(state.remedy.actions) <= 9
        assert all(abs(one.after - one.before) < 0.05 for one in state.remedy.actions if one.action == "voltage")


def test_the_promising_openings_hold_the_cures(monkeypatch):
    study = at_its_optimum("case118_ieee")
    study = study.replace(contingencies=study.contingencies[:60], emergency_rating=1.1)

    def switched():
        return {state.name for state in study.check(remedies=["open"]).states if state.remedy}

    every = switched()
    monkeypatch.setattr(switchings, "_EXHAUSTIVE", 0)
    assert every and switched() == every


def test_workers_give_the_same_remedies(monkeypatch):
    monkeypatch.setattr("ccopf_dsl.solve.workers.SMALL_NETWORK", 0)
    study = at_its_optimum("case14_ieee")
    one, two = (study.check(remedies=True, workers=count) for count in (1, 2))
    assert one.states == two.states and any(state.remedy for state in one.states)


def test_ctrl_c_keeps_the_remedies_found_so_far(monkeypatch):
    sought = search._sought

    def interrupted(*arguments):
        found = sought(*arguments)
        os.kill(os.getpid(), signal.SIGINT)
        return found

    monkeypatch.setattr(search, "_sought", interrupted)
    result = Study(pair(), n_minus_1(pair())).check(remedies=True)
    assert result.states[1].remedy and result.states[2].tried == ("nothing, since the run was interrupted",)
    assert "before a remedy was sought for 1 of 2 outages" in result.notices[-1]


def test_the_command_line_writes_remedies_everywhere(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_network(pair(local=10).with_buses(2, name="<b>CAMDEN"), "pair.m")
    command = ["check", "pair.m", "--outage", "branch:1"]
    assert main([*command, "--remedies", "--json", "r.json", "--tables", "t", "--report", "r.html"]) == 1
    assert "1 of 1 failing outage has a remedy: 1 by shedding load" in capsys.readouterr().out
    data = json.loads((tmp_path / "r.json").read_text())
    remedy = data["states"][1]["remedy"]
    assert data["states"][0]["remedy"] is None and (remedy["kind"], remedy["shed"]["id"]) == ("shed", [2])
    assert remedy["generators"]["p"] == approx([50, 10], abs=0.01)
    loaded = Result.load("r.json")
    assert loaded.remedy_table().shed_load["branch:1"] == approx(20, abs=0.01)
    assert list(loaded.action_table().action[:3]) == ["shed", "output", "output"]
    assert "Shed 20 MW at bus 2" in (tmp_path / "t/remedies.csv").read_text()
    assert "Shed 20 MW at bus 2 (&lt;b&gt;CAMDEN" in (tmp_path / "r.html").read_text("utf-8")
    assert main([*command, "--actions", "open,redispatch"]) == 1
    assert "Tried: redispatch with voltage set-points." in capsys.readouterr().out
    remedy["actions"][0]["id"] = 7
    with pytest.raises(InputError, match="damaged"):
        Result.from_json(json.dumps(data))
