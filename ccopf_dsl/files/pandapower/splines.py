"""The curves in a net's `characteristic` table, which gave a transformer's impedance by tap before pandapower 3."""

import json
import warnings
from typing import Any

import numpy as np

from ccopf_dsl.files.pandapower.source import Row, Source

_CLASSES = ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")
_KINDS = ("linear", "nearest", "nearest-up", "zero", "slinear", "quadratic", "cubic", "previous", "next", 0, 1, 2, 3, 5)


def with_spline_impedance(source: Source, row: Row) -> Row:
    """The transformer with the short-circuit voltages of its present tap."""
    columns = [c for c in map(str, row.cells) if c.startswith("vk") and c.endswith("_percent_characteristic")]
    found = {c.removesuffix("_characteristic"): _value(source, row, c) for c in columns if row.has(c)}
    if not found:
        row.fault("has tap_dependent_impedance but names no characteristic; give one, or set it to False")
    return row.changed(found)


def _value(source: Source, row: Row, column: str) -> float:
    index, position = row.number(column), row.number("tap_pos")
    if (curve := source.by_index("characteristic").get(index)) is None:
        row.fault(f"has {column} {index:g}, which is not in the characteristic table; add it")
        return 1.0
    try:
        with warnings.catch_warnings(action="ignore"):
            value = float(_at(*_attributes(curve.cells.get("object")), position))
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError):
        value = np.nan
    if np.isfinite(value):
        return value
    row.fault(f"has {column} {index:g}, which is no curve with a value at tap {position:g}; correct its points")
    return 1.0


def _attributes(curve: Any) -> tuple[str, dict[str, Any]]:
    """The name of the object's class, and its data."""
    if not isinstance(curve, dict):
        return type(curve).__name__, vars(curve)
    saved = curve["_object"]
    return curve["_class"], json.loads(saved, object_hook=_unwrapped) if isinstance(saved, str) else saved


def _unwrapped(value: dict[str, Any]) -> Any:
    """NumPy's arrays and Python's tuples are saved in a wrapper."""
    return value.get("_object", value)


def _at(kind: str, curve: dict[str, Any], position: float) -> Any:
    from scipy.interpolate import PchipInterpolator, interp1d

    if kind not in _CLASSES:
        raise TypeError(kind)
    if kind == "LogSplineCharacteristic":  # It keeps the logarithms of its points.
        points = {"x_vals": curve["_x_vals"], "y_vals": curve["_y_vals"]}
        return 10 ** _at("SplineCharacteristic", curve | points, np.log10(position))
    x, y = (np.array(curve[name], float) for name in ("x_vals", "y_vals"))
    if kind == "Characteristic":
        return np.interp(position, x, y)
    options = curve.get("kwargs", curve)
    if curve.get("interpolator_kind") == "Pchip":
        return PchipInterpolator(x, y, extrapolate=options.get("extrapolate"))(position)
    order, beyond = options.get("kind", "quadratic"), options.get("fill_value", "extrapolate")
    beyond = tuple(beyond) if isinstance(beyond, list) else beyond
    return interp1d(x, y, kind=_KINDS[_KINDS.index(order)], bounds_error=False, fill_value=beyond)(position)
