"""The tables in a pandapower JSON file, as plain data.

pandapower's own loader imports the modules and builds the objects that a file names. Here those names are ignored.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ccopf_dsl.errors import Finding, InputError, refuse
from ccopf_dsl.files.pandapower.convert import TABLES, source_of
from ccopf_dsl.files.pandapower.legacy import new_column
from ccopf_dsl.files.pandapower.source import Cells, Source

MOST_NESTING = 64
_STRING = re.compile(r'"[^"]*"?')


def decode(text: str, file: str) -> Source:
    net = _net(_parse(text, file), file)
    tables = {}
    findings: list[Finding] = []
    for key, value in net.items():
        is_table = isinstance(value, dict) and value.get("_class") == "DataFrame"
        if key in TABLES or (is_table and not key.startswith(("res_", "_"))):
            try:
                tables[key] = _rows(value, f"{file}, in table {key:.40}")
            except InputError as error:
                findings += error.findings
    refuse(findings)
    settings = net.get("parameters")  # Release 1.5 kept the net's own settings in a table.
    settings = settings.get("parameter") if isinstance(settings, dict) else None
    given = net | settings if isinstance(settings, dict) else net
    return source_of(tables, {key: _scalar(value) for key, value in given.items()})


def edited(text: str, changes: Mapping[str, Mapping[int, Cells]], *, old: bool) -> str:
    """The text of a net that `decode` takes, with these cells changed or added. An `old` net keeps its own units."""
    whole = json.loads(text)
    net = _net(whole, "")
    for table, rows in changes.items():
        if not rows:
            continue
        saved = net.setdefault(table, {})
        packed = isinstance(saved.get("_object"), str)
        frame = json.loads(saved["_object"]) if packed else saved.get("_object", saved)
        by_rows = "_object" in saved and saved.get("orient", "split") == "split"
        columns = list(frame["columns"] if by_rows else frame)
        own = {new: (name, factor) for name in columns for new, factor in [new_column(table, name)]} if old else {}
        place = {index: k for k, index in enumerate(frame["index"])} if by_rows else {}
        for index, cells in rows.items():
            if by_rows and index not in place:
                place[index] = len(frame["data"])
                frame["index"].append(index)
                frame["data"].append([0.0 if str(name).startswith("const_") else None for name in columns])
            for column, value in cells.items():
                name, factor = own.get(column, (column, 1))
                if name not in columns:
                    if old or value is False:
                        continue
                    columns.append(name)
                    _add_column(frame, name, by_rows)
                value = value / factor if factor != 1 and value is not None else value
                if by_rows:
                    frame["data"][place[index]][columns.index(name)] = value
                else:
                    frame[name][str(index)] = value
                types = saved.get("dtype")
                needs_float = value is None or is_fraction(value)
                if needs_float and isinstance(types, dict) and "int" in str(types.get(name)).lower():
                    types[name] = "float64"
        if packed:
            saved["_object"] = json.dumps(frame, separators=(",", ":"))
    if net is not whole and isinstance(whole["_object"], str):
        whole["_object"] = json.dumps(net)
    return json.dumps(whole, indent=2)


def _add_column(frame: dict[str, Any], name: str, by_rows: bool) -> None:
    if not by_rows:
        frame[name] = {}
        return
    frame["columns"].append(name)
    for row in frame["data"]:
        row.append(None)


def is_fraction(value: object) -> bool:
    return isinstance(value, float) and not value.is_integer()


def _net(whole: Any, file: str) -> dict[str, Any]:
    net = whole.get("_object") if isinstance(whole, dict) and "bus" not in whole else whole
    if isinstance(net, str):
        net = _parse(net, f"{file}, in the net's text")
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError(f"{file}: this JSON holds no pandapower network; save one with pandapower.to_json")
    return net


def _parse(text: str, where: str) -> Any:
    unescaped = text.replace("\\\\", "").replace('\\"', "")
    bare = np.frombuffer(_STRING.sub("", unescaped).encode(errors="replace"), np.uint8)
    brackets = bare[np.isin(bare, list(b"[]{}"))]
    if np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum().max(initial=0) > MOST_NESTING:
        raise InputError(f"{where}: the JSON is nested more than {MOST_NESTING} deep, which no network is")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{where}, line {error.lineno}: this is not JSON: {error.msg} (column {error.colno})"
        ) from None
    except ValueError:
        raise InputError(f"{where}: a number has thousands of digits; correct it") from None


def _rows(saved: Any, where: str) -> list[tuple[Any, Cells]]:
    if isinstance(saved, dict) and "_object" not in saved:  # Before release 1.6, a table was its columns alone.
        saved = {"orient": "columns", "_object": saved}
    saved = saved if isinstance(saved, dict) else {}
    frame = saved.get("_object")
    if isinstance(frame, str):
        frame = _parse(frame, where)
    match saved.get("orient", "split"), frame:
        case "split", {"columns": list(columns), "index": list(index), "data": list(data)}:
            if len(index) == len(data) and all(isinstance(row, list) and len(row) == len(columns) for row in data):
                names = [str(column) for column in columns]
                return [(i, dict(zip(names, row, strict=True))) for i, row in zip(index, data, strict=True)]
        case "columns", dict() if all(isinstance(column, dict) for column in frame.values()):
            rows: dict[str, Cells] = {}
            for name, column in frame.items():
                for i, cell in column.items():
                    rows.setdefault(i, {})[name] = cell
            return [(int(i) if re.fullmatch(r"\d{1,18}", i) else i, cells) for i, cells in rows.items()]
    raise InputError(f"{where}: the columns, index and rows do not match; save the net again with pandapower.to_json")


def _scalar(value: Any) -> Any:
    """A setting. NumPy's numbers are saved in a wrapper, some of them as text."""
    if not (isinstance(value, dict) and value.get("_module") == "numpy"):
        return value
    try:
        return float(value["_object"])
    except (KeyError, TypeError, ValueError, OverflowError):
        return value
