"""The inner loops that are written in C, and the way to call them."""

import ctypes
import sys
from functools import cache
from pathlib import Path

from ccopf_dsl.errors import BackendError
from ccopf_dsl.kernels.build import FOLDER, ZIG, compiled_into, library_name
from ccopf_dsl.kernels.structs import Struct

__all__ = ["Struct", "call", "call_in_lanes", "lanes"]

_TAKES = {
    "adjoints": "Adjoints",
    "branch_slopes": "Slopes",
    "check_circuit": "CircuitStates",
    "check_islands": "Search",
    "fill": "Graph",
    "islands": "Branches",
    "ldl_factor": "Matrix",
    "ldl_solve": "RightSide",
    "least_excess": "LeastExcess",
    "power_flows": "Flows",
}
_OUT_OF_MEMORY = 1


def call(name: str, argument: Struct, suffix: str = "") -> None:
    """Runs a kernel. The GIL is released, so other threads run meanwhile."""
    if argument.kind != _TAKES[name]:
        raise TypeError(f"{name} takes a {_TAKES[name]}, not a {argument.kind}")
    if status := getattr(_library(), name + suffix)(ctypes.c_void_p(argument.address)):
        raise MemoryError(name) if status == _OUT_OF_MEMORY else ValueError(f"{name}: the arrays contradict each other")


def call_in_lanes(name: str, argument: Struct, count: int) -> None:
    """Runs a vectorised kernel on `count` states.

    Every width of vector gives the same answer, so a few states get a narrow one, which is quicker for them.
    """
    call(name, argument, f"_{min(lanes(), 2 if count <= 2 else 4 if count <= 4 else 8)}")


@cache
def lanes() -> int:
    """How many states this processor takes at once: 8 with AVX-512, 4 with AVX2, and otherwise 2."""
    return _library().most_lanes()


@cache
def _library() -> ctypes.CDLL:
    """Loads the compiled library. pip builds it, so only a checkout whose C files have changed has to compile here."""
    # Python that is started inside a clone imports the clone, but pip put the library beside the installed copy.
    name, folders = library_name(), [FOLDER, *(Path(entry, "ccopf_dsl", "kernels") for entry in sys.path)]
    path = next((folder / name for folder in folders if (folder / name).exists()), None)
    try:
        return ctypes.CDLL(str(path or compiled_into(FOLDER)))
    except OSError as error:
        raise BackendError(
            f'the compiled power flow is missing ({error}); in the clone, run: pip install . "{ZIG}"'
        ) from None
