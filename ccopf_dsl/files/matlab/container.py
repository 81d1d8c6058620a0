"""The variables of a `.mat` file, in the format of MATLAB 5 to 7. Every length is checked before it is used."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ccopf_dsl.errors import InputError
from ccopf_dsl.files.matlab.octave import MARK, TextReader
from ccopf_dsl.files.matlab.scanner import Excess
from ccopf_dsl.files.matlab.syntax import MOST_DEPTH
from ccopf_dsl.files.matlab.tally import Tally
from ccopf_dsl.files.text import MOST_BYTES, FilePath, read_bytes

_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TEXT_TYPES = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_COMPRESSED = 15
_CELL, _STRUCT, _CHAR, _NUMERIC, _OPAQUE = 1, 2, 4, range(6, 16), 17
_COMPLEX = 0x800
_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}

_Elements = Iterator[tuple[int, memoryview]]


def read_variables(path: FilePath) -> dict[str, Any]:
    """Values that a case does not need (objects, sparse matrices, arrays of structs) become empty structs."""
    data = read_bytes(path)
    if data[124:128] not in _ORDERS and not data.startswith(MARK):
        kind = "a version 7.3 (HDF5) file" if data.startswith(b"MATLAB 7.3") else "not a MAT-file of version 5 to 7"
        raise InputError(f"{path}: this is {kind}; save it again with save('case.mat', 'mpc', '-v7')")
    try:
        if data.startswith(MARK):
            return TextReader(data).variables()
        return dict(_Reader(_ORDERS[data[124:128]]).variables(memoryview(data)[128:]))
    except Excess as excess:
        raise InputError(f"{path}: {excess}") from None
    except (LookupError, OverflowError, ValueError, struct.error, zlib.error):
        raise InputError(f"{path}: the file is damaged or cut short; copy or save it again") from None


class _Reader:
    def __init__(self, order: str) -> None:
        self._order = order
        self._room, self._count = MOST_BYTES, Tally().count

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, content in self._elements(data):
            name, value = self._array(
                _next(self._elements(self._unpack(content)))[1] if kind == _COMPRESSED else content
            )
            if name:
                yield name, value

    def _unpack(self, content: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        data = stream.decompress(content, self._room + 1)
        self._room -= len(data)
        if self._room < 0:
            raise Excess(f"the file unpacks to more than the limit of {MOST_BYTES >> 20} MB")
        if not stream.eof:
            raise ValueError
        return memoryview(data)

    def _elements(self, data: memoryview) -> _Elements:
        start = 0
        while start < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, start)
            if kind >> 16:  # Up to four bytes share their tag's eight.
                kind, size, first, start = kind & 0xFFFF, kind >> 16, start + 4, start + 8
            else:
                first, start = start + 8, start + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if first + size > len(data):
                raise ValueError
            yield kind, data[first : first + size]

    def _array(self, data: memoryview, depth: int = 0) -> tuple[str, Any]:
        self._count(arrays=1, depth=depth)
        if not data:
            return "", np.zeros((0, 0))
        parts = self._elements(data)
        flags = int(self._numeric(parts)[0])
        kind = flags & 0xFF
        shape = () if kind == _OPAQUE else tuple(map(int, self._numeric(parts)[:MOST_DEPTH]))
        name = bytes(_next(parts)[1]).decode("latin-1")
        if len(shape) != 2 or min(shape) < 0:
            return name, {}
        if kind in _NUMERIC:
            matrix = self._numeric(parts).astype(float)
            if flags & _COMPLEX:
                matrix = np.column_stack([matrix, self._numeric(parts)]).view(complex)
            return name, matrix.reshape(shape, order="F") if math.prod(shape) else np.zeros((0, 0))
        if kind == _CHAR:
            return name, self._text(parts, rows=shape[0]) if math.prod(shape) else ""
        if kind == _CELL:
            return name, self._cells(parts, shape, depth)
        return name, self._struct(parts, depth) if kind == _STRUCT and shape == (1, 1) else {}

    def _numeric(self, parts: _Elements) -> Any:
        kind, content = _next(parts)
        numbers = np.frombuffer(content, self._order + _NUMBER_TYPES[kind])
        self._count(numbers=numbers.size)
        return numbers

    def _text(self, parts: _Elements, rows: int) -> Any:
        kind, content = _next(parts)
        encoding = _TEXT_TYPES[kind]
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self._order == "<" else "-be"
        text = bytes(content).decode(encoding, "replace")
        if rows == 1:
            return text
        self._count(arrays=rows)
        return np.array([text[row::rows].rstrip() for row in range(rows)], dtype=object)[:, None]

    def _cells(self, parts: _Elements, shape: tuple[int, ...], depth: int) -> Any:
        cells = np.fromiter((self._array(_next(parts)[1], depth + 1)[1] for _ in range(math.prod(shape))), object)
        return cells.reshape(shape, order="F") if cells.size else np.zeros((0, 0))

    def _struct(self, parts: _Elements, depth: int) -> dict[str, Any]:
        width, names = int(self._numeric(parts)[0]), _next(parts)[1]
        fields = (bytes(names[start : start + width]).partition(b"\0")[0] for start in range(0, len(names), width or 1))
        return {field.decode("latin-1"): self._array(_next(parts)[1], depth + 1)[1] for field in fields}


def _next(parts: _Elements) -> tuple[int, memoryview]:
    for part in parts:
        return part
    raise ValueError
