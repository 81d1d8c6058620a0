"""A Dask cluster as a pool. A cluster can go silent, so only the Dask client's own thread ever waits for it."""

from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from ccopf_dsl.errors import BackendError, install_line


class Cluster:
    patience = 30.0
    ready = True

    def __init__(self, cluster: Any, make: Callable[[Any], Any], study: Any) -> None:
        """`cluster` is a client or a scheduler's address. The tasks there share make(study)."""
        self._client = _client(cluster)
        self._ours, self._make, self._study = self._client is not cluster, make, study
        self._shared: Any = None

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        import asyncio

        future: Future[Any]
        try:
            if self._shared is None:
                # The study is sent as a task, which the scheduler can run again if a worker dies.
                self._shared = self._client.submit(self._make, self._study, pure=False)
            remote = self._client.submit(task, self._shared, *arguments, pure=False)
            future = asyncio.run_coroutine_threadsafe(self._fetched(remote), self._client.loop.asyncio_loop)
        except Exception as error:  # It cannot be pickled, or the client has lost its scheduler.
            future = Future()
            future.set_exception(error)
        else:
            future.add_done_callback(lambda _: remote.release())
        return future

    async def _fetched(self, remote: Any) -> Any:
        return await self._client.gather(remote, asynchronous=True)

    def abandon(self) -> None:
        """Dask cannot stop a task that has begun. An optimisation there ends at the time limit by itself."""

    def close(self) -> None:
        if self._shared is not None:
            self._shared.release()
        if self._ours:
            import asyncio

            with suppress(OSError, asyncio.CancelledError):
                self._client.close(timeout=1)


def _client(cluster: Any) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise BackendError(f"a cluster needs Dask; {install_line('dask')}") from None
    if isinstance(cluster, Client):
        if cluster.status == "closed":
            raise BackendError("the Dask client is closed; give a running scheduler's address, or a Client")
        return cluster
    try:
        return Client(cluster, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, TypeError) as error:
        reason = f"no Dask scheduler answers at {cluster!r} ({error})"
        raise BackendError(f"{reason}; give a running scheduler's address, or a Client") from None
