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
from typing import Any, TypeAlias, TypeVar

from threadpoolctl import threadpool_limits

from ccopf_dsl.describe.description import Description
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import base_state, outage_states
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.pools.machine import cores
from ccopf_dsl.solve.pools.pool import Pool
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.tuning import EXTENSIVE_SIZE, SMALL_NETWORK
from ccopf_dsl.verify.check import Verifier

T = TypeVar("T")
Task: TypeAlias = Callable[["ExpandedStudy", Point, Any], T]

_POLL_SECONDS = 0.05
_GRACE_SECONDS = 0.5
"""Once the budget is spent, a pool that has been silent for this long is no longer waited for."""

_log = logging.getLogger(__name__)


class ExpandedStudy:
    """A study, expanded: all that a piece of outage work needs besides the base point."""

    def __init__(self, study: Description) -> None:
        self.study, self.grid = study, Grid.of(study)
        self.base = base_state(self.grid)
        self.states = list(outage_states(self.grid, self.base))
        self.solvable = [k for k, state in enumerate(self.states) if not state.skipped]
        """The positions of the states that are not skipped."""
        self._lock = threading.RLock()
        self._system: System | None = None
        self._flows: tuple[bytes, OutageFlows] | None = None
        self._verifiers: dict[float, Verifier] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ExpandedStudy, (self.study,)

    @property
    def system(self) -> System:
        with self._lock:
            self._system = self._system or System(self.grid)
            return self._system

    def verifier(self, tolerance: float) -> Verifier:
        """Made from the study alone, once in each process."""
        with self._lock:
            if tolerance not in self._verifiers:
                self._verifiers[tolerance] = Verifier(self.study, tolerance)
            return self._verifiers[tolerance]

    def around(self, point: Point) -> OutageFlows:
        """The outage power flows at this base point; every piece of work there shares one factorisation."""
        key = self.grid.vector(point).tobytes()
        with self._lock:
            if self._flows is None or self._flows[0] != key:
                self._flows = key, OutageFlows(self.system, self.base, point)
            return self._flows[1]


class Workers:
    """Runs task(expanded, point, piece) for each piece: in `count` processes, by default one for each core.

    With a count of 1 it all runs in this process, and there is nothing to close. This process also does whatever a
    pool cannot: while that starts, when it is silent or a worker dies, and when a task cannot be sent or fails there.
    """

    def __init__(
        self, expanded: ExpandedStudy, count: int | None = None, budget: Budget | None = None, cluster: Any = None
    ) -> None:
        self.expanded, self._count, self._budget = expanded, count, budget or Budget()
        self._pool: Pool | None = None
        self._on_cluster, self._warned = cluster is not None, False
        self._heard = 0.0
        if cluster is not None:
            from ccopf_dsl.solve.pools.cluster import Cluster

            self._pool = Cluster(cluster, type(expanded), *expanded.__reduce__()[1])

    def map(self, task: Task[T], point: Point, pieces: Sequence[Any]) -> Iterator[T]:
        """Every piece's answer, in order, even after the budget is spent."""
        return self._answers(task, point, pieces, lambda: False)

    def map_in_time(self, task: Task[T], point: Point, pieces: Sequence[Any]) -> Iterator[T]:
        """As `map`, but it ends as soon as the budget is spent, and abandons the rest."""
        return self._answers(task, point, pieces, self._budget.spent)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()

    def _answers(self, task: Task[T], point: Point, pieces: Sequence[Any], stop: Callable[[], bool]) -> Iterator[T]:
        pool = None if stop() else self._pool_for(point, len(pieces))
        futures = deque(pool.submit(task, point, piece) for piece in pieces) if pool else deque()
        self._heard = time.perf_counter()
        try:
            for piece in pieces:
                answered = pool is not None and self._answered(pool, futures[0], stop)
                if stop():
                    return
                future = futures.popleft() if futures else None
                yield future.result() if future and answered else task(self.expanded, point, piece)
        finally:
            begun = [future for future in futures if not future.cancel() and not future.done()]
            if pool and begun and self._budget.spent():
                pool.abandon()

    def _pool_for(self, point: Point, pieces: int) -> Pool | None:
        if self._on_cluster:
            return self._pool
        if self._count == 1 or pieces < 2 or self._size() <= SMALL_NETWORK:
            return None
        if self._pool is None and (count := min(self._count or cores(), self._prepared(point))) > 1:
            from ccopf_dsl.solve.pools.processes import Processes

            self._pool = Processes(self.expanded, count)
        return self._pool

    def _size(self) -> int:
        return self.expanded.grid.size

    def _prepared(self, point: Point) -> int:
        """Makes what forked workers are to inherit, and returns how many of them could have work."""
        self.expanded.around(point)
        return len(self.expanded.states)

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
    expanded: ExpandedStudy, cluster: Any, count: int | None = None, budget: Budget | None = None, kind: Any = Workers
) -> Iterator[Any]:
    """`cluster` is None, a Dask client, or a Dask scheduler's address."""
    # The work is many small products, on which BLAS threads only fight each other and our own.
    blas = _one_blas_thread() if expanded.grid.size * (len(expanded.states) + 6) > EXTENSIVE_SIZE else nullcontext()
    with blas, closing(kind(expanded, count, budget, cluster)) as workers:
        yield workers
