"""A PSS/E .con file as outages."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from attrs import define, field

from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import MOST_FINDINGS, InputError, notify, refuse
from ccopf_dsl.files.lookup import WholeFileError, at, refuse_unfit
from ccopf_dsl.files.psse.automatic import ORDERS, Equipment
from ccopf_dsl.files.psse.events import Events
from ccopf_dsl.files.psse.statements import (
    BUS,
    CIRCUIT,
    Finder,
    Statement,
    pattern,
    statements,
    unquoted,
)
from ccopf_dsl.files.psse.subsystems import Subsystems
from ccopf_dsl.files.remarks import Remarks
from ccopf_dsl.files.text import FilePath, briefly, shorten

_BARE_NAME = re.compile(r"[\s,;]*+[^\s,;]++[\s,;]*+(.*)")
_COMMENT = re.compile(r"(?:^|\s)(?:/|@!)|/[*/]")
_SKIPPED = pattern(rf"(?:FROM )?{BUS} TO {BUS}(?: TO {BUS})?{CIRCUIT}")
_MOST_OUTAGES = 200_000
_MODES = ("BUSNUMBERS", "BUSNAMES", "BRANCHNAMES", "END")


@define
class _Entry:
    """A contingency with its events, or an automatic statement with none."""

    head: Statement
    name: str = ""
    events: list[Statement] = field(factory=list)


def read_con(
    path: FilePath,
    network: Network,
    *,
    subsystems: FilePath | None = None,
    skip_invalid: bool = False,
    competition: bool = False,
) -> tuple[Outage, ...]:
    """The contingencies in a .con file. An element that is already out is passed over, with a `Notice`.

    In the GO `competition`, a contingency that changes nothing still counts, and a branch has a direction.
    """
    reader = _Reader(path, Finder(network, directed=competition), subsystems, skip_invalid)
    entries = reader.entries()
    named = {k: reader.contingency(entry, competition) for k, entry in enumerate(entries) if entry.name}
    # An outage that the file also names is studied once, under that name.
    known, outages = {outage.events for outage in named.values() if outage}, list[Outage]()
    for k, entry in enumerate(entries):
        if k not in named:
            for outage in reader.automatic(entry.head):
                if outage.events not in known:
                    known.add(outage.events)
                    outages.append(outage)
        elif listed := named[k]:
            outages.append(listed)
    reader.finish(found=bool(outages))
    return tuple(outages)


class _Reader:
    def __init__(self, path: FilePath, finder: Finder, subsystems: FilePath | None, skip_invalid: bool) -> None:
        self._path, self._finder, self._skip_invalid, self._remarks = path, finder, skip_invalid, Remarks()
        self._equipment = Equipment(finder, Subsystems(finder, subsystems, path, self._remarks))
        self._events, self._room = Events(finder), _MOST_OUTAGES
        self._findings: list[tuple[int, str]] = []
        self._passed: list[tuple[int, str]] = []
        self._skipped: set[Id] = set()
        self._first_line: dict[str, int] = {}

    def entries(self) -> list[_Entry]:
        found, inside, lines = list[_Entry](), False, statements(self._path)
        for statement in lines:
            line, keyword, words = statement.line, statement.keyword, [word.upper() for word in statement.words]
            if keyword == "CONTINGENCY":
                if inside:
                    self._fault(line, f"the contingency at line {found[-1].head.line} has no END; add one above")
                if (name := _name(statement)) in ("", "base"):
                    self._fault(line, "this contingency needs a name, other than base")
                found.append(_Entry(statement, name or "unnamed"))
                inside = True
            elif words[:2] == ["DEFAULT", "DISPATCH"] or (inside and words[-1] == "DISPATCH"):
                self._remarks.add("DISPATCH is left out, since the study's rule says who balances", f"line {line}")
                if inside and keyword != "DEFAULT" and len(words) > 1:
                    found[-1].events.append(statement._replace(text=" ".join(statement.words[:-1])))
                self._block(statement, lines)
            elif statement.text.upper() in _MODES:
                inside &= not statement.is_end
            elif inside:
                found[-1].events.append(statement)
            elif keyword in ORDERS:
                found.append(_Entry(statement))
            elif words == ["SKIP"]:
                for branch in self._block(statement, lines):
                    self._skip(branch)
            else:
                with self._entry(line, "this line"):
                    raise InputError(
                        f"{shorten(statement.text)} is outside any CONTINGENCY; if it is a comment, add COM"
                    )
        if inside:
            remark = "the last contingency has no END, so the file may have been cut short"
            self._remarks.add(remark, f"line {found[-1].head.line}")
        return found

    def contingency(self, entry: _Entry, keep_idle: bool) -> Outage | None:
        """One faulty event costs the whole contingency, since the rest of it would be another."""
        what, line, faults = f"contingency {shorten(entry.name)}", entry.head.line, self._faults
        outage = None
        if self._first_line.setdefault(entry.name, line) != line:
            with self._entry(line, what):
                raise InputError(f"the name {shorten(entry.name)} is used at line {self._first_line[entry.name]} too")
        for event in entry.events:
            with self._entry(event.line, what):
                if not self._events.add(event.text):
                    remark = "events that close what is closed, or on elements that are already out of service"
                    self._remarks.add(f"{remark} are left out", f"line {event.line}")
        with self._entry(line, what):
            outage = self._events.outage(entry.name)
        if self._faults > faults:
            return None
        if outage is None and not keep_idle:
            self._remarks.add("contingencies that change nothing are left out", shorten(entry.name))
        return outage or (Outage(name=entry.name) if keep_idle else None)

    def automatic(self, statement: Statement) -> list[Outage]:
        with self._entry(statement.line, "this line"):
            outages = self._equipment.outages(statement.text, self._skipped, self._room + 1)
            self._room -= len(outages)
            if self._room < 0:
                cause = f"this brings the list past {_MOST_OUTAGES:,} outages; name a smaller subsystem"
                raise WholeFileError(at(self._path, statement.line, cause))
            if not outages:
                self._remarks.add("automatic contingencies that find nothing are left out", f"line {statement.line}")
            return outages
        return []

    def finish(self, *, found: bool) -> None:
        refuse(at(self._path, line, cause) for line, cause in sorted(self._findings, key=lambda one: one[0]))
        passed = [at(self._path, line, cause) for line, cause in sorted(self._passed)]
        if not found:
            cause = "no contingency in the file takes out anything that is in service"
            raise InputError([*passed, at(self._path, None, cause)])
        for notice in [*passed, *(at(self._path, None, notice) for notice in self._remarks.notices)]:
            notify(briefly(self._path, notice))

    @property
    def _faults(self) -> int:
        return len(self._findings) + len(self._passed)

    @contextmanager
    def _entry(self, line: int, what: str) -> Iterator[None]:
        """Turns an `InputError` into a finding or, where invalid entries are skipped, a notice."""
        try:
            yield
        except WholeFileError:
            raise
        except InputError as error:
            for finding in error.findings:
                if self._skip_invalid:
                    self._passed.append((line, f"{what} is skipped: {finding.message}"))
                    refuse_unfit(self._path, len(self._passed))
                else:
                    self._fault(line, finding.message)

    def _fault(self, line: int, cause: str) -> None:
        self._findings.append((line, cause))
        if len(self._findings) >= MOST_FINDINGS:
            self._findings.append((line, f"reading stopped after {MOST_FINDINGS} findings"))
            self.finish(found=False)

    def _block(self, head: Statement, lines: Iterator[Statement]) -> list[Statement]:
        block: list[Statement] = []
        for statement in lines:
            if statement.is_end:
                return block
            if statement.keyword == "CONTINGENCY":
                break
            block.append(statement)
        self._fault(head.line, f"{shorten(head.text)} opens a block that has no END; add one")
        return []

    def _skip(self, statement: Statement) -> None:
        with self._entry(statement.line, "this line"):
            if not (match := _SKIPPED.fullmatch(statement.text)):
                raise InputError(f"{shorten(statement.text)} names no branch to skip; write such as 1 TO 2 CIRCUIT 1")
            self._skipped.update(one.id for one in self._finder.circuit(list(match.groups()[:3]), match[4])[0])


def _name(statement: Statement) -> str:
    if statement.words[1:] and statement.words[1].startswith(("'", '"')):
        return unquoted(statement.words[1])
    match = _BARE_NAME.match(statement.written)
    return _COMMENT.split(match[1] if match else "", maxsplit=1)[0].strip().rstrip(",; \t")
