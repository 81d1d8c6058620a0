"""Screening gives the answer of the extensive form, and its rows are the derivatives that they claim to be."""

import numpy as np
import pytest
from attrs import evolve
from public_cases import agrees_with_pypower, pglib, survivable
from searches import BY_CUTS, EXTENSIVE

from ccopf_dsl import (
    Outage,
    Redispatch,
    Result,
    SameDispatch,
    SameVoltages,
    Study,
    cases,
    flow,
    n_minus_1,
    output,
    voltage,
)
from ccopf_dsl.solve import sensitivity
from ccopf_dsl.solve.loading import FAMILIES, Loading, family_of, family_starts
from ccopf_dsl.solve.powerflow.batch import Flow
from ccopf_dsl.solve.powerflow.newton import power_flows
from ccopf_dsl.solve.powerflow.own import own_flow
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.responses import flow_responses
from ccopf_dsl.solve.tree import Tree

CASE14, CASE5, RTS = cases.ieee14(), pglib("case5_pjm"), pglib("case24_ieee_rts")


@pytest.mark.parametrize("backend", ["extended", "ipopt"])
@pytest.mark.parametrize(
    ("name", "lowest", "highest"), [("case57_ieee", 37761.29, 37765.07), ("case118_ieee", 97253.74, 97263.47)]
)
def test_known_lists_are_secured(backend, name, lowest, highest):
    result = survivable(name).solve(backend)
    assert result.status == "secure"
    assert lowest <= result.cost <= highest
    agrees_with_pypower(result)


def test_a_large_result_finds_its_states_again():
    result = survivable("case500_goc").solve()
    assert result.status == "secure"
    assert 455327.77 <= result.cost <= 455373.31
    state = Result.from_json(result.to_json()).states[100]
    assert state.stored is None
    assert (state.buses.vm - result.base.buses.vm)[state.largest_vm_move.id] == pytest.approx(
        state.largest_vm_move.amount
    )


@pytest.mark.parametrize(
    "study",
    [
        Study(CASE14, n_minus_1(CASE14, "all")[2:]),
        Study(CASE14, n_minus_1(CASE14, "generators"), SameDispatch(balance="capacity")),
        Study(CASE14, n_minus_1(CASE14), SameDispatch(voltage="free")),
        Study(CASE14, n_minus_1(CASE14), SameDispatch(voltage="switch")),
        Study(CASE14, n_minus_1(CASE14), SameVoltages(0.01, buses=[4, 5, 9])),
        Study(CASE5, n_minus_1(CASE5), Redispatch(share=0.1)),
        Study(CASE5, [Outage(branch=1, coupling=Redispatch(share=0.1)), *n_minus_1(CASE5)[1:]]),
        Study(RTS, n_minus_1(RTS), emergency_rating=1.1, emergency_voltage=0.05, flow_limit="current"),
    ],
)
def test_screening_agrees_with_stacking(study):
    stacked = study.solve(_options=EXTENSIVE)
    screened = study.solve(_options=BY_CUTS)
    assert screened.status == stacked.status
    assert screened.total_violation == pytest.approx(stacked.total_violation, rel=1e-3)
    if stacked.status == "secure":
        assert screened.cost == pytest.approx(stacked.cost, rel=1e-4)


@pytest.mark.parametrize("flow_limit", ["mva", "current"])
@pytest.mark.parametrize("rule", [SameDispatch(), SameDispatch("capacity"), SameDispatch({2: 1, 3: 9}, "switch")])
def test_rows_match_finite_differences(rule, flow_limit, monkeypatch):
    monkeypatch.setattr(sensitivity, "_NEGLIGIBLE", 0)
    network = CASE14.with_branches(range(1, 21), rating=50, angle_max=20).with_generators([3, 5], p=10, p_max=25)
    network = network.with_generators(4, p=1)
    outages = [Outage(branch=10), Outage(branch=14), Outage(generator=2), Outage(generator=1), Outage(branch=[17, 20])]
    limits = [output(1, 3) + flow(4, end="to") <= 0, voltage(9) >= 2]
    scene = Tree(
        Study(network.with_generators(1, q_min=-99, q_max=99), outages, rule, flow_limit=flow_limit, limits=limits)
    )
    first = own_flow(scene.system, scene.base, [])
    noise = np.random.default_rng(0).normal(size=14)
    nudged = evolve(first, p=first.p + 2e-4 * noise[:5], vm=first.vm + 2e-6 * noise)
    second = power_flows([scene.system], [Regulation.after(scene.grid, scene.base, nudged)])[0].point
    moved = np.concatenate([getattr(second, name) - getattr(first, name) for name in ("va", "vm", "p", "q")])
    for state in scene.states:
        points = [flow_responses(scene.around(base), [state], 1e-7)[0].point for base in (first, second)]
        every = np.arange(family_starts(scene.grid)[-3])
        before, after = (Loading(scene.system, first, [state], [Flow(at)]).of(0 * every, every) for at in points)
        limits = every[np.isfinite(before[0]) & np.isfinite(before[1:]).any(axis=0)]
        around, before, after = scene.around(first), before[0, limits], after[0, limits]
        piece = sensitivity.Piece.of(around, state, points[0], None)
        rated = family_of(scene.grid, limits) == FAMILIES.index("rating")
        along, across = (
            sensitivity.Sensitivity(around, scene.system, [piece], 0 * limits, limits, turned).by_base_and_limits(100)[
                0
            ]
            @ moved
            for turned in (np.zeros(len(limits), bool), rated)
        )
        estimate = np.where(rated, np.hypot(before + along, across), before + along)
        assert estimate == pytest.approx(after, abs=1e-7), state.name
        assert abs(after - before).max() > 1e-5
