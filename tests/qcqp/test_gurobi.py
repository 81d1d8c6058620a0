"""The Gurobi backend, on its free licence."""

import math
import os
import subprocess
import sys

import gurobipy
import pytest
from ccopf_backends import gurobi
from ccopf_backends.gurobi import Gurobi
from ccopf_backends.pyomo import Pyomo
from paper_network import thermal

from ccopf_dsl import (
    BackendError,
    DCLine,
    InputError,
    Outage,
    PiecewiseLinear,
    PVBattery,
    Redispatch,
    SameDispatch,
    SamePhasors,
    SameVoltages,
    Study,
    cases,
    flow,
    n_minus_1,
    voltage,
)
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.quadratic.rectangular import whole_qcqp
from ccopf_dsl.solve.backend import Budget

LOCAL = Gurobi(time_limit=0)
PV = thermal().with_generators(4, cost=PVBattery(beta=40))
RATED = PV.with_branches(range(10, 14), rating=25)
CASE14 = cases.ieee14()


def outages(*branches):
    return [Outage(branch=branch) for branch in branches]


@pytest.mark.parametrize(
    ("study", "cost"),
    [
        (Study(thermal(), outages(10)), 5628.114),
        (Study(thermal(), outages(5), SameVoltages()), 5457.312),
        (Study(thermal(), outages(5), SamePhasors()), 8392.50),
        (Study(thermal(), outages(16), SameVoltages(0)), 5837.07),
        (Study(PV, outages(10), SameVoltages(0)), -686.16),
        (Study(RATED, outages(5, 10, 16)), 1473.325),
        (Study(RATED, outages(5, 10, 16), flow_limit="current"), 1125.141),
        (Study(CASE14, [Outage(branch=[5, 10])]), 8103.07),
        (Study(CASE14, [Outage(generator=2)]), 8084.79),
    ],
)
def test_reference_costs(study, cost):
    result = study.solve(LOCAL)
    assert (result.status, result.bound) == ("secure", None)
    assert result.cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize(
    "study",
    [
        Study(CASE14.with_buses(1, va=-175), outages(10)),
        Study(CASE14.with_branches(1, angle_max=3), outages(10)),
        Study(CASE14.with_branches(2, angle_min=-7, angle_max=7), outages(10)),
        Study(CASE14.with_buses(8, va=-163).with_branches(14, shift=150, angle_min=150, angle_max=200), outages(10)),
        Study(CASE14.with_generators(2, cost=PiecewiseLinear([(0, 0), (30, 600), (140, 6000)])), outages(10)),
        Study(CASE14.replace(dc_lines=[DCLine(1, 1, 14, p_min=0, p_max=20, loss0=1, loss1=0.02)]), outages(10)),
        Study(CASE14, outages(10), limits=[flow(1) <= 100, voltage(4) - voltage(9) <= 0.01]),
        Study(CASE14, [Outage(generator=1)], Redispatch(share=0.3)),
        Study(CASE14, [Outage(generator=2)], SameDispatch(balance="capacity", voltage="switch")),
        Study(RATED.with_branches(9, rating=12), outages(8)),
        Study(CASE14.with_branches(2, angle_min=-6, angle_max=6).with_generators(1, p_min=120), outages(1)),
    ],
)
def test_it_agrees_with_the_polar_formulation(study):
    mine, theirs = study.solve(LOCAL), study.solve("extended")
    assert mine.status == theirs.status
    assert mine.cost == pytest.approx(theirs.cost, rel=1e-4)
    assert mine.total_violation == pytest.approx(theirs.total_violation, rel=1e-3)


def test_the_global_search_gives_a_useful_bound():
    # A limit on nodes, unlike one on time, gives the same search on any machine.
    result = Study(thermal(), outages(5)).solve(Gurobi(60, options={"NodeLimit": 1, "Threads": 1}))
    assert result.cost == pytest.approx(5371.500, rel=1e-6)
    assert 5371.5 * 0.99 < result.bound <= 5371.501


def test_it_proves_that_too_much_load_is_infeasible():
    result = Study(thermal().with_load_scaled(4)).solve(Gurobi(60))
    assert (result.status, result.proven) == ("infeasible", True)


def test_an_interrupt_ends_the_search():
    class Interrupted(Budget):
        polls = 0

        @property
        def interrupted(self):
            self.polls += 1
            return self.polls > 50

        @interrupted.setter
        def interrupted(self, value):
            pass

    program = whole_qcqp(Grid.of(Study(thermal(), outages(10))))
    found = Gurobi(math.inf).search(program, Interrupted())
    assert (found.outcome, "INTERRUPTED" in found.message) == ("stopped", True)


def test_too_large_a_study_is_refused_only_on_the_free_licence(monkeypatch):
    study = Study(CASE14, n_minus_1(CASE14))
    monkeypatch.setattr(gurobi, "_size_limited", lambda: True)
    line = r'^backend "gurobi": this study has \d+ variables and the free licence allows 200; use backend="ipopt"$'
    with pytest.raises(BackendError, match=line):
        study.solve("gurobi")
    monkeypatch.setattr(gurobi, "_size_limited", lambda: False)
    assert Gurobi().refusal(whole_qcqp(Grid.of(study))) is None


def test_bad_options_are_refused():
    with pytest.raises(InputError, match="time_limit"):
        Gurobi(time_limit=-1)
    with pytest.raises(InputError, match="no parameter 'Gap'"):
        Study(CASE14).solve(Gurobi(options={"Gap": 1}))


def run(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_it_prints_nothing():
    code = "from ccopf_dsl import *; from ccopf_backends.gurobi import Gurobi; Study(cases.ieee14()).solve(Gurobi(0.2))"
    assert run(code) == ""


def test_a_missing_package_or_licence_is_one_line(tmp_path):
    code = "from ccopf_backends.gurobi import Gurobi; print(Gurobi().missing())"
    (tmp_path / "gurobi.lic").write_text("TYPE=NODE\nKEY=BROKEN\n")
    for said, words in (
        (run("import sys; sys.modules['gurobipy'] = None; " + code), 'pip install ".[gurobi]"'),
        (run(code, GRB_LICENSE_FILE=str(tmp_path / "gurobi.lic")), "no usable licence"),
    ):
        assert words in said and said.count("\n") == 1


@pytest.fixture
def licences(monkeypatch):
    """Every environment that is made, and how many were alive at that time."""
    made, real = [], gurobipy.Env.__init__

    class Counted(gurobipy.Env):
        def __init__(self, *given, **options):
            real(self, *given, **options)
            made.append((self, sum(is_alive(other) for other, _ in made)))

    monkeypatch.setattr(gurobipy, "Env", Counted)
    return made


def is_alive(environment):
    try:
        gurobipy.Model(env=environment).dispose()
    except gurobipy.GurobiError:
        return False
    return True


@pytest.mark.parametrize(
    "backend", [Gurobi(600, options={"NodeLimit": 1}), Pyomo("gurobi_direct", time_limit=600, options={"NodeLimit": 1})]
)
def test_one_licence_is_taken_at_a_time_and_given_back(licences, backend):
    assert Study(CASE14).solve(backend).cost == pytest.approx(8081.525, rel=1e-5)
    assert {(is_alive(environment), others) for environment, others in licences} == {(False, 0)}


def test_an_error_gives_the_licence_back_too(licences):
    with pytest.raises(InputError, match="MIPGap cannot be 'tight'"):
        Study(CASE14).solve(Gurobi(options={"MIPGap": "tight"}))
    assert {is_alive(environment) for environment, _ in licences} == {False}


@pytest.mark.parametrize(
    ("options", "words"), [({"NLBarIterLimit": 2}, "ITERATION_LIMIT"), ({"TimeLimit": 0}, "TIME_LIMIT")]
)
def test_the_users_own_limit_stops_a_solve(options, words):
    found = Gurobi(options=options).solve(whole_qcqp(Grid.of(Study(CASE14))), Budget())
    assert (found.outcome, words in found.message) == ("stopped", True)
    assert found.iterations <= 2
