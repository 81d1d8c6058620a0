"""A PSS/E .sub file: named sets of buses, on which automatic contingencies and monitored elements draw."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.values import listed
from ccopf_dsl.errors import MOST_FINDINGS, InputError
from ccopf_dsl.files.lookup import WholeFileError, at
from ccopf_dsl.files.psse.statements import (
    LABEL,
    Finder,
    number,
    plain,
    statements,
    unquoted,
)
from ccopf_dsl.files.remarks import Remarks
from ccopf_dsl.files.text import FilePath, as_path, shorten

SCOPE = rf"(SUBSYSTEM|SYSTEM|AREA|ZONE|OWNER|KV|BUS) {LABEL}"
_ONE = ("AREA", "ZONE", "OWNER", "KV", "BUS")
_RANGES = {"AREAS": "AREA", "ZONES": "ZONE", "OWNERS": "OWNER", "KVRANGE": "KV", "BUSES": "BUS"}
_OF_DISPATCH = ("SCALE", "BASELOAD", "TURBINETYPE", "PARTICIPATE")
_MOST_SUBSYSTEMS = 20_000


class Subsystems:
    """Those of the file at `path` or, without one, of the .sub file beside the one that names them."""

    def __init__(self, finder: Finder, path: FilePath | None, beside: FilePath, remarks: Remarks) -> None:
        self._finder, self._path, self._beside, self._remarks = finder, path, beside, remarks
        self._buses, self._asked = finder.network.tables.buses, 0
        self._defined = self._read(path) if path is not None else None

    def scope(self, kind: str, label: str) -> Mask:
        """The buses that `SCOPE` matched."""
        self._asked += 1
        if self._asked > _MOST_SUBSYSTEMS:
            cause = f"the file passes the limit of {_MOST_SUBSYSTEMS:,} statements about parts of the network"
            raise WholeFileError(at(self._beside, None, cause))
        if kind.upper() in _ONE:
            return self._selected(kind.upper(), label, label)
        if self._defined is None:
            if (path := _sub_file(self._beside)) is not None:
                self._remarks.add("subsystems come from the file beside this one", path.name)
            self._path, self._defined = path, self._read(path) if path else {}
        if (name := plain(unquoted(label))) in self._defined:
            return self._defined[name]
        if name == "all":
            self._remarks.add("a subsystem that no .sub file defines is the whole network", unquoted(label))
            return np.ones(len(self._buses), bool)
        if self._path is None:
            raise InputError(f"subsystem {shorten(label)} needs a .sub file; give subsystems= or --subsystems")
        known = shorten(listed(list(self._defined))) or "none"
        raise InputError(f"{self._path} has no subsystem {shorten(label)}; it has {known}")

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        owners, buses = self._finder.network.inventory.owners, self._buses
        return {
            "AREA": buses["area"],
            "ZONE": buses["zone"],
            "KV": buses["base_kv"],
            "OWNER": np.array([owners.get(id, np.nan) for id in buses.ids], float),
            "BUS": np.array([np.nan if isinstance(id, str) else id for id in buses.ids], float),
        }

    def _selected(self, kind: str, low: str, high: str) -> Mask:
        if kind == "BUS" and low is high:
            chosen = np.zeros(len(self._buses), bool)
            chosen[self._buses.position[self._finder.bus(low)]] = True
            return chosen
        if kind == "OWNER" and not self._finder.network.inventory.owners:
            raise InputError("only a network from a .raw file has owners; choose by AREA, ZONE, KV or BUS")
        values = self._columns[kind]
        return (values >= number(low) - 1e-6) & (values <= number(high) + 1e-6)

    def _read(self, path: FilePath) -> dict[str, Mask]:
        """Each selector adds buses. Within a JOIN, those of one kind add, and the kinds must all hold."""
        defined: dict[str, Mask] = {}
        findings: list[str] = []
        buses: Mask | None = None
        join: dict[str, Mask] | None = None
        for line, keyword, values in _clauses(path):
            try:
                if keyword in ("SUBSYSTEM", "SYSTEM"):
                    name = plain(unquoted(values[0])) if values else ""
                    if buses is not None or name in defined or len(defined) >= _MOST_SUBSYSTEMS:
                        raise InputError("close each subsystem with END, give each its own name, and at most 20,000")
                    buses = defined[name] = np.zeros(len(self._buses), bool)
                elif keyword == "END":
                    if join and buses is not None:
                        buses |= np.all(list(join.values()), axis=0)
                    buses, join = (None if join is None else buses), None
                elif buses is None or (keyword == "JOIN" and join is not None):
                    raise InputError(f"{shorten(keyword)} is out of place; check the SUBSYSTEM and END lines above")
                elif keyword == "JOIN":
                    join = {}
                elif keyword in _OF_DISPATCH:
                    self._remarks.add("what a .sub file says of dispatch is left out", f"its line {line}")
                else:
                    kind, chosen = _RANGES.get(keyword, keyword), self._selector(keyword, values)
                    if join is None:
                        buses |= chosen
                    else:
                        join[kind] = join.get(kind, False) | chosen
            except InputError as error:
                findings.append(at(path, line, str(error)))
                if len(findings) >= MOST_FINDINGS:
                    break
        if join is not None:
            findings.append(at(path, None, "the last JOIN has no END; the file may have been cut short"))
        if findings:
            raise WholeFileError(findings)
        return defined

    def _selector(self, keyword: str, values: list[str]) -> Mask:
        if len(values) != (1 if keyword in _ONE else 2 if keyword in _RANGES else -1):
            examples = "AREA 1, ZONES 3 5, OWNER 2, BUS 101 or KVRANGE 115 500"
            raise InputError(f"{shorten(' '.join([keyword, *values]))} chooses no buses; write such as {examples}")
        if keyword == "BUS" and values[0].isdecimal() and len(values[0]) < 16 and int(values[0]) not in self._buses:
            self._remarks.add("buses of a subsystem that the network does not have are left out", values[0])
            return np.zeros(len(self._buses), bool)
        return self._selected(_RANGES.get(keyword, keyword), values[0], values[-1])


def _clauses(path: FilePath) -> Iterator[tuple[int, str, list[str]]]:
    """Each keyword with the words after it. Several may share a line."""
    participating = False
    for statement in statements(path):
        if participating or statement.keyword in _OF_DISPATCH:
            # PARTICIPATE opens a block of factors, with an END of its own.
            participating = (participating or statement.keyword == "PARTICIPATE") and not statement.is_end
            yield statement.line, "SCALE", []
        elif statement.text.upper() not in ("BUSNAMES", "BUSNUMBERS"):
            clauses: list[list[str]] = []
            for word in statement.words:
                is_name = bool(clauses) and len(clauses[-1]) == 1 and clauses[-1][0] in ("SUBSYSTEM", "SYSTEM")
                if not clauses or (word.upper() in (*_ONE, *_RANGES, "JOIN", "END") and not is_name):
                    clauses.append([word.upper()])
                else:
                    clauses[-1].append(word)
            yield from ((statement.line, keyword, values) for keyword, *values in clauses)


def _sub_file(beside: FilePath) -> Path | None:
    """The one with the same stem, or else the only one in the folder."""
    file = as_path(beside)
    try:
        found = [other for other in file.parent.iterdir() if other.suffix.lower() == ".sub" and other.is_file()]
    except OSError:
        return None
    found = [other for other in found if other.stem.casefold() == file.stem.casefold()] or found
    return found[0] if len(found) == 1 else None
