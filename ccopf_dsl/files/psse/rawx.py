"""A .rawx file, which is JSON, as the records that a .raw file would hold."""

import json
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

from ccopf_dsl.files.psse.layouts import IMPEDANCES, converter, first_lines, vsc, winding
from ccopf_dsl.files.psse.records import File, Layout, Record, as_number
from ccopf_dsl.files.psse.sections import LEFT_OUT, Case, Element
from ccopf_dsl.files.psse.versions import refuse_changes
from ccopf_dsl.files.text import shorten

_NOUNS = {
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "voltagedroop": "voltage droop control",
    "generator": "generator",
    "swdratset": "switching device rating set",
    "acline": "branch",
    "sysswd": "switching device",
    "transformer": "transformer",
    "area": "area",
    "twotermdc": "two-terminal DC line",
    "vscdc": "VSC DC line",
    "impcor": "impedance correction table",
    "ntermdc": "multi-terminal DC line",
    "msline": "multi-section line",
    "facts": "FACTS device",
    "swshunt": "switched shunt",
    "gne": "GNE device",
    "indmach": "induction machine",
}
_READ = {*_NOUNS, "caseid", "ntermdcconv"}
# Solver settings, names, bookkeeping, and the parts of a multi-terminal DC line, which has its own notice.
_UNNEEDED = {"general", "gauss", "newton", "adjust", "tysl", "solver", "rating", "zone", "owner"}
_UNNEEDED |= {"iatrans", "iatransfer", "ntermdcbus", "ntermdclink"}
# The tables of devices that are approximated in any case, or whose fields are not fixed.
_ANY_FIELDS = {"voltagedroop", "impcor", "gne", "indmach"}
_FURTHER = {"transformer": ("123", winding), "twotermdc": ("RI", converter), "vscdc": ("12", vsc)}
_RENAMED = {
    "I": "IBUS IAREA ITABLE",
    "J": "JBUS",
    "K": "KBUS",
    "ID": "LOADID SHNTID MACHID MSLID IMID",
    "R": "RPU",
    "X": "XPU",
    "B": "BPU",
    "STATUS": "STAT",
    "DGENF": "DGENM",
    "NMETR": "NMET",
    "METER": "MET",
    "NOD": "NODE",
}
# Numbers stay as they are written, like the fields of a .raw file.
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_BETWEEN = re.compile(r"[\s,:]*")


class Row(Record):
    """A row of a table, or the part of it that is about one winding or converter, whose names end in `suffix`."""

    __slots__ = ("start", "suffix", "table")

    def __init__(self, file: File, line: int, table: "Table", start: int, fields: list[str], suffix: str = "") -> None:
        self.file, self.line, self.table, self.start, self.fields, self.suffix = (
            file,
            line,
            table,
            start,
            fields,
            suffix,
        )
        self.comment, self.noun, self.layout = "", f"the {table.noun}", table.layout(suffix)

    def part(self, suffix: str) -> "Row":
        return Row(self.file, self.line, self.table, self.start, self.fields, suffix)

    def column(self, field: str) -> str:
        """The table's name for a field, or PSS/E's if the table lacks it."""
        if field in self.layout:
            return self.table.names[self.layout[field]].strip().lower()
        if self.suffix and field.startswith("RATE"):
            return f"wdg{self.suffix}{field}".lower()
        return (_RENAMED.get(field, field) + self.suffix).replace("-", "_").lower()


class Table:
    def __init__(self, noun: str, names: list[str], start: int) -> None:
        self.noun, self.names, self.start = noun, names, start
        self.rows: list[Row] = []
        self._layouts: dict[str, Layout] = {}

    def layout(self, suffix: str) -> Layout:
        if suffix not in self._layouts:
            own = {name.strip().upper().replace("_", "-"): position for position, name in enumerate(self.names)}
            if suffix:
                rates = {name[4:]: k for name, k in own.items() if name.startswith(f"WDG{suffix}")}
                own = {name.removesuffix(suffix): k for name, k in own.items() if name.endswith(suffix)} | rates
            renamed = {
                name: own[other] for name, others in _RENAMED.items() for other in others.split() if other in own
            }
            self._layouts[suffix] = own | renamed
        return self._layouts[suffix]


class Item(NamedTuple):
    key: str
    start: int
    end: int


def is_rawx(file: File) -> bool:
    return next((line.lstrip() for line in file.lines if line.strip()), "").startswith("{")


def split_rawx(file: File) -> Case:
    tables = _tables(file)
    if "bus" not in tables:
        file.stop(0, 'this is no .rawx file, which holds a "network" with a table "bus"')
    if not (cases := tables.get("caseid")):
        file.note("the file has no caseid, so its base is 100 MVA", "SBASE")
    refuse_changes(header := cases[0] if cases else Record(file, 0, ""))
    sections: dict[str, list[Element]] = {noun: [[row] for row in tables.get(key, ())] for key, noun in _NOUNS.items()}
    for rows in sections["transformer"]:
        rows += [rows[0], *_parts(rows[0], "123" if rows[0].whole("K", 0) else "12")]
    for noun, suffixes in (("two-terminal DC line", "RI"), ("VSC DC line", "12"), ("GNE device", [""])):
        for rows in sections[noun]:
            rows += _parts(rows[0], suffixes)
    converters = defaultdict(list)
    for row in tables.get("ntermdcconv", ()):
        converters[row.text("NAME")].append(row)
    for rows in sections["multi-terminal DC line"]:
        rows += converters.pop(rows[0].text("NAME"), [])
    sections["impedance correction table"] = _corrections(file, tables.get("impcor", []))
    for key, rows_of_table in tables.items():
        if rows_of_table and key in _NOUNS.keys() - _ANY_FIELDS:
            _note_unknown_fields(key, rows_of_table[0])
    return Case(header, 36 if as_number(header.raw("REV")) >= 36 else 35, sections)


def _note_unknown_fields(key: str, row: Row) -> None:
    """A misspelt rating would otherwise be no limit, in silence."""
    names = " ".join(first_lines(version).get(_NOUNS[key], "") for version in (35, 36)).split()
    known = {row.layout.get(name) for name in [*names, *IMPEDANCES]}
    suffixes, further = _FURTHER.get(key, ("", winding))
    known |= {row.table.layout(suffix).get(name) for suffix in suffixes for name in further(35)}
    for position, name in enumerate(row.table.names):
        if position not in known:
            row.file.note("fields that are not known are left out", f"{shorten(name)} in {key}")


def _parts(row: Any, suffixes: str | list[str]) -> list[Record]:
    return [row.part(suffix) for suffix in suffixes]


def _corrections(file: File, rows: list[Row]) -> list[Element]:
    """A row is one point, where a .raw file has a whole table in one record."""
    tables: dict[int, Record] = {}
    for row in rows:
        if (number := row.whole("I")) not in tables:
            tables[number] = Record(file, row.line, str(number)).named(row.noun, {"I": 0})
        tables[number].fields += [row.raw(name) for name in ("TAP", "REFACT", "IMFACT")]
    return [[record] for record in tables.values()]


def _tables(file: File) -> dict[str, list[Row]]:
    text, ends = "\n".join(file.lines), list(accumulate(len(line) + 1 for line in file.lines))
    tables = {}
    try:
        _JSON.decode(text)
        for name, start in _members(text, _members(text, text.index("{")).get("network")).items():
            if name not in _READ:
                rows_at = _members(text, start).get("data")
                if name not in _UNNEEDED and rows_at and _JSON.raw_decode(text, rows_at)[0]:
                    known = name.startswith(("sub", "interface"))
                    file.note(LEFT_OUT if known else "tables that are not known are left out", shorten(name))
                continue
            if {"fields", "data"} <= (parts := _members(text, start)).keys():
                names, data = (_JSON.raw_decode(text, parts[key])[0] for key in ("fields", "data"))
                if not (isinstance(names, list) and isinstance(data, list) and all(isinstance(n, str) for n in names)):
                    file.stop(bisect_right(ends, start) + 1, f'the table "{name}" needs lists as "fields" and "data"')
                table = Table(_NOUNS.get(name, "record"), names, parts["fields"])
                starts = [item.start for item in items(text, parts["data"])]
                # A table of one row may leave out the outer brackets.
                flat = bool(data) and not isinstance(data[0], list)
                for at, values in [(parts["data"], data)] if flat else zip(starts, data, strict=True):
                    table.rows.append(row := Row(file, bisect_right(ends, at) + 1, table, at, []))
                    if isinstance(values, list) and len(values) <= len(names):
                        row.fields = list(map(_field, values))
                    else:
                        row.fault(f"is no list of at most {len(names)} values, one for each of the table's fields")
                tables[name] = table.rows
            elif name in _NOUNS and "fields" not in parts:
                file.stop(bisect_right(ends, start) + 1, f'the table "{name}" has no "fields"; give them and "data"')
            elif name in _NOUNS and len(parts) > 1:
                file.stop(bisect_right(ends, start) + 1, f'the table "{name}" has no "data"; give its rows there')
    except json.JSONDecodeError as error:
        file.stop(error.lineno, f"this is not JSON ({error.msg.lower()}); it may have been cut short")
    except RecursionError:
        file.stop(0, "the JSON is nested too deeply to be a .rawx file")
    return tables


def _members(text: str, start: int | None) -> dict[str, int]:
    """Where each value of an object begins. Anything else has no members."""
    if start is None or text[start] != "{":
        return {}
    return {item.key.strip().lower(): item.start for item in items(text, start)}


def items(text: str, start: int) -> Iterator[Item]:
    """The values of the valid JSON array or object that begins at `start`, each with its place in the text."""

    def past(position: int) -> int:
        found = _BETWEEN.match(text, position)
        return found.end() if found else position

    at, key = past(start + 1), ""
    while text[at] not in "]}":
        if text[start] == "{":
            key, at = _JSON.raw_decode(text, at)
            at = past(at)
        end = _JSON.raw_decode(text, at)[1]
        yield Item(key, at, end)
        at = past(end)


def _field(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else type(value).__name__ if isinstance(value, list | dict) else str(value)
    text = value.strip().encode(errors="replace").decode()
    return f"'{text}'" if text.startswith(("'", '"')) else text
