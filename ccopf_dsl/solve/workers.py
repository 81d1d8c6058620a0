"""Where the outage work runs: on this machine's cores, or on a Dask cluster.

The work is cut into the same pieces either way, so the answer is the same.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from ccopf_dsl.describe.description import Description
from ccopf_dsl.errors import BackendError
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.expand.states import base_state, outage_states
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.powerflow.system import System

T = TypeVar("T")


class Scene:
    """A study, expanded: all that a piece of outage work needs besides the base point."""

    def __init__(self, study: Description) -> None:
        self.grid = Grid.of(study)
        self.base = base_state(self.grid)
        self.states = list(outage_states(self.grid, self.base))
        self.solvable = [k for k, state in enumerate(self.states) if not state.skipped]
        """The positions of the states that are not skipped."""
        self._lock = threading.RLock()
        self._system: System | None = None
        self._flows: tuple[bytes, OutageFlows] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Scene, (self.grid.study,)

    @property
    def system(self) -> System:
        with self._lock:
            self._system = self._system or System(self.grid)
            return self._system

    def around(self, point: Point) -> OutageFlows:
        """The outage power flows at this base point; every piece of work there shares one factorisation."""
        key = b"".join(values.tobytes() for values in (point.vm, point.va, point.p, point.q))
        with self._lock:
            if self._flows is None or self._flows[0] != key:
                self._flows = key, OutageFlows(self.system, self.base, point)
            return self._flows[1]


class Workers:
    """Runs task(scene, point, piece) for each piece, on threads: NumPy and SciPy release the GIL."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene

    def map(self, task: Callable[[Scene, Point, Any], T], point: Point, pieces: Sequence[Any]) -> Iterator[T]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        # On a small network the time goes to Python itself, which threads only slow down.
        if len(pieces) < 2 or cores < 2 or self.scene.grid.size < 400:
            yield from (task(self.scene, point, piece) for piece in pieces)
            return
        pool = ThreadPoolExecutor(cores)
        try:
            yield from pool.map(lambda piece: task(self.scene, point, piece), pieces)
        finally:
            pool.shutdown(cancel_futures=True)


class _DaskWorkers(Workers):
    def __init__(self, scene: Scene, client: Any) -> None:
        super().__init__(scene)
        self.client = client
        # As a task, unlike scattered data, the scheduler can rebuild it when a worker dies.
        self.remote = client.submit(Scene, scene.grid.study, pure=False)

    def map(self, task: Callable[[Scene, Point, Any], T], point: Point, pieces: Sequence[Any]) -> Iterator[T]:
        futures = [self.client.submit(task, self.remote, point, piece, pure=False) for piece in pieces]
        try:
            yield from (future.result() for future in futures)
        finally:
            self.client.cancel(futures)


@contextmanager
def workers_for(scene: Scene, cluster: Any) -> Iterator[Workers]:
    """`cluster` is None, a Dask client, or a Dask scheduler's address."""
    if cluster is None:
        yield Workers(scene)
        return
    try:
        from distributed import Client
    except ImportError:
        raise BackendError('a cluster needs Dask; pip install "ccopf-dsl[dask]"') from None
    if isinstance(cluster, Client):
        yield _DaskWorkers(scene, cluster)
        return
    try:
        client = Client(cluster, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, TypeError) as error:
        reason = f"no Dask scheduler answers at {cluster!r} ({error})"
        raise BackendError(f"{reason}; give a running scheduler's address, or a Client") from None
    with client:
        yield _DaskWorkers(scene, client)
