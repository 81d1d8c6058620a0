"""Where the outage work runs: on this machine's cores, or on a Dask cluster.

The work is cut into the same pieces either way, so the answer is the same.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from ccopf_dsl.describe.description import Description
from ccopf_dsl.errors import BackendError
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import base_state, outage_states
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.tuning import SMALL_NETWORK
from ccopf_dsl.verify.check import Verifier

T = TypeVar("T")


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
    """Runs task(scene, point, piece) for each piece, on this machine's cores."""

    def __init__(self, expanded: ExpandedStudy) -> None:
        self.expanded = expanded
        self._pool: Executor | None = None

    def map(self, task: Callable[[ExpandedStudy, Point, Any], T], point: Point, pieces: Sequence[Any]) -> Iterator[T]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if len(pieces) < 2 or cores < 2 or self.expanded.grid.size <= SMALL_NETWORK:
            yield from (task(self.expanded, point, piece) for piece in pieces)
            return
        if self._pool is None:
            self.expanded.around(point)
            self._pool = _pool(self.expanded, cores)
        job = _in_child if isinstance(self._pool, ProcessPoolExecutor) else partial(_on_study, self.expanded)
        try:
            yield from self._pool.map(partial(job, task, point), pieces)
        except BrokenExecutor:
            raise BackendError("a worker process died, perhaps for lack of memory; try fewer outages") from None

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


def _pool(expanded: ExpandedStudy, cores: int) -> Executor:
    """Forked processes, which inherit the scene and share no GIL; or threads, where forking is not safe."""
    alone = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    if sys.platform == "linux" and alone:
        return ProcessPoolExecutor(cores, multiprocessing.get_context("fork"), _adopt, (expanded,))
    return ThreadPoolExecutor(cores)


_adopted: list[ExpandedStudy] = []


def _adopt(expanded: ExpandedStudy) -> None:
    # Ctrl-C reaches every process of the terminal, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _adopted.append(expanded)
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    """A parent that is killed cannot close its pool."""
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _in_child(task: Callable[[ExpandedStudy, Point, Any], T], point: Point, piece: Any) -> T:
    return task(_adopted[0], point, piece)


def _on_study(expanded: ExpandedStudy, task: Callable[[ExpandedStudy, Point, Any], T], point: Point, piece: Any) -> T:
    return task(expanded, point, piece)


class _DaskWorkers(Workers):
    def __init__(self, expanded: ExpandedStudy, client: Any) -> None:
        super().__init__(expanded)
        self.client = client
        # As a task, unlike scattered data, the scheduler can rebuild it when a worker dies.
        self.remote = client.submit(ExpandedStudy, expanded.grid.study, pure=False)

    def map(self, task: Callable[[ExpandedStudy, Point, Any], T], point: Point, pieces: Sequence[Any]) -> Iterator[T]:
        futures = [self.client.submit(task, self.remote, point, piece, pure=False) for piece in pieces]
        try:
            yield from (future.result() for future in futures)
        finally:
            self.client.cancel(futures)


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
def workers_for(expanded: ExpandedStudy, cluster: Any) -> Iterator[Workers]:
    """`cluster` is None, a Dask client, or a Dask scheduler's address."""
    if cluster is None:
        # The work is many small products, on which BLAS threads only fight each other and our own.
        large = expanded.grid.size > SMALL_NETWORK
        with _one_blas_thread() if large else nullcontext(), closing(Workers(expanded)) as workers:
            yield workers
        return
    try:
        from distributed import Client
    except ImportError:
        raise BackendError('a cluster needs Dask; pip install "ccopf-dsl[dask]"') from None
    if isinstance(cluster, Client):
        yield _DaskWorkers(expanded, cluster)
        return
    try:
        client = Client(cluster, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, TypeError) as error:
        reason = f"no Dask scheduler answers at {cluster!r} ({error})"
        raise BackendError(f"{reason}; give a running scheduler's address, or a Client") from None
    with client:
        yield _DaskWorkers(expanded, client)
