"""A .raw or .rawx file with some fields changed or lines added, and every other byte as it was."""

import re
from collections import defaultdict

from ccopf_dsl.files.psse.rawx import Row, Table, items
from ccopf_dsl.files.psse.records import File, Record, field_spans, with_commas
from ccopf_dsl.files.text import FilePath, read_exactly

_LINE_END = re.compile(r"(\r\r\n|\r\n|\r|\n)")


class Copy:
    """`set` takes the records of `file`."""

    def __init__(self, path: FilePath, text: str | None = None) -> None:
        text, self._encoding = read_exactly(path) if text is None else (text, "utf-8")
        body = text.lstrip("\ufeff").rstrip("\0\x1a")
        self._before, _, self._after = text.partition(body)
        pieces = _LINE_END.split(body)
        self.file, self._ends = File(path, pieces[::2]), [*pieces[1::2], ""]
        self._lines: dict[Record, dict[int, str]] = defaultdict(dict)
        self._tables: dict[Table, dict[int, dict[str, str]]] = defaultdict(lambda: defaultdict(dict))
        self.inserted: dict[int, list[str]] = defaultdict(list)
        """New lines of a .raw file, by the number of the line that they go before."""

    def set(self, record: Record, field: str, value: float, decimals: int = 8) -> None:
        """With no `decimals` it is a whole number. A field that this version of the format lacks is not set."""
        text = f"{round(value, decimals) + 0.0:.{decimals}f}"
        text = re.sub(r"(?<=\d)0+$", "", text) if decimals else text
        if isinstance(record, Row):
            self._tables[record.table][record.start][record.column(field)] = text
        elif field in record.layout:
            self._lines[record][record.layout[field]] = text

    def lines(self) -> list[str]:
        lines = list(self.file.lines)
        for record, values in self._lines.items():
            lines[record.line - 1] = _line(lines[record.line - 1], len(record.fields), values)
        if not self._tables:
            return [line for k, own in enumerate(lines, 1) for line in (*self.inserted.get(k, ()), own)]
        text = "\n".join(lines)
        return _replaced(
            text, [edit for table, rows in self._tables.items() for edit in _rows(text, table, rows)]
        ).split("\n")

    def content(self) -> bytes:
        ends = [end for k, own in enumerate(self._ends, 1) for end in (*self._ends[:1] * len(self.inserted[k]), own)]
        body = "".join(line + end for line, end in zip(self.lines(), ends, strict=True))
        return (self._before + body + self._after).encode(self._encoding, "surrogateescape")


def _line(text: str, count: int, values: dict[int, str]) -> str:
    """Fields that the line leaves out stay empty, and so keep their defaults."""
    spans, separator = field_spans(text)[: max(count, 1)], "," if with_commas(text) == text else ";"
    count = len(spans)
    edits = [(*spans[position], value) for position, value in values.items() if position < count]
    added = "".join(separator + values.get(position, "") for position in range(count, max(values) + 1))
    return _replaced(text, [*edits, (spans[-1][1], spans[-1][1], added)])


def _rows(text: str, table: Table, changes: dict[int, dict[str, str]]) -> list[tuple[int, int, str]]:
    """A field that the table lacks is added to it, with null, the default, in the other rows."""
    names = [name.strip().lower() for name in table.names]
    new = [name for name in dict.fromkeys(name for row in changes.values() for name in row) if name not in names]
    end = list(items(text, table.start))[-1].end
    edits, names = [(end, end, "".join(f', "{name}"' for name in new))], names + new
    for start in (row.start for row in table.rows if new or row.start in changes):
        cells, values = list(items(text, start)), changes.get(start, {})
        edits += [
            (cell.start, cell.end, values[name]) for cell, name in zip(cells, names, strict=False) if name in values
        ]
        if cells and (new or values.keys() & set(names[len(cells) :])):
            added = "".join(f", {values.get(name, 'null')}" for name in names[len(cells) :])
            edits.append((cells[-1].end, cells[-1].end, added))
    return edits


def _replaced(text: str, edits: list[tuple[int, int, str]]) -> str:
    pieces, done = [], 0
    for start, end, new in sorted(edits):
        pieces += [text[done:start], new]
        done = end
    return "".join(pieces) + text[done:]
