"""A cache for what many states share, whose memory does not grow with their number."""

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
