"""Memory for large studies: a cache that stays small, and a pause for the garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")

_MOST_BUSES = 2_000_000


class Cache(dict[K, V]):
    """For values that hold arrays over so many `buses`. It starts afresh when it is full.

    Threads may share it, since the worst that can happen is that two of them work out the same value.
    """

    def __init__(self, buses: int) -> None:
        self._most = _MOST_BUSES // max(buses, 200)

    def keep(self, key: K, value: V) -> V:
        if len(self) >= self._most:
            self.clear()
        return self.setdefault(key, value)


@contextmanager
def no_collection(*, lasting: bool = False) -> Iterator[None]:
    """For making many objects that all stay alive. The garbage collector would scan them again and again, in vain.

    `lasting` objects, such as modules, go straight to its oldest generation, which it seldom scans.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if lasting and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        if was_on:
            gc.enable()
