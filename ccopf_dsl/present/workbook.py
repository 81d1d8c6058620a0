"""Tidy tables as the sheets of one .xlsx workbook."""

import io
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import chain, count, islice
from typing import Any

import numpy as np
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from ccopf_dsl.present.layout import plain
from ccopf_dsl.present.rows import Rows, headings

MOST_ROWS, MOST_CHARACTERS, _MOST_DIGITS = 1_048_575, 32_767, 15
"""Excel's limits, for a sheet below its header and for a cell."""
_CUT = " ... (cut short; the CSV tables hold it all)"
# Excel reads _x0041_ as the letter A, and XML cannot hold the last two characters at all.
_ESCAPED = re.compile("_(?=x[0-9A-Fa-f]{4}_)|[\ufffe\uffff]")


def workbook(tables: Iterable[tuple[str, Rows, Mapping[str, str]]]) -> bytes:
    """A sheet for each table, given with its name and its columns' units. A long one goes on in "name 2"."""
    book = Workbook(write_only=True)
    for name, table, units in tables:
        rows = iter(table.rows)
        for part in count(1):
            first = list(islice(rows, min(200, MOST_ROWS)))
            if part > 1 and not first:
                break
            sheet = book.create_sheet(name if part == 1 else f"{name} {part}")
            _fill(sheet, headings(table, units), first, islice(rows, MOST_ROWS - len(first)))
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def _fill(sheet: Any, header: list[str], first: list[Any], rest: Iterator[Any]) -> None:
    sheet.freeze_panes = "A2"
    for k, column in enumerate(zip(header, *first, strict=False), 1):
        longest = max(len(text) for text in column if isinstance(text, str))
        sheet.column_dimensions[get_column_letter(k)].width = min(max(longest + 4, 12), 100)
    titles = [WriteOnlyCell(sheet, _fitted(name)) for name in header]
    for cell in titles:
        cell.data_type, cell.font = "s", Font(bold=True)
    sheet.append(titles)
    last = 1
    for row in chain(first, rest):
        sheet.append([_cell(sheet, value) for value in row])
        last += 1
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(header))}{last}"


def _cell(sheet: Any, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value + 0.0 if value - value == 0 else None  # No value and no limit are both an empty cell.
    if value is None or (isinstance(value, int) and abs(value) < 10**_MOST_DIGITS):
        return value
    text = " ".join(map(str, value)) if isinstance(value, tuple) else str(value)
    if (text := _fitted(text))[:1].isalpha() or not text:
        return text or None
    # openpyxl would store "=1+1" as a formula, and "#N/A" as an error. The prefix keeps it text when it is edited.
    cell = WriteOnlyCell(sheet, text)
    cell.data_type, cell.quotePrefix = "s", True
    return cell


@lru_cache(maxsize=4096)
def _fitted(text: str) -> str:
    text = _ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", plain(text))
    return text if len(text) <= MOST_CHARACTERS else text[: MOST_CHARACTERS - len(_CUT)] + _CUT
