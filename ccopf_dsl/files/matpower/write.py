"""Writing a `.m` case.

`mpc.ccopf` holds what MATPOWER's tables cannot. MATPOWER itself sees:
- for text ids of buses, the next free numbers;
- for shunts at branch ends and constant-impedance load, bus shunts, which stay when the branch opens;
- for a dispatchable load with a free power factor, a PMAX of 1e-9, which switches MATPOWER's rule off;
- for another `q_per_p` than that rule gives, a capability curve 2e-4 MVAr wide;
- for an island without a reference, its largest plant as one;
- for a missing cost, 0; and for the range of a control, a fixed setting;
- DC lines only after `mpc = toggle_dcline(mpc, 'on')`.
"""

import re
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ccopf_dsl.describe.network import Network
from ccopf_dsl.files.matpower.columns import COLUMNS
from ccopf_dsl.files.output import write_atomically

_KEYWORDS = "case catch classdef continue break do else elseif end for function global if otherwise parfor"
_RESERVED = {*_KEYWORDS.split(), "persistent", "return", "spmd", "switch", "try", "until", "while", "mpc"}
_COST_COLUMNS = ["MODEL", "STARTUP", "SHUTDOWN", "NCOST", "COST..."]
_HEADINGS = COLUMNS | {"gencost": _COST_COLUMNS, "dclinecost": _COST_COLUMNS}
_REMARKS = {
    "dcline": "MATPOWER models DC lines after mpc = toggle_dcline(mpc, 'on').",
    "ccopf": "What MATPOWER's tables cannot hold. ccopf-dsl reads it, and MATPOWER ignores it.",
}


def write_m(network: Network, file: Path) -> None:
    """Write a MATPOWER `.m` case that MATPOWER runs, and that `read_network` reads back equal."""
    from ccopf_dsl.files.matpower.tables import case_fields  # Needs SciPy's graphs, which are slow to import.

    comment = "\n".join([f"{network.name}, written by ccopf-dsl.", *network.notices])
    write_atomically(file, render_case(file.stem, case_fields(network), comment))


def render_case(name: str, fields: Mapping[str, Any], comment: str = "") -> str:
    """The text of a function that returns the fields as `mpc`.

    A field is a number, text, an array (a vector becomes a column), a SciPy sparse array, a list of
    rows (a cell array), or a dictionary of fields (a struct).
    """
    function = re.sub(r"[^A-Za-z0-9_]", "_", name)
    if not function[:1].isalpha() or function in _RESERVED:
        function = f"case_{function}"
    # "%%" cannot open a block comment, whatever follows it.
    remarks = ["%% " + "".join(c if c.isprintable() else " " for c in line) for line in comment.splitlines()]
    lines = [f"function mpc = {function}", *remarks]
    for field, value in fields.items():
        lines.append("")
        if field in _REMARKS:
            lines.append(f"%% {_REMARKS[field]}")
        if field in _HEADINGS:
            lines.append("%\t" + "\t".join(_HEADINGS[field][: value.shape[1]]))
        lines.extend(_assignments(f"mpc.{field}", value))
    return "\n".join([*lines, ""])


def _assignments(target: str, value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _assignments(f"{target}.{field}", inner)
    else:
        yield f"{target} = {_literal(value)};"


def _literal(value: Any, inline: bool = False) -> str:
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, list):
        return _enclose("{}", ["\t".join(_literal(cell, inline=True) for cell in row) for row in value], inline)
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        parts = (entries.row + 1, entries.col + 1, entries.data, *entries.shape)
        return f"sparse({', '.join(map(_literal, parts))})"
    matrix = np.asarray(value, dtype=float)
    if not matrix.ndim:
        return _numbers([matrix.item()])
    if not matrix.size:
        return f"zeros(0, {matrix.shape[1]})" if matrix.ndim == 2 and matrix.shape[1] else "[]"
    return _enclose("[]", list(map(_numbers, matrix.reshape(len(matrix), -1).tolist())), inline)


def _enclose(brackets: str, rows: list[str], inline: bool) -> str:
    body = "; ".join(rows).replace("\t", " ") if inline else "".join(["\n", *(f"\t{row};\n" for row in rows)])
    return brackets[0] + body + brackets[1]


def _numbers(row: list[float]) -> str:
    """The shortest digits that read back exactly."""
    text = "\t".join(map(repr, row)) + "\t"
    return text.replace(".0\t", "\t").replace("inf", "Inf").replace("nan", "NaN")[:-1]


def _text(text: str) -> str:
    """A string that no content can end early: quotes are doubled, and line ends are spelled as numbers."""
    parts = [
        "'" + "".join(run).replace("'", "''") + "'" if printable else f"char([{' '.join(str(ord(c)) for c in run)}])"
        for printable, run in groupby(text, str.isprintable)
    ]
    return f"[{' '.join(parts)}]" if len(parts) > 1 else "".join(parts) or "''"
