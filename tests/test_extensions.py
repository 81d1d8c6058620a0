"""Rules and backends of users' own are checked too."""

import math

import numpy as np
import pytest
from attrs import evolve, frozen
from ccopf_backends.extended import Extended
from ccopf_backends.gurobi import Gurobi
from ccopf_backends.ipopt import Ipopt
from result_samples import pair

from ccopf_dsl import BackendError, InputError, Outage, Redispatch, Result, Study, cases
from ccopf_dsl.extend import Backend, Coupling, Hold, HoldUntilLimit, Share, Solution


@frozen(repr=False)
class Given(Coupling):
    make: object

    def ties(self, after):
        return self.make(after)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda after: [Hold("p", after.generators, math.nan)], "within holds nan"),
        (lambda after: [Hold("p", after.generators, np.array([1, math.nan]))], "within holds nan"),
        (lambda after: [Hold("p", after.generators, -1)], "within holds -1"),
        (lambda after: [Hold("p", after.generators, "5")], "within is '5'"),
        (lambda after: [Hold("p", after.generators, np.ones(3))], "one for each unit"),
        (lambda after: [Hold("P", after.generators)], "quantity is 'P'"),
        (lambda after: [Hold("vm", [1, 2])], "not ids"),
        (lambda after: [Share(after.generators, np.array([1, math.inf]))], "weights holds inf"),
        (lambda after: [Share(after.generators, np.array([1, -1]))], "weights holds -1"),
        (lambda after: [HoldUntilLimit(np.ones(5, bool))], "one for each bus"),
        (lambda after: None, "gave None"),
        (lambda after: ["p"], "is no tie"),
    ],
)
@pytest.mark.parametrize("verb", ["solve", "check"])
def test_a_tie_that_would_not_tie_is_refused(make, message, verb):
    with pytest.raises(InputError, match=message):
        getattr(Study(pair(local=100), Outage(branch=1), Given(make)), verb)()


class Claiming(Backend):
    formulation = "polar"

    def __init__(self, bound=None, solver=None, change=lambda solution: solution):
        self.bound, self.solver, self.change = bound, solver, change

    @property
    def global_solver(self):
        return self.solver

    def solve(self, program, budget):
        return self.change(Extended().solve(program, budget))

    def search(self, program, budget):
        return Solution("stopped", None, bound=self.bound)


def test_an_infinite_bound_is_a_proof_only_from_a_named_global_solver():
    study = Study(pair(), Outage(branch=1))
    claimed = study.solve(Claiming(math.inf))
    assert not claimed.proven and "Proven" not in claimed.explain()
    assert any("no proof" in notice for notice in claimed.notices)
    assert "Proven: no secure dispatch exists, by Couenne" in study.solve(Claiming(math.inf, "Couenne")).explain()


def test_a_finite_bound_without_a_name_is_shown_as_a_claim():
    study = Study(pair(local=100), Outage(branch=1))
    result = study.solve(Claiming(1700.0))
    assert (result.bound, result.proved_by) == (1700, "")
    assert "unchecked" in result.summary() and "Proven" not in result.summary()
    assert Result.from_json(result.to_json()) == result
    assert study.solve(Claiming(math.nan, "Couenne")).bound is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda solution: None, "in place of a Solution"),
        (lambda solution: evolve(solution, outcome="solved"), "outcome is 'solved'"),
        (lambda solution: evolve(solution, x=solution.x[1:]), "its x has shape"),
        (lambda solution: evolve(solution, row_multipliers=np.zeros(1)), "its row_multipliers has shape"),
        (lambda solution: evolve(solution, bound="0"), "its bound is '0'"),
    ],
)
def test_an_answer_that_breaks_the_contract_is_refused(change, message):
    with pytest.raises(BackendError, match=message):
        Study(pair()).solve(Claiming(change=change))


def test_an_unknown_formulation_is_refused():
    backend = Claiming()
    backend.formulation = "Polar"
    with pytest.raises(BackendError, match="its formulation is 'Polar'"):
        Study(pair()).solve(backend)


def test_the_chosen_backend_also_finds_the_responses(monkeypatch):
    grid = cases.ieee14().with_branches([10, 11, 12, 13], rating=25)
    monkeypatch.setattr(Extended, "solve", lambda *_: pytest.fail("the built-in solver ran"))
    result = Study(grid, [Outage(branch=k) for k in (5, 12, 17)], Redispatch(share=0.02)).solve(Ipopt())
    assert (result.status, result.solvers) == ("insecure", ("ipopt",))


def test_a_result_names_every_solver_that_worked():
    result = Study(pair(local=100), Outage(branch=1)).solve(Gurobi(time_limit=0))
    assert result.solvers == ("gurobi", "extended")
    assert "gurobi with extended" in result.summary()


def test_a_rule_may_be_a_plain_class():
    class Within(Coupling):
        def __init__(self, mw):
            self.mw = mw

        def ties(self, after):
            return [Hold("p", after.generators, self.mw)]

    own, built_in = (Study(cases.ieee14(), Outage(generator=2), rule).solve() for rule in (Within(8), Redispatch(mw=8)))
    assert own.cost == pytest.approx(built_in.cost) and "Within(mw=8)" in own.summary()
    assert Result.from_json(own.to_json()).cost == own.cost
