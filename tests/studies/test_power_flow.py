"""Outage power flows: they agree with PYPOWER, in any batch, order and instruction set."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from attrs import evolve
from public_cases import agrees_with_pypower, shipped

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    DCLine,
    Generator,
    LoadChange,
    Network,
    Outage,
    SameDispatch,
    Study,
    Thermal,
    kernels,
    n_minus_1,
)
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import base_state, outage_states
from ccopf_dsl.solve.powerflow import elimination
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.powerflow.compiled import adjoints, stacked
from ccopf_dsl.solve.powerflow.own import own_flow
from ccopf_dsl.solve.powerflow.system import System

RULES = [SameDispatch(), SameDispatch("capacity"), SameDispatch(voltage="switch"), Automatic()]


@pytest.mark.parametrize("name", ["case30", "case39", "case118"])
def test_check_agrees_with_pypower(name):
    network = shipped(name)
    agrees_with_pypower(Study(network, n_minus_1(network, islanding=False)[:40]).check())


def mixed_study(rule):
    """Outages of every kind, some with no steady state, on a network with a group of plants that regulate from afar."""
    network = shipped("case39").with_branches(3, in_service=False).with_generators([4, 5], regulated_bus=19, vm=1.05)
    changes = [Outage(change=LoadChange(bus, factor)) for bus in (4, 8, 20) for factor in (0, 1.5, 30)]
    outages = [*n_minus_1(network, "all"), *changes, Outage(branch=4, close=3), Outage(close=3), Outage(bus=16)]
    return Study(network, [outages[k] for k in np.random.default_rng(0).permutation(len(outages))], rule)


def flows_of(study):
    grid = Grid.of(study)
    base = base_state(grid)
    flows = OutageFlows(system := System(grid), base, own_flow(system, base, []))
    return flows, flows.regulation(list(outage_states(grid, base)))


def figures(flows, regulation):
    """For each state its voltages, outputs and branch flows, and the solution of one adjoint system."""
    found, size = flows.solve(regulation, 1e-7, powers=True), 2 * flows.system.grid.size
    solved = [k for k, flow in enumerate(found) if flow]
    rows = [None] * len(found)
    if solved:
        at, right = stacked([found[k].point for k in solved]), np.tile(np.cos(range(size)), (len(solved), 1))
        adjoint = adjoints(flows.system, [regulation[k] for k in solved], at, np.arange(len(solved)), right)
        for k, *values in zip(solved, at.vm, at.va, at.p, at.q, adjoint, strict=True):
            rows[k] = np.nan_to_num(np.concatenate([*values, found[k].power.view(float)])).tolist()
    return rows


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_an_answer_is_the_same_to_the_last_bit_in_any_batch_and_instruction_set(rule, monkeypatch):
    flows, regulation = flows_of(mixed_study(rule))
    alone = [figures(flows, [one])[0] for one in regulation]
    assert 3 <= alone.count(None) < len(alone) / 2
    for lanes in [lanes for lanes in (2, 4, 8) if lanes <= kernels.lanes()]:
        monkeypatch.setattr(kernels, "lanes", lambda lanes=lanes: lanes)
        assert figures(flows, regulation) == alone
        assert figures(flows, regulation[::-1]) == alone[::-1]


@pytest.mark.parametrize("rule", RULES[::3], ids=repr)
def test_superlu_gives_the_same_steps(rule):
    flows, regulation = flows_of(mixed_study(rule))
    expected = figures(flows, regulation[:20])
    flows.system.elimination.pivot_sizes[:] = 0  # Now every pivot seems to have grown too much.
    found = figures(flows, regulation[:20])
    assert found != expected
    for one, other in zip(found, expected, strict=True):
        assert one == (other and pytest.approx(other, abs=1e-8))


def resonant_study(x):
    """Each load hangs on reactances that cancel, so its voltage is the source's, and the bus between has no pivot."""
    pairs = [(1, 2, x), (2, 3, -0.1), (1, 4, x), (4, 5, -0.1), (3, 5, 0.2), (3, 6, 0.2), (5, 6, 0.2), (1, 6, 0.2)]
    network = Network(
        buses=[Bus(1, reference=True), Bus(2), Bus(3, p_load=30), Bus(4), Bus(5, p_load=20, q_load=5), Bus(6)],
        branches=[Branch(k, f, t, x=x) for k, (f, t, x) in enumerate(pairs, 1)],
        generators=[Generator(1, 1, cost=Thermal(beta=1))],
    )
    return Study(network, Outage(branch=5))


@pytest.mark.parametrize("x", [0.1, 0.1 + 1e-14])
def test_a_zero_pivot_is_no_collapse(x):
    for state in resonant_study(x).check().states:
        assert state.buses.vm[[3, 5]].tolist() == pytest.approx([1, 1])
        # The capacitor carries the load's current of 0.3 p.u., at right angles to its voltage.
        assert state.buses.vm[2] == pytest.approx(np.hypot(1, 0.03))


def test_an_error_in_superlu_is_not_lost_in_the_kernel(monkeypatch):
    def fail(_):
        raise MemoryError("SuperLU")

    monkeypatch.setattr(elimination, "splu", fail)
    with pytest.raises(MemoryError, match="SuperLU"):
        resonant_study(0.1).check()


@pytest.mark.parametrize("rule", RULES[::3], ids=repr)
def test_the_order_of_rows_and_the_base_mva_change_no_state(rule):
    study, random = mixed_study(rule), np.random.default_rng(1)
    network = study.network
    branches = [evolve(one, r=one.r * 7, x=one.x * 7, b=one.b / 7) for one in network.branches]
    rows = {"buses": network.buses, "branches": branches, "generators": network.generators}
    shuffled = {name: [given[k] for k in random.permutation(len(given))] for name, given in rows.items()}
    twin = study.replace(network=evolve(network, base_mva=7 * network.base_mva, **shuffled))
    for one, other in zip(study.check().states, twin.check().states, strict=True):
        assert one.verdict == other.verdict, one.name
        if one.solved:
            np.testing.assert_allclose(one.buses.vm, other.buses.vm[one.buses.index], atol=1e-8)
            np.testing.assert_allclose(one.generators.q, other.generators.q[one.generators.index], atol=1e-4)


@pytest.mark.parametrize("droop", [3e-4, 1e-6])
def test_a_very_steep_curve_is_no_collapse(droop):
    svc = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "svc.py"))["Svc"]
    network, targets = shipped("case30"), {30: 0.97, 29: 1.03, 26: 0.95, 19: 1.0, 18: 0.96, 8: 0.98}
    devices = [svc(f"at {bus}", bus, 20.0, vm, droop) for bus, vm in targets.items()]
    for state in Study(network, n_minus_1(network, islanding=False), devices=devices).check().states:
        assert state.solved and not any(one.kind.endswith("_balance") for one in state.violations)
        # With next to no droop, each holds its voltage unless it is at the end of its range.
        for bus, target in targets.items():
            vm, mvar = state.buses.vm[bus], state.devices.q[f"at {bus}"]
            assert abs(vm - target) < 1.1 * droop or mvar == pytest.approx(np.sign(target - vm) * 20 * vm**2)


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
