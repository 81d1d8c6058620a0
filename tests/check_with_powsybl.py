"""`Automatic()` against the security analysis of pypowsybl (OpenLoadFlow), which shares no code with ours.

`make test` names this file to pytest. `make test-lowest` cannot: pypowsybl needs a newer pandas than we do.
"""

import numpy as np
import pypowsybl as pp
import pytest
from public_cases import pglib, shipped
from scipy.io import savemat

from ccopf_dsl import Automatic, Study, n_minus_1

PARAMETERS = pp.loadflow.Parameters(
    use_reactive_limits=True,
    distributed_slack=True,
    balance_type=pp.loadflow.BalanceType.PROPORTIONAL_TO_GENERATION_P_MAX,
    read_slack_bus=False,
    voltage_init_mode=pp.loadflow.VoltageInitMode.DC_VALUES,
    provider_parameters={
        "newtonRaphsonConvEpsPerEq": "1e-8",
        "plausibleActivePowerLimit": "1e9",
        "slackBusPMaxMismatch": "1e-6",
        "maxOuterLoopIterations": "100",
        "reactiveLimitsMaxPqPvSwitch": "20",
        # A running unit at 0 MW regulates and shares like any other.
        "generatorsWithZeroMwTargetAreNotStarted": "false",
    },
)
KV = 100.0
SCALE = 100.0
"""It leaves up to 0.001 MW unshared, whatever it is told, so it gets every power this much larger."""


def imported(result, file):
    """The base state as a pypowsybl network, and its names for our branches and generators."""
    network, buses, units = result.study.network, result.base.buses, result.base.generators
    kind = {g.bus: 2 for g in network.generators} | {b.id: 3 for b in network.buses if b.reference}
    bus = [
        [b.id, kind.get(b.id, 1), b.p_load, b.q_load, b.g_shunt, b.b_shunt, 1, buses.vm[b.id], 0, KV, 1, 2, 0]
        for b in network.buses
    ]
    # It bars a unit from sharing that is above its Pmax, even by the rounding of the base state's power flow.
    p = units.p.clip(units.p_min, units.p_max)
    gen = [
        [g.bus, p[g.id], 0, g.q_max, g.q_min, buses.vm[g.bus], 100, 1, g.p_max, g.p_min] + [0] * 11
        for g in network.generators
    ]
    branch = [
        [b.from_bus, b.to_bus, b.r, b.x, b.b, 0, 0, 0, 0 if b.tap == 1 else b.tap, b.shift, 1, -360, 360]
        for b in network.branches
    ]
    tables = {name: np.array(rows, float) for name, rows in (("bus", bus), ("gen", gen), ("branch", branch))}
    tables["bus"][:, 2:6] *= SCALE
    tables["gen"][:, [1, 3, 4, 8, 9]] *= SCALE
    savemat(file, {"mpc": {"version": "2", "baseMVA": SCALE * network.base_mva, **tables}})
    grid = pp.network.load(file, {"matpower.import.ignore-base-voltage": "false"})
    names = [f"{'LINE' if b.tap == 1 else 'TWT'}-{b.from_bus}-{b.to_bus}" for b in network.branches]
    names = [name + (f"#{n - 1}" if (n := names[:k].count(name)) else "") for k, name in enumerate(names)]
    branches = dict(zip((b.id for b in network.branches), names, strict=True))
    return grid, branches, {g.id: f"GEN-{g.bus}" for g in network.generators}


def compared(result, file):
    """For each outage: our state, their voltages and each generator bus's output, or None if they found none."""
    network = result.study.network
    grid, branches, generators = imported(result, file)
    analysis = pp.security.create_analysis()
    for state in result.states[1:]:
        lost = [branches[id] for id in state.branches_out] + [generators[id] for id in state.generators_out]
        analysis.add_multiple_elements_contingency(lost, state.name)
    analysis.add_monitored_elements(
        branch_ids=list(branches.values()), voltage_level_ids=list(grid.get_voltage_levels().index)
    )
    theirs = analysis.run_ac(grid, PARAMETERS)
    all_buses, all_flows = theirs.bus_results, theirs.branch_results
    for state in result.states[1:]:
        if theirs.post_contingency_results[state.name].status.name != "CONVERGED":
            yield state, None, None
            continue
        buses, flows = (table.loc[state.name].droplevel(0) for table in (all_buses, all_flows))
        vm = {int(name.removeprefix("BUS-")): v / KV for (_, name), v in buses.v_mag.dropna().items()}
        # It reports no outputs, so they are what each bus sends out and uses.
        made = {
            b.id: complex(b.p_load, b.q_load) + complex(b.g_shunt, -b.b_shunt) * vm.get(b.id, 0) ** 2
            for b in network.buses
        }
        flows = flows[["p1", "q1", "p2", "q2"]].reindex(branches.values()).fillna(0) / SCALE
        for b, flow in zip(network.branches, flows.itertuples(), strict=True):
            made[b.from_bus] += complex(flow.p1, flow.q1)
            made[b.to_bus] += complex(flow.p2, flow.q2)
        yield state, vm, made


@pytest.mark.parametrize(
    ("network", "collapsed", "held_past_a_limit"),
    [
        (shipped("case14"), {"branch:1"}, set()),
        (shipped("case39"), {"gen:10"}, set()),
        (pglib("case57_ieee"), {"branch:8", "branch:48", "gen:1", "gen:5", "gen:7"}, {"gen:1"}),
        (pglib("case118_ieee"), set(), set()),
    ],
    ids=["14", "39", "57", "118"],
)
def test_every_single_outage_has_the_same_response(network, collapsed, held_past_a_limit, tmp_path):
    network = Study(network).solve().dispatched_network()
    result = Study(network, n_minus_1(network, "all"), Automatic()).check()
    before, states = result.base.buses.vm, list(compared(result, tmp_path / "case.mat"))
    assert {state.name for state, _, _ in states if not state.solved} == collapsed
    assert {state.name for state, vm, _ in states if vm is None} == collapsed - held_past_a_limit
    switched = islanded = 0
    for state, vm, made in states:
        if state.name in held_past_a_limit:
            # It never lets the last regulating bus go, and so finds a state that needs more than that unit has.
            assert sum(made[g.bus].imag > g.q_max + 1 for g in network.generators) == 1
        if not state.solved:
            continue
        live, units = state.buses.vm.dropna(), state.generators.query("running")
        assert live.to_dict() == pytest.approx(vm, abs=1e-7), state.name
        assert list(units.p) == pytest.approx([made[bus].real for bus in units.bus], abs=1e-4), state.name
        assert list(units.q) == pytest.approx([made[bus].imag for bus in units.bus], abs=1e-4), state.name
        switched += any(abs(live[bus] - before[bus]) > 1e-3 for bus in units.bus)
        islanded += len(live) < len(network.buses)
    assert switched and islanded
