"""Notices that hold for many elements, said once."""

from collections import defaultdict

_MOST_NAMED = 5


class Remarks:
    def __init__(self) -> None:
        self._places: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, remark: str, place: str) -> None:
        self._places[remark][place] = None

    @property
    def notices(self) -> list[str]:
        """Each remark, with the first few elements or lines that it is about."""
        return [f"{remark} ({_listed(list(places))})" for remark, places in self._places.items()]


def _listed(places: list[str]) -> str:
    more = len(places) - _MOST_NAMED
    return ", ".join(places[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
