"""The Pyomo model of a study, and the backend that drives Pyomo's solvers."""

import numpy as np
import pyomo.environ as pyo
import pytest
from ccopf_backends.pyomo import Pyomo
from odd_studies import odd_study
from paper_network import thermal

from ccopf_dsl import (
    BackendError,
    InputError,
    Outage,
    SameDispatch,
    SamePhasors,
    SameVoltages,
    Study,
    cases,
    flow,
    output,
)
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.quadratic.rectangular import whole_qcqp
from ccopf_dsl.solve.backend import Budget

STUDY = Study(thermal(), [Outage(branch=10)])


def load(model, result):
    """Set the model's physical variables to a result's values."""
    for state in result.states:
        for id, bus in state.buses.dropna(subset="vm").iterrows():
            v, at = bus["vm"] * np.exp(1j * np.radians(bus["va"])), (state.name, id)
            for variable, value in ((model.vm, abs(v)), (model.v_re, v.real), (model.v_im, v.imag)):
                variable[at].set_value(value, skip_validation=True)
        for id, generator in state.generators.query("running").iterrows():
            for quantity in "pq":
                model.component(quantity)[state.name, id].set_value(generator[quantity], skip_validation=True)


@pytest.mark.parametrize(
    "study",
    [
        Study(cases.ieee14(), [Outage(branch=10), Outage(branch=14), Outage(generator=2)]),
        Study(thermal().with_buses(range(1, 15), va=-175), [Outage(branch=10)], SameVoltages()),
        Study(thermal(), [Outage(branch=10)], SamePhasors()),
    ],
)
def test_an_optimum_satisfies_the_model_and_comes_back_secure(study):
    result, model = study.solve(), study.to_pyomo()
    load(model, result)
    assert pyo.value(model.cost) == pytest.approx(result.cost)
    assert min(row.slack() for row in model.component_data_objects(pyo.Constraint)) > -1e-5
    assert pyo.value(model.q_to["branch:10", 7]) == pytest.approx(result.states[1].branches.loc[7, "q_to"])
    back = study.from_pyomo(model.clone())
    assert (back.status, back.cost) == ("secure", pytest.approx(result.cost))
    assert back.states[1].operating.va == pytest.approx(result.states[1].operating.va)


def test_a_user_adds_constraints_and_solves():
    model = STUDY.to_pyomo()
    model.fuel = pyo.Constraint(expr=model.p["base", 2] <= 100)
    model.corridor = pyo.Constraint(model.states, rule=lambda m, state: m.p_from[state, 1] <= 80)
    options = {"limits/solutions": 1, "display/verblevel": 0}
    found = pyo.SolverFactory("scip_direct").solve(model, timelimit=60, options=options, load_solutions=False)
    found.solver.status = pyo.SolverStatus.ok
    model.solutions.load_from(found)
    result = STUDY.from_pyomo(model)
    expected = STUDY.replace(limits=[output(2) <= 100, flow(1) <= 80]).solve()
    assert (result.status, result.cost) == ("secure", pytest.approx(expected.cost, rel=1e-5))


def test_a_model_with_a_broken_tie_is_not_secure():
    model = STUDY.to_pyomo()
    load(model, STUDY.replace(coupling=SameVoltages()).solve())
    assert STUDY.from_pyomo(model).status == "insecure"
    assert STUDY.from_pyomo(STUDY.to_pyomo()).status == "infeasible"


def test_the_model_is_indexed_by_the_users_ids():
    model = odd_study(2, SameDispatch()).to_pyomo()
    assert list(model.states) == ["base", "branch:6", "branch:7", "gen:G0"]
    assert model.q["branch:6", "G1"].bounds == pytest.approx((-30, 40))
    assert ("branch:6", "north yard") in model.p_balance
    assert ("gen:G0", "G0") not in model.p and ("branch:7", "spur") not in model.vm


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="not one QCQP"):
        STUDY.replace(coupling=SameDispatch(balance="capacity")).to_pyomo()
    with pytest.raises(InputError, match=r"no v_re\[branch:10,1\]"):
        STUDY.from_pyomo(Study(thermal()).to_pyomo())
    with pytest.raises(InputError, match="not a Pyomo model"):
        STUDY.from_pyomo(None)
    model = STUDY.to_pyomo()
    model.p["base", 2].value = None
    with pytest.raises(InputError, match="solve the model"):
        STUDY.from_pyomo(model)


def test_scip_finds_the_papers_cost(capfd):
    class Brief(Pyomo):
        def search(self, program, budget):
            # A limit on nodes, unlike one on time, gives the same search on any machine.
            return Pyomo(time_limit=600, options={"limits/nodes": 1}).search(program, budget)

    result = STUDY.solve(Brief("scip_direct", time_limit=600))
    assert (result.status, result.backend, result.notices) == ("secure", "pyomo:scip_direct", ())
    assert result.cost == pytest.approx(5628.114, rel=1e-5)
    # The SDP relaxation is 4% below, and no short search closes that.
    assert result.bound is None or result.bound < 5600
    assert capfd.readouterr().out == ""


def test_scip_proves_that_too_much_load_is_infeasible():
    network = thermal().with_buses(14, p_load=50_000)
    assert Pyomo().search(whole_qcqp(Grid.of(Study(network))), Budget(60)).bound == np.inf


def test_an_older_interface_gives_no_bound(capfd):
    found = Pyomo("gurobi_direct", time_limit=0.3).search(whole_qcqp(Grid.of(STUDY)), Budget())
    assert found.bound is None
    assert capfd.readouterr().out == ""


def test_an_unknown_solver_or_option_is_one_line(capfd):
    with pytest.raises(BackendError, match=r"^[^\n]*no solver 'nope'[^\n]*scip_direct[^\n]*$"):
        STUDY.solve("pyomo:nope")
    with pytest.raises(BackendError, match=r"^[^\n]*the solver failed[^\n]*$"):
        STUDY.solve(Pyomo(options={"no/such": 1}))
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        ("ipopt", 'runs the executable ipopt.*PATH.*backend="ipopt"'),
        ("scip", 'runs the executable scip.*PATH.*backend="pyomo:scip_direct"'),
        ("baron", "No executable found"),
        ("couenne", "no AMPL executable of that name on the PATH"),
        ("scip_dirct", "did you mean 'scip_direct'"),
        ("glpk", "takes no nonconvex quadratic constraints"),
        ("appsi_highs", "takes no nonconvex quadratic constraints"),
        ("gurobi_direct_v2", 'takes no nonconvex quadratic constraints.*backend="gurobi"'),
    ],
)
def test_the_advice_fits_the_solver(solver, words, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(BackendError, match=words):
        STUDY.solve(f"pyomo:{solver}")


def test_a_failure_is_blamed_on_its_cause(monkeypatch):
    with pytest.raises(BackendError, match=r"check the options \{'no/such': 1\}.*backend=\"extended\""):
        STUDY.solve(Pyomo(options={"no/such": 1}))

    def too_large(*_, **__):
        raise RuntimeError("Model too large for size-limited license")

    monkeypatch.setattr(type(pyo.SolverFactory("scip_direct")), "solve", too_large)
    with pytest.raises(BackendError, match=r"size-limited license\); use a licence that covers"):
        STUDY.solve("pyomo")


def test_an_older_persistent_interface_is_handed_the_model():
    result = Study(cases.ieee14()).solve(Pyomo("gurobi_persistent", time_limit=600, options={"NodeLimit": 1}))
    assert (result.status, result.cost) == ("secure", pytest.approx(8081.525, rel=1e-5))
