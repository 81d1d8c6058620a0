"""Ctrl-C and the progress line of a long run."""

import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ccopf_dsl.solve.backend import Budget

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.1


@contextmanager
def budget_of(seconds: float) -> Iterator[Budget]:
    """A budget that the first Ctrl-C ends; a second one interrupts as usual. A terminal sees its progress."""
    budget = Budget(seconds)
    clear = _show_progress(budget) if sys.stderr is not None and sys.stderr.isatty() else None
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def stop(*_: object) -> None:
        budget.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    if ours:
        signal.signal(signal.SIGINT, stop)
    try:
        yield budget
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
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
