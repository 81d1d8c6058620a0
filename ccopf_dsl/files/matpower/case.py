"""The fields of a MATPOWER case, from any source, and what there is to say about them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import Factory, define

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.errors import MOST_FINDINGS, InputError
from ccopf_dsl.files.lookup import at
from ccopf_dsl.files.matpower.columns import COLUMNS, INPUT_WIDTH

MOST_ELEMENTS = 1_000_000
_LEAST_WIDTH = {"bus": 13, "gen": 10, "branch": 11, "dcline": 17}
_NOUNS = {"gen": "generator", "dcline": "DC line"}


@define
class Case:
    """`source` starts every message, and `lines` has the line of each row of a field, where there are lines."""

    source: str
    fields: Mapping[str, Any]
    lines: Mapping[str, Sequence[int]] = Factory(dict)
    findings: list[str] = Factory(list)
    notices: list[str] = Factory(list)

    def at(self, field: str, row: int, message: str) -> str:
        lines = self.lines.get(field, ())
        return at(self.source, lines[row] if row < len(lines) else None, message)

    def refuse(self, field: str, row: int, message: str) -> None:
        self.findings.append(self.at(field, row, message))
        if len(self.findings) >= MOST_FINDINGS:
            raise InputError([*self.findings, at(self.source, None, f"reading stopped after {MOST_FINDINGS} findings")])

    def refuse_rows(self, field: str, faulty: Mask, values: Floats, message: str) -> None:
        """A finding for each faulty row, with its value in the message's `{}`."""
        for row in np.flatnonzero(faulty).tolist():
            self.refuse(field, row, f"row {row + 1} of the {field} table {message.format(f'{values[row]:.15g}')}")

    def notice_rows(self, field: str, affected: Mask, message: str) -> None:
        """One notice for all the affected rows."""
        if rows := np.flatnonzero(affected).tolist():
            shown = ", ".join(str(row + 1) for row in rows[:5]) + (f" and {len(rows) - 5} more" if rows[5:] else "")
            where = f"{_NOUNS.get(field, field)} row{'s' if rows[1:] else ''} {shown}"
            self.notices.append(self.at(field, rows[0], f"{where}: {message}"))

    def matrix(self, field: str) -> Floats:
        """A table of numbers, which is empty if the case has none or it is refused."""
        given = self.fields.get(field)
        try:
            matrix = np.atleast_2d(np.asarray([] if given is None else given))
            if not matrix.size:
                return np.zeros((0, 0))
            if len(matrix) > MOST_ELEMENTS:
                self.refuse(field, 0, f"{field} passes the limit of {MOST_ELEMENTS:,} rows")
                return np.zeros((0, 0))
            if matrix.ndim == 2 and matrix.dtype.kind == "O" and all(np.isscalar(cell) for cell in matrix.flat):
                matrix = np.array(matrix.tolist())
            if matrix.ndim == 2 and matrix.dtype.kind in "biufc" and not np.iscomplex(matrix).any():
                return matrix.real.astype(float)
        except (ValueError, TypeError):
            pass
        self.refuse(field, 0, f"{field} is not a table of real numbers with rows of one length")
        return np.zeros((0, 0))

    def columns(self, field: str) -> dict[str, Floats]:
        """The input columns of a table by name, with 0 in those left out."""
        matrix, least = self.matrix(field), _LEAST_WIDTH[field]
        if 0 < matrix.shape[1] < least:
            wanted = f"{least}: {', '.join(COLUMNS[field][:least])}"
            self.refuse(field, 0, f"the {field} table has {matrix.shape[1]} columns and needs at least {wanted}")
            matrix = np.zeros((0, 0))
        # Version 1 has results where version 2 has capability curves and angle limits.
        width = least if self._is_version_1() else matrix.shape[1]
        return {
            name: matrix[:, column] if column < width and len(matrix) else np.zeros(len(matrix))
            for column, name in enumerate(COLUMNS[field][: INPUT_WIDTH[field]])
        }

    def _is_version_1(self) -> bool:
        version = self.fields.get("version")
        return str(version.item() if isinstance(version, np.ndarray) and version.size == 1 else version) in ("1", "1.0")

    def names(self, field: str, count: int) -> list[str]:
        """The first column of a cell array of names, or empty names if it does not fit."""
        given = self.fields.get(field, ())
        cells = given[:, 0] if isinstance(given, np.ndarray) and given.ndim == 2 and given.size else given
        if isinstance(given, np.ndarray) and given.shape == (1, count):
            cells = given[0]
        listed = isinstance(cells, list | tuple) or (isinstance(cells, np.ndarray) and cells.ndim > 0)
        names = list(cells) if listed else [cells]
        names = ["" if isinstance(name, np.ndarray) and not name.size else name for name in names]
        if len(names) == count and all(isinstance(name, str) for name in names):
            return list(map(str, names))
        if names:
            self.notices.append(self.at(field, 0, f"{field} is left out: it is not a list of {count} names"))
        return [""] * count
