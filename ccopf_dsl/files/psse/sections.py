"""A .raw file cut into its sections, and each section into the records of its elements."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import TypeAlias

from attrs import Factory, frozen

from ccopf_dsl.files.psse import layouts
from ccopf_dsl.files.psse.records import File, Layout, Record, as_number, layout
from ccopf_dsl.files.psse.versions import refuse_changes, version_of

Element: TypeAlias = list[Record]

LEFT_OUT = "substations, interfaces and other data after the last section are left out, so no bus is split"
_winding = cache(layouts.winding)


@frozen
class Case:
    header: Record
    version: int
    sections: dict[str, list[Element]]
    ends: dict[str, int] = Factory(dict)
    """The line that ends each section, if the file has one."""


def split(file: File) -> Case:
    header, version = _header(file)
    sections, ends = dict[str, list[Element]](), dict[str, int]()
    for noun, names in layouts.first_lines(version).items():
        sections[noun] = []
        if _is_left_out(file, noun):
            continue
        if file.peek() is None and noun not in ("GNE device", "induction machine"):
            _cut_short(file, version, noun, sections)
            break
        _check_order(file, noun)
        rest, present = _FURTHER_LINES.get(noun), not file.finished
        for first in file.section(noun, layout(names)):
            sections[noun].append([first, *rest(file, first, version)] if rest else [first])
        if present:
            ends[noun] = file.lines_read
    for (shunt,) in sections.get("switched shunt", ()):
        _fit_switched_shunt(shunt, version)
    while (record := file.peek()) and not record.ends_file:
        if not file.take("the record", {}).ends_section:
            file.note(LEFT_OUT, record)
    return Case(header, version, sections, ends)


def _header(file: File) -> tuple[Record, int]:
    if file.finished:
        file.stop(0, "the file is empty; give a PSS/E .raw file")
    header = file.take("the header", layouts.HEADER)
    if header.raw("IC") not in ("0", "1"):
        header = file.take_defaults("the header", layouts.HEADER, 1) or header
    if header.raw("IC") not in ("", "0", "1"):
        file.stop(header.line, "this is no PSS/E header, which reads like 0, 100.0, 33; remove whatever is above it")
    refuse_changes(header)
    version = version_of(header)
    file.skip_lines(2)
    # Solver settings, which begin with a word, came in during version 34.
    while version >= 34 and (record := file.peek()) and not record.ends_file:
        if not (record.fields[0][:1].isalpha() or record.ends_section):
            break
        if file.take("the system-wide data", {}).ends_section:
            break
    return header, version


_OPTIONAL = {
    "voltage droop control": "GENERATOR",
    "switching device rating set": "BRANCH",
    "switching device": "TRANSFORMER",
}


def _is_left_out(file: File, noun: str) -> bool:
    """Some programs leave the newer sections out, and go straight on to the next."""
    if noun not in _OPTIONAL:
        return False
    if (record := file.peek()) is None:
        return True
    if record.ends_section:
        return f"END OF {_OPTIONAL[noun]}" in record.comment.upper()
    if noun != "switching device":
        return record.fields[0].isdigit()
    # The fourth field is a device's reactance, but a transformer's circuit.
    third, fourth = [*record.fields, "", "", ""][2:4]
    return third.isdigit() and (fourth.isdigit() or math.isnan(as_number(fourth)))


def _cut_short(file: File, version: int, noun: str, sections: dict[str, list[Element]]) -> None:
    if "area" not in sections:
        file.take(f"the network, before the {noun} data", {})
    if version > 25 or "zone" not in sections:  # The oldest versions end with their zones.
        file.note("the file ends early and without Q, so it may have been cut short", f"before the {noun} data")


def _fit_switched_shunt(record: Record, version: int) -> None:
    """Versions 29 to 32 differ in little but this record, whose one name shows the layout."""
    quoted = next((k for k, field in enumerate(record.fields) if field.startswith(("'", '"'))), None)
    if version < 35 and quoted in (5, 6, 8) and quoted != record.layout.get("RMIDNT"):
        record.layout = layout(layouts.switched_shunt({5: 29, 6: 30, 8: 32}[quoted]))


def _check_order(file: File, noun: str) -> None:
    """A missing or extra 0 would turn loads into shunts unseen. The comment on the next 0 gives it away."""
    record = file.peek()
    if record is None or noun not in _CORE:
        return
    for number in range(record.line, len(file.lines) + 1):
        text = file.lines[number - 1].lstrip()
        if text.startswith("0") and (end := Record(file, number, text)).ends_section and len(end.fields) == 1:
            said = [other for other in _CORE if f"END OF {other.upper()} DATA" in end.comment.upper()]
            if said and noun not in said:
                cause = f"the {said[0]} data end here, but the {noun} data should"
                file.stop(number, f"{cause}; a line with 0 is missing or extra above, or the version is wrong")
            return


_CORE = ("bus", "load", "fixed shunt", "generator", "branch", "transformer", "switched shunt")


def _windings(file: File, first: Record, version: int) -> Iterator[Record]:
    yield (record := file.take("the transformer", layouts.IMPEDANCES))
    for _ in range(3 if first.whole("K", 0) else 2):
        record = file.take_defaults(noun := "the transformer winding", {}, record.line + 1) or file.take(noun, {})
        record.layout = _winding_layout(record, version)
        yield record


def _winding_layout(record: Record, version: int) -> Layout:
    if version != 34:
        return _winding(version)
    # Some programs write version 34 with NOD where 35 has it. Then NTP, a whole number, is not in its place.
    record.layout = _winding(34)
    return _winding(35 if record.raw("RMA").isdigit() and not record.raw("NTP").isdigit() else 34)


def _correction_lines(file: File, first: Record, version: int) -> Iterator[Record]:
    """From version 34, a table goes on, six points a line, up to a point of zeros."""
    points = first.fields[1:]
    while version >= 34 and len(points) >= 18 and any(map(as_number, points[-3:])):
        if (following := file.peek()) is None or (len(following.fields) % 3 and following.fields[0].isdigit()):
            return
        yield (record := file.take("the impedance correction table", {}))
        points = record.fields


def _multi_terminal_lines(file: File, first: Record, version: int) -> Iterator[Record]:
    for count, fields in (("NCONV", layouts.POLE_CONVERTER), ("NDCBS", {}), ("NDCLN", {})):
        for _ in range(first.whole(count, 0)):
            yield file.take("the multi-terminal DC line", fields)


def _model_lines(file: File, first: Record, version: int) -> Iterator[Record]:
    terminals = min(max(first.whole("NTERM", 1), 0), len(first.fields))
    # Some programs put the status on this line, after two buses whatever their number.
    one_line = len(first.fields) > terminals + 6
    buses = " ".join(f"BUS{k + 1}" for k in range(max(terminals, 2 * one_line)))
    first.layout = layout(f"NAME MODEL NTERM {buses} NREAL NINTG NCHAR STATUS")
    yield first if one_line else file.take("the GNE device", layout("STATUS"))
    for _ in range(sum(math.ceil(first.whole(count, 0) / 10) for count in ("NREAL", "NINTG", "NCHAR"))):
        yield file.take("the GNE device", {})


def _converters(fields: Callable[[int], Layout]) -> Callable[[File, Record, int], Iterator[Record]]:
    return lambda file, first, version: (file.take("the converter", fields(version)) for _ in range(2))


_FURTHER_LINES: dict[str, Callable[[File, Record, int], Iterator[Record]]] = {
    "transformer": _windings,
    "two-terminal DC line": _converters(layouts.converter),
    "VSC DC line": _converters(layouts.vsc),
    "impedance correction table": _correction_lines,
    "multi-terminal DC line": _multi_terminal_lines,
    "GNE device": _model_lines,
}
