"""A device that is written outside the package, against a sweep by hand and against PYPOWER."""

import runpy
from pathlib import Path

import attrs
import numpy as np
import pytest
from feeder import LOADS, draws, feeder, sweep
from public_cases import survivable
from pypower.api import case14, ppoption, runpf
from pytest import approx
from scipy.optimize import brentq
from searches import ONLY_CUTS

from ccopf_dsl import (
    Automatic,
    Generator,
    InputError,
    Outage,
    Redispatch,
    Result,
    SameDispatch,
    SameVoltages,
    Schedule,
    Study,
    Thermal,
    cases,
    maximize,
    minimize,
    n_minus_1,
    voltage,
)
from ccopf_dsl.cli import main
from ccopf_dsl.extend import Curve, Device

EXAMPLE = Path(__file__).parents[2] / "examples" / "svc.py"
Svc = runpy.run_path(str(EXAMPLE))["Svc"]
BACKENDS = ["extended", "ipopt", "pyomo:scip_direct"]


@attrs.frozen
class VoltVar(Device):
    """An inverter of 50 MVA with the default curve of IEEE 1547, which also gives up 10 MW at high voltage."""

    generator: int | None = None
    name, bus = "inverter", 3
    VM, P, Q = (0.92, 0.98, 1.02, 1.08), (10, 10, 10, 0), (22, 0, 0, -22)

    def block(self, network):
        return Curve.through(self.VM, p=self.P, q=self.Q)

    def injection(self, network, vm):
        return np.interp(vm, self.VM, self.P) + 1j * np.interp(vm, self.VM, self.Q)


def svc_mvar(mvar, target, droop=0.03):
    """From the V-I characteristic: the current that the droop asks for, between those of the two fixed shunts."""
    return lambda vm: 1j * vm * np.clip((target - vm) / droop * mvar, -mvar * vm, mvar * vm)


def assert_state(state, injected, tolerance=1e-5, **options):
    source, v2, v3 = sweep(injected=injected, **options)
    assert complex(*state.generators.loc[1, ["p", "q"]]) == approx(source, abs=100 * tolerance)
    assert [state.buses.vm[2], state.buses.vm[3]] == approx([v2, v3], abs=tolerance)
    assert complex(*state.devices.iloc[0][["p", "q"]]) == approx(injected(v3), abs=1000 * tolerance)


@pytest.mark.parametrize("target", [0.9, 1.0, 1.1], ids=["reactor", "droop", "capacitor"])
def test_each_part_of_the_range_in_a_check(target):
    result = Study(feeder(), n_minus_1(feeder()), devices=Svc("svc", 3, 30, target)).check()
    assert result.status == "secure"
    for state, out in zip(result.states, (None, 1, 2, 3, 4), strict=True):
        assert_state(state, svc_mvar(30, target), 1e-7, out=out)


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_backend(backend):
    """The SVC is on its droop in the base state, and at its limit after the outage."""
    result = Study(feeder(), Outage(branch=1), devices=Svc("svc", 3, 10, 1.02)).solve(backend=backend)
    assert result.status == "secure"
    assert_state(result.base, svc_mvar(10, 1.02))
    assert_state(after := result.states[1], svc_mvar(10, 1.02), out=1)
    assert result.base.devices.q["svc"] < 9 and after.devices.q["svc"] == approx(10 * after.buses.vm[3] ** 2)


@pytest.mark.parametrize(
    "rule", [SameDispatch(), Automatic(), SameVoltages(buses=[1]), Redispatch(share=0.1)], ids=repr
)
def test_every_rule(rule):
    result = Study(feeder(), Outage(branch=3), rule, devices=Svc("svc", 3, 30)).solve()
    assert result.status == "secure"
    assert_state(result.states[1], svc_mvar(30, 1.0), out=3)


def test_against_pypower():
    """PYPOWER has no droop, so the SVC is a reactive load there, adjusted until it is on its characteristic."""

    def voltages(mvar):
        case = case14()
        case["branch"][16, 10] = 0
        case["bus"][13, 3] -= mvar
        return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))[0]["bus"][:, 7]

    mvar = brentq(lambda mvar: svc_mvar(25, 1.03)(voltages(mvar)[13]).imag - mvar, -30, 30)
    state = Study(cases.ieee14(), Outage(branch=17), devices=Svc("svc", 14, 25, 1.03)).check().states[1]
    assert 1 < mvar < 20 and state.devices.q["svc"] == approx(mvar, abs=1e-4)
    assert state.buses.vm.to_numpy() == approx(voltages(mvar), abs=1e-7)


@pytest.mark.parametrize("backend", BACKENDS[:2])
@pytest.mark.parametrize("offset", [-1e-3, -1e-4, 0, 1e-4, 3e-4, 1e-3])
def test_an_answer_near_a_corner_is_on_the_curve(backend, offset):
    at_limit = sweep(injected=lambda vm: 30j * vm**2)[2]
    target = (at_limit + offset) * 1.03
    result = Study(feeder(), devices=Svc("svc", 3, 30, target)).solve(backend=backend)
    assert result.status == "secure"
    assert_state(result.base, svc_mvar(30, target), 1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_optimum_on_a_corner(backend):
    """Above 1.02 p.u. the inverter gives less, and below it the losses rise. The load is of constant power."""
    loads = {3: [LOADS[3][0].replace(p_impedance=0, q_impedance=0, p=60)]}
    grid = feeder(loads).with_buses(1, vm_min=0.9, vm_max=1.15)
    result = Study(grid, devices=VoltVar()).solve(backend=backend)
    assert result.status == "secure" and result.base.buses.vm[3] == approx(1.02, abs=1e-5)
    assert_state(result.base, lambda vm: VoltVar().injection(grid, vm), loads=loads, source=result.base.buses.vm[1])


def test_the_dispatch_counts_on_it():
    grid = feeder(vm_min=0.995).with_added(Generator(2, 3, p_max=90, q_min=0, q_max=0, cost=Thermal(beta=50)))
    svc = svc_mvar(10, 1.0)

    def lowest(p):
        return min(min(sweep(out=out, injected=lambda vm: p + svc(vm))[1:]) for out in (1, 3))

    result = Study(grid, n_minus_1(grid), devices=Svc("svc", 3, 10)).solve()
    needed = brentq(lambda p: lowest(p) - 0.995, 0, 90)
    assert result.base.generators.p[2] == approx(needed, abs=0.02)
    by_cuts = result.study.solve(_options=ONLY_CUTS)
    assert by_cuts.status == "secure" and by_cuts.base.generators.p[2] == approx(needed, abs=0.1)


def test_a_study_that_is_large_enough_to_be_screened():
    """Fixed injections of what the SVCs give in one state leave the same voltages there, as they must."""
    svcs = [Svc(f"svc {bus}", bus, 30, vm) for bus, vm in ((21, 1.0), (44, 1.03), (53, 1.02), (118, 1.04))]
    result = survivable("case118_ieee", devices=svcs).solve(workers=1)
    assert result.status == "secure"
    state = max(result.states[1:], key=lambda one: abs(one.devices.q - result.base.devices.q).max())
    assert abs(state.devices.q - result.base.devices.q).max() > 3
    grid = result.dispatched_network()
    for svc in svcs:
        grid = grid.with_load_added(svc.bus, 0, -svc_mvar(30, svc.vm)(state.buses.vm[svc.bus]).imag)
    fixed = Study(grid, Outage(branch=state.branches_out)).check(workers=1).states[1]
    assert fixed.buses.vm.to_numpy() == approx(state.buses.vm.to_numpy(), abs=1e-5)


def test_it_goes_out_with_its_generator_or_its_bus():
    grid = feeder().with_added(Generator(2, 3, p_max=0, q_min=0, q_max=0, holds_voltage=False, cost=Thermal()))
    study = Study(grid, [Outage(generator=2), Outage(branch=[3, 4])], devices=VoltVar(generator=2))
    for result in (study.check(), study.solve()):
        assert result.status == "secure"
        assert_state(result.base, lambda vm: VoltVar().injection(grid, vm))
        assert_state(result.states[1], lambda vm: 0j)
        assert [state.devices.running["inverter"] for state in result.states] == [True, False, False]


def test_its_power_is_no_loss():
    source, v2, v3 = sweep(injected=lambda vm: VoltVar().injection(None, vm))
    losses = (source + VoltVar().injection(None, v3) - draws(LOADS[2], v2) - draws(LOADS[3], v3)).real
    assert Study(feeder(), objective="losses", devices=VoltVar()).solve().objective == approx(losses, abs=1e-4)


def test_a_schedule():
    result = Schedule(Study(feeder(), Outage(branch=1), devices=Svc("svc", 3, 30)), {"load": [0.2, 1.5]}).solve()
    for period, factor in zip(result.periods, (0.2, 1.5), strict=True):
        assert_state(period.states[1], svc_mvar(30, 1.0), out=1, served=(factor, factor))


@pytest.mark.parametrize("goal", [minimize(voltage(1)), maximize(voltage(3)), "cost"], ids=str)
def test_a_bound_is_on_the_right_side(goal):
    grid = feeder(vm_min=0.95).with_buses(1, vm_min=0.9, vm_max=1.05)
    result = Study(grid, objective=goal, devices=Svc("svc", 3, 30)).solve(certify="soc")
    sign = -1 if goal == maximize(voltage(3)) else 1
    assert -1e-6 < sign * (result.objective - result.bound) / result.objective < 0.15


def test_a_stored_result_needs_no_class(tmp_path):
    result = Study(feeder(), Outage(branch=1), devices=[Svc("svc", 3, 30), VoltVar()]).solve()
    again = Result.from_json(result.to_json())
    assert again.study == result.study
    assert again.states[1].devices[["p", "q"]].to_numpy() == approx(result.states[1].devices[["p", "q"]].to_numpy())
    assert again.study.solve().cost == approx(result.cost)
    assert any("device svc, inverter" in notice for notice in result.dispatched_network().notices)


def test_a_block_that_disagrees_with_its_clause_is_never_secure():
    @attrs.frozen
    class Boastful(Svc):
        def block(self, network):
            return Svc(self.name, self.bus, 2 * self.mvar).block(network)

    study = Study(feeder(), devices=Boastful("svc", 3, 30))
    assert study.solve().status != "secure" and study.check().status != "secure"


def test_exports_hold_it_or_name_one_that_can(tmp_path, capsys):
    with pytest.raises(InputError, match=r"device svc is not quadratic in voltages; use to_pyomo"):
        Study(feeder(), devices=Svc("svc", 3, 30)).matrices()
    assert main(["export", str(EXAMPLE), "--to", str(tmp_path / "whole.m")]) == 2
    assert "device svc: a MATPOWER case cannot hold it; export to .lp" in capsys.readouterr().err
    assert main(["export", str(EXAMPLE), "--to", str(tmp_path / "whole.lp")]) == 0
    assert "past_corner" in (tmp_path / "whole.lp").read_text()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Curve(q=[(0, 0, 1), (0, 0, 2)], corners=[1]), "it jumps by 1 MVA at 1 p.u."),
        (lambda: Curve(q=[(0, 0, 1)], corners=[1]), r"give \(a, b, c\) for each of its 2 pieces"),
        (lambda: Curve.through([1.0, 0.9], q=[1, 2]), "above 0 and rising"),
        (lambda: Curve.through([0.9, 1.0], q=[1]), "a finite number for each of the 2 voltages"),
        (lambda: Study(feeder(), devices=Svc("svc", 9, 30)), "device svc: the network has no bus 9"),
        (lambda: Study(feeder(), devices=[Svc("svc", 3, 30)] * 2), "under a name of its own"),
        (lambda: Study(feeder(), devices=VoltVar(generator=1)), "generator 1 is not at bus 3"),
        (lambda: Study(feeder(), devices="svc"), "devices holds 'svc'"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
