"""How much of this machine a run may use when the user does not say."""

import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_POOL_THREADS = ("concurrent.futures.thread", "multiprocessing.pool")


def cores(root: Path = Path("/")) -> int:
    """The cores that this process may run on, within its container's quota. `root` holds /proc and /sys."""
    # A worker of the user's own pool has its share of the machine already.
    target = getattr(threading.current_thread(), "_target", None)
    if is_child() or getattr(target, "__module__", "") in _POOL_THREADS or "PYTEST_XDIST_WORKER" in os.environ:
        return 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_quotas(root)])


def is_child() -> bool:
    """Whether `multiprocessing` started this process, as it does for concurrent.futures, joblib and Dask."""
    multiprocessing = sys.modules.get("multiprocessing")
    return multiprocessing is not None and multiprocessing.parent_process() is not None


def _quotas(root: Path) -> Iterator[int]:
    """The CPU quota, in whole cores, of each Linux control group that this process is in or under."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text(errors="replace").splitlines()]
    except OSError:
        return
    for _, controllers, path in groups:
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 1 names its controllers, and version 2 does not. A container may see its own group as the root.
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for group in (own := Path(path.lstrip("/")), *own.parents):
            for mount in {controllers, controllers and "cpu"}:
                folder = root / "sys/fs/cgroup" / mount / group
                with suppress(OSError, ValueError):  # A group without a quota has no such file, or says "max" or -1.
                    quota, period = map(int, " ".join((folder / name).read_text() for name in files).split())
                    if quota > 0:
                        yield math.ceil(quota / period)
