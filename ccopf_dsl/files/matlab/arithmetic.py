"""What operators, functions and subscripts do to matrices. Every result's size is checked before it is made."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ccopf_dsl.files.matlab.scanner import MOST_NUMBERS, Excess, Refusal

Matrix: TypeAlias = NDArray[Any]
Subscript: TypeAlias = Matrix | None
"""None stands for a lone colon."""

CONSTANTS = {"pi": math.pi, "eps": math.ulp(1), "true": True, "false": False}
CONSTANTS |= {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}

_OPERATORS: dict[str, Any] = {
    **{"+": np.add, "-": np.subtract},
    **dict.fromkeys(("*", ".*"), np.multiply),
    **dict.fromkeys(("/", "./"), np.divide),
    **dict.fromkeys(("^", ".^"), np.power),
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal},
    **dict.fromkeys(("~=", "!="), np.not_equal),
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
}


def scalar(value: float) -> Matrix:
    return np.array([[value]], dtype=bool if isinstance(value, bool) else float)


def numeric(value: object) -> Matrix:
    if not isinstance(value, np.ndarray) or value.dtype == object:
        raise Refusal("text, a cell array or a struct stands where numbers belong")
    return value.astype(float, copy=False)


def need_room(*shape: float) -> None:
    if not math.prod(max(size, 1) for size in shape) <= MOST_NUMBERS:
        raise Excess(f"a matrix would pass the limit of {MOST_NUMBERS:,} numbers")


def unary(operator: str, value: object) -> Matrix:
    matrix = numeric(value)
    result: Matrix = -matrix if operator == "-" else +matrix if operator == "+" else matrix == 0
    return result


def binary(operator: str, left: object, right: object) -> Matrix:
    if "'" in operator:
        return left.T if isinstance(left, np.ndarray) else numeric(left)
    a, b = numeric(left), numeric(right)
    if operator == "*" and a.size != 1 != b.size and a.shape[1] == b.shape[0] == 1:
        operator = ".*"  # A column times a row repeats the row, as in ones(5, 1) * [2 0 0 2 1 0].
    if {"*": a.size != 1 != b.size, "/": b.size != 1, "^": a.size != 1 or b.size != 1}.get(operator):
        raise Refusal(f"matrix algebra is not read; write .{operator} to work cell by cell")
    return _cellwise(_OPERATORS[operator], a, b)


def _cellwise(function: Callable[..., Any], *operands: Matrix) -> Matrix:
    try:
        need_room(*np.broadcast_shapes(*(operand.shape for operand in operands)))
    except ValueError:
        raise Refusal(f"the sizes {' and '.join(map(_size, operands))} do not agree") from None
    with np.errstate(all="ignore"):
        result: Matrix = function(*operands)
    return result


def _size(matrix: Matrix) -> str:
    return "×".join(map(str, matrix.shape))


def _one(value: object) -> float:
    matrix = numeric(value)
    if matrix.size != 1 or math.isnan(matrix.item()):
        raise Refusal("a size or an end of a range is not one number")
    return float(matrix.item())


def span(bounds: Sequence[object]) -> Matrix:
    """The row `first:last` or `first:step:last`."""
    if len(bounds) > 3:
        raise Refusal("a range has more than two colons")
    first, step, last = _one(bounds[0]), _one(bounds[1]) if len(bounds) == 3 else 1, _one(bounds[-1])
    steps = (last - first) / step if step else -1
    need_room(steps)
    with np.errstate(all="ignore"):
        return first + step * np.arange(math.floor(max(steps, -1) + 1e-10) + 1, dtype=float)[None, :]


def join(parts: Sequence[object], axis: int) -> Matrix | str:
    """Values side by side (axis 1) or above each other (axis 0)."""
    if len(parts) == 1 and isinstance(parts[0], str | np.ndarray):
        return parts[0]
    if axis == 1 and (texts := [part for part in parts if isinstance(part, str)]) and len(texts) == len(parts):
        need_room(sum(map(len, texts)))
        return "".join(texts)
    if axis == 0 and parts and all(isinstance(part, str) for part in parts):
        return np.array(parts, dtype=object)[:, None]
    given = [part if isinstance(part, np.ndarray) else numeric(part) for part in parts]
    blocks = [block for block in given if block.size]
    need_room(sum(block.size for block in blocks))
    if len({(block.shape[1 - axis], block.dtype == object) for block in blocks}) > 1:
        raise Refusal("the parts in brackets do not agree in size or kind")
    return np.concatenate(blocks, axis) if blocks else np.zeros((0, 0))


def _positions(subscript: Subscript, size: int, may_grow: bool = False) -> Matrix:
    if subscript is None:
        return np.arange(size)
    wanted = np.flatnonzero(subscript.T) + 1 if subscript.dtype == bool else numeric(subscript).ravel("F")
    odd = (wanted < 1) | (wanted != np.floor(wanted)) | (wanted > (MOST_NUMBERS if may_grow else size))
    if odd.any():
        raise Refusal(f"the subscript {wanted[odd][0]:g} is not a whole number from 1 to {size}")
    return wanted.astype(np.intp) - 1


def take(matrix: Matrix, subscripts: Sequence[Subscript]) -> Matrix:
    if len(subscripts) == 2:
        rows, columns = map(_positions, subscripts, matrix.shape)
        need_room(rows.size, columns.size)
        return matrix[np.ix_(rows, columns)]
    (subscript,) = subscripts
    cells: Matrix = matrix.T.flat[_positions(subscript, matrix.size)]
    if subscript is None:
        return cells[:, None]
    if subscript.dtype != bool and (matrix.size == 1 or 1 not in matrix.shape or 1 not in subscript.shape):
        return cells.reshape(subscript.shape, order="F")
    return cells[None, :] if matrix.shape[0] == 1 else cells[:, None]


def put(matrix: Matrix, subscripts: Sequence[Subscript], value: object) -> tuple[Matrix, int]:
    """The matrix with some cells set, in place if it need not grow; and the number of cells written."""
    new = value if isinstance(value, np.ndarray) and value.dtype == matrix.dtype == object else numeric(value)
    if matrix.dtype == object and new.dtype != object:
        raise Refusal("a cell array can only be given other cells")
    original, matrix = matrix, matrix.astype(np.result_type(matrix, new), copy=False)
    if len(subscripts) == 1:
        cells = _positions(subscripts[0], matrix.size)
        if new.size not in (1, cells.size):
            raise Refusal(f"{new.size} values are assigned to {cells.size} cells")
        matrix.T.flat[cells] = new.ravel("F")
        return matrix, cells.size
    shape = matrix.shape if matrix.size else new.shape
    rows, columns = (_positions(s, size, may_grow=True) for s, size in zip(subscripts, shape, strict=True))
    need_room(rows.size, columns.size)
    if new.size != 1 and [n for n in new.shape if n != 1] != [n for n in (rows.size, columns.size) if n != 1]:
        raise Refusal(f"{_size(new)} values are assigned to {rows.size}×{columns.size} cells")
    grown = max(matrix.shape[0], rows.max(initial=-1) + 1), max(matrix.shape[1], columns.max(initial=-1) + 1)
    if grown != matrix.shape:
        need_room(*grown)
        if matrix.dtype == object:
            raise Refusal("a cell array cannot grow by assignment; list all of its cells at once")
        matrix = np.pad(matrix, [(0, after - before) for after, before in zip(grown, matrix.shape, strict=True)])
    matrix[np.ix_(rows, columns)] = new if new.size == 1 else new.reshape(rows.size, columns.size)
    return matrix, rows.size * columns.size + (0 if matrix is original else matrix.size)


def remove(matrix: Matrix, subscripts: Sequence[Subscript]) -> tuple[Matrix, Matrix]:
    """The matrix without some rows or columns, and the positions of the rows that remain."""
    if len(subscripts) != 2 or (subscripts[0] is not None and subscripts[1] is not None):
        raise Refusal("only whole rows or columns can be deleted")
    axis = 0 if subscripts[1] is None else 1
    gone, rows = _positions(subscripts[axis], matrix.shape[axis]), np.arange(len(matrix))
    return np.delete(matrix, gone, axis), rows if axis else np.delete(rows, gone)


def _counts(sizes: Sequence[Matrix]) -> tuple[int, int]:
    given = [scalar(size) for size in numeric(sizes[0]).flat] if len(sizes) == 1 and sizes[0].size == 2 else sizes
    rows, columns = max(_one(given[0]), 0), max(_one(given[-1]), 0)
    need_room(rows, columns)
    return int(rows), int(columns)


def _repeat(matrix: Matrix, *sizes: Matrix) -> Matrix:
    rows, columns = _counts(sizes)
    need_room(rows * matrix.shape[0], columns * matrix.shape[1])
    return np.tile(matrix, (rows, columns))


def _reduce(function: Callable[..., Any], matrix: Matrix, *other: Matrix) -> Matrix:
    """A ufunc down the columns (or along a row), or between two matrices."""
    if other:
        return _cellwise(function, numeric(matrix), numeric(other[0]))
    ufunc: Any = function
    if not matrix.size and ufunc.identity is None:
        return np.zeros((0, 0))
    axis = None if matrix.shape[0] == 1 or matrix.shape == (0, 0) else 0
    return _cellwise(partial(ufunc.reduce, axis=axis, keepdims=True), numeric(matrix))


def _find(matrix: Matrix) -> Matrix:
    found = np.flatnonzero(numeric(matrix).T) + 1.0
    return found[None, :] if matrix.shape[0] == 1 else found[:, None]


def _extent(matrix: Matrix, *axis: Matrix) -> Matrix:
    shape = np.array([matrix.shape], dtype=float)
    return take(shape, axis) if axis else shape


def _characters(codes: Matrix) -> str:
    points = numeric(codes).ravel()
    if not ((points >= 0) & (points < 0x110000)).all():
        raise Refusal("char is given a number that is no character")
    return points.astype("<u4").tobytes().decode("utf-32-le", "surrogatepass")


def _each(function: Callable[..., Any]) -> Callable[[Matrix], Matrix]:
    return lambda matrix: _cellwise(function, numeric(matrix))


_SAME_NAME = "sqrt sin cos tan asin acos atan exp log log10 abs sign floor ceil isinf isnan isfinite deg2rad rad2deg"
# The function, and the least and most arguments.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int, int]] = {
    **{name: (_each(getattr(np, name)), 1, 1) for name in _SAME_NAME.split()},
    "round": (_each(lambda x: np.trunc(x + np.copysign(0.5, x))), 1, 1),
    "min": (partial(_reduce, np.fmin), 1, 2),
    "max": (partial(_reduce, np.fmax), 1, 2),
    "sum": (partial(_reduce, np.add), 1, 1),
    "any": (partial(_reduce, np.logical_or), 1, 1),
    "all": (partial(_reduce, np.logical_and), 1, 1),
    "find": (_find, 1, 1),
    "size": (_extent, 1, 2),
    "length": (lambda matrix: scalar(max(matrix.shape) if matrix.size else 0), 1, 1),
    "numel": (lambda matrix: scalar(matrix.size), 1, 1),
    "isempty": (lambda matrix: scalar(not matrix.size), 1, 1),
    "zeros": (lambda *sizes: np.zeros(_counts(sizes)), 1, 2),
    "ones": (lambda *sizes: np.ones(_counts(sizes)), 1, 2),
    "repmat": (_repeat, 2, 3),
    "char": (_characters, 1, 1),
    "struct": (dict, 0, 0),
    "sparse": (lambda *_: {}, 1, 6),  # Only fields that are left out hold these, so the content is not kept.
}


def is_function(name: str) -> bool:
    return name in _FUNCTIONS


def call(name: str, arguments: Sequence[object]) -> object:
    function, least, most = _FUNCTIONS[name]
    if not least <= len(arguments) <= most:
        raise Refusal(f"{name} with {len(arguments)} arguments is not read")
    return function(*(given if isinstance(given, np.ndarray) else numeric(given) for given in arguments))
