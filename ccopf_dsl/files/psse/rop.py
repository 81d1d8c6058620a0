"""A PSS/E .rop file: generators' costs and output limits."""

import re
from collections.abc import Callable
from itertools import pairwise

from ccopf_dsl.describe.costs import Cost, PiecewiseLinear, Thermal
from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.curves import cost_through
from ccopf_dsl.files.lookup import Lookup
from ccopf_dsl.files.psse.machines import Changes, changed, listed_generator, opened, output_limits
from ccopf_dsl.files.psse.records import File, Record, as_number, layout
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
_ENDS_VOLTAGES = re.compile(r"end (?:of )?bus voltage", re.I)
_FACTORS = {"DISP": "generator dispatch", "STATUS": "dispatch table", "FUELCOST": "dispatch table"}
_CHORDS = 10


def read_rop(path: FilePath, network: Network, *, competition: bool = False) -> Network:
    """The network with the costs and output limits in a .rop file.

    As in PSS/E, a generator left without a cost keeps its output. With `competition`, only what the GO Competition's
    evaluator reads counts: the way from each generator to its curve.
    """
    file = opened(path)
    _header(file)
    sections = _sections(file)
    if not sections["generator dispatch"]:
        file.stop(0, "the file has no generator dispatch data, which is its fifth section; it gives no costs")
    tables, lookup, seen = _Tables(file, sections, competition), Lookup(network), set[Id]()
    changes: Changes = {}
    for (record,) in sections["generator dispatch"]:
        unit = listed_generator(lookup, record, "BUS", "GENID", seen)
        if unit and (change := tables.change(record, unit)):
            changes[unit.id] = change
    if not (file.findings or any(unit.in_service and unit.id in changes for unit in network.generators)):
        file.stop(0, "the file gives no running generator a cost; check DISP, DSPTBL and STATUS, and the network")
    for unit in network.generators:
        if competition and unit.in_service and unit.id not in changes and not file.faulty_lines:
            file.fault(0, f"generator {unit.unit} at bus {unit.bus} runs, and has no cost; add its dispatch record")
        elif unit.id not in changes and unit.cost is None:
            changes[unit.id] = {"cost": Thermal(), "p_min": unit.p, "p_max": unit.p}
            if unit.in_service:
                file.note("generators without a cost are held at their saved output", f"generator {unit.id}")
        elif unit.id not in changes:
            file.note("generators that are not listed keep their cost", f"generator {unit.id}")
    return changed(file, network, changes)


def _header(file: File) -> None:
    fields = [] if file.finished else file.take("the header", {}).fields
    if fields[:1] not in (["0"], ["1"]) or len(fields) > 2 or not all(as_number(field) >= 0 for field in fields):
        file.stop(1, "this is no .rop file, whose first line holds 0, or 0 and a version")
    # Solver settings, which begin with a word, came in during version 34.
    while len(fields) == 2 and as_number(fields[1]) >= 34 and (record := file.peek()) and not record.ends_file:
        if not (record.fields[0][:1].isalpha() or record.ends_section) or _ENDS_VOLTAGES.search(record.comment):
            break
        if file.take("the system-wide data", {}).ends_section:
            break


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


class _Tables:
    """Leads from a generator's record through its dispatch table to its curve."""

    def __init__(self, file: File, sections: dict[str, list[list[Record]]], competition: bool) -> None:
        self._tables = {noun: _numbered(sections[noun]) for noun in ("dispatch table", *_CURVES)}
        self._competition = competition
        self._unused = set(_FACTORS) if competition else set()
        for name, noun in _FACTORS.items():
            # Taken at its word, such a file would have no costs at all.
            if name not in self._unused and sections[noun] and not any(r.number(name, 1.0) for r, *_ in sections[noun]):
                self._unused.add(name)
                file.note("fields that are 0 throughout, as in the GO Competition's files, are read as 1", name)

    def change(self, record: Record, unit: Generator) -> dict[str, Cost | float]:
        """Nothing for a unit that is not dispatched."""
        share = self._factor(record, "DISP")
        if not (share and record.whole("DSPTBL") and (found := self._follow(record, "DSPTBL", "dispatch table"))):
            return {}
        table, note = found[0], record.file.note
        if not ("STATUS" in self._unused or table.flag("STATUS")):
            return {}
        if not (curve := self._follow(table, "CTBL", noun := self._kind(table))):
            return {}
        if share != 1:
            note("generators that share a dispatch table each have their share of its curve, and move apart", record)
        if not (price := self._factor(table, "FUELCOST")) and unit.in_service:
            note("generators whose dispatch table has a FUELCOST of 0 run for free", f"generator {unit.id}")
        try:
            cost = _BUILDERS[noun](curve, share, price)
        except InputError as error:
            curve[0].fault(f"is no cost curve: {error.findings[0].message}")
            return {}
        return {"cost": cost, **({} if self._competition else output_limits(table, unit, share))}

    def _factor(self, record: Record, name: str) -> float:
        if (value := 1.0 if name in self._unused else record.number(name, 1.0)) < 0:
            record.fault(f"has {name} {value:g}; give 0 or more")
        return abs(value)

    def _kind(self, table: Record) -> str:
        held = [noun for noun in _CURVES if self._tables[noun]]
        if len(held) != 1:
            return _CURVES[table.code("CTYP", range(1, 4)) - 1]
        if table.whole("CTYP", 1) != _CURVES.index(held[0]) + 1 and not self._competition:
            table.file.note(f"CTYP names a kind of curve that the file does not have, so a {held[0]} is taken", table)
        return held[0]

    def _follow(self, source: Record, field: str, noun: str) -> list[Record]:
        if (number := source.whole(field)) not in self._tables[noun]:
            source.fault(f"has {field} {number}, but the file has no such {noun}; add it")
        return self._tables[noun].get(number, [])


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
    cost = cost_through((mw * share, value * share * price) for mw, value in points)
    lines = cost.lines if isinstance(cost, PiecewiseLinear) else []
    if any(b[0] < a[0] - 1e-6 * abs(a[0]) for a, b in pairwise(lines)):
        head.file.note("cost curves that are not convex are read as the maximum of their segments' lines", head)
    return cost


_BUILDERS: dict[str, Callable[[list[Record], float, float], Cost]] = {
    _POLYNOMIAL: _polynomial,
    _LINEAR: _linear,
    _QUADRATIC: _quadratic,
}
