"""Whether this process may fork. A lock that another thread holds would stay locked for ever in the child."""

import os
import signal
import sys
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path


def may_fork() -> bool:
    if sys.platform != "linux" or threading.active_count() > 1:
        return False
    try:
        if _threads() > 1:
            _stop_fork_safe_threads()
        # The kernel lists a thread for a moment after it has been joined.
        for _ in range(20):
            if _threads() == 1:
                return True
            time.sleep(0.001)
    except OSError:
        return False
    return False


def _threads() -> int:
    """Counts the threads of native libraries too, which `threading` does not know."""
    return len(list(Path("/proc/self/task").iterdir()))


def _stop_fork_safe_threads() -> None:
    """A fork that exits at once makes OpenBLAS end its threads, which are harmless. Any that remain are a risk.

    OpenBLAS's threads cannot simply be subtracted, since it reports their limit and not how many are alive.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        child = os.fork()
    if child == 0:
        os._exit(0)
    with suppress(ChildProcessError, ProcessLookupError):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
