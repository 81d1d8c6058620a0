"""The struct `mpc.ccopf`, which holds what MATPOWER's tables cannot, so that a written case reads back equal.

    rows                   the length of each table when it was written
    labels.TABLE.FIELD     a column of ids, circuits or units
    exact.TABLE.FIELD      rows of (row, what the table reads as, the network's own value)

A bus's `loads` are one row of cells: for each load its id, section, whether it is embedded, and its six parts.
An exact value applies only while the table still reads as it did, so an edit to the tables wins.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ccopf_dsl.describe.costs import PiecewiseLinear, Polynomial, PVBattery, Thermal
from ccopf_dsl.describe.elements import Bus, Capability
from ccopf_dsl.describe.loads import ACTIVE, REACTIVE, Load, totals
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.ratings import as_pairs
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.matpower.case import Case
from ccopf_dsl.files.matpower.columns import NETWORK_TABLE
from ccopf_dsl.files.matpower.elements import KINDS, Fields
from ccopf_dsl.files.text import shorten

_LABELS = ("id", "circuit", "unit")
_BUS_FIELDS = ("bus", "from_bus", "to_bus")
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (Thermal, PVBattery, Capability)}
_LOAD_FIELDS = ("id", "section", "embedded", *ACTIVE, *REACTIVE)
_WAY_OUT = "write the case again, or delete the lines that set mpc.ccopf"


def extras_of(network: Network, read: Mapping[str, Fields]) -> dict[str, Any]:
    """What turns the fields `read` from the written tables into the network's own. Empty if they are."""
    extras: dict[str, Any] = {}
    for table, fields in read.items():
        own = getattr(network.tables, NETWORK_TABLE[table])
        for field in attrs.fields(KINDS[table]):
            values, found = own.values(field.name), fields.get(field.name, [field.default] * len(own))
            if field.name in (*_BUS_FIELDS, "name") or values == found:
                continue
            if field.name in _LABELS:
                part, rows = "labels", [[_encode(value)] for value in values]
            else:
                pairs = enumerate(zip(found, values, strict=True), 1)
                part, rows = "exact", [[row, _encode(a), _encode(b)] for row, (a, b) in pairs if a != b]
            extras.setdefault(part, {}).setdefault(table, {})[field.name] = _table(rows)
    return {"rows": np.array([_lengths(read)], dtype=float), **extras} if extras else {}


def apply_extras(case: Case, read: Mapping[str, Fields]) -> None:
    extras = case.fields.get("ccopf")
    if extras is None:
        return
    numbers = read["bus"]["id"]
    try:
        if np.ravel(extras["rows"]).tolist() != _lengths(read):
            raise ValueError("the tables have gained or lost rows since it was written")
        for table, field, rows in _parts(extras, "labels"):
            read[table][field] = _labels(field, rows, len(read[table]["id"]))
        for table, field, rows in _parts(extras, "exact"):
            _restore(case, table, field, rows, read[table])
        _fit_loads(read["bus"])
    except (ArithmeticError, AttributeError, InputError, LookupError, TypeError, ValueError) as error:
        cause = shorten(str(error), 100) if type(error) is ValueError else "it is damaged"
        case.refuse("ccopf", 0, f"mpc.ccopf does not fit the case: {cause}; {_WAY_OUT}")
        return
    ids = dict(zip(numbers, read["bus"]["id"], strict=True))
    for fields in read.values():
        fields.update({key: [ids.get(bus, bus) for bus in fields[key]] for key in _BUS_FIELDS if key in fields})


def _lengths(read: Mapping[str, Fields]) -> list[int]:
    return [len(fields["id"]) for fields in read.values()]


def _parts(extras: Any, part: str) -> Iterator[tuple[str, str, list[Any]]]:
    for table, fields in extras.get(part, {}).items():
        for field, rows in fields.items():
            known = field in attrs.fields_dict(KINDS[table]) and field not in (*_BUS_FIELDS, "name")
            if not known or (field in _LABELS) != (part == "labels"):
                raise ValueError(f"{part}.{table}.{field} is unknown")
            yield table, field, rows.tolist()


def _labels(field: str, rows: list[Any], count: int) -> list[Any]:
    labels = [_decode(cell) for (cell,) in rows]
    labels = [int(label) if isinstance(label, float) and label.is_integer() else label for label in labels]
    if len(labels) != count or not all(isinstance(label, int | str if field == "id" else str) for label in labels):
        raise ValueError(f"{field} is not a column of {count} labels")
    return labels


def _restore(case: Case, table: str, field: str, rows: list[Any], fields: Fields) -> None:
    count = len(fields["id"])
    values = fields.setdefault(field, [attrs.fields_dict(KINDS[table])[field].default] * count)
    edited = np.zeros(count, dtype=bool)
    for cells in rows:
        number, written, exact = map(_decode, cells)
        row = range(count).index(int(number) - 1)
        if field in ("regulated_bus", "busbar", "section") and isinstance(exact, float):
            exact = int(exact)
        if values[row] == written:
            values[row] = bool(exact) if isinstance(values[row], bool) else exact
        elif field in ("g_shunt", "b_shunt", "p_load", "q_load"):
            # The table's shunt still includes those of branch ends, and the constant-impedance part of the load.
            values[row] += exact - written
        else:
            edited[row] = True
    case.notice_rows(table, edited, f"{field} was edited, so its value in mpc.ccopf is not used")


def _fit_loads(buses: Fields) -> None:
    """Where PD or QD was edited, scale the bus's individual loads to the new sum."""
    for row, loads in enumerate(buses.get("loads", ())):
        if loads:
            sums = {name: buses[name][row] if name in buses else 0.0 for name in totals(())}
            if not np.allclose([*sums.values()], [*totals(loads).values()], rtol=1e-9, atol=1e-9):
                buses["loads"][row] = Bus(buses["id"][row], loads=loads).replace(**sums).loads


def _table(rows: Sequence[Sequence[Any]]) -> Any:
    plain = all(isinstance(cell, int | float) for row in rows for cell in row)
    return np.array(rows, dtype=float) if plain else list(rows)


def _encode(value: Any) -> Any:
    """A number, text, an empty matrix for None, or a cell array of a kind and its numbers."""
    if value is None:
        return np.zeros((0, 0))
    if isinstance(value, int) and abs(value) > 2**53:
        return [["int", str(value)]]
    if isinstance(value, tuple) and all(isinstance(one, Load) for one in value):
        return [["loads", *(_encode(getattr(one, name)) for one in value for name in _LOAD_FIELDS)]]
    if isinstance(value, tuple) and isinstance(value[0], tuple):
        return [["pairs", np.array([[np.inf if one is None else one for pair in value for one in pair]], dtype=float)]]
    if isinstance(value, tuple):
        return [["range", np.array([value], dtype=float)]]
    if attrs.has(type(value)):
        return [[type(value).__name__, np.array(attrs.astuple(value), dtype=float).reshape(1, -1)]]
    return value if isinstance(value, str) else float(value)


def _decode(cell: Any) -> Any:
    if isinstance(cell, str | float):
        return cell
    if cell.dtype != object:
        return float(cell.item()) if cell.size else None
    if cell.flat[0] == "loads":
        cells = [_decode(one) for one in cell.flat[1:]]
        return tuple(_load(cells[k : k + len(_LOAD_FIELDS)]) for k in range(0, len(cells), len(_LOAD_FIELDS)))
    kind, content = cell.flat
    if kind == "int":
        return int(content)
    numbers = content.ravel().tolist()
    if kind == "range":
        return tuple(numbers)
    if kind == "pairs":
        return as_pairs(zip(numbers[::2], numbers[1::2], strict=True))
    if kind == "PiecewiseLinear":
        return PiecewiseLinear(zip(numbers[::2], numbers[1::2], strict=True))
    return Polynomial(numbers) if kind == "Polynomial" else _RECORDS[kind](*numbers)


def _load(cells: list[Any]) -> Load:
    fields = dict(zip(_LOAD_FIELDS, cells, strict=True))
    ids = {name: int(fields[name]) for name in ("id", "section") if isinstance(fields[name], float)}
    fields.update(ids, embedded=bool(fields["embedded"]))
    return Load(**fields)
