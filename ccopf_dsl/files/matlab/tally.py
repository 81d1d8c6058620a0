"""The limits on what a `.mat` file holds."""

from ccopf_dsl.files.matlab.scanner import MOST_NUMBERS, Excess
from ccopf_dsl.files.matlab.syntax import MOST_DEPTH

MOST_ARRAYS = 1_000_000


class Tally:
    def __init__(self) -> None:
        self._arrays = self._numbers = 0

    def count(self, arrays: int = 0, numbers: int = 0, depth: int = 0) -> None:
        self._arrays += arrays
        self._numbers += numbers
        if depth > MOST_DEPTH:
            raise Excess(f"structs and cells are nested past the limit of {MOST_DEPTH} levels")
        if self._arrays > MOST_ARRAYS or self._numbers > MOST_NUMBERS:
            raise Excess(f"the file passes the limit of {MOST_ARRAYS:,} arrays or {MOST_NUMBERS:,} numbers")
