"""Ctrl-C, SIGTERM and the progress line of a long run."""

import math
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.pools.machine import is_child

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.1
_REPEAT_SECONDS = 1.0
"""`timeout` sends SIGTERM to its command and again to the process group. Two so close together count as one."""


@contextmanager
def budget_of(seconds: float | None) -> Iterator[Budget]:
    """A budget that the first Ctrl-C or SIGTERM ends; a second raises KeyboardInterrupt. A terminal sees its progress.

    A signal that the program handles for itself is left alone.
    """
    budget, first = Budget(math.inf if seconds is None else seconds), math.inf
    clear = _show_progress(budget) if sys.stderr is not None and sys.stderr.isatty() else None
    defaults: dict[int, Any] = {signal.SIGINT: signal.default_int_handler}
    # A pool ends its workers with SIGTERM, and would wait for ever for one that lived on.
    if not is_child():
        defaults[signal.SIGTERM] = signal.SIG_DFL
    in_main = threading.current_thread() is threading.main_thread()
    ours = [number for number, default in defaults.items() if in_main and signal.getsignal(number) is default]

    def stop(number: int, _: object) -> None:
        nonlocal first
        now = time.monotonic()
        if now - first >= (_REPEAT_SECONDS if number == signal.SIGTERM else 0):
            raise KeyboardInterrupt
        budget.interrupted, first = True, min(first, now)

    for number in ours:
        signal.signal(number, stop)
    try:
        yield budget
    finally:
        for number in ours:
            signal.signal(number, defaults[number])
        if clear:
            clear()


def _show_progress(budget: Budget) -> Callable[[], None]:
    drawn = 0.0

    def draw(message: str) -> None:
        nonlocal drawn
        if budget.elapsed() > _QUIET_SECONDS and time.perf_counter() - drawn > _REDRAW_SECONDS:
            drawn = time.perf_counter()
            line = f"{budget.elapsed():5.0f} s  {'stopping; ' * budget.interrupted}{message}"
            print(f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}", end="", file=sys.stderr, flush=True)

    budget.report = draw
    return lambda: print("\r\x1b[K" if drawn else "", end="", file=sys.stderr, flush=True)
