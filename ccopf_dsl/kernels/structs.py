"""The structs of kernels.h and check.h, filled from Python. Each array is checked here, since C cannot."""

import ctypes
import re
import struct
from functools import cache, lru_cache
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

from ccopf_dsl.kernels.build import FOLDER

_CODES = {"bool": "?", "int32_t": "i4", "int64_t": "i8", "double": "f8", "Pair": "c16", "Phasor": "c16"}
_DTYPES = {name: np.dtype(code) for name, code in _CODES.items()}
_UNSIGNED: dict[int, np.dtype[Any]] = {4: np.dtype("u4"), 8: np.dtype("u8")}
_BYTE: Any = ctypes.c_char
_DECLARATION = re.compile(
    r"^ +(const )?(\w+) ([^;]+);(?: +/\* \[(.+?)\](?: < ([\w +*]+?))?(,? or NULL)?(?::| \*/))?", re.M
)


class _Field(NamedTuple):
    kind: str
    is_pointer: bool
    is_output: bool
    length: CodeType | None
    bound: CodeType | None
    optional: bool


class Struct:
    """A C struct, which keeps its arrays alive. A field that points to structs takes a Struct, or a list of them."""

    def __init__(self, kind: str, **values: Any) -> None:
        fields = _declared(kind)[0]
        if values.keys() != fields.keys():
            raise TypeError(f"{kind} takes the fields {', '.join(fields)}, but got {', '.join(values)}")
        self.kind, self._values = kind, values
        self._counts: dict[str, int] = {}
        for name in _counted(kind):
            if isinstance(value := values[name], Struct):
                self._counts |= value._counts
            elif fields[name].is_pointer:
                raise TypeError(f"{kind}.{name} must be a {fields[name].kind}")
            else:
                self._counts[name] = value
        self._sizes = _sizes(kind, tuple(self._counts.items()))
        self._pack({name: self._word(name, one) if one.is_pointer else values[name] for name, one in fields.items()})

    def replaced(self, **arrays: Any) -> "Struct":
        """The same with other arrays in these fields. It is quicker than a new one, since only those are checked."""
        other, fields = object.__new__(Struct), _declared(self.kind)[0]
        if not all(fields[name].is_pointer and fields[name].length for name in arrays):
            raise TypeError(f"only arrays of a {self.kind} can be replaced, but got {', '.join(arrays)}")
        other.__dict__ = self.__dict__ | {"_values": self._values | arrays}
        other._pack(self._words | {name: other._word(name, fields[name]) for name in arrays})
        return other

    def _pack(self, words: dict[str, Any]) -> None:
        self._words, self._bytes = words, ctypes.create_string_buffer(_declared(self.kind)[1].pack(*words.values()))
        self.address = ctypes.addressof(self._bytes)

    def __reduce__(self) -> Any:
        raise TypeError("addresses mean nothing in another process")

    def _word(self, name: str, field: _Field) -> Any:
        value, (length, bound) = self._values[name], self._sizes[name]
        if field.kind == "Pivoting":
            return ctypes.cast(value, ctypes.c_void_p).value
        if field.length is None:
            return self._address_of(value, name, field.kind)
        if value is None and field.optional:
            return 0
        if (dtype := _DTYPES.get(field.kind)) is None:
            addresses = {one: self._address_of(one, name, field.kind) for one in set(value)}
            array = np.array([addresses[one] for one in value], np.uintp)
        elif not isinstance(value, np.ndarray) or value.dtype != dtype:
            given = getattr(value, "dtype", type(value).__name__)
            raise TypeError(f"{self.kind}.{name} must be an array of {dtype}, not {given}")
        elif field.is_output and not value.flags.carray:
            raise ValueError(f"{self.kind}.{name} is written in place, so it must be contiguous and writeable")
        else:
            array = value if (flags := value.flags).c_contiguous and flags.aligned else value.copy()
        if array.size != length:
            raise ValueError(f"{self.kind}.{name} must have {length} entries, not {array.size}")
        # Read as unsigned, a negative index is too large as well.
        if field.bound and length and np.maximum.reduce(array.view(_UNSIGNED[array.itemsize]), None) >= bound:
            given = f"{array.min()} to {array.max()}"
            raise ValueError(f"{self.kind}.{name} must hold indices from 0 to {bound - 1}, not {given}")
        self._values[name] = value, array
        # `from_buffer` is three times as quick as `.ctypes`, but it needs an array that can be written.
        return ctypes.addressof(_BYTE.from_buffer(array)) if length and array.flags.writeable else array.ctypes.data

    def _address_of(self, other: Any, name: str, kind: str) -> int:
        if not isinstance(other, Struct) or other.kind != kind:
            raise TypeError(f"{self.kind}.{name} must be a {kind}")
        if any(self._counts.get(key, count) != count for key, count in other._counts.items() - self._counts.items()):
            raise ValueError(f"{self.kind}.{name} has the sizes {other._counts}, which do not fit {self._counts}")
        return other.address


@cache
def _counted(kind: str) -> list[str]:
    """The fields that lengths can refer to: counts, and single structs with counts of their own."""
    single = ((name, one) for name, one in _declared(kind)[0].items() if one.length is None)
    return [name for name, one in single if one.kind not in ("double", "bool", "Pivoting")]


@lru_cache(1024)
def _sizes(kind: str, counts: tuple[tuple[str, int], ...]) -> dict[str, tuple[int, ...]]:
    """For each field, the length that its array must have, and the bound on its indices."""
    known: dict[str, Any] = dict(counts)
    each = ((name, one.length, one.bound) for name, one in _declared(kind)[0].items())
    return {name: tuple(eval(size, known) if size else 0 for size in sizes) for name, *sizes in each}


@cache
def _declared(kind: str) -> tuple[dict[str, _Field], struct.Struct]:
    header, fields = "".join((FOLDER / name).read_text(encoding="utf-8") for name in ("kernels.h", "check.h")), {}
    (body,) = re.findall(rf"typedef struct {{\n([^}}]*)}} {kind};", header)
    for const, of, names, length, bound, optional in _DECLARATION.findall(body):
        sizes = [compile(text, "kernels.h", "eval") if text else None for text in (length, bound)]
        for name in names.split(","):
            fields[re.split(r"\W", name)[-1]] = _Field(of, "*" in name, not const, sizes[0], sizes[1], bool(optional))
    codes = ("P" if one.is_pointer else "d" if one.kind == "double" else "q" for one in fields.values())
    return fields, struct.Struct("".join(codes))
