"""The layout of a .raw file in each version: its sections, the lines of each element, and their fields.

Fields have the names in PSS/E's manual, and are listed up to the last one that is used.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

from attrs import frozen

from ccopf_dsl.files.psse.records import File, Layout, Record, as_number, layout

Element: TypeAlias = list[Record]

_VERSIONS = range(32, 36)
_HEADER = layout("IC SBASE REV XFRRAT NXFRAT")
_IMPEDANCES = layout("R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR")
_CONVERTER = layout("IP NB ANMX ANMN RC XC EBAS TR TAP")
_VSC = layout("IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ VSREG")
_RATES = " ".join(f"RATE{k}" for k in range(1, 13))
_WINDING_33 = layout("WINDV NOMV ANG RATE1 RATE2 RATE3 COD CONT RMA RMI VMA VMI NTP TAB")
_WINDING_34 = layout(f"WINDV NOMV ANG {_RATES} COD CONT RMA RMI VMA VMI NTP TAB")
_WINDING_35 = layout(f"WINDV NOMV ANG {_RATES} COD CONT NOD RMA RMI VMA VMI NTP TAB")
_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"


def _first_lines(version: int) -> dict[str, str]:
    """The sections in file order, with the fields of each element's first line."""

    def since(first: int, fields: str) -> str:
        return fields if version >= first else ""

    rates = f"NAME {_RATES}" if version >= 34 else "RATE1 RATE2 RATE3"
    return {
        "bus": "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO",
        "load": "I ID STATUS AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF",
        "fixed shunt": "I ID STATUS GL BL",
        "generator": f"I ID PG QG QT QB VS IREG {since(35, 'NREG')} MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB "
        f"{since(35, 'BASLOD')} {_OWNERS} WMOD WPF",
        "branch": f"I J CKT R X B {rates} GI BI GJ BJ STAT",
        "switching device": f"I J CKT X {_RATES} STAT NSTAT MET STYPE NAME",
        "transformer": f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP ZCOD",
        "area": "I ISW PDES",
        "two-terminal DC line": "NAME MDC RDC SETVL VSCHD VCMOD RCOMP",
        "VSC DC line": "NAME MDC RDC",
        "impedance correction table": "I",
        "multi-terminal DC line": "NAME NCONV NDCBS NDCLN MDC",
        "multi-section line": f"I J ID {since(31, 'MET')} DUM1 DUM2 DUM3 DUM4 DUM5 DUM6 DUM7 DUM8 DUM9",
        "zone": "I",
        "inter-area transfer": "ARFROM ARTO",
        "owner": "I",
        "FACTS device": "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX RMPCT OWNER "
        "SET1 SET2 VSREF FCREG",
        "switched shunt": f"I {since(35, 'ID')} MODSW ADJM STAT VSWHI VSWLO SWREG {since(35, 'NREG')} "
        "RMPCT RMIDNT BINIT",
        "GNE device": "NAME MODEL NTERM",
        "induction machine": "I ID STAT SCODE DCODE AREA ZONE OWNER TCODE BCODE MBASE RATEKV PCODE PSET",
    }


@frozen
class Case:
    header: Record
    version: int
    sections: dict[str, list[Element]]


def split(file: File) -> Case:
    header, version = _header(file)
    sections: dict[str, list[Element]] = {}
    for noun, names in _first_lines(version).items():
        sections[noun] = []
        if noun == "switching device" and not _has_switching_devices(file, version):
            continue
        if file.peek() is None and noun not in ("GNE device", "induction machine"):
            _cut_short(file, noun, sections)
            break
        _check_order(file, noun)
        rest = _FURTHER_LINES.get(noun)
        for first in file.section(noun, layout(names)):
            sections[noun].append([first, *rest(file, first, version)] if rest else [first])
    while (record := file.peek()) and not record.ends_file:
        if not file.take("the record", {}).ends_section:
            file.note("substations and other data after the last section are left out, so no bus is split", record)
    return Case(header, version, sections)


def _header(file: File) -> tuple[Record, int]:
    if file.finished:
        file.stop(0, "the file is empty; give a PSS/E .raw file")
    header = file.take("the header", _HEADER)
    version = as_number(header.raw("REV"))
    if header.raw("IC") not in ("0", "1"):
        file.stop(header.line, "this is no PSS/E header, which reads like 0, 100.0, 33; remove whatever is above it")
    if version not in _VERSIONS:
        found = f"is of version {version:g}" if math.isfinite(version) else "names no version, like those before 31"
        file.stop(header.line, f"the file {found}; save it from PSS/E as version 32, 33, 34 or 35")
    file.skip_lines(2)
    # Solver settings, which begin with a word, came in during version 34.
    while version >= 34 and (record := file.peek()) and not record.ends_file:
        if not (record.fields[0][:1].isalpha() or record.ends_section):
            break
        if file.take("the system-wide data", {}).ends_section:
            break
    return header, int(version)


def _has_switching_devices(file: File, version: int) -> bool:
    """Some programs leave this section out, and go straight on to transformers."""
    record = file.peek()
    if version < 34 or record is None:
        return False
    if record.ends_section:
        return "END OF TRANSFORMER" not in record.comment.upper()
    # The fourth field is a device's reactance, but a transformer's circuit.
    third, fourth = [*record.fields, "", "", ""][2:4]
    return not (third.isdigit() and (fourth.isdigit() or math.isnan(as_number(fourth))))


def _cut_short(file: File, noun: str, sections: dict[str, list[Element]]) -> None:
    if "area" not in sections:
        file.take(f"the network, before the {noun} data", {})
    file.note("the file ends early and without Q, so it may have been cut short", f"before the {noun} data")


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
    yield file.take("the transformer", _IMPEDANCES)
    for _ in range(3 if first.whole("K", 0) else 2):
        record = file.take("the transformer winding", {})
        record.layout = _winding_layout(record, version)
        yield record


def _winding_layout(record: Record, version: int) -> Layout:
    if version != 34:
        return _WINDING_35 if version > 34 else _WINDING_33
    # Some programs write version 34 with NOD where 35 has it. Then NTP, a whole number, is not in its place.
    record.layout = _WINDING_34
    return _WINDING_35 if record.raw("RMA").isdigit() and not record.raw("NTP").isdigit() else _WINDING_34


def _correction_lines(file: File, first: Record, version: int) -> Iterator[Record]:
    """From version 34, a table goes on, six points a line, up to a point of zeros."""
    points = first.fields[1:]
    while version >= 34 and len(points) >= 18 and any(map(as_number, points[-3:])):
        if (following := file.peek()) is None or len(following.fields) % 3:
            return
        yield (record := file.take("the impedance correction table", {}))
        points = record.fields


def _multi_terminal_lines(file: File, first: Record, version: int) -> Iterator[Record]:
    for _ in range(sum(first.whole(count, 0) for count in ("NCONV", "NDCBS", "NDCLN"))):
        yield file.take("the multi-terminal DC line", {})


def _model_lines(file: File, first: Record, version: int) -> Iterator[Record]:
    after = 3 + max(first.whole("NTERM", 1), 0)
    first.layout = {"NREAL": after, "NINTG": after + 1, "NCHAR": after + 2}
    yield file.take("the GNE device", layout("STATUS"))
    for _ in range(sum(math.ceil(first.whole(count, 0) / 10) for count in first.layout)):
        yield file.take("the GNE device", {})


def _converters(fields: Layout) -> Callable[[File, Record, int], Iterator[Record]]:
    return lambda file, first, version: (file.take("the converter", fields) for _ in range(2))


_FURTHER_LINES: dict[str, Callable[[File, Record, int], Iterator[Record]]] = {
    "transformer": _windings,
    "two-terminal DC line": _converters(_CONVERTER),
    "VSC DC line": _converters(_VSC),
    "impedance correction table": _correction_lines,
    "multi-terminal DC line": _multi_terminal_lines,
    "GNE device": _model_lines,
}
