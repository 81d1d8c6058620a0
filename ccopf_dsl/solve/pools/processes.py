"""Worker processes on this machine, each fed by a thread. Unlike an executor's, they can be killed in mid-task."""

import logging
import math
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from ccopf_dsl.solve.pools import launch
from ccopf_dsl.solve.pools.child import READY, receive, send
from ccopf_dsl.solve.pools.forking import may_fork

_log = logging.getLogger(__name__)


class Processes:
    """The workers start with the first task, and again after `abandon`. A worker that dies is not replaced, since the
    usual cause is a lack of memory. When none is left, the pool is no longer `ready`.
    """

    patience = math.inf

    def __init__(self, shared: Any, count: int) -> None:
        self._shared, self._count = shared, count
        self._started = False
        self._dumps: Callable[[Any], bytes] = pickle.dumps
        self._jobs: SimpleQueue[tuple[Future[Any], Any] | None] = SimpleQueue()
        self._processes: list[launch.Process] = []
        self._feeders: list[threading.Thread] = []
        self._serving: set[launch.Process] = set()

    @property
    def ready(self) -> bool:
        return bool(self._serving)

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if not self._started:
            self._start()
        future: Future[Any] = Future()
        if any(feeder.is_alive() for feeder in self._feeders):
            self._jobs.put((future, (task, arguments)))
        return future

    def close(self) -> None:
        self._serving.clear()
        for process in self._processes:
            self._jobs.put(None)
            process.kill()
        for feeder in self._feeders:
            feeder.join(1)
        self._started, self._jobs, self._processes, self._feeders, self._serving = False, SimpleQueue(), [], [], set()

    abandon = close

    def _start(self) -> None:
        self._started, first = True, None
        try:
            if not may_fork():
                # Unlike pickle, cloudpickle can send a rule that a notebook or a script defines.
                import cloudpickle

                self._dumps = cloudpickle.dumps
                first = self._dumps(self._shared)
            for _ in range(self._count):
                self._processes.append(launch.fresh() if first else launch.forked(self._shared, self._processes))
        except Exception as error:  # Pickling runs the user's code, which may raise anything.
            _log.info("%d of %d workers started: %r", len(self._processes), self._count, error)
        if first is None:
            self._serving.update(self._processes)
        # The feeders start last, since no thread may run during a fork.
        for process in self._processes:
            self._feeders.append(threading.Thread(target=self._feed, args=(process, first, self._jobs), daemon=True))
            self._feeders[-1].start()

    def _feed(self, process: launch.Process, first: bytes | None, jobs: SimpleQueue[Any]) -> None:
        with suppress(OSError, EOFError), process.requests, process.answers:
            try:
                if first:
                    send(process.requests, first)
                # An interpreter may print something of its own as it starts.
                if not any(line.endswith(READY) for line in process.answers):
                    _log.info("a worker ended before it had the study")
                    return
                self._serving.add(process)
                for future, call in iter(jobs.get, None):
                    if future.set_running_or_notify_cancel() and not self._ask(process, future, call):
                        return
            finally:
                self._serving.discard(process)

    def _ask(self, process: launch.Process, future: Future[Any], call: Any) -> bool:
        """Settles the future, and returns whether the worker is still alive."""
        alive = True
        try:
            request = self._dumps(call)
            alive = False
            send(process.requests, request)
            answer = receive(process.answers)
            alive = True
            done, value = pickle.loads(answer)
            if not done:
                raise RuntimeError(value)
        except Exception as error:
            if not alive and process in self._serving:  # Otherwise `close` ended it.
                _log.warning("a worker process died, perhaps for lack of memory; its work is done again")
            future.set_exception(error)
        else:
            future.set_result(value)
        return alive
