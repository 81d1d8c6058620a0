"""The paper's matrices, in their three forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from odd_studies import SameAngles, odd_study
from paper_network import thermal
from pypower.api import case14, ext2int, makeYbus

from ccopf_dsl import (
    Generator,
    InputError,
    Outage,
    PiecewiseLinear,
    PVBattery,
    Redispatch,
    SameDispatch,
    SamePhasors,
    SameVoltages,
    Study,
    Thermal,
    cases,
    flow,
    output,
    voltage,
)

FORMS = ("complex", "hermitian", "real")
RULES = [SameDispatch(), SameVoltages(0), SamePhasors(), Redispatch(share=0.1), SameAngles(0.0), SameAngles(8.0)]
RATED = thermal().with_generators(4, cost=PVBattery(beta=40)).with_branches(range(10, 14), rating=25)
TWINS = thermal().replace(
    generators=[*thermal().generators, Generator(6, 2, p_max=20, q_min=0, q_max=5, cost=Thermal(0, 20, 7))]
)


def vector(matrices, result):
    buses = [result.state(name.state).buses.loc[name.element] for name in matrices.voltages]
    return np.array([bus["vm"] * np.exp(1j * np.radians(bus["va"])) for bus in buses])


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.sampled_from(RULES))
def test_the_three_forms_agree_at_any_voltages(seed, rule):
    study = odd_study(seed, rule, "current", paper=True)
    complex_, hermitian, real = map(study.matrices, FORMS)
    v = np.random.default_rng(seed).normal(size=(len(real.voltages), 2)) @ [1, 1j]
    for other in (complex_, real):
        assert other.cost(v) == pytest.approx(hermitian.cost(v))
        for mine, theirs in zip(other.residuals(v), hermitian.residuals(v), strict=True):
            assert mine == pytest.approx(theirs, abs=1e-9)
    for matrices in (hermitian, real):
        for matrix in (matrices.C, *matrices.A[:5], *matrices.B[-5:]):
            assert matrix.toarray() == pytest.approx(matrix.toarray().conj().T)


def test_a_complex_balance_is_the_papers_equation():
    case = ext2int(case14())
    admittance = makeYbus(case["baseMVA"], case["bus"], case["branch"])[0].toarray()
    matrices = Study(thermal()).matrices("complex")
    k = matrices.equalities.index(("s_balance", "base", 9, 0))
    assert matrices.A[k].toarray() == pytest.approx((admittance * (np.arange(14) == 8)[:, None]).conj().T)
    assert matrices.a[k] == pytest.approx(0.295 + 0.166j)


def test_same_phasors_adds_rows_to_one_voltage_vector():
    plain, tied = (Study(thermal(), outages, SamePhasors()).matrices() for outages in ([], [Outage(branch=16)]))
    assert len(tied.voltages) == 14
    assert {(name.state, name.element) for name in set(tied.equalities) - set(plain.equalities)} == {
        ("branch:16", 9),
        ("branch:16", 10),
    }


@pytest.mark.parametrize(
    ("study", "cost"),
    [
        (Study(thermal(), [Outage(branch=10)]), 5628.114),
        (Study(RATED, [Outage(branch=b) for b in (5, 10, 16)], flow_limit="current"), 1125.141),
        (Study(thermal(), [Outage(branch=10)], SamePhasors()), 6643.11),
        (Study(TWINS, [Outage(branch=14), Outage(generator=3)]), None),
        (Study(thermal(), [Outage(branch=10)], Redispatch(share=0.05), limits=[flow(1) <= 70, voltage(4) <= 1]), None),
        (Study(thermal().with_branches(1, angle_min=-2, angle_max=2), limits=[output(1, 2) <= 250]), None),
    ],
)
def test_an_optimum_is_feasible_at_its_cost_and_cannot_be_improved(study, cost):
    from scipy.optimize import nnls

    result = study.solve()
    assert result.status == "secure"
    for matrices in map(study.matrices, FORMS):
        v = vector(matrices, result)
        equal, unequal = (np.array([*values.values()]) for values in matrices.residuals(v))
        assert abs(equal).max() < 1e-5 and unequal.max() < 1e-5
        assert matrices.cost(v) == pytest.approx(cost or result.cost, rel=1e-5)
    # If a limit or a tie were missing, the binding rows could not balance the slope of the cost.
    C, _, A, _, B, _ = matrices
    x = np.r_[v.real, v.imag]
    normals = [sign * (m @ x) for m in A for sign in (1, -1)] + [
        m @ x for m, g in zip(B, unequal, strict=True) if g > -1e-4
    ]
    assert nnls(np.array(normals).T, -(C @ x), maxiter=10_000)[1] < 1e-5 * np.linalg.norm(C @ x)


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (Study(cases.ieee14()), "generator 1, 2, 3, 4, 5 is not linear"),
        (
            Study(thermal().with_generators(2, cost=PiecewiseLinear([(0, 0), (1, 1), (2, 5)]))),
            "generator 2 is not linear",
        ),
        (Study(RATED), "flow_limit='current'"),
        (Study(thermal(), [Outage(branch=5)], SameVoltages()), r"SameVoltages\(tolerance=0\)"),
        (Study(thermal(), [Outage(branch=5)], SameDispatch(voltage="switch")), "not one QCQP"),
        (Study(thermal(), limits=[voltage(4) - voltage(5) <= 0.01]), "each voltage on its own"),
        (Study(thermal().with_branches(3, angle_max=20)), r"angle\[base,3\].*180°"),
        (Study(TWINS.with_generators(6, cost=Thermal(0, 21))), "generators at bus 2"),
    ],
)
def test_what_is_not_quadratic_in_voltages_is_refused(study, words):
    with pytest.raises(InputError, match=words):
        study.matrices()


def test_a_wrong_form_or_vector_is_refused():
    with pytest.raises(InputError, match="hermitian"):
        Study(thermal()).matrices("hermitean")
    with pytest.raises(InputError, match="14 complex"):
        Study(thermal()).matrices("real").cost(np.ones(28))
