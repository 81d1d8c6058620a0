"""The two ways to start a worker process. Neither runs the user's `__main__` again."""

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import IO, Any, NamedTuple

from ccopf_dsl.solve.pools import child

_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Process(NamedTuple):
    requests: IO[bytes]
    answers: IO[bytes]
    kill: Callable[[], None]


def forked(shared: Any, siblings: Sequence[Process]) -> Process:
    """A copy of this process, which has `shared` already."""
    for stream in (sys.stdout, sys.stderr):
        # Otherwise the child would print again what is still in the buffer.
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    (its_requests, requests), (answers, its_answers) = os.pipe(), os.pipe()
    try:
        pid = os.fork()
    except OSError:
        for end in (its_requests, requests, answers, its_answers):
            os.close(end)
        raise
    if pid == 0:
        try:
            # Ctrl-C and SIGTERM often go to the whole process group, and are the parent's to handle.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            os.close(requests)
            os.close(answers)
            for sibling in siblings:
                sibling.requests.close()
                sibling.answers.close()
            child.serve(shared, os.fdopen(its_requests, "rb"), os.fdopen(its_answers, "wb"))
        finally:
            os._exit(1)
    os.close(its_requests)
    os.close(its_answers)

    def kill() -> None:
        with suppress(ChildProcessError, ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)

    return Process(os.fdopen(requests, "wb"), os.fdopen(answers, "rb"), kill)


def fresh() -> Process:
    """A new interpreter that finds the same modules as this one, out of the reach of Ctrl-C."""
    if not sys.executable or getattr(sys, "frozen", False):
        raise OSError("this program has no Python interpreter to start")
    program = f"import sys; sys.path[:] = sys.argv[1:]; from {child.__name__} import main; main()"
    process = subprocess.Popen(
        [sys.executable, "-c", program, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | dict.fromkeys(_ONE_THREAD, "1"),
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )

    def kill() -> None:
        process.kill()
        process.wait()

    assert process.stdin and process.stdout
    return Process(process.stdin, process.stdout, kill)
