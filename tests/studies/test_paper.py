"""The paper's studies on all three backends.

The expected costs are those of a separate polar extensive form on Ipopt 3.14, the best of 8 starts.
"""

import pytest
from ccopf_backends.gurobi import Gurobi
from paper_network import thermal

from ccopf_dsl import Outage, PVBattery, SameDispatch, SamePhasors, SameVoltages, Study

PV = thermal().with_generators(4, cost=PVBattery(beta=40))
NETWORKS = {"thermal": thermal(), "pv": PV, "pv_25mva": PV.with_branches(range(10, 14), rating=25)}
RULES = {"dispatch": SameDispatch(), "voltages": SameVoltages()}
ROWS = [
    ("thermal", [], "dispatch", "mva", 5371.500),
    ("thermal", [5], "dispatch", "mva", 5371.500),
    ("thermal", [5], "voltages", "mva", 5457.312),
    ("thermal", [10], "dispatch", "mva", 5628.114),
    ("thermal", [10], "voltages", "mva", 6426.284),
    ("thermal", [16], "dispatch", "mva", 5371.517),
    ("thermal", [16], "voltages", "mva", 5715.566),
    ("thermal", [5, 10, 16], "dispatch", "mva", 5862.943),
    ("pv", [], "dispatch", "mva", -692.448),
    ("pv", [5], "dispatch", "mva", -692.448),
    ("pv", [5], "voltages", "mva", -669.961),
    ("pv", [10], "dispatch", "mva", -692.417),
    ("pv", [10], "voltages", "mva", -686.688),
    ("pv", [16], "dispatch", "mva", -692.448),
    ("pv", [16], "voltages", "mva", 1571.276),
    ("pv", [5, 10, 16], "dispatch", "mva", -692.417),
    ("pv_25mva", [], "dispatch", "mva", 640.120),
    ("pv_25mva", [], "dispatch", "current", 136.365),
    ("pv_25mva", [5], "dispatch", "mva", 645.486),
    ("pv_25mva", [5], "dispatch", "current", 136.588),
    ("pv_25mva", [5], "voltages", "mva", 730.430),
    ("pv_25mva", [10], "dispatch", "mva", 1356.374),
    ("pv_25mva", [10], "dispatch", "current", 1078.973),
    ("pv_25mva", [10], "voltages", "mva", 716.284),
    ("pv_25mva", [16], "dispatch", "mva", 1190.904),
    ("pv_25mva", [16], "dispatch", "current", 912.466),
    ("pv_25mva", [16], "voltages", "mva", 2114.534),
    ("pv_25mva", [5, 10, 16], "dispatch", "mva", 1473.325),
    ("pv_25mva", [5, 10, 16], "dispatch", "current", 1125.141),
]

on_every_backend = pytest.mark.parametrize(
    "backend", ["extended", "ipopt", Gurobi(time_limit=0)], ids=["extended", "ipopt", "gurobi"]
)


def study(network, branches, rule, **options):
    return Study(NETWORKS[network], [Outage(branch=branch) for branch in branches], rule, **options)


@on_every_backend
@pytest.mark.parametrize(("network", "branches", "rule", "flow_limit", "cost"), ROWS)
def test_costs(backend, network, branches, rule, flow_limit, cost):
    result = study(network, branches, RULES[rule], flow_limit=flow_limit).solve(backend)
    assert result.status == "secure"
    # Equal voltages have several local optima, and the reference is only the best one known.
    above = 5e-3 if rule == "voltages" else 1e-4
    assert cost - 1e-4 * abs(cost) <= result.cost <= cost + above * abs(cost)


@on_every_backend
@pytest.mark.parametrize(("branch", "cost"), [(5, 8392.50), (10, 6643.11), (16, 5837.07)])
def test_same_phasors(backend, branch, cost):
    result = study("thermal", [branch], SamePhasors()).solve(backend)
    assert (result.status, result.cost) == ("secure", pytest.approx(cost, rel=1e-4))


@on_every_backend
@pytest.mark.parametrize(("network", "branch", "cost"), [("thermal", 16, 5837.07), ("pv", 10, -686.16)])
def test_exactly_equal_voltages(backend, network, branch, cost):
    result = study(network, [branch], SameVoltages(tolerance=0)).solve(backend)
    assert (result.status, result.cost) == ("secure", pytest.approx(cost, rel=1e-4))


def test_the_secure_dispatch_for_branch_10():
    result = study("thermal", [10], SameDispatch()).solve()
    assert list(result.base.generators.p) == pytest.approx([115.76, 140, 0, 12.82, 0], abs=0.01)
    assert result.price_of_security == pytest.approx(5628.114 - 5371.500, abs=0.01)


def test_the_plain_optimum_does_not_survive_branch_10():
    result = Study(Study(thermal()).solve().dispatched_network(), Outage(branch=10)).check()
    worst = result.state("branch:10").violations[0]
    assert result.status == "insecure"
    assert (worst.kind, worst.element, worst.unit) == ("q_max", "generator 4", "MVAr")
    assert worst.amount == pytest.approx(15.25, abs=0.05)
