"""Where the outage work runs: on this machine's cores, or on a Dask cluster.

The work is cut into the same pieces either way, so the answer is the same.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import closing, contextmanager, nullcontext
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.pools.machine import cores
from ccopf_dsl.solve.pools.pool import Pool
from ccopf_dsl.solve.tree import Forest
from ccopf_dsl.solve.tuning import SMALL_NETWORK

T = TypeVar("T")

_WORTH_LIMITING_BLAS = 1500
"""Buses × states. A smaller study is solved in less time than it takes to find the BLAS libraries."""
_POLL_SECONDS = 0.05
_GRACE_SECONDS = 0.5
"""Once the budget is spent, a pool that has been silent for this long is no longer waited for."""

_log = logging.getLogger(__name__)


class Workers:
    """Runs task(forest, piece) for each piece: in `count` processes, by default one for each core.

    With a count of 1 it all runs in this process, and there is nothing to close. This process also does whatever a
    pool cannot: while that starts, when it is silent or a worker dies, and when a task cannot be sent or fails there.
    """

    def __init__(
        self, forest: Forest, count: int | None = None, budget: Budget | None = None, cluster: Any = None
    ) -> None:
        self.forest, self._count, self._budget = forest, count, budget or Budget()
        self._pool: Pool | None = None
        self._on_cluster, self._warned = cluster is not None, False
        self._heard = 0.0
        if cluster is not None:
            from ccopf_dsl.solve.pools.cluster import Cluster

            self._pool = Cluster(cluster, Forest, forest.described)

    def map(
        self, task: Callable[[Forest, Any], T], pieces: Sequence[Any], *, in_time: bool = False, here: bool = False
    ) -> Iterator[T]:
        """Every piece's answer, in order. With `in_time` it ends when the budget is spent, and abandons the rest.

        `here` keeps the work in this process, as a licensed solver needs.
        """
        stop = self._budget.spent if in_time else lambda: False
        pool = None if here or stop() else self._pool_for(len(pieces))
        futures = deque(pool.submit(task, piece) for piece in pieces) if pool else deque()
        self._heard = time.perf_counter()
        try:
            for piece in pieces:
                answered = pool is not None and self._answered(pool, futures[0], stop)
                if stop():
                    return
                future = futures.popleft() if futures else None
                yield future.result() if future and answered else task(self.forest, piece)
        finally:
            begun = [future for future in futures if not future.cancel() and not future.done()]
            if pool and begun and self._budget.spent():
                pool.abandon()

    def lanes(self, pieces: int) -> int:
        """How many of so many pieces may be at work at once."""
        return 1 if self._pool_for(pieces) is None else self._count or cores()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()

    def _pool_for(self, pieces: int) -> Pool | None:
        forest = self.forest
        if self._on_cluster:
            return self._pool
        if self._count == 1 or pieces < 2 or forest.buses * (len(forest.bases) + len(forest.samples)) <= SMALL_NETWORK:
            return None
        if self._pool is None and (count := min(self._count or cores(), forest.bases.stop)) > 1:
            from ccopf_dsl.solve.pools.processes import Processes

            # Forked workers inherit the ordering of the equations, if it is made before they start.
            _ = forest.tree().system
            self._pool = Processes(forest, count)
        return self._pool

    def _answered(self, pool: Pool, future: Future[Any], stop: Callable[[], bool]) -> bool:
        """Waits for the future. If it is no use, the piece is left to this process."""
        while not future.done():
            if stop() or (not pool.ready and future.cancel()):
                return False
            if time.perf_counter() - self._heard > (_GRACE_SECONDS if self._budget.spent() else pool.patience):
                if not self._budget.spent():
                    self._warn(f"no answer for {pool.patience:g} s")
                future.cancel()
                return False
            wait([future], _POLL_SECONDS)
        error = CancelledError() if future.cancelled() else future.exception()
        if error is None:
            self._heard = time.perf_counter()
        else:
            # If the task itself is at fault, it raises again here, with its own traceback.
            self._warn(f"{error!r:.200}")
        return error is None

    def _warn(self, reason: str) -> None:
        if not self._warned:
            level = logging.WARNING if self._on_cluster else logging.INFO
            _log.log(level, "this process is doing work that its workers did not (%s)", reason)
        self._warned = True


_limiting_blas = threading.Lock()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, and only the thread that set it can lift it, so one solve at a time has it.

    Another that overlaps would take the limit for the original, and put it back for good.
    """
    if not _limiting_blas.acquire(blocking=False):
        yield
        return
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        _limiting_blas.release()


@contextmanager
def workers_for(
    forest: Forest, cluster: Any, count: int | None = None, budget: Budget | None = None
) -> Iterator[Workers]:
    """`cluster` is None, a Dask client, or a Dask scheduler's address."""
    # The work is many small products, on which BLAS threads only fight each other and our own.
    blas = _one_blas_thread() if forest.buses * (forest.bases.stop + 5) > _WORTH_LIMITING_BLAS else nullcontext()
    with blas, closing(Workers(forest, count, budget, cluster)) as workers:
        yield workers
