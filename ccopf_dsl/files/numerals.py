"""Columns of numbers as people write them: with a decimal point or comma, and with or without a mark for thousands.

In a column of MW, the text 1.250 or 1,250 may mean 1.25 or 1250. Other text in the column, or else in the file,
decides: beside 0,62 the point marks thousands. Where nothing decides, the mark is decimal, with a notice unless it is a
point between commas. It is an error if the separator, or a neighbour such as 980, suggests thousands. A number in a
sheet or a DataFrame is always itself.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ccopf_dsl.files.lists.rows import Numeral

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^{mark}\d]\d*)?") for mark in ",."}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([,.])\d{3}")
_OTHER = {",": ".", ".": ","}
# The decimal mark that programs write with each separator of columns.
_USUAL = {",": ".", ";": ","}


class Numbers(NamedTuple):
    values: list[float | None]
    """None where a cell is no number."""
    faults: list[tuple[int, str]]
    notices: list[str]


def decimal_mark(cells: Sequence[str]) -> str:
    """The mark that some text shows to be decimal, as "0,62" does and "1,250" does not; empty if both or none do."""
    shown = {
        _OTHER[mark] if _GROUPED[mark].fullmatch(cell) else mark
        for cell in map(_plain, cells)
        if not isinstance(cell, Numeral) and not _EITHER.fullmatch(cell)
        for mark in ",."
        if mark in cell
    }
    return shown.pop() if len(shown) == 1 else ""


def read_numbers(cells: Sequence[str], decimal: str, separator: str, *, factors: bool) -> Numbers:
    """`decimal` is the mark that the whole table shows, if any. `factors` may be percentages, and have no thousands."""
    cells = list(map(_plain, cells))
    decimal = "" if factors else decimal_mark(cells) or decimal
    values = [_number(cell, decimal, percent=factors) for cell in cells]
    unclear = [k for k, cell in enumerate(cells) if not isinstance(cell, Numeral) and _EITHER.fullmatch(cell)]
    if decimal or factors or not unclear:
        return Numbers(values, [], [])
    # Beside 980, the cell 1.020 is more likely 1020. So is a mark that programs do not write with this separator.
    hundreds = any(re.fullmatch(r"[-+]?[1-9]\d\d(?:\.0)?", cell) for cell in cells)
    notices = []
    for k in unclear:
        cell, mark, usual = cells[k], cells[k][-4], _USUAL.get(separator)
        small, large = cell.replace(mark, "."), cell.replace(mark, "")
        ordinary = mark == usual == "."
        if usual == _OTHER[mark] or (hundreds and (cell.endswith("0") or not ordinary)):
            way_out = f"write {large}, or add a digit, as in {cell}0"
            return Numbers(values, [(k, f"{cell} may be {float(small):g} or {large}; {way_out}")], [])
        notices += [f"{cell} is read as {small}; write thousands without a mark"] * (not ordinary)
    return Numbers(values, [], notices[:1])


def _plain(cell: str) -> str:
    """Blanks and apostrophes can only mark thousands."""
    return cell if isinstance(cell, Numeral) else re.sub(r"(?<=\d)[ '’](?=\d{3})", "", cell).replace("−", "-")


def _number(text: str, decimal: str, *, percent: bool) -> float | None:
    if isinstance(text, Numeral):
        return float(text)
    scale = 100 if percent and text.endswith("%") else 1
    text = text.rstrip("% ") if percent else text
    if "," in text and "." in text:
        decimal = max(",.", key=text.rfind)
    if decimal and _GROUPED[_OTHER[decimal]].fullmatch(text):
        text = text.replace(_OTHER[decimal], "")
    text = text.replace(",", ".")
    return float(text) / scale if _NUMBER.fullmatch(text) else None
