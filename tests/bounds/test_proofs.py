"""A bound holds whatever the solver returns."""

import math

import numpy as np
import pytest
from attrs import evolve
from paper_network import thermal

from ccopf_dsl import BackendError, Outage, Study
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.problem import whole_study
from ccopf_dsl.formulate.relaxation.program import relax
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.bounds import certify
from ccopf_dsl.solve.bounds.conic import solve_cones
from ccopf_dsl.solve.bounds.duality import proven_bound, proves_infeasible

OPTIMUM = 5371.5005  # Of the thermal network, rounded up. Its SDP relaxation is exact.
both = pytest.mark.parametrize("kind", ["soc", "sdp"])


@pytest.fixture(scope="module")
def stack():
    return whole_study(Grid.of(Study(thermal(), [Outage(branch=5)])))


@both
def test_wrong_multipliers_prove_nothing_false(stack, kind):
    program, random = relax(stack, kind), np.random.default_rng(0)
    right = solve_cones(program, Budget(), 1e-8).multipliers
    for noise in np.logspace(-9, 1, 40):
        for wrong in (right * (1 + noise), right + noise * abs(right).max() * random.normal(size=len(right))):
            assert proven_bound(program, wrong) <= OPTIMUM
            assert not proves_infeasible(program, wrong)


@pytest.mark.parametrize("cone", ["nonnegative", "second_order", "semidefinite"])
def test_multipliers_outside_their_cone_are_not_believed(cone):
    """Multipliers that are optimal with one kind of cone turned into equations would prove too much."""
    network = thermal().with_branches(range(1, 21), rating=500, angle_min=-30, angle_max=30)
    program = relax(whole_study(Grid.of(Study(network))), "sdp")
    cones = [c._replace(kind="zero", size=1, number=c.size * c.number) if c.kind == cone else c for c in program.cones]
    stricter = evolve(program, cones=cones)
    multipliers = solve_cones(stricter, Budget(), 1e-8).multipliers
    assert proves_infeasible(stricter, multipliers)
    assert not proves_infeasible(program, multipliers)
    assert proven_bound(program, multipliers) <= OPTIMUM


@both
@pytest.mark.parametrize(
    "lie",
    [
        lambda claim: evolve(claim, objective=claim.objective + 100),
        lambda claim: evolve(claim, multipliers=claim.multipliers * 0.5),
        lambda claim: evolve(claim, multipliers=claim.multipliers * math.nan),
        lambda claim: evolve(claim, status="PrimalInfeasible", objective=math.nan),
    ],
)
def test_an_inaccurate_solve_gives_no_bound_and_says_so(stack, kind, lie, monkeypatch):
    monkeypatch.setattr(certify, "solve_cones", lambda *given: lie(solve_cones(*given)))
    found = certify.lower_bound(stack, kind, Budget())
    assert found.bound is None
    assert "inaccurate" in found.note


def test_a_budget_that_ends_during_the_solve_gives_no_bound(stack):
    class ThreePolls(Budget):
        polls = 0

        def spent(self):
            self.polls += 1
            return self.polls > 3

    found = certify.lower_bound(stack, "soc", ThreePolls())
    assert (found.bound, found.note) == (None, "time ran out; raise the time limit")


def test_a_missing_solver_names_the_extra(monkeypatch):
    assert certify.missing("soc") is None
    monkeypatch.setattr(certify, "find_spec", lambda name: None)
    with pytest.raises(BackendError, match=r'pip install "\.\[certify\]"'):
        Study(thermal()).solve(certify="soc")
