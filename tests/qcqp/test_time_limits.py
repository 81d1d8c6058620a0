"""A time limit among a solver's own options is never lost."""

import gurobipy
import pyomo.environ as pyo
import pytest
from ccopf_backends.gurobi import Gurobi
from ccopf_backends.pyomo import Pyomo

from ccopf_dsl import BackendError, Bus, Generator, InputError, Network, Study, Thermal

STUDY = Study(Network(buses=[Bus(1, p_load=5, reference=True)], generators=[Generator(1, 1, cost=Thermal(beta=1))]))


@pytest.mark.parametrize(
    ("backend", "run_limit", "least", "most"),
    [
        (Pyomo(options={"limits/time": 3}), None, 1, 3),
        (Pyomo(options={"limits/time": 3}), 3000, 1, 3),
        (Pyomo(options={"limits/time": 2000}), None, 500, 2000),
        (Pyomo(options={"limits/time": 2000}, time_limit=40), None, 10, 40),
        (Pyomo(options={"limits/time": 2000}), 300, 10, 300),
        (Pyomo("gurobi_direct", options={"timelimit": 3}), 3000, 1, 3),
    ],
)
def test_pyomo_hands_on_the_shortest_limit_that_was_given(backend, run_limit, least, most, monkeypatch):
    handed = []

    def solve(*_, options, **__):
        handed.extend(value for name, value in options.items() if "time" in name.lower())
        raise RuntimeError

    monkeypatch.setattr(type(pyo.SolverFactory(backend.solver)), "solve", solve)
    with pytest.raises(BackendError):
        STUDY.solve(backend, time_limit=run_limit)
    assert len(handed) == 1 and least <= handed[0] <= most


@pytest.mark.parametrize("seconds", [3, 2000])
def test_gurobis_own_limit_replaces_the_default(seconds, monkeypatch):
    handed, optimize = [], gurobipy.Model.optimizeAsync

    class Watched(gurobipy.Model):
        def optimizeAsync(self):
            handed.append(self.Params.TimeLimit)
            optimize(self)

    monkeypatch.setattr(gurobipy, "Model", Watched)
    assert STUDY.solve(Gurobi(options={"TimeLimit": seconds})).bound is not None
    assert seconds / 4 <= min(handed) <= max(handed) <= seconds


def test_a_limit_that_is_no_number_is_refused():
    with pytest.raises(InputError, match="option limits/time is 'long'; give a number of seconds"):
        STUDY.solve(Pyomo(options={"limits/time": "long"}))
