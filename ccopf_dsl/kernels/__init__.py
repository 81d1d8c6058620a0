"""The inner loops that are written in C, and the way to call them."""

import ctypes
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ccopf_dsl.errors import BackendError
from ccopf_dsl.kernels.build import FOLDER, ZIG, compiled_into, library_name


class Struct:
    """A C struct of 64-bit counts and of arrays, in the order given. It keeps the arrays alive. None is a null."""

    def __init__(self, **fields: Any) -> None:
        self._fields = fields
        self.words = np.array([_word(value) for value in fields.values()], np.uint64)

    def __reduce__(self) -> Any:
        raise TypeError("addresses mean nothing in another process")


def call(name: str, *arguments: Struct | np.ndarray[Any, Any] | None) -> None:
    """Other threads run meanwhile."""
    function = getattr(_library(), name)
    function.restype = ctypes.c_bool
    if not function(*(ctypes.c_void_p(_word(one.words if isinstance(one, Struct) else one)) for one in arguments)):
        raise MemoryError(name)


def _word(value: Any) -> int:
    if not isinstance(value, np.ndarray):
        return value or 0
    assert value.flags.c_contiguous
    return value.__array_interface__["data"][0]


@cache
def _library() -> ctypes.CDLL:
    """pip builds it on installing. Only a checkout whose sources have changed since has to do so here."""
    # Python that starts in a clone imports the clone, while pip put the library with its own copy.
    name, folders = library_name(), [FOLDER, *(Path(entry, "ccopf_dsl", "kernels") for entry in sys.path)]
    path = next((folder / name for folder in folders if (folder / name).exists()), None)
    try:
        return ctypes.CDLL(str(path or compiled_into(FOLDER)))
    except OSError as error:
        raise BackendError(
            f'the compiled power flow is missing ({error}); in the clone, run: pip install . "{ZIG}"'
        ) from None
