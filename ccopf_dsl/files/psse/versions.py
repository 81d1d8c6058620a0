"""The version of a .raw file. Before 31 the header had no field for it, and other programs still leave it out."""

import re
from itertools import groupby, islice

from ccopf_dsl.files.psse.layouts import VERSIONS
from ccopf_dsl.files.psse.records import File, Record, as_number
from ccopf_dsl.files.text import shorten

_NAMED = re.compile(r"(?:PSS\W*(?:(?:tm|R)\W*)?E\W*|REV\W*)(\d\d)(?!\d)", re.IGNORECASE)


def refuse_changes(header: Record) -> None:
    if header.raw("IC") == "1":
        header.file.stop(
            header.line,
            "this is a change file (IC is 1), which adds to a case that is open in PSS/E; apply it there and save "
            "the whole case, or, if it does hold a whole network, set IC to 0",
        )


def version_of(header: Record) -> int:
    """The one that the header names, or else the one whose layout the records have."""
    file, stated = header.file, header.raw("REV")
    if stated and as_number(stated) != 0:
        if as_number(stated) not in VERSIONS:
            way_out = f"save it from PSS/E as one of versions {VERSIONS[0]} to {VERSIONS[-1]}"
            file.stop(header.line, f"the file is of version {shorten(stated, 20)}; {way_out}")
        return int(as_number(stated))
    fitting = _fitting(_first_sections(file, header.line + 2))
    named = _NAMED.search(header.comment)
    if named and int(named[1]) in fitting:
        return int(named[1])
    file.note(f"the header names no version, so the file is read as version {fitting[0]}, whose layout it has", header)
    return fitting[0]


def _first_sections(file: File, start: int) -> list[list[list[str]]]:
    """The fields of the first few records of each section."""
    sections: list[list[list[str]]] = [[]]
    lines = (text for text in islice(file.lines, start, None) if not text.lstrip().startswith("@!"))
    for is_end, texts in groupby(lines, lambda text: bool(re.match(r"""\s*['"]?0['"]?(?![^\s,/])""", text))):
        if is_end:
            sections += [[] for _ in islice(texts, 9)]
        else:
            sections[-1] = [fields for text in islice(texts, 50) if (fields := Record(file, 0, text).fields)]
        if len(sections) > 9:
            break
    return sections + [[]] * 9


def _fitting(sections: list[list[list[str]]]) -> list[int]:
    """The versions that have this layout, the likeliest first."""
    buses = sections[0]
    if not buses or buses[0][0][:1].isalpha():  # the system-wide data
        return _from_34(sections[1:])
    if all(len(bus) > 7 and bus[1] in ("1", "2", "3", "4") and bus[6].isdigit() for bus in buses) and any(
        _is_quoted(bus, 9) or "." in bus[3] for bus in buses
    ):
        return [23]
    # Up to 30, the shunt comes before the area and zone; later, the voltage is where the zone was.
    if all(9 <= len(bus) <= 11 and bus[6].isdigit() and bus[7].isdigit() for bus in buses) and any(
        len(bus) > 9 and as_number(bus[8]) > 0 and (len(bus) < 11 or bus[10].isdigit()) for bus in buses
    ):
        statuses = [{branch[k] for branch in sections[3] if len(branch) > k} for k in (13, 15)]
        return [26, 24, 25, 27] if "1" in statuses[1] - statuses[0] and not _has_windings(sections[4]) else [30, 29, 28]
    return _from_34(sections) if any(_is_quoted(branch, 6) for branch in sections[4]) else [33, 32, 31]


def _from_34(sections: list[list[list[str]]]) -> list[int]:
    machines = sections[3]
    if not machines or _is_quoted(machines[0], 0):  # Droop controls come first.
        return [36, 35, 34]
    # From 35, a node comes before MBASE, so the ratio GTAP stands where the status was.
    later = any(len(machine) > 14 and (machine[8] == "0" or not machine[14].isdigit()) for machine in machines)
    return [35] if later else [34]


def _has_windings(records: list[list[str]]) -> bool:
    return any(len(fields) < 4 for fields in records)


def _is_quoted(fields: list[str], position: int) -> bool:
    return len(fields) > position and fields[position].startswith(("'", '"'))
