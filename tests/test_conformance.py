"""Every backend passes the conformance suite, and the suite catches backends that cheat."""

import os
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import attrs
import pytest
from ccopf_backends.extended import Extended
from ccopf_backends.gurobi import Gurobi
from ccopf_backends.pyomo import Pyomo

from ccopf_dsl import BackendError
from ccopf_dsl.extend import Backend
from ccopf_dsl.solve.backend import Budget, Solution
from ccopf_dsl.testing import assert_conforms

EXAMPLE = Path(__file__).parents[1] / "examples" / "third_party_backend"


@pytest.mark.parametrize("name", ["extended", "ipopt"])
def test_polar_backends_conform_and_refuse_nothing(name):
    assert assert_conforms(name, examples=3) == {}


class Scip(Pyomo):
    """Only the global search is cut short: any answer of that conforms, however slow the machine."""

    def search(self, program, budget):
        return Pyomo(time_limit=3).search(program, budget)


@pytest.mark.parametrize("backend", [Gurobi(time_limit=0.1), Scip(time_limit=600)], ids=lambda b: b.name)
def test_qcqp_backends_conform_and_refuse_only_what_is_not_quadratic(backend):
    assert list(assert_conforms(backend, examples=3)) == ["quartic cost"]


def test_the_third_party_backend_conforms():
    assert assert_conforms(runpy.run_path(EXAMPLE / "ccopf_slsqp.py")["Slsqp"](), examples=3) == {}


def test_the_third_party_backend_is_found_through_its_entry_point(tmp_path):
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    # What pip leaves beside the module, in a folder that only this test's process sees.
    installed = tmp_path / f"ccopf_slsqp-{project['version']}.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    ((group, entries),) = project["entry-points"].items()
    (installed / "entry_points.txt").write_text(f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in entries.items()))
    (tmp_path / "ccopf_slsqp.py").write_bytes((EXAMPLE / "ccopf_slsqp.py").read_bytes())
    command = [sys.executable, "-m", "ccopf_dsl", "solve", "ieee14", "--backend", "slsqp"]
    run = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "8081.5" in run.stdout and "slsqp" in run.stdout


class Idle(Backend):
    formulation = "polar"

    def solve(self, program, budget):
        return Solution("optimal", program.start)


class Scribbler(Idle):
    def solve(self, program, budget):
        program.lower[:] = 0
        return Solution("failed", None)


class LateRefuser(Idle):
    def solve(self, program, budget):
        raise BackendError("too hard")


class Refuser(Idle):
    def refusal(self, program):
        return 'too hard; use backend="ipopt"'


class CurtRefuser(Idle):
    def refusal(self, program):
        return "no"


class WrongSigns(Idle):
    def solve(self, program, budget):
        found = Extended().solve(program, budget)
        return attrs.evolve(found, row_multipliers=None if found.row_multipliers is None else -found.row_multipliers)


class Sloppy(Idle):
    """Ignores its budget, and claims a bound that it has not got."""

    def solve(self, program, budget):
        return Extended().solve(program, Budget())

    def search(self, program, budget):
        return Solution("stopped", None, bound=1e6)


@pytest.mark.parametrize(
    ("backend", "complaints"),
    [
        (Idle, ['plain OPF: the outcome is "optimal" at a point that breaks a constraint']),
        (Scribbler, ["it changed program.lower"]),
        (LateRefuser, ["refuse beforehand"]),
        (Refuser, ['plain OPF: backend "refuser": too hard']),
        (CurtRefuser, ["names no other backend"]),
        (WrongSigns, ["the multipliers miss the sign rule"]),
        (Sloppy, ["spent budget: with no time left", "the bound exceeds the cost"]),
    ],
)
def test_a_faulty_backend_is_told_what_is_wrong(backend, complaints):
    with pytest.raises(AssertionError) as caught:
        assert_conforms(backend(), examples=0)
    for complaint in complaints:
        assert complaint in str(caught.value)
