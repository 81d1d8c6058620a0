"""Where the outage work runs: on this machine's cores, or on a Dask cluster.

The work is cut into the same pieces either way, so the answer is the same.

On more than 250 buses, power flows and their check run on threads. Optimisations and the search for recourse run in
processes, which a smaller study starts only if that work proves slow. A script on Linux with no other threads forks
them. Elsewhere they are new interpreters, and the user's process does the work while they start.

The user's process also does work that cannot be sent, such as that of a rule with an open file, and work for a cluster
that has been silent for 30 s. At the time limit, pending optimisations are abandoned. Power flows and the final check
are finished, by the user's process whenever the workers have been silent for half a second.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from itertools import takewhile
from typing import Any, TypeAlias, TypeVar

from threadpoolctl import threadpool_limits

from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.pools.cluster import Cluster
from ccopf_dsl.solve.pools.machine import cores
from ccopf_dsl.solve.pools.processes import Processes
from ccopf_dsl.solve.tree import Forest
from ccopf_dsl.solve.tuning import SMALL_NETWORK

T = TypeVar("T")
Pool: TypeAlias = Processes | Cluster
"""Both `submit` a task without waiting, `abandon` the work that has begun, and `close`. A pool is `ready` if some
worker can take work, and is given up after `patience` seconds of silence."""

_WORTH_LIMITING_BLAS = 1500
"""Buses × states. A smaller study is solved in less time than it takes to find the BLAS libraries."""
_MOST_THREADS = 8
"""By default. More would only wait for the GIL."""
_WORTH_STARTING, _WORTH_SENDING = 0.2, 0.02
"""The seconds of work that repay starting processes, and sending the work to processes that are running."""
_POLL_SECONDS = 0.05
_GRACE_SECONDS = 0.5
"""Once the budget is spent, a pool that has been silent for this long is no longer waited for."""

_log = logging.getLogger(__name__)


class Workers:
    """Runs task(forest, piece) for each piece, in `count` threads or processes: by default one for each core.

    With a count of 1 everything runs in the calling thread. That thread also does whatever a pool cannot: while the
    pool starts, when it is silent or a worker dies, and when a task cannot be sent or fails there.
    """

    def __init__(
        self, forest: Forest, count: int | None = None, budget: Budget | None = None, cluster: Any = None
    ) -> None:
        self.forest, self._budget, self._warned, self._heard = forest, budget or Budget(), False, 0.0
        self._count, self._threads = count or cores(), count or min(cores(), _MOST_THREADS)
        self._pool: Pool | None = None if cluster is None else Cluster(cluster, Forest, forest.described)

    def map(
        self,
        task: Callable[[Forest, Any], T],
        pieces: Sequence[Any],
        *,
        in_time: bool = False,
        here: bool = False,
        compiled: bool = False,
    ) -> Iterator[T]:
        """Every piece's answer, in order. With `in_time` it ends when the budget is spent, and abandons the rest.

        `here` keeps the work in this process, as a licensed solver needs. A `compiled` task spends its time in the
        kernels, which release the GIL, so threads can share it. Any other task needs processes.
        """
        stop, begun = self._budget.spent if in_time else lambda: False, time.process_time()
        if compiled and self.forest.buses > SMALL_NETWORK and self.lanes(len(pieces)) > 1 and not self._on_cluster:
            yield from self._in_threads(task, pieces, stop)
            return
        for done, piece in enumerate(pieces):
            if stop():
                return
            left, spent = len(pieces) - done, time.process_time() - begun
            # A small study shares its work only once that has proved slow, with as much still to come.
            slow = done > 0 and min(spent, spent / done * left) > (_WORTH_SENDING if self._pool else _WORTH_STARTING)
            if not here and (self._on_cluster or self.lanes(left, slow=slow) > 1):
                yield from self._in_pool(task, pieces[done:], stop)
                return
            yield task(self.forest, piece)

    def lanes(self, pieces: int, *, slow: bool = False) -> int:
        """How many of so many pieces may be at work at once."""
        large = self.forest.buses * (len(self.forest.bases) + len(self.forest.samples)) > SMALL_NETWORK
        return self._count if self._on_cluster or (pieces > 1 and (large or slow)) else 1

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()

    @property
    def _on_cluster(self) -> bool:
        return isinstance(self._pool, Cluster)

    def _in_threads(
        self, task: Callable[[Forest, Any], T], pieces: Sequence[Any], stop: Callable[[], bool]
    ) -> Iterator[T]:
        """The threads end with the work, since a process that has threads cannot fork."""
        threads = ThreadPoolExecutor(self._threads)
        try:
            yield from takewhile(lambda _: not stop(), threads.map(partial(task, self.forest), pieces))
        finally:
            threads.shutdown(cancel_futures=True)

    def _in_pool(
        self, task: Callable[[Forest, Any], T], pieces: Sequence[Any], stop: Callable[[], bool]
    ) -> Iterator[T]:
        if self._pool is None:
            # Forked workers inherit the ordering of the equations, if it is made before they start.
            _ = self.forest.tree().system
            self._pool = Processes(self.forest, min(self._count, self.forest.bases.stop))
        pool, self._heard = self._pool, time.perf_counter()
        futures = deque(pool.submit(task, piece) for piece in pieces)
        try:
            for piece in pieces:
                answered = self._answered(pool, futures[0], stop)
                if stop():
                    return
                future = futures.popleft()
                yield future.result() if answered else task(self.forest, piece)
        finally:
            if [future for future in futures if not future.cancel() and not future.done()] and self._budget.spent():
                pool.abandon()

    def _answered(self, pool: Pool, future: Future[Any], stop: Callable[[], bool]) -> bool:
        """Waits for the future. False means that it has no answer, so this process must do the piece."""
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
    """The limit applies to the whole process, so only the first of several overlapping solves sets it.

    A second one would mistake the limit for the user's own setting, and restore it for good when it ended.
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
