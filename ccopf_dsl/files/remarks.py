"""Notices that hold for many elements, said once."""

from collections import defaultdict

from ccopf_dsl.describe.values import listed

_MOST_NAMED = 5


class Remarks:
    def __init__(self) -> None:
        self._places: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, remark: str, place: str) -> None:
        self._places[remark][place] = None

    @property
    def notices(self) -> list[str]:
        """Each remark, with the first few elements or lines that it is about."""
        return [f"{remark} ({listed(list(places), _MOST_NAMED)})" for remark, places in self._places.items()]
