"""Outage power flows: the batch agrees with full Newton and with PYPOWER."""

import numpy as np
import pytest
from public_cases import agrees_with_pypower, shipped

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    DCLine,
    Generator,
    Network,
    Outage,
    SameDispatch,
    Study,
    Thermal,
    n_minus_1,
)
from ccopf_dsl.solve.powerflow import batch
from ccopf_dsl.solve.powerflow.own import own_flow
from ccopf_dsl.solve.responses import flow_points
from ccopf_dsl.solve.workers import ExpandedStudy


@pytest.mark.parametrize("name", ["case30", "case39", "case118"])
def test_check_agrees_with_pypower(name):
    network = shipped(name)
    agrees_with_pypower(Study(network, n_minus_1(network, islanding=False)[:40]).check())


@pytest.mark.parametrize(
    "rule", [SameDispatch(), SameDispatch("capacity"), SameDispatch(voltage="switch"), Automatic()], ids=repr
)
def test_the_batch_reaches_newtons_answer(rule, monkeypatch):
    network = Study(shipped("case118")).solve().dispatched_network()
    expanded = ExpandedStudy(Study(network, n_minus_1(network, "all"), rule))
    flows = expanded.around(own_flow(expanded.grid, expanded.base, []))
    with monkeypatch.context() as patch:
        patch.setattr(batch, "_alone", lambda *_: None)
        quick = flow_points(flows, expanded.states, 2e-7)
    monkeypatch.setattr(batch, "_ordinary", lambda _: False)
    full = flow_points(flows, expanded.states, 2e-7)
    assert all(full)
    assert sum(point is None for point in quick) < len(quick) / 20
    for one, other in ((one, other) for one, other in zip(quick, full, strict=True) if one):
        for name in ("vm", "va", "p", "q"):
            np.testing.assert_allclose(getattr(one, name), getattr(other, name), atol=1e-7)


def test_an_island_fed_by_a_dc_line_draws_on_the_other():
    network = Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=10), Bus(3), Bus(4, p_load=40)],
        branches=[Branch(1, 1, 2, x=0.1), Branch(2, 3, 4, x=0.1), Branch(3, 3, 4, x=0.1)],
        generators=[Generator(1, 1, cost=Thermal(beta=1))],
        dc_lines=[DCLine(1, 2, 3, loss0=1, loss1=0.18, q_to_min=-50, q_to_max=50)],
    )
    study = Study(network, Outage(branch=3))
    for result in (study.check(), study.solve()):
        assert result.status == "secure"
        assert [state.generators.p[1] for state in result.states] == pytest.approx([60, 60], abs=1e-4)


def test_set_points_with_no_steady_state():
    result = Study(shipped("case14").with_load_scaled(10), Outage(branch=5)).check()
    assert (result.status, result.cost) == ("infeasible", None)
    assert [state.verdict for state in result.states] == ["collapsed", "skipped"]
