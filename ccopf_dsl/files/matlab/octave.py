"""GNU Octave's text format, which is what `save` and MATPOWER's `savecase` put in a `.mat` file there."""

import math
import re
from typing import Any

import numpy as np

from ccopf_dsl.files.matlab.tally import Tally

MARK = b"# Created by Octave"
_START = re.compile(rb"\s*+# name: ([^\n]*+)\n# type: (?:global )?([^\n]*+)\n")
_SIZE = re.compile(rb"# (rows|columns|elements|length): ([0-9]{1,10})\n|# (ndims): [0-9]++\n([ 0-9]{0,200}+)\n")
_INNER = re.compile(rb"(?<!nnz: 0\n)# (?:length|rows): ([0-9]+)(?:\n# columns: ([0-9]+))?\s*\Z")
_PLAIN = re.compile(r"(null_)?matrix|scalar|bool( matrix)?|(float|u?int[0-9]+) (scalar|matrix)")


class TextReader:
    def __init__(self, data: bytes) -> None:
        self._data = data.replace(b"\r\n", b"\n") + b"\n"
        self._position, self._tally = self._data.index(b"\n"), Tally()

    def variables(self) -> dict[str, Any]:
        variables: dict[str, Any] = {}
        while _START.match(self._data, self._position):
            variables.update([self._variable(0)])
        if self._data[self._position :].strip():
            raise ValueError
        return variables

    def _variable(self, depth: int) -> tuple[str, Any]:
        self._tally.count(arrays=1, depth=depth)
        name, kind = (part.decode("latin-1") for part in self._take(_START).groups())
        if kind.endswith("string"):
            rows = [self._text() for _ in range(int(self._take(_SIZE)[2] or -1))]
            return name, np.array(rows, dtype=object)[:, None] if rows[1:] else "".join(rows)
        if kind == "lazy_index":  # The result of find, wrapped.
            return name, self._variable(depth + 1)[1]
        if not (kind.endswith(("struct", "cell")) or _PLAIN.fullmatch(kind)):
            self._skip(depth)
            return name, {}
        sizes: dict[bytes, list[int]] = {}
        while len(sizes) < 2 and _SIZE.match(self._data, self._position):
            size = self._take(_SIZE)
            if (size[1] or size[3]) in sizes:
                raise ValueError
            sizes[size[1] or size[3]] = list(map(int, (size[2] or size[4]).split()))
        shape = sizes.get(b"ndims") or sizes.get(b"rows", [1]) + sizes.get(b"columns", [1])
        if kind.endswith("struct"):
            fields = dict(self._variable(depth + 1) for _ in range(sizes[b"length"][0]))
            return name, fields if kind == "scalar struct" else {}
        value = self._cells(shape, depth) if kind == "cell" else self._numbers(shape, b"ndims" in sizes)
        return name, value if len(shape) == 2 else {}

    def _cells(self, shape: list[int], depth: int) -> Any:
        values = [self._variable(depth + 1)[1] for _ in range(math.prod(shape))]
        return np.fromiter(values, dtype=object).reshape(shape, order="F") if values else np.zeros((0, 0))

    def _skip(self, depth: int) -> None:
        """Pass a value that no case needs. A function handle or an object ends by counting variables of its own."""
        inner = _INNER.search(self._body()[-100:])
        for _ in range(int(inner[1]) * int(inner[2] or 1) if inner else 0):
            self._variable(depth + 1)

    def _body(self) -> bytes:
        end = self._data.find(b"\n# name: ", self._position - 1)
        body = self._data[self._position : len(self._data) if end < 0 else end]
        self._position += len(body)
        return body

    def _numbers(self, shape: list[int], by_column: bool) -> Any:
        body = self._body()
        self._tally.count(numbers=body.count(b" ") + body.count(b"\n"))
        numbers = np.fromiter((float(word[0]) for word in re.finditer(rb"\S+", body.replace(b"NA", b"NaN"))), float)
        matrix = numbers.reshape(shape, order="F" if by_column else "C")
        return matrix if matrix.size else np.zeros((0, 0))

    def _text(self) -> str:
        self._tally.count(arrays=1)
        length = int(self._take(_SIZE)[2] or 0)
        start, self._position = self._position, self._position + length + 1
        return self._data[start : start + length].decode("utf-8", "replace")

    def _take(self, pattern: re.Pattern[bytes]) -> re.Match[bytes]:
        match = pattern.match(self._data, self._position)
        if not match:
            raise ValueError
        self._position = match.end()
        return match
