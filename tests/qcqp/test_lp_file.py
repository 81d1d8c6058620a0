"""The LP file, as other programs read it."""

import re

import gurobipy
import numpy as np
import pyscipopt
import pytest
from odd_studies import odd_study
from paper_network import thermal

from ccopf_dsl import InputError, Outage, SameDispatch, SameVoltages, Study
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.exports.lp_file import lp_text
from ccopf_dsl.formulate.quadratic.rectangular import whole_qcqp


@pytest.fixture
def read(tmp_path):
    def read(program):
        (tmp_path / "study.lp").write_text(lp_text(program), encoding="ascii")
        return gurobipy.read(str(tmp_path / "study.lp"), environment)

    with gurobipy.Env(params={"OutputFlag": 0}) as environment:
        yield read


def test_gurobi_finds_the_papers_cost(read):
    with read(whole_qcqp(Grid.of(Study(thermal(), [Outage(branch=10)])))) as model:
        model.Params.BestObjStop, model.Params.TimeLimit = 5628.2, 60
        model.optimize()
        assert model.ObjVal == pytest.approx(5628.114, rel=1e-5)
        assert pytest.approx(0.1282, abs=1e-4) == model.getVarByName("p(base,4)").X


@pytest.mark.parametrize("seed", range(3))
def test_the_file_holds_the_program_whatever_the_ids(read, tmp_path, seed):
    study = odd_study(seed, SameVoltages())
    awkward = ["a b", "a:b", "\\ End\n[x^2] <= 1" + "é" * 300]
    study = study.replace(contingencies=[o.replace(name=n) for o, n in zip(study.contingencies, awkward, strict=True)])
    program = whole_qcqp(Grid.of(study))
    names = re.findall(r"\S+\(\S+", lp_text(program).partition("\nBounds\n")[2])
    x = np.random.default_rng(seed).normal(size=len(names))
    at = dict(zip(names, x, strict=True))

    def value(expression):
        if isinstance(expression, gurobipy.LinExpr):
            terms = (expression.getCoeff(k) * at[expression.getVar(k).VarName] for k in range(expression.size()))
            return expression.getConstant() + sum(terms)
        pairs = ((k, expression.getVar1(k).VarName, expression.getVar2(k).VarName) for k in range(expression.size()))
        return value(expression.getLinExpr()) + sum(expression.getCoeff(k) * at[i] * at[j] for k, i, j in pairs)

    with read(program) as model:
        assert len(at) == len(program.start)
        at |= {variable.VarName: variable.LB for variable in model.getVars() if variable.LB == variable.UB}
        assert [model.getVarByName(name).LB for name in names] == program.lower.tolist()
        assert [model.getVarByName(name).UB for name in names] == program.upper.tolist()
        assert value(model.getObjective()) == pytest.approx(program.objective(x))
        found = [(c.Sense, value(model.getRow(c)) - c.RHS) for c in model.getConstrs()]
        found += [(c.QCSense, value(model.getQCRow(c)) - c.QCRHS) for c in model.getQConstrs()]
    values = program.rows(x)
    for wanted in "<=>":
        expected = sorted(values[k] - bound for k, _, sense, bound in program.sides() if sense == wanted)
        assert sorted(gap for sense, gap in found if sense == wanted) == pytest.approx(expected)

    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "study.lp"))
    assert {variable.name for variable in scip.getVars()} >= set(names)


@pytest.mark.parametrize("rule", [SameDispatch(voltage="switch"), SameDispatch(balance="capacity")])
def test_piecewise_ties_are_refused(rule):
    with pytest.raises(InputError, match=r"outage branch:10: .* not one QCQP"):
        whole_qcqp(Grid.of(Study(thermal(), [Outage(branch=10)], rule)))
