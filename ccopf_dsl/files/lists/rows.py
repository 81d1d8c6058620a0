"""The meaning of a table of outages, whether it was saved as text or in a workbook."""

import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import TypeAlias, TypeVar

from ccopf_dsl.describe.elements import Branch, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.table import Table
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import Finding, InputError, notify, refuse
from ccopf_dsl.files.lists.collect import Collector
from ccopf_dsl.files.lookup import Lookup
from ccopf_dsl.files.text import briefly, shorten

Row: TypeAlias = tuple[int, list[str]]
"""A line number, and cells that have been through `clean`."""
_Element = TypeVar("_Element", Branch, Generator)

MOST_ROWS = 2**20
MOST_TITLE_ROWS = 50
NO_HEADER = "there is no header; name the columns contingency (optional) and branch, generator, or from, to and circuit"

_SPELLINGS = {
    "contingency": "contingency contingencies contingencyname contingencyid outage",
    "branch": "branch branches branchid",
    "generator": "generator generators generatorid gen genid",
    "from": "from frombus fbus busfrom",
    "to": "to tobus tbus busto",
    "circuit": "circuit circuitid ckt",
    "bus": "bus genbus generatorbus",
    "unit": "unit unitid machine machineid",
}
_COLUMNS = {spelling: column for column, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_NUMBER = re.compile(r"[-+]?\d{1,18}(?:[.,]\d{0,20})?(?:[eE][-+]?\d{1,3})?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


class Numeral(str):
    """The text of a cell that holds a number. Its point is a decimal point, however the text around it is written."""

    __slots__ = ()


def cell_text(value: object) -> str:
    is_numeric = isinstance(value, Real | Decimal) and not isinstance(value, bool)
    return Numeral(value) if is_numeric else clean(str(value))


def clean(cell: str) -> str:
    """Cells that look alike become equal, so that an odd blank cannot split a contingency in two."""
    return " ".join((cell if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_INVISIBLE)).split())


def _word(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading[:100].casefold())


def _columns(header: Sequence[str]) -> list[str | None]:
    return [_COLUMNS.get(_word(heading)) for heading in header]


def header_score(cells: Sequence[str]) -> int:
    """How many columns of a list these cells name, or 0 if they cannot be its header."""
    named = set(_columns(cells[:1000])) - {None}
    return len(named) if named & {"branch", "generator"} or named >= {"from", "to"} or named >= {"bus", "unit"} else 0


def find_header(rows: Sequence[Row]) -> tuple[int, int]:
    """The score and position of the header among the rows that are not empty. The score is 0 if there is none."""
    scores = [header_score(cells) for _, cells in rows[:MOST_TITLE_ROWS]]
    best = max(scores, default=0)
    return best, scores.index(best) if best else 0


def read_rows(
    source: str, rows: Sequence[Row], network: Network, unit: str = "line", *, skip: bool = False
) -> tuple[Outage, ...]:
    """The outages in rows that are not empty and that hold a header."""
    start = find_header(rows)[1]
    line, header = rows[start]
    columns, collector, finder = _columns(header), Collector(source, network, unit=unit, skip=skip), _Finder(network)
    with collector.row(line):
        refuse(_header_faults(header, columns))
    for line, cells in rows[start + 1 :]:
        if cells[0].startswith("#") and not any(cells[1:]):
            continue
        given = {column: cell for column, cell in zip(columns, cells, strict=False) if column and cell}
        with collector.row(line, given.get("contingency", "")):
            if stray := [cell for k, cell in enumerate(cells) if cell and not (k < len(header) and header[k])]:
                raise InputError(f'"{shorten(stray[0])}" has no heading above it; give one value to a column')
            collector.add(given.get("contingency", ""), finder.elements(given))
    outages = collector.outages()
    if start:
        notify(briefly(source, f"{source}: the text above {unit} {rows[start][0]} is read as a title"))
    if unread := [heading for heading, column in zip(header, columns, strict=True) if heading and not column]:
        notify(briefly(source, f"{source}: these columns are not read: {shorten(', '.join(unread), 200)}"))
    return outages


def _header_faults(header: Sequence[str], columns: Sequence[str | None]) -> Iterator[str]:
    for column in _SPELLINGS:
        if columns.count(column) > 1:
            yield f"there are {columns.count(column)} {column} columns; keep one, and give each element its own row"
    absent = [column for column in _SPELLINGS if column not in columns]
    for heading, known in zip(header[:1000], columns, strict=False):
        if not known and (close := difflib.get_close_matches(_word(heading), absent, n=1, cutoff=0.82)):
            yield f'there is no column "{shorten(heading)}"; did you mean {close[0]}?'


class _Finder:
    def __init__(self, network: Network) -> None:
        self._network, self._tables = network, network.tables

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self._network)

    def elements(self, given: dict[str, str]) -> list[Branch | Generator]:
        found: list[Branch | Generator | None] = []
        faults: list[Finding] = []
        for find in (self._branch, self._generator):
            try:
                found.append(find(given))
            except InputError as error:
                faults.extend(error.findings)
        refuse(faults)
        if not any(found):
            raise InputError("this row names no branch or generator; add one, or delete the row")
        return [element for element in found if element]

    def _branch(self, given: dict[str, str]) -> Branch | None:
        listed = self._network.branch(_id(self._tables.branches, given["branch"])) if "branch" in given else None
        if "from" in given and "to" in given:
            ends = _id(self._tables.buses, given["from"]), _id(self._tables.buses, given["to"])
            if listed and "circuit" not in given and {listed.from_bus, listed.to_bus} == set(ends):
                return listed
            return _agreed("branch", listed, self._lookup.branch(*ends, _label(given.get("circuit"))))
        if given.keys() & {"from", "to"} or ("circuit" in given and not listed):
            raise InputError("a branch needs both its from bus and its to bus")
        return listed

    def _generator(self, given: dict[str, str]) -> Generator | None:
        table = self._tables.generators
        listed = self._network.generator(_id(table, given["generator"])) if "generator" in given else None
        if "bus" in given and ("unit" in given or listed):
            bus = _id(self._tables.buses, given["bus"])
            if listed and "unit" not in given:
                if listed.bus != bus:
                    raise InputError(f"generator {listed.id} is at bus {listed.bus}, not {bus}; correct one of them")
                return listed
            return _agreed("generator", listed, self._lookup.generator(bus, _label(given["unit"])))
        if given.keys() & {"bus", "unit"} and not listed:
            raise InputError("a generator needs both its bus and its unit, or else its id")
        return listed


def _agreed(noun: str, by_id: _Element | None, by_place: _Element) -> _Element:
    if by_id is not None and by_id.id != by_place.id:
        raise InputError(f"the id names {noun} {by_id.id} and the other columns {noun} {by_place.id}; correct one")
    return by_place


def _label(cell: str | None) -> str | None:
    """A circuit or unit without PSS/E's quotes or a spreadsheet's decimals."""
    return cell and re.sub(r"^([0-9]+)[.,]0*$", r"\1", cell.strip("' "))


def _id(table: Table, cell: str) -> Id:
    if cell in table:
        return cell
    number = Decimal(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None
    whole = int(number) if number is not None and number == int(number) else None
    if whole and cell.endswith((".000", ",000")) and whole * 1000 in table:
        raise InputError(f"{table.noun} {cell} may be {whole} or {whole}000; write it without a separator")
    if whole is not None and whole in table:
        return whole
    if whole is None and re.fullmatch(r"\d[-+\d.,;/'’eE ]*", cell):
        raise InputError(f'{table.noun} "{shorten(cell)}" is not one whole number; write it without separators')
    alike = [id for id in table.ids if isinstance(id, str) and clean(id).casefold() == cell.casefold()]
    if len(alike) == 1:
        return alike[0]
    raise InputError(next(table.unknown("", [shorten(cell) if whole is None else whole])).removeprefix(": "))
