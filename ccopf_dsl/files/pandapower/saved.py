"""The tables in a pandapower JSON file, as plain data.

pandapower's own loader imports the modules and builds the objects that a file names. Here those names are ignored.
"""

import json
import re
from typing import Any

import numpy as np

from ccopf_dsl.errors import Finding, InputError, refuse
from ccopf_dsl.files.pandapower.convert import TABLES
from ccopf_dsl.files.pandapower.source import Cells, Source

MOST_NESTING = 64
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)


def decode(text: str, file: str) -> Source:
    net = _parse(text, file)
    if isinstance(net, dict) and "bus" not in net:
        net = net.get("_object")
    if isinstance(net, str):
        net = _parse(net, f"{file}, in the net's text")
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError(f"{file}: this JSON holds no pandapower network; save one with pandapower.to_json")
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
    return Source(tables, {key: _scalar(value) for key, value in net.items()})


def _parse(text: str, where: str) -> Any:
    bare = np.frombuffer(_STRING.sub("", text).encode(errors="replace"), np.uint8)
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
