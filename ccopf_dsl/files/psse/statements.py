"""The language that .con, .sub and .mon files share: a statement a line, in words, and buses by number or name."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from ccopf_dsl.describe.elements import Branch, DCLine
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id, listed
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.lookup import Lookup, WholeFileError, at
from ccopf_dsl.files.text import FilePath, read_text, shorten

MOST_LINES = 500_000
_MOST_CHARACTERS, _LONGEST_LINE = 16 * 2**20, 2000

# A quote closes only before a separator, so that a name may hold an apostrophe.
_QUOTED = r"""'[^']*+(?:'(?=[^\s,;/])[^']*+)*'(?![^\s,;/])|"[^"]*+\""""
_WORD = re.compile(rf"""{_QUOTED}|(?:/|@!).*|(?:[^\s,;/]++|/(?![*/]))+""")

LABEL = rf"""({_QUOTED}|\S++)"""
BUS = rf"(?:BUS )?{LABEL}"
CIRCUIT = rf"(?: (?:CIRCUITS?|CIRCUT|CKT) {LABEL})?"
NUMBER = r"([-+]?(?:\d++\.?\d*+|\.\d++)(?:E[-+]?\d{1,3})?)"


class Statement(NamedTuple):
    """`text` is its words with one blank between them, and `written` the line as it stands."""

    line: int
    written: str
    words: list[str]
    text: str

    @property
    def keyword(self) -> str:
        return self.words[0].upper()

    @property
    def is_end(self) -> bool:
        return self.text.upper() == "END"


def statements(path: FilePath) -> Iterator[Statement]:
    text = read_text(path)
    if text.count("\n") > MOST_LINES or len(text) > _MOST_CHARACTERS:
        limit = f"{MOST_LINES:,} lines or {_MOST_CHARACTERS >> 20} MB"
        raise WholeFileError(at(path, None, f"the file passes the limit of {limit}"))
    for line, written in enumerate(text.split("\n"), 1):
        words = [word for word in _WORD.findall(written[:_LONGEST_LINE]) if not word.startswith(("/", "@!"))]
        if words and words[0].upper().rstrip(":") != "COM" and not words[0].startswith(("#", "!")):
            if len(written.rstrip(" \t,;")) > _LONGEST_LINE:
                raise WholeFileError(at(path, line, f"this line passes the limit of {_LONGEST_LINE:,} characters"))
            yield Statement(line, written, words, " ".join(words))


def pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


def unquoted(word: str | None, default: str = "") -> str:
    word = word or ""
    return (word[1:-1] if len(word) > 1 and word[0] == word[-1] and word[0] in "'\"" else word).strip() or default


def number(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if not abs(value) < 1e12:
        raise InputError(f"{shorten(word)} is no number that can be used here; give one")
    return value


def plain(name: str) -> str:
    return " ".join(name.casefold().split())


def series_injection(network: Network, branch: Branch) -> list[DCLine]:
    """The DC line that carries the power of a unified power flow controller, whose bypass this branch is."""
    if not branch.name or branch.name != branch.circuit:
        return []
    place = branch.name, branch.from_bus, branch.to_bus
    return [line for line in network.dc_lines if (line.name, line.from_bus, line.to_bus) == place]


class Finder:
    """Finds buses, and the branches that a circuit between two or three of them stands for."""

    def __init__(self, network: Network, *, directed: bool = False) -> None:
        self.network, self.lookup = network, Lookup(network, directed=directed)

    @cached_property
    def branches_at(self) -> dict[Id, list[Branch]]:
        found: dict[Id, list[Branch]] = defaultdict(list)
        for branch in self.network.branches:
            found[branch.from_bus].append(branch)
            found[branch.to_bus].append(branch)
        return found

    @cached_property
    def _named(self) -> dict[str, list[tuple[Id, float]]]:
        found = defaultdict(list)
        for bus in self.network.buses:
            found[plain(bus.name)].append((bus.id, bus.base_kv))
        return found

    @cached_property
    def _sections(self) -> dict[tuple[frozenset[Id], str], tuple[Id, ...]]:
        lines = self.network.inventory.multi_section_lines
        return {(frozenset((line.buses[0], line.buses[-1])), plain(line.id)): line.buses for line in lines}

    def bus(self, word: str) -> Id:
        """By its number, or by its name and base voltage, as in 'NORTH 230'."""
        text, buses = unquoted(word), self.network.tables.buses
        if re.fullmatch(r"[0-9]{1,15}", text) and int(text) in buses:
            return int(text)
        if text in buses:
            return text
        # A name of twelve characters, or once eight, runs straight into its voltage.
        found = {id for id, _ in self._named.get(plain(text), ()) if text}
        for name, kv in (plain(text).rpartition(" ")[::2], (text[:12], text[12:]), (text[:8], text[8:])):
            if re.fullmatch(r" *[0-9]{1,6}(?:\.[0-9]*)?", kv):
                found |= {id for id, own in self._named.get(plain(name), ()) if abs(own - float(kv)) < 0.051}
        if len(found) > 1:
            raise InputError(f"buses {listed(sorted(found, key=str))} are all called {shorten(word)}; give the number")
        if not found:
            raise InputError(f"the network has no bus {shorten(word)}")
        return found.pop()

    def circuit(self, words: list[str | None], label: str | None) -> tuple[list[Branch], list[Id]]:
        """The branches, and for a multi-section line the buses between them. A third bus of 0 is none."""
        buses = [self.bus(word) for k, word in enumerate(words) if word and (k < 2 or word != "0")]
        circuit = unquoted(label, "1")
        if len(buses) == 3:
            return self._star(buses, circuit), []
        if way := self._sections.get((frozenset(buses), plain(circuit))):
            return [self.lookup.branch(*ends) for ends in pairwise(way)], list(way[1:-1])
        return [self.lookup.branch(buses[0], buses[1], circuit)], []

    def _star(self, buses: list[Id], circuit: str) -> list[Branch]:
        """The branches from three buses to the star point of their transformer."""
        found = []
        for arm in self.branches_at[buses[0]]:
            star = arm.to_bus if arm.from_bus == buses[0] else arm.from_bus
            if len(self.branches_at[star]) == len(set(buses)) == 3:
                try:
                    found.append([self.lookup.branch(bus, star, circuit) for bus in buses])
                except InputError:
                    continue
        if len(found) == 1:
            return found[0]
        count = "more than one" if found else "no"
        raise InputError(f"{count} three-winding transformer at buses {listed(buses)} has circuit {shorten(circuit)}")
