"""What goes with a network's generators: costs (.rop) and participation factors (.inl)."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ccopf_dsl.describe.costs import Cost, PiecewiseLinear, Thermal
from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.lookup import Lookup
from ccopf_dsl.files.psse.records import File, Record, layout
from ccopf_dsl.files.text import FilePath

_POLYNOMIAL, _LINEAR, _QUADRATIC = "polynomial cost", "piecewise linear cost", "piecewise quadratic cost"
_CURVES = (_POLYNOMIAL, _LINEAR, _QUADRATIC)  # by CTYP
_SECTIONS = {
    "bus voltage constraint": "",
    "adjustable bus shunt": "",
    "bus load": "",
    "adjustable load table": "",
    "generator dispatch": "BUS GENID DISP DSPTBL",
    "dispatch table": "TBL PMAX PMIN FUELCOST CTYP STATUS CTBL",
    "generation reserve": "",
    "reactive capability": "",
    "adjustable branch reactance": "",
    _LINEAR: "TBL LABEL NPAIRS",
    _QUADRATIC: "TBL LABEL COST NPAIRS",
    _POLYNOMIAL: "TBL LABEL COST COSTLIN COSTQUAD COSTEXP EXPN",
}
_POINT = layout("MW COST")
_BARE_LABEL = re.compile(r"""^(\s*+\d++\s*+,)([^,'"]*+),""")
_CHORDS = 10


def read_rop(path: FilePath, network: Network) -> Network:
    """The network with the costs in a .rop file. As in PSS/E, a generator left without one keeps its output."""
    file = File(path)
    if file.finished or file.take("the header", {}).fields not in (["0"], ["1"]):
        file.stop(1, "this is no .rop file, which starts with a line that holds 0")
    sections = _sections(file)
    tables = {noun: _numbered(sections[noun]) for noun in ("dispatch table", *_CURVES)}
    if not sections["generator dispatch"]:
        file.stop(0, "the file has no generator dispatch data, which is its fifth section; it gives no costs")
    lookup, seen = Lookup(network), set[Id]()
    changes: dict[Id, dict[str, Any]] = {}
    for (record,) in sections["generator dispatch"]:
        generator = _generator(lookup, record, "BUS", "GENID", seen)
        if generator and (cost := _cost(record, generator, tables)):
            changes[generator.id] = {"cost": cost}
    for unit in network.generators:
        if unit.id not in changes and unit.cost is None:
            changes[unit.id] = {"cost": Thermal(), "p_min": unit.p, "p_max": unit.p}
            if unit.in_service:
                file.note("generators without a cost are held at their saved output", f"generator {unit.id}")
        elif unit.id not in changes:
            file.note("generators that are not listed keep their cost", f"generator {unit.id}")
    return _changed(file, network, changes)


def read_inl(path: FilePath, network: Network) -> Network:
    """The network with the participation factors in an .inl file: field 6, as the GO Competition uses it."""
    file, lookup, seen = File(path), Lookup(network), set[Id]()
    changes: dict[Id, dict[str, Any]] = {unit.id: {"participation": 0.0} for unit in network.generators}
    fields = layout("I ID H PMAX PMIN R")
    while not file.finished:
        record = file.take("the unit", fields)
        if not record.ends_section and (generator := _generator(lookup, record, "I", "ID", seen)):
            changes[generator.id]["participation"] = factor = record.number("R")
            if factor < 0:
                record.fault(f"has the participation factor R {factor:g}; give 0 or more")
    if not (seen or file.findings):
        file.stop(0, "the file lists no generators")
    for unit in network.generators:
        if unit.in_service and unit.id not in seen:
            file.note("generators that are not listed have a participation factor of 0", f"generator {unit.id}")
    return _changed(file, network, changes)


def _changed(file: File, network: Network, changes: dict[Id, dict[str, Any]]) -> Network:
    file.refuse_faults()
    generators = [unit.replace(**changes.get(unit.id, {})) for unit in network.generators]
    return network.replace(generators=generators, notices=[*network.notices, *file.notices])


def _generator(lookup: Lookup, record: Record, bus: str, unit: str, seen: set[Id]) -> Generator | None:
    number = record.whole(bus)
    if record.line in record.file.faulty_lines:
        return None
    try:
        generator = lookup.generator(number, record.text(unit, "1"))
    except InputError as error:
        record.file.fault(record.line, str(error))
        return None
    if generator.id in seen:
        record.fault(f"lists generator {generator.id}, at bus {generator.bus}, a second time; keep one line")
    seen.add(generator.id)
    return generator


def _sections(file: File) -> dict[str, list[list[Record]]]:
    sections: dict[str, list[list[Record]]] = {noun: [] for noun in _SECTIONS}
    for noun, names in _SECTIONS.items():
        for head in file.section(noun, layout(names)):
            if noun in _CURVES:  # Labels with blanks often come without quotes.
                head.fields = Record(file, head.line, _BARE_LABEL.sub(r"\1'\2',", file.lines[head.line - 1])).fields
            count = head.whole("NPAIRS") if "NPAIRS" in head.layout else 0
            sections[noun].append([head, *(file.take("the cost point", _POINT) for _ in range(count))])
            if not names:
                file.note(f"{noun} data are left out", head)
    while not file.finished:
        if not (record := file.take("the record", {})).ends_section:
            file.note("period reserves, flow limits and other constraints after the costs are left out", record)
    return sections


def _numbered(elements: list[list[Record]]) -> dict[int, list[Record]]:
    tables: dict[int, list[Record]] = {}
    for element in elements:
        if tables.setdefault(number := element[0].whole("TBL"), element) is not element:
            element[0].fault(f"number {number} is listed twice; give each its own")
    return tables


def _cost(record: Record, generator: Generator, tables: dict[str, dict[int, list[Record]]]) -> Cost | None:
    def follow(source: Record, field: str, noun: str) -> list[Record]:
        if (number := source.whole(field)) not in tables[noun]:
            source.fault(f"has {field} {number}, but the file has no such {noun}; add it")
        return tables[noun].get(number, [])

    share = record.number("DISP", 1.0)
    if not (share and record.whole("DSPTBL") and (found := follow(record, "DSPTBL", "dispatch table"))):
        return None
    table, note = found[0], record.file.note
    noun = _CURVES[table.code("CTYP", range(1, 4)) - 1]
    if not (table.flag("STATUS") and (curve := follow(table, "CTBL", noun))):
        return None
    if record.positive("DISP", 1.0) != 1:
        note("generators that share a dispatch table each have their share of its curve, and move apart", record)
    limits = [share * table.number(field, default) for field, default in (("PMIN", -9999.0), ("PMAX", 9999.0))]
    if not np.allclose(limits, [generator.p_min, generator.p_max], rtol=1e-4, atol=1e-3):
        note("dispatch tables have other limits than their generators, whose own are kept", table)
    try:
        return _BUILDERS[noun](curve, abs(share), table.number("FUELCOST", 1.0))
    except InputError as error:
        curve[0].fault(f"is no cost curve: {error.findings[0].message}")
        return None


def _polynomial(curve: list[Record], share: float, price: float) -> Cost:
    head = curve[0]
    if head.number("COSTEXP", 0.0):
        head.fault("has an exponential term, which is not modelled; give a piecewise linear curve")
    alpha, beta, gamma = (head.number(field, 0.0) * price for field in ("COSTQUAD", "COSTLIN", "COST"))
    return Thermal(alpha / share, beta, gamma * share)


def _linear(curve: list[Record], share: float, price: float) -> Cost:
    return _through(curve[0], _points(curve), share, price)


def _quadratic(curve: list[Record], share: float, price: float) -> Cost:
    """The points give the incremental cost, and COST is the cost at the first."""
    slopes = _points(curve)
    points = [(mw, curve[0].number("COST", 0.0)) for mw, _ in slopes[:1]]
    for (low, first), (high, last) in pairwise(slopes):
        start = points[-1][1]
        for part in (k / _CHORDS for k in range(1, _CHORDS + 1)):
            width = (high - low) * part
            points.append((high if part == 1 else low + width, start + width * (first + (last - first) * part / 2)))
    curve[0].file.note(f"piecewise quadratic costs are {_CHORDS} straight pieces a segment", curve[0])
    return _through(curve[0], points, share, price)


def _points(curve: list[Record]) -> list[tuple[float, float]]:
    return [(point.number("MW"), point.number("COST")) for point in curve[1:]]


def _through(head: Record, points: list[tuple[float, float]], share: float, price: float) -> Cost:
    cost = PiecewiseLinear([(mw * share, value * share * price) for mw, value in points])
    if any(b[0] < a[0] - 1e-6 * abs(a[0]) for a, b in pairwise(cost.lines)):
        head.file.note("cost curves that are not convex are read as the maximum of their segments' lines", head)
    return cost


_BUILDERS: dict[str, Callable[[list[Record], float, float], Cost]] = {
    _POLYNOMIAL: _polynomial,
    _LINEAR: _linear,
    _QUADRATIC: _quadratic,
}
