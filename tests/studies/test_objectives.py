"""Objectives, controls, shedding and priced limits, against known optima and answers worked by hand."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from ccopf_backends.gurobi import Gurobi
from ordinary import by_pypower, square
from paper_network import thermal
from public_cases import pglib
from pytest import approx
from result_samples import pair
from searches import BY_CUTS

from ccopf_dsl import (
    InputError,
    Outage,
    Penalty,
    PiecewiseLinear,
    PVBattery,
    Redispatch,
    Result,
    Shedding,
    Study,
    cases,
    flow,
    maximize,
    minimize,
    n_minus_1,
    output,
    voltage,
)
from ccopf_dsl.cli import main
from ccopf_dsl.solve import verbs
from ccopf_dsl.solve.search import discrete

CASE14, CASE5 = cases.ieee14(), pglib("case5_pjm").with_branches(6, shift_range=(-10, 10))
TWO, THREE = [Outage(branch=k) for k in (5, 10)], [Outage(branch=k) for k in (5, 12, 17)]
SUNNY = thermal().with_generators(4, cost=PVBattery(0.0, 40)).with_branches(range(10, 14), rating=25)
LINE = Outage(branch=1)


@pytest.fixture(params=["extended", "ipopt", "gurobi", "screened"])
def solve(request):
    options = BY_CUTS if request.param == "screened" else None
    backend = {"gurobi": Gurobi(time_limit=0), "screened": "extended"}.get(request.param, request.param)

    def solved(study):
        result = study.solve(backend, _options=options)
        assert Result.from_json(result.to_json()) == result
        return result

    return solved


def tapped(network, **more):
    return network.with_branches(network.transformers, tap_range=(0.9, 1.1), **more)


def shunted(network, **ranges):
    for bus, most in ranges.items():
        network = network.with_buses(int(bus[1:]), shunt_range=(0, most))
    return network


# Local optima of a separate polar model on Ipopt.
@pytest.mark.parametrize(
    ("study", "known"),
    [
        (Study(tapped(CASE14), TWO, controls="taps"), 8085.8620),
        (Study(shunted(CASE14, b9=40, b14=20), TWO, controls="shunts"), 8091.3797),
        (Study(shunted(tapped(CASE14), b9=40), TWO, controls=["taps", "shunts"], objective="losses"), 0.4883),
        (Study(CASE14, TWO, objective="change"), 44.0121),
        (Study(CASE5, controls="shifts"), 14999.7175),
        (Study(CASE5, n_minus_1(CASE5), controls="shifts"), 22394.3919),
        (Study(SUNNY, Outage(branch=10), objective=maximize(output(4))), 66.3606),
        (Study(SUNNY, THREE, shedding=Shedding(1000, "before")), 6059.4690),
        (Study(SUNNY, THREE, shedding=Shedding(1000, "after")), 4945.2906),
    ],
)
def test_known_optima(study, known, solve):
    result = solve(study)
    assert (result.status, result.objective) == ("secure", approx(known, rel=2e-4))


@pytest.mark.parametrize("backend", ["extended", "ipopt"])
@pytest.mark.parametrize(("name", "objective", "known"), [("57", "losses", 13.3133), ("118", "cost", 97137.2235)])
def test_every_transformer_of_a_larger_case(name, objective, known, backend):
    result = Study(tapped(pglib(f"case{name}_ieee")), controls="taps", objective=objective).solve(backend)
    assert (result.status, result.objective) == ("secure", approx(known, rel=2e-4))


def test_the_settings_are_those_of_an_outside_power_flow(solve):
    grid = square().with_branches(2, tap_range=(0.9, 1.1), shift_range=(-5, 5)).with_buses(4, shunt_range=(0, 30))
    result = solve(Study(grid, Outage(branch=4), controls=["taps", "shifts", "shunts"], objective="losses"))
    vm, _, _ = by_pypower(result.dispatched_network(), out=[4], pv=[2])
    assert result.states[1].buses.vm.to_numpy() == approx(vm, abs=1e-5)
    assert result.objective == approx(by_pypower(result.dispatched_network(), pv=[2])[1].real.sum() - 125, abs=1e-4)
    assert result.objective < Study(square(), Outage(branch=4), objective="losses").solve().objective - 0.01


def test_only_the_cost_needs_costs(solve):
    grid = pair(local=100).with_generators([1, 2], cost=None).with_generators(1, p=100)
    result = solve(Study(grid, LINE, objective="change"))
    assert (result.cost, result.objective) == (None, approx(80, abs=0.01))
    assert solve(Study(grid, LINE, objective=maximize(flow(1, 2)))).objective == approx(60, abs=0.01)
    assert solve(Study(grid, objective=minimize(voltage(2)))).objective == approx(0.9, abs=1e-5)


@pytest.mark.parametrize(
    ("when", "weight", "objective", "before", "after"),
    [
        ("before", None, 600 + 40 * 50, 40, 40),
        ("after", None, 1000 + 40 * 50, 0, 40),
        ("after", 0.1, 1000 + 4 * 50, 0, 40),
        ("both", 0.9, 600 + 40 * 50, 40, 40),
        ("both", 0.5, 1000 + 20 * 50, 0, 40),
    ],
)
def test_shedding_by_hand(when, weight, objective, before, after, solve):
    result = solve(Study(pair(), Outage(branch=1, weight=weight), shedding=Shedding(50, when)))
    assert (result.status, result.objective) == ("secure", approx(objective, rel=1e-4))
    shed = [sum(state["shed"]["p"]) for state in json.loads(result.to_json())["states"]]
    assert shed == approx([before, after], abs=0.01)


def test_load_is_shed_at_its_power_factor():
    result = Study(pair().with_buses(2, q_load=50), LINE, shedding=Shedding(50, "before")).solve()
    served = result.dispatched_network().bus(2)
    assert served.q_load == approx(served.p_load / 2) and served.p_load < 60


def test_check_sheds_only_after_an_outage():
    result = Study(pair(), LINE, shedding=Shedding(50)).check()
    assert result.status == "secure"
    assert [state.shed_load for state in result.states] == approx([0, 40], abs=0.01)


@pytest.mark.parametrize(
    ("price", "overload", "objective"),
    [
        (5, 40, 1000 + 40 * 5),
        (25, 0, 1800),
        (PiecewiseLinear([(0, 0), (10, 50), (20, 1050)]), 10, 700 + 900 + 50),
    ],
)
def test_a_limit_is_broken_where_that_is_cheaper(price, overload, objective, solve):
    result = solve(Study(pair(local=100), LINE, penalty=Penalty(flow=price)))
    assert result.objective == approx(objective, rel=1e-4)
    assert result.status == ("insecure" if overload else "secure")
    assert sum(violation.amount for violation in result.states[1].violations) == approx(overload, abs=0.01)


def test_every_outage_pays_by_its_weight(solve):
    outages = [Outage(branch=1, name=str(k), weight=weight) for k, weight in enumerate([0.1, 0.2, 0.3, 0.4, 0.5])]
    assert solve(Study(pair(local=100), outages, penalty=Penalty(10))).objective == approx(1000 + 40 * 15, rel=1e-4)
    assert solve(Study(pair(local=100), outages, penalty=Penalty(15))).objective == approx(1800, rel=1e-4)


def test_the_base_state_breaks_a_limit_only_with_a_weight(solve):
    assert solve(Study(pair(rating=40), penalty=Penalty(flow=5))).status == "infeasible"
    result = solve(Study(pair(rating=40), penalty=Penalty(flow=5, base_weight=0.5)))
    assert (result.status, result.objective) == ("insecure", approx(1000 + 0.5 * 5 * 20, rel=1e-4))


def test_limits_without_a_price_are_secured_first(solve):
    result = solve(Study(pair(local=100), LINE, limits=[output(1) <= 80], penalty=Penalty(flow=1)))
    assert [violation.kind for violation in result.states[1].violations] == ["flow"]
    assert result.objective == approx(800 + 600 + 20, rel=1e-4)


def test_a_priced_balance_stands_in_for_a_hard_limit(solve):
    result = solve(Study(pair(), LINE, penalty=Penalty(balance=100)))
    assert (result.status, result.objective) == ("insecure", approx(1000 + 40 * 100, rel=1e-4))
    assert {violation.kind for violation in result.states[1].violations} <= {"p_balance", "q_balance"}


def shifter(**step):
    """Three lines in parallel. The weakest binds once another is lost, unless its shifter pushes power away."""
    grid = pair(local=100)
    grid = grid.replace(branches=[*grid.branches, grid.branch(1).replace(id=3, rating=25)])
    return (
        grid.with_branches([1, 2, 3], x=0.2)
        .with_branches([1, 2], rating=90)
        .with_branches(3, shift_range=(0, 8), **step)
    )


def test_a_corrective_control_moves_only_if_listed(solve):
    grid = shifter().with_branches(2, rating=200).with_branches(1, rating=38)
    held, moved = (solve(Study(grid, LINE, controls="shifts", corrective=listed)) for listed in ([], ["shifts"]))
    assert np.ptp([state.controls.value.item() for state in held.states]) == 0
    assert np.ptp([state.controls.value.item() for state in moved.states]) > 1
    assert (moved.status, moved.cost) == ("secure", approx(1000, rel=1e-4))
    assert held.cost > 1050


def test_check_moves_a_corrective_control_on_its_steps():
    study = Study(shifter(shift_step=2).with_branches(3, rating=34), LINE, controls="shifts")
    assert study.check().status == "insecure"
    result = study.replace(corrective="shifts").check()
    assert result.status == "secure" and result.states[1].controls.value.item() in (approx(4), approx(6), approx(8))


@pytest.mark.parametrize("corrective", [[], ["shifts"]])
def test_a_step_on_the_far_side_is_taken_if_the_nearest_is_insecure(corrective, solve):
    grid = shifter(shift_step=3.5).with_generators(2, p_max=0).with_buses([1, 2], vm_max=1)
    grid = grid.with_branches([1, 2], r=0.01).with_branches(3, r=0.01, rating=31)
    result = solve(Study(grid, LINE, controls="shifts", corrective=corrective))
    assert result.status == "secure" and result.states[1].controls.value.item() == approx(7)


def test_the_answer_is_on_steps_and_near_the_continuous_one(solve):
    grid = tapped(CASE14, tap_step=0.05)
    study = Study(grid, TWO, controls="taps")
    result = solve(study)
    assert result.status == "secure"
    assert result.continuous_objective == approx(8085.8620, rel=1e-5) == study.replace(steps=False).solve().objective
    assert (result.base.controls.value * 20).tolist() == approx((result.base.controls.value * 20).round().tolist())
    assert 8085.8620 <= result.cost <= 8085.8620 * 1.001


def test_a_setting_between_its_steps_is_caught(monkeypatch):
    monkeypatch.setattr(discrete, "KINDS", ())
    result = Study(tapped(CASE14, tap_step=0.05), controls="taps").solve()
    assert result.status == "infeasible" and {violation.kind for violation in result.base.violations} == {"tap_step"}


def test_shedding_that_the_study_forbids_is_caught(monkeypatch):
    study = Study(pair(), LINE, shedding=Shedding(50, "after"))
    real = verbs.search

    def lax(run, start):
        run.forest[0].limits["shed"].upper[:] = [0, 1]
        return real(run, start)

    monkeypatch.setattr(verbs, "search", lax)
    assert [violation.kind for violation in study.solve().base.violations] == ["shed_max"]


EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "series_compensator.py"))


def test_a_control_of_the_users_own(solve):
    study = EXAMPLE["study"]
    result = solve(study)
    compensation = result.base.controls.value["compensation", 2]
    fixed = Study(study.network.with_branches(2, x=0.22304 * (1 - compensation)), study.contingencies).solve()
    assert (result.status, result.cost) == ("secure", approx(fixed.cost, rel=1e-5))
    assert result.cost < study.replace(controls=[]).solve().cost - 50
    assert Result.from_json(result.to_json()).base.branches.equals(result.base.branches)


def test_a_block_that_disagrees_with_its_clause_is_caught():
    class Wrong(EXAMPLE["SeriesCompensator"]):
        def apply(self, circuit, rows, values):
            circuit["x"][rows] *= 1 + values

    assert EXAMPLE["study"].replace(controls=[Wrong(2)]).solve().status == "infeasible"


def test_prices_are_in_the_objectives_unit():
    study = Study(square(), objective="losses")
    more = study.replace(network=square().with_buses(3, p_load=81)).solve()
    assert study.solve().base.buses.price[3] == approx(more.objective - study.solve().objective, rel=0.02)


def test_a_bound_holds_for_the_objective():
    result = Study(pair(local=100), LINE, objective=maximize(output(1))).solve(certify="soc")
    assert result.objective <= result.bound == approx(60, abs=0.1)
    shed = Study(pair(), LINE, Redispatch(mw=100), shedding=Shedding(50, "after")).solve(certify="soc")
    assert shed.bound == approx(3000, rel=1e-3)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (
            lambda: CASE14.with_branches(8, tap_range=(1.1, 0.9)),
            r"branch 8 has tap_range \(1.1, 0.9\), which is crossed",
        ),
        (lambda: CASE14.with_branches(8, tap_range=(0, 1)), "ratios above 0"),
        (lambda: CASE14.with_branches(8, shift_range=5), "two finite numbers"),
        (lambda: CASE14.with_branches(8, tap_step=0.01), "no tap_range"),
        (lambda: CASE14.with_buses(9, shunt_range=(0, 1), shunt_step=0), "bus 9 has shunt_step 0"),
        (lambda: CASE14.with_buses(9, tap_range=(0.9, 1.1)), "tap_range belongs to a branch, not a bus"),
        (lambda: CASE14.with_generators(1, shunt_range=(0, 1)), "shunt_range belongs to a bus"),
        (lambda: Study(CASE14, controls="taps"), "no branch in service has a tap_range"),
        (lambda: Study(CASE5, controls="shift"), "did you mean 'shifts'"),
        (lambda: Study(CASE5, corrective="shifts"), "not among the controls"),
        (lambda: Study(CASE5, controls=["shifts", "shifts"]), "list each control once"),
        (lambda: Study(CASE14, objective="loss"), "did you mean 'losses'"),
        (lambda: Study(CASE14, objective=output(1)), "say which way"),
        (lambda: Study(CASE14, objective=maximize(output(9))), "no generator 9"),
        (lambda: Study(pair(), objective="change").solve(), "set-points"),
        (
            lambda: Study(pair().with_generators(2, in_service=False), objective=maximize(output(2))).solve(),
            "in service",
        ),
        (lambda: Shedding(0), "price is 0"),
        (lambda: Shedding(5, "during"), "when is 'during'"),
        (lambda: Penalty(), "no limit has a price"),
        (lambda: Penalty(PiecewiseLinear([(0, 0), (1, 9), (2, 10)])), "ever more steeply"),
        (lambda: Outage(branch=1, weight=-1), "weight is -1"),
        (lambda: Study(CASE5, controls="shifts").solve(certify="soc"), "cannot hold the controls shifts"),
        (lambda: Study(CASE5, penalty=Penalty(5)).solve(certify="sdp"), "cannot hold a penalty"),
        (lambda: Study(CASE5, shedding=Shedding(5)).to_pyomo(), "cannot hold shedding"),
        (lambda: Study(CASE5, objective="losses").matrices(), "cannot hold the objective 'losses'"),
    ],
)
def test_bad_input_is_refused(act, message):
    with pytest.raises(InputError, match=message):
        act()


def test_an_lp_file_holds_the_controls_and_a_case_refuses_them(tmp_path, capsys):
    script = tmp_path / "study.py"
    script.write_text(
        "from ccopf_dsl import *\n"
        "study = Study(cases.ieee14().with_branches(8, tap_range=(0.9, 1.1)), controls='taps')\n"
    )
    assert main(["export", str(script), "--to", str(tmp_path / "a.lp")]) == 0
    assert "0.9 <= tap(base,8) <= 1.1" in (tmp_path / "a.lp").read_text()
    assert main(["export", str(script), "--to", str(tmp_path / "a.m")]) == 2
    assert "cannot hold the controls taps" in capsys.readouterr().err
