"""Outage lists in Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.errors import InputError, notify
from ccopf_dsl.files.lists.rows import MOST_ROWS, NO_HEADER, Row, cell_text, find_header, read_rows
from ccopf_dsl.files.text import FilePath, briefly, read_bytes, shorten

MOST_UNPACKED = 64 * 2**20
MOST_CELLS = 5_000_000
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})([0-9]{1,7}):\1([0-9]{1,7})"')


def read_sheets(path: FilePath) -> dict[str, list[Row]]:
    data = read_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, which hold no data.
            return _Workbook(path, data).sheets()
    except InputError:
        raise
    except Exception:  # zipfile, the XML parser and openpyxl raise errors of every kind on a damaged file.
        cause = "this is not an .xlsx workbook, or it is damaged or has a password"
        raise InputError(f"{path}: {cause}; save it again as .xlsx or .csv") from None


def read_xlsx(path: FilePath, network: Network, *, skip_invalid: bool = False) -> tuple[Outage, ...]:
    sheets = read_sheets(path)
    lists = [title for title, rows in sheets.items() if find_header(rows)[0]]
    if not lists:
        raise InputError(f"{path}: {NO_HEADER}")
    outages = read_rows(_place(path, lists[0]), sheets[lists[0]], network, unit="row", skip=skip_invalid)
    if unread := [title for title, rows in sheets.items() if rows and title != lists[0]]:
        message = f"{path}: only sheet {shorten(lists[0])} is read, and not {shorten(', '.join(unread), 200)}"
        notify(briefly(path, message))
    return outages


def _place(path: FilePath, title: str) -> str:
    return f"{path}, sheet {shorten(title)}"


class _Workbook:
    def __init__(self, path: FilePath, data: bytes) -> None:
        self._path, self._data, self._cells = path, data, 0
        self._archive = zipfile.ZipFile(io.BytesIO(data))
        # zipfile never yields more than the size that a member declares.
        if sum(member.file_size for member in self._archive.infolist()) > MOST_UNPACKED:
            raise InputError(f"{path}: the workbook unpacks to more than the limit of {MOST_UNPACKED >> 20} MB")

    def sheets(self) -> dict[str, list[Row]]:
        """The rows that are not empty, by sheet, with hidden sheets last."""
        from openpyxl import load_workbook

        values, formulas = (
            load_workbook(io.BytesIO(self._data), read_only=True, data_only=saved, keep_links=False).worksheets
            for saved in (True, False)
        )
        pairs = sorted(zip(values, formulas, strict=True), key=lambda pair: pair[0].sheet_state != "visible")
        return {sheet.title: self._unmerged(sheet, dict(self._rows(sheet, typed))) for sheet, typed in pairs}

    def _rows(self, values: Any, formulas: Any) -> Iterator[Row]:
        values.reset_dimensions()  # Some programs declare too few rows.
        formulas.reset_dimensions()
        for number, (saved, typed) in enumerate(zip(values.iter_rows(), formulas.values, strict=True), 1):
            self._count(len(saved) + MOST_CELLS // MOST_ROWS)
            if any(cells := list(map(_text, saved, typed))):
                yield number, cells

    def _unmerged(self, sheet: Any, rows: dict[int, list[str]]) -> list[Row]:
        """A name merged down over several rows is the name in each of them."""
        from openpyxl.utils import column_index_from_string

        # In read-only mode, which bounds the memory, openpyxl does not list merged cells.
        for letters, first, last in _MERGED_DOWN.findall(self._archive.read(sheet._worksheet_path)):
            column, top = column_index_from_string(letters.decode()) - 1, rows.get(int(first), [])
            for number in range(int(first) + 1, int(last) + 1):
                self._count(column + 1)
                if number in rows and column < len(top):
                    rows[number] += [""] * (column + 1 - len(rows[number]))
                    rows[number][column] = top[column]
        return list(rows.items())

    def _count(self, cells: int) -> None:
        self._cells += cells
        if self._cells > MOST_CELLS:
            raise InputError(f"{self._path}: the workbook passes the limit of {MOST_CELLS:,} cells")


def _text(cell: Any, typed: Any) -> str:
    """A formula counts by its saved result. One without a result stays as typed, so that it is not missed."""
    value = typed if cell.value is None and cell.data_type not in ("s", "str") else cell.value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else cell_text(value)
