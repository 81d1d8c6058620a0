"""Both polar backends on small programs whose answers are known from the literature or by hand."""

import casadi as ca
import numpy as np
import pytest
from ccopf_backends.extended import Extended
from ccopf_backends.ipopt import Ipopt
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from ccopf_dsl import BackendError, InputError
from ccopf_dsl.solve.backend import Budget

INF = np.inf
both = pytest.mark.parametrize("backend", [Extended(), Ipopt()], ids=lambda backend: backend.name)


class Program:
    """An `Nlp` from formulas, differentiated by CasADi. `rows(x)` lists (lower, expression, upper)."""

    warm = False

    def __init__(self, start, objective, rows=lambda x: [], lower=-INF, upper=INF):
        self.start = np.array(start, float)
        self.lower, self.upper = (np.broadcast_to(bound, len(start)).astype(float) for bound in (lower, upper))
        x = ca.SX.sym("x", len(start))
        f, listed = ca.SX(objective(x)), rows(x)
        self.row_lower, self.row_upper = (np.array([row[k] for row in listed], float) for k in (0, 2))
        g = ca.vertcat(ca.SX(0, 1), *(row[1] for row in listed))
        y, weight = ca.SX.sym("y", len(listed)), ca.SX.sym("weight")
        jacobian, hessian = ca.jacobian(g, x), ca.tril(ca.hessian(weight * f + ca.dot(y, g), x)[0])
        self.jacobian_pattern, self.hessian_pattern = (
            tuple(np.array(side, int) for side in matrix.sparsity().get_triplet()) for matrix in (jacobian, hessian)
        )

        def compiled(value, *more):
            function = ca.Function("f", [x, *more], [value])
            return lambda *arguments: np.array(function(*arguments).nonzeros(), float)

        cost = compiled(ca.densify(f))
        self.objective, self.gradient = lambda x: cost(x)[0], compiled(ca.densify(ca.gradient(f, x)))
        self.constraints, self.jacobian = compiled(ca.densify(g)), compiled(jacobian)
        self.hessian = compiled(hessian, y, weight)


def optimum(backend, program):
    """The solution, after checking its feasibility, stationarity and the signs of its multipliers."""
    found = backend.solve(program, Budget())
    assert found.outcome == "optimal", found.message
    x, values, (row, column) = found.x, program.constraints(found.x), program.jacobian_pattern
    assert (program.lower <= x).all() and (x <= program.upper).all()
    assert (program.row_lower - 1e-7 <= values).all() and (values <= program.row_upper + 1e-7).all()
    slope = program.gradient(x) + np.bincount(column, program.jacobian(x) * found.row_multipliers[row], len(x))
    scale = 1 + abs(program.gradient(x)).max()
    assert abs(slope + found.bound_multipliers).max() <= 1e-5 * scale
    for price, value, lower, upper in (
        (found.bound_multipliers, x, program.lower, program.upper),
        (found.row_multipliers, values, program.row_lower, program.row_upper),
    ):
        room = np.minimum(np.where(price > 0, upper - value, value - lower) - 1e-8, 1)
        assert (abs(price) * room <= 1e-5 * scale).all()
    return found


def hs71():
    return Program(
        [1, 5, 5, 1],
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        lambda x: [(25, x[0] * x[1] * x[2] * x[3], INF), (40, ca.sumsqr(x), 40)],
        lower=1,
        upper=5,
    )


def circle(x):
    return 1, x[0] ** 2 + x[1] ** 2, 1


KNOWN = {
    "Hock and Schittkowski 71": (hs71(), 17.0140173),
    "Rosenbrock, no constraint": (Program([-1.2, 1], lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2), 0),
    "Maratos": (Program([np.cos(0.5), np.sin(0.5)], lambda x: 2 * ca.sumsqr(x) - x[0], lambda x: [circle(x)]), 1),
    "start near a maximum": (Program([0.01, 0.01], lambda x: -ca.sumsqr(x), lower=-1, upper=1), -2),
    "Wächter and Biegler's jam": (
        Program(
            [-0.5, 1, 1],
            lambda x: x[0],
            lambda x: [(1, x[0] ** 2 - x[1], 1), (0.5, x[0] - x[2], 0.5)],
            lower=[-0.9, 0, 0],
        ),
        1,
    ),
    "a repeated equality": (Program([1, 0], lambda x: x[0] + x[1], lambda x: [circle(x)] * 2), -(2**0.5)),
    "more equalities than variables": (Program([1, 0], lambda x: x[0] + x[1], lambda x: [circle(x)] * 3), -(2**0.5)),
    "a narrow range": (
        Program([0, 0], lambda x: (x[0] - 1) ** 2 + (x[1] + 1) ** 2, lambda x: [(-1e-6, x[0] - x[1], 1e-6)]),
        2 - 2e-6,
    ),
    "no interior": (Program([1, 1], lambda x: 3 - x[0], lambda x: [(-INF, x[0] + x[1], 0)], lower=0), 3),
    "no objective": (Program([3, 4], lambda x: 0, lambda x: [circle(x)]), 0),
    "a direction with no cost": (
        Program([0, 0, 0], lambda x: x[0], lambda x: [(1, x[1] + x[2], 1)], [2, -INF, -INF]),
        2,
    ),
    "a huge penalty": (
        Program([0, 0], lambda x: 10 - x[0] + 1e6 * x[1], lambda x: [(-INF, x[0] ** 2 - x[1], 4)], [-INF, 0]),
        8,
    ),
    "a dense row": (Program(np.zeros(40), ca.sumsqr, lambda x: [(80, ca.sum1(x), INF)]), 160),
    "a step out of the domain": (Program([10], lambda x: x[0] - ca.log(x[0])), 1),
    "a start very far from a soft row": (
        Program([0, 0], lambda x: x[1] - 9990, lambda x: [(1e4, ca.sin(x[0]) + x[1], 1e4)], [-1, 0], [2, INF]),
        9,
    ),
    "all fixed": (Program([0], lambda x: x[0] ** 2, lambda x: [(0, x[0], 5)], lower=3, upper=3), 9),
}

IMPOSSIBLE = {
    "a line that misses a circle": Program([0, 1], lambda x: x[0], lambda x: [circle(x), (3, x[0] + x[1], INF)]),
    "a row beyond the bounds": Program([0, 0], lambda x: x[0], lambda x: [(3, x[0] + x[1], 3)], lower=0, upper=1),
    "a row of fixed variables": Program([0, 0], lambda x: x[0], lambda x: [(2, x[1], 2)], [0, 1], [1, 1]),
    "crossed bounds": Program([0, 0], lambda x: x[0], lower=[0, 2], upper=1),
}


@both
@pytest.mark.parametrize("name", KNOWN)
def test_known_optimum(backend, name):
    program, cost = KNOWN[name]
    assert program.objective(optimum(backend, program).x) == pytest.approx(cost, rel=1e-6, abs=1e-7)


@both
@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_infeasible_program_is_given_up_quickly(backend, name):
    found = backend.solve(IMPOSSIBLE[name], Budget())
    assert found.outcome == "infeasible"
    assert found.iterations < 100


@both
def test_unbounded_program_fails(backend):
    assert (
        backend.solve(Program([1, 1], lambda x: -x[0], lambda x: [(0, x[0] - x[1], 0)], 0), Budget()).outcome
        == "failed"
    )


@both
def test_multipliers_are_unscaled_and_cover_fixed_variables(backend):
    # With x1 = 2, the row needs x0 ≥ 3; there the cost rises by 6000 per unit of x0.
    program = Program([0, 0], lambda x: 1e3 * x[0] ** 2, lambda x: [(5e4, 1e4 * (x[0] + x[1]), INF)], [0, 2], [9, 2])
    found = optimum(backend, program)
    assert found.row_multipliers == pytest.approx([-0.6], rel=1e-6)
    assert found.bound_multipliers == pytest.approx([0, 6000], abs=1e-2)


@given(st.integers(0, 2**32 - 1), st.integers(2, 14))
def test_degenerate_linear_programs_agree_with_highs(seed, size):
    random = np.random.default_rng(seed)
    matrix, costs = random.integers(-2, 3, (2 * size, size)).astype(float), random.integers(-3, 4, size).astype(float)
    # Most rows pass through one feasible corner, and a third are equalities.
    level = matrix @ random.integers(0, 3, size)
    equal = np.arange(2 * size) % 3 == 0
    upper = level + ~equal * random.integers(0, 2, 2 * size)
    lower = np.where(equal, level, -INF)
    rows = lambda x: [(low, ca.dot(row, x), high) for low, row, high in zip(lower, matrix, upper, strict=True)]  # noqa: E731
    program = Program(np.zeros(size), lambda x: ca.dot(costs, x), rows, lower=0, upper=2)
    expected = linprog(costs, matrix[~equal], upper[~equal], matrix[equal], level[equal], bounds=(0, 2)).fun
    assert program.objective(optimum(Extended(), program).x) == pytest.approx(expected, rel=1e-6, abs=1e-6)


@both
def test_a_spent_budget_returns_the_current_point(backend):
    found = backend.solve(hs71(), Budget(interrupted=True))
    assert (found.outcome, found.iterations) == ("stopped", 0)
    assert ((found.x >= 1) & (found.x <= 5)).all()


def test_running_out_of_iterations_is_a_failure():
    assert Extended(max_iterations=2).solve(hs71(), Budget()).outcome == "failed"


@pytest.mark.parametrize(("options", "iterations"), [({"max_iter": 2}, 2), ({"max_wall_time": 1e-12}, 0)])
def test_a_limit_stops_ipopt_with_no_second_try(options, iterations):
    found = Ipopt(options).solve(hs71(), Budget())
    assert (found.outcome, found.iterations) == ("stopped", iterations)


@pytest.mark.parametrize(
    "options",
    [
        {"max_cpu_time": 1000, "max_wall_time": np.int64(1000), "obj_scaling_factor": 1, "mu_max": 10**5},
        {"max_iter": 1e3, "acceptable_iter": np.int32(15), "mumps_mem_percent": 500, "max_soc": 4},
        {"tol": np.float64(1e-9), "expect_infeasible_problem": False},
    ],
)
def test_ipopt_takes_a_number_of_any_class_in_silence(options, capfd):
    assert hs71().objective(optimum(Ipopt(options), hs71()).x) == pytest.approx(17.0140173)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("options", [{"max_iter": 2.5}, {"max_iter": 1e30}, {"tol": -1}, {"tol": None}])
def test_ipopt_refuses_a_value_that_does_not_fit(options):
    with pytest.raises(BackendError, match=f"option {next(iter(options))}="):
        Ipopt(options).solve(hs71(), Budget())


def test_ipopt_reads_an_options_file_only_if_it_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    assert hs71().objective(optimum(Ipopt(), hs71()).x) == pytest.approx(17.0140173)
    found = Ipopt({"option_file_name": "ipopt.opt"}).solve(hs71(), Budget())
    assert (found.outcome, found.iterations) == ("stopped", 1)


@both
def test_nothing_is_printed(backend, capfd):
    optimum(backend, hs71())
    assert capfd.readouterr() == ("", "")


def test_bad_options_are_named():
    with pytest.raises(InputError, match=r"tolerance is -1.*\n.*max_iterations is 0"):
        Extended(tolerance=-1, max_iterations=0)
    with pytest.raises(BackendError, match="no_such_option"):
        Ipopt({"no_such_option": 1}).solve(hs71(), Budget())
