"""A solve gives the process its BLAS threads back."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from ccopf_backends.extended import Extended
from public_cases import pglib
from threadpoolctl import threadpool_info, threadpool_limits

from ccopf_dsl import Study


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


@pytest.fixture
def two_threads():
    """Set from a thread that then ends: while it lives, newer threadpoolctl ignores every other thread's limits."""
    with ThreadPoolExecutor(1) as pool:
        limits = pool.submit(threadpool_limits, 2, "blas").result()
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limits.restore_original_limits).result()


@pytest.mark.usefixtures("two_threads")
def test_the_solve_that_starts_first_may_end_first():
    study, seen, later = Study(pglib("case300_ieee")), [], []
    second_began, first_ended = threading.Event(), threading.Event()

    class Second(Extended):
        def solve(self, program, budget):
            second_began.set()
            first_ended.wait()
            return super().solve(program, budget)

    class First(Extended):
        def solve(self, program, budget):
            if not later:
                seen.extend(blas_threads())
                later.append(pool.submit(study.solve, Second()))
                later[0].add_done_callback(lambda _: second_began.set())
                second_began.wait()
            return super().solve(program, budget)

    with ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        try:
            first = study.solve(First())
        finally:
            first_ended.set()
        assert first.status == later[0].result().status == "secure"
        assert blas_threads() == before
        assert set(seen) <= {1}
