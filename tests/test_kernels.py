"""The numerical kernels against dense linear algebra and SciPy, and how they are built."""

import platform
import shutil
import sys

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse import csgraph

from ccopf_dsl import kernels
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.kernels import Struct, build, call
from ccopf_dsl.kernels.ldl import Ldl
from ccopf_dsl.kernels.least_excess import least_excess


@pytest.mark.parametrize(("size", "density"), [(1, 1.0), (7, 0.0), (40, 0.05), (150, 0.02), (90, 0.5)])
def test_ldl_solves_and_has_the_inertia_of_the_matrix(size, density):
    random = np.random.default_rng(size)
    # Entries fall in both triangles, and some twice.
    first, second = random.integers(size, size=(2, int(density * size**2)))
    first, second = np.r_[first, np.arange(size)], np.r_[second, np.arange(size)]
    factors = Ldl(size, first, second)
    for _ in range(2):
        values = np.r_[random.normal(size=len(first) - size), random.choice([-size - 9.0, size + 9.0], size)]
        half = sparse.coo_array((values, (first, second)), shape=(size, size)).toarray()
        matrix, right = half + half.T - np.diag(half.diagonal()), random.normal(size=size)
        factors.factor(values)
        assert factors.solve(right) == pytest.approx(np.linalg.solve(matrix, right), abs=1e-12)
        assert (factors.pivots < 0).sum() == (np.linalg.eigvalsh(matrix) < 0).sum()


def test_ldl_refuses_a_wrong_type_or_length():
    factors = Ldl(3, np.arange(3), np.arange(3))
    factors.factor(np.array([1.0, 0, 2, 0, 4, 0])[::2])
    for method in (factors.factor, factors.solve):
        for dtype in (np.float32, int, complex, ">f8"):
            with pytest.raises(TypeError, match="must be an array of float64"):
                method(np.ones(3, dtype))
        for length in (2, 4):
            with pytest.raises(ValueError, match=f"must have 3 entries, not {length}"):
                method(np.ones(length))
    assert factors.solve(np.ones(3)).tolist() == [1, 0.5, 0.25]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"neighbour": np.array([1, 2])}, "indices from 0 to 1"),
        ({"neighbour": np.array([1, -1])}, "indices from 0 to 1"),
        ({"neighbour": np.array([1, 0], np.int32)}, "int64, not int32"),
        ({"neighbour": None}, "not NoneType"),
        ({"size": 3}, "first must have 4 entries"),
        ({"keys": np.zeros(4, int)[::2]}, "written in place"),
        ({"count": np.broadcast_to(0, 1)}, "written in place"),
        ({"colour": 1}, "takes the fields"),
    ],
)
def test_a_kernel_refuses_arrays_that_do_not_fit(wrong, message):
    given = {"size": 2, "edges": 2, "room": 2, "first": np.arange(3), "neighbour": np.array([1, 0])}
    given |= {"count": np.zeros(1, int), "keys": np.zeros(2, int)}
    call("fill", Struct("Graph", **given))
    assert given["count"] == 1
    with pytest.raises((TypeError, ValueError), match=message):
        call("fill", Struct("Graph", **given | wrong))
    with pytest.raises(TypeError, match="takes a Matrix"):
        call("ldl_factor", Struct("Graph", **given))


@pytest.mark.parametrize("seed", range(6))
def test_the_least_excess_is_that_of_a_linear_program(seed):
    random, rows, size = np.random.default_rng(seed), 3 + 4 * seed, 12
    slopes, excess, weight = random.normal(size=(rows, size)), random.normal(size=rows), random.uniform(1, 9, rows)
    price, lower, upper = random.uniform(0, 0.3, size), -random.uniform(0, 1, size), random.uniform(0.01, 1, size)
    step = least_excess(slopes, excess, weight, price, np.full(size, 1e-6), lower, upper)
    bounds = [*zip(lower, upper, strict=True), *[(0, None)] * rows]
    expected = optimize.linprog(np.r_[price, weight], np.c_[slopes, -np.eye(rows)], -excess, bounds=bounds).fun
    assert ((lower <= step) & (step <= upper)).all()
    assert weight @ np.maximum(excess + slopes @ step, 0) + price @ step == pytest.approx(expected, abs=1e-5)


def test_a_replaced_array_is_checked_and_leaves_the_original_alone():
    first, second = np.zeros((2, 3), int)
    ends = {"from_bus": np.array([0]), "to_bus": np.array([2])}
    joined = Struct("Branches", buses=3, branches=1, closed=np.ones(1, bool), island=first, **ends)
    call("islands", joined.replaced(closed=np.zeros(1, bool), island=second))
    call("islands", joined)
    assert (first.tolist(), second.tolist()) == ([0, 1, 0], [0, 1, 2])
    for wrong in ({"to_bus": np.array([3])}, {"closed": np.ones(2, bool)}, {"buses": 2}):
        with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
            joined.replaced(**wrong)


@pytest.mark.parametrize(("size", "count"), [(1, 0), (30, 12), (200, 150), (200, 600)])
def test_islands_are_the_connected_components(size, count):
    random = np.random.default_rng(count)
    (f, t), closed = random.integers(size, size=(2, count)), random.random(count) < 0.8
    graph = sparse.coo_array((np.ones(closed.sum()), (f[closed], t[closed])), shape=(size, size))
    expected = csgraph.connected_components(graph, directed=False)[1]
    assert Topology(size, f, t, closed).islands(closed).tolist() == expected.tolist()


def test_without_a_compiler_the_installer_asks_for_one_and_the_build_says_why(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "_compilers", lambda: [[str(tmp_path / "no-such-cc")]])
    assert not build.has_compiler()
    with pytest.raises(OSError, match="no-such-cc"):
        build.compiled_into(tmp_path)
    assert not list(tmp_path.iterdir())


def test_each_platform_has_a_library_of_its_own(monkeypatch):
    here = build.library_name()
    assert sys.platform in here and platform.machine().lower() in here
    monkeypatch.setattr(platform, "machine", lambda: "riscv64")
    assert build.library_name() != here


def test_a_clone_without_a_compiler_loads_the_installed_library(tmp_path, monkeypatch):
    installed = tmp_path / "ccopf_dsl" / "kernels"
    installed.mkdir(parents=True)
    copy = shutil.copy(kernels._library()._name, installed)
    monkeypatch.setattr(kernels, "FOLDER", tmp_path)
    monkeypatch.setattr(build, "_compilers", list)
    monkeypatch.setattr(sys, "path", [str(tmp_path)])
    assert kernels._library.__wrapped__()._name == copy
