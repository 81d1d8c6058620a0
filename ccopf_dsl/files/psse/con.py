"""A PSS/E .con file as outages."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator

from attrs import define, field

from ccopf_dsl.describe.elements import Branch, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError, Notice, refuse
from ccopf_dsl.files.lookup import Lookup, at
from ccopf_dsl.files.remarks import Remarks
from ccopf_dsl.files.text import FilePath, read_text, shorten

_WORD = re.compile(r"""'[^']*+'|"[^"]*+"|(?:/|@!).*|(?:(?!/[*/])[^\s,])++""")
_NAME = re.compile(r"""\s*+\S++\s*+(?:'([^']*+)'|"([^"]*+)"|(.*))""")
_COMMENT = re.compile(r"(?:^|\s)(?:/|@!)|/[*/]")

_OPEN = r"(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_BUS = r"(?:BUS )?(\d{1,15})"
_LABEL = r"""('[^']*'|"[^"]*"|\S+)"""
_CIRCUIT = rf"(?: (?:CIRCUIT|CKT) {_LABEL})?"
_BRANCH = re.compile(rf"{_OPEN} (?:LINE|BRANCH) FROM {_BUS} TO {_BUS}(?: TO {_BUS})?{_CIRCUIT}", re.I)
_WINDING = re.compile(rf"{_OPEN} THREEWINDING AT {_BUS} TO {_BUS} TO {_BUS}{_CIRCUIT}", re.I)
_UNIT = re.compile(rf"{_OPEN} (?:UNIT|MACHINE) {_LABEL} (?:FROM|AT) {_BUS}", re.I)
_WHOLE_BUS = re.compile(rf"{_OPEN} BUS (\d{{1,15}})", re.I)
_EVENTS = "OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 1, REMOVE UNIT 1 FROM BUS 3 or DISCONNECT BUS 4"


@define
class _Contingency:
    line: int
    name: str
    events: list[tuple[int, str]] = field(factory=list)


def read_con(path: FilePath, network: Network, *, competition: bool = False) -> tuple[Outage, ...]:
    """The contingencies in a .con file. An element that is already out is passed over, with a `Notice`.

    In the GO `competition`, a contingency that changes nothing still counts.
    """
    findings: list[tuple[int, str]] = []
    remarks, events = Remarks(), _Events(network)
    outages = []
    for contingency in _contingencies(read_text(path), findings, remarks):
        lost: dict[Branch | Generator, None] = {}
        for line, statement in contingency.events:
            try:
                named = events.elements(statement)
            except InputError as error:
                findings.append((line, str(error)))
                continue
            running = list(filter(events.runs, named))
            if not running:
                remarks.add("events on elements that are already out of service are left out", f"line {line}")
            lost |= dict.fromkeys(running)
        if lost or (competition and contingency.name):
            branches = [element.id for element in lost if isinstance(element, Branch)]
            generators = [element.id for element in lost if isinstance(element, Generator)]
            outages.append(Outage(branch=branches, generator=generators, name=contingency.name))
        else:
            remarks.add("contingencies that change nothing are left out", shorten(contingency.name))
    refuse(at(path, line, cause) for line, cause in sorted(findings))
    if not outages:
        raise InputError(at(path, None, "no contingency in the file takes out anything that is in service"))
    for notice in remarks.notices:
        warnings.warn(at(path, None, notice), Notice, stacklevel=2)
    return tuple(outages)


def _contingencies(text: str, findings: list[tuple[int, str]], remarks: Remarks) -> list[_Contingency]:
    found: list[_Contingency] = []
    first_line: dict[str, int] = {}
    inside = False
    for line, written, words in _statements(text):
        keyword, statement = words[0].upper(), " ".join(words)
        if keyword == "CONTINGENCY":
            name = _name(written)
            if inside:
                findings.append((line, f"the contingency at line {found[-1].line} has no END; add one above"))
            if name in ("", "base"):
                findings.append((line, "this contingency needs a name, other than base"))
            elif first_line.setdefault(name, line) != line:
                findings.append((line, f"the name {shorten(name)} is used at line {first_line[name]} too; change one"))
            found.append(_Contingency(line, name))
            inside = True
        elif statement.upper() == "END":
            inside = False
        elif inside:
            found[-1].events.append((line, statement))
        elif keyword in ("SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL"):
            findings.append((line, f"{shorten(statement)} needs PSS/E's subsystems; list the outages, or use N-1"))
        elif statement.upper() != "BUSNUMBERS":
            findings.append((line, f"{shorten(statement)} is outside any CONTINGENCY; if it is a comment, add COM"))
    if inside:
        remarks.add("the last contingency has no END, so the file may have been cut short", f"line {found[-1].line}")
    return found


def _statements(text: str) -> Iterator[tuple[int, str, list[str]]]:
    for line, written in enumerate(text.split("\n"), 1):
        words = [word for word in _WORD.findall(written) if not word.startswith(("/", "@!"))]
        if words and words[0].upper().rstrip(":") != "COM":
            yield line, written, words


def _name(written: str) -> str:
    match = _NAME.match(written)
    single, double, bare = match.groups("") if match else ("", "", "")
    return (single or double or _COMMENT.split(bare, maxsplit=1)[0]).strip()


class _Events:
    """Finds the elements that a statement takes out."""

    def __init__(self, network: Network) -> None:
        self._lookup = Lookup(network)
        self._live = {bus.id: bus.in_service for bus in network.buses}
        self._branches: dict[Id, list[Branch]] = defaultdict(list)
        self._generators: dict[Id, list[Generator]] = defaultdict(list)
        for branch in network.branches:
            self._branches[branch.from_bus].append(branch)
            self._branches[branch.to_bus].append(branch)
        for generator in network.generators:
            self._generators[generator.bus].append(generator)

    def runs(self, element: Branch | Generator) -> bool:
        buses = (element.from_bus, element.to_bus) if isinstance(element, Branch) else (element.bus,)
        return element.in_service and all(self._live[bus] for bus in buses)

    def elements(self, statement: str) -> list[Branch | Generator]:
        if match := _BRANCH.fullmatch(statement) or _WINDING.fullmatch(statement):
            buses, circuit = [int(bus) for bus in match.groups()[:3] if bus and int(bus)], _label(match[4])
            if len(buses) < 3:
                return [self._lookup.branch(int(match[1]), int(match[2]), circuit)]
            return [*self._star(buses, circuit)[: 1 if match.re is _WINDING else 3]]
        if match := _UNIT.fullmatch(statement):
            return [self._lookup.generator(int(match[2]), _label(match[1]))]
        if match := _WHOLE_BUS.fullmatch(statement):
            if (bus := int(match[1])) not in self._live:
                raise InputError(f"the network has no bus {bus}")
            return [*self._branches[bus], *self._generators[bus]]
        raise InputError(f"{shorten(statement, 80)} cannot be modelled; events read like {_EVENTS}")

    def _star(self, buses: list[int], circuit: str) -> list[Branch]:
        """The branches from three buses to the star point of their transformer."""
        for arm in self._branches[buses[0]]:
            star = arm.to_bus if arm.from_bus == buses[0] else arm.from_bus
            if len(self._branches[star]) == len(set(buses)) == 3:
                try:
                    return [self._lookup.branch(bus, star, circuit) for bus in buses]
                except InputError:
                    continue
        listed = ", ".join(map(str, buses))
        raise InputError(f"no three-winding transformer at buses {listed} has circuit {shorten(circuit)}")


def _label(word: str | None) -> str:
    return (word or "").strip("'\"").strip() or "1"
