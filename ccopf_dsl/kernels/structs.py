"""The structs of kernels.h and check.h, filled from Python. Each array is checked here, since C cannot."""

import ctypes
import re
import struct
from functools import cache
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

from ccopf_dsl.kernels.build import FOLDER

_CODES = {"bool": "?", "int32_t": "i4", "int64_t": "i8", "double": "f8", "Pair": "c16", "Phasor": "c16"}
_DTYPES = {name: np.dtype(code) for name, code in _CODES.items()}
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
        for name, field in fields.items():
            if field.kind == "int64_t" and not field.is_pointer:
                self._counts[name] = values[name]
            elif isinstance(values[name], Struct):
                self._counts |= values[name]._counts
        self._pack({name: self._word(name, field) for name, field in fields.items()})

    def replaced(self, **arrays: Any) -> "Struct":
        """The same with other arrays in these fields. It is quicker than a new one, since only those are checked."""
        other, fields = object.__new__(Struct), _declared(self.kind)[0]
        if not all(fields[name].is_pointer and fields[name].length for name in arrays):
            raise TypeError(f"only arrays of a {self.kind} can be replaced, but got {', '.join(arrays)}")
        other.kind, other._counts, other._values = self.kind, self._counts, self._values | arrays
        other._pack(self._words | {name: other._word(name, fields[name]) for name in arrays})
        return other

    def _pack(self, words: dict[str, Any]) -> None:
        self._words, self._bytes = words, ctypes.create_string_buffer(_declared(self.kind)[1].pack(*words.values()))
        self.address = ctypes.addressof(self._bytes)

    def __reduce__(self) -> Any:
        raise TypeError("addresses mean nothing in another process")

    def _word(self, name: str, field: _Field) -> Any:
        value = self._values[name]
        if not field.is_pointer:
            return value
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
        if array.size != (length := eval(field.length, {}, self._counts)):
            raise ValueError(f"{self.kind}.{name} must have {length} entries, not {array.size}")
        # Read as unsigned, a negative index is too large as well.
        if (
            field.bound
            and length
            and array.view(f"u{array.itemsize}").max() >= (bound := eval(field.bound, {}, self._counts))
        ):
            given = f"{array.min()} to {array.max()}"
            raise ValueError(f"{self.kind}.{name} must hold indices from 0 to {bound - 1}, not {given}")
        self._values[name] = value, array
        # `from_buffer` is three times as quick as `.ctypes`, but it needs an array that can be written.
        return ctypes.addressof(_BYTE.from_buffer(array)) if length and array.flags.writeable else array.ctypes.data

    def _address_of(self, other: Any, name: str, kind: str) -> int:
        if not isinstance(other, Struct) or other.kind != kind:
            raise TypeError(f"{self.kind}.{name} must be a {kind}")
        if any(self._counts.get(key, count) != count for key, count in other._counts.items()):
            raise ValueError(f"{self.kind}.{name} has the sizes {other._counts}, which do not fit {self._counts}")
        return other.address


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
